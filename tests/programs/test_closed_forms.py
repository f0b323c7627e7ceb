"""Values known from closed forms, on circuits where parameter-shift fails or is wrong."""

import numpy as np
import pennylane as qml
import pytest
from numpy.testing import assert_allclose
from pennylane import X, Z
from scipy.linalg import expm, expm_frechet
from support import FRAMEWORKS, XXZ_ANGLES, evaluate, ising, jacobian, qnode, tape_of, xxz

import pennylane_epsr as pe


def commuting(t):
    qml.Hadamard(0)
    qml.Hadamard(1)
    qml.CommutingEvolution(1.5 * Z(0) + 1.0 * Z(1), t, frequencies=(1, 2, 3, 5))
    return qml.expval(X(0) @ X(1))


def variance(t):
    qml.RY(t, 0)
    qml.RY(t, 1)
    return qml.var(Z(0) + Z(1))


def then_z(gates):
    def circuit(t):
        gates(t)
        return qml.expval(Z(0))

    return circuit


VALUES = {
    "evolve": (then_z(lambda t: qml.evolve(0.7 * X(0), t)), -0.743661),
    "exp": (then_z(lambda t: qml.exp(X(0), -1j * t)), -1.434712),
    "ising": (then_z(lambda t: qml.evolve(ising(3), t)), -1.284839),
    "commuting": (commuting, -2.467953),
    "trotter": (then_z(lambda t: qml.TrotterProduct(X(0) + Z(0), t, n=2)), -1.319031),
    "coefficient": (then_z(lambda c: qml.exp(qml.dot([c, 0.9], [X(0), Z(0)]), -0.8j)), -0.799346),
    "variance": (variance, 1.434712),
    "postselection": (
        then_z(lambda t: [qml.RY(t, 0), qml.CRY(2.0, [0, 1]), qml.measure(1, postselect=0)]),
        -0.120312,
    ),
}


@pytest.mark.parametrize("framework", FRAMEWORKS)
@pytest.mark.parametrize("name", VALUES)
@pytest.mark.parametrize(("shots", "tolerance"), [(None, 1e-6), (50_000, 0.04)])
def test_in_each_framework(name, framework, shots, tolerance):
    circuit, value = VALUES[name]
    node = qnode(circuit, shots=shots).update(mcm_method="deferred")
    assert jacobian(framework, node, 0.4) == pytest.approx(value, abs=tolerance)


@pytest.mark.parametrize("name", VALUES)
def test_on_a_tape_of_plain_numbers(name):
    circuit, value = VALUES[name]
    plain = qml.tape.make_qscript(circuit)(0.4)
    plain.trainable_params = tape_of(circuit, 0.4).trainable_params
    assert np.sum(evaluate(pe.epsr(plain))) == pytest.approx(value, abs=1e-6)


def test_xxz():
    circuit, angles = qnode(xxz), qml.numpy.array(XXZ_ANGLES)
    expected = [-0.028235, 2.327166, -0.420737, -0.720465, 0.299625, 1.159783, 1.430661, 1.911307]
    assert circuit(angles) == pytest.approx(-4.966292754616, abs=1e-11)
    assert_allclose(qml.grad(circuit)(angles), expected, atol=1e-6)


def test_training_reaches_the_ground_state():
    circuit = qnode(then_z(lambda x: [qml.RY(x[0], 1), qml.CRX(x[1], [1, 0])]), shots=200)
    angles, optimiser = qml.numpy.array([1.0, 1.0]), qml.GradientDescentOptimizer(0.5)
    for _ in range(60):
        angles = optimiser.step(circuit, angles)
    assert circuit(angles) < -0.97


@pytest.mark.parametrize("framework", FRAMEWORKS)
@pytest.mark.parametrize("point", [[0.0, 0.0], [0.3, 0.0], [0.0, 25.0], [-1.1, 0.8]])
def test_coefficient_and_time_against_expm(framework, point):
    fixed, driven = qml.matrix(ising(2)), qml.matrix(qml.Y(0) @ Z(1))
    exponent = -1j * point[1] * (fixed + point[0] * driven)
    changes = [-1j * point[1] * driven, -1j * (fixed + point[0] * driven)]
    state = expm(exponent)[:, 0]
    measured = qml.matrix(qml.Y(0) + Z(0), [0, 1])
    expected = [
        2 * (state.conj() @ measured @ expm_frechet(exponent, e)[1][:, 0]).real for e in changes
    ]

    def circuit(x):
        qml.exp(ising(2) + qml.s_prod(x[0], qml.Y(0) @ Z(1)), -1j * x[1])
        return qml.expval(qml.Y(0) + Z(0))

    assert_allclose(jacobian(framework, qnode(circuit), point), expected, atol=1e-7)
