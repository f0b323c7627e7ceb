"""Where to evaluate a circuit, so that its values give its derivatives in the inputs."""

import math
from collections import defaultdict
from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from pennylane_epsr._rules.band import limited_band_rule
from pennylane_epsr._rules.checks import Floats
from pennylane_epsr._rules.exact import exact_rule
from pennylane_epsr._rules.interpolation import (
    Interpolation,
    periodic_interpolation,
    window_interpolation,
)
from pennylane_epsr._rules.rule import ShiftRule

from .records.input_nodes import (
    InputAxis,
    InputOrders,
    LocalNodes,
    NodeProblem,
    SharedAxis,
    SharedNodes,
)
from .records.problem import EXACT_UP_TO

MAX_NODES = 10_000

# Fewer nodes win, unless they need this many times the shots for the same noise.
TOLERATED_NOISE = 4

# How far a node may be from the middle of the points, in radians of the top frequency. Frequencies
# within 1e-10 of each other count as one, and single precision rounds an angle by 6e-8 of its size.
# Either error grows with that distance.
REACH, SINGLE_PRECISION_REACH = 2048.0, 128.0

CONSTANT = Interpolation(np.zeros(1), np.zeros(1), np.zeros(1), np.eye(1), np.eye(1), True)


class Price(NamedTuple):
    """The nodes, and the summed variance of one point's derivatives at one shot for each node."""

    nodes: int
    variance: float

    @property
    def shots(self) -> float:
        return self.nodes * self.variance


def choose_nodes(problem: NodeProblem) -> SharedNodes | LocalNodes:
    """Nodes that all points share, or nodes around each point: whichever costs less."""
    rules = [_rules(problem, orders) for orders in problem.orders]
    local_price = _local_price(rules, problem)
    shared = _shared(problem)
    if shared is not None:
        price = _shared_price(shared, problem.orders)
        is_needed = problem.is_differentiated and shared.is_complete
        if price.nodes <= MAX_NODES and (is_needed or _is_better(price, local_price)):
            return shared
    if local_price.nodes > MAX_NODES:
        grid = f" A grid for all points would have {price.nodes:,} nodes." if shared else ""
        raise ValueError(
            f"These derivatives need {local_price.nodes:,} nodes around the {problem.points:,} "
            f"points, and `input_derivatives` takes at most {MAX_NODES:,}.{grid} Pass fewer points "
            "in one call, or ask for fewer or lower mixed derivatives."
        )
    return _local(rules)


def _is_better(price: Price, other: Price) -> bool:
    if other.nodes > MAX_NODES:
        return True
    if price.nodes <= other.nodes:
        return price.shots <= TOLERATED_NOISE * other.shots
    return TOLERATED_NOISE * price.shots < other.shots


def _rules(problem: NodeProblem, orders: InputOrders) -> list[ShiftRule]:
    """The rule for each input. Their product is the mixed derivative."""
    pairs = zip(problem.axes, orders, strict=True)
    return [_rule(axis, order, problem.tol) for axis, order in pairs]


def _rule(axis: InputAxis, order: int, tol: float) -> ShiftRule:
    if order == 0 or axis.bandwidth == 0:
        return ShiftRule(np.zeros(1), np.full(1, float(order == 0)), order, 0.0)
    if axis.frequencies is not None and len(axis.frequencies) <= EXACT_UP_TO:
        return exact_rule(axis.frequencies, order, None, "weighted", axis.max_shift)
    return limited_band_rule(axis.bandwidth, order, tol, axis.max_shift)


def _local_price(rules: Sequence[Sequence[ShiftRule]], problem: NodeProblem) -> Price:
    """The stencil is only listed if it is small, because its size is a product over the inputs."""
    size = sum(math.prod(len(rule.shifts) for rule in factors) for factors in rules)
    if size <= MAX_NODES:
        size = len(_local(rules).shifts)
    variance = sum(math.prod(map(_scaled_squares, factors, problem.axes)) for factors in rules)
    return Price(size * problem.points, variance)


def _scaled_squares(rule: ShiftRule, axis: InputAxis) -> float:
    return float(np.sum(rule.coefficients**2)) / (axis.bandwidth or 1.0) ** (2 * rule.order)


def _local(rules: Sequence[Sequence[ShiftRule]]) -> LocalNodes:
    weights: dict[tuple[float, ...], Floats] = defaultdict(lambda: np.zeros(len(rules)))
    for row, factors in enumerate(rules):
        for terms in product(*(zip(f.shifts, f.coefficients, strict=True) for f in factors)):
            shifts, coefficients = zip(*terms, strict=True)
            weights[shifts][row] += math.prod(coefficients)
    return LocalNodes(np.array(list(weights)), np.array(list(weights.values())).T)


def _shared(problem: NodeProblem) -> SharedNodes | None:
    axes = []
    for axis, order in zip(problem.axes, np.max(problem.orders, axis=0).tolist(), strict=True):
        if (interpolation := _interpolation(axis, order, problem)) is None:
            return None
        centre = sum(axis.interval) / 2 if axis.interval else 0.0
        axes.append(SharedAxis(centre, axis.bandwidth or 1.0, interpolation))
    return SharedNodes(tuple(axes))


def _interpolation(axis: InputAxis, order: int, problem: NodeProblem) -> Interpolation | None:
    if axis.bandwidth == 0:
        return CONSTANT
    if axis.max_shift is not None:
        return None
    reach = SINGLE_PRECISION_REACH if problem.is_single_precision else REACH
    shape = axis.frequencies and tuple(value / axis.bandwidth for value in axis.frequencies)
    if shape and (periodic := periodic_interpolation(shape, order, reach)):
        return periodic
    if axis.interval is None:
        return None
    # The window is rounded up, so that a training loop with new points meets the same fit again.
    half_width = axis.bandwidth * (axis.interval[1] - axis.interval[0]) / 2
    half_width = 2 ** (math.ceil(2 * math.log2(max(half_width, 1.0))) / 2)
    return window_interpolation(shape, order, half_width, reach, problem.tol)


def _shared_price(shared: SharedNodes, all_orders: Sequence[InputOrders]) -> Price:
    def variance(axis: SharedAxis, order: int) -> float:
        fit = axis.interpolation
        return float(order == 0) if fit is CONSTANT else fit.variances[order]

    count = math.prod(len(axis.interpolation.nodes) for axis in shared.axes)
    return Price(count, sum(math.prod(map(variance, shared.axes, orders)) for orders in all_orders))
