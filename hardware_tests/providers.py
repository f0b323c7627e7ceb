"""The real plugins' devices, over stand-ins that run in this process and keep the bill."""

from contextlib import contextmanager
from copy import deepcopy
from dataclasses import dataclass, field
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pennylane as qml
from braket.aws import AwsDevice, AwsDeviceType
from braket.devices import LocalSimulator
from braket.program_sets import ProgramSet
from pennylane_ionq.device import IonQDevice
from qiskit_ibm_runtime import EstimatorV2, SamplerV2
from qiskit_ibm_runtime.fake_provider import FakeGuadalupeV2

PROGRAM_SET = "braket.ir.openqasm.program_set"


class Refused(Exception):
    """The provider did not take a job."""


@dataclass
class Ledger:
    """The shots of each circuit in each job that a provider took."""

    shot_range: tuple = (1, np.inf)
    jobs: list = field(default_factory=list)
    payloads: list = field(default_factory=list)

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

    def __init__(self, ledger, executables, total_shots):
        self.ledger, self.simulator = ledger, LocalSimulator()
        self.properties = deepcopy(self.simulator.properties)
        self.properties.service.shotsRange = ledger.shot_range
        self.limits = self.properties.action[PROGRAM_SET]
        self.limits.maximumExecutables, self.limits.maximumTotalShots = executables, total_shots
        if executables is None:
            del self.properties.action[PROGRAM_SET]

    def run(self, task, shots, inputs=None, **_):
        if not isinstance(task, ProgramSet):
            self.ledger.take(1, shots)
            return self.simulator.run(task, shots=shots, inputs=inputs)
        if task.total_executables > self.limits.maximumExecutables:
            raise Refused(f"{task.total_executables} circuits in one program set")
        if task.total_shots > self.limits.maximumTotalShots:
            raise Refused(f"{task.total_shots} shots in one program set")
        self.ledger.take(task.total_executables, task.shots_per_executable)
        return self.simulator.run(task, shots=task.total_shots)

    def run_batch(self, tasks, shots, inputs=None, **_):
        pairs = zip(tasks, inputs or [None] * len(tasks), strict=True)
        results = [self.run(task, shots, own).result() for task, own in pairs]
        return SimpleNamespace(results=lambda **_: results)


@contextmanager
def braket(wires, shot_range=(10, 50_000), executables=100, total_shots=10**9, **options):
    ledger = Ledger(shot_range)
    qpu = BraketQPU(ledger, executables, total_shots)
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
def ionq(wires, shot_range=(1, np.inf), simulates=True):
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
            device.histograms = [dict(enumerate(probs)) for probs in results]

    with mock.patch.object(IonQDevice, "_submit_job", submit):
        yield qml.device("ionq.simulator", wires=wires, api_key="none"), ledger


@contextmanager
def ibm(wires, shot_range=(1, np.inf), backend=None, simulates=True):
    ledger, estimate, sample = Ledger(shot_range), EstimatorV2.run, SamplerV2.run

    def estimator(self, pubs, precision):
        ledger.take(len(pubs), round(precision**-2))
        if simulates:
            return estimate(self, pubs, precision=precision)
        zeros = np.zeros(len(pubs[0][1]))
        data = SimpleNamespace(evs=zeros, stds=zeros)
        result = SimpleNamespace(data=data, metadata={"target_precision": precision})
        return SimpleNamespace(result=lambda: [result])

    def sampler(self, pubs, shots):
        ledger.take(len(pubs), shots)
        return sample(self, pubs, shots=shots)

    with (
        mock.patch.object(EstimatorV2, "run", estimator),
        mock.patch.object(SamplerV2, "run", sampler),
    ):
        yield qml.device("qiskit.remote", wires=wires, backend=backend or FakeGuadalupeV2()), ledger
