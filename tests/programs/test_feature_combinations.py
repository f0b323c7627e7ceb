"""Small programs with their right values, each of a kind that two features got wrong together."""

import jax
import numpy as np
import pennylane as qml
import pytest
from generator.helpers import long_sum, unitary
from generator.watching import watch
from numpy.testing import assert_allclose
from pennylane import X, Y, Z
from standins import count_cnots
from support import (
    FRAMEWORKS,
    call,
    circuits_run,
    jacobian,
    nested_hessian,
    qnode,
    reference,
    slope,
    tape_of,
    tensor,
)

import pennylane_epsr as pe


def postselected_sum(x, scale):
    qml.BasicEntanglerLayers(x, range(5))
    qml.RY(0.7, 2)
    qml.CRY(0.9, [0, 5])
    qml.measure(5, postselect=0)
    return qml.expval(long_sum(110, range(5), scale))


ANGLES = np.linspace(0.3, 1.2, 5)[None]


def test_a_kept_cache_tells_long_sums_apart():
    node = qnode(postselected_sum).update(cache={})
    for scale in (1.0, 3.0):
        expected = reference(lambda x, scale=scale: postselected_sum(x, scale), ANGLES)
        assert_allclose(qml.grad(node)(qml.numpy.array(ANGLES), scale), expected, atol=1e-9)


def test_a_kept_cache_tells_large_matrices_apart():
    def circuit(t, matrix):
        qml.AngleEmbedding(ANGLES[0] + t, range(5))
        return qml.expval(qml.Hermitian(matrix, range(5)))

    node = qnode(circuit).update(cache={})
    for place in (12, 17):
        matrix = np.diag(np.eye(32)[place])
        expected = reference(lambda t, matrix=matrix: circuit(t, matrix), 0.4)
        assert qml.grad(node)(qml.numpy.array(0.4), matrix) == pytest.approx(expected)


def test_a_long_sum_stays_a_sum_on_other_devices():
    found = pe.epsr(qnode(postselected_sum, "reference.qubit"))(qml.numpy.array(ANGLES), 1.0)
    assert_allclose(found, reference(lambda x: postselected_sum(x, 1.0), ANGLES), atol=1e-9)


def two_outputs(weights, data):
    qml.AngleEmbedding(data, range(2))
    qml.BasicEntanglerLayers(weights, range(2))
    return qml.expval(Z(0)), qml.expval(Z(1))


@pytest.mark.parametrize("limit", [1, 2])
def test_a_batch_of_one_gets_stacks(limit):
    node = qnode(two_outputs, max_growth=limit)
    with circuits_run(node.device) as sizes:
        found = jacobian(
            "autograd", lambda w: sum(node(w, np.array([[0.1, 0.2]])))[0], [[0.3, 0.4]]
        )
    assert_allclose(found, [[-0.71082, -0.52007]], atol=1e-5)
    assert sizes[0] == 1 and min(sizes[1:]) > 1


@pytest.mark.parametrize("framework", FRAMEWORKS)
@pytest.mark.parametrize("max_diff", [1, 2])
def test_a_trainable_batch_of_one_under_shots(framework, max_diff):
    def circuit(data):
        qml.RY(data, 0)
        return qml.expval(Z(0)), qml.probs([0])

    def loss(data):
        mean, probs = qnode(circuit, shots=10_000, max_diff=max_diff)(data)
        return mean.sum() + 2 * probs[..., 0].sum()

    assert_allclose(jacobian(framework, loss, [0.4]), [-2 * np.sin(0.4)], atol=0.05)


@pytest.mark.parametrize("shots", [None, 100])
def test_a_batch_of_one_keeps_the_shape_that_the_device_gives_it(shots):
    def circuit(t):
        qml.RX(np.array([0.3]), 0)
        qml.RY(t, 0)
        return qml.expval(Z(0))

    value, _ = jax.jvp(qnode(circuit, shots=shots), (0.4,), (1.0,))
    assert value.shape == np.shape(
        qml.QNode(circuit, qml.device("default.qubit"), shots=shots)(0.4)
    )


class TakesAnyShape(qml.operation.Operation):
    compute_matrix = staticmethod(qml.RX.compute_matrix)


@pytest.mark.parametrize("options", [{}, {"broadcast": True}, {"max_growth": 3}])
@pytest.mark.parametrize(
    "embed",
    [
        lambda data: qml.BasicEntanglerLayers(data[:, None, None], [0]),
        lambda x: TakesAnyShape(x, 0),
    ],
)
def test_a_batch_that_its_gate_does_not_report(embed, options):
    def circuit(t):
        embed(data)
        qml.RY(t, 0)
        return qml.expval(Z(0))

    data = np.array([0.3, 0.9, 1.2])
    found = jacobian("autograd", qnode(circuit, **options), 0.4)
    assert_allclose(found, -np.sin(0.4) * np.cos(data))
    assert pe.explain(qnode(circuit, shots=10, budget=600, **options))(0.4).num_executions == 6


def rotation(t):
    qml.RY(t, 0)
    return qml.expval(Z(0))


def test_a_devices_result_of_another_shape_is_refused():
    node = qnode(rotation, broadcast=False)
    node.device.execute = lambda tapes, execution_config: [np.zeros(3)] * len(tapes)
    with pytest.raises(ValueError, match=r"returned a result of the shape.*ndim_params"):
        pe.epsr(node)(qml.numpy.array(0.4))


def test_results_that_are_given_by_hand_may_have_axes_of_their_own():
    _, combine = pe.epsr(tape_of(rotation, 0.4))
    assert_allclose(combine(list(np.eye(2))), [0.5, -0.5])


def test_a_batch_in_a_gate_that_cannot_decompose_one():
    def circuit(x):
        qml.RY(x[0], 0)
        qml.FermionicSWAP(np.array([0.3, 0.8]), [0, 1])
        qml.FermionicSWAP(x[1], [1, 0])
        return qml.expval(X(0))

    assert pe.explain(qnode(circuit))([0.4, 0.9]).growth == 1
    found = jacobian("autograd", qnode(circuit, max_growth=2), [0.4, 0.9])
    assert_allclose(found, reference(circuit, [0.4, 0.9]), atol=1e-10)


@pytest.mark.parametrize("limit", [1.5, 2, 3])
@pytest.mark.parametrize(
    "constant",
    [
        lambda: qml.pow(qml.CRX(0.3, [0, 1]), 9),
        lambda: qml.adjoint(qml.pow(qml.IsingXX(0.3, [0, 1]), 5)),
        lambda: qml.pow(qml.CNOT([0, 1]), 7),
    ],
)
def test_the_limit_holds_for_the_inverses_that_are_sent(constant, limit):
    def circuit(x):
        for layer in x:
            qml.AngleEmbedding(layer, range(3), "Y")
            qml.CNOT([1, 2])
            constant()
        return qml.expval(Z(1))

    x = np.linspace(0.2, 1.4, 9).reshape(3, 3)
    tape, node = tape_of(circuit, x), qnode(circuit, max_growth=limit)
    assert max(map(count_cnots, pe.epsr(tape, max_growth=limit)[0])) <= limit * count_cnots(tape)
    assert pe.explain(node)(x).growth <= limit
    assert_allclose(jacobian("autograd", node, x), reference(circuit, x), atol=1e-10)


@pytest.mark.parametrize("rows", [1, 2, 5])
def test_a_trainable_batch_of_states_under_autograd(rows):
    def circuit(states):
        qml.AmplitudeEmbedding(states, [0, 1], normalize=True)
        return qml.expval(Z(0))

    states = np.array([[1, 2, 3, 4], [4, 1, 2, 2], [1, 1, 2, 1], [3, 1, 0, 2], [2, 5, 1, 1.0]])[
        :rows
    ]
    found = jacobian("autograd", lambda x: qnode(circuit)(x).sum(), states)
    assert_allclose(found[0], [0.1111, 0.2222, -0.0667, -0.0889], atol=1e-4)
    exact = slope(lambda x: np.sum(x**2 @ [1, 1, -1, -1] / np.sum(x**2, axis=1)), states)
    assert_allclose(found, exact, atol=1e-9)


UNDER_A_CONTROL = {
    "approx": lambda t: qml.ApproxTimeEvolution(0.7 * X(1) + Z(1) @ Y(2), t, 1),
    "trotter": lambda t: qml.TrotterProduct(0.7 * X(1) + Z(1) @ Y(2), t),
    "commuting": lambda t: qml.CommutingEvolution(X(1) + 0.5 * X(2), t),
    "power": lambda t: qml.pow(qml.U2(t, 0.3, 1), 3),
    "matrix": lambda t: qml.QubitUnitary(unitary(1, 1), 1),
}


@pytest.mark.parametrize("framework", ["autograd", "jit"])
@pytest.mark.parametrize("name", UNDER_A_CONTROL)
def test_a_control_on_zero(name, framework):
    def circuit(t):
        qml.RY(2 * t, 0)
        qml.ctrl(UNDER_A_CONTROL[name](t), [0], [0])
        return qml.expval(Z(0) @ Z(1) + X(0))

    assert jacobian(framework, qnode(circuit), 0.4) == pytest.approx(reference(circuit, 0.4))


@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_a_nested_hessian_with_broadcast(framework):
    def circuit(x):
        qml.RY(x[0], 0)
        qml.RX(x[1], 1)
        return qml.expval(Z(0) @ Z(1))

    hessian = nested_hessian(framework, qnode(circuit, max_diff=2, broadcast=True), [0.4, 0.9])
    pure, mixed = -np.cos(0.4) * np.cos(0.9), np.sin(0.4) * np.sin(0.9)
    assert_allclose(hessian, [[pure, mixed], [mixed, pure]], atol=1e-9)


def test_by_argument_leaves_a_constant_product_formula_as_it_is():
    def circuit(t):
        qml.TrotterProduct(0.7 * Z(1) + Z(1) @ Y(2), -1.45, n=2)
        qml.RX(t, 1)
        return qml.expval(Z(1))

    sent = []
    for wrap in (lambda node: node), pe.by_argument:
        node = qnode(circuit)
        calls = watch(node.device)
        assert jacobian("autograd", wrap(node), 0.4) == pytest.approx(-np.sin(0.4))
        sent.append([[op.name for op in tape.operations] for call in calls for tape in call])
    assert sent[0] == sent[1]


@pytest.mark.parametrize("framework", FRAMEWORKS[:3])
def test_explain_cuts_up_a_trainable_batch_for_a_nested_derivative(framework):
    def circuit(data):
        qml.RX(data, 0)
        return qml.expval(Z(0))

    report = pe.explain(qnode(circuit, max_diff=2))(tensor(framework, [0.1, 0.2, 0.3]))
    # JAX does not tell whether it will differentiate again, so it gets parameter-shift's tapes.
    assert (report.num_circuits, report.num_executions) == (6 if framework == "jax" else 3, 6)


@pytest.mark.needs("batches of phases")
def test_reverse_mode_keeps_a_batch_that_only_a_global_phase_holds():
    def circuit(x):
        qml.BasicEntanglerLayers(x[None], range(3))
        qml.RY(0.3, 0)
        qml.GlobalPhase(np.array([0.1, 0.2, 0.3]), 0)
        return qml.expval(Z(0))

    node, point = qnode(circuit, max_growth=3), [0.4, 0.9, 1.3]
    assert "reverse" in {row.rule for row in pe.explain(node)(np.array(point)).rows}
    assert_allclose(jacobian("autograd", node, point), reference(circuit, point), atol=1e-8)


@pytest.mark.parametrize("framework", FRAMEWORKS)
@pytest.mark.parametrize("as_transform", [False, True])
def test_a_trainable_unitary_in_a_phase_estimation(framework, as_transform):
    """PennyLane 0.44 keeps its parameters off the tape."""

    def circuit(t):
        qml.X(0)
        qml.QuantumPhaseEstimation(qml.PhaseShift(t, 0), estimation_wires=[1])
        return qml.expval(Z(1))

    node = qnode(circuit)
    found = call(framework, pe.epsr(node), 0.4) if as_transform else jacobian(framework, node, 0.4)
    assert found == pytest.approx(-np.sin(0.4))
