"""The bill that the meter has counted, and the bills that plans come to."""

import math
from collections.abc import Iterator, Sequence
from itertools import cycle, islice
from typing import NamedTuple

import numpy as np
from pennylane.tape import QuantumScript

from pennylane_epsr._devices.target import JobSource
from pennylane_epsr._gates.copying.rebinding import untraced
from pennylane_epsr._gates.reading.cnots import cnots
from pennylane_epsr._planner.records import BilledExecution
from pennylane_epsr._tapes.batches import count_jobs
from pennylane_epsr._tapes.building import gates_of
from pennylane_epsr._workflow.meter import (
    Charge,
    Meter,
    charge_for,
    listed_charge,
    sketched,
    total_shots,
    untraced_tape,
)
from pennylane_epsr._workflow.tape_plans import TapePlan

from .gradients import Gradient


class Bill(NamedTuple):
    """What a device runs.

    Attributes:
        noise: the root of the summed model variance. It needs shots, as `total_shots` does.
        usage: an estimate of the seconds that IBM bills, and None on other devices.
    """

    num_executions: int
    num_jobs: int
    total_shots: int | None
    noise: float | None
    usage: float | None = None


def metered_bills(meter: Meter) -> tuple[Bill, Bill]:
    """The bill of the shifted circuits, and what the forward passes add to it."""
    derivative = _summed([submission.derivative for submission in meter.submissions])
    forward = _summed([submission.forward for submission in meter.submissions])
    has_shots = any(each.shots for each in (*derivative.executions, *forward.executions))

    def bill(charge: Charge) -> Bill:
        shots = total_shots(charge.executions) if has_shots else None
        return Bill(len(charge.executions), charge.jobs, shots, None, charge.usage)

    return bill(derivative), bill(forward)


def _summed(charges: Sequence[Charge]) -> Charge:
    usages = [charge.usage for charge in charges if charge.usage is not None]
    executions = [execution for charge in charges for execution in charge.executions]
    return Charge(
        executions, sum(charge.jobs for charge in charges), sum(usages) if usages else None
    )


def planned_bill(gradients: Sequence[Gradient]) -> Bill:
    """What some plans would cost, if no cache merges any of their circuits."""
    executions, noises = [], []
    for gradient in gradients:
        executions.append(
            [execution for plan in gradient.planned.plans for execution in plan.sent()]
        )
        noises += [gradient.weight * noise for noise in _noises(gradient, of_baseline=False)]
    return _bill(gradients, executions, noises)


def baseline_bill(gradients: Sequence[Gradient], with_jobs: bool) -> Bill:
    """Parameter-shift's bill, for all samples and in qubit-wise commuting groups of terms.

    Its jobs and its usage are right only `with_jobs`, for which a device may have to transpile.
    """
    executions, noises = [], []
    for gradient in gradients:
        some = [
            execution for plan in gradient.planned.plans for execution in plan.sent_by_baseline()
        ]
        count = round(len(some) / gradient.share)
        executions.append((some * math.ceil(1 / gradient.share))[:count])
        scale = math.sqrt(gradient.weight)
        noises += [scale * noise for noise in _noises(gradient, of_baseline=True)]
    bill = _bill(gradients, executions, noises)
    if not with_jobs:
        return bill
    charge = _summed(list(map(_baseline_charge, gradients, executions)))
    return bill._replace(num_jobs=charge.jobs, usage=charge.usage)


def saving(baseline: Bill, epsr: Bill) -> float:
    """The baseline's shots over ours at equal variance."""
    if not (epsr.total_shots and epsr.noise):
        return math.inf if baseline.total_shots and baseline.noise else 1.0
    ratio = (baseline.noise or 0) / epsr.noise
    return (baseline.total_shots or 0) / epsr.total_shots * ratio * ratio


def all_plans(gradients: Sequence[Gradient]) -> list[TapePlan]:
    """The plans of all calls, in order."""
    return [plan for gradient in gradients for plan in gradient.planned.plans]


def growth(gradients: Sequence[Gradient]) -> float:
    """The largest ratio of an execution's two-qubit gates to its circuit's. None counts as one."""
    return max((ratio for plan in all_plans(gradients) for ratio in _growths(plan)), default=1.0)


def sent_growth(gradients: Sequence[Gradient]) -> float:
    """The same, but after routing on a device that lists its own jobs."""
    return max(map(_sent_growth, all_plans(gradients)), default=1.0)


def _sent_growth(plan: TapePlan) -> float:
    jobs = plan.call.target.jobs
    if jobs is None or plan.read.max_growth == 1 or not plan.executions:
        return max(_growths(plan), default=1.0)
    forward, shifted = _forward_tapes(plan, jobs), sketched(plan.built().tapes, jobs.pipeline)
    before, after = (
        max(job.two_qubit_gates for job in jobs.list_jobs(tapes)) for tapes in (forward, shifted)
    )
    return max(after, 1) / max(before, 1)


def _growths(plan: TapePlan) -> Iterator[float]:
    plain = sum(gate.cnots for gate in plan.problem.gates)
    for form in plan.plan.cost.forms:
        count = plain
        if plan.packing.changes(form.circuit).turns:
            gates = gates_of(plan.circuit, plan.reversals, plan.packing, [form.circuit])
            count = cnots(map(untraced, gates))
        yield max(count + form.readout_cnots, 1) / max(plain, 1)


def _baseline_charge(gradient: Gradient, executions: Sequence[BilledExecution]) -> Charge:
    """Parameter-shift takes no trainable batch, so its users call the QNode for each sample."""
    calls, target = max(gradient.trainable_batch, 1), gradient.planned.call.target
    if target.jobs is None:
        charge = charge_for(executions[: math.ceil(len(executions) / calls)], target.device)
    else:
        tapes: list[QuantumScript] = []
        for plan in gradient.planned.plans:
            tapes += _forward_tapes(plan, target.jobs) * plan.plan.cost.baseline_circuits
        count = math.ceil(len(tapes) / gradient.share / calls)
        charge = listed_charge(list(islice(cycle(tapes), count)), target.jobs.list_jobs)
    return _summed([charge] * calls)


def _forward_tapes(plan: TapePlan, jobs: JobSource) -> list[QuantumScript]:
    return list(jobs.pipeline([untraced_tape(plan.tape)]))


def _noises(gradient: Gradient, of_baseline: bool) -> Iterator[float]:
    """The noise of each plan with shots, in the QNode's arguments where their slopes are known."""
    for plan, variables in zip(gradient.planned.plans, gradient.variables, strict=True):
        if not plan.tape.shots:
            continue
        cost = plan.plan.cost.baseline if of_baseline else plan.plan.cost.epsr
        noise = math.sqrt(plan.circuit.batch or 1) * cost.noise
        if variables.squares is not None and 0 < noise < math.inf:
            squares = np.square(list(map(variables.slope, plan.problem.entries)))
            noise *= math.sqrt(np.average(squares, weights=plan.plan.entry_variances(of_baseline)))
        yield noise


def _bill(
    gradients: Sequence[Gradient],
    by_call: Sequence[Sequence[BilledExecution]],
    noises: Sequence[float],
) -> Bill:
    devices = (gradient.planned.call.target.device for gradient in gradients)
    jobs = sum(map(count_jobs, by_call, devices))
    executions = [execution for of_call in by_call for execution in of_call]
    if not noises:
        return Bill(len(executions), jobs, None, None)
    return Bill(len(executions), jobs, total_shots(executions), math.hypot(*noises))
