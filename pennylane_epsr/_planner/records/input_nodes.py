"""Derivatives in a circuit's coordinates at many points, and the nodes that give them."""

from itertools import product
from typing import NamedTuple

import numpy as np

from pennylane_epsr._rules.checks import Floats
from pennylane_epsr._rules.interpolation import Interpolation

MAX_NODES = 10_000

# How often a derivative is taken in each variable: (2, 1) is ∂³/∂x₀²∂x₁.
Orders = tuple[int, ...]


class Axis(NamedTuple):
    """One coordinate.

    Attributes:
        frequencies: all of them, or None if only the bandwidth is known.
        interval: the least and the largest of the points, or None if they have no values yet.
        max_shift: how far a node may be from its point.
    """

    bandwidth: float
    frequencies: tuple[float, ...] | None
    interval: tuple[float, float] | None
    max_shift: float | None


class NodeProblem(NamedTuple):
    """All that the choice of nodes depends on.

    Attributes:
        orders: the derivatives that are wanted, or None if any may be.
        points: their number.
        tol: the error allowed where a rule is not exact.
        is_differentiated: whether a framework follows the points themselves.
    """

    axes: tuple[Axis, ...]
    orders: tuple[Orders, ...] | None
    points: int
    tol: float
    is_single_precision: bool
    is_differentiated: bool


class GridAxis(NamedTuple):
    """The nodes of one coordinate lie at centre + interpolation.nodes / bandwidth."""

    centre: float
    bandwidth: float
    interpolation: Interpolation


class Grid(NamedTuple):
    """A grid of nodes. It serves all points, or `is_local` says that each point has a copy."""

    axes: tuple[GridAxis, ...]
    is_local: bool

    def nodes(self) -> Floats:
        """A row for each node. The last coordinate changes fastest."""
        lines = (axis.centre + axis.interpolation.nodes / axis.bandwidth for axis in self.axes)
        return np.array(list(product(*lines)))


class Star(NamedTuple):
    """The shifts of the rules for some derivatives, which each point gets.

    Attributes:
        shifts: a row for each node, and a column for each coordinate.
        weights: a row for each derivative, and a column for each node.
    """

    shifts: Floats
    weights: Floats


class NodePlan(NamedTuple):
    """The number of nodes for all points, and the nodes, or None if they would be too many."""

    size: int
    layout: Grid | Star | None
