"""Whether each number in a circuit is a constant slope times the input, plus an offset.

The tapes are compared as the user wrote them, so that an error names a gate that the user knows.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pennylane.tape import QuantumScript

from pennylane_epsr._bridge.frameworks.values import (
    Tensor,
    as_input,
    concrete,
    is_abstract,
    is_trainable,
)
from pennylane_epsr._bridge.gates.reading.numbers import numbers_in, title_of
from pennylane_epsr._rules.checks import Floats

from ..qnodes.inputs import Inputs, is_real
from .pointwise import MovedSlots, Pointwise

# The probes lie this far from the first point, which keeps them in the domain of most functions.
STEP = 0.03

# The trainable arguments are changed by this share, to see whether a slope changes with them.
NUDGE = 0.01

# A number may miss the straight line by so many roundings.
ROUNDINGS = 32

WAY_OUT = (
    "`input_derivatives` needs each angle to be a constant times the input, plus an offset. Pass "
    "the angle itself as the input, and apply the chain rule outside the QNode."
)


def not_linear_in(title: str) -> ValueError:
    return ValueError(f"The input enters {title} non-linearly. {WAY_OUT}")


def trainable_slope_in(title: str) -> ValueError:
    return ValueError(
        f"The input enters {title} with a trainable slope. {WAY_OUT} If the slope is not trained, "
        "make it a plain NumPy constant."
    )


@dataclass(frozen=True)
class Slopes:
    """The straight line that a circuit's numbers follow near one point.

    Attributes:
        pointwise: the call, with known numbers in the place of its trainable arguments.
        probes: the point, and one more for each input, which differs from it in that input.
        tapes: the circuit at each probe.
    """

    pointwise: Pointwise
    probes: Floats
    tapes: Sequence[QuantumScript]

    @classmethod
    def near(cls, pointwise: Pointwise, point: Floats) -> "Slopes":
        """This refuses an input that is not linear near the point, or has a trainable slope."""
        steps = STEP * np.where(point > 0, -1, 1) * np.maximum(1, 1e-3 * np.abs(point))
        probes = np.vstack([point, point + np.diag(steps)])
        slopes, nudged = (
            cls(call, probes, list(map(call.tape_at, probes)))
            for call in (_with_numbers(pointwise, 0.0), _with_numbers(pointwise, NUDGE))
        )
        shares = np.random.default_rng(0).uniform(1.5, 4, (2, len(point)))
        slopes.require_at(point + shares * steps)
        for (item, first), (_, second) in zip(
            _aligned(slopes.tapes, slopes.tapes[0]),
            _aligned(nudged.tapes, slopes.tapes[0]),
            strict=True,
        ):
            for one, other in zip(first, second, strict=True):
                miss = (one - one[0]) - (other - other[0])
                if np.any(np.abs(miss) > _rounding(one, pointwise.model)):
                    raise trainable_slope_in(title_of(item))
        return slopes

    def moved(self) -> MovedSlots:
        """The slots that the input moves."""
        moved: MovedSlots = {}
        for position, (item, slots) in enumerate(_aligned(self.tapes, self.tapes[0])):
            changing = {slot for slot, rows in enumerate(slots) if _changes(rows)}
            if changing and position >= len(self.tapes[0].operations):
                raise ValueError(
                    f"The input enters {title_of(item)}, but `input_derivatives` follows it only "
                    "through gates. Multiply by that coefficient outside the QNode."
                )
            if changing:
                moved[position] = changing
        return moved

    def require_at(self, points: Floats) -> None:
        """Refuse a circuit whose numbers leave the line at any of these points."""
        tapes = [*self.tapes, *map(self.pointwise.tape_at, points)]
        for item, slots in _aligned(tapes, self.tapes[0]):
            for rows in slots:
                self._require_line(item, rows, points)

    def require_in_batch(self, points: Floats) -> None:
        """The same for the user's own batch, from one tape if the function takes the batch."""
        rows_of_slots = None
        # With as many points as inputs, a function that reads x[0] as one input builds a batch too.
        if self.pointwise.shape != (len(points),) or self.pointwise.takes_only_batches:
            with suppress(IndexError, TypeError, ValueError, RuntimeError):
                rows_of_slots = list(self._rows_in_batch(points))
        if rows_of_slots is None:
            return self.require_at(points)
        for item, rows in rows_of_slots:
            self._require_line(item, rows, points)

    def _rows_in_batch(self, points: Floats) -> Iterator[tuple[Any, Tensor]]:
        value = self.pointwise.converted(points.reshape(-1, *self.pointwise.shape))
        tape = self.pointwise.tape_with(value)
        if tape.batch_size != len(points):
            raise ValueError("The function does not take a batch of points.")
        for (item, slots), batched in zip(_aligned(self.tapes, self.tapes[0]), tape, strict=True):
            for rows, array in zip(slots, numbers_in(batched), strict=True):
                shape = len(points), rows.shape[1]
                samples = array.reshape(shape) if array.size > shape[1] else array.reshape(1, -1)
                yield item, np.vstack([rows, np.broadcast_to(samples, shape)])

    def _require_line(self, item: Any, rows: Tensor, points: Floats) -> None:
        """`rows` holds one slot's numbers at the probes, and then at the points."""
        count = len(self.probes)
        shares = (points - self.probes[0]) / np.diag(self.probes[1:] - self.probes[0])
        predicted = rows[0] + shares @ (rows[1:count] - rows[0])
        # Extrapolation magnifies the rounding of the probes.
        magnified = 1 + np.abs(shares).sum(axis=1, keepdims=True)
        allowed = _rounding(rows[:count], self.pointwise.model) * magnified
        is_lost = np.isfinite(rows[0]) & ~np.isfinite(rows)
        if is_lost.any() or np.any(np.abs(rows[count:] - predicted) > allowed):
            raise not_linear_in(title_of(item))


def _changes(rows: Tensor) -> bool:
    return bool(np.any(np.abs(rows - rows[0]) > 0))


def _rounding(rows: Tensor, model: Tensor) -> Tensor:
    is_single = "32" in str(model.dtype) or rows.dtype in (np.float32, np.complex64)
    precision = np.finfo(np.float32 if is_single else float).eps
    return ROUNDINGS * precision * np.maximum(np.abs(rows).max(axis=0), 1.0)


def _aligned(
    tapes: Sequence[QuantumScript], model: QuantumScript
) -> Iterator[tuple[Any, list[Tensor]]]:
    """Each gate and measurement, and for each of its slots a row of numbers from each tape."""
    for tape in tapes:
        for position in range(max(len(tape), len(model))):
            pair = [circuit[position] for circuit in (tape, model) if position < len(circuit)]
            if len(pair) == 1 or type(pair[0]) is not type(pair[1]):
                raise not_linear_in(title_of(pair[0]))
            if pair[0].wires != pair[1].wires:
                raise not_linear_in(title_of(pair[0]))
    for items in zip(*tapes, strict=True):
        numbers = list(map(numbers_in, items))
        if len({tuple(array.size for array in arrays) for arrays in numbers}) > 1:
            raise not_linear_in(title_of(items[0]))
        slots = zip(*numbers, strict=True)
        yield items[0], [np.array([array.ravel() for array in arrays]) for arrays in slots]


def _with_numbers(pointwise: Pointwise, nudge: float) -> Pointwise:
    """The call with plain numbers for its trainable arguments, in their own framework."""
    inputs = Inputs.of(
        pointwise.args,
        pointwise.kwargs,
        lambda place, leaf: place != pointwise.argnum and is_real(leaf) and is_trainable(leaf),
    )
    if not inputs.leaves:
        return pointwise
    rng = np.random.default_rng(0)
    values = rng.uniform(0.2, 0.4, len(inputs.x)) if is_abstract(inputs.x) else concrete(inputs.x)
    values = values + nudge * np.where(values > 0.5, -1, 1) * rng.uniform(0.5, 1, len(values))
    args, kwargs = inputs.call(as_input(values, inputs.x))
    return replace(pointwise, args=args, kwargs=kwargs)
