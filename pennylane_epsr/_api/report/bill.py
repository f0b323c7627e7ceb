"""The cost and the noise of some calls, and of parameter-shift on the same circuits."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache
from operator import attrgetter
from typing import NamedTuple

from pennylane.measurements import Shots

from pennylane_epsr._bridge.gates.reading.cnots import cnots
from pennylane_epsr._bridge.jobs.batches import count_jobs
from pennylane_epsr._bridge.jobs.building import gates_of
from pennylane_epsr._bridge.tapes.planning import TapePlan
from pennylane_epsr._planner import MethodCost, PlanCost

from .calls import ExplainedCall


class Bill(NamedTuple):
    """What a device runs, and the root of the summed model variance. The last two need shots."""

    num_executions: int
    num_jobs: int
    total_shots: int | None
    noise: float | None


def epsr_executions(call: ExplainedCall) -> list[Shots]:
    """The shots of each execution that the device runs for a call's derivative."""
    return _executions(call, attrgetter("epsr"))


def epsr_bill(calls: Sequence[ExplainedCall]) -> Bill:
    """The bill of the shifted circuits."""
    return _bill(calls, attrgetter("epsr"))


def baseline_bill(calls: Sequence[ExplainedCall]) -> Bill:
    """Parameter-shift's, with its terms in qubit-wise commuting groups."""
    return _bill([call.whole for call in calls], attrgetter("baseline"))


def forward_bill(calls: Sequence[ExplainedCall]) -> Bill:
    """What the forward passes add."""
    jobs = 0
    for call in calls:
        is_along = call.sends_forward_along and call.samples is None
        others, device = epsr_executions(call) if is_along else [], call.request.target.device
        jobs += count_jobs([*call.forward, *others], device) - count_jobs(others, device)
    executions = [shots for call in calls for shots in call.forward]
    has_shots = any(executions) or _has_shots(calls)
    return Bill(len(executions), jobs, _total(executions) if has_shots else None, None)


def saving(baseline: Bill, epsr: Bill) -> float:
    """The baseline's shots over ours at equal variance."""
    if not (epsr.total_shots and epsr.noise):
        return math.inf if baseline.total_shots and baseline.noise else 1.0
    ratio = (baseline.noise or 0) / epsr.noise
    return (baseline.total_shots or 0) / epsr.total_shots * ratio * ratio


def all_plans(calls: Sequence[ExplainedCall]) -> list[TapePlan]:
    """The plans of all calls, in order."""
    return [plan for call in calls for plan in call.plans.values()]


def growth(calls: Sequence[ExplainedCall]) -> float:
    """The largest ratio of an execution's two-qubit gates to its circuit's. None counts as one."""
    return max((ratio for plan in all_plans(calls) for ratio in _growths(plan)), default=1.0)


def _growths(plan: TapePlan) -> Iterator[float]:
    plain = sum(gate.cnots for gate in plan.problem.gates)
    for form in plan.cost.forms:
        count = plain
        if plan.packing.changes(form.circuit).turns:
            count = cnots(gates_of(plan.circuit, plan.reversals, plan.packing, [form.circuit]))
        yield max(count + form.readout_cnots, 1) / max(plain, 1)


def _bill(calls: Sequence[ExplainedCall], method: Callable[[PlanCost], MethodCost]) -> Bill:
    by_call = [_executions(call, method) for call in calls]
    jobs = sum(map(count_jobs, by_call, (call.request.target.device for call in calls)))
    executions = [shots for of_call in by_call for shots in of_call]
    if not _has_shots(calls):
        return Bill(len(executions), jobs, None, None)
    noises = (
        call.weight * math.sqrt(plan.circuit.batch or 1) * method(plan.cost).noise
        for call in calls
        for plan in call.plans.values()
        if plan.tape.shots
    )
    return Bill(len(executions), jobs, _total(executions), math.hypot(*noises))


def _executions(call: ExplainedCall, method: Callable[[PlanCost], MethodCost]) -> list[Shots]:
    shots_of = cache(lambda billed: Shots(billed or None))
    return [
        shots_of(billed)
        for plan in call.plans.values()
        for billed in method(plan.cost).executions
        for _ in range(plan.circuit.batch or 1)
    ]


def _has_shots(calls: Sequence[ExplainedCall]) -> bool:
    return any(tape.shots for call in calls for tape in call.tapes)


def _total(executions: Iterable[Shots]) -> int:
    return sum(shots.total_shots or 0 for shots in executions)
