"""The executions, jobs and shots that a device bills for the tapes that reach it."""

import math
from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from threading import get_ident
from typing import NamedTuple

import pennylane as qml
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from pennylane_epsr._devices.mark import mark_of
from pennylane_epsr._devices.pipelines import Pipeline
from pennylane_epsr._devices.target import ListJobs, Target
from pennylane_epsr._frameworks.trees import Tapes
from pennylane_epsr._gates.copying.batching import samples_in
from pennylane_epsr._gates.copying.rebinding import untraced
from pennylane_epsr._gates.reading.hashing import placement_key
from pennylane_epsr._gates.reading.observables import TermCatalogue, needs_own_basis
from pennylane_epsr._gates.reading.samplings import count_samplings
from pennylane_epsr._planner import OperatorSum, executions_to_measure
from pennylane_epsr._planner.records import OUTCOMES, BilledExecution, Device, Term, UsageRates
from pennylane_epsr._tapes.batches import count_jobs
from pennylane_epsr._tapes.labels import sealed


class Request(NamedTuple):
    """What goes to a device at one time.

    Attributes:
        list_jobs: the device's own way from tapes to jobs, if it has one.
        forward: the tapes of a forward pass, after the device's transforms.
        shifted: the same for a derivative.
        planned: the executions of a derivative whose tapes were not built.
    """

    device: Device
    list_jobs: ListJobs | None
    forward: Tapes = ()
    shifted: Tapes = ()
    planned: Sequence[BilledExecution] = ()


class Charge(NamedTuple):
    """Some executions, the number of their jobs, and their seconds on a device that bills those."""

    executions: Sequence[BilledExecution]
    jobs: int
    usage: float | None


class Submission(NamedTuple):
    """What a request costs. Under JAX, the forward pass can share the derivative's jobs."""

    device: Device
    forward: Charge
    derivative: Charge

    @classmethod
    def of(cls, request: Request) -> "Submission":
        device, list_jobs, forward, shifted, planned = request
        if list_jobs is None:
            first = executions_of(forward, device)
            rest = [*planned, *executions_of(shifted, device)]
            count = len(first)
            whole, alone = charge_for([*first, *rest], device), charge_for(rest, device)
        else:
            count = len(forward)
            whole = listed_charge([*forward, *shifted], list_jobs)
            alone = listed_charge(shifted, list_jobs) if forward else whole
        usage = None if whole.usage is None else whole.usage - (alone.usage or 0)
        added = Charge(whole.executions[:count], whole.jobs - alone.jobs, usage)
        return cls(device, added, alone._replace(executions=whole.executions[count:]))


@dataclass
class Meter:
    """Counts what reaches a device, below its transforms and below the cache."""

    submissions: list[Submission] = field(default_factory=list)
    _held: dict[int, list[Request]] = field(default_factory=dict)

    def count(self, request: Request) -> None:
        if (held := self._held.get(get_ident())) is None:
            self.submissions.append(Submission.of(request))
        else:
            held.append(request)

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
            self.count(
                parts[0]._replace(
                    forward=[tape for part in parts for tape in part.forward],
                    shifted=[tape for part in parts for tape in part.shifted],
                    planned=[execution for part in parts for execution in part.planned],
                )
            )


def charge_for(executions: Sequence[BilledExecution], device: Device) -> Charge:
    """What some executions cost on a device that does not list its own jobs."""
    jobs, rates = count_jobs(executions, device), device.usage
    return Charge(executions, jobs, None if rates is None else _seconds(executions, rates))


def listed_charge(tapes: Tapes, list_jobs: ListJobs) -> Charge:
    """What some tapes cost, by the device's own list of jobs. Each tape is one execution."""
    jobs, shots, are_sampled = list_jobs(tapes), [0] * len(tapes), [False] * len(tapes)
    for job in jobs:
        for place, count in job.shots.items():
            shots[place] += count
            are_sampled[place] = job.is_sampled
    triples = zip(tapes, shots, are_sampled, strict=True)
    executions = [BilledExecution((n,) if tape.shots else (), kind) for tape, n, kind in triples]
    return Charge(executions, len(jobs), sum(job.seconds for job in jobs))


def sketched(tapes: Tapes, pipeline: Pipeline) -> list[QuantumScript]:
    """What a device's own preprocessing makes of some tapes, apart from the values of the angles.

    Shifted tapes share their gates and their measurements. Each of those is transformed only once.
    """
    gates: dict[Hashable, Sequence[Operator]] = {}
    groups: dict[Hashable, Tapes] = {}
    sent = []
    for tape in tapes:
        placed = tuple(map(placement_key, tape.operations))
        measured = tuple(map(id, tape.measurements))
        if placed not in gates:
            gates[placed] = pipeline([untraced_tape(tape)])[0].operations
        if measured not in groups:
            groups[measured] = pipeline([QuantumScript([], tape.measurements, 1)])
        of_sample = [
            QuantumScript(gates[placed], group.measurements, tape.shots)
            for group in groups[measured]
        ]
        sent += of_sample * samples_in(tape)
    return sent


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
            sent = target.transforms([untraced_tape(tape)])
            known[key] = executions_of(sent, target.device)
        return known[key]

    return list(map(of_tape, tapes))


def total_shots(executions: Sequence[BilledExecution]) -> int:
    return sum(sum(execution.shots) for execution in executions)


def costs_more(
    executions: Sequence[BilledExecution], others: Sequence[BilledExecution], device: Device
) -> bool:
    """Whether some executions take more shots than others, or cost more in the fees of circuits."""
    if total_shots(executions) > total_shots(others):
        return True
    if device.has_one_job_twin and device.usage is not None:
        return _seconds(executions, device.usage) > _seconds(others, device.usage)
    ours, theirs = (sum(not each.shares_job for each in some) for some in (executions, others))
    return ours > theirs


def _seconds(executions: Sequence[BilledExecution], rates: UsageRates) -> float:
    """IBM's usage for executions that each start a job, unless they share one."""
    of_jobs = [rates.of_job(each.is_sampled) for each in executions if not each.shares_job]
    of_shots = [sum(each.shots) * rates.of_shot(each.is_sampled) for each in executions]
    return round(sum(of_jobs) + sum(of_shots), 6)  # so that equal bills compare as equal


def _executions(tape: QuantumScript, device: Device) -> list[BilledExecution]:
    measurements = sealed(QuantumScript([], tape.measurements)).measurements
    if tape.shots and device.samples_sums_apart:
        count = count_samplings(measurements) * samples_in(tape)
        return [BilledExecution(tuple(tape.shots))] * count
    catalogue, has_two_primitives = TermCatalogue(), device.has_one_job_twin or device.repeats_rows
    with qml.QueuingManager.stop_recording():
        for mp in measurements:
            words = getattr(mp.obs, "pauli_rep", None)
            if words is None or (has_two_primitives and needs_own_basis(mp)):
                catalogue.measurement(mp)
            else:
                catalogue.operator(OperatorSum(dict.fromkeys(words, 1.0)))
    terms = _joined(catalogue) if device.joins_observables else tuple(catalogue.terms)
    executions = executions_to_measure(terms, tuple(tape.shots), device)
    if device.repeats_rows:  # its own transforms have made each tape one execution
        executions = [in_rows(execution, mark_of(tape.shots).row) for execution in executions[:1]]
    if device.has_one_job_twin:  # it sends the tape as one job, and IBM finds the bases
        executions[1:] = [execution._replace(shares_job=True) for execution in executions[1:]]
    return executions * samples_in(tape)


def in_rows(execution: BilledExecution, row: int | None) -> BilledExecution:
    """The execution with its shots rounded up to whole rows, if its plan has chosen a row."""
    if row is None:
        return execution
    return execution._replace(shots=tuple(row * math.ceil(n / row) for n in execution.shots))


def _joined(catalogue: TermCatalogue) -> tuple[Term, ...]:
    """The terms. One that has its wires to itself is read from the bits, whatever its basis is."""
    uses = Counter(wire for term in catalogue.terms for wire, _ in term.word)
    terms = list(catalogue.terms)
    for index in catalogue.opaque:
        if all(uses[wire] == 1 for wire, _ in terms[index].word):
            terms[index] = terms[index]._replace(kind=OUTCOMES)
    return tuple(terms)


def untraced_tape(tape: QuantumScript) -> QuantumScript:
    """The tape with plain numbers in its gates."""
    with qml.QueuingManager.stop_recording():
        return QuantumScript(map(untraced, tape.operations), tape.measurements, tape.shots)
