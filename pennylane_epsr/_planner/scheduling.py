"""From an expansion to its schedule: the planner's stages in order."""

from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from .caching import cached_call
from .calculus.demand import Demand
from .calculus.expansion import Expansion
from .calculus.noise import NoiseWeights, noise_weights
from .calculus.sizes import UNIT_SIZES, CoefficientSizes, scales
from .calculus.unshifted import WithoutUnshifted, without_unshifted
from .growth import GrowthLimit, cheapest_layout
from .packing.stacking import Stacking
from .packing.tapes import MANY_BASES, PACKED_COUNTS, Packing, pack
from .records.device import Device
from .reverse.cuts import ReversePass, reverse_pass
from .schedule.bases import find_bases
from .schedule.cells import ColumnKind
from .schedule.policy import ShotPolicy
from .schedule.schedule import Schedule, schedule


class WordMeansUse(Enum):
    """When a simulator's tapes measure each basis by one `WordMeans`."""

    NEVER = auto()
    WHERE_WORDS_ARE_MANY = auto()  # with many bases, and in reverse mode
    ALWAYS = auto()


class Spending(NamedTuple):
    """All that a schedule depends on, beside its expansion.

    Attributes:
        max_growth: the user's option. Above 1, the problem's gates must hold their counts.
        knows_unshifted: whether the result of the unshifted circuit is at hand, as `f0`.
        word_means: when a tape may measure all words of a basis at once, and several bases.
    """

    policy: ShotPolicy
    sizes: CoefficientSizes = UNIT_SIZES
    max_growth: float = 1
    knows_unshifted: bool = False
    word_means: WordMeansUse = WordMeansUse.NEVER


@dataclass(frozen=True)
class Scheduled:
    """How an expansion's outputs are found.

    Attributes:
        without_unshifted: how to complete the schedule's outputs, if it leaves that circuit out.
        reverse_pass: what its executions in reverse share, if it has any.
        is_cacheable: whether the next step of a training loop can ask for the same.
        uses_word_means: whether each basis is measured by one `WordMeans`, and not column by
            column.
    """

    expansion: Expansion
    policy: ShotPolicy
    noise: NoiseWeights
    schedule: Schedule
    without_unshifted: WithoutUnshifted | None
    reverse_pass: ReversePass | None
    is_cacheable: bool
    uses_word_means: bool

    @property
    def size(self) -> int:
        """About how many numbers it holds."""
        return 2 * self.schedule.layout.size

    def packed(self, stacking: Stacking) -> Packing:
        """Its executions in tapes."""
        arguments = self.schedule, self.uses_word_means, stacking
        return cached_call(pack, *arguments, is_kept=lambda _: self.is_cacheable)

    def redrawn(self, rng: np.random.Generator) -> "Scheduled":
        """A plan whose executions are drawn holds one fixed draw. This makes a true one."""
        drawn = schedule(self.schedule.layout, self.noise, self.policy, lambda: rng)
        return replace(self, schedule=drawn, is_cacheable=False)


def plan(expansion: Expansion, spending: Spending) -> Scheduled:
    """The cheapest plan that the options and the device allow."""
    return cached_call(_planned, expansion, spending, is_kept=lambda made: made.is_cacheable)


def _planned(expansion: Expansion, spending: Spending) -> Scheduled:
    problem, policy = expansion.problem, spending.policy
    use = WordMeansUse.NEVER if expansion.demand.is_indivisible else spending.word_means
    has_many_bases = use is not WordMeansUse.NEVER and _has_many_bases(
        expansion.demand, policy.device
    )
    if has_many_bases or use is WordMeansUse.ALWAYS:
        policy = policy._replace(counts=policy.counts or PACKED_COUNTS)
    noise = noise_weights(expansion, scales(problem.formulas, spending.sizes))
    rest = without_unshifted(expansion.demand) if spending.knows_unshifted else None
    limit = GrowthLimit.of(problem, spending.max_growth)
    layout = cheapest_layout(expansion, (rest or expansion).demand, noise, policy, limit)
    way = None
    if layout.demand.at_cuts:
        way = reverse_pass(limit.staged, problem.formulas.terms, problem.settings.cones)
    is_wanted = has_many_bases or way is not None or use is WordMeansUse.ALWAYS
    has_words = layout.cells.column_kind is ColumnKind.TERMS
    uses_word_means = use is not WordMeansUse.NEVER and is_wanted and has_words
    executions = schedule(layout, noise, policy, lambda: np.random.default_rng(0))
    # Trainable coefficients weigh the shots anew at each step, over a layout that is kept.
    is_cacheable = expansion.is_cacheable and spending.sizes == UNIT_SIZES
    return Scheduled(expansion, policy, noise, executions, rest, way, is_cacheable, uses_word_means)


def _has_many_bases(demand: Demand, device: Device) -> bool:
    return find_bases(demand.terms, device.joins_outcomes).groups > MANY_BASES
