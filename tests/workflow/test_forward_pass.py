"""The forward pass: batches stay whole, and coefficients may be typed as arrays."""

from itertools import product

import numpy as np
import pennylane as qml
import pytest
import torch
from numpy.testing import assert_allclose
from pennylane import H, X, Z
from standins import Noiseless
from support import (
    FRAMEWORKS,
    call,
    gate_counts,
    jacobian,
    nested_hessian,
    qnode,
    reference,
    slope,
    tensor,
    to_numpy,
)

import pennylane_epsr as pe
from pennylane_epsr._frameworks.values import widened


def embedded(data, weight=0.3):
    qml.RY(data, 0)
    qml.RX(weight, 0)
    return qml.expval(Z(0))


@pytest.mark.parametrize("framework", FRAMEWORKS[:3])
def test_a_plain_call_on_a_trainable_batch_is_one_tape(framework):
    node, data = qnode(embedded), tensor(framework, np.linspace(0, 1, 200))
    with qml.Tracker(node.device) as tracker:
        found = node(data)
    assert tracker.totals["simulations"] == 1
    assert_allclose(to_numpy(found), np.cos(to_numpy(data)) * np.cos(0.3))
    assert sum(gate_counts(qml.specs(node)(data)).values()) == 2


def test_with_higher_orders_allowed_too():
    node = qnode(embedded, max_diff=2)
    with qml.Tracker(node.device) as tracker:
        node(qml.numpy.linspace(0, 1, 200))
        with torch.no_grad():
            node(tensor("torch", [0.1, 0.2]))
    assert tracker.totals["simulations"] == 2


@pytest.mark.parametrize(
    ("framework", "shots"),  # PennyLane's jax.jit takes no shot vector
    [*product(FRAMEWORKS, [None, 100]), *product(FRAMEWORKS[:3], [[100, 200]])],
)
def test_a_differentiated_batch_stays_whole(framework, shots):
    def circuit(x):
        qml.RY(x[:3], 0)
        qml.CRX(x[3], [0, 1])
        return qml.expval(Z(1)), qml.probs([0, 1])

    def loss(node, x):
        mean, probs = node(x)[1] if node.shots.has_partitioned_shots else node(x)
        return mean * mean + probs[:, 3] - probs[::1, 0]

    point, node = [0.3, 0.8, 1.4, 0.9], qnode(circuit, Exact(), shots)
    plain = qml.QNode(circuit, qml.device("default.qubit"))
    with qml.Tracker(node.device) as tracker:
        found = jacobian(framework, lambda x: loss(node, x), point)
    assert_allclose(found, jacobian("torch", lambda x: loss(plain, x), point), atol=1e-10)
    if framework == "torch":  # it skips the samples that a row does not use, so take all at once
        with qml.Tracker(node.device) as tracker:
            jacobian(framework, lambda x: loss(node, x).sum(), point)
    assert tracker.totals["simulations"] <= 1 + 2 * (2 + 4)


@pytest.mark.parametrize("framework", FRAMEWORKS[:3])
def test_second_derivatives_in_a_batch(framework):
    def cost(max_diff):
        return lambda x: qnode(embedded, max_diff=max_diff)(x).sum()

    expected = -np.cos(0.3) * np.diag(np.cos([0.4, 0.9]))
    assert_allclose(nested_hessian(framework, cost(2), [0.4, 0.9]), expected, atol=1e-12)
    with pytest.raises(ValueError, match="max_diff"):
        nested_hessian(framework, cost(1), [0.4, 0.9])


class Exact(qml.devices.DefaultQubit):
    def execute(self, circuits, execution_config=None):
        exact = super().execute([tape.copy(shots=None) for tape in circuits], execution_config)
        pairs = zip(exact, (tape.shots.num_copies for tape in circuits), strict=True)
        return tuple((own,) * copies if copies > 1 else own for own, copies in pairs)


@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_a_batch_beside_other_tapes(framework):
    constant = [0.2] * (framework != "jit")  # where PennyLane wants a parameter in each tape

    def costs(x):
        tapes = [qml.tape.make_qscript(embedded)(data) for data in (x, x[0], *constant)]
        return sum(own.sum() for own in qml.execute(tapes, qml.device("default.qubit"), "epsr"))

    expected = -np.cos(0.3) * np.sin([0.4, 0.9]) * [2, 1]
    assert_allclose(jacobian(framework, costs, [0.4, 0.9]), expected)


ONE = np.array([0.3])
COEFFICIENTS = {
    "constant": lambda x, one: qml.s_prod(one(ONE), Z(0)),
    "trainable": lambda x, one: Z(0) * one(x),
    "sum": lambda x, one: Z(0) * one(x) + qml.s_prod(one(ONE), X(0)),
    "hamiltonian": lambda x, one: qml.Hamiltonian([one(x), one(x)], [Z(0), X(0)]),
    "matrix": lambda x, one: qml.Hermitian(np.diag([1.0, -2]), 0) * one(x),
    "projector": lambda x, one: qml.Projector([1], 0) * one(x),
}


@pytest.mark.parametrize("framework", FRAMEWORKS)
@pytest.mark.parametrize("measure", [qml.expval, qml.var])
@pytest.mark.parametrize("name", COEFFICIENTS)
def test_a_coefficient_that_is_an_array_of_one(name, measure, framework):
    def circuit(x, one=lambda array: array):
        qml.RY(x[0], 0)
        return measure(COEFFICIENTS[name](x, one))

    expected = reference(lambda x: circuit(x, lambda array: array[0]), [0.4])
    assert_allclose(jacobian(framework, qnode(circuit), [0.4]), expected, atol=1e-9)
    assert_allclose(pe.epsr(qnode(circuit))(qml.numpy.array([0.4])), expected, atol=1e-9)


MATRIX = qml.Hermitian(np.array([[1, 0.5], [0.5, -0.3]]), 0)
COMMUTATOR = 1j * (qml.Y(0) @ MATRIX) - 1j * (MATRIX @ qml.Y(0))
OBSERVABLES = {
    "projector": lambda a, b: qml.Projector([0], 0) * a + Z(1) * b,
    "repeated": lambda a, b: MATRIX * a + MATRIX * b + MATRIX,
    "product": lambda a, b: (qml.Hadamard(0) * a + qml.Identity(0) * b) @ (Z(1) + X(1) * a),
    "nested": lambda a, b: qml.Hamiltonian([a, 0.5], [MATRIX + Z(1) * b, X(1)]),
    "constant first": lambda a, b: 0.7 * X(1) + MATRIX * a + qml.Identity(1) * b,
    "nested product": lambda a, b: qml.prod(qml.prod(X(0), MATRIX), X(0)) * a + Z(1) * b,
    "lone word": lambda a, b: Z(0) * a,
    "lone matrix": lambda a, b: qml.Hamiltonian([a, b], [MATRIX, qml.Identity(0)]),
    "square": lambda a, b: (MATRIX * a + Z(1) * b) @ (MATRIX * a + Z(1) * b),
    "square of letters": lambda a, b: (H(0) * a + X(1) * b) @ (H(0) * a + X(1) * b),
    "square on one wire": lambda a, b: (MATRIX * a + X(0) * b) @ (MATRIX * a + X(0) * b),
}


@pytest.mark.parametrize("framework", FRAMEWORKS)
@pytest.mark.parametrize("name", OBSERVABLES)
@pytest.mark.parametrize("coefficients", [(0.8, -0.6), (1.0, 0.0)])
def test_no_coefficient_is_lost_in_the_terms(coefficients, name, framework):
    def gates(t):
        qml.RY(t, 0)
        qml.CRY(0.5, [0, 1])

    def circuit(x):
        gates(x[0])
        return qml.expval(OBSERVABLES[name](x[1], x[2]))

    def mean(x):
        state = qml.matrix(gates, [0, 1])(x[0])[:, 0]
        return np.vdot(state, qml.matrix(OBSERVABLES[name](*x[1:]), [0, 1]) @ state).real

    x = [0.7, *coefficients]
    assert_allclose(jacobian(framework, qnode(circuit), x), slope(mean, x), atol=1e-9)
    assert_allclose(call(framework, qnode(circuit), x), mean(x), atol=1e-9)
    by_argument = pe.by_argument(qnode(circuit))
    assert_allclose(jacobian(framework, by_argument, x), slope(mean, x), atol=1e-9)


@pytest.mark.parametrize(
    "observable",
    [(X(0) + MATRIX) @ (X(0) + MATRIX), qml.adjoint(qml.Hadamard(0)) + qml.Projector([1], 1)],
    ids=["square", "adjoint"],
)
def test_only_observables_are_sampled_for_the_terms(observable):
    def circuit(t):
        qml.RY(t, 0)
        qml.CRY(0.9, [0, 1])
        return qml.expval(observable)

    def mean(t):
        state = qml.matrix(qml.CRY(0.9, [0, 1]) @ qml.RY(t, 0), [0, 1])[:, 0]
        return np.vdot(state, qml.matrix(observable, [0, 1]) @ state).real

    found = pe.epsr(qnode(circuit, shots=200_000))(qml.numpy.array(0.7))
    assert_allclose(found, slope(mean, 0.7), atol=0.02)


WORDS = X(0) @ X(1) + 0.5 * Z(1) + qml.Y(1) @ qml.Y(2) + 0.3 * Z(0)
WITH_HADAMARD = 0.5 * qml.Identity(2) + 0.5 * H(0) @ X(1)


@pytest.mark.parametrize("shots", [None, 400_000])
@pytest.mark.parametrize("device", ["default.qubit", "default.mixed", "lightning.qubit"])
@pytest.mark.parametrize("measure", [qml.expval, qml.var])
@pytest.mark.parametrize(
    "observable",
    [
        0.2 * qml.prod(WORDS, WORDS, WORDS),
        WITH_HADAMARD @ WITH_HADAMARD,
        COMMUTATOR,
        0.5j * qml.commutator(WORDS, qml.Y(1)),
    ],
    ids=["cube", "square", "commutator", "simplified commutator"],
)
def test_a_product_on_shared_wires_has_the_value_of_its_matrix(observable, measure, device, shots):
    def gates(t):
        qml.RY(t, 0)
        qml.CRX(0.9, [0, 1])
        qml.CRY(1.1, [1, 2])
        qml.RY(0.5, 1)

    def circuit(t):
        gates(t)
        return measure(observable)

    def expected(t):
        state = qml.matrix(gates, range(3))(t)[:, 0]
        image = qml.matrix(observable, range(3)) @ state
        mean = np.vdot(state, image).real
        return mean if measure is qml.expval else np.vdot(image, image).real - mean**2

    node, t = qnode(circuit, device, shots), qml.numpy.array(0.7)
    tolerance = 0.03 if shots else 1e-9
    assert_allclose(pe.epsr(node)(t), slope(expected, 0.7), atol=tolerance)
    assert_allclose(node(t), expected(0.7), atol=tolerance)
    assert_allclose(qml.grad(node)(t), slope(expected, 0.7), atol=tolerance)


def test_a_commutator_with_a_matrix_of_pennylanes_numpy_has_its_value():
    matrix = qml.Hermitian(qml.numpy.array(MATRIX.data[0]), 0)

    def circuit(t):
        qml.RY(t, 0)
        return qml.expval(1j * (qml.Y(0) @ matrix - matrix @ qml.Y(0)))

    assert_allclose(qnode(circuit)(0.7), np.cos(0.7) - 1.3 * np.sin(0.7), atol=1e-12)


def test_a_product_of_words_that_is_not_hermitian_keeps_its_value_and_has_no_gradient():
    def circuit(t):
        qml.RX(t, 0)
        return qml.expval(X(0) @ qml.Y(0))

    node, t = qnode(circuit), qml.numpy.array(0.7)
    assert_allclose(node(0.7), 1j * np.cos(0.7))
    for gradient in (qml.grad(node), qml.grad(pe.by_argument(node)), pe.epsr(node)):
        with pytest.raises(ValueError, match="is not Hermitian"):
            gradient(t)


def test_a_product_of_matrices_that_is_not_hermitian_is_refused():
    def circuit(t):
        qml.RX(t, 0)
        return qml.expval(MATRIX @ Z(0))

    node = qnode(circuit)
    for function in (node, qml.grad(node), qml.grad(pe.by_argument(node))):
        with pytest.raises(ValueError, match="is not Hermitian"):
            function(qml.numpy.array(0.7))


@pytest.mark.parametrize("shots", [None, 400_000])
@pytest.mark.parametrize("place", ["device", "QNode"])
def test_a_transform_may_split_a_product_into_addends_that_are_not_hermitian(place, shots):
    other = qml.Hermitian(np.array([[0.2, -0.4j], [0.4j, 0.7]]), 0)
    observable = MATRIX @ other + other @ MATRIX

    def circuit(t):
        qml.RX(t, 0)
        return qml.expval(observable)

    def mean(t):
        state = qml.RX(t, 0).matrix()[:, 0]
        return np.vdot(state, qml.matrix(observable) @ state).real

    split, device = qml.transforms.split_non_commuting, qml.device("default.qubit", seed=1)
    device = split(device) if place == "device" else device
    node = qml.QNode(circuit, device, diff_method="epsr", shots=shots)
    node, t = split(node) if place == "QNode" else node, qml.numpy.array(0.7)
    found = node(t), qml.grad(node)(t)
    assert_allclose(found, [mean(0.7), slope(mean, 0.7)], atol=0.01 if shots else 1e-9)


@pytest.mark.parametrize(
    "measure, expected", [(qml.expval, np.cos(0.7)), (qml.var, np.sin(0.7) ** 2)]
)
def test_a_product_of_long_words_needs_no_matrix(measure, expected):
    def circuit(t):
        qml.RX(t, 0)
        return measure(qml.prod(*map(Z, range(16))) @ qml.prod(*map(Z, range(1, 16))))

    assert_allclose(qnode(circuit, shots=100_000)(0.7), expected, atol=0.01)


def test_a_product_that_is_one_matrix_is_sampled_beside_another_mean():
    projector = qml.Projector([1], 0)

    def circuit(t):
        qml.RY(t, 0)
        return qml.expval(projector @ projector @ qml.I(1)), qml.expval(Z(0))

    expected = [np.sin(0.35) ** 2, np.cos(0.7)]
    assert_allclose(qnode(circuit, shots=100_000)(0.7), expected, atol=0.01)


@pytest.mark.parametrize("shots", [None, 100_000])
def test_only_the_factors_on_shared_wires_become_a_matrix(shots):
    projector = qml.Projector([0], 0)

    def circuit(t):
        qml.RY(t, 0)
        return qml.expval(qml.prod(projector, *map(Z, range(16)), projector))

    node, t = qnode(circuit, shots=shots), qml.numpy.array(0.7)
    assert_allclose(node(t), np.cos(0.35) ** 2, atol=0.01 if shots else 1e-12)
    assert_allclose(qml.grad(node)(t), -np.sin(0.7) / 2, atol=0.01 if shots else 1e-12)


@pytest.mark.parametrize("measure, power", [(qml.expval, 1), (qml.var, 2)])
def test_lightning_samples_a_small_square_as_it_is_written(measure, power):
    def circuit(t):
        qml.RY(t, 0)
        total = 5e-5 * (Z(0) + Z(1))
        return measure(total @ total)

    share = np.cos(0.35) ** 2  # of the shots in which the square is 1e-8, and not 0
    expected = 1e-8**power * (share if power == 1 else share * (1 - share))
    assert_allclose(qnode(circuit, "lightning.qubit", 100_000)(0.7), expected, rtol=0.05)


def test_a_constant_commutator_keeps_its_derivative_where_circuits_are_shared():
    def circuit(x):
        qml.RY(x[0], 0)
        qml.RY(x[1], 1)
        return qml.expval(COMMUTATOR + Z(1))

    x = qml.numpy.array([0.7, 1.0])
    expected = [-np.sin(0.7) - 1.3 * np.cos(0.7), -np.sin(1.0)]  # it is Z − 1.3·X
    assert_allclose(pe.epsr(qnode(circuit))(x), expected, atol=1e-9)


def test_a_trainable_coefficient_of_a_commutator():
    def circuit(x):
        qml.RY(x[0], 0)
        return qml.expval(COMMUTATOR * x[1])

    gradient = qml.grad(lambda x: qml.math.real(qnode(circuit)(x)))(qml.numpy.array([0.7, 2.0]))
    expected = [2 * (-np.sin(0.7) - 1.3 * np.cos(0.7)), np.cos(0.7) - 1.3 * np.sin(0.7)]
    assert_allclose(gradient, expected, atol=1e-9)


def imaginary_coefficients(x):
    qml.RY(x[0], 0)
    return qml.expval((qml.Y(0) @ MATRIX) * (x[1] * 1j) + (MATRIX @ qml.Y(0)) * (x[1] * -1j))


@pytest.mark.parametrize("framework", ["autograd", "torch", "jax"])
@pytest.mark.parametrize("weight", [2.0, 0.0])
def test_a_trainable_imaginary_coefficient_of_a_product(weight, framework):
    expected = [weight * (-np.sin(0.7) - 1.3 * np.cos(0.7)), np.cos(0.7) - 1.3 * np.sin(0.7)]
    found = jacobian(framework, qnode(imaginary_coefficients), [0.7, weight])
    assert_allclose(found, expected, atol=1e-9)


def test_a_numbered_complex_coefficient_of_a_product_is_refused():
    node = qnode(imaginary_coefficients, argnum=[0, 1, 2])
    with pytest.raises(ValueError, match="trainable complex coefficient"):
        qml.grad(lambda x: qml.math.real(node(x)))(qml.numpy.array([0.7, 2.0]))


def test_tiny_constant_coefficients_of_matrices_are_kept():
    def circuit(t):
        qml.RY(t, 0)
        return qml.expval(qml.Projector([0], 0) * 1e-15 + X(0) * 2e-15)

    expected = 1e-15 * (2 * np.cos(0.7) - np.sin(0.7) / 2)
    assert_allclose(pe.epsr(qnode(circuit))(qml.numpy.array(0.7)), expected, rtol=1e-9)


def test_an_array_of_one_in_a_generator():
    def circuit(t):
        qml.evolve(qml.s_prod(ONE, X(0)) + qml.s_prod(ONE, X(1)), t)
        return qml.expval(Z(0))

    assert_allclose(jacobian("autograd", qnode(circuit), 0.4), -0.6 * np.sin(0.24))
    assert_allclose(pe.frequencies(qml.s_prod(ONE, X(0))), [0.6])


def test_a_longer_array_is_refused_by_name():
    def circuit(t):
        qml.RY(t, 0)
        return qml.expval(qml.s_prod(np.array([0.3, 0.4]), Z(0)))

    with pytest.raises(ValueError, match=r"coefficient.*one number.*\(2,\)"):
        jacobian("autograd", qnode(circuit), 0.4)


@pytest.mark.parametrize("method", ["parameter-shift", "epsr"])
def test_explain_counts_what_runs_with_trainable_coefficients(method):
    def circuit(x):
        qml.RY(x[0], 0)
        qml.RX(x[1], 0)
        return qml.expval(Z(0) * x[2])

    node = qml.QNode(circuit, Noiseless(), diff_method=method, shots=100)
    x = qml.numpy.array([0.1, 0.2, 0.3])
    qml.grad(node)(x)
    report = pe.explain(node)(x)
    theirs = report.baseline.num_executions
    assert report.num_executions == theirs == len(node.device.executions) - 1 == 4


def test_a_tensor_leaves_its_device_before_it_gets_double_precision():
    """Apple's MPS has none. This tensor behaves like one of its."""

    class OnMps(torch.Tensor):
        def double(self):
            raise TypeError("Cannot convert a MPS Tensor to float64 dtype")

        def cpu(self):
            return self.as_subclass(torch.Tensor)

    angle = torch.tensor(0.4, requires_grad=True)
    wide = widened(angle.as_subclass(OnMps))
    assert wide.dtype == torch.float64 and torch.autograd.grad(2 * wide, angle)[0] == 2
