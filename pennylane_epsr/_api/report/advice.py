"""What a larger `max_growth` would save."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from .bill import Bill, all_plans, epsr_bill, growth, saving
from .calls import ExplainedCall

# A larger limit is advised if it saves this many times more.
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


def advice(calls: Sequence[ExplainedCall], baseline: Bill) -> Advice | None:
    """The advice for some calls with shots."""
    if not (now := epsr_bill(calls)).num_executions:
        return None
    request = all_plans(calls)[0].request

    def gain(bill: Bill) -> float:
        """Where each execution is a paid job, fewer of them count as fewer shots do."""
        jobs = now.num_jobs / max(bill.num_jobs, 1) if request.target.device.per_job == 1 else 1.0
        return max(saving(now, bill), jobs)

    def under(limit: float) -> Sequence[ExplainedCall]:
        return [call.with_options(max_growth=limit) for call in calls]

    unlimited = under(math.inf)
    if (best := gain(epsr_bill(unlimited))) < WORTH_A_LINE:
        return None
    enough = math.ceil(100 * growth(unlimited) - 1e-9) / 100
    for limit in (*USUAL_LIMITS, enough):
        grown = under(limit) if limit > request.options.max_growth else calls
        bill = epsr_bill(grown)
        if gain(bill) >= max(NEAR_ENOUGH * best, WORTH_A_LINE):
            is_reversed = any(plan.cost.uses_reverse_mode for plan in all_plans(grown))
            return Advice(limit, saving(baseline, bill), bill.num_executions, is_reversed)
    return None
