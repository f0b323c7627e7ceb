"""From a policy to an allocation for each portion of a tape's shots."""

import math
from collections.abc import Callable, Collection
from functools import cache, partial

import numpy as np

from pennylane_epsr._rules.apportion import apportion
from pennylane_epsr._rules.checks import shot_count

from ..calculus.noise import NoiseWeights
from ..records.device import ShotRounding
from .layout import Layout
from .matching import EntryModel, matched
from .model import VarianceModel
from .policy import ShotPolicy
from .rows import TOLERATED, in_largest_rows
from .shots import Allocation, Rng, ShotLimits, by_default, within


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
    circuits = max(size, noise.baseline_executions(layout.groups))
    by_circuits = circuits * max(*policy.shots, policy.shot_range[0])
    shot_count("shots of all circuits", options.budget or by_circuits)
    if options.budget is not None:
        policy.check(roundings, len(set(layout.replicas)), layout.multiplicity)
    entries = EntryModel.of(layout, noise) if options.matches and noise.targets else None
    without_total: Callable[..., Allocation] = partial(matched, entries) if entries else by_default
    within_limits = partial(
        _allocated,
        model,
        noise,
        partial(without_total, model, noise),
        policy,
        roundings,
        cache(rng),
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
    most = policy.most_billed(roundings)
    stock = math.inf if options.budget else sum(noise.baseline_total / n for n in most)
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
    noise: NoiseWeights,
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
        each = cache(partial(_at_usual_shots, model, noise, without_total, roundings, limits))
        return list(map(each, policy.shots))
    total = _total(policy, layout)
    if joint is not None and total >= len(layout.settings) * joint.least:
        return _by_portion(within(model, total, joint, rng), policy.shots)
    least = limits.least * len(set(layout.replicas))  # the two factors of a variance share no shot
    totals = apportion(np.array(policy.shots, dtype=float), total, least)
    limits = _for_each_portion(policy, limits, len(set(totals)))
    return [within(model, shots, limits, rng) for shots in totals]


def _at_usual_shots(
    model: VarianceModel,
    noise: NoiseWeights,
    without_total: Callable[[int, ShotLimits], Allocation],
    roundings: Collection[ShotRounding],
    limits: ShotLimits,
    shots: int,
) -> Allocation:
    """The allocation for the shots that the device runs for each of parameter-shift's circuits.

    IBM can run more of them for a mean than for `probs`. The smaller count is taken only if it
    gives no more noise than parameter-shift has at the larger one.
    """
    billed = [max(rounding.billed(shots), limits.block) for rounding in roundings]
    allocation = without_total(min(billed), limits)
    if min(billed) == max(billed):
        return allocation
    is_quiet = model.variance(allocation.expected) <= noise.baseline_total / max(billed)
    if is_quiet and not allocation.is_matched:
        return allocation
    return without_total(max(billed), limits)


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
