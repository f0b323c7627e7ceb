"""The cost and the noise of some plans, and of parameter-shift on the same circuits."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from pennylane.measurements import Shots

from .._circuit.cones import members
from .._devices.jobs import count_jobs
from .._plan import Plan
from .._schedule.bases import find_bases


class Bill(NamedTuple):
    """A gradient's cost and its summed model variance. Without shots, the last two are None."""

    executions: int
    jobs: int
    shots: int | None
    variance: float | None


def our_executions(plans: Sequence[Plan]) -> list[Shots]:
    """The shots of each execution that the device runs."""
    return [
        shots
        for plan in plans
        for shots in _executions(plan)
        for _ in range(plan.tape.batch_size or 1)
    ]


def our_bill(plans: Sequence[Plan]) -> Bill:
    """The bill of the plans themselves."""
    variances = [
        np.mean([plan.schedule.layout.variance(own.expected) for own in plan.schedule.allocations])
        for plan in plans
    ]
    return _bill(plans, our_executions(plans), variances)


def their_bill(plans: Sequence[Plan]) -> Bill:
    """Parameter-shift's, with its terms in qubit-wise commuting groups."""
    executions, variances = [], []
    for plan in plans:
        circuits, shots = plan.expansion.demand.baseline_circuits, plan.tape.shots
        executions += [shots] * (circuits * _groups(plan) * (plan.tape.batch_size or 1))
        variances.append(plan.expansion.baseline_variance * np.mean([1 / n for n in shots] or [1]))
    return _bill(plans, executions, variances)


def saving(theirs: Bill, ours: Bill) -> float:
    """Their shots over ours at equal variance."""
    their_cost, our_cost = ((bill.shots or 0) * (bill.variance or 0) for bill in (theirs, ours))
    return their_cost / our_cost if our_cost else math.inf if their_cost else 1.0


def _bill(plans: Sequence[Plan], executions: list[Shots], variances: Sequence[Any]) -> Bill:
    jobs = count_jobs(executions, plans[0].options.target.device) if plans else 0
    if not any(plan.tape.shots for plan in plans):
        return Bill(len(executions), jobs, None, None)
    shots = sum(own.total_shots or 0 for own in executions)
    return Bill(len(executions), jobs, shots, float(sum(variances)))


def _executions(plan: Plan) -> Iterator[Shots]:
    layout = plan.schedule.layout
    for delivery in plan.schedule.deliveries:
        for run in delivery.runs:
            bases = layout.bases_each
            if not run.shots:  # a simulator needs no bases, but they are what an execution is
                terms = 0
                for column in layout.cell_columns[layout.reads[run.execution].indices].tolist():
                    terms |= (layout.columns or [])[column].reads
                bases = _groups(plan, members(terms))
            yield from [delivery.tape.shots] * bases


def _groups(plan: Plan, indices: Sequence[int] | None = None) -> int:
    terms = plan.expansion.demand.terms
    chosen = terms if indices is None else tuple(terms[index] for index in indices)
    return find_bases(chosen, not plan.options.target.device.is_simulator).groups
