"""The noise of a sampled gradient on each simulator with a shortcut, and the cost of sampling."""

import jax
import numpy as np
import pennylane as qml
import pytest
from numpy.testing import assert_allclose
from pennylane import X, Z
from support import jacobian, qnode, reference

import pennylane_epsr as pe

WIRES, SHOTS, ROUNDS = 3, 200, 150

# Ten words, no two of which share a basis. The last wire stays maximally mixed, so each word has
# the mean 0 and the variance 1, and the model variance is the true one.
WORDS = [qml.pauli.string_to_pauli_word(a + b + "Z") for a in "XYZ" for b in "XYZ"]
WORDS.append(qml.pauli.string_to_pauli_word("ZZX"))


def many_bases(t):
    qml.Hadamard(2)
    qml.CNOT([2, 3])
    qml.RY(t, 0)
    return qml.expval(qml.sum(*WORDS))


def device_of(name, seed):
    if name == "default.mixed with noise":
        return qml.noise.insert(qml.device("default.mixed", seed=seed), qml.PhaseDamping, 0.1)
    if name.endswith("with a key"):
        return qml.device(name.split()[0], seed=jax.random.PRNGKey(seed))
    return qml.device(name, wires=4, seed=seed)


@pytest.mark.parametrize(
    "name",
    [
        "default.qubit",
        "default.mixed",
        "lightning.qubit",
        "default.mixed with noise",
        "default.qubit with a key",
        "default.mixed with a key",
    ],
)
def test_the_sampled_variance_is_the_computed_one(name):
    t = qml.numpy.array(0.4)
    nodes = [
        qnode(many_bases, device_of(name, seed), SHOTS, cones="wires") for seed in range(ROUNDS)
    ]
    sampled = np.mean([pe.epsr(node)(t) ** 2 for node in nodes])
    computed = len(WORDS) * 2 * 0.5**2 / SHOTS
    assert pe.explain(nodes[0])(t).noise ** 2 == pytest.approx(computed)
    assert sampled == pytest.approx(computed, rel=3 * np.sqrt(2 / ROUNDS))


def test_lightning_still_simulates_each_circuit_once_and_repeats_under_a_seed():
    def gradient():
        device = device_of("lightning.qubit", 1)
        with qml.Tracker(device) as tracker:
            value = pe.epsr(qnode(many_bases, device, SHOTS))(qml.numpy.array(0.4))
        assert device.LightningMeasurements is device_of("lightning.qubit", 1).LightningMeasurements
        return value, tracker.totals["simulations"]

    assert gradient() == gradient() and gradient()[1] == 2


def weighted(x, coefficients):
    qml.RY(x[0], 0)
    qml.CRX(x[1], [0, 1])
    return qml.expval(qml.Hamiltonian(coefficients, [X(0), Z(0), Z(1)]))


@pytest.mark.parametrize(
    "name", ["default.qubit with a key", "default.mixed with a key", "default.mixed"]
)
def test_jax_samples_at_the_users_own_shot_count_only(name, monkeypatch):
    """Each new count would compile the sampler again."""
    shapes, choice = set(), jax.random.choice
    monkeypatch.setattr(
        jax.random, "choice", lambda *a, shape, **k: shapes.add(shape) or choice(*a, shape, **k)
    )
    node, x = qnode(weighted, device_of(name, 1), 4000), jax.numpy.array([0.9, 0.4])
    for coefficients in np.random.default_rng(0).uniform(0.2, 1, (3, 3)):
        value, gradient = jax.value_and_grad(node)(x, coefficients)
        expected = reference(lambda x, c=coefficients: weighted(x, c), x)
        assert_allclose(gradient, expected, atol=0.06)
    assert shapes == {(4000,)}
    if "key" in name:  # a key fixes every result, with or without a gradient
        assert value == pytest.approx(node(x, coefficients))
        assert_allclose(jax.grad(node)(x, coefficients), gradient)


def test_the_bases_of_a_forward_pass_on_lightning_are_independent_too():
    def circuit():
        qml.Identity(0)
        return qml.expval(X(0)), qml.expval(qml.Y(0))

    node = qnode(circuit, device_of("lightning.qubit", 1), 100)
    assert abs(np.corrcoef(np.transpose([node() for _ in range(200)]))[0, 1]) < 0.25


def rotation(t):
    qml.RX(t, 0)
    return qml.expval(Z(0))


@pytest.mark.parametrize("options", [{}, {"budget": 20_000}, {"subsample": 6}])
@pytest.mark.parametrize("framework", ["jax", "jit"])
@pytest.mark.parametrize("make_key", [jax.random.PRNGKey, jax.random.key])
def test_a_device_with_a_key_of_jax(make_key, framework, options):
    node = qnode(rotation, qml.device("default.qubit", seed=make_key(0)), 10_000, **options)
    assert jacobian(framework, node, 0.4) == pytest.approx(-np.sin(0.4), abs=0.03)
