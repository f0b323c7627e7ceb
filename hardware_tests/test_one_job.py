"""`epsr.ibm`, below the runtime's SDK: in its local mode, and at the client of a real backend."""

import subprocess
import sys
import warnings
from functools import partial

import jax
import numpy as np
import pennylane as qml
import pytest
from numpy.testing import assert_allclose
from pennylane import X, Y, Z
from pennylane_qiskit import qiskit_session
from providers import braket, ibm, ionq
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import Session
from qiskit_ibm_runtime.fake_provider import FakeFez, FakeGuadalupeV2, FakeManilaV2, FakeTorino
from test_providers import deep, exact, hydrogen, node, point, rotations

import pennylane_epsr as pe
from pennylane_epsr._ibm import placement, pubs

pytestmark = pytest.mark.filterwarnings("ignore")

one_job = partial(ibm, name="epsr.ibm")


def ideal():
    return AerSimulator.from_backend(FakeManilaV2(), noise_model=None, seed_simulator=1)


def assert_submitted(report, ledger):
    assert report.num_jobs + report.forward.num_jobs == len(ledger.jobs)
    assert report.total_shots + report.forward.total_shots == sum(ledger.counts)


def circuits_of(ledger):
    return [pub.circuit for job in ledger.payloads for pub in job["pubs"]]


def qubits_of(circuit):
    return frozenset(circuit.find_bit(q).index for gate in circuit.data for q in gate.qubits)


@pytest.mark.parametrize("backend", [ideal, partial(AerSimulator, seed_simulator=1)])
@pytest.mark.parametrize("labels", [(0, 1, 2), (2, "a", 0), ((0, 1), (1,), "q")])
def test_every_measurement_on_any_labels(labels, backend):
    def circuit(angles):
        qml.StatePrep(np.array([0.6, 0.8]), 2)
        qml.RY(angles, 0)
        qml.Barrier([0, 1])
        qml.CRX(0.9, [0, 2])
        qml.Rot(0.1, 0.5, 0.7, 1)
        qml.SWAP([1, 2])
        qml.GlobalPhase(0.3)
        return (
            qml.expval(Z(0) + 0.5 * X(0) @ Y(1) + 2 * qml.I(0)),
            qml.var(X(2)),
            qml.var(Z(0) + X(1)),
            qml.expval(qml.Hermitian(np.array([[1, 0.5j], [-0.5j, 0]]), 1)),
            qml.probs([2, 0]),
            qml.probs(op=X(2)),
            qml.sample(Y(1)),
            qml.counts(wires=[1, 2]),
        )

    angles, names = np.array([0.4, 2.0]), dict(enumerate(labels))
    with one_job(list(labels), backend=backend()) as (device, ledger):
        qnode = qml.QNode(qml.map_wires(circuit, names), device, shots=4000)
        *averages, samples, counts = qnode(angles)
    assert len(ledger.jobs) == 2
    for place, angle in enumerate(angles):
        tape = qml.tape.make_qscript(circuit)(angle)
        wanted = [*tape.measurements[:-2], qml.expval(Y(1)), qml.probs([1, 2])]
        (expected,) = qml.execute([tape.copy(measurements=wanted)], qml.device("default.qubit"))
        shares = [counts[place].get(bits, 0) / 4000 for bits in ("00", "01", "10", "11")]
        measured = [*(average[place] for average in averages), samples[place].mean(), shares]
        assert samples[place].shape == (4000,)
        for value, exactly in zip(measured, expected, strict=True):
            assert_allclose(value, exactly, atol=0.09)


def test_a_shot_vector_and_a_circuit_without_angles():
    def circuit():
        X(1)
        return qml.sample(), qml.expval(Z(1))

    with one_job(2, backend=ideal()) as (device, _):
        results = qml.QNode(circuit, device, shots=(30, 101))()
    assert [(samples.tolist(), mean) for samples, mean in results] == [
        ([[0, 1]] * count, -1) for count in (30, 101)
    ]


@pytest.mark.parametrize("method", ["epsr", "parameter-shift", "best", "spsa", "hadamard"])
def test_any_method_takes_one_job_and_is_tracked(method):
    options = {"hadamard": {"aux_wire": 2}, "spsa": {"h": 0.3, "sampler_rng": 0}}.get(method, {})
    with one_job(3, backend=ideal()) as (device, ledger), qml.Tracker(device) as tracker:
        qnode = qml.QNode(rotations, device, diff_method=method, shots=4000)
        gradient = qml.grad(qnode.update(gradient_kwargs=options))(point(3))
    assert len(ledger.jobs) == tracker.totals["jobs"] == 2
    assert tracker.totals["shots"] == sum(ledger.counts)
    if method != "spsa":
        assert_allclose(gradient, exact(rotations, point(3)), atol=0.05)
    if method == "parameter-shift":
        assert ledger.jobs == [[4000], [4000] * 8] and tracker.totals["executions"] == 9


@pytest.mark.parametrize(
    ("circuit", "x", "options"),
    [
        (hydrogen, point(3), {}),
        (hydrogen, point(3), {"max_growth": 1.2, "budget": 20_000}),
        (deep, point(27).reshape(3, 3, 3), {"max_growth": 2}),
    ],
    ids=["weighted", "commuting", "reverse"],
)
def test_weighted_shots_are_repeated_rows(circuit, x, options):
    with one_job(4, backend=ideal()) as (device, ledger), qml.Tracker(device) as tracker:
        qnode = node(circuit, device, **options)
        report, gradient = pe.explain(qnode)(x), qml.grad(qnode)(x)
    assert_allclose(gradient, exact(circuit, x), atol=0.12)
    assert_submitted(report, ledger)
    assert report.num_executions + report.forward.num_executions == tracker.totals["executions"]
    assert report.num_jobs == 1 and len(set(ledger.jobs[1])) == 1
    assert report.total_shots <= options.get("budget", report.baseline.total_shots)
    assert report.noise <= report.baseline.noise * 1.001 or "budget" in options


SETTINGS = {
    "no twirling": {"resilience_level": 0},
    "by default": {},
    "blocks": {"twirling": {"enable_measure": True, "shots_per_randomization": 100}},
    "both sizes": {"twirling": {"num_randomizations": 32, "shots_per_randomization": 256}},
}


@pytest.mark.parametrize("budget", [None, 50_000])
@pytest.mark.parametrize("shots", [997, 1000, 5000])
@pytest.mark.parametrize("settings", SETTINGS)
def test_budget_and_explain_equal_what_is_submitted(settings, shots, budget):
    def both(x):
        qml.RY(x[0], 0)
        qml.CRX(x[1], [0, 1])
        return qml.expval(Z(1) + 0.2 * X(0)), qml.probs([1])

    with one_job(2, is_real=True, **SETTINGS[settings]) as (device, ledger):
        qnode = node(both, device, shots, budget=budget, seed=0)
        for grad, x in [(qml.grad, point(2)), (jax.grad, jax.numpy.array([0.3, 0.5]))]:

            def loss(x):
                mean, probabilities = qnode(x)
                return mean + probabilities[0]

            ledger.jobs.clear()
            report = pe.explain(loss)(x)
            grad(loss)(x)
            assert_submitted(report, ledger)
            assert len(ledger.jobs) <= 4
            assert report.total_shots <= (budget or report.baseline.total_shots)


@pytest.mark.parametrize("options", [{}, {"max_growth": 1.2}, {"max_growth": 3}])
@pytest.mark.parametrize("circuit", [hydrogen, deep])
def test_all_circuits_share_their_qubits_and_training_transpiles_once(
    circuit, options, monkeypatch
):
    transpile, calls = placement.transpile, []
    monkeypatch.setattr(
        placement, "transpile", lambda *a, **k: calls.append(a) or transpile(*a, **k)
    )
    x = point(3) if circuit is hydrogen else point(27).reshape(3, 3, 3)
    with one_job(4, backend=FakeTorino(), simulates=False) as (device, ledger):
        gradient = qml.grad(node(circuit, device, **options))
        gradient(x)
        count = len(calls)
        gradient(x + 0.1), gradient(0 * x)
    first, *others = circuits_of(ledger)
    assert len(calls) == count == len(set(map(id, [first, *others])))
    assert count == 1 or options
    layouts = {tuple(c.layout.initial_index_layout(True)) for c in [first, *others]}
    assert len(layouts) == 1
    assert all(qubits_of(other) <= qubits_of(first) | set(*layouts) for other in others)


def test_circuits_that_join_different_wires_get_one_placement():
    tapes = [
        qml.tape.QuantumScript([X(0), qml.CNOT(pair)], [qml.probs(range(4))], 10)
        for pair in ([0, 1], [0, 2], [0, 3])
    ]
    backend = AerSimulator.from_backend(FakeGuadalupeV2(), noise_model=None)
    with one_job(4, backend=backend) as (device, ledger):
        results = qml.execute(tapes, device)
    assert [np.argmax(result) for result in results] == [0b1100, 0b1010, 0b1001]
    assert len({tuple(c.layout.initial_index_layout(True)) for c in circuits_of(ledger)}) == 1


def joined(pairs, x):
    for angle, pair in zip(x, pairs, strict=False):
        qml.IsingZZ(angle, pair)
        qml.Hadamard(pair[1])
    return qml.expval(Z(0))


def test_a_placement_does_not_depend_on_what_ran_before():
    ring = [(wire, (wire + 1) % 12) for wire in range(12)]

    def gates_of_ring(*earlier):
        with one_job(12, backend=FakeFez(), simulates=False, seed_transpiler=0) as (device, ledger):
            for pairs in (*earlier, ring):
                node(partial(joined, pairs), device)(point(12))
        return circuits_of(ledger)[-1].count_ops()["cz"]

    assert gates_of_ring(ring[:-1]) == gates_of_ring() == 24


def test_a_gradient_keeps_the_qubits_of_its_forward_pass_while_others_run():
    chain, star = [(0, 1), (1, 2), (2, 3)], [(0, 1), (0, 2), (0, 3)]
    with one_job(4, backend=FakeTorino(), simulates=False) as (device, ledger):
        first, second = (node(partial(joined, pairs), device) for pairs in (chain, star))
        qml.grad(lambda x: first(x) + second(x))(point(3))
    of_chain, of_star, *backward = (
        c.layout.initial_index_layout(True) for c in circuits_of(ledger)
    )
    assert of_chain != of_star and backward == [of_star, of_chain]


def test_a_gradient_keeps_its_qubits_if_its_circuit_runs_beside_another_meanwhile():
    chain, star = [(0, 1), (1, 2), (2, 3)], [(0, 1), (0, 2), (0, 3), (0, 1)]
    with one_job(4, backend=FakeTorino(), simulates=False) as (device, ledger):

        def loss(x):
            value = node(partial(joined, chain), device)(x)
            makers = (qml.tape.make_qscript(joined, shots=10) for _ in range(2))
            tapes = [make(p, np.ones(4)) for make, p in zip(makers, (chain, star), strict=True)]
            qml.execute(tapes, device)
            return value

        qml.grad(loss)(point(3))
    forward, beside, _, backward = (
        c.layout.initial_index_layout(True) for c in circuits_of(ledger)
    )
    assert backward == forward != beside


def test_a_change_of_the_target_drops_the_placements():
    backend = FakeGuadalupeV2()
    with one_job(2, backend=backend, simulates=False) as (device, ledger):
        node(rotations, device)(point(3))
        faulty = qubits_of(circuits_of(ledger)[0])
        working = frozenset(range(backend.num_qubits)) - faulty
        backend._target = placement._restricted(backend.target, working)
        node(rotations, device)(point(3))
    assert qubits_of(circuits_of(ledger)[1]) <= working


def test_a_rotation_by_zero_stays_on_its_side_of_a_difference():
    def circuit(t):
        qml.Hadamard(0)
        qml.IsingZZ(t, [0, 1])
        return qml.expval(X(0))

    with one_job(2, backend=FakeTorino(), simulates=False, optimization_level=3) as (
        device,
        ledger,
    ):
        pe.epsr(node(circuit, device))(qml.numpy.array(np.pi / 2))
    (pub,) = ledger.payloads[0]["pubs"]
    assert_allclose(pub.parameter_values.as_array().ravel(), [np.pi, 0])
    assert pub.circuit.count_ops()["cz"] == 2


def test_a_fake_backend_with_its_noise():
    with one_job(2, backend=FakeManilaV2(), simulator={"seed_simulator": 1}) as (device, _):
        gradient = qml.grad(node(rotations, device, 4000))(point(3))
    assert_allclose(gradient, exact(rotations, point(3)), atol=0.15)


def test_the_transpilers_settings_and_the_runtimes_options_are_passed_on():
    def circuit(t):
        qml.RX(t, 0)
        qml.CNOT([0, 1])
        return qml.expval(Z(0)), qml.probs([1])

    settings = {"initial_layout": [12, 15], "resilience_level": 2}
    settings |= {"options": {"dynamical_decoupling": {"enable": True}}}
    with one_job(2, is_real=True, **settings) as (device, ledger):
        qml.QNode(circuit, device, shots=100)(0.3)
    assert set(map(qubits_of, circuits_of(ledger))) == {frozenset([12, 15])}
    assert [job.get("resilience_level") for job in ledger.payloads] == [2, None]
    assert all(job["options"]["dynamical_decoupling"]["enable"] for job in ledger.payloads)


def test_a_session_gets_the_jobs(monkeypatch):
    run, sessions = Session._run, []
    monkeypatch.setattr(Session, "_run", lambda s, **k: sessions.append(s) or run(s, **k))
    backend = ideal()
    given = Session(backend)
    with one_job(2, backend=backend, session=given) as (device, _):
        qml.grad(node(rotations, device))(point(3))
        with qiskit_session(device) as inner:
            node(rotations, device)(point(3))
    assert sessions == [given, given, inner]


def test_a_call_is_split_only_at_ibms_limits(monkeypatch):
    def circuit(x):
        qml.AngleEmbedding(x, [0, 1])
        qml.CNOT([0, 1])
        return qml.probs([1])

    with one_job(2, simulates=False) as (device, ledger):
        for shots, rows in [(2_500_000, [4]), (3_000_000, [3, 1])]:
            ledger.jobs.clear()
            qnode = node(circuit, device, shots)
            pe.epsr(qnode)(point(2))
            assert list(map(len, ledger.jobs)) == rows
            assert pe.explain(qnode)(point(2)).num_jobs == len(rows)
    monkeypatch.setattr(pubs, "MOST_INSTRUCTIONS", 400)
    with one_job(2, backend=ideal()) as (device, ledger):
        gradient = pe.epsr(node(rotations, device, 4000))(point(3))
    assert len(ledger.jobs) > 1 and sum(ledger.counts) == 8 * 4000
    assert_allclose(gradient, exact(rotations, point(3)), atol=0.05)


@pytest.mark.parametrize(
    ("name", "size", "count"),
    [("qiskit.remote", 6, 1), ("qiskit.remote", 2, 0), ("epsr.ibm", 6, 0)],
)
def test_qiskit_remote_points_to_the_new_device_once(name, size, count):
    with ibm(2, simulates=False, name=name) as (device, _):
        qnode = node(rotations, device)
        assert ("epsr.ibm" in str(pe.explain(qnode)(point(size)))) == count
        with warnings.catch_warnings(record=True, action="always") as caught:
            qml.grad(qnode)(point(size)), qml.grad(qnode)(point(size))
    assert sum("epsr.ibm" in str(warning.message) for warning in caught) == count


def test_without_the_plugin_the_package_imports_and_the_device_says_what_to_install():
    code = """
import sys
sys.modules["pennylane_qiskit"] = sys.modules["qiskit"] = None
import pennylane as qml, pennylane_epsr
print("imported")
qml.device("epsr.ibm", wires=2, backend=None)
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.stdout == "imported\n"
    assert "ImportError" in done.stderr and "pip install pennylane-qiskit" in done.stderr


@pytest.mark.parametrize(
    "provider", [partial(one_job, backend=ideal()), braket, ionq], ids=["ibm", "braket", "ionq"]
)
def test_derivatives_in_the_inputs(provider):
    def circuit(x, weight):
        qml.RY(x, 0)
        qml.RY(x + weight, 1)
        return qml.expval(Z(0) @ Z(1))

    def loss(weight):
        return pe.input_derivatives(qnode, [2])(points, weight)[0].mean()

    points, weight = np.linspace(0, 1, 20), qml.numpy.array(0.4)
    with provider(2) as (device, ledger):
        qnode = qml.QNode(circuit, device, shots=4000, diff_method="epsr")
        report = pe.explain(loss)(weight)
        assert qml.grad(loss)(weight) == pytest.approx(2 * np.sin(2 * points + 0.4).mean(), abs=0.1)
    assert_submitted(report, ledger)
    assert report.forward.num_executions == 5 and report.num_executions == 10
