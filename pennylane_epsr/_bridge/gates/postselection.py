"""Postselection, moved to the end of the circuit.

A postselected result is a quotient ⟨Π·O·Π⟩ / ⟨Π⟩ of two ordinary expectation values, where Π
projects onto the kept outcomes. Shift rules hold for each of the two, but not for the quotient.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import count
from numbers import Integral
from typing import Any

import pennylane as qml
from pennylane.operation import Operator
from pennylane.ops import Conditional, MeasurementValue, MidMeasure

from pennylane_epsr._planner.paulis.sums import Wire

from ..frameworks.values import concrete
from .wrappers import work_wires_of

# The value that each of some wires must have at the end for a shot to be kept.
KeptOutcomes = dict[Wire, int]


def is_postselection(op: Operator) -> bool:
    """Whether this gate discards shots, before or after `qml.defer_measurements`."""
    return isinstance(op, qml.Projector) or (
        isinstance(op, MidMeasure) and op.postselect is not None
    )


def deferred(
    tape: qml.tape.QuantumScript, device_wires: Sequence[Wire]
) -> tuple[list[list[Operator]], KeptOutcomes]:
    """The gates that take the place of each of the tape's, and the outcomes that are kept."""
    ops = tape.operations
    if not any(map(is_postselection, ops)):
        return [[op] for op in ops], {}
    replaced = [_resolved(op) if isinstance(op, Conditional) else [op] for op in ops]
    kept: KeptOutcomes = {}
    spares = _spare_wires(tape, device_wires)
    for position, op in enumerate(ops):
        if not is_postselection(op):
            continue
        replaced[position] = []
        for wire, value in zip(op.wires, _outcomes(op), strict=True):
            resets = getattr(op, "reset", False) and value == 1
            if resets or _is_changed(wire, ops[position + 1 :]):
                if (spare := next(spares, None)) is None:
                    raise ValueError(
                        f"The postselected wire {wire!r} is used again, so the derivative keeps "
                        f"its outcome on a spare wire, but the device's wires {list(device_wires)} "
                        "are all taken. Give the device one more wire."
                    )
                replaced[position] += [qml.CNOT([wire, spare]), *[qml.X(wire)] * resets]
                wire = spare
            kept[wire] = value
    return replaced, kept


def _spare_wires(tape: qml.tape.QuantumScript, device_wires: Sequence[Wire]) -> Iterator[Wire]:
    """The device's free wires or, if it has no fixed ones, the numbers after the tape's."""
    taken = set(tape.wires)
    for op in tape.operations:
        taken.update(work_wires_of(op))
    last = max((int(wire) for wire in taken if isinstance(wire, Integral)), default=-1)
    return (wire for wire in device_wires or count(last + 1) if wire not in taken)


def _outcomes(op: Operator) -> list[int]:
    if isinstance(op, MidMeasure):
        return [op.postselect]
    state = concrete(op.data[0], "The state of a postselection")
    if len(state) != len(op.wires):
        raise ValueError(f"Postselection is supported on basis states only, got {op}.")
    return state.astype(int).tolist()


def _is_changed(wire: Wire, later: Sequence[Operator]) -> bool:
    return any(wire in op.wires and wire not in getattr(op, "control_wires", ()) for op in later)


def _resolved(op: Conditional) -> list[Operator]:
    """A conditional gate, given that each postselected measurement had its kept outcome."""
    value = op.meas_val
    unknown = [m for m in value.measurements if m.postselect is None]
    if unknown:
        return [Conditional(MeasurementValue(unknown, partial(_condition, value)), op.base)]
    return [op.base] if _condition(value) else []


def _condition(value: MeasurementValue, *outcomes: Any) -> Any:
    rest = iter(outcomes)
    bits = (next(rest) if m.postselect is None else m.postselect for m in value.measurements)
    return value.processing_fn(*bits)
