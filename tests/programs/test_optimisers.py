"""Each of PennyLane's gradient optimisers trains under epsr as it does under parameter-shift."""

import numpy as np
import pennylane as qml
import pytest
from numpy.testing import assert_allclose
from pennylane import X, Y, Z

import pennylane_epsr  # noqa: F401

START = np.array([2, 2.5, 1, 0.3])
METHODS = ("epsr", "parameter-shift")
ENERGY = Z(1) + 0.5 * Z(0)


def circuit(p):
    qml.RY(p[0], 0)
    qml.RX(p[1], 1)
    qml.CNOT([0, 1])
    qml.RY(p[2], 1)
    qml.RZ(p[3], 1)
    return qml.expval(ENERGY)


def node(method, function=circuit, shots=None, seed=0):
    device = qml.device("default.qubit", wires=3, seed=seed)
    return qml.QNode(function, device, diff_method=method, shots=shots)


def trained(optimiser, cost, steps):
    point = qml.numpy.array(START)
    for _ in range(steps):
        point = optimiser.step(cost, point)
    return point


PLAIN = [
    "AdagradOptimizer",
    "AdamOptimizer",
    "GradientDescentOptimizer",
    "MomentumOptimizer",
    "MomentumQNGOptimizer",
    "NesterovMomentumOptimizer",
    "QNGOptimizer",
    "RMSPropOptimizer",
]
COMPILED = ["MomentumQNGOptimizerQJIT", "QNGOptimizerQJIT"]
OTHERS = ["AdaptiveOptimizer", "RiemannianGradientOptimizer", "ShotAdaptiveOptimizer"]
WITHOUT_GRADIENT = ["QNSPSAOptimizer", "RotoselectOptimizer", "RotosolveOptimizer", "SPSAOptimizer"]


def test_every_optimiser_is_covered():
    shipped = {name for name in dir(qml.optimize) if "Optimizer" in name}
    assert len(shipped) > 10 and shipped <= {*PLAIN, *COMPILED, *OTHERS, *WITHOUT_GRADIENT}


@pytest.mark.parametrize("name", PLAIN)
def test_the_same_steps(name):
    ours, theirs = (trained(getattr(qml, name)(0.1), node(method), 4) for method in METHODS)
    assert_allclose(ours, theirs, atol=1e-7)
    assert node(None)(ours) < node(None)(START)


@pytest.mark.parametrize("name", COMPILED)
def test_the_same_steps_under_jax(name):
    import jax

    def step(method):
        optimiser, point = getattr(qml, name)(0.1), jax.numpy.array(START)
        return optimiser.step(node(method), point, optimiser.init(point))[0]

    ours, theirs = map(step, METHODS)
    assert_allclose(ours, theirs, atol=1e-7)
    assert node(None)(ours) < node(None)(START)


def prepared():
    qml.RY(0.4, 0)
    qml.RX(0.9, 1)
    return qml.expval(qml.Hamiltonian([1.0, 0.5, 0.3], [Z(1), X(0) @ Y(1), Z(0)]))


def test_the_adaptive_optimiser():
    def energy(method):
        pool = [qml.RY(0.0, 0), qml.RX(0.0, 1), qml.IsingXY(0.0, [0, 1])]
        grown = node(method, prepared)
        for _ in range(2):
            grown = qml.AdaptiveOptimizer().step(grown, pool)
        return grown()

    ours, theirs = map(energy, METHODS)
    assert ours == pytest.approx(theirs) and ours < node(None, prepared)()


def test_the_riemannian_optimiser():
    def energy(method):
        optimiser = qml.RiemannianGradientOptimizer(node(method, prepared), stepsize=0.1)
        optimiser.step()
        return optimiser.step()()

    ours, theirs = map(energy, METHODS)
    assert ours == pytest.approx(theirs) and ours < node(None, prepared)()


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("method", METHODS)
def test_the_shot_adaptive_optimiser_does_not_stall_at_two_shots(method, seed):
    optimiser = qml.ShotAdaptiveOptimizer(min_shots=10, stepsize=0.5, mu=0.8)
    cost, point, shots = node(method, shots=100, seed=seed), qml.numpy.array(START), []
    for _ in range(12):
        point = optimiser.step(cost, point)
        shots.append(max(optimiser.s[0]))
    assert max(shots) > 2 and node(None)(point) < -1
