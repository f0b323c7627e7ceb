"""The real plugins' devices, over stand-ins that run in this process and keep the bill."""

from contextlib import contextmanager
from types import SimpleNamespace
from unittest import mock

import pennylane as qml
from braket_service import braket
from ibm_service import ibm
from ionq_service import ionq
from iqm.iqm_client import JobStatus
from ledger import Ledger, Refused
from pennylane_iqm import IQMDevice

__all__ = ["Refused", "aqt", "braket", "ibm", "ionq", "iqm"]


@contextmanager
def iqm(wires):
    """Every outcome is 0, so only the bill is of use."""
    ledger = Ledger()

    def submit_circuits(circuits, shots, **_):
        ledger.take(len(circuits), shots)
        keys = [
            [step.args["key"] for step in circuit.instructions if step.name == "measure"]
            for circuit in circuits
        ]
        result = [dict.fromkeys(measured, [[0]] * shots) for measured in keys]
        return SimpleNamespace(update=lambda: JobStatus.COMPLETED, result=lambda: result)

    client = SimpleNamespace(submit_circuits=submit_circuits)
    settings = {"server_url": "stand-in", "use_connectivity": False, "optimize_layout": False}
    with mock.patch("pennylane_iqm.device.IQMClient", lambda *_, **__: client):
        yield IQMDevice(wires=wires, **settings), ledger


@contextmanager
def aqt(wires):
    """Every outcome is 0, so only the bill is of use."""
    ledger = Ledger((1, 2000))

    def submit(method, url, request, headers):
        ledger.take(1, request["repetitions"])
        job = {"id": "1", "status": "finished", "samples": [0] * request["repetitions"]}
        return SimpleNamespace(status_code=200, json=lambda: job)

    with mock.patch("pennylane_aqt.device.submit", submit):
        yield qml.device("aqt.sim", wires=wires, api_key="none"), ledger
