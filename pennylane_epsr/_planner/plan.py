"""From an expansion to its schedule: the planner's stages in order."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .caching import remembered
from .calculus.expansion import Expansion
from .calculus.noise import NoiseWeights, noise_weights
from .calculus.sizes import UNIT_SIZES, CoefficientSizes, scales
from .calculus.unshifted import WithoutUnshifted, without_unshifted
from .growth import GrowthLimit, cheapest_layout
from .reverse.cuts import WayBack, way_back
from .schedule.policy import ShotPolicy
from .schedule.schedule import Schedule, schedule


class Spending(NamedTuple):
    """All that a schedule depends on, beside its expansion.

    Attributes:
        max_growth: the user's option. Above 1, the problem's gates must hold their counts.
        knows_unshifted: whether the result of the unshifted circuit is at hand, as `f0`.
    """

    policy: ShotPolicy
    sizes: CoefficientSizes = UNIT_SIZES
    max_growth: float = 1
    knows_unshifted: bool = False


@dataclass(frozen=True)
class Plan:
    """How an expansion's outputs are found.

    Attributes:
        without_unshifted: how to complete the schedule's outputs, if it leaves that circuit out.
        way_back: what its executions in reverse share, if it has any.
        is_lasting: whether the next step of a training loop can ask for the same.
    """

    expansion: Expansion
    policy: ShotPolicy
    noise: NoiseWeights
    schedule: Schedule
    without_unshifted: WithoutUnshifted | None
    way_back: WayBack | None
    is_lasting: bool

    @property
    def size(self) -> int:
        """About how many numbers it holds."""
        return 2 * self.schedule.layout.size

    def redrawn(self, rng: np.random.Generator) -> "Plan":
        """A plan whose executions are drawn holds one fixed draw. This makes a true one."""
        drawn = schedule(self.schedule.layout, self.noise, self.policy, lambda: rng)
        return replace(self, schedule=drawn, is_lasting=False)


def plan(expansion: Expansion, spending: Spending) -> Plan:
    """The cheapest plan that the options and the device allow."""
    return remembered(_planned, expansion, spending, is_kept=lambda made: made.is_lasting)


def _planned(expansion: Expansion, spending: Spending) -> Plan:
    problem, policy = expansion.problem, spending.policy
    noise = noise_weights(expansion, scales(problem.formulas, spending.sizes))
    rest = without_unshifted(expansion.demand) if spending.knows_unshifted else None
    limit = GrowthLimit.of(problem, spending.max_growth)
    layout = cheapest_layout(expansion, (rest or expansion).demand, noise, policy, limit)
    way = None
    if layout.demand.at_cuts:
        way = way_back(limit.staged, problem.formulas.terms, problem.settings.cones)
    executions = schedule(layout, noise, policy, lambda: np.random.default_rng(0))
    # Trainable coefficients weigh the shots anew at each step, over a layout that is kept.
    is_lasting = expansion.is_lasting and spending.sizes == UNIT_SIZES
    return Plan(expansion, policy, noise, executions, rest, way, is_lasting)
