"""Trainable states and matrices, at values where PennyLane's decompositions lose the derivative."""

from itertools import product

import jax
import numpy as np
import pennylane as qml
import pytest
from numpy.testing import assert_allclose
from pennylane import X, Y, Z
from pennylane.math import cos, exp, sin, stack
from support import (
    FRAMEWORKS,
    call,
    jacobian,
    qnode,
    reference,
    reference_hessian,
    simulated,
    slope,
)

import pennylane_epsr as pe


def rotation(t):
    return stack([stack([cos(t), -sin(t)]), stack([sin(t), cos(t)])])


def unitary(t):
    return qml.QubitUnitary(rotation(t) * exp(0.7j * t), 0)


def amplitudes(t):
    return stack([0.6 * cos(t), sin(t), 0.64 * cos(t), 0.48 * cos(t)])


def with_phases(t):
    return stack([0.5 * exp(1j * k * t) for k in (0, 1, 3, -1)])


def entangled(gate):
    def gates(t):
        qml.Rot(0.3, 0.9, 0.2, 0)
        qml.CRot(1.3, 0.5, 0.7, [0, 1])
        gate(t)

    return gates


def measured(gates):
    def circuit(t):
        gates(t)
        qml.RY(0.7, 1)
        qml.CRX(0.3, [1, 0])
        return qml.expval(X(1) + 0.3 * Y(0) @ X(1) + Z(0) + X(0))

    return circuit


AT_ZERO = {
    "unitary": entangled(unitary),
    "real-unitary": entangled(lambda t: qml.QubitUnitary(rotation(t), 0)),
    "adjoint": entangled(lambda t: qml.adjoint(unitary(t))),
    "power": entangled(lambda t: qml.pow(unitary(t), 2)),
    "phase-estimation": entangled(lambda t: qml.QuantumPhaseEstimation(unitary(t), None, [1])),
    "fable": entangled(lambda t: qml.FABLE(0.5 * sin(rotation(t) * t), [0, 1, 2])),
    "state": lambda t: qml.StatePrep(amplitudes(t), [0, 1]),
    "bell-state": lambda t: qml.StatePrep(stack([1 + t, t, 2 * t, 1 - t]), [0, 1], normalize=True),
    "padded": lambda t: qml.AmplitudeEmbedding(stack([1 + t, t, 2 - t]), [1, 0], pad_with=0),
    "phases": lambda t: qml.MottonenStatePreparation(with_phases(t), [0, 1]),
    "state-on-used-wires": entangled(
        lambda t: qml.MottonenStatePreparation(amplitudes(t + 0.4), [0, 1])
    ),
    "multiplexer": lambda t: qml.MultiplexerStatePreparation(with_phases(t), [0, 1]),
}


@pytest.mark.parametrize("name", AT_ZERO)
@pytest.mark.needs("traced diagonal matrices", cases="multiplexer")
def test_the_circuit_is_unchanged(name):
    circuit = measured(AT_ZERO[name])
    assert_allclose(call("torch", qnode(circuit), 0.0), simulated(circuit)(np.array(0.0)))


@pytest.mark.parametrize(
    ("name", "framework"),
    [
        *product(AT_ZERO, ["autograd", "torch"]),
        *product(["unitary", "fable", "state"], ["jax", "jit"]),
    ],
)
@pytest.mark.slow_for("(state|fable)-jax")
@pytest.mark.needs("traced diagonal matrices", cases="multiplexer")
def test_special_values(name, framework):
    circuit = measured(AT_ZERO[name])
    expected = reference(circuit, 0.0)
    assert abs(expected) > 0.01
    assert_allclose(jacobian(framework, qnode(circuit), 0.0), expected, atol=1e-8)


@pytest.mark.parametrize("framework", ["autograd", "torch"])
@pytest.mark.parametrize("name", ["unitary", "state"])
def test_the_other_transforms(name, framework):
    circuit = measured(AT_ZERO[name])
    node, expected = qnode(circuit), reference(circuit, 0.0)
    assert_allclose(call(framework, pe.epsr(node), 0.0), expected, atol=1e-8)
    assert_allclose(jacobian(framework, pe.by_argument(node), 0.0), expected, atol=1e-8)
    hessian = call(framework, pe.epsr_hessian(node), 0.0)
    assert_allclose(hessian, reference_hessian(circuit, 0.0), atol=1e-6)


def test_a_batch_of_states():
    circuit = measured(lambda t: qml.StatePrep(stack([amplitudes(t), amplitudes(t + 1)]), [0, 1]))
    assert_allclose(jacobian("torch", qnode(circuit), 0.0), reference(circuit, 0.0), atol=1e-8)


@pytest.mark.parametrize(
    ("gate", "point"),
    [
        (lambda t: qml.ctrl(unitary(t), 1), 0.0),
        (lambda t: qml.QubitUnitary(qml.IsingXX.compute_matrix(t), [0, 1]), 0.0),
        (lambda t: qml.BasisRotation(wires=[0, 1], unitary_matrix=rotation(t)), 0.4),
    ],
)
@pytest.mark.slow
def test_two_wires_under_jax(gate, point):
    circuit = measured(entangled(gate))
    assert_allclose(jacobian("jax", qnode(circuit), point), reference(circuit, point), atol=1e-8)


@pytest.mark.parametrize(
    ("gate", "framework", "message"),
    [
        (
            lambda t: qml.BasisRotation(wires=[0, 1], unitary_matrix=rotation(t)),
            "jax",
            "BasisRotation.*this value",
        ),
        (
            lambda t: qml.BasisRotation(wires=[0, 1], unitary_matrix=rotation(t + 1)),
            "jit",
            "BasisRotation.*jax.jit",
        ),
        (
            lambda t: qml.BasisRotation(
                wires=[0, 1], unitary_matrix=qml.Rot.compute_matrix(t, 0.8, 0.0)
            ),
            "jax",
            "BasisRotation.*this value",
        ),
        *(
            (
                lambda t: qml.QubitUnitary(qml.IsingXX.compute_matrix(t), [0, 1]),
                framework,
                "QubitUnitary.*this framework",
            )
            for framework in ("autograd", "torch")
        ),
    ],
)
def test_refusals(gate, framework, message):
    with pytest.raises(ValueError, match=message):
        jacobian(framework, qnode(measured(gate)), 0.0)


def coefficients(t):
    hamiltonian = qml.ops.LinearCombination(list(amplitudes(t))[:3], [X(0), Z(0), X(1)])
    qml.PrepSelPrep(hamiltonian, control=[2, 3])


@pytest.mark.parametrize("framework", ["autograd", "torch", "jax"])
@pytest.mark.parametrize(
    "gates",
    [
        entangled(lambda t: qml.MottonenStatePreparation(amplitudes(t), [0, 1])),
        entangled(lambda t: qml.MultiplexerStatePreparation(amplitudes(t), [0, 1])),
        entangled(lambda t: qml.StatePrep(amplitudes(t + np.pi), [0, 1])),
        entangled(lambda t: qml.StatePrep(stack([t + 1e-17] * 2 + [0.5**0.5 + t] * 2), [0, 1])),
        lambda t: qml.adjoint(qml.MottonenStatePreparation(amplitudes(t), [0, 1])),
        coefficients,
    ],
    ids=["mottonen", "multiplexer", "float-dust", "empty-half", "adjoint", "prep-sel-prep"],
)
def test_a_zero_amplitude_that_cannot_be_turned_is_refused(gates, framework):
    with pytest.raises(ValueError, match="zero amplitude"):
        jacobian(framework, qnode(measured(gates)), 0.0)


def test_a_small_amplitude_among_larger_ones_on_used_wires():
    def tail(t):
        state = qml.math.kron(stack([1 + t, 1e-4 + 0 * t]), stack([1 - t, 1e-4 * (1 + t)]))
        qml.StatePrep(state, [0, 1], normalize=True)

    circuit = measured(entangled(tail))
    assert_allclose(jacobian("torch", qnode(circuit), 0.0), reference(circuit, 0.0), rtol=1e-4)


def small_first(t):
    qml.StatePrep(stack([sin(t), cos(t)]), 0)


def small_last(t):
    qml.StatePrep(stack([cos(t), sin(t)]), 0)


def complex_basis(t):
    qml.BasisRotation(
        wires=[0, 1], unitary_matrix=qml.Rot.compute_matrix(0.5 + t, 2 * t, 0.3 - t) * np.exp(0.2j)
    )


def in_float32(circuit, point):
    with jax.experimental.disable_x64():
        return jacobian("jax", qnode(circuit), point)


@pytest.mark.parametrize(
    ("gate", "message"), [(small_first, "zero amplitude"), (complex_basis, "this value")]
)
@pytest.mark.slow
def test_angles_that_float32_loses_are_refused(gate, message):
    circuit = measured(entangled(gate))
    with pytest.raises(ValueError, match=message):
        in_float32(circuit, 3e-4)
    expected = slope(simulated(circuit), 3e-4, step=5e-5)
    assert_allclose(jacobian("jax", qnode(circuit), 3e-4), expected, atol=1e-6)


@pytest.mark.parametrize(
    ("gate", "point"),
    [
        (small_first, 0.03),
        (complex_basis, 0.03),
        (small_last, 3e-4),
        (lambda t: qml.BasisRotation(wires=[0, 1], unitary_matrix=rotation(t)), 3e-4),
    ],
)
@pytest.mark.slow
def test_angles_that_float32_keeps(gate, point):
    circuit = measured(entangled(gate))
    expected = slope(simulated(circuit), point, step=5e-5)
    assert_allclose(in_float32(circuit, point), expected, atol=1e-4)


@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_prep_sel_prep_is_not_refused_for_its_padding(framework):
    def circuit(x):
        qml.PrepSelPrep(qml.dot(x, [Z(2), X(3) @ X(2), Y(3)]), control=[0, 1])
        return qml.expval(Z(0))

    found = jacobian(framework, qnode(circuit), [0.3, 0.6, 0.2])
    assert_allclose(found, [0.420736, 0.420736, -1.893313], atol=1e-6)


def test_prep_sel_prep_with_a_whole_block_of_padding_and_a_negative_coefficient():
    def circuit(x):
        qml.RY(0.4, 3)
        qml.PrepSelPrep(qml.dot(x, [Z(3), X(3), Y(3), X(4), Z(3) @ Y(4)]), control=[0, 1, 2])
        return qml.probs([0, 1, 2])

    point = [0.3, -0.6, 0.2, 0.5, 0.4]
    assert_allclose(jacobian("torch", qnode(circuit), point), reference(circuit, point), atol=1e-8)


@pytest.mark.parametrize(
    "prepare",
    [
        lambda: qml.StatePrep(jax.numpy.array([0, 1]), 0),
        lambda: qml.AmplitudeEmbedding(jax.numpy.array([0, 3]), 0, normalize=True),
        lambda: qml.MottonenStatePreparation(jax.numpy.array([0, 1]), 0),
        lambda: qml.BasisState(jax.numpy.array([1]), 0),
        lambda: qml.QubitUnitary(jax.numpy.array([[0, 1], [1, 0]]), 0),
    ],
)
def test_integer_arrays_under_jit(prepare):
    def circuit(t):
        prepare()
        qml.RX(t, 0)
        return qml.expval(Z(0))

    found = jax.jit(jax.value_and_grad(qnode(circuit)))(0.4)
    assert_allclose(found, [-0.921061, 0.389418], atol=1e-6)


@pytest.mark.parametrize("as_transform", [False, True])
def test_bits_as_an_argument_under_jit(as_transform):
    def circuit(t, bits):
        qml.BasisEmbedding(bits, [0, 1])
        qml.RX(t, 0)
        return qml.expval(Z(0) @ Z(1))

    gradient = jax.jit((pe.epsr if as_transform else jax.grad)(qnode(circuit)))
    for bits, sign in ([1, 0], 1), ([1, 1], -1):
        assert gradient(0.4, jax.numpy.array(bits)) == pytest.approx(sign * np.sin(0.4))


WRAPPERS = {
    "adjoint": (qml.adjoint, 6),
    "power": (lambda gate: qml.pow(gate, 2), 12),
    "large power": (lambda gate: qml.pow(gate, 20), 96),
    "controlled adjoint": (lambda gate: qml.ctrl(qml.adjoint(gate), 1, [0]), 12),
}


@pytest.mark.parametrize("framework", ["torch", "jax"])
@pytest.mark.parametrize("name", WRAPPERS)
def test_a_wrapped_special_unitary_keeps_its_few_shifts(name, framework):
    wrapper, most = WRAPPERS[name]

    def circuit(x):
        qml.RY(0.4, 0)
        qml.RX(0.9, 1)
        wrapper(qml.SpecialUnitary(x, 0))
        qml.CNOT([1, 0])
        return qml.expval(qml.X(0) @ qml.Y(1))

    node, x = qnode(circuit, broadcast=False), [0.3, 0.5, -0.2]
    with qml.Tracker(node.device) as tracker:
        assert_allclose(jacobian(framework, node, x), reference(circuit, x), atol=1e-7)
    assert tracker.totals["simulations"] <= 1 + most
