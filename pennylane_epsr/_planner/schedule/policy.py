"""From a tape's shots, the options and the device to an allocation for each portion of them."""

import math
from collections.abc import Callable, Collection
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from pennylane_epsr._rules.apportion import apportion
from pennylane_epsr._rules.checks import shot_count

from ..calculus.noise import NoiseWeights
from ..records.device import USUAL_LENGTH, Device, ShotRounding
from .layout import Layout
from .matching import EntryModel, matched
from .model import VarianceModel
from .rows import LONGEST_CIRCUIT, TOLERATED, in_largest_rows, larger_rows, row_sizes
from .shots import Allocation, Rng, ShotLimits, by_default, within

# A range of shots may turn a derivative into at most so many executions.
MAX_EXECUTIONS = 10**6


class ShotOptions(NamedTuple):
    """The user's options on shots. `help(pennylane_epsr.epsr)` explains them.

    `row` is no option of the user's. It is the row that all tapes of a call have agreed on.
    """

    budget: int | None = None
    shot_range: tuple[int, float] | None = None
    allocation: str = "weighted"
    matches: bool = False
    row: int | None = None


class ShotPolicy(NamedTuple):
    """What a derivative may spend, and on which device.

    Attributes:
        shots: the tape's shots: one count for each portion of a shot vector, or none.
        batch: the size of the user's batch, each member of which runs every execution.
        counts: how many distinct shot counts there may be. None is any number.
    """

    shots: tuple[int, ...]
    batch: int
    device: Device
    options: ShotOptions = ShotOptions()
    counts: int | None = None

    @property
    def shot_range(self) -> tuple[int, float]:
        """The least and the most shots of an execution, by the user and by the device."""
        if self.device.unreadable_range and self.shots and self.options.shot_range is None:
            raise ValueError(
                f"The device's setting `{self.device.unreadable_range}` limits the shots of a "
                "circuit, but it could not be read. Give that limit as shot_range=(least, most)."
            )
        given = self.options.shot_range or (1, math.inf)
        stated = self._stated or (1, math.inf)
        least, most = max(given[0], stated[0]), min(given[1], stated[1])
        if least > most:
            raise ValueError(
                f"`shot_range` is {given}, but on this device each circuit of this gradient must "
                f"have {stated[0]} to {stated[1]} shots. Choose a range that overlaps with that "
                "one, or leave `shot_range` out."
            )
        return least, most

    @property
    def _stated(self) -> tuple[int, float] | None:
        if not (threshold := self.device.threshold):
            return self.device.shot_range
        return (threshold, math.inf) if sum(self.shots) >= threshold else (1, threshold - 1)

    def nominal(self, shots: int) -> "ShotPolicy":
        """The default spend at these shots, with no limit on them."""
        options = ShotOptions(allocation=self.options.allocation)
        return ShotPolicy((shots,), self.batch, Device(), options, self.counts)

    def has_fixed_shots(self, roundings: Collection[ShotRounding]) -> bool:
        """Whether every execution must ask for the tape's own shots. A heavy one is repeated."""
        return any(rounding.is_fixed for rounding in self._in_force(roundings))

    def limits(self, roundings: Collection[ShotRounding], row: int | None = None) -> ShotLimits:
        """The limits on the billed shots, under these roundings and in this or the smallest row."""
        is_uniform = self.options.allocation == "uniform"
        if self.has_fixed_shots(roundings):
            machines = (rounding._replace(is_local_copy=False) for rounding in roundings)
            each = max(machine.billed(max(self.shots)) for machine in machines)
            return ShotLimits(each, each, self.counts, is_uniform, each)
        block = math.lcm(*(rounding.block for rounding in self._in_force(roundings)))
        if self.device.repeats_rows:
            block = row or self.rows(roundings)[0]
        least, most = self.shot_range
        least = block * math.ceil(max(rounding.billed(least) for rounding in roundings) / block)
        most = max(least, most if math.isinf(most) else most // block * block)
        return ShotLimits(least, most, self.counts, is_uniform, block)

    def _in_force(self, roundings: Collection[ShotRounding]) -> list[ShotRounding]:
        """A local copy keeps to its machine's blocks, unless that would cost it noise or shots."""

        def holds(rounding: ShotRounding) -> bool:
            if self.options.budget or not rounding.is_local_copy:
                return True
            return all(shots % rounding.block == 0 for shots in self.shots)

        return list(filter(holds, roundings))

    def rows(self, roundings: Collection[ShotRounding], mean: int = 0) -> list[int]:
        """The rows to choose from, for executions with `mean` shots. The smallest comes first."""
        machines = [each._replace(is_local_copy=False) for each in self._in_force(roundings)]

        def billed(asked: int) -> int:
            return max([asked, *(machine.billed(asked) for machine in machines)])

        shots = billed(min(self.shots))
        least, sizes = 1, row_sizes(shots, billed)
        if self.device.extrapolates_rows:
            self._require_whole_rows(shots)
            least = shots
        if self.options.row is not None:
            return [max(self.options.row, least)]
        larger = larger_rows(shots, mean, billed) if mean > sizes[0] else set()
        smallest, *others = sorted(row for row in {*sizes, *larger} if row >= least)
        return [smallest, *(row for row in others if self._fits(row, shots))]

    def _require_whole_rows(self, shots: int) -> None:
        """Refuse what would need a row below the user's own shots."""
        start = "Under zero-noise extrapolation, no row on IBM may have fewer shots than the QNode"
        if len(set(self.shots)) > 1:
            raise ValueError(f"{start}, so the entries of a shot vector must be equal.")
        if self.shot_range[1] < shots:
            raise ValueError(f"{start}. So `shot_range` must allow {shots} shots.")

    def _fits(self, row: int, shots: int) -> bool:
        """Whether a row is within the range of shots, and within the time of a job.

        The circuit's length is not known yet. So a row above the user's own shots, which the
        forward pass has not tried, must fit at any length.
        """
        if (usage := self.device.usage) is None or row > self.shot_range[1]:
            return row <= self.shot_range[1]
        length = LONGEST_CIRCUIT if row > shots else 2 * USUAL_LENGTH
        return usage.of_job(False) + row * usage.of_shot(False, length) <= usage.most_per_job

    def check(
        self, roundings: Collection[ShotRounding], replicas: int, multiplicity: int = 1
    ) -> None:
        """Refuse a budget below one execution of each replica, or one that needs too many."""
        shot_count("shots", sum(self.shots))
        limits = self.limits(roundings)
        least = limits.least * replicas * len(self.shots) * self.batch * multiplicity
        if (budget := self.options.budget) is None:
            return
        if budget < least:
            raise ValueError(
                f"With `budget` at {budget}, there is no unbiased result. It needs at least "
                f"{least} shots. Each sample of a batch and each entry of a shot vector needs one "
                "circuit with the least shots that the device takes, and a variance needs two."
            )
        require_few_executions(int(budget // limits.most), limits.most)


def require_few_executions(count: int, most_shots: float) -> None:
    """Refuse shots that need too many executions of at most `most_shots` each."""
    if count > MAX_EXECUTIONS:
        raise ValueError(
            f"This derivative needs {count:,} executions, because each may have at most "
            f"{most_shots:,} shots. The limit is {MAX_EXECUTIONS:,}. Lower the `budget` or the "
            "shots, or allow more shots in `shot_range`."
        )


def allocate(
    model: VarianceModel,
    noise: NoiseWeights,
    policy: ShotPolicy,
    roundings: Collection[ShotRounding],
    rng: Rng,
) -> list[Allocation]:
    """The shots of each setting, for each portion of the shots. Without shots each runs once."""
    layout, options, size = model.layout, policy.options, len(model.layout.settings)
    if options.budget is not None and not policy.shots:
        raise ValueError(
            f"`budget` is {options.budget}, but the circuit has no shots. Give it some with "
            "qml.set_shots, or leave `budget` out."
        )
    if not policy.shots or not size:
        once = np.ones(size, dtype=int)
        return [Allocation(once, once, np.ones(size))] * max(len(policy.shots), 1)
    circuits = max(size, noise.baseline_circuits * layout.groups)
    by_circuits = circuits * max(*policy.shots, policy.shot_range[0])
    shot_count("shots of all circuits", options.budget or by_circuits)
    if options.budget is not None:
        policy.check(roundings, len(set(layout.replicas)), layout.multiplicity)
    entries = EntryModel.of(layout, noise) if options.matches and noise.targets else None
    without_total: Callable[..., Allocation] = partial(matched, entries) if entries else by_default
    within_limits = partial(
        _allocated, model, partial(without_total, model, noise), policy, roundings, cache(rng)
    )
    if not policy.device.repeats_rows or policy.has_fixed_shots(roundings):
        return within_limits(policy.limits(roundings))

    @cache
    def in_rows(row: int) -> list[Allocation]:
        return [each._replace(row=row) for each in within_limits(policy.limits(roundings, row))]

    finest = in_rows(policy.rows(roundings)[0])
    if any(allocation.is_drawn for allocation in finest):
        return finest
    usual = [min(rounding.billed(n) for rounding in roundings) for n in policy.shots]
    total = sum(usual) * size if options.budget is None else _total(policy, layout)
    mean = int(_spent(finest) if finest[0].is_matched else max(total, _spent(finest)))
    sizes = policy.rows(roundings, mean // (size * len(finest)))
    # Without a budget, a larger row must not make the derivative noisier than parameter-shift's.
    stock = math.inf if options.budget else sum(noise.baseline_total / n for n in usual)
    return in_largest_rows(sizes, in_rows, partial(_is_tolerated, model, finest, total, stock))


def _is_tolerated(
    model: VarianceModel,
    finest: list[Allocation],
    total: int,
    stock_variance: float,
    allocations: list[Allocation],
) -> bool:
    """Whether allocations in a larger row are nearly as good as those in the smallest."""
    if any(allocation.is_drawn for allocation in allocations):
        return False
    if finest[0].is_matched:
        is_matched = all(allocation.is_matched for allocation in allocations)
        return is_matched and _spent(allocations) <= TOLERATED * _spent(finest)
    variance, least = (
        sum(model.variance(each.expected) for each in portions)
        for portions in (allocations, finest)
    )
    most = min(TOLERATED * least, max(least, stock_variance)) * (1 + 1e-9)
    return variance <= most and _spent(allocations) <= max(total, _spent(finest))


def _spent(allocations: list[Allocation]) -> float:
    return float(sum(allocation.expected.sum() for allocation in allocations))


def _total(policy: ShotPolicy, layout: Layout) -> int:
    """The part of the budget for the settings of one sample."""
    assert policy.options.budget is not None
    return policy.options.budget // (policy.batch * layout.multiplicity)


def _allocated(
    model: VarianceModel,
    without_total: Callable[[int, ShotLimits], Allocation],
    policy: ShotPolicy,
    roundings: Collection[ShotRounding],
    rng: Rng,
    limits: ShotLimits,
) -> list[Allocation]:
    """The allocations within these limits. `without_total` gives one for some usual shots."""
    layout, joint = model.layout, _joint_limits(policy, limits)
    if policy.options.budget is None and joint is not None:
        return _by_portion(without_total(sum(policy.shots), joint), policy.shots)
    if policy.options.budget is None:
        limits = _for_each_portion(policy, limits, len(set(policy.shots)))
        billed = [min(rounding.billed(n) for rounding in roundings) for n in policy.shots]
        each = cache(lambda shots: without_total(max(shots, limits.block), limits))
        return list(map(each, billed))
    total = _total(policy, layout)
    if joint is not None and total >= len(layout.settings) * joint.least:
        return _by_portion(within(model, total, joint, rng), policy.shots)
    least = limits.least * len(set(layout.replicas))  # the two factors of a variance share no shot
    totals = apportion(np.array(policy.shots, dtype=float), total, least)
    limits = _for_each_portion(policy, limits, len(set(totals)))
    return [within(model, shots, limits, rng) for shots in totals]


def _for_each_portion(policy: ShotPolicy, limits: ShotLimits, distinct: int) -> ShotLimits:
    """Portions that are allocated apart share the few counts that a device may get."""
    if policy.device.most_counts is None or limits.counts is None:
        return limits
    return limits._replace(counts=max(limits.counts // distinct, 1))


def _joint_limits(policy: ShotPolicy, limits: ShotLimits) -> ShotLimits | None:
    """The limits on a shot vector's sum, which is what a provider sees, where they matter.

    They do if a portion alone is too small, or if each distinct vector is a job. Every execution
    then has a multiple of the vector in its lowest terms.
    """
    device, block = policy.device, sum(policy.shots) // math.gcd(*policy.shots)
    matters = min(policy.shots) < limits.least or device.most_counts is not None
    if len(policy.shots) == 1 or limits.block > 1 or not matters or not device.takes_vectors:
        return None
    least = block * math.ceil(limits.least / block)
    most = limits.most if math.isinf(limits.most) else limits.most // block * block
    return limits._replace(least=least, most=most, block=block) if least <= most else None


def _by_portion(allocation: Allocation, shots: tuple[int, ...]) -> list[Allocation]:
    """Each portion's part of an allocation for the whole vector."""
    return [
        allocation._replace(
            counts=allocation.counts * portion // sum(shots),
            expected=allocation.expected * portion / sum(shots),
            is_joint=True,
        )
        for portion in shots
    ]
