"""A tape's gates, laid out so that each thing that can be shifted is one angle of one gate."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence, Set
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from pennylane_epsr._frameworks.values import Tensor, concrete, is_traced, like, widened
from pennylane_epsr._gates.copying.batching import batch_size_of
from pennylane_epsr._gates.copying.rebinding import as_sent, rebound
from pennylane_epsr._gates.known import is_postselection
from pennylane_epsr._gates.rewriting.postselection import KeptOutcomes, deferred
from pennylane_epsr._gates.rewriting.steps import sourced_gates
from pennylane_epsr._planner import Wire
from pennylane_epsr._planner.records import Angle, Monomial, Move, StatedFrequencies


@dataclass(frozen=True)
class Circuit:
    """The gates of a prepared tape, with each product formula as its steps.

    Attributes:
        values: the tape's parameters.
        size: the number of those that belong to gates. The others are in observables.
        free: the indices of those that must stay symbols, as they are differentiated or traced.
        ops: the gates.
        angles: for each product of free parameters, the slope of each angle that follows it.
        kept: the outcomes that any postselection keeps, if it was moved to the end.
        batch: the size of the user's batch of parameters, if there is one.
        is_traced: whether a framework follows any of the values.
        stated: the angles that parameter-shift shifts together, by frequencies of the user's.
    """

    values: Sequence[Tensor]
    size: int
    free: Set[int]
    ops: Sequence[Operator]
    angles: Mapping[Monomial, Mapping[Angle, float]]
    kept: KeptOutcomes
    batch: int | None
    is_traced: bool
    stated: Mapping[Angle, StatedFrequencies]

    @classmethod
    def of(
        cls, tape: QuantumScript, moved: Set[int], cones: str | None, device_wires: Sequence[Wire]
    ) -> "Circuit":
        """The circuit of a tape whose parameters numbered `moved` are to be shifted."""
        values = tape.get_parameters(trainable_only=False)
        traced = [index for index, value in enumerate(values) if is_traced(value)]
        free = {*moved, *traced}
        replaced, kept = deferred(tape, free, cones, device_wires)
        ops: list[Operator] = []
        angles: dict[Monomial, dict[Angle, float]] = defaultdict(dict)
        start, stated = 0, {}
        for original, gates in zip(tape.operations, replaced, strict=True):
            steps = [step for op in gates for step in sourced_gates(op, start, free, moved)]
            for gate, sources in steps:
                for slot, source in sources.items():
                    angles[source.monomial][Angle(len(ops), slot)] = source.slope
                    if source.stated:
                        stated[Angle(len(ops), slot)] = source.stated
                ops.append(gate)
            start += len(original.data)
        batch = tape.batch_size or next(filter(None, map(batch_size_of, ops)), None)
        return cls(values, start, free, ops, dict(angles), kept, batch, bool(traced), stated)

    @cached_property
    def discards_shots(self) -> bool:
        """Whether a postselection is left to the device."""
        return any(map(is_postselection, self.ops))

    def value_of(self, index: int) -> Tensor:
        """One of the tape's parameters, in double precision."""
        return widened(self.values[index])

    def angle(self, angle: Angle) -> float:
        """The present value of an angle."""
        return float(concrete(self.ops[angle.gate].data[angle.slot]))

    def moved(self, moves: Iterable[Move]) -> list[Operator]:
        """The gates as the device gets them, after these moves."""
        changed: dict[int, list[Tensor]] = {}
        for move in moves:
            position, slot = move.angle.gate, move.angle.slot
            data = changed.setdefault(position, list(self.ops[position].data))
            value = widened(data[slot])
            shift = move.shift if isinstance(move.shift, float) else like(move.shift, value)
            scaled = value if move.scale == 1 else move.scale * value
            data[slot] = scaled + shift if move.scale else shift
        ops = self.sent.copy()
        for position, data in changed.items():
            ops[position] = as_sent(rebound(self.ops[position], data))
        return ops

    @cached_property
    def trainable(self) -> list[int]:
        """The parameters of the moved gates that are angles."""
        sizes = [len(op.data) for op in self.sent]
        starts = np.cumsum([0, *sizes]).tolist()
        angles = (angle for slopes in self.angles.values() for angle in slopes)
        return sorted({starts[a.gate] + min(a.slot, sizes[a.gate] - 1) for a in angles})

    @cached_property
    def sent(self) -> list[Operator]:
        """The gates as the device gets them."""
        return list(map(as_sent, self.ops))
