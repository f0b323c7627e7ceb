"""The extended parameter shift rule, on given nodes or on the best ones."""

import math
import warnings
from dataclasses import replace
from functools import lru_cache
from itertools import combinations
from typing import Any

import numpy as np

from .checks import Floats, allocation_name, frequency_set, integer, listing, number, real_array
from .rule import ShiftRule, rescaled
from .system import assemble, equations, solve
from .uniform import uniform_rule
from .weighted import weighted_rule

# Nodes whose best rule misses a frequency by more than this are singular to working precision.
SINGULAR_ERROR = 1e-8

# Nodes that need this many times the shots of the limit are worth a warning.
COSTLY = 100


def shift_rule(
    frequencies: Any,
    order: int = 1,
    *,
    shifts: Any = None,
    allocation: str = "weighted",
    max_shift: float | None = None,
) -> ShiftRule:
    """The exact rule for a derivative of any function with these frequencies.

    Args:
        frequencies: any collection of numbers. Order, signs, repeats and zero do not matter.
        order: the order of the derivative.
        shifts: the positive nodes, one for each frequency; each is used with both signs. An even
            order needs one node more, which is 0 unless you give it. A symmetric set, such as
            another rule's `shifts`, is taken too. By default, the best nodes.
        allocation: "weighted" or "uniform": the spread of shots that the nodes should be best for.
        max_shift: the longest shift allowed.

    Returns:
        The rule. With weighted shots its variance is the limit max(frequencies)^(2·order).

    Example:
        >>> print(f"{pe.shift_rule([1, 2**0.5, 3]).variance():.6f}")
        9.000000
    """
    spectrum = frequency_set(frequencies)
    if not spectrum:
        raise ValueError(f"`frequencies` must hold a non-zero value, got {frequencies!r}.")
    rule = exact_rule(
        spectrum,
        integer("order", order, minimum=0),
        None if shifts is None else tuple(real_array("shifts", shifts).tolist()),
        allocation_name(allocation),
        None if max_shift is None else number("max_shift", max_shift),
    )
    return rule if allocation_name(allocation) == "weighted" else _for_uniform_shots(rule)


@lru_cache(maxsize=4096)
def _for_uniform_shots(rule: ShiftRule) -> ShiftRule:
    return replace(rule, allocation="uniform")


def exact_rule(
    frequencies: tuple[float, ...],
    order: int,
    shifts: tuple[float, ...] | None,
    allocation: str,
    max_shift: float | None,
) -> ShiftRule:
    """`shift_rule`, for arguments that are already clean."""
    rule = _solved(frequencies, order, shifts, allocation, max_shift)
    if shifts is not None or max_shift is not None:
        warn_if_costly(rule, frequencies[-1], "max_shift" if shifts is None else "shifts")
    return rule


def rule_on_usual_shifts(frequencies: tuple[float, ...]) -> ShiftRule | None:
    """The first-order rule on parameter-shift's shifts, or None if those are ill-conditioned.

    They are evenly spaced, so few distinct circuits come out when the rule is applied twice.
    """
    size = len(frequencies)
    nodes = (2 * np.arange(size) + 1) * np.pi / (2 * size * frequencies[0])
    try:
        rule = _solved(frequencies, 1, tuple(nodes.tolist()), "weighted", None)
    except ValueError:
        return None
    return rule if rule.variance() <= COSTLY * frequencies[-1] ** 2 else None


def iterated(rule: ShiftRule, frequencies: tuple[float, ...]) -> ShiftRule:
    """A rule applied twice. Shifts that are a period apart are one circuit."""
    shifts = np.add.outer(rule.shifts, rule.shifts).ravel()
    weights = np.outer(rule.coefficients, rule.coefficients).ravel()
    phases = np.exp(1j * np.outer(shifts, frequencies)).round(10)
    _, first, circuit = np.unique(phases, axis=0, return_index=True, return_inverse=True)
    return ShiftRule(
        shifts[first], np.bincount(circuit, weights).astype(float), 2 * rule.order, 2 * rule.error
    )


def warn_if_costly(rule: ShiftRule, bandwidth: float, cause: str) -> None:
    """Tell the user when the option `cause` has pushed a rule far above the variance limit."""
    variance = rule.variance("weighted")  # the limit is that of weighted shots
    excess = variance / bandwidth ** (2 * rule.order)
    if excess > COSTLY:
        warnings.warn(
            f"With this `{cause}` the rule is ill-conditioned: its variance is "
            f"{variance:.4g}, which is {excess:.4g} times the limit, and it needs that many "
            f"times the shots. Leave `{cause}` out to get the optimal shifts.",
            stacklevel=4,
        )


@lru_cache(maxsize=4096)
def _solved(
    frequencies: tuple[float, ...],
    order: int,
    shifts: tuple[float, ...] | None,
    allocation: str,
    max_shift: float | None,
) -> ShiftRule:
    if shifts is not None:
        return _on_nodes(np.array(frequencies), order, np.array(shifts), max_shift)
    bandwidth = frequencies[-1]
    reach = math.inf if max_shift is None else max_shift * bandwidth * (1 + 1e-14)
    rule = _best(tuple(f / bandwidth for f in frequencies), order, allocation, reach)
    if rule is None:
        raise ValueError(
            f"No exact rule of order {order} for the frequencies {listing(frequencies)} fits "
            f"within max_shift={max_shift}: shifts that short cannot tell them apart. "
            "Raise `max_shift`."
        )
    return rescaled(rule, bandwidth, max_shift)


def _best(shape: tuple[float, ...], order: int, allocation: str, reach: float) -> ShiftRule | None:
    """The best rule for bandwidth 1, which serves every multiple of the same frequencies."""
    if order == 0:
        return ShiftRule(np.zeros(1), np.ones(1), 0, 0.0)
    rule = weighted_rule(np.array(shape), order, reach)
    if rule is None or allocation == "weighted":
        return rule
    return uniform_rule(np.array(shape), order, reach, rule)


def _on_nodes(frequencies: Floats, order: int, nodes: Floats, max_shift: float | None) -> ShiftRule:
    count, even = frequencies.size, order % 2 == 0
    positive = np.unique(np.abs(nodes))
    is_symmetric = (nodes < 0).any() and np.isin(-nodes[nodes < 0], nodes).all()
    if is_symmetric and positive.size <= count + even:  # the best rule can have fewer nodes
        nodes = positive
    elif nodes.size not in (count, count + even):
        raise ValueError(
            f"`shifts` must hold {count}{f' or {count + 1}' if even else ''} values for the "
            f"frequencies {listing(frequencies)} at order {order}, got {nodes.size}: "
            f"{listing(nodes)}."
        )
    nodes = np.abs(nodes)  # each node is used with both signs
    if max_shift is not None and nodes.max() > max_shift:
        raise ValueError(f"`shifts` holds {nodes.max():g}, longer than max_shift={max_shift:g}.")
    if even and nodes.size == count and not (is_symmetric and 0 in nodes):
        nodes = np.append(0.0, nodes)
    bandwidth = float(frequencies[-1])
    shape, scaled = frequencies / bandwidth, nodes * bandwidth
    rule = assemble(shape, scaled, solve(shape, scaled, order), order)
    matrix = equations(frequencies, nodes, order)[0]
    reason = _defect(matrix, nodes, 1e-12 * scaled.max())
    if reason or rule.error > SINGULAR_ERROR:
        raise ValueError(
            f"The shifts {listing(nodes)} are singular for the frequencies {listing(frequencies)}: "
            f"{reason or 'they cannot tell them apart'}. Move one of them, or leave `shifts` out "
            "to get the optimal ones."
        )
    return rescaled(rule, bandwidth, max_shift)


def _defect(matrix: Floats, nodes: Floats, noise: float) -> str | None:
    """The plain reason why these nodes give a singular system, if there is one."""
    for node, column in zip(nodes, matrix.T, strict=True):
        if np.abs(column).max() <= noise:
            return f"the circuits at +{node:.4g} and -{node:.4g} are the same"
    for (first, left), (second, right) in combinations(zip(nodes, matrix.T, strict=True), 2):
        if min(np.abs(left - right).max(), np.abs(left + right).max()) <= noise:
            return f"{first:.4g} and {second:.4g} are equal or mirror images over the period"
    return None
