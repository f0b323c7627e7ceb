"""Whole numbers of shots for a weighted sum of circuits."""

import heapq

import numpy as np

from .inputs import Floats


def apportion(weights: Floats, total: int) -> list[int]:
    """The positive integers n with sum `total` that minimise the variance Σ weight² / n.

    The variance is convex in each n, so it is optimal to start below the optimum and hand out the
    remaining shots one by one, each where it gains most.
    """
    shares = weights / weights.sum() if weights.any() else np.full(len(weights), 1 / len(weights))
    counts = [max(1, int(share * (total - len(shares)))) for share in shares.tolist()]
    squares = (shares**2).tolist()

    def entry(index: int) -> tuple[float, int]:
        return -squares[index] / (counts[index] * (counts[index] + 1)), index

    queue = sorted(map(entry, range(len(counts))))
    for _ in range(total - sum(counts)):
        index = queue[0][1]
        counts[index] += 1
        heapq.heapreplace(queue, entry(index))
    return counts


def sample(weights: Floats, total: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Random counts with sum `total`, and the factor on each result that keeps the sum unbiased.

    The draw is systematic, so each count is within one of its expectation. The order is shuffled
    so that circuits are not picked in step with the rules' alternating signs.
    """
    expected = total * weights / weights.sum()
    order = rng.permutation(len(weights))
    edges = np.cumsum(expected[order])
    picks = np.searchsorted(edges[:-1], rng.random() + np.arange(total), side="right")
    counts = np.bincount(order[picks], minlength=len(weights)).astype(float)
    return counts, counts / np.where(counts > 0, expected, 1.0)
