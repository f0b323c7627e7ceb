"""A tape's gates, laid out so that each thing that can be shifted is one angle of one gate."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence, Set
from dataclasses import dataclass
from functools import cached_property
from operator import is_
from typing import NamedTuple

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from pennylane_epsr._planner.spectra.directions import Angle

from ..frameworks.values import (
    Tensor,
    Wire,
    concrete,
    is_numpy,
    is_traced,
    like,
    live,
    plain,
    widened,
)
from ..gates.batching import batch_size_of
from ..gates.forms import has_steps
from ..gates.polynomials import Monomial
from ..gates.postselection import KeptOutcomes, deferred
from ..gates.rebinding import rebound
from ..gates.steps import AngleSource, SourcedGate, StatedFrequencies, as_sent, steps_of
from ..gates.wrappers import core, describe, is_plain


class Move(NamedTuple):
    """An angle's value x becomes scale · x + shift."""

    angle: Angle
    scale: float
    shift: Tensor


@dataclass(frozen=True)
class Circuit:
    """The gates of a prepared tape, with each product formula as its steps.

    Attributes:
        values: the tape's parameters.
        size: the number of those that belong to gates. The others are in observables.
        free: the indices of those that must stay symbols, as they are differentiated or traced.
        ops: the gates.
        angles: for each product of free parameters, the slope of each angle that is a multiple.
        flags: what is left of any postselection.
        batch: the size of the user's batch of parameters, if there is one.
        is_traced: whether a framework follows any of the values.
        stated: the angles that parameter-shift shifts together, by frequencies of the user's.
    """

    values: Sequence[Tensor]
    size: int
    free: Set[int]
    ops: Sequence[Operator]
    angles: Mapping[Monomial, Mapping[Angle, float]]
    flags: KeptOutcomes
    batch: int | None
    is_traced: bool
    stated: Mapping[Angle, StatedFrequencies]

    @classmethod
    def of(
        cls, tape: QuantumScript, moved: Set[int], device_wires: Sequence[Wire] = ()
    ) -> "Circuit":
        """The circuit of a tape whose parameters numbered `moved` are to be shifted."""
        values = tape.get_parameters(trainable_only=False)
        traced = [index for index, value in enumerate(values) if is_traced(value)]
        free = {*moved, *traced}
        replaced, flags = deferred(tape, device_wires)
        ops: list[Operator] = []
        angles: dict[Monomial, dict[Angle, float]] = defaultdict(dict)
        start, stated = 0, {}
        for original, gates in zip(tape.operations, replaced, strict=True):
            for gate, sources in (
                laid for op in gates for laid in _laid_out(op, start, free, moved)
            ):
                for slot, source in sources.items():
                    angles[source.monomial][Angle(len(ops), slot)] = source.slope
                    if source.stated:
                        stated[Angle(len(ops), slot)] = source.stated
                ops.append(gate)
            start += len(original.data)
        batch = tape.batch_size or next(filter(None, map(batch_size_of, ops)), None)
        return cls(values, start, free, ops, dict(angles), flags, batch, bool(traced), stated)

    def moved(self, moves: Iterable[Move]) -> list[Operator]:
        """The gates as the device gets them, after these moves."""
        changed: dict[int, list[Tensor]] = {}
        for (position, slot), scale, shift in moves:
            data = changed.setdefault(position, list(self.ops[position].data))
            value = widened(data[slot])
            shift = shift if isinstance(shift, float) else like(shift, value)
            data[slot] = (value if scale == 1 else scale * value) + shift if scale else shift
        ops = self.sent.copy()
        for position, data in changed.items():
            ops[position] = as_sent(rebound(self.ops[position], data))
        return ops

    @cached_property
    def trainable(self) -> list[int]:
        """The parameters of the moved gates that are angles."""
        sizes = [len(op.data) for op in self.sent]
        starts = np.cumsum([0, *sizes]).tolist()
        angles = (angle for own in self.angles.values() for angle in own)
        return sorted({starts[gate] + min(slot, sizes[gate] - 1) for gate, slot in angles})

    @cached_property
    def sent(self) -> list[Operator]:
        """The gates as the device gets them."""
        return list(map(as_sent, self.ops))


def _laid_out(op: Operator, start: int, free: Set[int], moved: Set[int]) -> Iterable[SourcedGate]:
    """The gates for one of the tape's, whose parameters are numbered from `start`."""
    indices = {slot: start + slot for slot in range(len(op.data)) if start + slot in free}
    if indices:
        _check_shiftable(op, indices)
        if not is_plain(op) and has_steps(op, is_moved=not moved.isdisjoint(indices.values())):
            return steps_of(op, indices)
    return [
        (_with_plain_data(op), {slot: AngleSource((index,)) for slot, index in indices.items()})
    ]


def _with_plain_data(op: Operator) -> Operator:
    """Converts once here, and not once more for each circuit on its way to the device."""
    if all(map(is_numpy, op.data)):
        return op
    data = [live(x) if is_traced(x) else plain(x) for x in op.data]
    return op if all(map(is_, data, op.data)) else rebound(op, data)


def _check_shiftable(op: Operator, slots: Iterable[int]) -> None:
    if isinstance(core(op), getattr(qml.operation, "CV", ())):  # PennyLane 0.46 has none
        raise ValueError(
            f"{describe(op)} is a continuous-variable gate, whose shift rule depends on the "
            "observable. Use diff_method='parameter-shift' for this circuit."
        )
    for value in (op.data[slot] for slot in slots):
        if is_traced(value) or getattr(value, "ndim", 0) > 1:
            continue
        if not (
            math.isfinite(value) if type(value) is float else np.isfinite(concrete(value)).all()
        ):
            raise ValueError(
                f"A parameter of {describe(op)} on wires {op.wires.tolist()} is {concrete(value)}, "
                "which is not finite. Under jax.jit, that can stand for a real exponent in qml.exp."
            )
