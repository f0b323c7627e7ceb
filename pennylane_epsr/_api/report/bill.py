"""The cost and the noise of some plans, and of parameter-shift on the same circuits."""

import math
from collections.abc import Iterator, Sequence
from functools import cache
from typing import NamedTuple

from pennylane.measurements import Shots

from pennylane_epsr._bridge.gates.reading.cnots import cnots
from pennylane_epsr._bridge.jobs.batches import count_jobs
from pennylane_epsr._bridge.jobs.building import gates_of
from pennylane_epsr._bridge.tapes.planning import TapePlan
from pennylane_epsr._planner import MethodCost


class Bill(NamedTuple):
    """A gradient's cost, and the root of its model variance. The last two need shots."""

    executions: int
    jobs: int
    shots: int | None
    noise: float | None


def epsr_executions(plans: Sequence[TapePlan]) -> list[Shots]:
    """The shots of each execution that the device runs."""
    return _executions(plans, [plan.cost.epsr for plan in plans])


def epsr_bill(plans: Sequence[TapePlan]) -> Bill:
    """The bill of the plans themselves."""
    return _bill(plans, [plan.cost.epsr for plan in plans])


def baseline_bill(plans: Sequence[TapePlan]) -> Bill:
    """Parameter-shift's, with its terms in qubit-wise commuting groups."""
    return _bill(plans, [plan.cost.baseline for plan in plans])


def saving(theirs: Bill, ours: Bill) -> float:
    """Their shots over ours at equal variance."""
    if not (ours.shots and ours.noise):
        return math.inf if theirs.shots and theirs.noise else 1.0
    ratio = (theirs.noise or 0) / ours.noise
    return (theirs.shots or 0) / ours.shots * ratio * ratio


def uses_reverse_mode(plans: Sequence[TapePlan]) -> bool:
    """Whether any derivative is read at a cut."""
    return any(plan.cost.uses_reverse_mode for plan in plans)


def growth(plans: Sequence[TapePlan]) -> float:
    """The largest ratio of an execution's two-qubit gates to its circuit's. None counts as one."""
    return max((ratio for plan in plans for ratio in _growths(plan)), default=1.0)


def _growths(plan: TapePlan) -> Iterator[float]:
    plain = sum(gate.cnots for gate in plan.problem.gates)
    for form in plan.cost.forms:
        count = plain
        if plan.packing.changes(form.circuit).turns:
            count = cnots(gates_of(plan.circuit, plan.reversals, plan.packing, [form.circuit]))
        yield max(count + form.readout_cnots, 1) / max(plain, 1)


def _bill(plans: Sequence[TapePlan], costs: Sequence[MethodCost]) -> Bill:
    executions = _executions(plans, costs)
    jobs = count_jobs(executions, plans[0].request.target.device) if plans else 0
    if not any(plan.tape.shots for plan in plans):
        return Bill(len(executions), jobs, None, None)
    shots = sum(count.total_shots or 0 for count in executions)
    return Bill(len(executions), jobs, shots, math.hypot(*(cost.noise for cost in costs)))


def _executions(plans: Sequence[TapePlan], costs: Sequence[MethodCost]) -> list[Shots]:
    shots_of = cache(lambda billed: Shots(billed or None))
    return [
        shots_of(billed)
        for plan, cost in zip(plans, costs, strict=True)
        for billed in cost.executions
        for _ in range(plan.circuit.batch or 1)
    ]
