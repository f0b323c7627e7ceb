"""IBM behind its runtime's API client. The primitives, the service and its jobs all run.

A backend that is no `IBMBackend` runs in the runtime's local mode, which has no client. There the
jobs are only noted on their way into that mode.
"""

import json
import math
from collections import defaultdict
from contextlib import contextmanager
from unittest import mock

import numpy as np
import pennylane as qml
from ledger import CANCELLED, COMPLETED, QUEUED, Ledger
from qiskit.primitives import DataBin, PrimitiveResult, PubResult, StatevectorEstimator
from qiskit.primitives.containers import BitArray, SamplerPubResult
from qiskit.quantum_info import PauliList
from qiskit_ibm_runtime import IBMBackend, QiskitRuntimeService, RuntimeEncoder
from qiskit_ibm_runtime.fake_provider import FakeGuadalupeV2
from qiskit_ibm_runtime.fake_provider.local_service import QiskitRuntimeLocalService

RAN_TOO_LONG = 1305


def bases_of(program, pub):
    """The Estimator runs each row once for each group of words that commute wire by wire."""
    if program == "sampler":
        return 1
    words = sorted({word for observable in pub.observables.ravel().tolist() for word in observable})
    return len(PauliList(words).group_qubit_wise_commuting())


def billed(program, inputs, is_machine, obeys_shots=False):
    """The executions of a job and the shots of each.

    The shots are those of `calculate_twirling_shots` in qiskit-ibm-runtime 0.52.1. With
    `obeys_shots`, they are what the `TwirlingOptions` of 0.45.1 say where both sizes are given.
    """
    pubs, twirling = inputs["pubs"], inputs["options"].get("twirling", {})
    rows = sum(pub.parameter_values.size * bases_of(program, pub) for pub in pubs)
    (shots,) = {
        pub.shots if program == "sampler" else math.ceil(1 / pub.precision**2) for pub in pubs
    }
    level = inputs.get("resilience_level", 1) if is_machine and program == "estimator" else 0
    if not (level >= 1 or twirling.get("enable_measure") or twirling.get("enable_gates")):
        return rows, shots
    each = twirling.get("shots_per_randomization", "auto")
    count = twirling.get("num_randomizations", "auto")
    if obeys_shots and "auto" not in (each, count):
        return rows, shots
    if each == "auto":
        each = max(64, math.ceil(shots / 32)) if count == "auto" else math.ceil(shots / count)
    return rows, each * (math.ceil(shots / each) if count == "auto" else count)


def blank_result(program, inputs):
    """Every mean and every outcome is 0, so only the bill is of use."""

    def of_pub(pub):
        if program == "sampler":
            (register,) = pub.circuit.cregs
            zeros = np.zeros((*pub.shape, pub.shots, math.ceil(register.size / 8)), np.uint8)
            bits = BitArray(zeros, register.size)
            return SamplerPubResult(DataBin(**{register.name: bits}, shape=pub.shape))
        zeros = np.zeros(pub.shape)
        data = DataBin(evs=zeros, stds=zeros, shape=pub.shape)
        return PubResult(data, {"target_precision": pub.precision})

    return PrimitiveResult(list(map(of_pub, inputs["pubs"])), {"version": 2})


def exact_result(program, inputs):
    """The Estimator's means without any noise."""
    assert program == "estimator"
    pubs = [(pub.circuit, pub.observables, pub.parameter_values) for pub in inputs["pubs"]]
    return StatevectorEstimator().run(pubs).result()


class Client:
    """A job that stays queued is cancelled by the service, as it has run too long.

    Attributes:
        errors: what the next calls of each step raise, in turn. None lets a call through. The steps
            are "submission", "reply", "poll", "download" and "search".
        usages: the seconds that the service states for each job, by the job's id.
    """

    _instance = None

    def __init__(self, ledger, fake, obeys_shots, answer):
        self.ledger, self.fake, self.obeys_shots, self.answer = ledger, fake, obeys_shots, answer
        self.jobs, self.tags, self.usages, self.errors = {}, {}, {}, defaultdict(list)

    def _reach(self, step):
        if self.errors[step] and (error := self.errors[step].pop(0)) is not None:
            raise error

    def backend_properties(self, name, **_):
        return json.loads(json.dumps(self.fake.properties().to_dict(), default=str))

    def backend_status(self, name):
        status = {"operational": True, "pending_jobs": 0, "status_msg": "active"}
        return {"backend_name": name, "backend_version": "1.0.0", **status}

    def program_run(self, program_id, params, backend_name, job_tags, **_):
        self._reach("submission")
        fate = self.ledger.take(*billed(program_id, params, True, self.obeys_shots))
        self.ledger.payloads.append(params)
        name = f"job-{len(self.jobs)}"
        self.jobs[name] = fate, self.answer(program_id, params)
        self.tags[name] = program_id, job_tags or []
        self._reach("reply")
        return {"id": name, "backend": backend_name}

    def jobs_get(self, job_tags, **_):
        self._reach("search")
        found = [
            {"id": name, "program": {"id": program}, "tags": tags}
            for name, (program, tags) in self.tags.items()
            if set(job_tags) <= set(tags)
        ]
        return {"jobs": found, "count": len(found)}

    def job_metadata(self, job_id):
        return {"usage": {"quantum_seconds": self.usages.get(job_id)}}

    def job_cancel(self, job_id):
        self.jobs[job_id] = CANCELLED, None

    def job_get(self, job_id, **_):
        self._reach("poll")
        fate, _ = self.jobs[job_id]
        if fate == QUEUED:
            cause = {"reason": "Ran too long", "reason_code": RAN_TOO_LONG}
            return {"state": {"status": "cancelled", **cause}}
        return {"state": {"status": fate}}

    def job_results(self, job_id):
        self._reach("download")
        fate, result = self.jobs[job_id]
        return json.dumps(result, cls=RuntimeEncoder) if fate == COMPLETED else "No result"


class Service(QiskitRuntimeService):
    """The service without its login."""

    channel = "ibm_quantum_platform"

    def __init__(self, client):
        self._active_api_client = client

    def usage(self):
        return {}


def client_of(device):
    """The stand-in behind a device that was made with `is_real`."""
    return device.backend.service._active_api_client


@contextmanager
def ibm(
    wires,
    shot_range=(1, np.inf),
    backend=None,
    simulates=True,
    is_real=False,
    fates=(),
    name="qiskit.remote",
    obeys_shots=False,
    answer=blank_result,
    **options,
):
    """With `is_real`, the backend is a machine of the same layout, whose results `answer` gives."""
    ledger, run_locally = Ledger(shot_range, dict(fates)), QiskitRuntimeLocalService._run
    backend = backend or FakeGuadalupeV2()
    if is_real:
        client = Client(ledger, backend, obeys_shots, answer)
        backend = IBMBackend(backend.configuration(), Service(client), client)

    def noted(service, program_id, inputs, **settings):
        ledger.take(*billed(program_id, inputs, is_machine=False))
        ledger.payloads.append(inputs)
        if simulates:
            return run_locally(service, program_id, inputs, **settings)
        return mock.Mock(result=lambda: answer(program_id, inputs), job_id=lambda: "local")

    with mock.patch.object(QiskitRuntimeLocalService, "_run", noted):
        yield qml.device(name, wires=wires, backend=backend, **options), ledger
