"""`epsr.ibm`: the size of its rows, the seconds of its jobs, and the cap on those seconds."""

import re
from functools import partial
from pathlib import Path

import numpy as np
import pennylane as qml
import pytest
from ibm_service import client_of, exact_result
from numpy.testing import assert_allclose
from pennylane import X, Y, Z
from providers import braket, ibm
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime.exceptions import IBMInputValueError
from qiskit_ibm_runtime.fake_provider import FakeGuadalupeV2, FakeManilaV2
from test_one_job import assert_submitted, circuits_of
from test_providers import exact, hydrogen, node, point, rotations

import pennylane_epsr as pe

pytestmark = pytest.mark.filterwarnings("ignore")

machine = partial(ibm, name="epsr.ibm", is_real=True, backend=FakeManilaV2())

# `FakeManilaV2` waits so many seconds between two shots.
DELAY = 250e-6

EXTRAPOLATING = [
    {"resilience_level": 2},
    {"resilience": {"zne_mitigation": True, "zne": {"extrapolator": "linear"}}},
]


def turns(x):
    for index, angle in enumerate(x):
        qml.RY(angle, index % 2)
        qml.CNOT([index % 2, 1 - index % 2])
        qml.RX(0.4, 0)
    return qml.expval(Z(0) @ Z(1))


def test_executions_with_equal_shots_get_one_row_each():
    with machine(2, resilience_level=0) as (device, ledger):
        pe.epsr(node(turns, device, 100_000))(point(84))
    assert ledger.counts == [100_000] * 168


@pytest.mark.parametrize("shots", [1000, 100_000])
def test_the_row_is_large_and_costs_little_variance(shots):
    on_any_device = pe.explain(node(hydrogen, qml.device("default.qubit"), shots, cones="wires"))
    with machine(4, resilience_level=0) as (device, ledger):
        qnode = node(hydrogen, device, shots)
        report = pe.explain(qnode)(point(3))
        pe.epsr(qnode)(point(3))
    finest = on_any_device(point(3))
    assert report.noise**2 * report.total_shots <= 1.08 * finest.noise**2 * finest.total_shots
    assert len(ledger.counts) < 10 * report.num_executions and ledger.counts[0] >= shots / 10


def test_the_tapes_of_a_call_agree_on_one_row():
    def loss(x):
        tapes = [qml.tape.make_qscript(each, shots=1000)(x) for each in (hydrogen, turns)]
        return sum(qml.execute(tapes, device, diff_method="epsr"))

    with machine(4, answer=exact_result, resilience_level=0) as (device, ledger):
        report, gradient = pe.explain(loss)(point(3)), qml.grad(loss)(point(3))
    assert_allclose(gradient, exact(hydrogen, point(3)) + exact(turns, point(3)), atol=1e-6)
    assert_submitted(report, ledger)
    assert len(ledger.jobs) == 2 and report.total_shots <= report.baseline.total_shots


@pytest.mark.parametrize("settings", EXTRAPOLATING)
@pytest.mark.parametrize("options", [{}, {"budget": "match"}, {"budget": 30_000, "seed": 0}])
def test_under_extrapolation_no_row_is_smaller_than_the_users_shots(settings, options):
    with machine(4, **settings) as (device, ledger):
        qnode = node(hydrogen, device, 4096, **options)
        report = pe.explain(qnode)(point(3))
        qml.grad(qnode)(point(3))
    assert min(ledger.counts) >= 4096
    assert_submitted(report, ledger)
    assert report.total_shots <= (30_000 if "seed" in options else report.baseline.total_shots)


@pytest.mark.parametrize("options", [{}, {"budget": "match"}, {"budget": 100_000}])
def test_under_extrapolation_each_tape_of_a_call_keeps_its_own_shots(options):
    def loss(x):
        first = qml.tape.make_qscript(turns, shots=64)(x)
        second = qml.tape.make_qscript(rotations, shots=4096)(x)
        return sum(qml.execute([first, second], device, "epsr", gradient_kwargs=options))

    with machine(2, answer=exact_result, resilience_level=2) as (device, ledger):
        report, gradient = pe.explain(loss)(point(3)), qml.grad(loss)(point(3))
    assert_allclose(gradient, exact(turns, point(3)) + exact(rotations, point(3)), atol=1e-6)
    assert_submitted(report, ledger)
    pubs = [pub for job in ledger.payloads for pub in job["pubs"]]
    of_second = [pub for pub in pubs if pub.circuit.count_ops()["cx"] == 4]
    assert len(of_second) >= 2 and all(round(pub.precision**-2) >= 4096 for pub in of_second)


def test_a_row_above_the_users_shots_is_chosen_only_if_a_long_circuit_would_fit():
    def long(x):
        for _ in range(500):
            qml.CNOT([0, 1]), qml.CNOT([1, 0])
            qml.RX(0.1, 0)
        return turns(x)

    with machine(2, resilience_level=2, max_execution_time=80) as (device, ledger):
        qml.grad(node(long, device, 1024, budget=34_000))(point(1))
    assert 30_000 < sum(ledger.counts[1:]) <= 34_000


@pytest.mark.parametrize("shots", [40, 100, 1000, 5000])
@pytest.mark.parametrize("options", [{}, {"budget": "match"}])
def test_under_extrapolation_qiskit_remote_keeps_the_shots_too(shots, options):
    with machine(4, name="qiskit.remote", resilience_level=2) as (device, ledger):
        qnode = node(hydrogen, device, shots, **options)
        report = pe.explain(qnode)(point(3))
        qml.grad(qnode)(point(3))
    assert_submitted(report, ledger)
    assert (
        min(ledger.counts) >= min(shots, 4992) and report.total_shots <= report.baseline.total_shots
    )


@pytest.mark.parametrize("name", ["qiskit.remote", "epsr.ibm"])
def test_under_extrapolation_a_fake_backend_keeps_the_shots_as_its_processor_does(name):
    def circuit(x):
        qml.RY(x[0], 0)
        qml.CRX(x[1], [0, 1])
        return qml.expval(Z(1) + 0.2 * Y(1))

    counts = {}
    for is_real in (True, False):
        with machine(2, name=name, is_real=is_real, resilience_level=2) as (device, ledger):
            qml.grad(node(circuit, device, 100))(point(2))
        counts[is_real] = ledger.counts
    assert counts == {True: [128] * 14, False: [100] * 14}


def test_under_extrapolation_the_small_tapes_of_a_bare_transform_are_refused():
    tape = qml.tape.make_qscript(rotations, shots=1024)(point(3))
    with machine(2, resilience_level=2) as (device, ledger):
        with pytest.raises(ValueError, match="could not see the device"):
            qml.execute(pe.epsr(tape)[0], device)
        assert not ledger.jobs
        for shots in (1024, (1024, 1024)):
            qml.execute(pe.epsr(tape.copy(shots=shots), allocation="uniform")[0], device)
    assert set(ledger.counts) == {1024}


def test_gates_that_a_transform_on_the_device_adds_are_refused_by_name():
    folding, extrapolation = qml.noise.fold_global, qml.noise.richardson_extrapolate
    with machine(2) as (device, ledger):
        folded = qml.noise.mitigate_with_zne(device, [1, 3], folding, extrapolation)
        with pytest.raises(ValueError, match=r"added the gate Adjoint.*resilience_level=2"):
            node(rotations, folded)(point(3))
    assert not ledger.jobs


def test_in_local_mode_a_refused_submission_uses_no_seconds():
    with ibm(2, name="epsr.ibm", basis_gates=["u", "cz"]) as (device, _):
        with pytest.raises(IBMInputValueError):
            node(rotations, device)(point(3))
        assert device.usage == 0


@pytest.mark.parametrize("name", ["epsr.ibm", "qiskit.remote"])
@pytest.mark.parametrize("level", [0, 1, 2])
@pytest.mark.parametrize("count", [1000, 10_000])
def test_a_nested_derivative_costs_no_more_although_the_shots_are_rounded(name, level, count):
    def shots(method):
        with machine(2, name=name, resilience_level=level) as (device, ledger):
            qnode = qml.QNode(turns, device, diff_method=method, shots=count, max_diff=2)
            qml.jacobian(qml.grad(qnode))(point(2))
        return sum(ledger.counts)

    assert shots("epsr") <= shots("parameter-shift")


def test_a_simulator_has_no_time_limit():
    settings = {"backend": AerSimulator(), "simulates": False, "max_execution_time": 30}
    with ibm(2, name="epsr.ibm", **settings) as (device, ledger):
        node(rotations, device, 10**8)(point(3))
    assert ledger.jobs == [[10**8]]


def test_under_extrapolation_each_entry_of_a_shot_vector_is_one_row():
    with machine(2, resilience_level=2) as (device, ledger):
        qnode = node(rotations, device, (1024, 4096, 1024))
        qnode(point(3))
        assert sorted(ledger.jobs) == [[1024, 1024], [4096]]
        with pytest.raises(ValueError, match="entries of a shot vector must be equal"):
            pe.epsr(qnode)(point(3))
    assert len(ledger.jobs) == 2


@pytest.mark.parametrize("settings", [{}, {"resilience_level": 0}])
def test_match_takes_the_saving_in_whole_rows(settings):
    with machine(4, answer=exact_result, **settings) as (device, ledger):
        qnode = node(hydrogen, device, 4096, budget="match")
        report = pe.explain(qnode)(point(3))
        assert_allclose(qml.grad(qnode)(point(3)), exact(hydrogen, point(3)), atol=1e-6)
    assert_submitted(report, ledger)
    assert report.total_shots < report.baseline.total_shots / 3
    assert report.noise <= report.baseline.noise


@pytest.mark.parametrize(
    ("settings", "runs_of_each_shot"),
    [
        ({"resilience_level": 0}, 1),
        ({"resilience_level": 2}, 3),
        ({"resilience": {"zne_mitigation": True, "zne": {"noise_factors": [1, 2, 3, 4]}}}, 4),
        ({"resilience": {"pec_mitigation": True, "pec": {"max_overhead": 2}}}, 2),
    ],
)
def test_a_call_is_split_below_the_time_limit(settings, runs_of_each_shot):
    limit = 400 if "pec_mitigation" in settings.get("resilience", {}) else 40
    with machine(2, answer=exact_result, max_execution_time=limit, **settings) as (device, ledger):
        qnode = node(turns, device, 320 * limit)
        report = pe.explain(qnode)(point(6))
        assert_allclose(qml.grad(qnode)(point(6)), exact(turns, point(6)), atol=1e-6)
    assert_submitted(report, ledger)
    seconds = [2 + sum(job) * runs_of_each_shot * DELAY for job in ledger.jobs]
    assert report.num_jobs > 1 and max(seconds) < 0.8 * limit


def test_a_call_is_split_below_three_hours():
    with machine(2, resilience_level=0, execution={"rep_delay": 500e-6}) as (device, ledger):
        pe.epsr(node(turns, device, 2_000_000))(point(6))
    assert len(ledger.jobs) == 2 and max(map(sum, ledger.jobs)) * 500e-6 < 3 * 3600


def test_a_row_that_cannot_fit_is_refused():
    refused = pytest.raises(ValueError, match=r"One row of 100,000 shots.*max_execution_time")
    with machine(2, max_execution_time=10) as (device, ledger), refused:
        node(rotations, device, 100_000)(point(3))
    assert not ledger.jobs


@pytest.mark.parametrize("name", ["epsr.ibm", "qiskit.remote"])
@pytest.mark.parametrize("delay", [None, 500e-6])
def test_the_report_estimates_the_seconds(name, delay):
    settings = {"resilience_level": 0} | ({"execution": {"rep_delay": delay}} if delay else {})
    with machine(2, name=name, **settings) as (device, _):
        report = pe.explain(node(rotations, device))(point(3))
    for bill in (report, report.forward, report.baseline):
        least = 2 * bill.num_jobs + bill.total_shots * (delay or DELAY)
        assert least < bill.usage <= least + bill.total_shots * 101e-6
    printed = " ".join(str(report).split())
    assert "seconds" in printed and f"{report.usage:.1f}" in printed and "estimate" in printed


def test_the_backends_own_delay_counts():
    backend = FakeManilaV2()
    backend._conf_dict["default_rep_delay"] = 4000  # in microseconds
    with machine(2, backend=backend, resilience_level=0) as (device, _):
        assert pe.explain(node(rotations, device))(point(3)).forward.usage > 2 + 4


def test_other_devices_have_no_seconds():
    with braket(2) as (remote, _):
        for device in (remote, qml.device("default.qubit")):
            report = pe.explain(node(rotations, device))(point(3))
            assert {report.usage, report.forward.usage, report.baseline.usage} == {None}
            assert "seconds" not in str(report)


def test_growth_counts_the_gates_after_routing():
    x = point(72).reshape(4, 6, 3)

    def circuit(x):
        qml.StronglyEntanglingLayers(x, range(6))
        return qml.expval(Z(0))

    with machine(7, backend=FakeGuadalupeV2(), seed_transpiler=0) as (device, ledger):
        qnode = node(circuit, device, max_growth=2)
        report = pe.explain(qnode)(x)
        qml.grad(qnode)(x)
    forward, *shifted = (sent.count_ops()["cx"] for sent in circuits_of(ledger))
    assert report.growth == pytest.approx(max(shifted) / forward) and report.growth > 1


def test_the_cap_refuses_a_call_before_any_of_its_jobs_is_sent():
    def both(x):
        qml.RY(x, 0)
        return qml.expval(Z(0)), qml.probs([0])

    with machine(2, max_usage=7, resilience_level=0) as (device, ledger):
        qnode = node(both, device)
        qnode(0.3)
        assert len(ledger.jobs) == 2 and device.usage == pytest.approx(4.5, abs=0.1)
        for tried in (qnode, node(both, qml.transforms.merge_rotations(device))):
            with pytest.raises(RuntimeError, match=r"needs about 4.5 s.*used 4.5 s.*of 7 s"):
                tried(0.3)
        assert len(ledger.jobs) == 2
        client_of(device).usages["job-0"] = 0.1  # IBM's figure takes the place of the estimate
        qnode(0.3)
        client_of(device).usages["job-1"] = 50
        assert device.usage == pytest.approx(0.1 + 50 + 4.5, abs=0.1)


def test_the_cap_holds_on_a_fake_backend_and_explain_spends_none_of_it():
    with ibm(2, name="epsr.ibm", simulates=False, max_usage=12) as (device, ledger):
        qnode = node(rotations, device)
        report = pe.explain(qnode)(point(3))
        assert device.usage == 0
        qml.grad(qnode)(point(3))
        assert device.usage == pytest.approx(report.usage + report.forward.usage)
        with pytest.raises(RuntimeError, match="max_usage"):
            qml.grad(qnode)(point(3))
    assert device.usage <= 12 and len(ledger.jobs) == 3


@pytest.mark.parametrize("cap", [-1, "10 min", np.nan])
def test_a_bad_cap_is_refused(cap):
    with pytest.raises((TypeError, ValueError), match="max_usage"), machine(2, max_usage=cap):
        pass


@pytest.mark.parametrize("method", ["epsr", "parameter-shift"])
def test_commuting_groups_count_as_the_bases_that_ibm_runs(method):
    words = [X(0) @ X(1), Y(0) @ Y(1), Z(0) @ Z(1)]

    def circuit(x):
        qml.RY(x[0], 0)
        qml.RX(x[1], 1)
        return qml.expval(qml.Hamiltonian([1, 2, 3], words, grouping_type="commuting"))

    with machine(2, answer=exact_result) as (device, ledger), qml.Tracker(device) as tracker:
        qnode = qml.QNode(circuit, device, diff_method=method, shots=1024)
        report = pe.explain(qnode)(point(2))
        assert_allclose(qml.grad(qnode)(point(2)), exact(circuit, point(2)), atol=1e-6)
    assert ledger.jobs[0] == [1024] * 3 and report.forward.total_shots == 3 * 1024
    assert tracker.totals["shots"] == sum(ledger.counts)


@pytest.mark.parametrize(
    "setting",
    [{"max_execution_time": "an hour"}, {"twirling": {"num_randomizations": "many"}}],
    ids=["time", "twirling"],
)
def test_a_limit_that_cannot_be_read_is_an_error(setting):
    refused = pytest.raises(ValueError, match=f"setting `{next(iter(setting))}")
    with machine(2, **setting) as (device, ledger), refused:
        node(rotations, device)(point(3))
    assert not ledger.jobs


def test_brakets_range_must_be_given_if_it_cannot_be_read():
    with braket(2, (100, 5000)) as (device, ledger):
        vars(device._device.properties.service)["shotsRange"] = "100 to 5000"
        with pytest.raises(ValueError, match=r"`service.shotsRange`.*shot_range="):
            qml.grad(node(rotations, device))(point(3))
        assert not ledger.jobs
        qml.grad(node(rotations, device, shot_range=(100, 5000)))(point(3))
    assert len(ledger.jobs) > 1


def test_the_page_on_ibm_prints_what_it_says(capsys):
    page = (Path(__file__).parents[1] / "docs/ibm.md").read_text("utf-8")
    examples, names = re.findall(r"```python\n(.*?)```\n\n```text\n(.*?)```", page, re.DOTALL), {}
    assert len(examples) == page.count("```python") == 3
    for code, expected in examples:
        exec(code, names)
        assert capsys.readouterr().out == expected
