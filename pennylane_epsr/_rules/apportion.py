"""Whole numbers of shots for a weighted sum of circuits."""

import heapq

import numpy as np

from .checks import Floats


def filled(weights: Floats, total: float, least: int) -> Floats:
    """Real shares of `total` in proportion to `weights`, except that none is below `least`."""
    largest = np.cumsum(np.sort(weights)[::-1])
    raised = least * np.arange(len(weights))[::-1]
    return np.maximum(least, weights * np.min((total - raised) / largest))


def apportion(weights: Floats, total: int, least: int = 1) -> list[int]:
    """The integers n ≥ `least` with sum `total` that minimise the variance Σ weight² / n.

    The variance is convex in each n, so it is optimal to start below the optimum and hand out the
    remaining shots one by one, each where it gains most.
    """
    if not np.isfinite(weights).all():
        raise ValueError(
            "The shots cannot be shared out, as a circuit's weight is not finite in double "
            "precision. Scale the largest coefficient down."
        )
    shares = weights / weights.sum() if weights.any() else np.full(len(weights), 1 / len(weights))
    counts = filled(shares, total - len(shares), least).astype(int).tolist()
    squares = (shares**2).tolist()

    def entry(index: int) -> tuple[float, int]:
        return -squares[index] / (counts[index] * (counts[index] + 1)), index

    queue = sorted(map(entry, range(len(counts))))
    for _ in range(total - sum(counts)):
        index = queue[0][1]
        counts[index] += 1
        heapq.heapreplace(queue, entry(index))
    return counts


def sample(expected: Floats, total: int, rng: np.random.Generator) -> Floats:
    """Random counts with sum `total`, whose means are `expected`.

    The draw is systematic, so each count is within one of its expectation. The order is shuffled
    so that circuits are not picked in step with the rules' alternating signs.
    """
    order = rng.permutation(len(expected))
    edges = np.cumsum(expected[order])
    picks = np.searchsorted(edges[:-1], rng.random() + np.arange(total), side="right")
    return np.bincount(order[picks], minlength=len(expected)).astype(float)
