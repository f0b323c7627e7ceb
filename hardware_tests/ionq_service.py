"""IonQ behind the HTTP calls of its plugin's client."""

import json
from contextlib import contextmanager
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pennylane as qml
from ledger import CANCELLED, COMPLETED, Ledger, Refused
from scipy.linalg import expm

# The plugin polls for ever. After so many polls of one job, its user is taken to give up.
PATIENCE = 20


class GivenUp(BaseException):
    """Stands for the user's Ctrl+C."""


IONQ_GATES = {
    "x": qml.X, "y": qml.Y, "z": qml.Z, "h": qml.H, "s": qml.S, "t": qml.T, "v": qml.SX,
    "rx": qml.RX, "ry": qml.RY, "rz": qml.RZ, "cnot": qml.CNOT, "swap": qml.SWAP,
    "xx": qml.IsingXX, "yy": qml.IsingYY, "zz": qml.IsingZZ,
}  # fmt: skip


def native_matrix(gate):
    """IonQ's native gates turn about axes in the XY plane. All their angles are in turns."""

    def axis(phase):
        return np.array([[0, np.exp(-2j * np.pi * phase)], [np.exp(2j * np.pi * phase), 0]])

    if gate["gate"] == "gpi":
        return axis(gate["phase"])
    if gate["gate"] == "gpi2":
        return expm(-1j * np.pi / 4 * axis(gate["phase"]))
    if not 0 <= gate["angle"] <= 0.25:
        raise Refused(f"The angle {gate['angle']} of MS is outside [0, 0.25]")
    return expm(-1j * np.pi * gate["angle"] * np.kron(*map(axis, gate["phases"])))


def from_ionq(gate):
    wires = gate.get("targets") or [gate[key] for key in ("control", "target") if key in gate]
    if gate["gate"] in ("gpi", "gpi2", "ms"):
        return qml.QubitUnitary(native_matrix(gate), wires)
    if gate["gate"] != "pauliexp":
        return IONQ_GATES[gate["gate"]](
            *([gate["rotation"]] if "rotation" in gate else []), wires=wires
        )
    places = {wire: place for place, wire in enumerate(wires)}
    words = [qml.pauli.string_to_pauli_word(term[::-1], places) for term in gate["terms"]]
    return qml.evolve(qml.dot(gate["coefficients"], words), gate["time"])


class Service:
    def __init__(self, ledger, wires, simulates, samples):
        self.ledger, self.wires, self.simulates, self.samples = ledger, wires, simulates, samples
        self.jobs = {}

    def post(self, url, data, **_):
        job = json.loads(data)
        circuits = [entry["circuit"] for entry in job["input"].get("circuits", [job["input"]])]
        fate = self.ledger.take(len(circuits), job["shots"])
        self.ledger.payloads += circuits
        name = f"job-{len(self.jobs)}"
        histograms = [self._histogram(circuit, job["shots"]) for circuit in circuits]
        self.jobs[name] = SimpleNamespace(fate=fate, histograms=histograms, polls=0)
        return _answer({"id": name, "status": "submitted"})

    def get(self, url, **_):
        name, _, rest = url.rpartition("/jobs/")[2].partition("/")
        job = self.jobs[name]
        if rest:
            several = {f"{name}-{index}": each for index, each in enumerate(job.histograms)}
            return _answer(several if len(several) > 1 else job.histograms[0])
        job.polls += 1
        if job.polls > PATIENCE:
            raise GivenUp
        results = (
            {"probabilities": {"url": f"/v0.4/jobs/{name}/results"}}
            if job.fate == COMPLETED
            else {}
        )
        status = "canceled" if job.fate == CANCELLED else job.fate
        return _answer({"id": name, "status": status, "results": results})

    def _histogram(self, circuit, shots):
        if not self.simulates:
            return {"0": 1.0}
        with qml.QueuingManager.stop_recording():
            little_endian = qml.probs(range(self.wires)[::-1])
            tape = qml.tape.QuantumScript(map(from_ionq, circuit), [little_endian])
        (shares,) = qml.execute([tape], qml.device("default.qubit", wires=self.wires))
        if self.samples:
            shares = np.random.multinomial(shots, shares) / shots
        return {str(outcome): share for outcome, share in enumerate(shares.tolist())}


def _answer(content):
    return SimpleNamespace(status_code=200, json=lambda: content)


@contextmanager
def ionq(wires, shot_range=(1, np.inf), simulates=True, samples=False, fates=(), **options):
    """With `samples`, a histogram is that of the job's shots, and not the exact one."""
    ledger = Ledger(shot_range, dict(fates))
    service = Service(ledger, wires, simulates, samples)
    with mock.patch("requests.post", service.post), mock.patch("requests.get", service.get):
        yield qml.device("ionq.qpu", wires=wires, api_key="none", **options), ledger
