"""What a larger `max_growth` would save."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from pennylane_epsr._bridge.tapes.planning import TapePlan

from .bill import Bill, epsr_bill, growth, saving, uses_reverse_mode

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


def advice(
    plans: Sequence[TapePlan], theirs: Bill, replanned: Callable[[float], Sequence[TapePlan]]
) -> Advice | None:
    """The advice for some plans with shots. `replanned` makes them under another limit."""
    if not plans or not (now := epsr_bill(plans)).executions:
        return None
    request = plans[0].request

    def gain(bill: Bill) -> float:
        """Where each execution is a paid job, fewer of them count as fewer shots do."""
        jobs = now.jobs / max(bill.jobs, 1) if request.target.device.per_job == 1 else 1.0
        return max(saving(now, bill), jobs)

    unlimited = replanned(math.inf)
    if (best := gain(epsr_bill(unlimited))) < WORTH_A_LINE:
        return None
    enough = math.ceil(100 * growth(unlimited) - 1e-9) / 100
    for limit in (*USUAL_LIMITS, enough):
        grown = replanned(limit) if limit > request.options.max_growth else plans
        bill = epsr_bill(grown)
        if gain(bill) >= max(NEAR_ENOUGH * best, WORTH_A_LINE):
            return Advice(limit, saving(theirs, bill), bill.executions, uses_reverse_mode(grown))
    return None
