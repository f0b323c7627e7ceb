"""How many shots each setting gets."""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from pennylane_epsr._rules.apportion import apportion, sample
from pennylane_epsr._rules.checks import Floats, Integers

from ..calculus.noise import NoiseWeights
from .counts import few_counts
from .model import VarianceModel

# Makes the random generator, which is needed only if settings must be drawn.
Rng = Callable[[], np.random.Generator]


class ShotLimits(NamedTuple):
    """What the shots of an execution may be.

    Attributes:
        least: the fewest.
        most: the most.
        counts: how many distinct counts there may be. None is any number.
        is_uniform: whether all are equal.
        block: all are multiples of this, as `least` and `most` are.
    """

    least: int = 1
    most: float = math.inf
    counts: int | None = None
    is_uniform: bool = False
    block: int = 1


class Allocation(NamedTuple):
    """Each setting runs `repeats` times with `counts` shots. In all it expects `expected`.

    Attributes:
        drawn_shots: the shots of one draw, if the settings were drawn at random, and else 0.
        is_joint: whether it is one portion's part of executions that hold a whole shot vector.
        is_matched: whether it has the fewest shots that give parameter-shift's noise.
        row: the shots of one row, on a device that repeats rows.
    """

    counts: Integers
    repeats: Integers
    expected: Floats
    drawn_shots: int = 0
    is_joint: bool = False
    is_matched: bool = False
    row: int | None = None

    @property
    def is_drawn(self) -> bool:
        return self.drawn_shots > 0


def by_default(
    model: VarianceModel, noise: NoiseWeights, shots: int, limits: ShotLimits
) -> Allocation:
    """`shots` for each setting on average, and more where parameter-shift would be less noisy.

    Every setting runs, even if the least count is above `shots`.
    """
    layout, size = model.layout, len(model.layout.settings)
    labels, quantity_labels = layout.components
    if limits.is_uniform:
        labels, quantity_labels = 0 * labels, 0 * quantity_labels
    shares = _shares(model, limits)
    sizes = np.bincount(labels, minlength=quantity_labels.max() + 1)
    spent = np.bincount(labels, shares, len(sizes))
    # Each setting's part of the variance is its shots times its marginal gain.
    ours = np.bincount(labels, shares * model.gains(shares), len(sizes))
    theirs = np.bincount(quantity_labels, noise.baseline_variances, len(sizes))
    with np.errstate(divide="ignore", invalid="ignore"):
        missing = spent * ours / theirs - sizes
    missing = np.where((missing > 1e-6) & (theirs > 0), missing, 0)
    spare = max(noise.baseline_executions(layout.groups) / layout.multiplicity - size, 0)
    added = missing * min(1, spare / (missing.sum() or 1))
    wanted = sizes * shots + np.floor(added * shots + 1e-6)
    totals = np.maximum(wanted, sizes * limits.least).astype(int).tolist()
    apportioned = cache(lambda weights, total: _in_blocks(np.array(weights), total, limits))
    counts = np.zeros(size)
    for linked in _grouped(labels):
        total = totals[labels[linked[0]]]
        total -= total % len(linked) if limits.is_uniform else 0
        counts[linked] = apportioned(tuple(shares[linked].tolist()), total)
    if limits.block > 1 and not limits.is_uniform:
        target, most = noise.baseline_total / shots, (size + spare) * shots
        counts = _topped_up(model, counts, target, most, limits.block)
    return fitted(model.variance, counts, limits)


def _topped_up(
    model: VarianceModel, counts: Floats, target: float, most: float, block: int
) -> Floats:
    """The counts with the blocks that rounding has cost them, up to `most` shots in all."""
    counts = counts.copy()
    for _ in range(len(counts)):
        if model.variance(counts) <= target * (1 + 1e-9) or counts.sum() + block > most:
            break
        counts[np.argmax(model.gains(counts))] += block
    return counts


def within(model: VarianceModel, total: int, limits: ShotLimits, rng: Rng) -> Allocation:
    """At most `total` shots. If that is too few for every setting, they are drawn by weight."""
    shares = _shares(model, limits)
    if total >= len(shares) * limits.least:
        return fitted(model.variance, _in_blocks(shares, total, limits), limits)
    generator, draws, expected = rng(), np.zeros(len(shares)), np.zeros(len(shares))
    replicas = _grouped(model.layout.replicas)
    sizes = apportion(
        np.array([shares[of_replica].sum() for of_replica in replicas]), total // limits.least
    )
    for of_replica, size in zip(replicas, sizes, strict=True):
        expected[of_replica] = size * shares[of_replica] / shares[of_replica].sum()
        draws[of_replica] = sample(expected[of_replica], size, generator)
    counts, repeats = draws * limits.least, np.minimum(draws, 1)
    if counts.max() > limits.most or len(set(counts) - {0}) > (limits.counts or math.inf):
        counts, repeats = repeats * limits.least, draws
    return Allocation(
        counts.astype(int), repeats.astype(int), expected * limits.least, limits.least
    )


def _shares(model: VarianceModel, limits: ShotLimits) -> Floats:
    return np.ones(len(model.layout.settings)) if limits.is_uniform else model.shares


def _in_blocks(weights: Floats, total: int, limits: ShotLimits) -> Floats:
    blocks = apportion(weights, total // limits.block, limits.least // limits.block)
    return limits.block * np.array(blocks, dtype=float)


def fitted(variance: Callable[[Floats], float], counts: Floats, limits: ShotLimits) -> Allocation:
    """Counts that are high enough, made few and low enough, for no more shots in all."""
    if limits.least == limits.most:
        repeats = np.array(apportion(counts, int(counts.sum()) // limits.least))
        return Allocation(np.full(len(counts), limits.least), repeats, 1.0 * repeats * limits.least)
    if limits.counts is not None:
        counts = few_counts(counts, limits.counts, limits.least, variance)
    # In a narrow range, one more repeat would take a count below the least.
    repeats = np.clip(np.ceil(counts / limits.most), 1, counts // limits.least)
    counts = np.minimum(counts // (repeats * limits.block) * limits.block, limits.most)
    return Allocation(counts.astype(int), repeats.astype(int), counts * repeats)


def _grouped(labels: Integers) -> list[Integers]:
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)
