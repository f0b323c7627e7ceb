"""One budget, shared over the plans of several tapes."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pennylane_epsr._rules.apportion import bounded_shares

from .schedule.model import VarianceModel
from .schedule.schedule import roundings_of
from .scheduling import Scheduled


class BudgetClaim(NamedTuple):
    """A plan, how many samples run it, and whether its executions may be drawn."""

    plan: Scheduled
    samples: int
    may_draw: bool


def shares_of(budget: int, claims: Sequence[BudgetClaim]) -> list[int]:
    """The shots of each, for the least summed model variance. One with no execution gets 0.

    Their sum is above the budget only if that cannot give each the least that works.
    """
    unit = max(claim.plan.noise.unit for claim in claims)
    weights = np.array([_weight(claim) * (claim.plan.noise.unit / unit) for claim in claims])
    least = np.array([_least(claim, with_draws=False) for claim in claims])
    if least.sum() > budget:
        least = np.array([_least(claim, claim.may_draw) for claim in claims])
    shares = bounded_shares(weights, budget, least.astype(float))
    # Rounding the running sums loses no shot, and keeps a share that is whole.
    ends = np.floor(np.cumsum(shares) + 1e-6)
    return [int(share) for share in np.diff(ends, prepend=0).tolist()]


def _weight(claim: BudgetClaim) -> float:
    """A variance of c²/n at n shots is least for shots in proportion to c."""
    layout = claim.plan.schedule.layout
    if not layout.settings:
        return 0.0
    model = VarianceModel(layout, layout.cells.squares(claim.plan.noise.importances))
    shots = model.shares
    if claim.plan.policy.options.allocation == "uniform":
        shots = np.ones(len(shots))
    return claim.samples * math.sqrt(layout.multiplicity * shots.sum() * model.variance(shots))


def _least(claim: BudgetClaim, with_draws: bool) -> int:
    layout, policy = claim.plan.schedule.layout, claim.plan.policy
    if not layout.settings:
        return 0
    each = policy.limits(set(roundings_of(layout, policy.device))).least
    executions = len(set(layout.replicas)) if with_draws else len(layout.settings)
    return each * executions * layout.multiplicity * len(policy.shots) * claim.samples
