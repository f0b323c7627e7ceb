"""Where to evaluate a circuit, so that its values give its derivatives in some coordinates."""

import math
from collections import defaultdict
from collections.abc import Sequence
from itertools import product
from operator import itemgetter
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
    MAX_NODES,
    Axis,
    Grid,
    GridAxis,
    NodePlan,
    NodeProblem,
    Orders,
    Star,
)
from .records.problem import EXACT_UP_TO

# Where any order may be asked for, the nodes are chosen for their noise up to this one.
USUAL_ORDER = 2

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


def choose_nodes(problem: NodeProblem) -> NodePlan:
    """Nodes that all points share, or nodes around each point: whichever costs less."""
    shared = _grid(problem, is_local=False)
    if problem.orders is None:
        grids = filter(None, [shared, _grid(problem, is_local=True)])
        count, grid = min(((_count(g, problem), g) for g in grids), key=itemgetter(0))
        return NodePlan(count, grid if count <= MAX_NODES else None)

    rules = [_rules(problem, orders) for orders in problem.orders]
    local_price = _star_price(rules, problem)
    count = local_price.nodes
    if shared is not None:
        price = _shared_price(shared, problem)
        count = min(count, price.nodes)
        is_chosen = problem.is_differentiated or _is_better(price, local_price)
        if price.nodes <= MAX_NODES and is_chosen:
            return NodePlan(price.nodes, shared)
    if local_price.nodes > MAX_NODES:
        return NodePlan(count, None)
    return NodePlan(local_price.nodes, _star(rules))


def _is_better(price: Price, other: Price) -> bool:
    if other.nodes > MAX_NODES:
        return True
    if price.nodes <= other.nodes:
        return price.shots <= TOLERATED_NOISE * other.shots
    return TOLERATED_NOISE * price.shots < other.shots


def _rules(problem: NodeProblem, orders: Orders) -> list[ShiftRule]:
    """The rule for each coordinate. Their product is the mixed derivative."""
    pairs = zip(problem.axes, orders, strict=True)
    return [_rule(axis, order, problem.tol) for axis, order in pairs]


def _rule(axis: Axis, order: int, tol: float) -> ShiftRule:
    if order == 0 or axis.bandwidth == 0:
        return ShiftRule(np.zeros(1), np.full(1, float(order == 0)), order, 0.0)
    if axis.frequencies is not None and len(axis.frequencies) <= EXACT_UP_TO:
        return exact_rule(axis.frequencies, order, None, "weighted", axis.max_shift)
    return limited_band_rule(axis.bandwidth, order, tol, axis.max_shift)


def _star_price(rules: Sequence[Sequence[ShiftRule]], problem: NodeProblem) -> Price:
    """The star is only listed if it is small, because its size is a product over the axes."""
    size = sum(math.prod(len(rule.shifts) for rule in factors) for factors in rules)
    if size <= MAX_NODES:
        size = len(_star(rules).shifts)
    variance = sum(math.prod(map(_scaled_squares, factors, problem.axes)) for factors in rules)
    return Price(size * problem.points, variance)


def _scaled_squares(rule: ShiftRule, axis: Axis) -> float:
    return float(np.sum(rule.coefficients**2)) / (axis.bandwidth or 1.0) ** (2 * rule.order)


def _star(rules: Sequence[Sequence[ShiftRule]]) -> Star:
    weights: dict[tuple[float, ...], Floats] = defaultdict(lambda: np.zeros(len(rules)))
    for row, factors in enumerate(rules):
        for terms in product(*(zip(f.shifts, f.coefficients, strict=True) for f in factors)):
            shifts = tuple(shift for shift, _ in terms)
            weights[shifts][row] += math.prod(coefficient for _, coefficient in terms)
    return Star(np.array(list(weights)), np.array(list(weights.values())).T)


def _grid(problem: NodeProblem, is_local: bool) -> Grid | None:
    """A grid around each point serves only that point, so it can always be found."""
    highest = [USUAL_ORDER] * len(problem.axes)
    if problem.orders is not None:
        highest = list(map(max, zip(*problem.orders, strict=True)))
    axes = []
    for axis, order in zip(problem.axes, highest, strict=True):
        served = axis._replace(interval=(0.0, 0.0), max_shift=None) if is_local else axis
        if (interpolation := _interpolation(served, order, problem)) is None:
            return None
        is_centred = served.interval is not None and interpolation.harmonics is None
        centre = sum(served.interval or ()) / 2 if is_centred else 0.0
        axes.append(GridAxis(centre, axis.bandwidth or 1.0, interpolation))
    return Grid(tuple(axes), is_local)


def _count(grid: Grid, problem: NodeProblem) -> int:
    count = math.prod(len(axis.interpolation.nodes) for axis in grid.axes)
    return count * problem.points if grid.is_local else count


def _interpolation(axis: Axis, order: int, problem: NodeProblem) -> Interpolation | None:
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


def _shared_price(grid: Grid, problem: NodeProblem) -> Price:
    def variance(axis: GridAxis, order: int) -> float:
        fit = axis.interpolation
        return float(order == 0) if fit is CONSTANT else fit.variances[order]

    variances = (math.prod(map(variance, grid.axes, orders)) for orders in problem.orders or ())
    return Price(_count(grid, problem), sum(variances))
