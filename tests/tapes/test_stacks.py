"""On PennyLane's simulators, shifted circuits share broadcast tapes. Nothing else changes."""

import tracemalloc
from collections import Counter

import jax
import numpy as np
import pennylane as qml
import pytest
import torch
from cases import CASES, POINT, WithGenerator
from generator.shipped import GATES
from numpy.testing import assert_allclose
from pennylane import X, Y, Z
from standins import samplings
from support import FRAMEWORKS, ising, jacobian, qnode, reference, tape_of, to_numpy

import pennylane_epsr as pe
from pennylane_epsr._tapes.blanks import blank_results

WEIGHTS = np.random.default_rng(0).uniform(0, 6, (2, 3, 3))
MEASURED = {
    "one": lambda: qml.expval(Z(0)),
    "probs": lambda: qml.probs([2, 0]),
    "all wires": qml.probs,
    "var": lambda: qml.var(Z(0) + 0.5 * X(1)),
    "hamiltonian": lambda: qml.expval(qml.Hamiltonian([0.5, 1, 2], [X(0), Z(0) @ Z(1), qml.I(0)])),
    "many bases": lambda: qml.expval(
        qml.sum(*(P(0) @ Q(1) @ R(2) for P in (X, Y, Z) for Q in (X, Y) for R in (Y, Z))) / 8
    ),
}


def classifier(measure, data=0.3, noise=0):
    def circuit(weights):
        qml.AngleEmbedding(np.multiply.outer(data, [1, 2, 3]), range(3))
        qml.StronglyEntanglingLayers(weights, range(3))
        if noise:
            qml.AmplitudeDamping(noise, 0)
        qml.CRX(weights[0, 0, 0], [1, 0])
        return measure()

    return circuit


def tapes_sent(node, function):
    with qml.Tracker(node.device) as tracker:
        found = function(node)
    return found, tracker.totals["simulations"]


@pytest.mark.parametrize("name", MEASURED)
@pytest.mark.parametrize("data", [0.3, [0.3, 0.9]], ids=["single", "batch"])
@pytest.mark.parametrize("device", ["default.qubit", "default.mixed"])
def test_the_result_is_that_of_separate_tapes(name, data, device):
    circuit = classifier(MEASURED[name], data, noise=0.2 * (device == "default.mixed"))
    x = qml.numpy.array(WEIGHTS)
    (apart, many), (stacked, few) = (
        tapes_sent(qnode(circuit, device, broadcast=own), lambda node: pe.epsr(node)(x))
        for own in (False, None)
    )
    assert few <= 2 < 20 < many
    assert_allclose(stacked, apart, atol=1e-12)
    assert_allclose(pe.epsr(qnode(circuit, device, [9000, 9999]))(x), [apart] * 2, atol=0.1)


@pytest.mark.parametrize("name", MEASURED)
@pytest.mark.parametrize("options", [{}, {"budget": 5000}, {"shot_range": (80, 120)}])
@pytest.mark.slow
def test_the_executions_and_their_shots_are_the_same(name, options):
    circuit, x, drawn, reports = classifier(MEASURED[name], [0.3, 0.9]), WEIGHTS, [], []
    for own in (False, None):
        node = qnode(circuit, shots=100, broadcast=own, **options)
        node = node.update(gradient_kwargs={"seed": 0, **node.gradient_kwargs})
        with samplings() as shots:
            pe.epsr(node)(qml.numpy.array(x))
        drawn.append(Counter(shots))
        reports.append(pe.explain(node)(x))
    assert drawn[0] == drawn[1]
    assert reports[0].num_executions == reports[1].num_executions == drawn[0].total()
    assert reports[0].rows == reports[1].rows and reports[0].saving == reports[1].saving


@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_in_each_framework(framework):
    circuit = classifier(lambda: [qml.expval(Z(wire)) for wire in range(3)], [0.1, 0.5])
    found, tapes = tapes_sent(
        qnode(circuit), lambda node: jacobian(framework, lambda x: node(x)[0] * node(x)[2], WEIGHTS)
    )
    plain = qml.QNode(circuit, qml.device("default.qubit"))
    assert_allclose(
        found, jacobian("torch", lambda x: plain(x)[0] * plain(x)[2], WEIGHTS), atol=1e-12
    )
    assert tapes <= 2 + 2 * 2


WRAPPERS = {"plain": lambda op: op, "adjoint": qml.adjoint, "ctrl": lambda op: qml.ctrl(op, 4)}
NOT_ON_THE_DEVICE = {
    ("DoubleExcitationPlus", "ctrl", "default.mixed"),
    ("DoubleExcitationMinus", "ctrl", "default.mixed"),
}


@pytest.mark.parametrize("device", ["default.qubit", "default.mixed"])
@pytest.mark.parametrize("wrapper", WRAPPERS)
@pytest.mark.parametrize("name", GATES)
@pytest.mark.slow
def test_every_gate_that_pennylane_ships(name, wrapper, device):
    """As a shifted gate, and as a constant one that meets a stack of states."""
    (count, size, make), wrap = GATES[name], WRAPPERS[wrapper]

    def circuit(x):
        for wire in range(5):
            qml.RY(x[0] + wire, wire)
        wrap(make([x[1] * (k + 1) for k in range(count)], list(range(size))))
        wrap(make([0.7] * count, list(range(size))[::-1]))
        return qml.expval(X(0) @ Z(1) + Y(4) + Y(0) + X(2) @ X(3))

    if (name, wrapper, device) in NOT_ON_THE_DEVICE:
        for run in (qml.QNode(circuit, qml.device(device)), pe.epsr(qnode(circuit, device))):
            with pytest.raises(qml.exceptions.DeviceError, match=name):
                run(qml.numpy.array(POINT))
        return
    for argnum in (None, 5) if name != "GlobalPhase" else [None]:  # after other shifts, and alone
        stacked, apart = (
            pe.epsr(qnode(circuit, device, broadcast=own), argnum)(qml.numpy.array(POINT))
            for own in (None, False)
        )
        assert_allclose(stacked, apart, atol=1e-10)


@pytest.mark.parametrize("name", ["var", "hamiltonian", "probs"])
@pytest.mark.parametrize("framework", FRAMEWORKS[:2])
def test_a_batch_of_one(name, framework):
    one, single = (qnode(classifier(MEASURED[name], data)) for data in ([0.3], 0.3))
    assert_allclose(
        *(jacobian(framework, own, WEIGHTS).ravel() for own in (one, single)), atol=1e-12
    )


EMBEDDINGS = {
    "amplitudes": lambda data: qml.AmplitudeEmbedding(data, [0, 1], pad_with=0.5, normalize=True),
    "state": lambda data: qml.StatePrep(data[:, :2], 0, normalize=True),
    "iqp": lambda data: qml.IQPEmbedding(data, range(3)),
    "qaoa": lambda data: qml.QAOAEmbedding(data, np.ones((1, 6)), range(3)),
    "layers": lambda data: qml.BasicEntanglerLayers(data[:, None], range(3)),
    "rot": lambda data: qml.Rot(0.2, data[:, 0], 0.5, 0),
    "unitary": lambda data: qml.QubitUnitary(qml.RX.compute_matrix(data[:, 0]), 0),
    "evolve": lambda data: qml.evolve(X(0) + 0.5 * Y(0) @ X(1), data[:, 0]),
    "controlled": lambda data: [qml.H(1), qml.H(2), qml.ctrl(qml.RX(data[:, 0], 0), [1, 2])],
}


@pytest.mark.parametrize("shots", [None, 20_000])
@pytest.mark.parametrize("name", EMBEDDINGS)
def test_each_way_to_embed_a_batch(name, shots):
    def circuit(x):
        EMBEDDINGS[name](WEIGHTS[0])
        qml.RY(x[0], 0)
        WithGenerator(x[1], 0)
        qml.CRX(x[1], [0, 1])
        return qml.expval(Z(0) + Y(1)), qml.probs(0)

    x = qml.numpy.array(POINT)
    apart = pe.epsr(qnode(circuit, broadcast=False))(x)
    for found, expected in zip(pe.epsr(qnode(circuit, shots=shots))(x), apart, strict=True):
        assert_allclose(found, expected, atol=0.04 if shots else 1e-10, strict=True)


def test_a_gate_that_cannot_broadcast_falls_back_alone():
    def circuit(x):
        qml.RY(x[0], 0)
        WithGenerator(x[1], 0)
        qml.BitFlip(x[0], 0)
        qml.MultiRZ(x[1], [0, 1])
        qml.RX(x[1], 0)
        return qml.expval(Z(0))

    found, tapes = tapes_sent(
        qnode(circuit, "default.mixed"), lambda q: jacobian("torch", q, POINT)
    )
    assert_allclose(found, reference(circuit, POINT, "default.mixed"), atol=1e-7)
    assert tapes == 1 + 1 + 3 * 2


@pytest.mark.parametrize(
    "device",
    [
        qml.device("lightning.qubit", wires=3),
        qml.noise.insert(qml.device("default.mixed"), qml.BitFlip, 0.1),
        qml.transforms.merge_rotations(qml.device("default.qubit")),
    ],
    ids=["lightning", "noise", "transform"],
)
def test_other_devices_and_bare_tapes_are_planned_with_no_stack(device):
    circuit = classifier(MEASURED["one"])
    counts = [pe.explain(qnode(circuit, device, broadcast=own))(WEIGHTS) for own in (None, False)]
    assert counts[0].num_circuits == counts[1].num_circuits > 20
    assert all(tape.batch_size is None for tape in pe.epsr(tape_of(circuit, WEIGHTS))[0])


def test_circuits_in_a_stack_are_sampled_independently_and_repeatably():
    def circuit(x):
        for angle in x:
            qml.RY(angle, 0)
        return qml.expval(Z(0))

    def draws():
        return np.array(pe.epsr(qnode(circuit, shots=[20] * 500))(qml.numpy.array([0.3, 0.3])))

    covariance = np.cov(draws().T) / (np.cos(0.6) ** 2 / 2 / 20)
    assert_allclose(covariance, np.eye(2), atol=0.17)
    assert np.array_equal(draws(), draws())


@pytest.mark.parametrize("name", ["rotations", "var-sum", "multi-parameter"])
def test_a_hessian(name):
    (apart, many), (stacked, few) = (
        tapes_sent(qnode(CASES[name], broadcast=own), lambda node: pe.epsr_hessian(node)(POINT))
        for own in (False, None)
    )
    assert_allclose(stacked, apart, atol=1e-12)
    assert few == 1 < many


def model(inputs, weights):
    qml.AngleEmbedding(inputs, range(3))
    qml.StronglyEntanglingLayers(weights, range(3))
    return qml.expval(Z(0))


@pytest.mark.parametrize("batch", [1, 5])
def test_a_torch_layer_behind_a_classical_layer(batch):
    def gradients(node):
        torch.manual_seed(0)
        layer = qml.qnn.TorchLayer(node, {"weights": WEIGHTS.shape})
        network = torch.nn.Sequential(torch.nn.Linear(2, 3), layer)
        network(torch.rand(batch, 2)).square().sum().backward()
        return np.hstack([to_numpy(own.grad).ravel() for own in network.parameters()])

    found, tapes = tapes_sent(qnode(model), gradients)
    assert_allclose(found, gradients(qml.QNode(model, qml.device("default.qubit"))), atol=1e-5)
    assert tapes == 2


def test_jit_of_grad_over_vmap():
    def gradient(node):
        data = jax.numpy.array(WEIGHTS[0])
        loss = lambda w: (jax.vmap(node, in_axes=(0, None))(data, w) ** 2).sum()  # noqa: E731
        return np.array(jax.jit(jax.grad(loss))(jax.numpy.array(WEIGHTS)))

    found, tapes = tapes_sent(qnode(model), gradient)
    assert_allclose(found, gradient(qml.QNode(model, qml.device("default.qubit"))), atol=1e-12)
    assert tapes == 3 * 2


def test_the_cache_tells_long_stacks_apart():
    data = np.zeros((2, 300))
    data[1, 150] = 1.0

    def cost(x):
        def circuit(own):
            qml.RX(own, 0), qml.RY(x, 0), qml.RY(x, 0)
            return qml.expval(Z(0))

        tapes = [qml.tape.make_qscript(circuit)(own) for own in data]
        return qml.execute(tapes, qml.device("default.qubit"), "epsr", cache=True)[1][150]

    assert jacobian("autograd", cost, 0.2) == pytest.approx(-2 * np.sin(0.4) * np.cos(1.0))


def test_memory_does_not_grow_with_the_parameters():
    def circuit(x):
        qml.BasicEntanglerLayers(x, range(13), qml.RY)
        return qml.expval(ising(13))

    def peak(depth):
        tracemalloc.start()
        pe.epsr(qnode(circuit, cones="off"))(qml.numpy.ones((depth, 13)))
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    # All 104 states at once would take 14 MB for each copy that the device makes.
    assert peak(4) < 1.5 * peak(1) < 60e6


@pytest.mark.parametrize(("shots", "expected"), [(1000, 1), (50_000, 6)])
def test_circuits_of_very_many_shots_run_alone(shots, expected):
    def circuit(x):
        qml.BasicEntanglerLayers(x, range(3))
        return qml.expval(Z(0) @ Z(1) @ Z(2))

    node = qnode(circuit, shots=shots, cones="off")
    assert pe.explain(node)(qml.numpy.ones((1, 3))).num_circuits == expected


def test_a_stack_that_a_gate_does_not_report_falls_back_to_plain_tapes(monkeypatch):
    def circuit(x):
        qml.RY(x[0], 0)
        qml.MultiRZ(x[1], range(3))
        qml.Hadamard(0)
        return qml.expval(Z(0))

    monkeypatch.setattr(qml.MultiRZ, "batch_size", property(lambda _: None))
    found, tapes = tapes_sent(qnode(circuit), lambda node: jacobian("autograd", node, [0.5, 0.9]))
    assert_allclose(found, [0.54551, -0.37555], atol=1e-5)
    assert tapes == 1 + 4


@pytest.mark.parametrize("broadcast", [None, True])
def test_tree_traversal_gets_no_stack(broadcast):
    """It would cut one up, and leave `MultiRZ` with the size of its batch."""

    @qml.qnode(
        qml.device("default.qubit"),
        diff_method="epsr",
        mcm_method="tree-traversal",
        gradient_kwargs={"broadcast": broadcast},
    )
    def node(x):
        qml.Hadamard(0)
        qml.MultiRZ(x, [0, 1])
        qml.Hadamard(0)
        return qml.probs([0, 1])

    x, expected = qml.numpy.array(0.4), np.sin(0.4) / 2 * np.array([-1, 0, 1, 0])
    np.testing.assert_allclose(qml.jacobian(node)(x), expected, atol=1e-12)
    np.testing.assert_allclose(pe.epsr(node)(x), expected, atol=1e-12)


WIDE_GATES = {
    "MultiRZ": lambda t: qml.MultiRZ(t, range(9)),
    "PauliRot": lambda t: qml.PauliRot(t, "XYZ" * 3, range(9)),
    "evolve": lambda t: qml.evolve(ising(9), t),
    "a word in evolve": lambda t: qml.evolve(qml.prod(*map(Z, range(9))) + Z(0), t),
    "data": lambda t: [qml.MultiRZ(np.ones(2), range(9)), qml.RX(t, 0)],
}


@pytest.mark.parametrize("way", ["stacks", "late stacks", "broadcast"])
@pytest.mark.parametrize("name", WIDE_GATES)
def test_no_gates_matrices_exceed_the_bound_on_a_stack(name, way):
    """One matrix on nine wires takes the whole 4 MB."""

    def circuit(x):
        qml.BasicEntanglerLayers(x[None, :9], range(9), qml.RY)
        WIDE_GATES[name](x[9])
        return qml.expval(qml.prod(*map(qml.X, range(9))))

    device = qml.device("default.qubit")
    device = qml.noise.insert(device, qml.RX, 0.1, "end") if way == "late stacks" else device
    node = qnode(circuit, device, broadcast=way == "broadcast" or None)
    sent, device.execute = [], lambda tapes, **_: sent.extend(tapes) or blank_results(tapes, device)
    pe.epsr(node)(qml.numpy.ones(10))
    batches = {op.batch_size for tape in sent for op in tape.operations if len(op.wires) == 9}
    assert batches == {2 if name == "data" else None}
    if (way, name) == ("stacks", "MultiRZ"):  # the rotations keep their stack
        assert sorted(tape.batch_size or 1 for tape in sent) == [1, 1, 18]


def test_a_wide_gate_takes_no_more_memory_than_under_parameter_shift():
    def circuit(x):
        qml.AngleEmbedding(x[:10], range(10), "Y")
        qml.MultiRZ(x[10], range(10))
        return qml.expval(qml.X(0))

    def peak(method):
        node = qml.QNode(circuit, qml.device("default.qubit"), diff_method=method)
        tracemalloc.start()
        qml.grad(node)(qml.numpy.ones(11))
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    assert peak("epsr") < peak("parameter-shift") + 4e6
