"""Derivatives in the input, as sums of derivatives in the coordinates (Faà di Bruno's formula)."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import product

import numpy as np

from pennylane_epsr._frameworks.graphs import dependence
from pennylane_epsr._frameworks.jacobians import Function, transposed, vjp
from pennylane_epsr._frameworks.values import (
    Tensor,
    alike,
    as_input,
    concrete,
    is_constant_zero,
)
from pennylane_epsr._planner.records import Orders

# A derivative with more terms than this would need far more nodes than are allowed.
MAX_TERMS = 20_000

# The columns of the input in which a derivative is taken, each as often as it is, in order.
Columns = tuple[int, ...]


@dataclass
class ChainRule:
    """The derivatives of the coordinates in the input, each found when it is first needed.

    Attributes:
        coordinates: from the input to the `size` coordinates. Both have a row for each point.
        is_followed: whether a framework must follow the derivatives.
    """

    coordinates: Function
    size: int
    x: Tensor
    is_followed: bool
    _derivatives: dict[Columns, Tensor] = field(default_factory=dict)
    _varies: dict[Columns, bool] = field(default_factory=dict)

    def factors(self, orders: Orders) -> dict[Orders, Tensor]:
        """For one derivative in the input, the factor of each derivative in the coordinates."""
        factors: dict[Orders, Tensor] = defaultdict(float)
        for blocks in self._partitions(tuple(np.repeat(range(len(orders)), orders).tolist())):
            choices = [self._non_zero(block) for block in blocks]
            if (count := math.prod(map(len, choices))) > MAX_TERMS:
                raise ValueError(
                    f"The derivative of the order {orders} has {count:,} terms, because the input "
                    f"moves the circuit in {self.size} independent ways. Ask for a lower order."
                )
            for terms in product(*choices):
                used = [coordinate for coordinate, _ in terms]
                key = tuple(map(used.count, range(self.size)))
                total, *values = alike(factors[key], np.ones(len(self.x)), *(v for _, v in terms))
                factors[key] = total + math.prod(values)
        return dict(factors)

    def _partitions(self, columns: Columns) -> Iterator[list[Columns]]:
        """All ways to share the columns among blocks in which the coordinates have a derivative."""
        if not columns:
            yield []
            return
        *earlier, last = columns
        for blocks in self._partitions(tuple(earlier)):
            yield [*blocks, (last,)]
            for place, block in enumerate(blocks):
                if self._still_varies(block):
                    yield [*blocks[:place], (*block, last), *blocks[place + 1 :]]

    def _non_zero(self, columns: Columns) -> list[tuple[int, Tensor]]:
        if columns not in self._derivatives:
            values = self._function(columns)(self.x)
            self._derivatives[columns] = values if self.is_followed else concrete(values)
        pairs = ((index, self._derivatives[columns][:, index]) for index in range(self.size))
        return [(index, values) for index, values in pairs if not is_constant_zero(values)]

    def _still_varies(self, columns: Columns) -> bool:
        """Whether this derivative of the coordinates is computed from the input at all."""

        def recorded(x: Tensor) -> Tensor:
            values = self._function(columns)(x)
            self._varies[columns] = dependence(values, x).on_input
            return values

        if columns not in self._varies:
            vjp(recorded, self.x)
        return self._varies[columns]

    def _function(self, columns: Sequence[int]) -> Function:
        function = self.coordinates
        for column in columns:
            function = partial(_slope, function, column)
        return function


def _slope(function: Function, column: int, x: Tensor) -> Tensor:
    """No point depends on another, so one direction serves all of them."""
    direction = np.zeros(x.shape)
    direction[:, column] = 1
    values, pull = vjp(function, x)
    return transposed(pull, values)(as_input(direction, x))
