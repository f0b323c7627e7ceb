"""Nests of sums, products, multiples and functions as observables, against their matrices."""

import random

import numpy as np
import pennylane as qml
import pytest
from numpy.testing import assert_allclose
from pennylane import X, Y, Z
from standins import samplings
from support import FRAMEWORKS, jacobian, qnode, reference

import pennylane_epsr as pe

WIRES, POINT = [0, 1, 2, 3], [0.4, 0.9]
MATRIX = np.array([[0.4, 0.3 + 0.6j], [0.3 - 0.6j, -0.8]])


def raising(wire):
    return 0.5 * (X(wire) + 1j * Y(wire))


def lowering(wire):
    return 0.5 * (X(wire) - 1j * Y(wire))


def with_adjoint(op):
    return op + qml.adjoint(op)


ON_ONE_WIRE = [X, Y, Z, qml.H, lambda w: qml.Projector([1], w), lambda w: qml.Hermitian(MATRIX, w)]
ON_TWO_WIRES = [
    lambda a, b: X(a) @ Z(b),
    lambda a, b: raising(a) @ lowering(b) + lowering(a) @ raising(b),
    lambda a, b: (raising(a) - lowering(a)) @ (raising(b) - lowering(b)),
    lambda a, b: with_adjoint(raising(a) @ qml.Projector([1], b)),
    lambda a, b: with_adjoint(raising(a) @ lowering(b)),
    lambda a, b: with_adjoint(qml.evolve(X(a) + Z(a) @ Y(b) + X(b), 0.8)),
    lambda a, b: qml.pow(qml.H(a) + X(b), 2),
]


def observable(rng, wires, depth):
    """A Hermitian observable on some of these wires."""
    wires = rng.sample(wires, len(wires))
    if depth == 0:
        if len(wires) > 1 and rng.random() < 0.6:
            return rng.choice(ON_TWO_WIRES)(*wires[:2])
        return rng.choice(ON_ONE_WIRE)(wires[0])
    kind = rng.choice(["sum", "sum", "product", "multiple", "exponential"])
    if kind == "sum":
        return qml.sum(*(observable(rng, wires, depth - 1) for _ in range(2)))
    if kind == "product" and len(wires) > 1:
        halves = wires[::2], wires[1::2]
        return qml.prod(*(observable(rng, half, depth - 1) for half in halves))
    inner = observable(rng, wires, depth - 1)
    return qml.exp(inner, -0.4) if kind == "exponential" else qml.s_prod(-0.7, inner)


def measuring(obs):
    def circuit(x):
        for wire in WIRES:
            qml.Rot(0.3 * wire, 0.9, 0.5 + wire, wire)
        qml.RX(x[0], 0)
        qml.RY(x[1], 2)
        for wire in WIRES:
            qml.CNOT([wire, (wire + 1) % len(WIRES)])
            qml.RX(0.7, wire)
        return qml.expval(obs)

    return circuit


@pytest.mark.parametrize("shots", [None, 50_000])
@pytest.mark.parametrize("seed", range(40))
def test_the_value_and_the_gradient_are_those_of_the_matrix(seed, shots, monkeypatch):
    # Without shots, PennyLane could take eigenvectors from another test's sum.
    monkeypatch.setattr(qml.ops.CompositeOp, "_eigs", {})
    obs, x = observable(random.Random(seed), WIRES, depth=2), qml.numpy.array(POINT)
    matrix = qml.matrix(obs, WIRES)
    exact = qml.QNode(measuring(qml.Hermitian(matrix, WIRES)), qml.device("default.qubit"))
    node = qnode(measuring(obs), shots=shots)
    atol = 0.02 * np.linalg.norm(matrix, 2) if shots else 1e-9
    assert_allclose(node(x), exact(x), atol=atol)
    assert_allclose(qml.grad(lambda x: qml.math.real(node(x)))(x), qml.grad(exact)(x), atol=atol)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("seed", range(40))
def test_a_simulator_samples_no_more_than_for_parameter_shift(seed):
    obs, tape_shots = observable(random.Random(seed), WIRES, depth=2), 100
    with samplings() as ours:
        pe.epsr(qnode(measuring(obs), shots=tape_shots))(qml.numpy.array(POINT))
    # Parameter-shift cannot run every such observable, so the report counts its bill.
    stock = pe.explain(qnode(measuring(obs), shots=tape_shots))(qml.numpy.array(POINT)).baseline
    assert len(ours) <= stock.num_executions and sum(ours) <= stock.total_shots


LADDERS = {
    "skew factors": lambda: (raising(0) - lowering(0)) @ (raising(1) - lowering(1)),
    "in a sum": lambda: -(Z(2) + (raising(0) - lowering(0)) @ (raising(1) - lowering(1))),
    "hopping": lambda: with_adjoint(raising(0) @ lowering(1)) @ (X(2) + Z(2)),
    "an exponential": lambda: qml.exp(qml.H(0) + (1j * X(1)) @ (1j * Y(0)), -0.6),
    "a projector": lambda: with_adjoint(raising(0) @ qml.Projector([1], 1)),
    "its multiple": lambda: -with_adjoint(raising(0) @ qml.Projector([1], 1)),
    "its product": lambda: with_adjoint(raising(0) @ qml.Projector([1], 1)) @ Z(2),
}


@pytest.mark.parametrize("name", LADDERS)
@pytest.mark.parametrize("device", ["default.qubit", "lightning.qubit"])
def test_a_hermitian_observable_of_ladder_operators(device, name):
    def circuit(x, observable):
        qml.RX(x[0], 0)
        qml.RY(0.8, 0)
        qml.CNOT([0, 1])
        qml.RX(x[1], 1)
        return qml.expval(observable)

    x, matrix = qml.numpy.array(POINT), qml.matrix(LADDERS[name](), range(3))
    exact = qml.QNode(circuit, qml.device("default.qubit"), diff_method="backprop")
    expected = qml.grad(exact, argnums=0)(x, qml.Hermitian(matrix, range(3)))
    node = qnode(lambda x: circuit(x, LADDERS[name]()), device, shots=100_000)
    assert_allclose(qml.grad(lambda x: qml.math.real(node(x)))(x), expected, atol=0.015)


def test_a_hopping_term_on_a_long_string_needs_no_matrix_on_all_its_wires():
    def circuit(x):
        qml.RY(x[0], 0)
        qml.RY(x[1], 1)
        hopping = raising(0) @ lowering(1) + lowering(0) @ raising(1)
        return qml.expval(qml.prod(hopping, *map(Z, range(2, 17))))

    (cos_a, cos_b), (sin_a, sin_b) = np.cos(POINT), np.sin(POINT)
    found = pe.epsr(qnode(circuit, shots=20_000))(qml.numpy.array(POINT))
    assert_allclose(found, [cos_a * sin_b / 2, sin_a * cos_b / 2], atol=0.02)


def test_the_variance_of_a_product_of_sums_stays_real_under_tree_traversal():
    def circuit(x):
        qml.RY(x[0], 0)
        qml.RY(x[1], 1)
        qml.measure(1)
        return qml.var((X(0) + 0.5 * Z(0)) @ Z(1))

    device = qml.device("default.qubit", seed=1)
    node = qml.QNode(circuit, device, diff_method="epsr", mcm_method="tree-traversal", shots=50_000)
    exact = qml.QNode(circuit, qml.device("default.qubit"), diff_method="backprop")
    x = qml.numpy.array(POINT)
    assert_allclose(qml.grad(node)(x), qml.grad(exact)(x), atol=0.03)


DIAGONALISED = {
    "a multiple": lambda terms: -qml.sum(*terms),
    "a multiple of a Hamiltonian": lambda terms: -qml.Hamiltonian([1, 1, 1], terms),
    "an adjoint": lambda terms: qml.adjoint(qml.sum(*terms)),
    "a product": lambda terms: qml.sum(*terms) @ (Z(2) + 0.5 * X(2)),
    "a power": lambda terms: qml.pow(qml.sum(*terms), 2) @ Z(2),
    "an exponential": lambda terms: qml.exp(qml.sum(*terms), 0.5),
    "a wide factor": lambda terms: qml.sum(*terms, qml.prod(*map(Z, [1, 3, 4, 5]))) @ Z(2),
    "a nested sum": lambda terms: -qml.sum(0.5 * qml.sum(*terms), Z(2)),
}


@pytest.mark.parametrize("measure", [qml.expval, qml.var])
@pytest.mark.parametrize(
    ("device", "name"),
    [*(("default.qubit", name) for name in DIAGONALISED)]
    + [(device, "a multiple") for device in ("lightning.qubit", "default.mixed", "noisy")],
)
def test_a_diagonalised_sum_is_right_in_any_order_of_its_terms(device, measure, name):
    """PennyLane's simulators would take the second sum's eigenvectors from the first."""
    if device == "noisy":
        device = qml.noise.insert(qml.device("default.qubit", wires=6, seed=1), qml.RZ, 0.0)
    else:
        device = qml.device(device, wires=6, seed=1)
    terms = [Z(0) @ X(1), 0.5 * X(0), 0.3 * Z(1)]
    matrix = qml.matrix(DIAGONALISED[name](terms), range(6))

    def circuit(x, ordered):
        qml.RY(x[0], 0)
        qml.RY(x[1], 1)
        qml.RY(0.0, 2)
        return measure(DIAGONALISED[name](ordered))

    def exact(x):
        first, second = (qml.numpy.stack([qml.numpy.cos(t / 2), qml.numpy.sin(t / 2)]) for t in x)
        state = qml.numpy.kron(qml.numpy.kron(first, second), np.eye(16)[0])
        mean, square = (state @ m.real @ state for m in (matrix, matrix @ matrix))
        return mean if measure is qml.expval else square - mean**2

    node, x = qml.QNode(circuit, device, diff_method="epsr", shots=50_000), qml.numpy.array(POINT)
    for ordered in (terms, terms[::-1]):
        assert_allclose(node(x, ordered), exact(x), atol=0.04)
        assert_allclose(qml.grad(node, argnums=0)(x, ordered), qml.grad(exact)(x), atol=0.06)


@pytest.mark.parametrize("has_noise", [False, True])
def test_a_multiple_of_a_sum_is_right_in_any_order_of_its_terms(has_noise):
    """PennyLane's simulators would take the second sum's eigenvectors from the first."""
    device = qml.device("default.qubit", wires=2, seed=1)
    if has_noise:
        device = qml.noise.insert(device, qml.RZ, 0.0)
    terms = [Z(0) @ X(1), 0.5 * X(0), 0.3 * Z(1)]
    (cos_a, cos_b), (sin_a, sin_b) = np.cos(POINT), np.sin(POINT)
    expected = [sin_a * sin_b - 0.5 * cos_a, 0.3 * sin_b - cos_a * cos_b]

    def circuit(x, ordered):
        qml.RY(x[0], 0)
        qml.RY(x[1], 1)
        return qml.expval(-qml.sum(*ordered))

    node = qml.QNode(circuit, device, diff_method="epsr", shots=50_000)
    for ordered in (terms, terms[::-1]):
        assert_allclose(qml.grad(node)(qml.numpy.array(POINT), ordered), expected, atol=0.02)


def hopping(first, second):
    return raising(first) @ lowering(second) + lowering(first) @ raising(second)


def all_zero(wires):
    return qml.Projector([0] * len(wires), wires)


@pytest.mark.parametrize("is_factor", [False, True])
def test_a_wide_projector_beside_ladder_operators_needs_no_dense_matrix(is_factor):
    def circuit(x):
        qml.RY(x, 0)
        qml.RY(1.0, 1)
        if is_factor:
            return qml.expval(with_adjoint(raising(0) @ lowering(1) @ all_zero(range(2, 18))))
        return qml.expval(hopping(0, 1) + all_zero(range(18)))

    of_projector = 0 if is_factor else -np.sin(0.4) * np.cos(0.5) ** 2 / 2
    found = qml.grad(qnode(circuit))(qml.numpy.array(0.4))
    assert found == pytest.approx(np.cos(0.4) * np.sin(1.0) / 2 + of_projector)


def test_a_product_of_hermitian_hopping_terms_and_a_projector_is_measured_whole():
    def circuit(x):
        for wire in range(5):
            qml.RY(x if wire == 0 else 1.0, wire)
        return qml.expval(qml.prod(hopping(0, 1), hopping(2, 3), all_zero([4])))

    node = qnode(circuit)
    with qml.Tracker(node.device) as tracker:
        found = qml.grad(lambda x: qml.math.real(node(x)))(qml.numpy.array(0.4))
    assert found == pytest.approx(np.cos(0.4) * np.sin(1.0) ** 3 * np.cos(0.5) ** 2 / 4)
    assert tracker.totals["executions"] == 3


def test_words_that_cancel_beside_a_projector_are_not_measured():
    def circuit(x):
        qml.RY(x, 0)
        return qml.expval(hopping(0, 1) + all_zero(range(4)))

    node = qnode(circuit)
    with qml.Tracker(node.device) as tracker:
        qml.grad(node)(qml.numpy.array(0.4))
    assert tracker.totals["executions"] == 9  # as under parameter-shift


def current(first, second):
    return raising(first) @ lowering(second) - lowering(first) @ raising(second)


SAMPLED_ONCE = {
    "a chain": lambda: -(hopping(0, 1) + hopping(1, 2) + 0.3 * Z(0)),
    "two currents": lambda: current(0, 1) @ current(2, 3),
    "tiny": lambda: 1e-10 * (X(0) @ Z(1) + 0.5 * Z(0) + Y(0) @ Y(1)),
    "a power": lambda: qml.pow(qml.Hermitian(MATRIX, 0), 2) @ qml.I(1),
}


@pytest.mark.parametrize("name", SAMPLED_ONCE)
def test_a_lone_multiple_or_product_is_sampled_once_in_each_circuit(name):
    matrix = qml.matrix(SAMPLED_ONCE[name](), WIRES)
    size, node = np.linalg.norm(matrix, 2), qnode(measuring(SAMPLED_ONCE[name]()), shots=100_000)
    with samplings() as drawn:
        found = pe.epsr(node)(qml.numpy.array(POINT))
    assert drawn == [100_000] * 4
    expected = reference(measuring(qml.Hermitian(matrix / size, WIRES)), POINT)
    assert_allclose(found / size, expected, atol=0.01)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("device", ["default.qubit", "lightning.qubit"])
def test_ladder_operators_beside_a_sparse_matrix(device, dtype):
    def circuit(x):
        qml.RY(x, 0)
        qml.RY(1.0, 1)
        sparse = qml.SparseHamiltonian((Z(0) @ Z(1)).sparse_matrix().astype(dtype), [0, 1])
        return qml.expval(hopping(0, 1) + sparse)

    node = qnode(circuit, device)
    assert node(0.4) == pytest.approx(np.sin(0.4) * np.sin(1) / 2 + np.cos(0.4) * np.cos(1))
    expected = np.cos(0.4) * np.sin(1) / 2 - np.sin(0.4) * np.cos(1)
    assert qml.grad(node)(qml.numpy.array(0.4)) == pytest.approx(expected)


@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_a_trainable_coefficient_inside_an_adjoint(framework):
    def circuit(x):
        qml.RY(x[0], 0)
        qml.RY(1.0, 1)
        return qml.expval(with_adjoint(qml.s_prod(x[1], raising(0) @ all_zero([1]))))

    expected = np.cos(0.5) ** 2 * np.array([0.9 * np.cos(0.4), np.sin(0.4)])
    assert_allclose(jacobian(framework, qnode(circuit), POINT), expected)


@pytest.mark.parametrize("shots", [None, 100_000])
@pytest.mark.parametrize("is_trainable", [False, True])
def test_coefficients_of_a_complex_type_under_jit(is_trainable, shots):
    """`qml.jordan_wigner` gives such coefficients."""

    def circuit(x):
        qml.RY(x[0], 0)
        weight = x[1] if is_trainable else 0.9
        return qml.expval(qml.Hamiltonian([weight * (1 + 0j), 0.5 + 0j], [X(0), Z(0)]))

    expected = [0.9 * np.cos(0.4) - 0.5 * np.sin(0.4), np.sin(0.4) * is_trainable]
    found = jacobian("jit", qnode(circuit, shots=shots), POINT)
    assert_allclose(found, expected, atol=0.01 if shots else 1e-9)


@pytest.mark.parametrize("inner", [1j, qml.numpy.array(1j)], ids=["constant", "trainable"])
def test_an_imaginary_coefficient_of_an_imaginary_word_is_refused_on_a_tape(inner):
    measured = qml.expval(qml.s_prod(qml.numpy.array(0.7j), qml.s_prod(inner, Y(0))))
    trainable = [0, 1] if isinstance(inner, complex) else [0, 1, 2]
    tape = qml.tape.QuantumScript([qml.RX(0.4, 0)], [measured], trainable_params=trainable)
    with pytest.raises(ValueError, match="trainable complex coefficient"):
        pe.epsr(tape)


def test_a_lone_coefficient_of_a_complex_type_under_jit():
    def circuit(x):
        qml.RY(x[0], 0)
        return qml.expval(qml.s_prod(x[1] + 0j, X(0)))

    assert_allclose(jacobian("jit", qnode(circuit), POINT), [0.9 * np.cos(0.4), np.sin(0.4)])


def with_readout_noise():
    """A device that gets each observable whole. Its noise changes nothing."""
    readout = {qml.noise.meas_eq(qml.expval): qml.noise.partial_wires(qml.RX, 0.0)}
    return qml.add_noise(qml.device("default.qubit", wires=1, seed=1), qml.NoiseModel({}, readout))


@pytest.mark.parametrize("device", ["default.qubit", "lightning.qubit", "readout noise"])
@pytest.mark.parametrize("total", [qml.sum, lambda *ops: qml.Hamiltonian([1.0, 1.0], ops)])
def test_the_value_of_a_ladder_operator_plus_its_adjoint(total, device):
    def circuit(x):
        qml.RY(x, 0)
        return qml.expval(total(raising(0), qml.adjoint(raising(0))))

    device = with_readout_noise() if device == "readout noise" else device
    node, x = qnode(circuit, device, shots=100_000), qml.numpy.array(0.9)
    assert node(x) == pytest.approx(np.sin(0.9), abs=0.01)
    assert qml.grad(lambda x: node(x) ** 2)(x) == pytest.approx(np.sin(1.8), abs=0.02)


def test_a_wide_chain_of_ladder_operators_is_not_diagonalised():
    def circuit(x):
        qml.H(0)
        qml.RZ(x, 0)
        qml.RY(1.0, 1)
        return qml.expval(-qml.sum(*(hopping(wire, wire + 1) for wire in range(10))))

    with samplings() as drawn:
        found = pe.epsr(qnode(circuit, shots=100_000))(qml.numpy.array(0.4))
    assert len(drawn) == 4  # two circuits, each in the bases X and Y
    assert found == pytest.approx(np.sin(0.4) * np.sin(1.0) / 2, abs=0.01)


@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_a_trainable_zero_in_a_factor_keeps_its_term(framework):
    def circuit(x):
        qml.RY(x[0], 0)
        return qml.expval(qml.sum(qml.s_prod(x[1], X(0)), Z(0)) @ all_zero([1]))

    assert_allclose(jacobian(framework, qnode(circuit), [0.4, 0.0]), [-np.sin(0.4), np.sin(0.4)])


def test_a_trainable_phase_inside_the_adjoint_of_a_generator_is_refused():
    def circuit(x):
        qml.evolve(with_adjoint(qml.s_prod(qml.numpy.exp(1j * x), raising(0))), 0.6)
        return qml.expval(Y(0))

    with pytest.raises(ValueError, match="parameters of Adjoint"):
        qml.grad(qnode(circuit))(qml.numpy.array(0.4))


WITH_GATES = {
    "an evolution": lambda: with_adjoint(qml.evolve(X(0) + Z(0) @ Y(1) + X(1), 0.8)),
    "an exponential": lambda: with_adjoint(qml.exp(X(0) + Z(1), 0.8j)) + Z(1),
    "a rotation": lambda: with_adjoint(qml.CRX(0.9, [0, 1]) + raising(1)),
}


def value_and_gradient(node):
    x = qml.numpy.array(POINT)
    return [node(x), *qml.grad(node)(x)]


@pytest.mark.parametrize("measure", [qml.expval, qml.var])
@pytest.mark.parametrize("name", WITH_GATES)
def test_a_gate_plus_its_adjoint(name, measure):
    def circuit(x, observable):
        with qml.QueuingManager.stop_recording():
            obs = observable()
        qml.RY(x[0], 0)
        qml.CNOT([0, 1])
        qml.RX(x[1], 1)
        return measure(obs)

    matrix = qml.Hermitian(qml.matrix(WITH_GATES[name](), [0, 1]), [0, 1])
    exact = qml.QNode(lambda x: circuit(x, lambda: matrix), qml.device("default.qubit"))
    device = "lightning.qubit" if name == "a rotation" else "default.qubit"  # the other refuses it
    node = qnode(lambda x: circuit(x, WITH_GATES[name]), device)
    assert_allclose(value_and_gradient(node), value_and_gradient(exact), atol=1e-9)


@pytest.mark.parametrize("device", ["default.qubit", "lightning.qubit"])
def test_a_power_of_a_sum_beside_probs_under_a_tracker(device):
    """A simulator simplifies the power to a product on shared wires, in place."""

    def observable():
        return qml.pow(qml.H(2) + X(0), 2) + X(1)

    def circuit(x):
        return measuring(observable())(x), qml.probs(1)

    matrix = qml.Hermitian(qml.matrix(observable(), WIRES), WIRES)
    exact = qml.QNode(measuring(matrix), qml.device("default.qubit"))
    node = qnode(circuit, device, shots=200_000)
    with qml.Tracker(node.device):
        found = value_and_gradient(lambda x: node(x)[0])
    assert_allclose(found, value_and_gradient(exact), atol=0.02)


@pytest.mark.parametrize("shots", [None, 20_000])
@pytest.mark.parametrize("is_product", [False, True])
def test_powers_on_many_separate_wires_need_no_matrix_on_all_of_them(is_product, shots):
    def circuit(x):
        qml.RY(x, 0)
        if is_product:
            factors = (qml.pow(qml.Hermitian(np.diag([1.0, 2.0]), w), 2) for w in range(16))
            return qml.expval(qml.prod(*factors))
        return qml.expval(qml.pow(qml.sum(*(qml.Projector([1], w) for w in range(16))), 2) @ Z(16))

    found = qml.grad(qnode(circuit, shots=shots))(qml.numpy.array(0.4))
    assert found == pytest.approx(np.sin(0.4) * (1.5 if is_product else 0.5), abs=0.03)


def test_a_root_that_is_not_hermitian_gives_no_number():
    def circuit(x):
        qml.RY(x, 0)
        return qml.expval(qml.pow(qml.Hermitian(np.array([[1.0, 2.0], [2.0, -1.0]]), 0), 0.5))

    with pytest.raises(TypeError):  # PennyLane's own, as under parameter-shift
        qnode(circuit, shots=1000)(0.4)


def test_a_power_of_a_wide_word_beside_another_measurement():
    def circuit(x):
        qml.RY(x, 0)
        word = qml.prod(*map(Z, range(4)), qml.H(4))
        return qml.expval(qml.pow(word, 3) + Z(0)), qml.expval(Y(0))

    node = qnode(circuit, shots=50_000)
    found = qml.grad(lambda x: node(x)[0])(qml.numpy.array(0.4))
    assert found == pytest.approx(-np.sin(0.4) * (1 + 0.5**0.5), abs=0.02)


def test_a_power_that_is_a_constant_costs_no_execution():
    def circuit(x):
        qml.RY(x, 0)
        return qml.expval(qml.pow(0.5 * qml.H(0), 2) + Z(0))

    node = qnode(circuit)
    with qml.Tracker(node.device) as tracker:
        assert qml.grad(node)(qml.numpy.array(0.4)) == pytest.approx(-np.sin(0.4))
    assert tracker.totals["executions"] == 3
