"""The real plugins' devices, over stand-ins that run in this process and keep the bill."""

import math
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import dataclass, field
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pennylane as qml
from braket.aws import AwsDevice, AwsDeviceType
from braket.device_schema.error_mitigation import Debias, ErrorMitigationProperties
from braket.devices import LocalSimulator
from braket.program_sets import ProgramSet
from iqm.iqm_client import JobStatus
from pennylane_ionq.device import IonQDevice
from pennylane_iqm import IQMDevice
from qiskit_ibm_runtime import EstimatorV2, SamplerV2
from qiskit_ibm_runtime.fake_provider import FakeGuadalupeV2
from qiskit_ibm_runtime.options.utils import Unset

PROGRAM_SET = "braket.ir.openqasm.program_set"


class Refused(Exception):
    """The provider did not take a job."""


@dataclass
class Ledger:
    """The shots of each circuit in each job that a provider took."""

    shot_range: tuple = (1, np.inf)
    jobs: list = field(default_factory=list)
    payloads: list = field(default_factory=list)
    calls: list = field(default_factory=list)  # the number of tasks in each blocking call

    def take(self, circuits, shots):
        if not self.shot_range[0] <= shots <= self.shot_range[1]:
            raise Refused(f"{shots} shots are outside {self.shot_range}")
        self.jobs.append([shots] * circuits)

    @property
    def counts(self):
        return [shots for job in self.jobs for shots in job]


class BraketQPU:
    """Takes the place of an `AwsDevice`."""

    name, arn, type = "stand-in", "stand-in", AwsDeviceType.QPU
    aws_session = SimpleNamespace(add_braket_user_agent=lambda _: None)

    def __init__(self, ledger, executables, total_shots, failing):
        self.ledger, self.simulator, self.failing = ledger, LocalSimulator(), list(failing)
        self.properties = SimpleNamespace(**dict(deepcopy(self.simulator.properties)))
        self.properties.provider = SimpleNamespace(
            errorMitigation={Debias: ErrorMitigationProperties(minimumShots=2500)}
        )
        self.properties.service.shotsRange = ledger.shot_range
        self.limits = self.properties.action[PROGRAM_SET]
        self.limits.maximumExecutables, self.limits.maximumTotalShots = executables, total_shots
        if executables is None:
            del self.properties.action[PROGRAM_SET]

    def run(self, task, shots, inputs=None, **options):
        self.ledger.calls.append(1)
        return self._task(task, shots, inputs, **options)

    def _task(self, task, shots, inputs=None, device_parameters=None, **_):
        each = task.shots_per_executable if isinstance(task, ProgramSet) else shots
        if (device_parameters or {}).get("errorMitigation") and each < 2500:
            raise Refused(f"{each} shots are too few for debiasing")
        if len(self.ledger.jobs) in self.failing:  # a failed task has no result, and costs nothing
            self.failing.remove(len(self.ledger.jobs))
            return SimpleNamespace(result=lambda: None)
        if not isinstance(task, ProgramSet):
            self.ledger.take(1, shots)
            return self.simulator.run(task, shots=shots, inputs=inputs)
        if task.total_executables > self.limits.maximumExecutables:
            raise Refused(f"{task.total_executables} circuits in one program set")
        if task.total_shots > self.limits.maximumTotalShots:
            raise Refused(f"{task.total_shots} shots in one program set")
        self.ledger.take(task.total_executables, task.shots_per_executable)
        return self.simulator.run(task, shots=task.total_shots)

    def run_batch(self, tasks, shots, inputs=None, **options):
        def result(task, own):
            tries = (self._task(task, shots, own, **options).result() for _ in range(4))
            return next(found for found in tries if found is not None)

        self.ledger.calls.append(len(tasks))
        results = list(map(result, tasks, inputs or [None] * len(tasks)))
        return SimpleNamespace(results=lambda **_: results)


@contextmanager
def braket(
    wires, shot_range=(10, 50_000), executables=100, total_shots=10**9, failing=(), **options
):
    ledger = Ledger(shot_range)
    qpu = BraketQPU(ledger, executables, total_shots, failing)
    stand_in = type("AwsDevice", (AwsDevice,), {"__new__": lambda *_, **__: qpu})
    with mock.patch("braket.pennylane_plugin.braket_device.AwsDevice", stand_in):
        yield qml.device("braket.aws.qubit", wires=wires, device_arn=qpu.arn, **options), ledger


IONQ_GATES = {
    "x": qml.X, "y": qml.Y, "z": qml.Z, "h": qml.H, "s": qml.S, "t": qml.T, "v": qml.SX,
    "rx": qml.RX, "ry": qml.RY, "rz": qml.RZ, "cnot": qml.CNOT, "swap": qml.SWAP,
    "xx": qml.IsingXX, "yy": qml.IsingYY, "zz": qml.IsingZZ,
}  # fmt: skip


def from_ionq(gate):
    wires = gate.get("targets") or [gate[key] for key in ("control", "target") if key in gate]
    if gate["gate"] != "pauliexp":
        return IONQ_GATES[gate["gate"]](
            *([gate["rotation"]] if "rotation" in gate else []), wires=wires
        )
    places = {wire: place for place, wire in enumerate(wires)}
    words = [qml.pauli.string_to_pauli_word(term[::-1], places) for term in gate["terms"]]
    return qml.evolve(qml.dot(gate["coefficients"], words), gate["time"])


@contextmanager
def ionq(wires, shot_range=(1, np.inf), simulates=True, samples=False, **options):
    """With `samples`, a histogram is that of the job's shots, and not the exact one."""
    ledger = Ledger(shot_range)

    def submit(device):
        circuits = [own["circuit"] for own in device.input.get("circuits", [device.input])]
        ledger.take(len(circuits), device.job["shots"])
        ledger.payloads += circuits
        device.histograms = [{"0": 1.0}] * len(circuits)
        if simulates:
            little_endian = [qml.probs(range(wires)[::-1])]
            with qml.QueuingManager.stop_recording():
                tapes = [
                    qml.tape.QuantumScript(map(from_ionq, own), little_endian) for own in circuits
                ]
            results = qml.execute(tapes, qml.device("default.qubit", wires=wires))
            if samples:
                shots = device.job["shots"]
                results = [np.random.multinomial(shots, probs) / shots for probs in results]
            device.histograms = [dict(enumerate(probs)) for probs in results]

    with mock.patch.object(IonQDevice, "_submit_job", submit):
        yield qml.device("ionq.qpu", wires=wires, api_key="none", **options), ledger


def twirled(shots, twirling, is_on_by_default):
    """The shots that IBM runs, by the documentation of its `TwirlingOptions`."""
    measure = is_on_by_default if twirling.enable_measure is Unset else twirling.enable_measure
    if not (measure or twirling.enable_gates is True):
        return shots
    each, count = twirling.shots_per_randomization, twirling.num_randomizations
    if isinstance(each, int) and isinstance(count, int) and shots > each * count:
        raise Refused(f"{shots} shots are more than {count} randomisations of {each}")
    if not isinstance(each, int):
        each = (
            math.ceil(shots / count) if isinstance(count, int) else max(64, math.ceil(shots / 32))
        )
    return each * math.ceil(shots / each)


@contextmanager
def ibm(wires, shot_range=(1, np.inf), backend=None, simulates=True, is_real=False, **options):
    """With `is_real`, the backend passes for a machine, whose Estimator twirls by default."""
    ledger, estimate, sample = Ledger(shot_range), EstimatorV2.run, SamplerV2.run
    backend = backend or FakeGuadalupeV2()
    if is_real:
        backend.__class__ = type("IBMBackend", (type(backend),), {})

    def estimator(self, pubs, precision):
        shots = math.ceil(1 / precision**2)
        ledger.take(len(pubs), twirled(shots, self.options.twirling, is_real))
        if simulates:
            return estimate(self, pubs, precision=precision)
        zeros = np.zeros(len(pubs[0][1]))
        data = SimpleNamespace(evs=zeros, stds=zeros)
        result = SimpleNamespace(data=data, metadata={"target_precision": precision})
        return SimpleNamespace(result=lambda: [result])

    def sampler(self, pubs, shots):
        ledger.take(len(pubs), twirled(shots, self.options.twirling, False))
        return sample(self, pubs, shots=shots)

    with (
        mock.patch.object(EstimatorV2, "run", estimator),
        mock.patch.object(SamplerV2, "run", sampler),
    ):
        yield qml.device("qiskit.remote", wires=wires, backend=backend, **options), ledger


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
