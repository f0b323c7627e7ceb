"""Nodes whose values give a function's derivatives at every point of a window.

A function with r frequencies is a sum of 2r + 1 waves, so its values at 2r + 1 nodes determine it.
Frequencies that lie close together can be told apart only over a long distance. Within a short
window they need not be told apart, and fewer nodes give the function to any tolerance.

All lengths here are in units where the bandwidth is 1.
"""

import math
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import lru_cache
from typing import Any

import numpy as np
from autoray import do
from scipy.linalg import qr

from .checks import Floats

# A fit for this many frequencies takes about a second.
MAX_FITTED = 256

# Frequencies have a common period if they are this close to multiples of one number.
PERIODIC_TOL = 1e-13

# Nodes determine all waves if no combination of the waves is smaller on them than this share.
RESOLVED = 1e-3

# The nodes are picked from so many candidates for each wave.
OVERSAMPLING = 6

# Each further order loses some accuracy. It is given while its error is within so many tolerances.
LOOSEST, HIGHEST_ORDER = 100, 24

# The nodes reach at least this far beyond the window. Derivatives near the last node are noisy.
MARGIN = 2 * np.pi


@dataclass(frozen=True, eq=False)
class Interpolation:
    """Nodes, and the way from their values to a derivative at any offset from their centre.

    Attributes:
        rates: with `phases`, the waves cos(rate · offset + phase) that the function is a sum of.
        to_modes: from the waves to the combinations of them that the nodes can tell apart.
        to_nodes: from those modes to the nodes. The two matrices are kept apart, because their
            product would lose most of its digits.
        is_complete: whether the nodes determine the function everywhere, and so at every order.
        variances: for each order that was asked for, the mean sum of the squared weights.
        highest_order: the last order that the nodes give, or None if they give all.
        harmonics: the period divided by 2π, if there is one.
    """

    nodes: Floats
    rates: Floats
    phases: Floats
    to_modes: Floats
    to_nodes: Floats
    is_complete: bool
    variances: tuple[float, ...] = ()
    highest_order: int | None = None
    harmonics: int | None = None

    def weights(self, offsets: Any, order: int) -> Any:
        """A row of the nodes' weights for each offset, in the framework of the offsets."""

        def converted(array: Floats) -> Any:
            return do("asarray", array, dtype=offsets.dtype, like=offsets)

        phases = converted(self.phases + order * np.pi / 2)
        waves = do("cos", offsets[:, None] * converted(self.rates) + phases)
        return (
            (waves * converted(self.rates**order))
            @ converted(self.to_modes)
            @ converted(self.to_nodes)
        )


@lru_cache(maxsize=64)
def periodic_interpolation(
    frequencies: tuple[float, ...], order: int, reach: float
) -> Interpolation | None:
    """2r + 1 nodes that serve all points, if the frequencies share a period within `reach`."""
    harmonics = _harmonics(frequencies, max(int(reach / np.pi), len(frequencies)))
    if harmonics is None or len(frequencies) > MAX_FITTED:
        return None
    half_period, count = np.pi * harmonics, 2 * len(frequencies) + 1
    if harmonics == len(frequencies):
        candidates = np.arange(-harmonics, harmonics + 1) * 2 * half_period / count
    else:
        candidates = _scattered(half_period, OVERSAMPLING * count)
    fit = _fit(np.array(frequencies), candidates, half_period, order, RESOLVED**3)
    return replace(fit, harmonics=harmonics) if fit is not None and fit.is_complete else None


@lru_cache(maxsize=64)
def window_interpolation(
    frequencies: tuple[float, ...] | None, order: int, half_width: float, reach: float, tol: float
) -> Interpolation | None:
    """The nodes within `reach` that serve a window at the least cost. None means the whole band."""
    fits, span = [], half_width + MARGIN
    while span <= reach:
        rates = _rates(frequencies, span)
        if len(rates) > MAX_FITTED:
            break
        candidates = _scattered(span, OVERSAMPLING * (2 * len(rates) + 1))
        if (fit := _fit(rates, candidates, half_width, order, tol)) is not None:
            fits.append(fit)
            # A longer span only adds nodes, unless it comes to tell all frequencies apart.
            if frequencies is None or _cost(fit) > 2 * min(map(_cost, fits)):
                break
            if fit.is_complete and max(fit.variances) <= 2:
                break
        span *= 2
    return min(fits, key=_cost, default=None)


def _cost(fit: Interpolation) -> float:
    return len(fit.nodes) * sum(fit.variances)


def _harmonics(frequencies: tuple[float, ...], most: int) -> int | None:
    """The least R up to `most` for which each frequency is a multiple of 1/R."""
    common = 1
    for frequency in frequencies:
        fraction = Fraction(frequency).limit_denominator(most)
        common = math.lcm(common, fraction.denominator)
        if abs(frequency - fraction) > PERIODIC_TOL or common > most:
            return None
    return common


def _rates(frequencies: tuple[float, ...] | None, span: float) -> Floats:
    """The frequencies, or a grid so fine that a fit on it holds for the whole band."""
    count = math.ceil(span) + 24
    if frequencies is not None and len(frequencies) <= count:
        return np.array(frequencies)
    return np.sin(np.linspace(0, np.pi / 2, count + 1)[1:])


def _scattered(span: float, count: int) -> Floats:
    """Points over ±span. An even grid would confuse the frequencies that it aliases."""
    jitter = np.random.default_rng(0).uniform(0, 1, count)
    return span * (2 * (np.arange(count) + jitter) / count - 1)


def _fit(
    frequencies: Floats, candidates: Floats, half_width: float, order: int, tol: float
) -> Interpolation | None:
    """The fit on the candidates that tell most, or None if it misses `tol` in the window."""
    rates = np.concatenate([[0.0], frequencies, frequencies])
    phases = np.repeat([0.0, -np.pi / 2], [1 + len(frequencies), len(frequencies)])
    waves = np.cos(np.outer(candidates, rates) + phases)
    modes, sizes, mixtures = np.linalg.svd(waves, full_matrices=False)
    rank = int(np.sum(sizes > max(1e-3 * tol, 1e-14) * sizes[0]))
    chosen = np.sort(qr(modes[:, :rank].T, mode="r", pivoting=True)[1][:rank])
    fit = Interpolation(
        nodes=candidates[chosen],
        rates=rates,
        phases=phases,
        to_modes=mixtures[:rank].T / sizes[:rank],
        to_nodes=np.linalg.inv(modes[chosen, :rank]),
        is_complete=bool(sizes[-1] > RESOLVED * sizes[0]),
    )
    probes = np.append(_scattered(half_width, 2 * len(rates) + 16), [-half_width, half_width])

    def error(degree: int) -> float:
        exact = np.cos(np.outer(probes, rates) + phases + degree * np.pi / 2) * rates**degree
        return float(np.abs(fit.weights(probes, degree) @ waves[chosen] - exact).max())

    if any(error(degree) > tol for degree in range(order + 1)):
        return None
    squares = (fit.weights(probes, degree) ** 2 for degree in range(order + 1))
    fit = replace(fit, variances=tuple(float(each.sum(axis=1).mean()) for each in squares))
    if fit.is_complete:
        return fit
    highest = order
    while highest < HIGHEST_ORDER and error(highest + 1) <= LOOSEST * tol:
        highest += 1
    return replace(fit, highest_order=highest)
