"""The device `epsr.ibm`. This module needs pennylane-qiskit."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import pennylane as qml
from pennylane.devices import ExecutionConfig, preprocess
from pennylane.measurements import SampleMeasurement
from pennylane.tape import QuantumScript
from pennylane_qiskit.qiskit_device import analytic_warning
from pennylane_qiskit.remote import RemoteDevice

from pennylane_epsr._devices.providers import read
from pennylane_epsr._frameworks.trees import Result, Tapes
from pennylane_epsr._frameworks.values import Tensor
from pennylane_epsr._tapes.batches import MOST_SAMPLER_SHOTS, rows_of_job

from .placement import Transpiler
from .pubs import (
    Pub,
    TapeRun,
    as_qiskit_pub,
    jobs_of,
    precision_for,
    result_of,
    rows_of_result,
    words_of,
)
from .splitting import seal_labels, split_primitives, split_shot_vector, unseal_labels
from .structures import structure_of
from .submitting import naming_on_error, primitive_for, result_of_job


class Job(NamedTuple):
    """One job that is ready to be sent.

    Attributes:
        shots: the shots that each row asks for.
        billed: the shots that IBM runs for each row.
    """

    primitive: Any
    pubs: list[Pub]
    shots: int
    billed: int


class OneJobDevice(RemoteDevice):
    """`qiskit.remote`, with one job for each call and one transpilation for each structure.

    It takes the same arguments as `qiskit.remote`.
    """

    name = short_name = "epsr.ibm"

    def __init__(self, wires: Any, backend: Any, shots: Any = None, **kwargs: Any) -> None:
        super().__init__(wires, backend, shots=shots, **kwargs)
        self._transpiler = Transpiler(self.compile_backend, self._transpile_args, len(self.wires))

    def preprocess(self, execution_config: ExecutionConfig | None = None) -> tuple[Any, Any]:
        """The transforms that make each tape one execution of gates that Qiskit knows."""
        config = replace(execution_config or ExecutionConfig(), use_device_gradient=False)
        program = qml.CompilePipeline()
        program.add_transform(analytic_warning)
        program.add_transform(preprocess.validate_device_wires, self.wires, name=self.name)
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
        program.add_transform(qml.transforms.split_non_commuting, grouping_strategy="qwc")
        program.add_transform(unseal_labels, self.wires)
        return program, config

    def execute(self, circuits: QuantumScript | Tapes, execution_config: Any = None) -> Result:
        """Run tapes that have passed `preprocess`. All jobs are queued before any is waited for."""
        if isinstance(circuits, QuantumScript):
            return self.execute([circuits])[0]
        runs = list(map(self._run_of, circuits))
        jobs, submitted = list(self._jobs(runs)), list[Any]()
        rows: dict[int, list[Tensor]] = defaultdict(list)
        with naming_on_error(submitted):
            for job in jobs:
                submitted.append(self._submitted(job, runs))
            self._track(len(runs), jobs)
            for job, sent in zip(jobs, submitted, strict=True):
                for pub, result in zip(job.pubs, result_of_job(sent), strict=True):
                    for owner, row in zip(pub.owners, rows_of_result(pub, result), strict=True):
                        rows[owner].append(row)
        return tuple(
            result_of(run, rows[place], self.wires, self._shots_of(run.tape))
            for place, run in enumerate(runs)
        )

    def _run_of(self, tape: QuantumScript) -> TapeRun:
        numbers = {wire: number for number, wire in enumerate(self.wires)}
        structure, angles = structure_of(tape, numbers)
        return TapeRun(
            tape, structure, angles, () if structure.measured else words_of(tape, numbers)
        )

    def _shots_of(self, tape: QuantumScript) -> int:
        return int(tape.shots.total_shots or self._kwargs["default_shots"])

    def _jobs(self, runs: Sequence[TapeRun]) -> Iterator[Job]:
        """The Estimator's jobs, and then the Sampler's."""
        if not runs:
            return
        templates = self._transpiler.templates(dict.fromkeys(run.structure for run in runs))
        record, mode = read(self), self.session or self.backend
        for is_estimator in (True, False):
            places = [place for place, run in enumerate(runs) if bool(run.words) == is_estimator]
            if not places:
                continue
            rounding = record.mean_rounding if is_estimator else record.sample_rounding
            shots, counts = rows_of_job([self._shots_of(runs[k].tape) for k in places], rounding)
            count_of, billed = dict(zip(places, counts, strict=True)), rounding.billed(shots)
            repeats = [count_of.get(place, 0) for place in range(len(runs))]
            most_rows = math.inf if is_estimator else MOST_SAMPLER_SHOTS // billed
            primitive = primitive_for(is_estimator, mode, self._kwargs)
            for pubs in jobs_of(runs, repeats, templates, most_rows, rounding.blocks(shots)):
                yield Job(primitive, pubs, shots, billed)

    def _submitted(self, job: Job, runs: Sequence[TapeRun]) -> Any:
        pubs = [as_qiskit_pub(pub, runs, len(self.wires)) for pub in job.pubs]
        if job.pubs[0].words:
            return job.primitive.run(pubs, precision=precision_for(job.shots))
        return job.primitive.run(pubs, shots=job.shots)

    def _track(self, executions: int, jobs: Sequence[Job]) -> None:
        if self.tracker.active:
            shots = sum(job.billed * len(pub.owners) for job in jobs for pub in job.pubs)
            self.tracker.update(batches=1, jobs=len(jobs), executions=executions, shots=shots)
            self.tracker.record()


def _is_sampled(mp: Any) -> bool:
    return isinstance(mp, SampleMeasurement)
