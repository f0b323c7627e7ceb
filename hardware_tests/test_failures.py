"""A job without results ends in an error. Only a failed task of a Braket batch is sent again."""

import threading

import numpy as np
import pennylane as qml
import pytest
from braket_service import REASON, Session
from ionq_service import GivenUp
from ledger import CANCELLED, FAILED, QUEUED
from pennylane_ionq.api_client import JobExecutionError
from providers import braket, ibm, ionq
from qiskit_ibm_runtime import exceptions
from test_providers import exact, hydrogen, node, point, rotations

pytestmark = pytest.mark.filterwarnings("ignore")

# The forward pass is job 0. The gradient has 8 circuits.
GRADIENT = {"allocation": "uniform", "cones": "off"}


@pytest.mark.parametrize(
    ("fate", "words"),
    [
        (FAILED, f"failed: {REASON}"),
        (CANCELLED, "was cancelled"),
        (QUEUED, "timed out.*still queued.*poll_timeout_seconds"),
    ],
)
@pytest.mark.parametrize(
    ("settings", "job", "submitted"),
    [
        ({}, 0, 1),
        ({}, 1, 2),
        ({"executables": 4}, 2, 3),
        ({"executables": None}, 2, 3),
        ({"executables": None, "parallel": True, "max_parallel": 8, "max_retries": 0}, 8, 9),
    ],
    ids=["forward pass", "one set", "two sets", "single tasks", "parallel tasks"],
)
def test_braket(settings, job, submitted, fate, words):
    with braket(2, fates={job: fate}, **settings) as (device, ledger):
        before = device._device, device._max_retries
        with pytest.raises(RuntimeError, match=f"quantum-task/{job} {words}"):
            qml.grad(node(rotations, device, **GRADIENT))(point(3))
    assert len(ledger.jobs) == submitted
    assert (device._device, device._max_retries) == before


@pytest.mark.parametrize(
    ("fate", "error"), [(FAILED, JobExecutionError), (CANCELLED, GivenUp), (QUEUED, GivenUp)]
)
def test_ionq(fate, error):
    """Its plugin has no time limit, and keeps waiting for a cancelled job too."""
    with ionq(2, fates={1: fate}) as (device, ledger), pytest.raises(error):
        qml.grad(node(rotations, device, **GRADIENT))(point(3))
    assert list(map(len, ledger.jobs)) == [1, 8]


@pytest.mark.parametrize(
    ("fate", "error"),
    [
        (FAILED, exceptions.RuntimeJobFailureError),
        (CANCELLED, exceptions.RuntimeInvalidStateError),
        (QUEUED, exceptions.RuntimeJobMaxTimeoutError),
    ],
)
@pytest.mark.parametrize(("name", "job"), [("qiskit.remote", 2), ("epsr.ibm", 1)])
def test_ibm(name, job, fate, error):
    words = f"job-{job} gave no result" if name == "epsr.ibm" else None
    with (
        ibm(2, is_real=True, fates={job: fate}, name=name) as (device, ledger),
        pytest.raises(error, match=words),
    ):
        qml.grad(node(rotations, device, **GRADIENT))(point(3))
    assert len(ledger.jobs) == job + 1


@pytest.mark.parametrize("executables", [100, None])
def test_an_interrupt_names_brakets_task(executables, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    with braket(2, executables=executables) as (device, _):
        monkeypatch.setattr(Session, "retrieve_s3_object_body", interrupt)
        with pytest.raises(KeyboardInterrupt, match="quantum-task/0"):
            node(rotations, device)(point(3))


def test_brakets_program_set_is_not_retried():
    with (
        braket(2, fates={1: FAILED}, max_retries=3) as (device, ledger),
        pytest.raises(RuntimeError, match="A program set never is"),
    ):
        qml.grad(node(rotations, device, **GRADIENT))(point(3))
    assert len(ledger.jobs) == 2


PARALLEL = {"executables": None, "parallel": True, "max_parallel": 8, "max_retries": 2}


def test_braket_retries_a_failed_task_as_the_user_has_set():
    with braket(2, fates={3: FAILED, 9: FAILED}, **PARALLEL) as (device, ledger):
        gradient = qml.grad(node(rotations, device, **GRADIENT))(point(3))
    assert len(ledger.jobs) == 1 + 8 + 2
    np.testing.assert_allclose(gradient, exact(rotations, point(3)), atol=0.09)


@pytest.mark.parametrize(
    ("fates", "words", "submitted"),
    [
        ({3: FAILED, 9: FAILED, 10: FAILED}, "task/10 failed", 11),
        ({8: CANCELLED}, "task/8 was cancelled", 9),
        ({8: QUEUED}, "task/8 timed out", 9),
        ({3: FAILED, 8: CANCELLED}, "task/8 was cancelled", 9),
        ({3: FAILED, 9: CANCELLED}, "task/9 was cancelled", 10),
    ],
)
def test_braket_retries_nothing_else(fates, words, submitted):
    with (
        braket(2, fates=fates, **PARALLEL) as (device, ledger),
        pytest.raises(RuntimeError, match=words),
    ):
        qml.grad(node(rotations, device, **GRADIENT))(point(3))
    assert len(ledger.jobs) == submitted


def test_no_other_thread_sees_brakets_device_change():
    with braket(2, **PARALLEL) as (device, ledger):
        plugin, take, seen = getattr(device, "target_device", device), ledger.take, set()

        def looking(*args):
            seen.add((id(plugin._device), plugin._max_retries, threading.get_ident()))
            return take(*args)

        before, ledger.take = (id(plugin._device), plugin._max_retries), looking
        qml.grad(node(rotations, device, **GRADIENT))(point(3))
    assert {entry[:2] for entry in seen} == {before} and len(seen) > 1


def test_trying_again_pays_only_for_what_the_cache_lacks():
    def jobs(fates):
        with ionq(4, fates=fates, error_mitigation={"debiasing": False}) as (device, ledger):
            gradient = qml.grad(node(hydrogen, device).update(cache={}))
            if fates:
                with pytest.raises(JobExecutionError):
                    gradient(point(3))
            np.testing.assert_allclose(gradient(point(3)), exact(hydrogen, point(3)), atol=0.03)
        return ledger.jobs

    undisturbed = jobs({})
    assert len(undisturbed) > 3  # the forward pass, and at least three calls of the gradient
    assert sorted(jobs({3: FAILED})) == sorted([*undisturbed, undisturbed[3]])
