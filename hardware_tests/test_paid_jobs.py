"""`epsr.ibm` loses no job that is paid for, and pays for none twice."""

from concurrent.futures import ThreadPoolExecutor
from copy import copy
from functools import partial
from json import JSONDecodeError

import jax
import numpy as np
import pennylane as qml
import pytest
from ibm_service import blank_result, client_of, exact_result
from ledger import FAILED
from numpy.testing import assert_allclose
from pennylane import Z
from providers import ibm
from qiskit.primitives import PrimitiveResult
from qiskit_ibm_runtime import exceptions
from qiskit_ibm_runtime.api.exceptions import RequestsApiError
from qiskit_ibm_runtime.fake_provider import FakeManilaV2, FakeTorino
from test_providers import exact, node, point, rotations

from pennylane_epsr._ibm import submitting

pytestmark = pytest.mark.filterwarnings("ignore")

machine = partial(ibm, 2, name="epsr.ibm", is_real=True, backend=FakeManilaV2())
exact_machine = partial(machine, answer=exact_result)


def outage():
    return RequestsApiError("The connection was reset")


@pytest.fixture(autouse=True)
def no_pauses(monkeypatch):
    monkeypatch.setattr(submitting, "PAUSES", (0, 0, 0))


def both_primitives(x):
    qml.RY(x, 0)
    return qml.expval(Z(0)), qml.probs([0])


@pytest.mark.parametrize("step", ["poll", "download"])
@pytest.mark.parametrize(
    "error", [outage(), RequestsApiError("Bad gateway", 502), ConnectionResetError()], ids=repr
)
def test_a_passing_error_is_waited_out(step, error):
    with exact_machine() as (device, ledger):
        client_of(device).errors[step] += [None, error, error, error]
        gradient = qml.grad(node(rotations, device))(point(3))
    assert len(ledger.jobs) == 2 and not client_of(device).errors[step]
    assert_allclose(gradient, exact(rotations, point(3)), atol=1e-6)


@pytest.mark.parametrize("step", ["poll", "download"])
@pytest.mark.parametrize("cache", [False, True])
@pytest.mark.parametrize(
    ("errors", "kind"),
    [
        ([outage()] * 4, RequestsApiError),
        ([RequestsApiError("Unauthorized", 401)], RequestsApiError),
        ([KeyboardInterrupt], KeyboardInterrupt),
    ],
    ids=["outage", "login", "interrupt"],
)
def test_trying_again_picks_the_job_up(step, cache, errors, kind):
    with exact_machine() as (device, ledger):
        client_of(device).errors[step] += [None, *errors]
        gradient = qml.grad(node(rotations, device).update(cache={} if cache else False))
        with pytest.raises(kind, match="job-1"):
            gradient(point(3))
        assert_allclose(gradient(point(3)), exact(rotations, point(3)), atol=1e-6)
    forward, shifted, *again = ledger.jobs
    assert again == ([] if cache else [forward]) and len(shifted) > 1


def test_the_cap_can_be_raised_to_reach_a_kept_job():
    with exact_machine(max_usage=8) as (device, ledger):
        client_of(device).errors["poll"] += [None, KeyboardInterrupt]
        gradient = qml.grad(node(rotations, device))
        with pytest.raises(KeyboardInterrupt):
            gradient(point(3))
        with pytest.raises(RuntimeError, match=r"raise `device.max_usage`.$"):
            gradient(point(3))
        device.max_usage += 3
        assert_allclose(gradient(point(3)), exact(rotations, point(3)), atol=1e-6)
    assert len(ledger.jobs) == 3


def test_a_job_is_handed_out_once_and_only_for_its_own_rows():
    with exact_machine() as (device, ledger):
        qnode = node(rotations, device)
        client_of(device).errors["poll"] += [KeyboardInterrupt]
        with pytest.raises(KeyboardInterrupt):
            qnode(point(3))
        others = [partial(qnode, point(3) + 1e-9), partial(qml.set_shots(qnode, 2000), point(3))]
        counts = []
        for call in [*others, partial(qnode, point(3)), partial(qnode, point(3))]:
            call()
            counts.append(len(ledger.jobs))
    assert counts == [2, 3, 3, 4]


def test_of_two_threads_only_one_gets_a_kept_job():
    with exact_machine() as (device, ledger):
        tape = qml.tape.make_qscript(rotations, shots=1000)(np.array(point(3)))
        client_of(device).errors["poll"] += [KeyboardInterrupt]
        with pytest.raises(KeyboardInterrupt):
            qml.execute([tape], device)
        with ThreadPoolExecutor(2) as pool:
            list(pool.map(partial(qml.execute, device=device), [[tape], [tape]]))
    assert len(ledger.jobs) == 2


def test_under_jax_the_job_of_both_passes_is_picked_up():
    with exact_machine() as (device, ledger):
        gradient, x = jax.grad(node(rotations, device)), jax.numpy.array(point(3))
        client_of(device).errors["poll"] += [KeyboardInterrupt]
        with pytest.raises(KeyboardInterrupt):
            gradient(x)
        assert_allclose(gradient(x), exact(rotations, point(3)), atol=1e-5)
    assert len(ledger.jobs) == 1


@pytest.mark.parametrize("failing", [0, 1])
def test_if_one_of_two_jobs_fails_only_that_one_is_sent_again(failing):
    with machine(fates={failing: FAILED}) as (device, ledger):
        qnode = node(both_primitives, device)
        with pytest.raises(exceptions.RuntimeJobFailureError, match=f"the jobs job-{1 - failing},"):
            qnode(0.3)
        qnode(0.3)
    assert len(ledger.jobs) == 3 and ledger.jobs[2] == ledger.jobs[failing]


def test_a_kept_job_that_the_user_has_cancelled_ends_in_an_error():
    with machine() as (device, ledger):
        qnode, client = node(rotations, device), client_of(device)
        client.errors["poll"] += [KeyboardInterrupt]
        with pytest.raises(KeyboardInterrupt):
            qnode(point(3))
        client.job_cancel("job-0")
        with pytest.raises(exceptions.RuntimeInvalidStateError, match="job-0"):
            qnode(point(3))
        assert len(ledger.jobs) == 1
        qnode(point(3))
    assert len(ledger.jobs) == 2


def test_a_refused_second_job_leaves_the_first_counted_and_kept():
    with machine() as (device, ledger), qml.Tracker(device) as tracker:
        qnode = node(both_primitives, device)
        client_of(device).errors["submission"] += [None, RequestsApiError("Too many jobs", 400)]
        with pytest.raises(exceptions.IBMRuntimeError, match="job-0"):
            qnode(0.3)
        assert tracker.totals["shots"] == sum(ledger.counts) and tracker.totals["jobs"] == 1
        qnode(0.3)
    assert tracker.history["job_ids"] == ["job-0", "job-1"] and len(ledger.jobs) == 2
    assert tracker.totals["shots"] == sum(ledger.counts)


@pytest.mark.parametrize("compiled", [lambda function: function, jax.jit], ids=["plain", "jit"])
def test_an_error_while_results_are_unpacked_names_the_job(compiled):
    def unexpected(program, inputs):
        return PrimitiveResult([*blank_result(program, inputs)] * 2, {"version": 2})

    with (
        machine(answer=unexpected) as (device, _),
        qml.Tracker(device) as tracker,
        pytest.raises(Exception, match="the jobs job-0,") as caught,
    ):
        compiled(node(rotations, device))(jax.numpy.ones(3)).block_until_ready()
    assert "job-0" in str(caught.value) and tracker.history["job_ids"] == ["job-0"]


@pytest.mark.parametrize(
    "measure", [qml.probs, partial(qml.counts, all_outcomes=True)], ids=["probs", "counts"]
)
def test_results_beyond_the_memory_are_refused_before_they_are_paid_for(measure):
    with ibm(40, name="epsr.ibm", is_real=True, backend=FakeTorino()) as (device, ledger):
        with pytest.raises(ValueError, match="GiB of memory"):
            qml.QNode(lambda: measure(), device, shots=10)()
        assert not ledger.jobs
        assert qml.QNode(lambda: qml.counts(), device, shots=10)() == {"0" * 40: 10}


@pytest.mark.parametrize(("step", "jobs_at_first"), [("reply", 1), ("submission", 0)])
@pytest.mark.parametrize(
    "error",
    [outage(), KeyboardInterrupt, JSONDecodeError("Expecting value", "", 0)],
    ids=["outage", "interrupt", "unreadable"],
)
def test_a_job_without_a_reply_is_found_by_its_tag(step, jobs_at_first, error):
    with exact_machine(environment={"job_tags": ["mine"]}) as (device, ledger):
        qnode, client = node(rotations, device), client_of(device)
        client.errors[step] += [copy(error)]
        with pytest.raises(BaseException, match="the tag epsr-") as caught:
            qnode(point(3))
        assert len(ledger.jobs) == jobs_at_first
        client.errors["search"] += [outage()]
        with pytest.raises(RequestsApiError, match="looking for its job with the tag epsr-"):
            qnode(point(3))
        assert len(ledger.jobs) == jobs_at_first
        with qml.Tracker(device) as tracker:
            value = qnode(point(3))
        assert len(ledger.jobs) == 1 and tracker.history["job_ids"] == ["job-0"]
        qnode(point(3))
    (mine, first), (_, second) = (tags for _, tags in client.tags.values())
    assert mine == "mine" and first != second and (first in str(caught.value)) == jobs_at_first
    assert_allclose(value, qml.QNode(rotations, qml.device("default.qubit"))(point(3)))
