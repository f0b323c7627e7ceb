"""The executions, jobs and shots that a device bills for the tapes that reach it."""

from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from threading import get_ident
from typing import NamedTuple

import pennylane as qml
from pennylane.tape import QuantumScript

from pennylane_epsr._devices.target import Target
from pennylane_epsr._frameworks.trees import Tapes
from pennylane_epsr._gates.copying.batching import samples_in
from pennylane_epsr._gates.copying.rebinding import untraced
from pennylane_epsr._gates.reading.observables import TermCatalogue
from pennylane_epsr._planner import OperatorSum, executions_to_measure
from pennylane_epsr._planner.records import BilledExecution, Device
from pennylane_epsr._tapes.batches import count_jobs, in_rows
from pennylane_epsr._tapes.labels import sealed


class Submission(NamedTuple):
    """The executions that go to a device at one time, by their role."""

    device: Device
    forward: Sequence[BilledExecution]
    derivative: Sequence[BilledExecution]

    @property
    def derivative_jobs(self) -> int:
        return count_jobs(self.derivative, self.device)

    @property
    def forward_jobs(self) -> int:
        """The jobs that the forward pass adds. Under JAX it can share those of the derivative."""
        return count_jobs([*self.forward, *self.derivative], self.device) - self.derivative_jobs


@dataclass
class Meter:
    """Counts what reaches a device, below its transforms and below the cache."""

    submissions: list[Submission] = field(default_factory=list)
    _held: dict[int, list[Submission]] = field(default_factory=dict)

    def count(self, submission: Submission) -> None:
        if (held := self._held.get(get_ident())) is not None:
            held.append(submission)
            return
        device, forward, derivative = submission
        billed = in_rows([*forward, *derivative], device)
        self.submissions.append(Submission(device, billed[: len(forward)], billed[len(forward) :]))

    @contextmanager
    def at_once(self) -> Iterator[None]:
        """Whatever this thread counts inside the block goes to the device together."""
        if get_ident() in self._held:
            yield
            return
        parts = self._held[get_ident()] = []
        try:
            yield
        finally:
            del self._held[get_ident()]
        if parts:
            forward = [shots for part in parts for shots in part.forward]
            derivative = [shots for part in parts for shots in part.derivative]
            self.count(Submission(parts[0].device, forward, derivative))


def executions_of(tapes: Tapes, device: Device) -> list[BilledExecution]:
    """The executions that a device makes of some tapes."""
    return [shots for tape in tapes for shots in _executions(tape, device)]


def executions_under_transforms(tapes: Tapes, target: Target) -> list[list[BilledExecution]]:
    """The executions that each tape becomes under the device's transforms. Nothing is run.

    Tapes that differ only in their angles are taken to cost the same.
    """
    known: dict[Hashable, list[BilledExecution]] = {}

    def of_tape(tape: QuantumScript) -> list[BilledExecution]:
        measured = tuple(map(id, tape.measurements))
        key = measured, len(tape.operations), tuple(tape.shots), tape.batch_size
        if key not in known:
            assert target.transforms is not None
            sent = target.transforms([_untraced_tape(tape)])
            known[key] = executions_of(sent, target.device)
        return known[key]

    return list(map(of_tape, tapes))


def total_shots(executions: Sequence[BilledExecution]) -> int:
    return sum(sum(execution.shots) for execution in executions)


def _executions(tape: QuantumScript, device: Device) -> list[BilledExecution]:
    catalogue = TermCatalogue()
    with qml.QueuingManager.stop_recording():
        for mp in sealed(QuantumScript([], tape.measurements)).measurements:
            if (words := getattr(mp.obs, "pauli_rep", None)) is None:
                catalogue.measurement(mp)
            else:
                catalogue.operator(OperatorSum(dict.fromkeys(words, 1.0)))
    executions = executions_to_measure(tuple(catalogue.terms), tuple(tape.shots), device)
    if device.repeats_rows:  # its own transforms have made each tape one execution
        executions = executions[:1]
    return executions * samples_in(tape)


def _untraced_tape(tape: QuantumScript) -> QuantumScript:
    with qml.QueuingManager.stop_recording():
        return QuantumScript(map(untraced, tape.operations), tape.measurements, tape.shots)
