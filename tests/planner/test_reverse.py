"""Reverse mode: the observable is shifted, and a whole layer's derivatives are read at once."""

import math

import jax
import numpy as np
import pennylane as qml
import pytest
from cases import CASES, POINT, WithGenerator, WithStaleGenerator
from generator.shipped import GATES
from numpy.testing import assert_allclose
from pennylane import X, Y, Z
from scipy.stats import unitary_group
from standins import Noiseless, count_cnots, model_variance, samplings
from support import (
    FRAMEWORKS,
    evaluate,
    ising,
    jacobian,
    layers,
    nested_hessian,
    qnode,
    reference,
    tape_of,
    tensor,
    without_noise,
)

import pennylane_epsr as pe


def angles(*shape):
    return np.random.default_rng(0).uniform(0, 2 * np.pi, shape)


def entangling(size, depth, measure=lambda: qml.expval(Z(0))):
    def circuit(weights):
        qml.StronglyEntanglingLayers(weights, range(size))
        return measure()

    return circuit, angles(depth, size, 3)


def basic(weights):
    qml.BasicEntanglerLayers(weights, range(10))
    return qml.expval(Z(0))


def parity(weights):
    for layer in weights:
        for wire in range(10):
            qml.RY(layer[wire, 0], wire), qml.RZ(layer[wire, 1], wire)
        for wire in range(9):
            qml.CNOT([wire, wire + 1])
    return qml.expval(qml.prod(*map(Z, range(10))))


def backprop(circuit, x):
    return jacobian("torch", qml.QNode(circuit, qml.device("default.qubit")), x)


def rules(node, x):
    return {row.rule for row in pe.explain(node)(x).rows} - {"none"}


@pytest.mark.parametrize(
    ("problem", "most", "saving"),
    [
        (entangling(4, 6), 32, 4.5),
        (entangling(8, 4), 26, 6.5),
        (entangling(12, 6), 34, 11),
        ((basic, angles(6, 10)), 14, 8.5),
        ((parity, angles(4, 10, 2)), 20, 8.5),
    ],
)
@pytest.mark.slow
def test_deep_circuits(problem, most, saving):
    circuit, x = problem
    report = pe.explain(qnode(circuit, shots=1000, max_growth=2))(x)
    assert report.num_executions <= most and report.saving >= saving
    tape = tape_of(circuit, x, shots=1000)
    batch = pe.epsr(tape, max_growth=2)
    assert len(batch[0]) == report.num_executions
    assert max(map(count_cnots, batch[0])) / count_cnots(tape) == report.growth <= 2
    assert all(set(own.wires) <= set(tape.wires) for own in batch[0])
    assert_allclose(without_noise(batch), backprop(circuit, x).ravel(), atol=1e-10)


def test_a_hundred_qubits():
    circuit, x = entangling(100, 10)
    assert len(pe.epsr(tape_of(circuit, x, shots=1000), max_growth=2)[0]) <= 50


def test_at_the_default_nothing_changes():
    circuit, x = entangling(3, 3)
    tape = tape_of(circuit, x, shots=100)
    for own, same in zip(pe.epsr(tape)[0], pe.epsr(tape, max_growth=1.0)[0], strict=True):
        qml.assert_equal(own, same)
        assert [op.name for op in own.operations] == ["Rot"] * 3 + ["CNOT"] * 3 + [
            op.name for op in own.operations[6:]
        ] and len(own.operations) == 18
    assert pe.explain(qnode(circuit))(x).growth == 1


@pytest.mark.parametrize("shots", [None, 1000])
@pytest.mark.slow
def test_a_limit_gets_the_cuts_that_fit(shots):
    circuit, x = entangling(4, 6)
    tape, expected, reports = tape_of(circuit, x, shots=shots), backprop(circuit, x).ravel(), []
    for limit in (1, 1.2, 1.5, 2, math.inf):
        batch = pe.epsr(tape, max_growth=limit)
        reports.append(pe.explain(qnode(circuit, shots=shots), max_growth=limit)(x))
        assert max(map(count_cnots, batch[0])) / 24 == reports[-1].growth <= limit
        assert_allclose(without_noise(batch), expected, atol=1e-10)
    assert np.all(np.diff([own.saving for own in reports[:4]]) > 0.1)
    assert {row.rule for row in reports[2].rows} >= {"exact", "reverse"}


ALONE = {
    **{
        name: (lambda t, w, own=own: own[2]([t * (k + 1) for k in range(own[0])], w[: own[1]]))
        for name, own in GATES.items()
    },
    "evolve": lambda t, w: qml.evolve(X(w[0]) + 0.6 * Z(w[0]) @ Y(w[1]), t),
    "exp": lambda t, w: qml.exp(X(w[0]) * t + Z(w[1]), -0.7j),
    "ctrl-evolve": lambda t, w: qml.ctrl(qml.evolve(X(w[0]) + Z(w[0]) + qml.I(w[0]), t), w[1]),
    "ctrl-phase": lambda t, w: qml.ctrl(qml.GlobalPhase(t), w[1]),
    "pow": lambda t, w: qml.pow(qml.IsingXY(t, w[:2]), -2),
    "approx": lambda t, w: qml.ApproxTimeEvolution(ising(2, 0.7), t, 2),
    "custom": lambda t, w: WithGenerator(t, w[0]),
}
for unread in ("GlobalPhase", "PSWAP", "QubitUnitary"):  # these have no generator, or no effect
    ALONE.pop(unread, None)

# Where a generator has many words, and each gate needs its own cut, shifts are the cheaper.
SHIFTED = """
    DoubleExcitation DoubleExcitationMinus DoubleExcitationPlus FermionicSWAP
    FermionicSingleExcitation SingleExcitationMinus SingleExcitationPlus evolve ctrl-evolve custom
"""
EXPECTED_RULES = {name: {"exact"} for name in SHIFTED.split()}
EXPECTED_RULES |= {"U2": {"reverse", "exact"}, "U3": {"reverse", "exact"}}


@pytest.mark.parametrize("name", ALONE)
@pytest.mark.slow
def test_each_gate_is_read_in_reverse(name):
    def circuit(x):
        qml.StronglyEntanglingLayers(np.ones((1, 4, 3)), range(4))
        for angle in x:
            ALONE[name](angle, [0, 1, 2, 3])
        qml.StronglyEntanglingLayers(np.ones((2, 4, 3)), range(4))
        return qml.expval(Z(0))

    x, node = np.array([0.4, 0.9, -0.5, 0.2]), qnode(circuit, max_growth=math.inf)
    assert_allclose(jacobian("autograd", node, x), reference(circuit, x), atol=1e-9)
    assert rules(node, x) == EXPECTED_RULES.get(name, {"reverse"})


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
def test_the_shared_table(name):
    def circuit(x):
        for wire in range(3):
            qml.RY(x[2 + wire], wire)
        return CASES[name](x[:2])

    x = [*POINT, 0.3, 0.6, 0.9]
    found = jacobian("autograd", qnode(circuit, max_growth=math.inf), x)
    assert_allclose(found, reference(circuit, x), atol=1e-8)


def uploading(x, data=(0.3, 0.8), measure=lambda: qml.expval(Z(0))):
    for layer in range(3):
        qml.AngleEmbedding(np.multiply.outer(data, [1, 2, 3, 4]), range(4))
        for wire in range(4):
            qml.Rot(x[layer, wire, 0], qml.math.sin(x[layer, wire, 1]), 2 * x[0, 0, 0], wire)
        qml.CRX(x[layer, 0, 2], [0, 1])
        for wire in range(4):
            qml.CZ([wire, (wire + 1) % 4])
    return measure()


MEASURED = {
    "word": lambda: qml.expval(X(0) @ Y(2)),
    "sum": lambda: qml.expval(Z(0) + 0.1 * X(0) @ X(1) + qml.I(0)),
    "two": lambda: [qml.expval(Z(0)), qml.expval(Y(0))],
    "var": lambda: qml.var(Z(0)),
}


def total(result):
    return result[0] * result[1] if isinstance(result, list) else result


@pytest.mark.parametrize("framework", FRAMEWORKS)
@pytest.mark.parametrize("name", MEASURED)
@pytest.mark.slow
def test_data_that_is_uploaded_again(name, framework):
    def circuit(x):
        return uploading(x, measure=MEASURED[name])

    x, plain = angles(3, 4, 3), qml.device("default.qubit")
    expected = jacobian("torch", lambda x: total(qml.QNode(circuit, plain)(x)), x)
    for node in (qnode(circuit, max_growth=3), qnode(circuit, Noiseless(), 100, max_growth=3)):
        assert_allclose(jacobian(framework, lambda x, q=node: total(q(x)), x), expected, atol=1e-10)
    assert "reverse" in rules(node, x)


@pytest.mark.parametrize("framework", FRAMEWORKS)
@pytest.mark.parametrize("way", ["transform", "by_argument", "batch"])
@pytest.mark.slow
def test_other_ways_in(way, framework):
    def circuit(x):
        qml.RX(x[0, :, 0] if way == "batch" else 0.3, 3)
        qml.StronglyEntanglingLayers(x, range(3))
        return qml.expval(Z(0) @ Z(3))

    x, node = angles(3, 3, 3), qnode(circuit, Noiseless(), 100, max_growth=3)
    if way == "transform":
        found = (jax.jit if framework == "jit" else lambda f: f)(pe.epsr(node))(
            tensor(framework, x)
        )
        found = qml.math.unwrap([found])[0]
    else:
        found = jacobian(framework, pe.by_argument(node) if way == "by_argument" else node, x)
    assert_allclose(found, backprop(circuit, x), atol=1e-10)
    assert len(node.device.executions) <= 19 * (3 if way == "batch" else 1)


def test_a_batch_outside_the_cone_keeps_its_axis():
    def circuit(x):
        qml.StronglyEntanglingLayers(x, range(3))
        qml.RX(0.2, 4), qml.RY(np.array([0.1, 0.2]), 4)
        return qml.expval(Z(0))

    x = angles(3, 3, 3)
    assert_allclose(
        pe.epsr(qnode(circuit, max_growth=2))(qml.numpy.array(x)), backprop(circuit, x), atol=1e-10
    )


UNITARY = unitary_group.rvs(4, random_state=0)
CONSTANTS = {
    "QFT": lambda: qml.QFT([0, 1, 2]),
    "Grover": lambda: qml.GroverOperator([0, 1, 2]),
    "unitary": lambda: qml.QubitUnitary(UNITARY, [2, 0]),
    "controlled unitary": lambda: qml.ControlledQubitUnitary(UNITARY, [1, 0, 2]),
    "diagonal": lambda: qml.DiagonalQubitUnitary(np.exp(1j * np.arange(4) ** 2), [0, 1]),
    "MultiControlledX": lambda: qml.MultiControlledX([1, 2, 0], [0, 1]),
    "Mottonen": lambda: qml.MottonenStatePreparation(UNITARY[0], [0, 1]),
    "StatePrep": lambda: [qml.StatePrep(UNITARY[0], [3, 4]), qml.CRY(0.5, [3, 0])],
    "BasisState": lambda: [qml.BasisState(np.array([1, 0]), [3, 4]), qml.CRY(0.5, [3, 0])],
    "BlockEncode": lambda: qml.BlockEncode(np.array([[0.1, 0.3], [0.5, 0.2]]), [0, 1]),
    "Select": lambda: qml.Select([X(0), qml.RY(0.3, 0)], [1]),
    "Permute": lambda: qml.Permute([2, 0, 1], [0, 1, 2]),
    "IQP": lambda: qml.IQPEmbedding([0.3, 0.5, 0.9], range(3)),
    "random layers": lambda: qml.RandomLayers(np.ones((1, 4)), range(3), seed=1),
    "exp": lambda: qml.exp(X(0) + Z(0) @ Y(1), -0.4j),
    "evolve": lambda: qml.ctrl(qml.evolve(X(0) + 0.5 * Z(0), 0.4), 1),
    "Trotter": lambda: qml.TrotterProduct(ising(2, 0.7), 0.4, order=2),
    "root": lambda: qml.pow(qml.CNOT([1, 0]), 0.3),
    "product": lambda: qml.prod(qml.T(0), qml.CRX(0.3, [1, 0]), qml.H(1)),
    "basis": lambda: qml.change_op_basis(qml.RX(0.4, 0), qml.CZ([0, 1])),
    "U3": lambda: qml.adjoint(qml.ctrl(qml.U3(0.3, 0.9, 1.4, 0), [1, 2])),
    "marks": lambda: [qml.Barrier([0, 1]), qml.Snapshot(), qml.GlobalPhase(0.3), qml.I(0)],
}


@pytest.mark.parametrize("name", CONSTANTS)
@pytest.mark.slow
def test_constant_gates_are_undone(name):
    def circuit(x):
        qml.StronglyEntanglingLayers(x[:1], range(3))
        CONSTANTS[name]()
        qml.StronglyEntanglingLayers(x[1:], range(3))
        return qml.expval(Z(0))

    x, node = angles(2, 3, 3), qnode(circuit, max_growth=math.inf)
    assert_allclose(pe.epsr(node)(qml.numpy.array(x)), reference(circuit, x), atol=1e-10)
    first = {row.rule for row in pe.explain(node)(x).rows[:9]}
    assert ("reverse" in first) == (name not in ("StatePrep", "marks"))


BARRIERS = {
    "channel": lambda: qml.AmplitudeDamping(0.2, 0),
    "measurement": lambda: qml.cond(qml.measure(1), qml.RY)(0.5, 0),
    "reset": lambda: qml.measure(1, reset=True),
}


@pytest.mark.parametrize("name", BARRIERS)
@pytest.mark.slow
def test_what_cannot_be_undone(name):
    def circuit(x):
        qml.StronglyEntanglingLayers(x[:1], range(3))
        BARRIERS[name]()
        qml.StronglyEntanglingLayers(x[1:], range(3))
        return qml.expval(Z(0))

    x, device = angles(3, 3, 3), "default.mixed" if name == "channel" else "default.qubit"
    node = qnode(circuit, device, max_growth=2)
    assert_allclose(jacobian("autograd", node, x), reference(circuit, x, device), atol=1e-9)
    found = [row.rule for row in pe.explain(node)(x).rows]
    assert "reverse" not in found[:9] and set(found[9:18]) == {"reverse"}


def test_a_generator_that_a_subclass_inherits_is_not_trusted():
    def circuit(x):
        for wire in range(3):
            qml.RY(x[wire], wire)
            WithStaleGenerator(x[3 + wire], wire)
        return qml.expval(Z(0) @ Z(1) @ Z(2))

    node, x = qnode(circuit, max_growth=math.inf), angles(6)
    assert_allclose(jacobian("autograd", node, x), reference(circuit, x), atol=1e-9)
    assert [row.rule for row in pe.explain(node)(x).rows] == ["reverse", "exact"] * 3


@pytest.mark.parametrize("framework", FRAMEWORKS[:3])
def test_higher_orders_are_shifted(framework):
    circuit, x = entangling(2, 1, lambda: qml.expval(Z(0) @ Y(1)))
    node = qnode(circuit, Noiseless(), max_diff=2, max_growth=math.inf)
    expected = nested_hessian("torch", qml.QNode(circuit, qml.device("default.qubit")), x)
    assert_allclose(nested_hessian(framework, node, x), expected, atol=1e-10)
    assert_allclose(pe.epsr_hessian(node)(x), expected, atol=1e-10)
    assert len({own.gates for own in node.device.executions}) == 1


def test_a_derivative_that_is_differentiated_again_grows_only_once():
    circuit, x = entangling(3, 2)
    node = qnode(circuit, Noiseless(), max_growth=2)
    found = jacobian("autograd", lambda x: pe.epsr(node)(x)[0, 0, 1], x)
    expected = nested_hessian("torch", qml.QNode(circuit, qml.device("default.qubit")), x)[0, 0, 1]
    assert_allclose(found, expected, atol=1e-10)
    assert max(sum(g[0] == "CNOT" for g in own.gates) for own in node.device.executions) <= 12


@pytest.mark.slow
def test_outputs_with_separate_cones_share_executions():
    def blocks(count):
        def circuit(x):
            for block in range(count):
                qml.StronglyEntanglingLayers(x[block], range(3 * block, 3 * block + 3))
            return [qml.expval(Z(3 * block)) for block in range(count)]

        return circuit, angles(count, 3, 3, 3)

    one, three = (pe.explain(qnode(f, shots=100, max_growth=2))(x) for f, x in map(blocks, (1, 3)))
    assert three.num_executions == one.num_executions <= 14 and three.growth <= 2
    circuit, x = blocks(3)
    found = without_noise(pe.epsr(tape_of(circuit, x, shots=100), max_growth=2))
    assert_allclose(found, reference(circuit, x).reshape(3, -1), atol=1e-9)


@pytest.mark.parametrize("seed", range(12))
def test_it_is_never_worse_than_the_default(seed):
    rng = np.random.default_rng(seed)
    words = [[X, Y, Z][rng.integers(3)](w) @ Z(w + 1) for w in rng.integers(5, size=1 + seed % 4)]
    observable = qml.dot(rng.lognormal(size=len(words)), words)
    circuit, x = layers(6, lambda: qml.expval(observable), (qml.RY, qml.RZ), qml.CNOT)
    options = [{}, {"budget": 30_000}, {"shot_range": (500, 2000)}][seed % 3]
    default, grown = (
        pe.explain(qnode(circuit, shots=1000, max_growth=own, **options))(x) for own in (1, 2)
    )
    assert grown.num_executions <= default.num_executions and grown.saving >= default.saving
    tape = tape_of(circuit, x, shots=1000)
    batch = pe.epsr(tape, max_growth=2, **options)
    assert max(map(count_cnots, batch[0])) <= 2 * count_cnots(tape)
    in_order = backprop(circuit, x).transpose(0, 2, 1).ravel()
    assert_allclose(without_noise(batch), in_order, atol=1e-10)


def test_the_noise_is_what_explain_says_and_no_more_than_parameter_shifts():
    circuit, x = entangling(3, 3)
    point = qml.numpy.array(x)
    ours = model_variance(lambda node: pe.epsr(node, max_growth=2), circuit, point)
    theirs = model_variance(qml.gradients.param_shift, circuit, point)
    report = pe.explain(qnode(circuit, shots=1000, max_growth=2))(x)
    stock = 1000 * len(qml.gradients.param_shift(tape_of(circuit, x))[0])
    assert ours <= theirs
    assert report.saving == pytest.approx(stock * theirs / (report.total_shots * ours))


@pytest.mark.parametrize("options", [{"budget": 9000}, {"shot_range": (300, 400)}, {}])
@pytest.mark.parametrize("device", ["default.qubit", "default.mixed", "lightning.qubit"])
def test_budgets_ranges_and_stacks(options, device):
    circuit, x = entangling(3, 3)
    node = qnode(circuit, qml.device(device, wires=3, seed=1), 400, max_growth=2, **options)
    report = pe.explain(node)(x)
    with samplings() as drawn:
        found = pe.epsr(node)(qml.numpy.array(x))
    assert_allclose(found, backprop(circuit, x), atol=0.15)
    assert report.total_shots <= options.get("budget", math.inf)
    if device == "default.qubit":
        assert (len(drawn), sum(drawn)) == (report.num_executions, report.total_shots)
        assert report.num_circuits < report.num_executions


@pytest.mark.slow
def test_a_small_budget_is_unbiased():
    circuit, x = entangling(2, 2)
    tape = tape_of(circuit, x, shots=1)
    draws = [without_noise(pe.epsr(tape, max_growth=2, budget=4, seed=k)) for k in range(150)]
    error = np.abs(np.mean(draws, axis=0) - backprop(circuit, x).ravel())
    assert (error <= 4 * np.std(draws, axis=0) / np.sqrt(150) + 1e-12).all()


@pytest.mark.parametrize("value", [0.99, 0, -2, math.nan, "2", True, False, [2, 3], 2j, -math.inf])
def test_a_bad_limit(value):
    circuit, x = entangling(2, 1)
    with pytest.raises(ValueError, match=r"`max_growth` must be a number of 1 or more"):
        qml.grad(qnode(circuit, max_growth=value))(qml.numpy.array(x))


@pytest.mark.parametrize("value", [2, 2.0, np.int64(2), np.float32(2), np.array(2.0), np.inf])
def test_a_limit_as_people_type_it(value):
    circuit, x = entangling(3, 2)
    assert np.shape(evaluate(pe.epsr(tape_of(circuit, x), max_growth=value))) == (18,)
    assert len(pe.epsr(tape_of(circuit, x), max_growth=value)[0]) <= 10


@pytest.mark.parametrize("shots", [None, 1000])
def test_explain_says_what_a_larger_limit_saves(shots):
    circuit, x = entangling(4, 6)
    default, grown = (pe.explain(qnode(circuit, shots=shots), max_growth=own)(x) for own in (1, 2))
    (line,) = [own for own in str(default).splitlines() if "max_growth" in own]
    assert "max_growth=2," in line and f"{grown.saving:.3g}" in line and len(line) <= 80
    assert line in default._repr_html_()
    assert "max_growth" not in str(grown) and "reverse" in str(grown)
    assert grown.plot().axes
    wide, y = layers(12, lambda: qml.expval(ising(12, 0.8)))
    assert "max_growth" not in str(pe.explain(qnode(wide, shots=shots))(y))
