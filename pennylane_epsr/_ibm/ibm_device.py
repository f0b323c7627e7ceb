"""The device `epsr.ibm`. This module needs pennylane-qiskit."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import partial
from itertools import filterfalse
from typing import Any

import pennylane as qml
from pennylane.devices import ExecutionConfig, preprocess
from pennylane.measurements import SampleMeasurement
from pennylane.tape import QuantumScript
from pennylane_qiskit.qiskit_device import analytic_warning
from pennylane_qiskit.remote import RemoteDevice
from qiskit_ibm_runtime import IBMBackend

from pennylane_epsr._devices.errors import add_to_message
from pennylane_epsr._devices.mark import is_derivative, mark_of
from pennylane_epsr._devices.providers import read
from pennylane_epsr._frameworks.trees import Result, Tapes
from pennylane_epsr._frameworks.values import Tensor
from pennylane_epsr._gates.reading.hashing import origin_of
from pennylane_epsr._planner.records import BilledJob
from pennylane_epsr._rules.checks import number

from .account import Account, Ticket
from .placement import Transpiler
from .pubs import (
    Job,
    TapeRun,
    as_qiskit_pub,
    jobs_of,
    precision_for,
    require_room_for_results,
    result_of,
    rows_of_result,
    words_of,
)
from .rows import Asked, rows_of
from .splitting import (
    forget_groups,
    is_estimated,
    mark_origin,
    seal_labels,
    show_stream_to_cache,
    split_primitives,
    split_shot_vector,
    unseal_labels,
)
from .structures import Structure, structure_of
from .submitting import primitive_for, result_of_job


class OneJobDevice(RemoteDevice):
    """`qiskit.remote`, with one job for each call and one transpilation for each structure.

    It takes the same arguments as `qiskit.remote`, and `max_usage`: the most seconds that all its
    jobs together may take.
    """

    name = short_name = "epsr.ibm"

    def __init__(
        self,
        wires: Any,
        backend: Any,
        shots: Any = None,
        max_usage: float | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(wires, backend, shots=shots, **kwargs)
        self._transpiler = Transpiler(self.compile_backend, self._transpile_args, len(self.wires))
        self._account = Account(backend.service if isinstance(backend, IBMBackend) else None)
        self.max_usage = max_usage

    @property
    def max_usage(self) -> float | None:
        """The most seconds that all jobs of this device together may take. You can change it."""
        return self._account.max_usage

    @max_usage.setter
    def max_usage(self, seconds: float | None) -> None:
        cap = None if seconds is None else number("max_usage", seconds, allow_zero=True)
        self._account.max_usage = cap

    @property
    def usage(self) -> float:
        """The seconds of all jobs so far: IBM's figure where it is final, and else an estimate."""
        return self._account.usage()

    def preprocess(self, execution_config: ExecutionConfig | None = None) -> tuple[Any, Any]:
        """The transforms that make each tape one execution of gates that Qiskit knows."""
        config = replace(execution_config or ExecutionConfig(), use_device_gradient=False)
        program = qml.CompilePipeline()
        program.add_transform(analytic_warning)
        program.add_transform(preprocess.validate_device_wires, self.wires, name=self.name)
        program.add_transform(mark_origin)
        program.add_transform(seal_labels)
        program.add_transform(
            preprocess.decompose,
            target_gates=self.operations,
            stopping_condition=self.stopping_condition,
            name=self.name,
            skip_initial_state_prep=False,
        )
        program.add_transform(
            preprocess.validate_measurements,
            analytic_measurements=_is_sampled,
            sample_measurements=_is_sampled,
            name=self.name,
        )
        program.add_transform(
            preprocess.validate_observables, self.observable_stopping_condition, name=self.name
        )
        program.add_transform(qml.transforms.broadcast_expand)
        program.add_transform(split_shot_vector)
        program.add_transform(split_primitives)
        program.add_transform(forget_groups)
        program.add_transform(qml.transforms.split_non_commuting, grouping_strategy="qwc")
        program.add_transform(unseal_labels, self.wires)
        program.add_transform(show_stream_to_cache)
        return program, config

    def billed_jobs(self, tapes: Tapes) -> list[BilledJob]:
        """The jobs that `execute` would send for tapes that have passed `preprocess`."""
        return [job.bill() for job in self._jobs(self._runs(tapes))]

    def execute(self, circuits: QuantumScript | Tapes, execution_config: Any = None) -> Result:
        """Run tapes that have passed `preprocess`. All jobs are queued before any is waited for.

        After an error, the jobs are kept for a later call that asks for the same rows.
        """
        if isinstance(circuits, QuantumScript):
            return self.execute([circuits])[0]
        runs = self._runs(circuits)
        jobs = self._jobs(runs)
        tickets: dict[int, Ticket] = {}
        try:
            self._send(jobs, runs, tickets)
            return self._results(jobs, runs, [tickets[place] for place in range(len(jobs))])
        except BaseException as error:
            self._keep(list(tickets.values()), error)
            raise

    def _runs(self, tapes: Tapes) -> list[TapeRun]:
        """Tapes that hold the very same gates share one structure."""
        require_room_for_results(tapes, len(self.wires))
        numbers = {wire: number for number, wire in enumerate(self.wires)}
        known: dict[Hashable, tuple[Structure, list[float]]] = {}
        runs = []
        for tape in tapes:
            are_means = all(map(is_estimated, tape.measurements))
            key = tuple(map(id, tape.operations if are_means else tape.circuit)), are_means
            if key not in known:
                self._require_known_gates(tape)
                known[key] = structure_of(tape, numbers)
            runs.append(TapeRun(tape, *known[key], words_of(tape, numbers) if are_means else ()))
        return runs

    def _require_known_gates(self, tape: QuantumScript) -> None:
        """A transform on the device runs after `preprocess`, so its gates are not decomposed."""
        if (op := next(filterfalse(self.stopping_condition, tape.operations), None)) is not None:
            raise ValueError(
                f"A transform on this device has added the gate {op}, which Qiskit does not know. "
                "Nothing was sent. Apply the transform to the QNode. For zero-noise extrapolation, "
                "give the device resilience_level=2, and IBM folds the circuit itself."
            )

    def _shots_of(self, tape: QuantumScript) -> int:
        return int(tape.shots.total_shots or self._kwargs["default_shots"])

    def _jobs(self, runs: Sequence[TapeRun]) -> list[Job]:
        """The one list of jobs, with the Estimator's before the Sampler's."""
        if not runs:
            return []
        structures = {id(run.structure): run.structure for run in runs}
        origins = frozenset(origin_of(run.tape) for run in runs)
        is_gradient = any(is_derivative(run.tape.shots) for run in runs)
        transpiled = self._transpiler.templates(
            dict.fromkeys(structures.values()), origins, is_gradient
        )
        by_id = {key: transpiled[structure] for key, structure in structures.items()}
        templates, record = [by_id[id(run.structure)] for run in runs], read(self)
        jobs: list[Job] = []
        for is_sampled in (False, True):
            asked = {
                place: Asked(self._shots_of(run.tape), mark_of(run.tape.shots))
                for place, run in enumerate(runs)
                if bool(run.words) != is_sampled
            }
            rounding = record.sample_rounding if is_sampled else record.mean_rounding
            for rows in rows_of(asked, rounding, record.extrapolates_rows and not is_sampled):
                jobs += jobs_of(runs, templates, rows, record)
        return jobs

    def _send(
        self, jobs: Sequence[Job], runs: Sequence[TapeRun], tickets: dict[int, Ticket]
    ) -> None:
        """Give each job a ticket, by its place: that of an unread job, or else of a new one."""
        account, keys = self._account, [job.key(runs) for job in jobs]
        with account.lock:
            for place, key in enumerate(keys):
                if (ticket := account.claim(key)) is not None:
                    tickets[place] = ticket
            new = [place for place in range(len(jobs)) if place not in tickets]
            account.require_room(sum(jobs[place].seconds for place in new))
            counted: set[int] = set()
            for place, job in enumerate(jobs):
                if place in new:
                    ticket = Ticket(keys[place], job.seconds)
                    submit = self._submitter(job, runs, ticket.tag)
                    # From here on, an error may come after IBM has got the job.
                    tickets[place] = account.opened(ticket)
                    ticket.job = submit()
                if not tickets[place].is_tracked:
                    self._track(job.bill(), tickets[place], counted)

    def _submitter(self, job: Job, runs: Sequence[TapeRun], tag: str) -> Callable[[], Any]:
        primitive = primitive_for(job.is_sampled, self.session or self.backend, self._kwargs, tag)
        pubs = [as_qiskit_pub(pub, runs, len(self.wires)) for pub in job.pubs]
        if job.is_sampled:
            return partial(primitive.run, pubs, shots=job.shots)
        return partial(primitive.run, pubs, precision=precision_for(job.shots))

    def _track(self, job: BilledJob, ticket: Ticket, counted: set[int]) -> None:
        """Count a job at once. `counted` holds the tapes that the call's earlier jobs have had."""
        ticket.is_tracked = True
        if self.tracker.active:
            self.tracker.update(
                **({} if counted else {"batches": 1}),
                jobs=1,
                job_ids=ticket.job.job_id(),
                executions=len(job.shots.keys() - counted),
                shots=sum(job.shots.values()),
            )
            self.tracker.record()
        counted.update(job.shots)

    def _results(
        self, jobs: Sequence[Job], runs: Sequence[TapeRun], tickets: Sequence[Ticket]
    ) -> tuple[Result, ...]:
        rows: dict[int, list[Tensor]] = defaultdict(list)
        for job, ticket in zip(jobs, tickets, strict=True):
            if ticket.result is None:
                ticket.result = result_of_job(ticket.job)
            for pub, result in zip(job.pubs, ticket.result, strict=True):
                for owner, row in zip(pub.owners, rows_of_result(pub, result), strict=True):
                    rows[owner].append(row)
        results = tuple(
            result_of(run, rows[place], self.wires, self._shots_of(run.tape))
            for place, run in enumerate(runs)
        )
        for ticket in tickets:
            ticket.result = None  # the account may hold the ticket until IBM states its usage
        return results

    def _keep(self, tickets: Sequence[Ticket], error: BaseException) -> None:
        """Keep the jobs that can still give results, and name them in the error."""
        tickets = self._account.keep(tickets)
        is_interrupt = not isinstance(error, Exception)  # then nothing more is asked of IBM
        failed = [] if is_interrupt else [ticket for ticket in tickets if ticket.has_failed]
        self._account.forget(failed)
        kept = [ticket.job for ticket in tickets if ticket.job is not None and ticket not in failed]
        if kept:
            add_to_message(
                error,
                f"This call has the jobs {', '.join(job.job_id() for job in kept)}, which are "
                "billed unless you cancel them. This device keeps them, and a call that asks for "
                "the same circuits gets their results without paying twice.",
            )
        for tag in (ticket.tag for ticket in tickets if ticket.job is None):
            add_to_message(
                error,
                f"IBM may have got one more job, which has the tag {tag}. This device looks for "
                "that job before it sends the same circuits again.",
            )


def _is_sampled(mp: Any) -> bool:
    return isinstance(mp, SampleMeasurement)
