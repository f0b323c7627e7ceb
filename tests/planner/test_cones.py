"""Terms that a parameter cannot reach are left out, and shifts with no common term run as one."""

from functools import partial

import networkx
import numpy as np
import pennylane as qml
import pytest
from numpy.testing import assert_allclose
from pennylane import X, Y, Z
from qiskit_aer.noise import NoiseModel, amplitude_damping_error, coherent_unitary_error
from standins import Noiseless, samplings
from support import (
    FRAMEWORKS,
    evaluate,
    ising,
    jacobian,
    layers,
    nested_hessian,
    qnode,
    reference,
    simulated,
    slope,
    tape_of,
    to_numpy,
    without_noise,
)

import pennylane_epsr as pe
from pennylane_epsr._planner import caching
from pennylane_epsr._planner.cones import sweep
from pennylane_epsr._planner.schedule import layout, sharing


def chain(size):
    observable = ising(size, 0.8)
    return layers(size, lambda: qml.expval(observable))


def backprop(circuit):
    return qml.QNode(circuit, qml.device("default.qubit"), diff_method="backprop")


@pytest.mark.parametrize("size", [12, 100])
def test_the_executions_do_not_grow(size):
    circuit, weights = chain(size)
    report = pe.explain(qnode(circuit, shots=1000))(weights)
    assert (report.num_executions, report.total_shots) == (42, 42_000)
    assert report.saving > {12: 10, 100: 600}[size]


def test_a_heisenberg_chain():
    observable = qml.sum(*(P(i) @ P(i + 1) for i in range(39) for P in (X, Y, Z)))
    circuit, weights = layers(40, lambda: qml.expval(observable), (qml.RY, qml.RZ), qml.CNOT)
    assert len(pe.epsr(tape_of(circuit, weights, shots=100))[0]) == 200


def on_its_neighbourhood(tape, word):
    """A term's value from the wires around it, which hold its past in a circuit this shallow."""
    near = set(range(min(word.wires) - 4, max(word.wires) + 5))
    gates = [op for op in tape.operations if near.issuperset(op.wires)]
    return qml.tape.QuantumScript(gates, [qml.expval(word)])


@pytest.mark.slow
def test_a_gradient_on_100_qubits_against_small_simulations():
    circuit, weights = chain(100)
    tapes, combine = pe.epsr(tape_of(circuit, weights, shots=100))
    device = qml.device("default.qubit")

    def value(tape, word):
        if not {*word.wires} & {*range(47, 54)}:
            return 0.0  # wire 50 cannot feel it, so it must not count
        return device.execute(on_its_neighbourhood(tape, word))

    found = combine([[value(tape, mp.obs) for mp in tape.measurements] for tape in tapes])
    terms = list(zip(*ising(100, 0.8).terms(), strict=True))

    def energy(column):
        tape = qml.tape.make_qscript(circuit)(
            np.where(np.arange(100) == 50, column[:, None, None], weights)
        )
        return sum(c * value(tape, word) for c, word in terms)

    assert_allclose(np.reshape(found, (3, 100))[:, 50], slope(energy, weights[:, 0, 50]), atol=1e-8)


MEASURED = {
    "sum": lambda: qml.expval(ising(8, 0.8)),
    "list": lambda: [qml.expval(Z(wire)) for wire in range(8)],
    "probs": lambda: [qml.probs([0, 1]), qml.probs([7, 6])],
    "var": lambda: [qml.var(X(0)), qml.var(Z(7) + X(7))],
}


@pytest.mark.parametrize("framework", FRAMEWORKS)
@pytest.mark.parametrize("name", MEASURED)
@pytest.mark.parametrize("shots", [None, 100])
@pytest.mark.slow
def test_sharing_in_each_framework(name, framework, shots):
    circuit, weights = layers(8, MEASURED[name])
    expected = jacobian("torch", partial(mixture, backprop(circuit)), weights)
    circuits = []
    for setting in (None, "off"):
        node = qnode(circuit, Noiseless(), shots=shots, cones=setting)
        with qml.Tracker(node.device) as tracker:
            found = jacobian(framework, partial(mixture, node), weights)
        assert_allclose(found, expected, atol=1e-10)
        circuits.append(tracker.totals["simulations"])
    assert circuits[0] < circuits[1]


def mixture(node, x):
    """One number, in which each output has a weight of its own."""
    result = node(x)
    outputs = qml.math.stack(result) if isinstance(result, (list, tuple)) else result
    return sum((1 + k) * value for k, value in enumerate(qml.math.reshape(outputs, (-1,))))


def rotations(x):
    for wire in range(3):
        qml.RX(np.array([0.1, 0.5]) * wire, wire)
        qml.RY(x[wire], wire)
    return qml.expval(Z(0) + 2 * Z(1) + 3 * Z(2))


def test_a_batch_with_a_shot_vector():
    batch = pe.epsr(tape_of(rotations, [0.3, 0.6, 0.9], shots=[40_000, 90_000]))
    assert [list(tape.shots) for tape in batch[0]] == [[40_000, 90_000]] * 2
    assert_allclose(evaluate(batch), [reference(rotations, [0.3, 0.6, 0.9]).T] * 2, atol=0.03)


@pytest.mark.slow
def test_a_small_budget_over_shared_circuits_is_unbiased():
    circuit, weights = layers(5, lambda: qml.expval(ising(5, 0.8)))
    tape, exact = tape_of(circuit, weights, shots=1), {}

    def result(own):
        key = (*own.get_parameters(), *own.measurements)
        if key not in exact:
            exact[key] = qml.device("default.qubit").execute(own.copy(shots=None))
        return exact[key]

    batches = (pe.epsr(tape, budget=20, seed=seed) for seed in range(150))
    draws = np.array([combine(list(map(result, tapes))) for tapes, combine in batches])
    error = np.abs(draws.mean(axis=0) - reference(circuit, weights).ravel())
    assert draws.std() > 0.1 and (error < 4 * draws.std(axis=0) / np.sqrt(150) + 1e-9).all()


@pytest.mark.parametrize("framework", FRAMEWORKS[:3])
@pytest.mark.parametrize("shots", [None, 100])
def test_nested_derivatives_share_too(framework, shots):
    def circuit(x):
        for wire in range(4):
            qml.RY(x[wire], wire)
        qml.CZ([0, 1]), qml.CZ([2, 3])
        return qml.expval(X(0) + X(3) + Z(1))

    point, node = (
        [0.3, 0.6, 0.9, 1.2],
        qnode(circuit, Noiseless(), shots=shots, max_diff=2).update(cache=False),
    )
    assert_allclose(
        nested_hessian(framework, node, point),
        nested_hessian("torch", backprop(circuit), point),
        atol=1e-10,
    )


def test_a_torch_layer_with_one_output_a_wire():
    import torch

    def circuit(inputs, weights):
        qml.AngleEmbedding(inputs, range(10))
        for wire in range(10):
            qml.RY(weights[wire], wire)
        qml.AngleEmbedding(inputs, range(10))
        return [qml.expval(Z(wire)) for wire in range(10)]

    def gradient(node):
        torch.manual_seed(0)
        layer = qml.qnn.TorchLayer(node, {"weights": 10}).double()
        layer(torch.rand(3, 10).double()).square().sum().backward()
        return to_numpy(layer.weights.grad)

    with samplings() as drawn:
        found = gradient(qnode(circuit, shots=20_000))
    assert drawn == [20_000] * 3 * (1 + 2)
    assert_allclose(found, gradient(backprop(circuit)), atol=0.06)


def maxcut(nodes, depth, as_loops):
    graph = networkx.random_regular_graph(3, nodes, seed=0)
    cut, mixer = qml.qaoa.maxcut(graph)

    def circuit(x):
        for wire in range(nodes):
            qml.Hadamard(wire)
        for layer in range(depth):
            if as_loops:
                [qml.IsingZZ(x[2 * layer], edge) for edge in graph.edges]
                [qml.RX(2 * x[2 * layer + 1], wire) for wire in range(nodes)]
            else:
                qml.qaoa.cost_layer(x[2 * layer], cut)
                qml.qaoa.mixer_layer(x[2 * layer + 1], mixer)
        return qml.expval(cut)

    return circuit, np.linspace(0.3, 0.8, 2 * depth)


@pytest.mark.parametrize(("depth", "most", "saving"), [(1, 24, 800), (2, 80, 220)])
@pytest.mark.parametrize("as_loops", [True, False])
@pytest.mark.slow
def test_qaoa_on_100_nodes(depth, most, saving, as_loops):
    circuit, x = maxcut(100, depth, as_loops)
    report = pe.explain(qnode(circuit, shots=1000))(x)
    assert report.num_executions <= most and report.saving >= saving


@pytest.mark.parametrize("as_loops", [True, False])
@pytest.mark.slow
def test_whole_shifts_have_each_terms_frequencies(as_loops):
    circuit, x = maxcut(60, 1, as_loops)
    gamma, beta = pe.explain(pe.by_argument(qnode(circuit, shots=100)))(x).rows
    assert_allclose([*gamma.frequencies, *beta.frequencies], [1, 2, 3, 4, 5, 2, 4])
    circuit, x = maxcut(10, 2, as_loops)
    for shots in (None, 100):
        found = jacobian("autograd", pe.by_argument(qnode(circuit, Noiseless(), shots=shots)), x)
        assert_allclose(found, jacobian("torch", backprop(circuit), x), atol=1e-8)


@pytest.mark.parametrize("shots", [None, 100])
def test_the_hessian_stops_growing(shots):
    def circuit_of(size):
        def circuit(x):
            for wire in range(size):
                qml.RY(x[wire], wire)
            for wire in range(size - 1):
                qml.CZ([wire, wire + 1])
            return qml.expval(ising(size, 0.8))

        return circuit

    counts = [
        len(pe.epsr_hessian(tape_of(circuit_of(n), np.ones(n), shots=shots))[0]) for n in (20, 60)
    ]
    assert counts[1] <= counts[0] + 4 < 100
    point = np.linspace(0.2, 2, 9)
    tape, expected = (
        tape_of(circuit_of(9), point, shots=shots),
        nested_hessian("torch", backprop(circuit_of(9)), point),
    )
    assert_allclose(without_noise(pe.epsr_hessian(tape)), expected, atol=1e-10)
    third = pe.epsr_derivative(tape, 3)
    assert len(third[0]) <= 10
    assert_allclose(without_noise(third), -reference(circuit_of(9), point), atol=1e-9)


def commuting(x):
    """Without noise, the last two gates commute with Z0 Z1, and only RY counts."""
    qml.RY(1.2, 0)
    qml.RY(x[0], 1)
    qml.IsingZZ(x[1], [0, 1])
    qml.RZ(x[2], 0)
    return qml.expval(Z(0) + Z(0) @ Z(1))


TILT = qml.NoiseModel({qml.noise.op_eq(qml.RZ): qml.noise.partial_wires(qml.RX, 0.4)})


def aer_with_noise():
    model = NoiseModel(["ry", "rz", "rzz"])
    model.add_all_qubit_quantum_error(
        coherent_unitary_error(qml.RX.compute_matrix(0.4)).compose(amplitude_damping_error(0.1)),
        "rz",
    )
    return qml.device(
        "qiskit.aer", wires=2, noise_model=model, seed_simulator=1, optimization_level=0
    )


NOISY = {
    "add_noise": lambda: qml.add_noise(qml.device("default.mixed"), TILT),
    "insert": lambda: qml.noise.insert(qml.device("default.mixed"), qml.RX, 0.4),
    "aer": aer_with_noise,
}


@pytest.mark.parametrize("wrap", [lambda node: node, pe.by_argument])
@pytest.mark.parametrize("name", NOISY)
def test_a_device_with_noise_of_its_own(name, wrap):
    point, shots = [0.7, 0.2, -0.1], 20_000 if name == "aer" else None
    stock = qml.QNode(commuting, NOISY[name](), diff_method="parameter-shift", shots=shots)
    expected = jacobian("autograd", stock, point)
    assert abs(expected[2]) > 0.1
    found = jacobian("autograd", wrap(qnode(commuting, NOISY[name](), shots)), point)
    assert_allclose(found, expected, atol=0.04 if shots else 1e-9)
    assert (
        jacobian("autograd", qnode(commuting, NOISY[name](), shots, cones="commuting"), point)[2]
        == 0
    )


def test_noise_between_commuting_gates_keeps_their_frequencies_apart():
    def circuit(t):
        qml.Hadamard(0)
        qml.RZ(t, 0)
        qml.RZ(-t, 0)
        return qml.expval(X(0) + Y(0))

    expected = slope(simulated(circuit, NOISY["add_noise"]()), 0.7)
    for setting in (None, "off"):
        node = pe.by_argument(qnode(circuit, NOISY["add_noise"](), cones=setting))
        assert jacobian("autograd", node, 0.7) == pytest.approx(expected, abs=1e-9) != 0


class Crosstalk(qml.devices.DefaultQubit):
    """Adds a ZZ error after each rotation, and shows no sign of it."""

    def execute(self, circuits, execution_config=None):
        def noisy(tape):
            error = [qml.IsingZZ(0.3, [0, 1])]
            return tape.copy(operations=[g for op in tape.operations for g in [op, *error]])

        return super().execute(list(map(noisy, circuits)), execution_config)


@pytest.mark.parametrize("setting", ["wires", "off"])
@pytest.mark.parametrize("way", [pe.by_argument, lambda node: node])
def test_off_assumes_no_more_than_wires(setting, way):
    def circuit(t):
        qml.RY(0.8, 1)
        qml.RX(t, 0)
        qml.RX(t, 0)
        qml.ApproxTimeEvolution(X(0) + 0.5 * X(0) @ X(1), -t, 1)
        return qml.expval(Z(0) + Y(0))

    stock = qml.QNode(circuit, Crosstalk(), diff_method="parameter-shift")
    node = qnode(circuit, Crosstalk(), cones=setting)
    if way is pe.by_argument:
        assert max(pe.explain(way(node))(0.4).rows[0].frequencies) == pytest.approx(5)
    device_wise = qml.transforms.decompose(node, gate_set={"RX", "RY", "PauliRot"})
    stock = qml.transforms.decompose(stock, gate_set={"RX", "RY", "PauliRot"})
    assert jacobian("autograd", way(device_wise), 0.4) == pytest.approx(
        jacobian("autograd", stock, 0.4), abs=1e-9
    )


def test_readout_noise_that_depends_on_the_measurement():
    flips = {
        qml.noise.meas_eq(qml.expval) & qml.noise.wires_eq([0, 1]): qml.noise.partial_wires(
            qml.BitFlip, 0.2
        )
    }
    device = qml.add_noise(qml.device("default.mixed"), qml.NoiseModel({}, flips))

    def circuit(x):
        qml.RX(x[0], 0)
        qml.RX(x[1], 1)
        return qml.expval(Z(0) + Z(1))

    assert_allclose(
        jacobian("autograd", qnode(circuit, device), [0.4, 0.9]), -0.6 * np.sin([0.4, 0.9])
    )


@pytest.mark.parametrize(
    "measure",
    [
        lambda _: qml.var(Z(0) @ qml.I(1)),
        lambda _: qml.var(Z(0) + Z(0) @ Z(1)),
        lambda weight: qml.expval(weight * Z(0) + Z(1)),
    ],
    ids=["identity", "square", "coefficient"],
)
def test_the_parts_of_a_measurement_must_meet_its_own_readout_noise(measure):
    def damping(mp, **_):
        for wire in mp.wires:
            qml.AmplitudeDamping(0.2, wire)

    def circuit(x):
        qml.RY(x[0], 0)
        qml.CRY(x[1], [0, 1])
        return measure(x[2])

    def under(condition, method="epsr"):
        model = qml.NoiseModel({}, {condition([0, 1]): damping})
        node = qml.QNode(circuit, qml.add_noise(qml.device("default.mixed"), model), "auto", method)
        return jacobian("torch", node, [0.7, 0.5, 0.3])

    assert_allclose(under(qml.noise.wires_in), under(qml.noise.wires_in, "backprop"), atol=1e-9)
    with pytest.raises(ValueError, match="which other wires are measured"):
        under(qml.noise.wires_eq)


RING = [Z(0) @ Z(1), Z(1) @ Z(2), Z(2) @ Z(0)]


@pytest.mark.parametrize(
    ("measure", "splits"),
    [
        (lambda x: qml.expval(qml.Hamiltonian(x, RING)), False),
        (lambda x: qml.expval(qml.Hamiltonian(x, [Z(0), qml.I(), qml.X(0) @ qml.X(1)])), False),
        (lambda x: qml.expval(qml.Hamiltonian(x, [Z(0), Z(0) @ Z(2), qml.X(0) @ qml.X(1)])), True),
        (lambda _: qml.var(qml.sum(*RING)), False),
        (lambda _: qml.probs(), False),
    ],
    ids=["ring", "constant", "split", "variance", "all wires"],
)
def test_readout_noise_on_each_measured_wire_is_never_refused(measure, splits):
    def circuit(x):
        qml.RY(x[0], 0)
        qml.CRY(x[1], [0, 1])
        qml.RX(x[2], 2)
        return measure(x)

    is_any = qml.noise.meas_eq(qml.expval) | qml.noise.meas_eq(qml.var)
    damping = qml.noise.partial_wires(qml.AmplitudeDamping, 0.3)
    model = qml.NoiseModel({}, {is_any | qml.noise.meas_eq(qml.probs): damping})
    device = qml.device("default.mixed", wires=3)
    device = qml.add_noise(qml.transforms.split_non_commuting(device) if splits else device, model)
    plain, x = qml.QNode(circuit, device, diff_method=None), np.array([0.7, 0.5, 0.3])
    slopes = [(plain(x + step) - plain(x - step)) / 2e-6 for step in 1e-6 * np.eye(3)]
    assert_allclose(jacobian("torch", qnode(circuit, device), x), np.transpose(slopes), atol=1e-7)


def test_a_gate_that_changes_the_norm_is_in_every_cone():
    def circuit(x):
        qml.RY(x[0], 0)
        qml.RY(x[1], 1)
        qml.exp(Z(1), 0.3)
        return qml.expval(qml.Hamiltonian([1.0, 2.0], [Z(0), qml.I(0)]))

    assert_allclose(
        jacobian("autograd", qnode(circuit), [0.4, 0.9]), reference(circuit, [0.4, 0.9]), atol=1e-9
    )


def test_a_training_loop_plans_once_and_meets_no_stale_plan(monkeypatch):
    calls = []
    for module, name in [(sweep, "_swept"), (layout, "share"), (layout, "find_bases")]:
        original = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *a, f=original, **k: calls.append(f) or f(*a, **k))

    def gradient(x, entangler=qml.CZ, wires=("a", "b"), term=X("b"), weight=0.77):  # noqa: B008
        def circuit(x):
            for angle, wire in zip(x, "abc", strict=True):
                qml.RY(angle, wire)
            entangler(wires)
            return qml.expval(Z("a") + weight * term + Z("c"))

        assert_allclose(
            jacobian("autograd", qnode(circuit, Noiseless(), 10), x),
            reference(circuit, x),
            atol=1e-9,
        )

    gradient([0.1, 0.2, 0.3])
    assert len(set(calls)) == 3
    calls.clear()
    gradient([0.4, 0.5, 0.6])
    assert not calls
    for change in [{"entangler": qml.CY}, {"wires": ("c", "b")}, {"term": Z("b")}, {"weight": 2}]:
        gradient([0.4, 0.5, 0.6], **change)


@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_trainable_coefficients_are_in_no_cache(framework, monkeypatch):
    colourings = []
    monkeypatch.setattr(
        layout, "share", lambda cones: colourings.append(cones) or sharing.share(cones)
    )

    def circuit(x):
        qml.RY(x[0], "p")
        qml.RX(x[1], "q")
        return qml.expval(qml.dot(x[2:], [Z("p"), X("p") @ Y("q"), Z("q")]))

    node, sizes = qnode(circuit, Noiseless(), 100), []
    for point in np.random.default_rng(0).uniform(0.1, 1, (3, 5)).tolist():
        assert_allclose(jacobian(framework, node, point), reference(circuit, point), atol=1e-9)
        sizes.append((set(caching._known), len(colourings)))
    assert sizes[0] == sizes[1] == sizes[2]


def test_partial_sums_do_not_meet_pennylanes_cache_of_eigenvectors():
    def circuit(x):
        for wire in range(3):
            qml.Rot(0.3 + wire, 0.9 * wire + 0.2, 0.5, wire)
        qml.RY(x[0], 2)
        qml.RY(x[1], 0)
        return qml.expval(qml.Hamiltonian([0.3, 0.8, 1.0], [X(1) @ X(2), X(2), Z(0)]))

    expected = reference(circuit, [0.4, 0.9])
    (0.3 * (X(2) @ X(1)) + 0.8 * X(2)).eigvals()  # the same part, with its wires the other way
    assert_allclose(jacobian("autograd", qnode(circuit), [0.4, 0.9]), expected, atol=1e-9)


def test_a_terms_frequencies_are_among_the_whole_layers():
    def ring(gamma):
        for wire in range(8):
            qml.Hadamard(wire)
        for wire in range(8):
            qml.IsingZZ(gamma, [wire, (wire + 1) % 8])
        return qml.expval(qml.prod(*map(X, [0, 3, 4, 5, 6, 7])))

    node = pe.by_argument(qnode(ring))
    assert_allclose(pe.explain(node)(0.3).rows[0].frequencies, [2, 4, 6])
    assert jacobian("autograd", node, 0.3) == pytest.approx(-np.sin(0.6))
