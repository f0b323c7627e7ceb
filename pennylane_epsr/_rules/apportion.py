"""Whole numbers of shots for a weighted sum of circuits."""

import heapq

import numpy as np
from scipy.optimize import brentq

from .checks import Floats

# The logarithm of nearly the largest number in double precision.
WIDEST_LOG = 600.0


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


def bounded_shares(weights: Floats, total: float, least: Floats, most: float = np.inf) -> Floats:
    """Shares λ·weights that sum to `total`, each kept within its bounds, which must allow that."""
    weights = weights / (weights.max() or 1)

    def excess(scale: float) -> float:
        return float(np.clip(np.exp(scale) * weights, least, most).sum() - total)

    if excess(-WIDEST_LOG) >= 0 or excess(WIDEST_LOG) <= 0:
        scale = -WIDEST_LOG if excess(-WIDEST_LOG) >= 0 else WIDEST_LOG
    else:
        scale = brentq(excess, -WIDEST_LOG, WIDEST_LOG, xtol=1e-14, maxiter=500)
    return np.clip(np.exp(scale) * weights, least, most)


def sample_weights(sizes: Floats, count: int, rng: np.random.Generator) -> Floats:
    """Draw `count` entries, each with the chance min(1, λ·size), and give those 1 / chance.

    A sum that is weighted so has the mean of the whole sum.
    """
    chances = bounded_shares(sizes, count, np.zeros(len(sizes)), most=1.0)
    weights = (chances == 1).astype(float)
    if (uncertain := np.flatnonzero((chances > 0) & (chances < 1))).size:
        draws = sample(chances[uncertain], count - int(weights.sum()), rng)
        weights[uncertain] = draws / chances[uncertain]
    return weights
