"""How many shots each execution gets."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .._rules.inputs import Floats
from .._rules.shots import apportion, sample
from .layout import Integers, Layout
from .levels import few_counts


class Limits(NamedTuple):
    """The range of a circuit's shots, and how many distinct counts there may be."""

    least: int = 1
    most: float = math.inf
    counts: int | None = None
    is_uniform: bool = False


class Allocation(NamedTuple):
    """Each execution runs `repeats` times with `counts` shots. In all it expects `expected`."""

    counts: Integers
    repeats: Integers
    expected: Floats


def by_default(
    layout: Layout, shots: int, limits: Limits, rng: Callable[[], np.random.Generator]
) -> Allocation:
    """`shots` for each execution on average, and more where parameter-shift would be less noisy."""
    size = len(layout.executions)
    if shots < limits.least:
        return within(layout, shots * size, limits, rng)
    labels, group_labels = layout.components
    if limits.is_uniform:
        labels, group_labels = 0 * labels, 0 * group_labels
    shares = _shares(layout, limits)
    sizes = np.bincount(labels, minlength=group_labels.max() + 1)
    spent = np.bincount(labels, shares, len(sizes))
    # Each execution's part of the variance is its shots times its marginal gain.
    parts = shares * (layout.reads @ (layout.squares / layout.cell_shots(shares) ** 2))
    theirs = np.bincount(
        group_labels,
        layout.demand.baseline_variances or np.full(len(group_labels), np.inf),
        len(sizes),
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        missing = spent * np.bincount(labels, parts, len(sizes)) / theirs - sizes
    missing = np.where((missing > 1e-6) & (theirs > 0), missing, 0)
    spare = max(layout.demand.baseline_circuits * layout.groups / layout.bases_each - size, 0)
    added = missing * min(1, spare / (missing.sum() or 1))
    totals = (sizes * shots + np.floor(added * shots + 1e-6)).astype(int).tolist()
    counts = np.zeros(size)
    for own in _grouped(labels):
        total = totals[labels[own[0]]]
        total -= total % len(own) if limits.is_uniform else 0
        counts[own] = _apportioned(tuple(shares[own].tolist()), total, limits.least)
    return _fitted(layout, counts, limits)


def within(
    layout: Layout, total: int, limits: Limits, rng: Callable[[], np.random.Generator]
) -> Allocation:
    """At most `total` shots. If that is too few for every execution, they are drawn by weight."""
    shares = _shares(layout, limits)
    if total >= len(shares) * limits.least:
        whole = _apportioned(tuple(shares.tolist()), total, limits.least)
        return _fitted(layout, np.array(whole, dtype=float), limits)
    generator, draws, expected = rng(), np.zeros(len(shares)), np.zeros(len(shares))
    groups = _grouped(replicas(layout))
    sizes = apportion(np.array([shares[own].sum() for own in groups]), total // limits.least)
    for own, size in zip(groups, sizes, strict=True):
        expected[own] = size * shares[own] / shares[own].sum()
        draws[own] = sample(expected[own], size, generator)
    counts, repeats = draws * limits.least, np.minimum(draws, 1)
    if counts.max() > limits.most or len(set(counts) - {0}) > (limits.counts or math.inf):
        counts, repeats = repeats * limits.least, draws
    return Allocation(counts.astype(int), repeats.astype(int), expected * limits.least)


def replicas(layout: Layout) -> Integers:
    """The replica of each execution."""
    return np.array([layout.demand.shifts[own.shifts[0]].replica for own in layout.executions])


def _shares(layout: Layout, limits: Limits) -> Floats:
    return np.ones(len(layout.executions)) if limits.is_uniform else layout.shares


def _fitted(layout: Layout, counts: Floats, limits: Limits) -> Allocation:
    """Counts that are high enough, made few and low enough, for no more shots in all."""
    if limits.least == limits.most:
        repeats = np.array(apportion(counts, int(counts.sum()) // limits.least))
        return Allocation(np.full(len(counts), limits.least), repeats, 1.0 * repeats * limits.least)
    if limits.counts is not None:
        counts = few_counts(counts, limits.counts, limits.least, layout.variance)
    # In a narrow range, one more repeat would take a count below the least.
    repeats = np.clip(np.ceil(counts / limits.most), 1, counts // limits.least)
    counts = np.minimum(counts // repeats, limits.most)
    return Allocation(counts.astype(int), repeats.astype(int), counts * repeats)


@lru_cache(maxsize=64)
def _apportioned(weights: tuple[float, ...], total: int, least: int) -> list[int]:
    return apportion(np.array(weights), total, least)


def _grouped(labels: Integers) -> list[Integers]:
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)
