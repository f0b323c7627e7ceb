"""Transforms on the device, JAX's keys and caches, noise, and other people's transforms."""

import gc
import pickle
import warnings

import jax
import numpy as np
import pennylane as qml
import pytest
import torch
from generator.helpers import postprocessed, scribbling
from generator.watching import watch
from numpy.testing import assert_allclose
from pennylane import Z
from support import FRAMEWORKS, jacobian, qnode, reference, tensor

DATA = np.linspace(0.2, 1.4, 6)


def rotation(t):
    qml.RX(t, 0)
    return qml.expval(Z(0))


def classifier(data, t):
    qml.RY(data, 0)
    return rotation(t)


@pytest.mark.parametrize("framework", FRAMEWORKS)
@pytest.mark.parametrize("transform", [qml.transforms.merge_rotations, qml.compile, scribbling])
def test_a_transform_on_the_device_may_change_its_tapes(transform, framework):
    def circuit(x):
        qml.RY(0.3, 0)
        qml.CRX(x[0], [0, 1])
        qml.RX(x[1], 1)
        return qml.expval(Z(1))

    device = transform(qml.device("default.qubit"))
    assert jacobian(framework, qnode(rotation, device), 0.4) == pytest.approx(-np.sin(0.4))
    for _ in range(2):  # the second step reads what the first has left in the caches
        gradient = jacobian(framework, qnode(circuit, device), [0.4, 0.9])
        assert_allclose(gradient, reference(circuit, [0.4, 0.9]))


@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_a_trainable_batch_is_refused_under_a_non_linear_device(framework):
    node = qnode(rotation, postprocessed(qml.device("default.qubit"), lambda r: r**2))
    with pytest.raises(Exception, match="combines its results non-linearly"):
        jacobian(framework, lambda x: node(x).sum(), [0.4, 0.9])


def test_a_trainable_batch_gets_stacks_under_a_noise_model_and_jit():
    device = qml.noise.insert(qml.device("default.mixed"), qml.PhaseDamping, 0.1)
    calls = watch(device)
    gradient = jacobian("jit", lambda x: qnode(rotation, device)(x).sum(), [0.4, 0.9])
    assert_allclose(gradient, -np.sin([0.4, 0.9]))
    assert [tape.batch_size for tape in calls[-1]] == [2, 4]


@pytest.mark.parametrize("options", [{}, {"budget": 20_000}, {"subsample": 6}])
@pytest.mark.parametrize("framework", ["jax", "jit"])
@pytest.mark.parametrize("make_key", [jax.random.PRNGKey, jax.random.key])
def test_a_device_with_a_key_of_jax(make_key, framework, options):
    node = qnode(rotation, qml.device("default.qubit", seed=make_key(0)), 10_000, **options)
    assert jacobian(framework, node, 0.4) == pytest.approx(-np.sin(0.4), abs=0.03)


@pytest.mark.parametrize("framework", [*FRAMEWORKS[:3], "jax.grad"])
def test_training_keeps_no_tapes_alive(framework):
    def loss(t):
        return (node(DATA, t) ** 2).sum()

    def tapes_after(steps):
        for step in range(steps):
            t = 0.3 + step / 100
            jax.grad(loss)(t) if framework == "jax.grad" else jacobian(framework, loss, t)
        gc.collect()
        return sum(type(item) is qml.tape.QuantumScript for item in gc.get_objects())

    node = qnode(classifier, subsample=2)
    before = tapes_after(3)
    assert tapes_after(10) <= before


def deep(weights):
    qml.StronglyEntanglingLayers(weights, range(3))
    return qml.expval(Z(0))


def mixed():
    return qml.device("default.mixed", wires=3)


@pytest.mark.parametrize(
    ("device", "max_growth", "count"),
    [
        (lambda: qml.noise.insert(mixed(), qml.PhaseDamping, 0.01), 2, 1),
        (lambda: qml.noise.insert(mixed(), qml.PhaseDamping, 0.01), 1, 0),
        (lambda: qml.transforms.cancel_inverses(mixed()), 2, 0),
        (mixed, 2, 0),
    ],
)
def test_reverse_mode_warns_once_on_a_noisy_device(device, max_growth, count):
    node = qnode(deep, device(), max_growth=max_growth)
    with warnings.catch_warnings(record=True, action="always") as caught:
        for _ in range(2):
            jacobian("autograd", node, np.ones((2, 3, 3)))
    assert sum("Set max_growth=1" in str(warning.message) for warning in caught) == count


@pytest.mark.parametrize("name", ["epsr", "epsr_hessian", "epsr_derivative"])
def test_a_users_transform_of_the_same_name_runs(name):
    def doubled(tape):
        tapes, combine = qml.gradients.param_shift(tape)
        return tapes, lambda results: 2 * combine(results)

    doubled.__name__ = doubled.__qualname__ = name
    method = qml.transform(doubled, final_transform=True)
    node = qml.QNode(rotation, qml.device("default.qubit"), diff_method=method)
    assert jacobian("autograd", node, 0.4) == pytest.approx(-2 * np.sin(0.4))


def test_a_pickled_qnode_is_still_ours():
    restored = pickle.loads(pickle.dumps(qnode(rotation)))
    # Only the hooks can differentiate a batch.
    gradient = jacobian("autograd", lambda x: restored(x).sum(), [0.4, 0.9])
    assert_allclose(gradient, -np.sin([0.4, 0.9]))


def test_subsample_warns_under_create_graph():
    t = tensor("torch", 0.4)
    loss = qnode(classifier, subsample=2)(DATA, t).sum()
    with pytest.warns(UserWarning, match="`subsample` saves nothing.*itself differentiated"):
        (gradient,) = torch.autograd.grad(loss, t, create_graph=True)
    assert gradient.item() == pytest.approx(-np.sin(0.4) * np.cos(DATA).sum())


@pytest.mark.parametrize("compiled", [lambda function: function, jax.jit])
def test_subsample_warns_of_several_rows_through_one_vjp(compiled):
    node = qnode(classifier, subsample=2)

    def rows(t):
        _, pull = jax.vjp(lambda t: node(DATA, t), t)
        return pull(np.ones(6))[0], pull(DATA)[0]

    with pytest.warns(UserWarning, match="`subsample` saves nothing.*Jacobian"):
        _, second = compiled(rows)(0.4)
    assert second == pytest.approx(-np.sin(0.4) * np.cos(DATA) @ DATA)
