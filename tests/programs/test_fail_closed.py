"""What the package has no reason to trust gives the right number, or an error that names it."""

import math

import jax
import numpy as np
import pennylane as qml
import pytest
import torch
from features import LIGHTNING
from generator import helpers
from generator.watching import Interrupt, watch
from numpy.testing import assert_allclose
from pennylane import X, Y, Z
from scipy.sparse import csr_matrix
from support import FRAMEWORKS, jacobian, nested_hessian, qnode, reference, slope, tensor, to_numpy

import pennylane_epsr as pe

EAGER = ("autograd", "torch")


def after_turns(gate):
    def circuit(x):
        for wire in range(3):
            qml.Rot(0.3, 0.9 + wire / 5, 0.5, wire)
        gate(x)
        return qml.expval(Y(0) @ X(2))

    return circuit


def rotation(x):
    qml.RY(x, 0)
    return qml.expval(Z(0))


@pytest.mark.parametrize("framework", FRAMEWORKS)
@pytest.mark.parametrize(
    ("gate", "point", "expected"),
    [
        (
            lambda x: qml.Select([qml.Rot(x[1], x[0], x[2], 2), X(2), Y(2)], [0, 1]),
            [0, 0, 0],
            [-0.21124, -0.13647, -0.13647],
        ),
        (
            lambda x: qml.ctrl(qml.Rot(x[1], x[0], x[2], 2), [0, 1]),
            [0.4, 0.3, 0.3],
            [0.00661, -0.05341, -0.01610],
        ),
    ],
)
def test_special_angles_under_a_control(framework, gate, point, expected):
    node = qnode(after_turns(gate))
    assert_allclose(jacobian(framework, node, np.array(point, float)), expected, atol=1e-5)


@pytest.mark.parametrize("framework", EAGER)
def test_a_controlled_diagonal_at_zero(framework):
    def circuit(x):
        qml.Hadamard(0)
        qml.Hadamard(1)
        qml.ctrl(qml.DiagonalQubitUnitary(qml.math.exp(1j * x), [1]), 0)
        return qml.expval(Y(0))

    assert_allclose(jacobian(framework, qnode(circuit), [0.0, 0.0]), [0.5, 0.5])


class ThroughItsMatrix(qml.operation.Operation):
    @staticmethod
    def compute_decomposition(a, b, wires):
        matrix = qml.RY.compute_matrix(a) @ qml.RZ.compute_matrix(b)
        return qml.ops.one_qubit_decomposition(matrix, wires[0])


@pytest.mark.parametrize("kind", [helpers.DroppingZeros, ThroughItsMatrix])
def test_a_users_decomposition_is_used_only_where_it_is_smooth(kind):
    circuit = after_turns(lambda x: kind(x[0], x[1], 2))
    point = [0.4, 0.3]
    assert_allclose(jacobian("torch", qnode(circuit), point), reference(circuit, point), atol=1e-7)
    with pytest.raises(ValueError, match="other gates at these values than nearby"):
        jacobian("torch", qnode(circuit), [0.0, 0.3])
    assert np.isfinite(qnode(circuit)(qml.numpy.array([0.0, 0.3])))


@pytest.mark.parametrize("options", [{}, {"max_growth": 3}, {"shots": 100}])
@pytest.mark.parametrize("labels", [((0,), (1,)), ((1,), 1), ((0, 1), (1, 0)), (b"ab", None)])
def test_labels_of_any_kind(labels, options):
    a, b = ([label] for label in labels)

    def circuit(x):
        qml.RY(x[0], a)
        qml.RY(x[1], b)
        return qml.expval(Z(a) + Z(b))

    node, point = qnode(circuit, qml.device("default.qubit", wires=a + b), **options), [0.7, 0.4]
    watch(node.device)
    for gradient in (jacobian("torch", node, point), pe.epsr(node)(qml.numpy.array(point))):
        assert_allclose(gradient, -np.sin(point))
    assert f"RY({labels[0]!r})" in pe.explain(node)(qml.numpy.array(point)).rows[0].parameter


def tilted(w, first=1.0):
    return qml.sum(qml.s_prod(first, X(w[:1])), qml.s_prod(0.5, qml.prod(Z(w[:1]), Y(w[1:2]))))


TAKEN_APART = {
    "tensor network": lambda x, w: qml.TTN(w[:2], 2, helpers.block, 1, x[None, 1:2]),
    "excitation": lambda x, w: qml.FermionicSingleExcitation(x[1], w),
    "late state": lambda x, w: qml.BasisState(np.array([1, 0, 0]), w),
    "constant template": lambda x, w: qml.IQPEmbedding(np.array([0.4, 0.9]), w[:2]),
    "special unitary": lambda x, w: qml.SpecialUnitary(x, w[:1]),
    "coefficient": lambda x, w: qml.evolve(tilted(w, x[2]), x[1]),
}


@pytest.mark.needs("controls on grid labels", cases="grid")
@pytest.mark.parametrize("max_growth", [1, 3])
@pytest.mark.parametrize("labels", [[(0, 0), (0, 1), (1, 0)], [(1,), 1, (0,)]], ids=["grid", "one"])
@pytest.mark.parametrize("gate", TAKEN_APART.values(), ids=TAKEN_APART)
def test_a_gate_that_is_taken_apart_keeps_its_labels(gate, labels, max_growth):
    def on(wires):
        def circuit(x):
            for index, wire in enumerate(wires):
                qml.Rot(0.3, x[0] + index / 3, 0.5, [wire])
            gate(x, wires)
            qml.IsingXX(0.8, wires[1:])
            return qml.expval(qml.sum(Z(wires[2:]), tilted(wires)))

        return circuit

    point, node = [0.3, 0.6, 0.9], qnode(on(labels), max_growth=max_growth)
    assert_allclose(jacobian("autograd", node, point), reference(on([0, 1, 2]), point), atol=1e-7)


def test_a_trainable_state_on_a_tuple_label_under_jit():
    def circuit(x):
        qml.StatePrep(jax.numpy.stack([jax.numpy.cos(x), jax.numpy.sin(x)]), [(0,)])
        return qml.expval(Z([(0,)]))

    assert jacobian("jit", qnode(circuit), 0.4) == pytest.approx(-2 * np.sin(0.8))


def test_a_gate_with_a_generator_is_not_opened_where_that_drops_its_angle():
    class Skipping(qml.operation.Operation):
        def generator(self):
            return -0.5 * Y(self.wires)

        @staticmethod
        def compute_decomposition(angle, wires):
            return [qml.RY(angle, wires)] if angle != 0 else []

    node = qnode(lambda x: [Skipping(x, [(0, 1)]), qml.expval(X([(0, 1)]))][-1])
    assert jacobian("autograd", node, 0.0) == pytest.approx(1)


@pytest.mark.needs("subroutines")
@pytest.mark.parametrize("postselect", [None, 1])
def test_a_measurement_inside_a_subroutine(postselect):
    def circuit(x):
        qml.RY(x[0], 0)
        qml.CRY(1.0, [0, 2])
        qml.cond(helpers.readout([0 if postselect is None else 2], postselect), qml.X)(1)
        qml.RY(x[1], 1)
        return qml.expval(Z(1) @ Z(0) if postselect else Z(1))

    node = qnode(circuit).update(mcm_method="tree-traversal")
    expected = [0, -np.sin(0.3)] if postselect else [-0.61544, -0.22603]
    assert_allclose(jacobian("autograd", node, [0.7, 0.3]), expected, atol=1e-5)


@pytest.mark.needs("subroutines")
@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_a_subroutine_that_closes_over_its_angle(framework):
    node = qnode(lambda x: [helpers.closed_over(x, [0, 1]), qml.expval(Z(1))][-1])
    assert jacobian(framework, node, 0.4) == pytest.approx(-np.sin(0.4))


@pytest.mark.parametrize("options", [{}, {"max_growth": 3}])
def test_an_allocated_wire_that_is_used_again(options):
    def circuit(x):
        helpers.borrow_twice(x, 1, 0)
        return qml.expval(Z(0)), qml.expval(Z(1))

    node = qnode(circuit, **options)
    assert_allclose(pe.epsr(node)(qml.numpy.array(0.4)), [-np.sin(0.4)] * 2)


class Damping(qml.operation.Operation):
    """No unitary, so what comes before it changes the norm."""

    @staticmethod
    def compute_matrix():
        return np.diag([1, 0.5])


@pytest.mark.parametrize(
    "gate",
    [
        lambda: Damping(0),
        lambda: qml.QubitUnitary(np.diag([1, 0.5]), 0),
        lambda: helpers.BeyondItsWires(0, 1),
    ],
)
def test_a_gate_that_reaches_beyond_its_wires(gate):
    def circuit(x):
        qml.RY(x, 0)
        qml.RY(0.3, 1)
        gate()
        return qml.expval(Z(1))

    assert abs(expected := reference(circuit, 0.7)) > 0.1
    assert jacobian("autograd", qnode(circuit), 0.7) == pytest.approx(expected)


WITH_IDENTITY = {
    "alone": lambda x: qml.expval(qml.Identity(0)),
    "in a sum": lambda x: qml.expval(2 * qml.Identity(0) + Z(0)),
    "trainable": lambda x: qml.expval(qml.Hamiltonian([x, 1.0], [qml.Identity(0), Z(0)])),
    "square of a word": lambda x: qml.var(Z(0)),
    "square of a sum": lambda x: qml.var(Z(0) + X(1)),
    "square of a multiple": lambda x: qml.var(qml.s_prod(x, Z(0))),
}


@pytest.mark.parametrize("measure", WITH_IDENTITY.values(), ids=WITH_IDENTITY)
@pytest.mark.parametrize("gate", [lambda: Damping(0), lambda: qml.exp(Z(0), 0.3)])
def test_the_identity_is_no_constant_where_the_norm_changes(gate, measure):
    def circuit(x):
        qml.RY(x, 0)
        qml.RY(0.3, 1)
        gate()
        return measure(x)

    plain = qml.QNode(circuit, qml.device("default.qubit"), diff_method=None)
    expected = pytest.approx(slope(plain, 0.7))
    assert jacobian("torch", qnode(circuit), 0.7) == expected
    assert pe.epsr(qnode(circuit))(qml.numpy.array(0.7)) == expected


@pytest.mark.parametrize("shots", [None, 100])
def test_the_variance_of_a_word_beside_an_allocated_wire(shots):
    def circuit(x):
        helpers.borrow_twice(x, 1, 0)
        return qml.var(Z(0))

    node = qnode(circuit, shots=shots)
    watch(node.device)
    assert jacobian("autograd", node, 0.4) == pytest.approx(np.sin(0.8))


def test_a_transform_does_not_make_a_constant_gate_ours_to_rewrite():
    def circuit(x):
        qml.RY(x, 0)
        qml.exp(0.7 * Z(0) + X(0), -0.5j)
        return qml.expval(Z(0)), qml.expval(X(0))

    node = qml.transforms.split_non_commuting(qnode(circuit))
    calls = watch(node.device)
    jacobian("torch", lambda x: sum(node(x)), 0.4)
    assert {tape.operations[1].name for call in calls for tape in call} == {"Exp"}


def test_a_trainable_number_among_a_gates_settings():
    class Hiding(qml.operation.Operation):
        def __init__(self, angle, wires):
            super().__init__(wires=wires)
            self.hyperparameters["angle"] = angle

        @staticmethod
        def compute_matrix(angle):
            return qml.RY.compute_matrix(angle)

    with pytest.raises(ValueError, match=r"Hiding.*not among its parameters"):
        jacobian("torch", qnode(lambda x: [Hiding(x, 0), qml.expval(Z(0))][-1]), 0.4)


@pytest.mark.parametrize("framework", ["autograd", "torch", "jax"])
def test_a_complex_argument(framework):
    def circuit(state, angle):
        qml.AmplitudeEmbedding(state, 0, normalize=True)
        qml.RX(angle, 0)
        return qml.expval(Z(0))

    def closed_form(state):
        turned = qml.RX.compute_matrix(0.4) @ state
        return abs(turned) ** 2 @ [1, -1] / np.vdot(state, state).real

    state, plain = np.array([0.6, 0.3 + 0.74j]), qnode(circuit)
    real, imaginary = (slope(lambda d, u=u: closed_form(state + u * d), [0, 0]) for u in (1, 1j))
    typed = {"autograd": qml.numpy.array, "jax": jax.numpy.array}.get(
        framework, lambda array: torch.tensor(array, requires_grad=True)
    )
    arguments = typed(state), tensor(framework, 0.4)
    in_state, in_angle = pe.epsr(plain, argnums=[0, 1])(*arguments)
    assert to_numpy(in_angle) == pytest.approx(0.92823, abs=1e-5)
    sign = 1j if framework == "torch" else -1j
    assert_allclose(to_numpy(in_state), real + sign * imaginary, atol=1e-8)
    with pytest.raises(ValueError, match="complex argument has first derivatives only"):
        pe.epsr_hessian(plain)(*arguments)


@pytest.mark.parametrize("framework", ["autograd", "torch", "jax"])
def test_by_argument_over_a_transform_that_takes_some_coefficients(framework):
    def circuit(x):
        qml.RY(x[0], 0)
        qml.RX(x[0], 1)
        return qml.expval(X(0) * x[1] + Z(0) * x[2]), qml.var(Z(1) * x[2])

    node = pe.by_argument(qml.transforms.split_non_commuting(qnode(circuit)))
    gradient = jacobian(framework, lambda x: node(x)[0] + node(x)[1], [0.4, 0.7, 1.3])
    assert_allclose(gradient, [1.35083, 0.38942, 1.31534], atol=1e-5)


def exponential_zne(target):
    fold, extrapolate = qml.noise.fold_global, qml.noise.exponential_extrapolate
    return qml.noise.mitigate_with_zne(target, [1, 3, 5], fold, extrapolate)


@pytest.mark.parametrize("hybrid", [True, False])
@pytest.mark.parametrize(
    "transform",
    [
        exponential_zne,
        lambda node: helpers.postprocessed(node, abs),
        lambda node: helpers.postprocessed(node, lambda r: np.maximum(r, 0)),
        lambda node: helpers.postprocessed(node, lambda r: np.clip(r, -5, 5)),
    ],
)
def test_a_transform_that_is_not_linear(transform, hybrid):
    node = transform(qnode(rotation))
    with qml.Tracker(node.device) as tracker, pytest.raises(ValueError, match="non-linearly"):
        pe.epsr(node, hybrid=hybrid)(qml.numpy.array(0.7))
    assert not tracker.totals


@pytest.mark.parametrize("hybrid", [True, False])
def test_a_transform_with_an_offset(hybrid):
    node = helpers.postprocessed(qnode(rotation), lambda r: 5 - 2 * r)
    assert pe.epsr(node, hybrid=hybrid)(qml.numpy.array(0.7)) == pytest.approx(2 * np.sin(0.7))


def test_a_devices_transform_that_is_not_linear():
    with pytest.raises(ValueError, match="on this device combines its results non-linearly"):
        jacobian("autograd", qnode(rotation, exponential_zne(qml.device("default.mixed"))), 0.7)


@pytest.mark.parametrize("max_diff", [1, 2])
@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_a_small_cotangent(framework, max_diff):
    node = qnode(rotation, max_diff=max_diff)
    assert 1e9 * jacobian(framework, lambda x: 1e-9 * node(x), 0.7) == pytest.approx(-np.sin(0.7))


def test_forward_mode_with_a_small_or_a_hidden_tangent():
    node = qnode(rotation)
    assert 1e9 * jax.jvp(node, (0.7,), (1e-9,))[1] == pytest.approx(-np.sin(0.7))
    x = tensor("torch", 0.7)
    assert torch.autograd.functional.jvp(node, x, 1 + 0 * x)[1] == pytest.approx(-np.sin(0.7))


@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_the_hessian_of_a_perfect_fit(framework):
    node = qnode(rotation, max_diff=2)
    fitted = float(node(0.7))
    hessian = nested_hessian(framework, lambda x: (node(x) - fitted) ** 2, 0.7)
    assert hessian == pytest.approx(2 * np.sin(0.7) ** 2)


@pytest.mark.parametrize("framework", EAGER)
def test_an_exact_zero_runs_nothing(framework):
    node = qnode(rotation)
    calls = watch(node.device)
    assert jacobian(framework, lambda x: 0 * node(x), 0.7) == 0
    assert len(calls) == 1


@pytest.mark.parametrize("observable", [Z(0), qml.Hermitian(np.diag([1, -1]), 0)])
def test_an_interrupt_leaves_nothing_in_the_cache(observable):
    cache = {}
    node = qnode(lambda x: [qml.RY(x, 0), qml.expval(observable)][-1]).update(cache=cache)
    watch(node.device, interrupts=True)
    with pytest.raises(Interrupt):
        jacobian("autograd", node, 0.7)
    assert None not in cache.values()
    assert jacobian("autograd", node, 0.7) == pytest.approx(-np.sin(0.7))


def weighted(coefficient):
    def circuit(x):
        qml.RY(x, 0)
        return qml.expval(coefficient * Z(0) + coefficient / 2 * X(0))

    return circuit


@pytest.mark.parametrize("options", [{}, {"budget": 1000}, {"max_growth": 2}])
@pytest.mark.parametrize("size", [1e170, 1e-170, 1e300])
def test_a_coefficient_of_any_finite_size(size, options):
    node = qnode(weighted(size), shots=100, **options)
    watch(node.device)
    assert jacobian("autograd", node, 0.7) / size == pytest.approx(np.cos(0.7) / 2 - np.sin(0.7))
    usual = pe.explain(qnode(weighted(1.0), shots=100, **options))(0.7)
    assert pe.explain(node)(0.7).saving == pytest.approx(usual.saving)


def test_a_tracker_deletes_no_small_coefficient():
    node = qnode(lambda x: [qml.RY(x, 0), qml.expval(1e-9 * (Z(0) + X(0))), qml.expval(Y(0))][1:])
    with qml.Tracker(node.device):
        gradient = jacobian("autograd", lambda x: node(x)[0], 0.7)
    assert 1e9 * gradient == pytest.approx(np.cos(0.7) - np.sin(0.7))


@pytest.mark.parametrize("framework", ["autograd", "torch", "jit"])
def test_a_large_trainable_coefficient(framework):
    node = qnode(lambda x: [qml.RY(x[0], 0), qml.expval(Z(0) * x[1] + X(0))][-1], shots=100)
    watch(node.device)
    assert_allclose(jacobian(framework, node, [0.7, 1e170]), [-1e170 * np.sin(0.7), np.cos(0.7)])


@pytest.mark.parametrize(
    ("circuit", "point", "words"),
    [
        (weighted(math.nan), 0.7, r"coefficient of Z\(0\).*nan"),
        (weighted(math.inf), 0.7, r"coefficient of Z\(0\).*(inf|nan)"),
        (weighted(1j), 0.7, r"coefficient of Z\(0\).*not Hermitian"),
        (rotation, math.nan, r"RY on wires \[0\] is not finite: it is nan. Look for"),
        (lambda x: rotation(x + 0.2j), 0.7, "an angle must be real|received complex128"),
        (lambda x: [qml.RX(math.inf, 0), rotation(x)][-1], 0.7, "RX.*not finite"),
    ],
)
@pytest.mark.parametrize("framework", EAGER)
def test_an_unusable_number_costs_nothing(framework, circuit, point, words):
    node = qnode(circuit, shots=100)
    calls = watch(node.device)
    with pytest.raises(ValueError, match=words):
        jacobian(framework, node, point)
    assert not calls


def postselected(measure):
    def circuit(x):
        qml.RY(0.2, 0)
        qml.measure(0, postselect=1)
        qml.RY(x, 1)
        return measure()

    return circuit


@pytest.mark.parametrize(
    ("measure", "expected"),
    [
        (lambda: qml.expval(Z(1)), -np.sin(0.7)),
        (lambda: qml.expval(qml.measure(1)), np.sin(0.7) / 2),
        (lambda: qml.probs(op=X(1)), [np.cos(0.7) / 2, -np.cos(0.7) / 2]),
    ],
)
def test_a_postselection_that_no_trainable_gate_reaches(measure, expected):
    assert_allclose(jacobian("autograd", qnode(postselected(measure)), 0.7), expected)


@pytest.mark.parametrize("mode", ["hw-like", "fill-shots"])
def test_such_a_postselection_is_sampled_as_under_parameter_shift(mode):
    def gradient(method):
        node = qnode(postselected(lambda: qml.expval(Z(1))), shots=1000)
        node = node.update(diff_method=method, mcm_method="deferred", postselect_mode=mode)
        return qml.grad(node)(qml.numpy.array(0.7)), node

    (ours, node), (theirs, _) = gradient("epsr"), gradient("parameter-shift")
    assert ours == pytest.approx(theirs)
    assert pe.explain(node)(0.7).saving == pytest.approx(1)


@pytest.mark.parametrize("device", ["default.mixed", LIGHTNING])
def test_a_device_that_cannot_postselect_gets_such_a_postselection_moved(device):
    node = qnode(postselected(lambda: qml.expval(Z(1))), qml.device(device, wires=2))
    assert pe.epsr(node)(qml.numpy.array(0.7)) == pytest.approx(-np.sin(0.7))


def test_one_postselection_is_reached_and_one_is_not():
    def circuit(x):
        qml.RY(0.9, 0)
        qml.CRY(0.8, [0, 1])
        kept = qml.measure(0, postselect=1)
        qml.RY(x, 1)
        qml.CRY(1.1, [1, 2])
        qml.cond(kept & qml.measure(2, postselect=0), qml.RY)(0.5, 1)
        return qml.expval(Z(1))

    assert jacobian("autograd", qnode(circuit), 0.7) == pytest.approx(reference(circuit, 0.7))


def test_a_sparse_state():
    def circuit(x):
        qml.StatePrep(csr_matrix([0.6, 0, 0, 0.8]), [0, 1])
        return rotation(x)

    node = qnode(circuit, max_growth=2)
    assert jacobian("autograd", node, 0.4) == pytest.approx(0.10904, abs=1e-5)
    assert pe.explain(node)(0.4).num_executions == 2


@pytest.mark.parametrize("device", ["default.mixed", LIGHTNING])
@pytest.mark.parametrize(
    "gate", [lambda t: qml.evolve(X(0) @ Y(1), t), lambda t: qml.exp(X(0) @ Y(1), -1j * t)]
)
def test_the_evolution_of_one_word_under_torch(device, gate):
    node = qnode(
        lambda t: [qml.RY(0.3, 0), gate(t), qml.expval(Z(0))][-1], qml.device(device, wires=2)
    )
    assert jacobian("torch", node, 0.4) == pytest.approx(-1.37063, abs=1e-5)


def drawing(device, **options):
    def circuit(x, data):
        qml.RX(data, 0)
        for angle in x:
            qml.RY(angle, 0)
        return qml.expval(Z(0))

    node = qml.QNode(
        circuit, device, shots=10, diff_method="epsr", gradient_kwargs={"budget": 3, **options}
    )
    return lambda data: tuple(qml.grad(node, 0)(qml.numpy.ones(20), data))


def test_each_sample_of_a_loop_has_a_draw_of_its_own():
    gradient = drawing(qml.device("default.qubit", seed=1), seed=5)
    drawn = [tuple(np.flatnonzero(gradient(data))) for data in (0.1, 0.2, 0.3, 0.4)]
    assert len(set(drawn)) == 4


@pytest.mark.parametrize("seed", [lambda: 3, lambda: jax.random.PRNGKey(3)])
def test_a_seeded_device_repeats_its_draws(seed):
    first, second = (drawing(qml.device("default.qubit", seed=seed())) for _ in range(2))
    assert [first(0.1), first(0.2)] == [second(0.1), second(0.2)]


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: pe.epsr_derivative(qnode(rotation), 400)(0.7), "`order` is 400"),
        (lambda: pe.shift_rule([10], 400), "order 400.*double precision"),
        (lambda: pe.band_rule(1e200, 2), "order 2.*double precision"),
        (lambda: pe.shift_rule([1]).allocate(1e19), "`total_shots` is 1e.19"),
        (lambda: pe.explain(qnode(rotation, shots=10, budget=1e19))(0.7), "`budget` is 1e.19"),
        (lambda: pe.explain(qnode(rotation, shots=10**19))(0.7), "shots can be counted"),
    ],
)
def test_a_number_too_large_is_named(call, words):
    with pytest.raises(ValueError, match=words):
        call()


def test_a_seed_of_any_length():
    draws = [
        pe.epsr(qml.tape.QuantumScript([qml.RY(0.1, 0)] * 30, [qml.expval(Z(0))], 10), **options)[0]
        for options in ({"budget": 4, "seed": 2**70 + k} for k in (0, 0, 1))
    ]
    first, again, other = ([tape.get_parameters() for tape in tapes] for tapes in draws)
    assert first == again != other


@pytest.mark.parametrize("framework", ["jax", "torch"])
def test_a_complex_type_from_tree_traversal(framework):
    @qml.qnode(qml.device("default.qubit"), diff_method="epsr", mcm_method="tree-traversal")
    def circuit(x):
        qml.Hadamard(1)
        qml.cond(qml.measure(1), qml.Z)(1)
        qml.RY(x, 0)
        return qml.var(qml.Hermitian(np.diag([1, -1 + 0j]), 0))

    assert jacobian(framework, lambda x: circuit(x).real, 0.7) == pytest.approx(np.sin(1.4))


@pytest.mark.parametrize("shots", [None, 100])
@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_by_argument_with_a_coefficient_beside_a_number_that_is_closed_over(framework, shots):
    def loss(point):
        def circuit(x):
            qml.RY(point[2], 0)
            qml.RX(x[0], 0)
            return qml.expval(qml.dot([x[1], 0.4], [X(0), Z(0)]))

        node = qnode(circuit, shots=shots)
        watch(node.device)
        return pe.by_argument(node)(point[:2])

    a, c, w = point = np.array([0.3, 0.7, 0.5])
    expected = [
        -0.4 * np.sin(a) * np.cos(w),
        np.sin(w),
        c * np.cos(w) - 0.4 * np.cos(a) * np.sin(w),
    ]
    assert_allclose(jacobian(framework, loss, point), expected, atol=1e-10)


@pytest.mark.parametrize("wires", [[0], None])
@pytest.mark.parametrize(
    "observable",
    [X(0), qml.Hermitian(X(0).matrix(), 0), X(0) + 0.5 * Y(0) @ Y(1)],
    ids=["word", "matrix", "sum"],
)
def test_probabilities_keep_their_basis_on_a_legacy_device(observable, wires):
    def circuit(x):
        qml.RY(x, 0)
        qml.Identity(1)
        return qml.probs(wires), qml.expval(observable)

    def loss(x):
        probabilities, mean = qml.QNode(circuit, helpers.legacy_device([0, 1]), diff_method="epsr")(
            x
        )
        return probabilities[0] ** 2 + mean

    expected = -(np.cos(0.15) ** 2) * np.sin(0.3) + np.cos(0.3)
    assert jacobian("autograd", loss, 0.3) == pytest.approx(expected)
