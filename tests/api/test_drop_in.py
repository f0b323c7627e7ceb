"""Programs written for parameter-shift."""

import copy
import inspect
from dataclasses import fields

import jax
import numpy as np
import pennylane as qml
import pytest
import torch
from features import LIGHTNING
from numpy.testing import assert_allclose
from pennylane import X, Y, Z
from pennylane.gradients import param_shift, param_shift_hessian
from support import (
    FRAMEWORKS,
    call,
    evaluate,
    jacobian,
    qnode,
    reference,
    simulated,
    slope,
    tape_of,
    tensor,
    to_numpy,
)

import pennylane_epsr as pe
from pennylane_epsr._tapes.options import HESSIAN_SHIFTS, Options

MEASUREMENTS = {
    "one": lambda: qml.expval(Z(1)),
    "probs": lambda: qml.probs([0, 1]),
    "all-wires": qml.probs,
    "non-commuting": lambda: (qml.expval(Z(1)), qml.expval(Y(1)), qml.probs(1)),
    "list": lambda: [qml.expval(Z(1)), qml.probs(0)],
    "with-var": lambda: (qml.var(Z(1)), qml.expval(X(0))),
}


def circuit_measuring(name):
    def circuit(*args):
        qml.Hadamard(0)
        for arg in args:
            for angle in qml.math.reshape(arg, (-1,)):
                qml.CRX(2 * angle, [0, 1])
                qml.RY(0.4, 0)
        return MEASUREMENTS[name]()

    return circuit


def assert_same(ours, theirs, atol):
    if isinstance(theirs, (tuple, list)):
        assert type(ours) is type(theirs)
        for pair in zip(ours, theirs, strict=True):
            assert_same(*pair, atol)
    else:
        assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)
        assert_allclose(to_numpy(ours), to_numpy(theirs), atol=atol)


@pytest.mark.parametrize("name", MEASUREMENTS)
@pytest.mark.parametrize("shots", [None, [20_000, 30_000]])
@pytest.mark.parametrize(("x", "argnum"), [(0.3, None), ([0.3, 0.6, 0.1], None), ([0.3, 0.6], 1)])
def test_tapes_give_the_same_shapes(name, shots, x, argnum):
    tape = tape_of(circuit_measuring(name), x, shots=shots)
    atol = 0.05 if shots else 1e-10
    assert_same(evaluate(pe.epsr(tape, argnum)), evaluate(param_shift(tape, argnum)), atol)
    if name != "with-var" and not shots:  # param_shift_hessian takes neither
        theirs = evaluate(param_shift_hessian(tape, argnum))
        assert_same(evaluate(pe.epsr_hessian(tape, argnum)), theirs, atol)


@pytest.mark.parametrize("framework", FRAMEWORKS[:3])
@pytest.mark.parametrize("name", ["one", "probs", "list"])
@pytest.mark.parametrize("args", [[0.3], [[[0.1, 0.2]]], [0.3, [0.1, 0.2]]])
def test_qnodes_give_the_same_shapes(framework, name, args):
    node = qml.QNode(circuit_measuring(name), qml.device("default.qubit"))
    args = [tensor(framework, arg) for arg in args]
    options = {"argnums": list(range(len(args)))} if framework == "jax" else {}
    assert_same(pe.epsr(node, **options)(*args), param_shift(node, **options)(*args), 1e-10)
    if framework == "autograd":
        assert_same(pe.epsr_hessian(node)(*args), param_shift_hessian(node)(*args), 1e-10)


def test_qnode_options_and_shot_vectors():
    node = qnode(circuit_measuring("non-commuting"), shots=[20_000, 30_000])
    args = qml.numpy.array(0.3), qml.numpy.array([0.1, 0.2])
    for options in ({}, {"hybrid": False}, {"argnum": [0, 2]}):
        assert_same(pe.epsr(node, **options)(*args), param_shift(node, **options)(*args), 0.06)
    exact = qml.set_shots(pe.epsr(node), None)
    assert_same(exact(*args), param_shift(qml.set_shots(node, None))(*args), 1e-10)
    assert [tape.batch_size for tape in qml.workflow.construct_batch(exact)(*args)[0]] == [12]


def test_nothing_trainable():
    tape = tape_of(circuit_measuring("non-commuting"), 0.3, shots=[5, 5])
    tape.trainable_params = []
    with pytest.warns(UserWarning, match="no trainable parameters"):
        ours, theirs = pe.epsr(tape), param_shift(tape)
    assert ours[0] == []
    assert_same(evaluate(ours), evaluate(theirs), 0)
    with pytest.raises(qml.exceptions.QuantumFunctionError, match="No trainable parameters"):
        pe.epsr(qnode(circuit_measuring("one")))(0.3)


def test_shifts_frequencies_recipes_and_f0():
    tape = tape_of(circuit_measuring("one"), [0.3, 0.6])
    expected = evaluate(param_shift(tape))
    batch = pe.epsr(tape, shifts=[(0.7, 2.0), None], frequencies=[None, {0.5, 1, 1.5}])
    moved = [abs(np.subtract(t.get_parameters(), [0.6, 1.2])).max() for t in batch[0]]
    assert_allclose(moved, [0.7, 0.7, 2, 2, *np.repeat([1, 3, 5], 2) * np.pi / 3])
    assert_allclose(evaluate(batch), expected)

    recipes = [[[-1e3, 1, 0], [1e3, 1, 1e-3]], [[1, 2, 0.3]]]
    options = {"gradient_recipes": recipes, "f0": evaluate(([tape], lambda results: results[0]))}
    ours = pe.epsr(tape, fallback_fn=qml.gradients.finite_diff, **options)
    assert len(ours[0]) == 2
    assert_allclose(evaluate(ours), evaluate(param_shift(tape, **options)))


def rotation(x):
    qml.RY(x, 0)
    return qml.expval(Z(0))


def evolution(x):
    qml.evolve(qml.dot([0.3, 0.4], [X(0), Y(0)]), x)
    return qml.expval(Z(0))


@pytest.mark.parametrize("framework", FRAMEWORKS)
@pytest.mark.parametrize("circuit", [rotation, evolution])
@pytest.mark.parametrize("x", [[0.1, 0.2], [0.5]])
def test_a_trainable_batch(framework, circuit, x):
    expected = np.diag(-np.sin(x))
    assert_allclose(jacobian(framework, qnode(circuit), x), expected, atol=1e-12)
    assert_allclose(jacobian(framework, pe.by_argument(qnode(circuit)), x), expected, atol=1e-12)
    assert_allclose(call(framework, pe.epsr(qnode(circuit)), x), expected, atol=1e-12)


@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_a_constant_batch(framework):
    def circuit(x):
        qml.RX(np.array([0.1, 0.7, 1.3]), 0)
        qml.exp(X(0) * x[0] + Z(0), -1j * np.array([0.2, 0.3, 0.4]))
        qml.RY(x[1], 0)
        return qml.var(Z(0) + X(0))

    def one_by_one(x):
        def single(angle, time):
            qml.RX(angle, 0)
            qml.exp(X(0) * x[0] + Z(0), -1j * time)
            qml.RY(x[1], 0)
            return qml.var(Z(0) + X(0))

        return list(map(simulated(single), [0.1, 0.7, 1.3], [0.2, 0.3, 0.4]))

    assert_allclose(
        jacobian(framework, qnode(circuit), [0.4, 0.9]), slope(one_by_one, [0.4, 0.9]), atol=1e-8
    )


@pytest.mark.parametrize("circuit", [rotation, evolution])
@pytest.mark.parametrize("wrap", [lambda node: node, pe.by_argument])
def test_vmap(circuit, wrap):
    x, node = jax.numpy.array([0.1, 0.2, 0.3]), wrap(qnode(circuit))
    assert_allclose(jax.vmap(jax.grad(node))(x), -np.sin(x))
    assert_allclose(jax.jit(jax.grad(lambda x: jax.vmap(node)(x).sum()))(x), -np.sin(x))


@pytest.mark.parametrize("wrap", [lambda node: node, pe.by_argument])
def test_torch_layer_behind_a_classical_layer(wrap):
    def circuit(inputs, weights):
        qml.AngleEmbedding(inputs, range(2))
        qml.StronglyEntanglingLayers(weights, range(2))
        return [qml.expval(Z(0)), qml.expval(Z(1))]

    def gradients(node):
        torch.manual_seed(0)
        model = torch.nn.Sequential(
            torch.nn.Linear(3, 2), qml.qnn.TorchLayer(node, {"weights": (1, 2, 3)})
        )
        model(torch.rand(4, 3)).square().sum().backward()
        return [parameter.grad for parameter in model.parameters()]

    backprop = qml.QNode(circuit, qml.device("default.qubit"), diff_method="backprop")
    assert_same(gradients(wrap(qnode(circuit))), gradients(backprop), 1e-5)


def test_float32_stays_float32_and_accurate_through_long_shifts():
    def circuit(t):
        qml.evolve(0.5 * X(0) + 0.50001 * X(1), t)
        return qml.expval(Z(0))

    t = torch.tensor(0.4, requires_grad=True)
    for found in (torch.autograd.grad(qnode(circuit)(t), t)[0], pe.epsr(qnode(circuit))(t)):
        assert found.dtype == torch.float32
        assert found.item() == pytest.approx(-np.sin(0.4), abs=2e-7)
    with jax.experimental.disable_x64():
        for function in (jax.grad(qnode(circuit)), jax.jit(jax.grad(qnode(circuit)))):
            found = function(jax.numpy.float32(0.4))
            assert found.dtype == np.float32
            assert found == pytest.approx(-np.sin(0.4), abs=1e-6)


CHANNELS = {
    "AmplitudeDamping": lambda p: qml.AmplitudeDamping(p[0], 0),
    "PhaseDamping": lambda p: qml.PhaseDamping(p[0], 0),
    "GeneralizedAmplitudeDamping": lambda p: qml.GeneralizedAmplitudeDamping(*p, 0),
    "DepolarizingChannel": lambda p: qml.DepolarizingChannel(p[0], 0),
    "BitFlip": lambda p: qml.BitFlip(p[0], 0),
    "PhaseFlip": lambda p: qml.PhaseFlip(p[0], 0),
    "PauliError": lambda p: qml.PauliError("XY", p[0], [0, 1]),
    "ResetError": lambda p: qml.ResetError(*p, 0),
    "Thermal": lambda p: qml.ThermalRelaxationError(p[0], 4 * p[0], 2 * p[1], p[1], 0),
    "Thermal-long-T2": lambda p: qml.ThermalRelaxationError(p[0], 2 * p[0], 4 * p[1], p[1], 0),
}


@pytest.mark.parametrize("framework", FRAMEWORKS)
@pytest.mark.parametrize("name", CHANNELS)
@pytest.mark.slow
def test_noise_channels(name, framework):
    def circuit(p):
        qml.RY(2.0 + p[1], 0)
        CHANNELS[name](p)
        return qml.expval(Z(0) + X(0))

    expected = reference(circuit, [0.4, 0.3], "default.mixed")
    assert_allclose(
        jacobian(framework, qnode(circuit, "default.mixed"), [0.4, 0.3]), expected, atol=1e-7
    )


@pytest.mark.parametrize("gamma", [0.0, 0.4])
def test_amplitude_damping_with_shots(gamma):
    def circuit(t):
        X(0)
        qml.AmplitudeDamping(t, 0)
        return qml.expval(Z(0))

    node = qnode(circuit, "default.mixed", shots=20_000)
    assert jacobian("autograd", node, gamma) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("method", ["deferred", "one-shot", "tree-traversal"])
@pytest.mark.slow_for("one-shot")
def test_mid_circuit_measurements(method):
    def circuit(x):
        qml.RX(x[0], 0)
        outcome = qml.measure(0)
        qml.cond(outcome, qml.CRY, qml.CRX)(x[1], [0, 1])
        # PennyLane's tree traversal cannot return statistics of an outcome without shots.
        return qml.expval(Z(1)), qml.expval(Z(0)) if method == "tree-traversal" else qml.var(
            outcome
        )

    node = qnode(circuit, shots=None if method != "one-shot" else 600).update(mcm_method=method)
    found = jacobian("autograd", lambda x: qml.math.stack(node(x)), [1.9, 1.2])
    assert_allclose(found, reference(circuit, [1.9, 1.2]), atol=0.12 if node.shots else 1e-9)


def with_unitary(x):
    qml.QubitUnitary(qml.matrix(qml.CRY(0.8, [0, 1]) @ qml.Hadamard(0)), [0, 1])
    qml.RX(x[0], 0)
    qml.RX(x[1], 0)
    qml.CRY(x[1], [0, 1])
    return qml.expval(2 * qml.I(0) + Z(0) @ Z(1) + 0.5 * Y(0) + X(1))


NOISE = qml.NoiseModel(
    {qml.noise.op_eq(qml.RX): qml.noise.partial_wires(qml.AmplitudeDamping, 0.2)}
)
TRANSFORMS = {
    "compile": qml.compile,
    "split": qml.transforms.split_non_commuting,
    "noise": lambda node: qml.add_noise(node, NOISE),
}


@pytest.mark.parametrize("framework", FRAMEWORKS)
@pytest.mark.parametrize("name", TRANSFORMS)
@pytest.mark.slow
def test_under_other_transforms(name, framework):
    transform, point = TRANSFORMS[name], [0.4, 0.9]
    device = "default.mixed" if name == "noise" else "default.qubit"
    node = qnode(with_unitary, device)
    expected = slope(transform(simulated(with_unitary, device)), point)
    for circuit in (
        transform(node),
        pe.by_argument(transform(node)),
        transform(pe.by_argument(node)),
    ):
        assert_allclose(jacobian(framework, circuit, point), expected, atol=1e-9)
    assert_allclose(call(framework, pe.epsr(transform(node)), point), expected, atol=1e-9)


def test_trainable_coefficients_moved_out_by_a_transform():
    def circuit(x):
        qml.RX(x[0], 0)
        return qml.expval(qml.dot(x, [Z(0), Y(0)]))

    node = qml.transforms.split_non_commuting(qnode(circuit))
    for form in (node, pe.by_argument(node)):
        assert_allclose(jacobian("torch", form, [0.4, 0.9]), reference(circuit, [0.4, 0.9]))
    with pytest.raises(ValueError, match="trainable coefficients into its postprocessing"):
        pe.epsr(node)(qml.numpy.array([0.4, 0.9]))


def test_shadow_expval():
    def circuit(t):
        qml.RY(t, 0)
        return qml.shadow_expval(Z(0), seed=3)

    assert jacobian("autograd", qnode(circuit, shots=5000), 0.9) == pytest.approx(
        -np.sin(0.9), abs=0.08
    )


def test_the_tape_is_left_as_it_was():
    tape = tape_of(evolution, 0.4, shots=10)
    before = copy.deepcopy(tape)
    evaluate(pe.epsr(tape))
    with pytest.raises(ValueError):
        pe.epsr(tape, frequencies=[[1], [2]])
    qml.assert_equal(tape, before)


def test_a_batched_tape_keeps_its_parameters_first():
    gates = [qml.RY(qml.numpy.array([0.2, 1.1]), 0), qml.RX(0.5, 0), qml.RX(0.9, 1)]
    tape = qml.tape.QuantumScript(gates, [qml.expval(Z(0) @ Z(1))], trainable_params=[1, 2])
    found = evaluate(pe.epsr(tape))
    assert type(found) is tuple
    assert_allclose(found, [[-0.2921, -0.1352], [-0.6737, -0.3118]], atol=1e-4)
    assert_allclose(evaluate(qml.gradients.vjp(tape, np.ones(2), pe.epsr)), np.sum(found, axis=1))
    tape.trainable_params = [0, 1, 2]
    assert_allclose(evaluate(pe.epsr(tape))[1:], found)


@pytest.mark.parametrize("framework", ["jit", "autograd"])
def test_a_batch_of_counts(framework):
    def circuit(x):
        qml.RX(x, 0)
        return qml.counts(wires=0, all_outcomes=True)

    node = qnode(circuit, qml.device("default.mixed", wires=1), shots=5)
    found = (jax.jit(node) if framework == "jit" else node)(tensor(framework, [0, np.pi]))
    assert list(found) == [{"0": 5, "1": 0}, {"0": 0, "1": 5}]


class Doubled(qml.IsingXX):
    grad_method = None
    has_generator = has_matrix = False

    @staticmethod
    def compute_decomposition(phi, wires):
        return [qml.IsingXX(2 * phi, wires)]


@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_a_subclass_that_voids_its_frequencies(framework):
    def circuit(x):
        Doubled(x, [0, 1])
        return qml.expval(Z(0))

    assert jacobian(framework, qnode(circuit), 0.4) == pytest.approx(-1.434712, abs=1e-6)
    with pytest.raises(ValueError, match=r"Doubled.*no shift rule"):
        pe.epsr(qml.tape.make_qscript(circuit)(0.4))


def test_a_bare_frequency_is_taken_where_the_gate_has_no_other():
    assert len(pe.epsr(tape_of(rotation, 0.3), frequencies=[1])[0]) == 2
    tape = tape_of(circuit_measuring("one"), [0.3, 0.6])
    assert len(pe.epsr(tape, frequencies=[[1], [1]])[0]) == 4


@pytest.mark.parametrize(
    "measure",
    [
        lambda: qml.var(qml.GellMann(0, 3)),
        lambda: qml.var(qml.THermitian(np.diag([1.0, 2, 4]), 0)),
        lambda: qml.expval(qml.GellMann(0, 3) + 0.5 * qml.GellMann(1, 8)),
        lambda: qml.probs(1),
    ],
)
@pytest.mark.needs("qutrits")
def test_qutrits(measure):
    def circuit(t):
        qml.TRX(t, 0)
        qml.TRY(2 * t, 0, subspace=(1, 2))
        qml.TAdd([0, 1])
        return measure()

    device = qml.device("default.qutrit", wires=2)
    expected = slope(qml.QNode(circuit, device, diff_method=None), 0.4)
    assert_allclose(jacobian("autograd", qnode(circuit, device), 0.4), expected, atol=1e-9)


def test_gates_whose_data_is_read_only(monkeypatch):
    """As in PennyLane's next release, which has no continuous-variable gates either."""
    tape = tape_of(circuit_measuring("one"), [0.3, 0.6])
    expected = evaluate(param_shift(tape))
    monkeypatch.setattr(qml.CRX, "data", property(qml.CRX.data.fget))
    monkeypatch.delattr(qml.operation, "CV", raising=False)
    batch = pe.epsr(tape)
    monkeypatch.undo()
    assert_allclose(evaluate(batch), expected)


@pytest.mark.parametrize("device", ["default.qubit", "default.mixed", "lightning.qubit"])
@pytest.mark.parametrize("size", [6, 8])
def test_the_variance_of_a_long_sum(device, size):
    bonds = [P(i) @ P((i + 1) % size) for i in range(size) for P in (X, Y, Z)]
    observable = qml.dot(np.linspace(0.1, 1, len(bonds)), bonds)

    def circuit(t):
        qml.StronglyEntanglingLayers(np.ones((1, size, 3)), range(size))
        qml.RY(t, 2)
        return qml.var(observable)

    node, expected = qnode(circuit, qml.device(device, wires=size)), reference(circuit, 0.4)
    assert pe.epsr(node)(qml.numpy.array(0.4)) == pytest.approx(expected)


@pytest.mark.parametrize("others", [[], [X(1)], [qml.Hadamard(1)]])
def test_the_variance_of_hadamards_needs_no_circuit_for_their_square(others):
    observable = qml.prod(qml.Hadamard(0), *others)

    def circuit(t):
        qml.RY(t, 0)
        qml.CRY(0.8, [0, 1])
        return qml.var(observable)

    node, t = qnode(circuit), qml.numpy.array(0.4)
    assert pe.epsr(node)(t) == pytest.approx(reference(circuit, 0.4))
    report = pe.explain(qml.set_shots(node, 100))(t)
    assert report.total_shots == report.baseline.total_shots == 300


@pytest.mark.parametrize(
    ("framework", "shots"),
    [*((own, None) for own in FRAMEWORKS), *((own, [20_000, 20_000]) for own in FRAMEWORKS[:3])],
)
def test_a_trainable_batch_with_several_results(framework, shots):
    def circuit(x):
        qml.RX(x, 0)
        qml.RY(x[0], 0)
        return qml.expval(qml.dot(x, [Z(0), Y(0)])), qml.expval(X(0))

    node = qnode(circuit, shots=shots)
    found = jacobian(
        framework, lambda x: qml.math.stack(node(x)[0] if shots else node(x)), [0.4, 0.9]
    )
    assert_allclose(found, reference(circuit, [0.4, 0.9]), atol=0.03 if shots else 1e-9)


@pytest.mark.parametrize("framework", FRAMEWORKS)
@pytest.mark.parametrize("terms", [[qml.I(0)], [qml.I(0), Z(0)]])
def test_only_coefficients_are_trainable(framework, terms):
    def circuit(x):
        qml.RX(0.4, 0)
        return qml.expval(qml.dot(x, terms))

    found = jacobian(framework, qnode(circuit), [0.3, 0.5][: len(terms)])
    assert_allclose(found, [1, np.cos(0.4)][: len(terms)])


@pytest.mark.parametrize("framework", FRAMEWORKS)
@pytest.mark.parametrize("device", ["default.qubit", LIGHTNING])
def test_graph_decomposition(framework, device):
    def circuit(x):
        qml.evolve(0.5 * X(1) + Z(1), x[0])
        qml.exp(X(0) * x[1] + Y(0), -0.5j)
        qml.TrotterProduct(0.3 * X(0) + Z(1), x[0])
        return qml.expval(Z(0) + Y(1))

    expected = reference(circuit, [0.4, 0.9])
    qml.decomposition.enable_graph()
    try:
        found = jacobian(framework, qnode(circuit, qml.device(device, wires=2)), [0.4, 0.9])
    finally:
        qml.decomposition.disable_graph()
    assert_allclose(found, expected, atol=1e-6)


@pytest.mark.parametrize("transform", [pe.epsr, pe.epsr_derivative, pe.epsr_hessian])
def test_a_signature_spells_out_every_option(transform):
    options = {option.name for option in fields(Options)} - {"matches", *HESSIAN_SHIFTS}
    keywords = inspect.signature(transform).parameters.values()
    named = {p.name for p in keywords if p.kind == p.KEYWORD_ONLY}
    assert named == options | {"argnums", "hybrid"}
