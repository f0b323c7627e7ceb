import jax
import numpy as np
import pennylane as qml
import pytest
from numpy.testing import assert_allclose
from pennylane import X, Z
from pennylane.gradients import param_shift_hessian
from support import (
    FRAMEWORKS,
    XXZ_ANGLES,
    call,
    circuits_run,
    count_circuits,
    evaluate,
    ising,
    jacobian,
    qnode,
    reference_hessian,
    simulated,
    tape_of,
    tensor,
    to_numpy,
    without_noise,
    xxz,
)

import pennylane_epsr as pe


def crx(t):
    qml.Hadamard(0)
    qml.CRX(t, [0, 1])
    return qml.expval(X(0))


def rotated_by(function):
    def circuit(t):
        qml.RY(function(t), 0)
        return qml.expval(Z(0))

    return circuit


@pytest.fixture(scope="module")
def xxz_fourier_series():
    plain, steps = simulated(xxz), 2 * np.pi * np.arange(9) / 9
    return np.fft.fft([[plain(XXZ_ANGLES + s * unit) for s in steps] for unit in np.eye(8)]) / 9


@pytest.mark.parametrize("order", range(1, 7))
def test_xxz_against_its_fourier_series(order, xxz_fourier_series):
    node = qnode(xxz)
    with circuits_run(node.device) as sizes:
        found = pe.epsr_derivative(node, order)(XXZ_ANGLES)
    exact = (xxz_fourier_series @ (1j * np.fft.fftfreq(9, 1 / 9)) ** order).real
    assert_allclose(found, exact, atol=1e-9, rtol=0)
    assert sum(sizes) <= 4 * (4 + 8)


@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_known_values(framework):
    assert call(framework, pe.epsr_derivative(qnode(crx), 3), 0.4) == pytest.approx(
        0.024834, abs=1e-6
    )
    squared = qnode(rotated_by(lambda t: t**2))
    for second in (pe.epsr_derivative(squared, order=2), pe.epsr_hessian(squared)):
        assert call(framework, second, 0.4) == pytest.approx(-0.950462, abs=1e-6)


@pytest.mark.parametrize("order", range(6))
def test_on_a_tape_with_shots(order):
    batch = pe.epsr_derivative(tape_of(crx, 0.4, shots=100), order)
    assert sum(tape.shots.total_shots for tape in batch[0]) == (400 if order else 100)
    assert without_noise(batch) == pytest.approx(np.cos(0.2 + order * np.pi / 2) / 2**order)


@pytest.mark.parametrize("order", [3, 4])
def test_high_orders_of_variances_coefficients_and_postselection(order):
    def variance(t):
        qml.RY(t, 0)
        return qml.var(Z(0) * t)

    def postselected(t):
        qml.RY(t, 0)
        qml.CRY(np.pi / 2, [0, 1])
        qml.measure(1, postselect=0)
        return qml.expval(Z(0))

    sin, cos = jax.numpy.sin, jax.numpy.cos
    forms = {
        variance: lambda t: (t * sin(t)) ** 2,
        postselected: lambda t: (1 + 3 * cos(t)) / (3 + cos(t)),
    }
    for circuit, exact in forms.items():
        for _ in range(order):
            exact = jax.grad(exact)
        assert pe.epsr_derivative(qnode(circuit), order)(0.4) == pytest.approx(exact(0.4))


@pytest.mark.parametrize("framework", FRAMEWORKS)
@pytest.mark.parametrize(("function", "t"), [(lambda t: t**2, 0.4), (lambda t: t + t**3, 0.0)])
def test_high_orders_through_non_linear_processing_are_refused(framework, function, t):
    with pytest.raises(ValueError, match="non-linear"):
        call(framework, pe.epsr_derivative(qnode(rotated_by(function)), 3), t)


def test_a_product_of_arguments_is_linear_in_each():
    found = pe.epsr_derivative(qnode(rotated_by(lambda x: x[0] * x[1])), 3)(np.array([0.5, 0.8]))
    assert_allclose(found, np.sin(0.4) * np.array([0.8, 0.5]) ** 3)


@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_derivatives_can_be_differentiated_or_say_that_they_cannot(framework):
    third = jacobian(framework, pe.epsr_hessian(qnode(crx)), 0.4)
    assert third == pytest.approx(0.024834, abs=1e-6)
    squared = qnode(rotated_by(lambda t: t**2))
    assert jacobian(framework, pe.epsr(squared), 0.4) == pytest.approx(-0.950462, abs=1e-6)
    if framework != "jit":
        with pytest.raises(ValueError, match="cannot be differentiated again"):
            jacobian(framework, pe.epsr_hessian(squared), 0.4)


def several(x):
    qml.RY(x[0], 0)
    qml.CRX(x[1], [0, 1])
    qml.SingleExcitation(x[2], [0, 1])
    return qml.expval(Z(0) + X(1))


def shared(x):
    qml.RY(x[0] + 0.3 * x[1] + x[2], 0)
    qml.RX(2**0.5 * x[0] - x[2], 0)
    return qml.expval(Z(0))


@pytest.mark.parametrize("shots", [None, 100])
@pytest.mark.parametrize("circuit", [several, shared])
def test_hessian_takes_no_more_circuits_than_parameter_shift(circuit, shots):
    node, point = qnode(circuit, shots=shots), qml.numpy.array([0.4, 0.9, -0.3])
    ours, theirs = (
        count_circuits(t(node), node.device, point) for t in (pe.epsr_hessian, param_shift_hessian)
    )
    assert ours <= theirs
    assert_allclose(
        pe.epsr_hessian(qnode(circuit))(point), reference_hessian(circuit, point), atol=1e-8
    )


def test_hessian_runs_each_circuit_once_and_weights_its_shots():
    tapes, combine = pe.epsr_hessian(tape_of(several, [0.4, 0.9, -0.3], shots=1), budget=10**6)
    assert len({tuple(np.round(tape.get_parameters(), 9)) for tape in tapes}) == len(tapes)
    norms = np.array([np.linalg.norm(np.triu(combine(list(unit)))) for unit in np.eye(len(tapes))])
    assert_allclose([tape.shots.total_shots for tape in tapes], 1e6 * norms / norms.sum(), atol=1.5)


@pytest.mark.parametrize(
    ("shots", "most", "tolerance"), [(None, 3 * 31, 1e-7), (100, 4 * 31, 2e-3)]
)
def test_mixed_entries_of_dense_spectra_cost_a_sum(shots, most, tolerance):
    def circuit(x):
        qml.evolve(ising(4, 0.7), x[0])
        qml.evolve(ising(4, 1.3), x[1])
        return qml.expval(Z(0))

    batch = pe.epsr_hessian(tape_of(circuit, [0.4, 0.9], shots=shots))
    assert len(batch[0]) <= most
    assert_allclose(without_noise(batch), reference_hessian(circuit, [0.4, 0.9]), atol=tolerance)


def test_hessian_of_chosen_entries():
    tape, mask = (
        tape_of(several, [0.4, 0.9, -0.3]),
        np.array([[0, 1, 0], [1, 0, 0], [0, 0, 1]], bool),
    )
    expected = reference_hessian(several, [0.4, 0.9, -0.3]) * mask
    assert_allclose(evaluate(pe.epsr_hessian(tape, mask)), expected, atol=1e-8)


def test_hessian_with_a_shot_vector_and_two_arguments():
    node = qnode(lambda a, b: several([a, *b]), shots=[50_000, 60_000])
    expected = reference_hessian(several, [0.4, 0.9, -0.3])
    for first, rest in pe.epsr_hessian(node)(0.4, np.array([0.9, -0.3])):
        assert first == pytest.approx(expected[0, 0], abs=0.03)
        assert_allclose(rest, expected[1:, 1:], atol=0.03)


def test_hessian_of_channels():
    def circuit(x):
        qml.RY(x[0], 0)
        qml.AmplitudeDamping(x[1], 0)
        qml.BitFlip(x[1] / 2, 0)
        return qml.expval(X(0) + Z(0))

    expected = reference_hessian(circuit, [0.9, 0.4], "default.mixed")
    assert_allclose(
        pe.epsr_hessian(qnode(circuit, "default.mixed"))(np.array([0.9, 0.4])), expected, atol=1e-6
    )


def in_gates(a, b):
    qml.RX(a, 0)
    qml.RY(b, 0)
    return qml.expval(Z(0))


def in_observable(a, b):
    qml.RX(a, 0)
    return qml.expval(Z(0) * qml.math.cos(b))


@pytest.mark.parametrize("circuit", [in_gates, in_observable])
@pytest.mark.parametrize("order", [(0, 1), (1, 0)])
def test_mixed_derivatives_across_autograd_arguments(circuit, order):
    mixed = qml.grad(qml.grad(qnode(circuit, max_diff=2), argnums=order[0]), argnums=order[1])
    assert mixed(0.7, 0.3) == pytest.approx(0.190379, abs=1e-6)


def test_a_second_argument_outside_the_circuit_and_one_beyond_max_diff():
    node = qnode(rotated_by(lambda t: t))
    outside = qml.grad(qml.grad(lambda a, b: node(a) * b**2, argnums=0), argnums=1)
    assert outside(0.7, 0.3) == pytest.approx(-0.6 * np.sin(0.7))
    with pytest.raises(ValueError, match="max_diff"):
        qml.grad(qml.grad(qnode(in_gates), argnums=0), argnums=1)(0.7, 0.3)


@pytest.mark.parametrize("is_split", [False, True])
def test_nested_autograd_hessian_of_several_measurements(is_split):
    def circuit(x):
        qml.RX(x[0], 0)
        qml.CRY(x[1], [0, 1])
        return qml.expval(Z(0) + Z(1)) if is_split else (qml.expval(Z(0)), qml.expval(Z(1)))

    node = qnode(circuit, max_diff=2)
    cost = qml.transforms.split_non_commuting(node) if is_split else lambda x: sum(node(x))
    expected = [[-1.172697, -0.173526], [-0.173526, -0.017903]]
    assert_allclose(qml.jacobian(qml.grad(cost))(qml.numpy.array([0.4, 1.1])), expected, atol=1e-6)


@pytest.mark.parametrize(
    "typed", [[1.0, 0.4], (1.0, 0.4), [1, 0.4], (np.int64(1), np.float64(0.4))]
)
def test_lists_and_tuples_are_arrays(typed):
    node, array = qnode(lambda x: in_gates(*x)), np.array([1.0, 0.4])
    assert_allclose(pe.epsr_hessian(node)(typed), reference_hessian(node.func, array), atol=1e-8)
    assert_allclose(pe.epsr_derivative(node, 3)(typed), pe.epsr_derivative(node, 3)(array))
    assert pe.effective_frequencies(node)(typed) == [(1.0,), (1.0,)]
    assert pe.explain(node)(typed).rows == pe.explain(node)(array).rows


@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_a_list_of_a_frameworks_scalars_has_a_whole_hessian(framework):
    hessian = pe.epsr_hessian(qnode(lambda x: in_gates(*x)))
    found = (jax.jit(hessian) if framework == "jit" else hessian)(
        [tensor(framework, v) for v in (1.0, 0.4)]
    )
    assert_allclose(to_numpy(found), hessian(np.array([1.0, 0.4])))


def test_whole_numbers_are_variables_only_if_nothing_else_is():
    def circuit(t, wires):
        qml.CRX(t, wires)
        qml.RY(t, wires[0])
        return qml.expval(Z(0))

    assert pe.epsr_hessian(qnode(circuit))(0.4, [0, 1]) == pytest.approx(-np.cos(0.4))
    node = qnode(lambda x: in_gates(*x))
    assert_allclose(pe.epsr_hessian(node)([1, 2]), pe.epsr_hessian(node)([1.0, 2.0]))


def angles_of(tapes):
    return {tuple(np.round(np.array(t.get_parameters(), float) % (4 * np.pi), 9)) for t in tapes}


def test_shifts_of_the_hessian_are_those_of_parameter_shift():
    def circuit(x):
        qml.RX(x[0], 0)
        qml.CRY(x[1], [0, 1])
        return qml.expval(Z(0) + Z(1))

    options = {"diagonal_shifts": [(0.6,), (0.5, 1.2)], "off_diagonal_shifts": [(0.9,), (0.7, 2.0)]}
    tape, point = tape_of(circuit, [0.4, 1.1]), qml.numpy.array([0.4, 1.1])
    ours, theirs = (way(tape, **options) for way in (pe.epsr_hessian, param_shift_hessian))
    assert angles_of(ours[0]) == angles_of(theirs[0])
    expected = reference_hessian(circuit, point)
    assert_allclose(evaluate(ours), expected, atol=1e-8)
    assert_allclose(
        pe.epsr_hessian(qnode(circuit), None, *options.values())(point), expected, atol=1e-8
    )
    with pytest.raises(ValueError, match=r"diagonal_shifts.*2 parameters.*got 1"):
        pe.epsr_hessian(tape, diagonal_shifts=[(0.6,)])


@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_a_boolean_matrix_as_argnum_on_a_qnode(framework):
    mask, point = np.array([[0, 1, 0], [1, 0, 0], [0, 0, 1]], bool), [0.4, 0.9, -0.3]
    found = call(framework, pe.epsr_hessian(qnode(several), argnum=mask), point)
    assert_allclose(found, reference_hessian(several, point) * mask, atol=1e-8)
