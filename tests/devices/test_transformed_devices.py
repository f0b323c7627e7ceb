"""Devices under transforms that change their tapes, add noise or combine their results."""

import warnings

import numpy as np
import pennylane as qml
import pytest
from generator.helpers import postprocessed, scribbling
from generator.watching import watch
from numpy.testing import assert_allclose
from pennylane import Z
from support import FRAMEWORKS, jacobian, qnode, reference


def rotation(t):
    qml.RX(t, 0)
    return qml.expval(Z(0))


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
