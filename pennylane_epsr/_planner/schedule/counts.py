"""Few distinct shot counts, for a device on which each count is a job."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from pennylane_epsr._rules.apportion import filled
from pennylane_epsr._rules.checks import Floats

# One count is kept unless weighting lowers the variance by this factor. Past that, a count is kept
# only if it matters.
WORTH_WEIGHTING, WORTH_A_COUNT = 1.10, 1.02

# Counts are first sorted into this many bins, evenly spaced in their logarithm.
BINS = 48


def few_counts(
    counts: Floats, most: int, least: int, variance: Callable[[Floats], float]
) -> Floats:
    """Counts of `least` or more with at most `most` values, for no more shots than `counts`."""
    options = [
        counts
        if size >= len(set(counts.tolist()))
        else np.floor(filled(sizes, counts.sum(), least) + 1e-9)
        for size, sizes in enumerate(_rounded(counts, most), start=1)
    ]
    variances = list(map(variance, options))
    if variances[0] <= WORTH_WEIGHTING * variance(counts):
        return options[0]
    return next(
        o
        for o, of_option in zip(options, variances, strict=True)
        if of_option <= WORTH_A_COUNT * min(variances)
    )


def _rounded(counts: Floats, most: int) -> list[Floats]:
    """For 1 to `most` levels, the best such level for each count.

    Executions that should have had nᵢ shots and all get the same are best off with the root mean
    square of the nᵢ. The best cuts between the bins follow by dynamic programming.
    """
    logs = np.log(counts / counts.min())
    _, bins = np.unique((logs * BINS / max(logs.max(), 1e-9)).round(), return_inverse=True)
    sizes, squares = (np.append(0, np.cumsum(np.bincount(bins, w))) for w in (None, counts**2))
    size_of, square_of = (np.triu(sums - sums[:, None]) for sums in (sizes, squares))
    costs = np.where(np.tri(len(sizes), k=-1), np.inf, np.sqrt(size_of * square_of))
    best, cuts, by_size = costs[0], [[0, end] for end in range(len(sizes))], []
    for _ in range(most):
        levels = np.zeros(len(sizes) - 1)
        for start, end in pairwise(cuts[-1]):
            levels[start:end] = np.sqrt(square_of[start, end] / max(size_of[start, end], 1))
        by_size.append(levels[bins])
        totals = best[:, None] + costs
        best, starts = totals.min(axis=0), totals.argmin(axis=0)
        cuts = [[*cuts[start], end] for end, start in enumerate(starts)]
    return by_size
