"""Where there is no right number, an error names the cause."""

import jax
import numpy as np
import pennylane as qml
import pytest
from numpy.testing import assert_allclose
from pennylane import X, Z
from support import FRAMEWORKS, jacobian, nested_hessian, qnode, reference, tape_of

import pennylane_epsr as pe


class OnlyMatrix(qml.operation.Operation):
    @staticmethod
    def compute_matrix(t):
        return qml.RX.compute_matrix(t)


class Skew(OnlyMatrix):
    def generator(self):
        return 1j * X(self.wires)


class Forgetful(qml.operation.Operation):
    @staticmethod
    def compute_decomposition(t, wires):
        return [qml.RX(0.4, wires)]


def circuit_of(gate=lambda t: qml.RY(t, 0), measure=lambda: qml.expval(Z(0))):
    def circuit(t):
        gate(t)
        qml.CNOT([0, 1])
        return measure()

    return circuit


@pytest.mark.parametrize(
    ("name", "measure"),
    [
        ("purity", lambda: qml.purity(0)),
        ("vn_entropy", lambda: qml.vn_entropy(0)),
        ("mutual_info", lambda: qml.mutual_info(0, 1)),
        ("density_matrix", lambda: qml.density_matrix(0)),
        ("state", qml.state),
        ("sample", qml.sample),
        ("counts", qml.counts),
    ],
)
def test_measurements(name, measure):
    circuit, shots = circuit_of(measure=measure), 10 if name in ("sample", "counts") else None
    assert qnode(circuit, shots=shots)(qml.numpy.array(0.4)) is not None
    with pytest.raises(ValueError, match=f"measurement {name} ") as caught:
        pe.epsr(tape_of(circuit, 0.4, shots=shots))
    assert ("backprop" in str(caught.value)) == (shots is None)


@pytest.mark.parametrize("framework", FRAMEWORKS)
@pytest.mark.parametrize(
    ("gate", "message"),
    [
        (lambda t: OnlyMatrix(t, 0), "OnlyMatrix.*no finite-difference fallback"),
        (lambda t: Skew(t, 0), "generator of Skew.*not Hermitian"),
        (lambda t: Forgetful(t, 0), "Forgetful.*constants"),
        (lambda t: qml.exp(X(0), t), "real exponent"),
        (lambda t: qml.exp(X(0), (0.1 - 1j) * t), "real exponent|not imaginary"),
        (lambda t: qml.evolve(X(0) + 1j * Z(0), t), "not Hermitian"),
        (lambda t: qml.evolve(qml.Hermitian(qml.math.diag([t, -t]), 0), 1.0), "Hermitian.*qml.dot"),
        (lambda t: qml.RX(t * np.nan, 0), "RX.*nan"),
    ],
)
def test_gates(framework, gate, message):
    with pytest.raises(Exception, match=message):
        jacobian(framework, qnode(circuit_of(gate)), 0.4)


@pytest.mark.needs("continuous variables")
def test_continuous_variable_gates():
    """Squeezing's recipe holds for a quadrature. For a photon number it is 0.5% off."""

    def circuit(t):
        qml.Squeezing(t, 0.0, 0)
        return qml.expval(qml.NumberOperator(0))

    with pytest.raises(ValueError, match="Squeezing is a continuous-variable gate"):
        jacobian("autograd", qnode(circuit, qml.device("default.gaussian", wires=1)), 0.4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"budjet": 5}, "budjet=5.*`budget`"),
        ({"allocation": "equal"}, "allocation.*'equal'"),
        ({"budget": 0}, "budget.*0"),
        ({"budget": 2.5}, r"budget.*2\.5"),
        ({"total_shots": 100}, "total_shots=100.*`budget`"),
        ({"tol": -1}, "tol.*-1"),
        ({"tol": "1e-5"}, "`tol` must be a non-negative number, got '1e-5'"),
        ({"shots": 100}, "set_shots.*`budget`"),
        ({"budget": 100}, "budget.*100.*no shots"),
        ({"budget": "matched"}, 'budget.*"match".*matched'),
        ({"cones": "none"}, "cones.*'commuting'.*'none'"),
        ({"shot_range": (10, 5)}, r"shot_range.*rising order, got \(10, 5\)"),
        ({"shot_range": 100}, r"shot_range.*\(least, most\)"),
        ({"diagonal_shifts": [[1]]}, "Only `epsr_hessian`"),
        ({"max_shift": np.inf}, "max_shift.*inf"),
        ({"seed": "a"}, "seed.*'a'"),
        ({"broadcast": "yes"}, "broadcast.*'yes'"),
        ({"argnum": 3}, "argnum.*3"),
        ({"frequencies": 2}, "frequencies.*one entry for each"),
        ({"frequencies": [[1], [2]]}, "frequencies.*1 trainable.*got 2"),
        ({"shifts": [[1, 2]]}, "shifts.*must hold 1 values"),
    ],
)
def test_options(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        pe.epsr(tape_of(circuit_of(), 0.4), **options)
    with pytest.raises((ValueError, TypeError), match=message):
        jacobian("autograd", qnode(circuit_of()).update(gradient_kwargs=options), 0.4)


def test_frequencies_rescue_a_gate_without_a_generator():
    node = qnode(circuit_of(lambda t: OnlyMatrix(t, 0)), frequencies=[[1]])
    assert jacobian("autograd", node, 0.4) == pytest.approx(-np.sin(0.4))


@pytest.mark.parametrize("framework", FRAMEWORKS[:3])
def test_a_derivative_beyond_max_diff_is_no_silent_zero(framework):
    with pytest.raises(ValueError, match="max_diff"):
        nested_hessian(framework, qnode(circuit_of()), 0.4)


@pytest.mark.parametrize("framework", FRAMEWORKS[:3])
def test_a_channel_rule_is_not_differentiated_again(framework):
    node = qnode(circuit_of(lambda t: qml.AmplitudeDamping(t, 0)), "default.mixed", max_diff=2)
    with pytest.raises(ValueError, match="cannot be differentiated again"):
        nested_hessian(framework, node, 0.4)


def test_a_traced_generator_under_jit():
    def circuit(t, matrix):
        qml.evolve(qml.Hermitian(matrix, 0), t)
        return qml.expval(Z(0))

    with pytest.raises(ValueError, match=r"Hermitian.*traced"):
        jax.jit(jax.grad(qnode(circuit)))(0.4, np.eye(2))


def test_postselection_that_cannot_be_estimated():
    circuit = circuit_of(lambda t: [qml.RY(t, 0), qml.measure(2, postselect=1)])
    with pytest.raises(ValueError, match="passed the postselection"):
        pe.epsr(qnode(circuit))(qml.numpy.array(0.4))
    reached = circuit_of(lambda t: [qml.RY(t, 0), qml.measure(0, postselect=1), qml.Hadamard(0)])
    for postselected, too_few in ((circuit, 1), (reached, 2)):
        with pytest.raises(ValueError, match="under postselection each"):
            pe.epsr(tape_of(postselected, 0.4, shots=5), budget=too_few)


@pytest.mark.parametrize(
    ("method", "options"),
    [(pe.epsr_hessian, {}), (pe.epsr_derivative, {"order": 2}), (pe.epsr_derivative, {"order": 0})],
)
def test_other_orders_as_a_diff_method(method, options):
    with pytest.raises(ValueError, match="must give first derivatives"):
        jacobian(
            "autograd", qnode(circuit_of()).update(diff_method=method, gradient_kwargs=options), 0.4
        )


def test_the_first_order_as_a_diff_method():
    node = qnode(circuit_of()).update(diff_method=pe.epsr_derivative, gradient_kwargs={"order": 1})
    assert jacobian("autograd", node, 0.4) == pytest.approx(-np.sin(0.4))


def test_messages_point_the_way():
    with pytest.raises(qml.exceptions.QuantumFunctionError, match=r"Allowed options.*'epsr'"):
        qnode(circuit_of()).update(diff_method="espr")
    with pytest.raises(ValueError, match=r"is a gate.*generator\(\)"):
        pe.frequencies(qml.RX(0.3, 0))
    for target in (qnode(circuit_of()), tape_of(circuit_of(), 0.4)):
        with pytest.raises(TypeError, match=r"^`epsr_derivative` needs an `order`"):
            pe.epsr_derivative(target)
        with pytest.raises(TypeError, match=r"^`epsr` takes options after `argnum` only by name"):
            pe.epsr(target, None, [[1]])


@pytest.mark.parametrize(
    ("gate", "measure", "message"),
    [
        (lambda t: qml.evolve(qml.GellMann(0, 1), t), lambda: qml.probs(0), "Evolution.*qutrits"),
        (
            lambda t: qml.TRX(t, 0),
            lambda: qml.var(qml.GellMann(0, 3) + qml.GellMann(1, 3)),
            "qutrit.*`var`",
        ),
    ],
)
@pytest.mark.needs("qutrits")
def test_qutrits(gate, measure, message):
    with pytest.raises(ValueError, match=message):
        pe.epsr(qnode(lambda t: [gate(t), measure()][1], qml.device("default.qutrit", wires=2)))(
            qml.numpy.array(0.4)
        )


@pytest.mark.parametrize(
    "public",
    [
        pe.epsr,
        pe.epsr_hessian,
        lambda node: pe.epsr_derivative(node, 2),
        pe.by_argument,
        pe.effective_frequencies,
        pe.explain,
    ],
)
@pytest.mark.parametrize("is_made_before", [False, True])
def test_program_capture(public, is_made_before):
    node = qnode(circuit_of(), qml.device("default.qubit", wires=2))
    made = public(node) if is_made_before else None
    qml.capture.enable()
    try:
        with pytest.raises(NotImplementedError, match="program capture"):
            (made or public(node))(jax.numpy.array(0.4))
        assert_allclose(pe.frequencies(np.diag([0.0, 1, 3])), [1, 2, 3])
    finally:
        qml.capture.disable()


@pytest.mark.needs("captured QNodes")
def test_the_gradient_of_a_captured_qnode():
    node = qnode(circuit_of(), qml.device("default.qubit", wires=2))
    qml.capture.enable()
    try:
        with pytest.raises(NotImplementedError, match="epsr"):
            jax.grad(node)(0.4)
    finally:
        qml.capture.disable()


def test_a_budget_without_shots_stops_only_the_gradient():
    assert qnode(circuit_of(), budget=100)(0.4) == pytest.approx(np.cos(0.4))


def test_a_bare_frequency_is_refused_where_the_gate_has_others():
    def circuit(x):
        qml.Hadamard(0)
        qml.CRX(x[0], [0, 1])
        qml.CRY(x[1], [0, 1])
        return qml.expval(qml.X(0) + qml.Z(1))

    x = [0.4, 0.9]
    both_ways = r"CRX .* bare number 0.5.* write \[\[0.5, 1\], \.\.\.\].* write \[\[0.5\], \.\.\.\]"
    with pytest.raises(ValueError, match=both_ways):
        jacobian("autograd", qnode(circuit, frequencies=[0.5, 1]), x)
    gradient = jacobian("autograd", qnode(circuit, frequencies=[[0.5, 1], [0.5, 1]]), x)
    assert_allclose(gradient, reference(circuit, x), atol=1e-9)


@pytest.mark.parametrize(
    "derivative",
    [
        lambda f: jax.jit(jax.grad(jax.grad(f))),
        lambda f: jax.grad(jax.grad(jax.jit(f))),
        lambda f: jax.jit(jax.hessian(f)),
    ],
)
def test_an_order_beyond_max_diff_under_jit_names_max_diff(derivative):
    def circuit(t):
        qml.RX(t, 0)
        return qml.expval(Z(0))

    with pytest.raises(ValueError, match="Raise `max_diff`"):
        derivative(qnode(circuit))(0.4)
    assert derivative(qnode(circuit, max_diff=2))(0.4) == pytest.approx(-np.cos(0.4))


class OwnMessage(Exception):
    def __str__(self):
        return "Too many shots."


@pytest.mark.parametrize("kind", [RuntimeError, OwnMessage])
@pytest.mark.parametrize("way", [qml.grad, pe.epsr])
def test_a_refused_shot_count_names_shot_range(way, kind):
    class Limited(qml.devices.DefaultQubit):
        def execute(self, circuits, execution_config=None):
            if any(tape.shots.total_shots > 1000 for tape in circuits):
                raise kind("Too many shots.")
            return super().execute(circuits, execution_config)

    def circuit(t):
        qml.Hadamard(0)
        qml.CRX(t, [0, 1])
        return qml.expval(Z(1))

    t = qml.numpy.array(0.4)
    with pytest.raises(kind, match=r"(?s)Too many shots.*1707 shots.*is 1000.*shot_range="):
        way(qnode(circuit, Limited(seed=1), 1000))(t)
    gradient = way(qnode(circuit, Limited(seed=1), 1000, shot_range=(1, 1000)))(t)
    assert gradient == pytest.approx(-np.sin(0.4) / 2, abs=0.05)


@pytest.mark.parametrize("framework", FRAMEWORKS)
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"frequencies": [[1], [1]]}, "one entry for each of the 1"),
        ({"shifts": [[1], [1]]}, "one entry for each of the 1"),
        ({"shifts": [[0.5, 1]]}, "shift"),
        ({"argnum": 3}, "`argnum` must hold indices below 1"),
        ({"budget": 10**9, "shot_range": (1, 100)}, "10,000,000 executions.*limit is 1,000,000"),
    ],
)
def test_a_bad_option_is_refused_before_the_forward_pass(options, message, framework):
    node = qnode(circuit_of(), shots=10, **options)
    with qml.Tracker(node.device) as tracker, pytest.raises(Exception, match=message):
        jacobian(framework, node, 0.4)
    assert not tracker.totals


def test_shots_that_need_too_many_executions_without_a_budget():
    with pytest.raises(ValueError, match="limit is 1,000,000"):
        pe.epsr(tape_of(circuit_of(), 0.4, shots=10**9), shot_range=(None, 100))


def test_a_range_of_shots_may_leave_out_its_least():
    tapes, _ = pe.epsr(tape_of(circuit_of(), 0.4, shots=4000), shot_range=(None, 2000))
    assert [tape.shots.total_shots for tape in tapes] == [2000] * 4
