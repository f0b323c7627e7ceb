"""A job that fails, is cancelled or times out ends in an error, and is never submitted again."""

import pennylane as qml
import pytest
from braket_service import REASON
from ionq_service import GivenUp
from ledger import CANCELLED, FAILED, QUEUED
from pennylane_ionq.api_client import JobExecutionError
from providers import braket, ibm, ionq
from qiskit_ibm_runtime import exceptions
from test_providers import node, point, rotations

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
        ({"executables": None, "parallel": True, "max_parallel": 8}, 8, 9),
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
def test_ibm(fate, error):
    with ibm(2, is_real=True, fates={2: fate}) as (device, ledger), pytest.raises(error):
        qml.grad(node(rotations, device, **GRADIENT))(point(3))
    assert len(ledger.jobs) == 3
