"""Transforms on a device that join other wires, against backpropagation through the same noise."""

from functools import partial
from itertools import cycle

import numpy as np
import pennylane as qml
import pytest
from generator.helpers import with_crosstalk
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pennylane import X, Y, Z
from support import FRAMEWORKS, call, circuits_run, jacobian, qnode, reference, reference_hessian

import pennylane_epsr as pe

POINT = [0.4, 0.9]
IS_RX, IS_RY, IS_CZ = (qml.noise.op_eq(kind) for kind in (qml.RX, qml.RY, qml.CZ))


def noisy(gates, measurements=None, wires=None):
    device = qml.device("default.mixed", wires=wires, seed=1)
    return qml.add_noise(device, qml.NoiseModel(gates, measurements))


def joining():
    return noisy({IS_RX: lambda op, **_: qml.IsingXX(0.1, [0, 1])}, wires=2)


def rotations(observable):
    def circuit(x):
        qml.RY(x[0], 0)
        qml.RX(x[1], 1)
        return qml.expval(observable)

    return circuit


def stock(circuit, device, x):
    return jacobian("autograd", qml.QNode(circuit, device, diff_method="parameter-shift"), x)


@pytest.mark.parametrize("cones", [None, "commuting", "wires", "off"])
@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_a_noise_model_that_joins_two_wires(framework, cones):
    gradient = jacobian(framework, qnode(rotations(Z(0) + Z(1)), joining(), cones=cones), POINT)
    assert_allclose(gradient, [-0.460, -0.804], atol=5e-4)
    assert_allclose(gradient, reference(rotations(Z(0) + Z(1)), POINT, joining()), atol=1e-9)


@pytest.mark.parametrize("options", [{}, {"cones": "off"}, {"max_growth": 3}])
def test_only_the_added_gate_leads_to_the_measurement(options):
    circuit = rotations(Z(1))
    expected, node = reference(circuit, POINT, joining()), qnode(circuit, joining(), **options)
    assert abs(expected[0]) > 0.05
    assert_allclose(jacobian("autograd", node, POINT), expected, atol=1e-9)
    assert_allclose(jacobian("torch", pe.by_argument(node), POINT), expected, atol=1e-9)
    assert_allclose(call("autograd", pe.epsr(node), POINT), expected, atol=1e-9)
    hessian = reference_hessian(circuit, POINT, joining())
    assert_allclose(call("autograd", pe.epsr_hessian(node), POINT), hessian, atol=1e-8)
    report = pe.explain(node)(POINT)
    assert report.saving is None and "those of the transformed circuit" in str(report)


def test_readout_noise_that_joins_two_wires():
    def device():
        return noisy({}, {qml.noise.meas_eq(qml.expval): lambda mp, **_: qml.CRX(0.5, [0, 1])})

    expected = reference(rotations(Z(1)), POINT, device())
    assert abs(expected[0]) > 0.05
    assert_allclose(jacobian("autograd", qnode(rotations(Z(1)), device()), POINT), expected)


def test_an_angle_that_is_passed_to_another_wire():
    """No rule is exact for this, but the other term must not be dropped or shared."""

    def device():
        return noisy({IS_RY: lambda op, **_: qml.RX(0.1 * op.data[0], 1)})

    circuit = rotations(Z(0) + Z(1))
    ours = jacobian("autograd", qnode(circuit, device()), POINT)
    assert_allclose(ours, stock(circuit, device(), POINT))


def test_a_postselection_that_only_the_added_gate_reaches():
    @qml.transform
    def early_crosstalk(tape):
        first, *rest = tape.operations
        return [tape.copy(operations=[first, qml.CRY(0.9, [0, 1]), *rest])], lambda r: r[0]

    def circuit(x):
        qml.RY(x[0], 0)
        qml.RY(0.8, 1)
        qml.measure(1, postselect=0)
        return qml.expval(Z(0))

    device = early_crosstalk(qml.device("default.qubit"))
    gradient = jacobian("autograd", qnode(circuit, device), POINT)
    assert_allclose(gradient, reference(circuit, POINT, device), atol=1e-9)


@pytest.mark.parametrize("is_used_again", [False, True])
def test_a_gate_that_is_added_after_a_postselection_is_refused(is_used_again):
    def circuit(x):
        qml.RY(x[0], 0)
        qml.RY(0.8, 1)
        qml.measure(1, postselect=0)
        if is_used_again:
            qml.Hadamard(1)
        return qml.expval(Z(0) @ Z(1))

    device = qml.noise.insert(qml.device("default.qubit"), qml.RX, 0.3, position="end")
    with pytest.raises(ValueError, match="reads a postselected outcome at the end"):
        jacobian("autograd", qnode(circuit, device), POINT)


def test_a_postselection_before_all_trainable_gates_is_left_to_a_noisy_device():
    def circuit(x):
        qml.Hadamard(0)
        qml.CNOT([0, 1])
        qml.measure(1, postselect=1)
        qml.RY(x[0], 0)
        return qml.expval(Z(0))

    device = qml.noise.insert(qml.device("default.qubit"), qml.RX, 0.1)
    gradient = jacobian("autograd", qnode(circuit, device), POINT)
    assert_allclose(gradient, reference(circuit, POINT, device), atol=1e-9)


@pytest.mark.parametrize("gate", [qml.RX, qml.PhaseShift])
def test_noise_between_the_parts_of_a_conditional_gate(gate):
    def circuit(x):
        qml.RY(1.2, 0)
        qml.RY(0.9, 1)
        qml.cond(qml.measure(0), gate)(x[0], 1)
        return qml.expval(Z(1) + X(1))

    names = {"RX", "RY", "RZ", "CNOT", "GlobalPhase"}
    device = qml.transforms.decompose(qml.device("default.qubit"), gate_set=names)
    model = qml.NoiseModel({qml.noise.op_eq(qml.CNOT): lambda op, **_: qml.RX(0.3, op.wires[1])})
    device = qml.add_noise(device, model)
    gradient = jacobian("autograd", qnode(circuit, device), POINT)
    assert_allclose(gradient, reference(circuit, POINT, device), atol=1e-8)


def doubly_controlled(x):
    qml.RY(1.0, 0)
    qml.RY(0.7, 1)
    qml.ctrl(qml.RY, [0, 1])(x[0], 2)
    qml.ctrl(qml.RX, [0, 1])(x[1], 2)
    return qml.expval(Z(2))


def if_and_else(x):
    qml.RY(1.0, 0)
    qml.Hadamard(1)
    qml.cond(qml.measure(0), qml.RY, qml.RX)(x[0], 1)
    qml.RY(x[1], 1)
    return qml.expval(Z(1))


@pytest.mark.parametrize("framework", FRAMEWORKS[:2])
@pytest.mark.parametrize("circuit", [doubly_controlled, if_and_else])
def test_a_gate_that_a_noise_transform_takes_apart(circuit, framework):
    device = qml.noise.insert(qml.device("default.mixed", wires=3), qml.AmplitudeDamping, 0.02)
    expected = jacobian("autograd", qml.QNode(circuit, device, diff_method="backprop"), POINT)
    assert_allclose(jacobian(framework, qnode(circuit, device), POINT), expected, atol=1e-8)


def test_noise_after_every_gate_and_so_after_a_change_of_basis():
    device = qml.transforms.diagonalize_measurements(qml.device("default.mixed", wires=2))
    model = qml.NoiseModel({qml.noise.wires_in([0]): lambda op, **_: qml.BitFlip(0.2, 1)})
    circuit, device = rotations(X(0) + Z(1)), qml.add_noise(device, model)
    gradient = jacobian("autograd", qnode(circuit, device), POINT)
    assert_allclose(gradient, reference(circuit, POINT, device), atol=1e-9)


def test_a_device_that_splits_a_sum_and_then_changes_the_basis():
    device = qml.transforms.split_non_commuting(qml.device("default.qubit"))
    device = qml.transforms.diagonalize_measurements(device)
    gradient = jacobian("autograd", qnode(rotations(X(0) + Z(0) + Z(1)), device), POINT)
    assert_allclose(gradient, [np.cos(0.4) - np.sin(0.4), -np.sin(0.9)], atol=1e-12)


def test_routing_under_noise():
    def circuit(x):
        for wire in range(3):
            qml.RY(x[wire], wire)
        qml.CNOT([0, 2])
        return qml.expval(Z(0)), qml.expval(Z(1)), qml.expval(Z(2))

    def device():
        routed = qml.transforms.transpile(qml.device("default.mixed"), [(0, 1), (1, 2)])
        errors = {qml.noise.op_eq(qml.SWAP): lambda op, **_: qml.IsingXX(0.3, op.wires)}
        return qml.add_noise(routed, qml.NoiseModel(errors))

    x, node = [0.4, 0.9, 1.3], qnode(circuit, device())
    gradient = jacobian("autograd", lambda x: qml.math.stack(node(x)), x)
    assert_allclose(gradient, reference(circuit, x, device()), atol=1e-9)


def chain(x):
    size = x.shape[1]
    for wire in range(size):
        qml.RY(x[0, wire], wire)
    for wire in range(0, size - 1, 2):
        qml.CZ([wire, wire + 1])
    for wire in range(size):
        qml.RX(x[1, wire], wire)
    return qml.expval(qml.sum(*map(Z, range(size)), X(0), Y(size - 1)))


ANGLES = np.random.default_rng(0).uniform(0.3, 2.5, (2, 6))


@given(st.lists(st.tuples(st.integers(0, 5), st.permutations(range(6))), min_size=1, max_size=3))
def test_crosstalk_after_any_gates(errors):
    def crosstalk(op, **_):
        for wire, order in errors:
            if op.wires[0] == wire:
                qml.IsingXY(0.4, order[:2])

    model = qml.NoiseModel({IS_RY: crosstalk})
    device = qml.add_noise(qml.device("default.qubit"), model)
    expected = jacobian("autograd", qml.QNode(chain, device, diff_method="backprop"), ANGLES)
    assert_allclose(jacobian("autograd", qnode(chain, device), ANGLES), expected, atol=1e-12)


def random_overrotation(op, rng=np.random.default_rng(0), **_):  # noqa: B008
    qml.RZ(rng.normal(0, 0.01), op.wires)


LOCAL_NOISE = {
    "channels": {IS_RY: lambda op, **_: qml.AmplitudeDamping(0.1, op.wires)},
    "on a gate's two wires": {IS_CZ: lambda op, **_: qml.IsingXX(0.1, op.wires)},
    "by the angle": {IS_RY: lambda op, **_: qml.RY(0.05 * op.data[0], op.wires)},
    "on idle wires": {IS_CZ: lambda op, **_: [qml.PhaseDamping(0.1, w) for w in range(6)]},
    "random": {IS_RY: random_overrotation},
}


@pytest.mark.parametrize("name", LOCAL_NOISE)
def test_noise_on_each_gates_own_wires_keeps_the_savings(name):
    report = pe.explain(qnode(chain, noisy(LOCAL_NOISE[name]), 100))(ANGLES)
    without_noise = pe.explain(qnode(chain, shots=100, cones="wires"))(ANGLES)
    assert report.num_executions == without_noise.num_executions < report.baseline.num_executions


def test_noise_on_each_gates_own_wires_keeps_the_stacks():
    device = noisy(LOCAL_NOISE["on a gate's two wires"])
    with circuits_run(device) as sizes:
        qml.grad(qnode(chain, device, 100))(qml.numpy.array(ANGLES))
    assert max(sizes) > 1


def test_crosstalk_between_neighbours_still_shares_circuits():
    device = with_crosstalk(qml.device("default.qubit"), [1, 2])
    few, many = (pe.explain(qnode(chain, device, 100))(np.ones((2, size))) for size in (8, 40))
    assert few.num_executions == many.num_executions


def test_extrapolation_under_noise_gives_parameter_shifts_number_for_no_more_circuits():
    def circuit(x):
        for wire in range(3):
            qml.RY(x[wire], wire)
        qml.CNOT([1, 2])
        qml.CNOT([0, 1])
        qml.RX(x[3], 1)  # no wire leads from here to a measurement, unless the circuit is folded
        return qml.expval(Z(0) + Z(2))

    def device():
        folding = [1, 3], qml.noise.fold_global, qml.noise.richardson_extrapolate
        mitigated = qml.noise.mitigate_with_zne(qml.device("default.mixed"), *folding)
        return qml.noise.insert(mitigated, qml.AmplitudeDamping, 0.05)

    x, node = [0.4, 0.9, 1.3, 0.7], qnode(circuit, device())
    assert_allclose(jacobian("autograd", node, x), stock(circuit, device(), x), atol=1e-12)
    report = pe.explain(node)(x)
    assert report.num_executions <= report.baseline.num_executions == 12


def test_a_transform_inside_the_pipeline_of_compile():
    crosstalk = partial(with_crosstalk, wires=[0, 1])
    device = qml.compile(qml.device("default.qubit"), pipeline=[crosstalk], num_passes=1)
    expected = reference(rotations(Z(1)), POINT, device)
    assert abs(expected[0]) > 0.01
    assert_allclose(jacobian("autograd", qnode(rotations(Z(1)), device), POINT), expected)
    plain = qml.compile(qml.device("default.qubit"))
    assert pe.explain(qnode(rotations(Z(1)), plain))(POINT).cones == "commuting"


def test_crosstalk_that_comes_and_goes():
    turns = cycle([False, True, True])
    device = noisy({IS_RX: lambda op, **_: next(turns) and qml.IsingXX(1.0, [0, 1])})
    for _ in range(3):
        assert pe.explain(qnode(rotations(Z(0) + Z(1)), device))(POINT).num_executions == 4


def test_crosstalk_that_only_a_shifted_circuit_meets():
    def rare(op, **_):
        if abs(op.data[0] - POINT[1]) > 1:
            qml.IsingXX(1.0, [0, 1])

    circuit, device = rotations(Z(0) + Z(1)), noisy({IS_RX: rare})
    with qml.Tracker(device) as tracker, pytest.raises(ValueError, match=r"wires \[0, 1\].*cones"):
        jacobian("autograd", qnode(circuit, device), POINT)
    assert tracker.totals["executions"] == 1
    gradient = jacobian("autograd", qnode(circuit, device, cones="off"), POINT)
    assert_allclose(gradient, stock(circuit, device, POINT), atol=1e-12)


def test_effective_frequencies_leave_a_noisy_device_to_the_automatic_rule():
    node = qnode(rotations(Z(1)), joining())
    assert pe.effective_frequencies(node)(qml.numpy.array(POINT)) == [None, None]


def test_a_variance_needs_the_readout_noise_of_the_mean():
    def circuit(t):
        qml.RX(t, 0)
        return qml.var(Z(0))

    def device(condition):
        return noisy({}, {condition: qml.noise.partial_wires(qml.BitFlip, 0.2)})

    is_variance, is_mean = qml.noise.meas_eq(qml.var), qml.noise.meas_eq(qml.expval)
    gradient = jacobian("autograd", qnode(circuit, device(is_variance | is_mean)), 0.3)
    assert gradient == pytest.approx(0.6**2 * np.sin(0.6))
    for condition in (is_variance, is_mean):
        with pytest.raises(ValueError, match="the same readout noise"):
            jacobian("autograd", qnode(circuit, device(condition)), 0.3)


def test_noise_that_follows_the_rotation_into_a_basis():
    def circuit(t):
        qml.RX(t, 1)
        return qml.expval(X(0) + Z(1))

    turning = qml.transforms.diagonalize_measurements(qml.device("default.mixed", seed=1))
    device = qml.add_noise(turning, qml.NoiseModel({IS_RY: lambda op, **_: qml.BitFlip(0.2, 1)}))
    gradient = jacobian("autograd", qnode(circuit, device, 200_000), 0.4)
    assert gradient == pytest.approx(-0.6 * np.sin(0.4), abs=0.01)
