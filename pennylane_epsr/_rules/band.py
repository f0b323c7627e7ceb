"""A rule for a whole band of frequencies, at a cost that does not depend on their number."""

from functools import lru_cache

import numpy as np

from .checks import Floats, integer, number
from .exact import warn_if_costly
from .rule import ShiftRule, rescaled
from .system import assemble, equations, peaks

# Orders 1 and 2 stay within 32 circuits. Shrinking the grid costs more variance with every order,
# so higher orders take more nodes, to hold it within ACCEPTED times the limit.
NODE_COUNTS = (16, 24, 32, 48, 64)
ACCEPTED = 2.0

# The error of a fit is checked at so many frequencies that each of its swings gets 60 or more. A
# peak between two of them is then less than 0.2% above both.
FIT_POINTS, CHECK_POINTS, PEAK_MARGIN = 400, 4096, 1.002

LAWSON_STEPS, BISECTIONS = 20, 12


def band_rule(bandwidth: float, order: int = 1, *, tol: float = 1e-10) -> ShiftRule:
    """A rule that holds within `tol` for every frequency up to `bandwidth`.

    Args:
        bandwidth: an upper bound on the frequencies. The variance grows with its square.
        order: the order of the derivative. Orders 1 and 2 take at most 32 circuits.
        tol: the `error` allowed. A looser one gives a lower variance.

    Returns:
        The rule, whose `error` holds over the whole band.

    Example:
        >>> rule = pe.band_rule(5.0)
        >>> len(rule.shifts), rule.error <= 1e-10
        (32, True)
        >>> print(f"{rule(lambda x: np.sin(3.7 * x), 0.4):.7f} {3.7 * np.cos(3.7 * 0.4):.7f}")
        0.3354850 0.3354850
    """
    order = integer("order", order, minimum=0)
    return limited_band_rule(number("bandwidth", bandwidth), order, number("tol", tol), None)


def limited_band_rule(
    bandwidth: float, order: int, tol: float, max_shift: float | None
) -> ShiftRule:
    """`band_rule`, for arguments that are already clean, with no shift beyond `max_shift`."""
    rule = _best(order, tol)
    if rule is None:
        raise ValueError(
            f"`tol` is {tol:g}, which no band rule of order {order} reaches in double precision. "
            "Use 1e-12 or more."
        )
    if max_shift is not None and np.abs(rule.shifts).max() > max_shift * bandwidth:
        rule = _best_within(order, tol, max_shift * bandwidth)
        if rule is None:
            raise ValueError(
                f"No rule of order {order} for the bandwidth {bandwidth:g} reaches tol={tol:g} "
                f"within max_shift={max_shift:g}. Raise `max_shift` or `tol`."
            )
        warn_if_costly(rescaled(rule, bandwidth, max_shift), bandwidth, "max_shift")
    return rescaled(rule, bandwidth, max_shift)


@lru_cache(maxsize=256)
def _best(order: int, tol: float) -> ShiftRule | None:
    if order == 0:
        return ShiftRule(np.zeros(1), np.ones(1), 0, 0.0)
    rule = None
    for count in NODE_COUNTS if order > 2 else NODE_COUNTS[:1]:
        rule = _widest(count, order, tol) or rule
        if rule and rule.variance() <= ACCEPTED:
            break
    return rule


@lru_cache(maxsize=256)
def _best_within(order: int, tol: float, reach: float) -> ShiftRule | None:
    rules = []
    for count in range(2, NODE_COUNTS[0] + 1):
        grid = peaks(count, order)
        if reach < grid[-1] and (rule := _fit(grid * reach / grid[-1], order)).error <= tol:
            rules.append(rule)
        elif (widest := _widest(count, order, tol)) and np.abs(widest.shifts).max() <= reach:
            rules.append(widest)
    return min(rules, key=ShiftRule.variance, default=None)


@lru_cache(maxsize=256)
def _widest(count: int, order: int, tol: float) -> ShiftRule | None:
    """The fit on the least shrunk grid of peaks that meets `tol`."""
    best, low, high = None, 0.0, 1.0
    for _ in range(BISECTIONS):
        shrink = (low + high) / 2
        rule = _fit(shrink * peaks(count, order), order)
        best, low, high = (rule, shrink, high) if rule.error <= tol else (best, low, shrink)
    return best


def _fit(nodes: Floats, order: int) -> ShiftRule:
    """The minimax weights on these nodes, by Lawson's reweighted least squares."""
    matrix, target = equations(_band(FIT_POINTS), nodes, order)
    emphasis, fits = np.ones(target.size), []
    for _ in range(LAWSON_STEPS):
        root = np.sqrt(emphasis / emphasis.max())
        weights = np.linalg.lstsq(matrix * root[:, None], target * root, rcond=1e-15)[0]
        residual = np.abs(matrix @ weights - target)
        fits.append((residual.max(), weights))
        emphasis = root**2 * (residual + 1e-18)
    weights = min(fits, key=lambda fit: fit[0])[1]
    if order % 2 == 0:
        weights[0] -= weights.sum()  # a constant, however large, has the derivative 0
    rule = assemble(_band(CHECK_POINTS), nodes, weights, order)
    rounding = 8 * np.finfo(float).eps * np.abs(weights).sum()
    error = float(PEAK_MARGIN * rule.error + rounding)
    return ShiftRule(rule.shifts, rule.coefficients, order, error)


def _band(count: int) -> Floats:
    """Frequencies in (0, 1] that crowd towards the band's edge, as the error's swings do."""
    return np.sin(np.linspace(0, np.pi / 2, count + 1)[1:])
