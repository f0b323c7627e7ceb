"""The tapes of a call, opened until each number that depends on the input is a gate's angle."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from pennylane_epsr._compat.versions import pipeline
from pennylane_epsr._frameworks.graphs import Dependence, dependence
from pennylane_epsr._frameworks.trees import Result
from pennylane_epsr._frameworks.values import (
    Tensor,
    alike,
    is_complex,
    is_traced,
)
from pennylane_epsr._gates.copying.batching import batch_size_of, batched_slots, hides_batch
from pennylane_epsr._gates.copying.rebinding import GENERIC_ANGLE, rebound
from pennylane_epsr._gates.reading.generators import has_spectrum
from pennylane_epsr._gates.reading.hashing import placement_key
from pennylane_epsr._gates.reading.numbers import title_of, values_in
from pennylane_epsr._gates.rewriting.decompose import parts_of
from pennylane_epsr._gates.rewriting.forms import has_steps
from pennylane_epsr._gates.rewriting.steps import sourced_gates
from pennylane_epsr._planner.records import Angle
from pennylane_epsr._tapes.linearity import has_trainable_weights
from pennylane_epsr._tapes.prepare import marked_by_framework, prepare

from .input_call import InputCall


@dataclass(frozen=True)
class EncodedTape:
    """A tape, and which of its angles are encoding angles.

    Attributes:
        tape: the circuit. Its encoding angles are zero.
        slots: the encoding angles. Each follows the input, or differs from point to point.
        dependences: what each of them was computed from.
        batch: the number of points, or None for a single one.
        is_single_precision: whether any of the angles is.
    """

    tape: QuantumScript
    slots: tuple[Angle, ...]
    dependences: tuple[Dependence, ...]
    batch: int | None
    is_single_precision: bool

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of its angles: a row for each point, and a column for each slot."""
        return self.batch or 1, len(self.slots)

    @property
    def is_weighted(self) -> Any:
        """For each slot, whether its angle follows a traced value other than the input."""
        return np.array([each.on_others for each in self.dependences], bool)

    @property
    def signature(self) -> Hashable:
        """Two builds of a circuit with equal signatures have the same encoding angles."""
        gates = self.tape.operations
        return self.batch, tuple((placement_key(gates[a.gate]), a.slot) for a in self.slots)

    def without_weights(self) -> "EncodedTape":
        """The same for a build in which no framework follows the weights."""
        dependences = tuple(each._replace(on_others=False) for each in self.dependences)
        return replace(self, dependences=dependences)

    def titles(self) -> list[str]:
        """The gate of each slot, for an error."""
        return [title_of(self.tape.operations[angle.gate]) for angle in self.slots]

    def with_angles(self, values: Sequence[Tensor]) -> QuantumScript:
        """The tape with a number, or a batch of numbers, in each slot."""
        return _with_angles(self.tape, self.slots, values)


class EncodedCall(NamedTuple):
    """The tapes after the QNode's transforms, their angles, and the way to the call's result."""

    tapes: Sequence[EncodedTape]
    angles: Sequence[Tensor]
    combine: Callable[[Sequence[Result]], Result]


def encode(call: InputCall, value: Any, x: Tensor) -> EncodedCall:
    """The call at the input `value`, which was computed from the array `x`."""

    def follows(number: Tensor) -> bool:
        return dependence(number, x).on_input

    raw, transforms = call.tape_with(value), pipeline(call.qnode)
    for mp in raw.measurements:
        if any(map(follows, values_in(mp))) or getattr(mp.obs, "batch_size", None):
            raise ValueError(
                f"The input enters {title_of(mp)}, but only the angles of gates can be "
                "interpolated. Measure the terms, and multiply them outside the QNode."
            )
    tapes, combine = transforms((raw,))
    if transforms and has_trainable_weights((tapes, combine), call.qnode.device, follows):
        raise ValueError(
            "A transform on this QNode combines its results with weights that depend on the "
            "input, which cannot be interpolated. Pass the QNode without that transform."
        )
    with qml.QueuingManager.stop_recording():
        prepared = [prepare(marked_by_framework(tape), call.options) for tape in tapes]
        encoded, angles = zip(*(_encoded(tape, x) for tape in prepared), strict=True)
    return EncodedCall(encoded, angles, lambda results: combine(results)[0])


def _encoded(tape: QuantumScript, x: Tensor) -> tuple[EncodedTape, Tensor]:
    gates: list[Operator] = []
    values: dict[Angle, Tensor] = {}
    for op in tape.operations:
        for gate, slots in _opened(op, x):
            values |= {Angle(len(gates), slot): gate.data[slot] for slot in slots}
            gates.append(gate)
    opened = QuantumScript(gates, tape.measurements, tape.shots)
    batch = next((len(value) for value in values.values() if qml.math.ndim(value)), None)
    encoded = EncodedTape(
        tape=_with_angles(opened, list(values), [0.0] * len(values)),
        slots=tuple(values),
        dependences=tuple(dependence(value, x) for value in values.values()),
        batch=batch,
        is_single_precision=any("32" in str(getattr(v, "dtype", "")) for v in values.values()),
    )
    ones, _, *numbers = alike(np.ones(batch or 1), x if is_traced(x) else 0.0, *values.values())
    columns = [ones * number for number in numbers]
    return encoded, qml.math.stack(columns, axis=1) if columns else ones[:, None][:, :0]


def _opened(op: Operator, x: Tensor) -> Iterator[tuple[Operator, list[int]]]:
    """The gates that stand for one gate, each with the slots of its encoding angles."""
    slots = _moving_slots(op, x)
    if not slots and batch_size_of(op) is None:
        yield op, []
    elif has_steps(op, is_moved=True) and sum(map(is_traced, op.data)) > 1:
        # A time and a coefficient are no angles, but their product is one.
        free = {slot for slot, value in enumerate(op.data) if slot in slots or is_traced(value)}
        for step, _ in sourced_gates(op, 0, free, free):
            yield step, _moving_slots(step, x)
    elif slots and _takes_angles(op, slots):
        yield op, slots
    elif (parts := parts_of(op)) is not None:
        yield from (gate for part in parts for gate in _opened(part, x))
    else:
        raise ValueError(
            f"The input enters {title_of(op)}, which has neither a generator nor "
            "`parameter_frequencies`, so its frequencies are unknown."
        )


def _moving_slots(op: Operator, x: Tensor) -> list[int]:
    if op.batch_size:
        batched = batched_slots(op)
    else:  # a gate of the user's own may hold a batch that it does not report
        size = batch_size_of(op)
        batched = [qml.math.shape(value) == (size,) for value in op.data]
    return [
        slot
        for slot, (value, is_batched) in enumerate(zip(op.data, batched, strict=True))
        if is_batched or dependence(value, x).on_input
    ]


def _takes_angles(op: Operator, slots: Sequence[int]) -> bool:
    values = [op.data[slot] for slot in slots]
    rank = int(batch_size_of(op) is not None)
    are_angles = all(qml.math.ndim(value) <= rank and not is_complex(value) for value in values)
    if are_angles and hides_batch(op) and not op.has_decomposition:
        # Such a gate shows its generator only for a single angle.
        op = rebound(op, [GENERIC_ANGLE if k in slots else x for k, x in enumerate(op.data)])
    return are_angles and (has_spectrum(op) or has_steps(op, is_moved=True))


def _with_angles(
    tape: QuantumScript, slots: Sequence[Angle], values: Sequence[Tensor]
) -> QuantumScript:
    gates = list(tape.operations)
    data = {angle.gate: list(gates[angle.gate].data) for angle in slots}
    for angle, value in zip(slots, values, strict=True):
        data[angle.gate][angle.slot] = value
    with qml.QueuingManager.stop_recording():
        for position, numbers in data.items():
            gates[position] = rebound(gates[position], numbers)
    return marked_by_framework(QuantumScript(gates, tape.measurements, tape.shots))
