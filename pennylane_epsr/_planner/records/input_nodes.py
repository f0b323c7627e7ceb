"""Derivatives in a circuit's inputs at many points, and the nodes that give them."""

from itertools import product
from typing import NamedTuple

import numpy as np

from pennylane_epsr._rules.checks import Floats
from pennylane_epsr._rules.interpolation import Interpolation

# How often a derivative is taken in each input: (2, 1) is ∂³/∂x₀²∂x₁.
InputOrders = tuple[int, ...]


class InputAxis(NamedTuple):
    """One input.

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
        points: their number.
        tol: the error allowed where a rule is not exact.
        is_differentiated: whether a framework follows the points themselves.
    """

    axes: tuple[InputAxis, ...]
    orders: tuple[InputOrders, ...]
    points: int
    tol: float
    is_single_precision: bool
    is_differentiated: bool


class SharedAxis(NamedTuple):
    """The nodes of one input lie at centre + interpolation.nodes / bandwidth."""

    centre: float
    bandwidth: float
    interpolation: Interpolation


class SharedNodes(NamedTuple):
    """A grid of nodes that serves all points."""

    axes: tuple[SharedAxis, ...]

    @property
    def is_complete(self) -> bool:
        """Whether the grid determines the function at all points and orders."""
        return all(axis.interpolation.is_complete for axis in self.axes)

    def grid(self) -> Floats:
        """A row for each node. The last input changes fastest."""
        lines = (axis.centre + axis.interpolation.nodes / axis.bandwidth for axis in self.axes)
        return np.array(list(product(*lines)))


class LocalNodes(NamedTuple):
    """The same shifts around each point.

    Attributes:
        shifts: a row for each node, and a column for each input.
        weights: a row for each derivative, and a column for each node.
    """

    shifts: Floats
    weights: Floats
