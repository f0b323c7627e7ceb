"""What a larger `max_growth`, `cones="commuting"` or `budget="match"` would save."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

from .bill import Bill, all_plans, growth, planned_bill, saving
from .gradients import Gradient

# Another setting is named if it saves this many times more.
WORTH_A_LINE = 1.5

# Of the limits that suit commuting bases and reverse mode, the first is advised that comes so near
# to having none.
USUAL_LIMITS, NEAR_ENOUGH = (1.1, 2.0), 0.85


class Advice(NamedTuple):
    """A value of `max_growth`, and the saving and the executions that it gives."""

    limit: float
    saving: float
    executions: int
    uses_reverse_mode: bool


class ConesAdvice(NamedTuple):
    """What `cones="commuting"` gives: its saving over the present plan, and its executions."""

    further_saving: float
    executions: int


class MatchAdvice(NamedTuple):
    """What `budget="match"` spends, whether it is set, and whether it could match every tape."""

    shots: int
    is_set: bool
    is_matched: bool


def match_advice(gradients: Sequence[Gradient]) -> MatchAdvice | None:
    """The advice for some gradients with shots, or None if they run nothing."""
    is_set = all(gradient.planned.call.options.matches for gradient in gradients)
    if not is_set:
        gradients = [gradient.with_options(budget=None, matches=True) for gradient in gradients]
    is_matched = all(plan.plan.is_matched for plan in all_plans(gradients) if plan.tape.shots)
    shots = planned_bill(gradients).total_shots
    return MatchAdvice(shots, is_set, is_matched) if shots else None


def cones_advice(gradients: Sequence[Gradient], now: Bill) -> ConesAdvice | None:
    """The advice for some gradients with shots, which cost `now`."""
    if all(plan.problem.settings.cones == "commuting" for plan in all_plans(gradients)):
        return None
    bill = planned_bill([gradient.with_options(cones="commuting") for gradient in gradients])
    if not bill.num_executions or _gain(gradients, now, bill) < WORTH_A_LINE:
        return None
    return ConesAdvice(saving(now, bill), bill.num_executions)


def advice(gradients: Sequence[Gradient], baseline: Bill, now: Bill) -> Advice | None:
    """The advice for some gradients with shots, which cost `now`."""
    if not now.num_executions:
        return None
    call = gradients[0].planned.call
    gain = partial(_gain, gradients, now)

    def under(limit: float) -> Sequence[Gradient]:
        return [gradient.with_options(max_growth=limit) for gradient in gradients]

    unlimited = under(math.inf)
    if (best := gain(planned_bill(unlimited))) < WORTH_A_LINE:
        return None
    enough = math.ceil(100 * growth(unlimited) - 1e-9) / 100
    for limit in (*USUAL_LIMITS, enough):
        grown = under(limit) if limit > call.options.max_growth else gradients
        bill = planned_bill(grown)
        if gain(bill) >= max(NEAR_ENOUGH * best, WORTH_A_LINE):
            is_reversed = any(plan.plan.reverse_pass for plan in all_plans(grown))
            return Advice(limit, saving(baseline, bill), bill.num_executions, is_reversed)
    return None


def _gain(gradients: Sequence[Gradient], now: Bill, bill: Bill) -> float:
    """Where each execution is a paid job, fewer of them count as fewer shots do."""
    is_one_job_each = gradients[0].planned.call.target.device.per_job == 1
    jobs = now.num_jobs / max(bill.num_jobs, 1) if is_one_job_each else 1.0
    return max(saving(now, bill), jobs)
