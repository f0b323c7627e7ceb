"""Postselection, moved to the end of the circuit.

A postselected result is a quotient ⟨Π·O·Π⟩ / ⟨Π⟩ of two ordinary expectation values, where Π
projects onto the kept outcomes. Shift rules hold for each of the two, but not for the quotient.
Where no trainable gate reaches the postselection, ⟨Π⟩ is a constant, and nothing is moved.
"""

from collections.abc import Iterator, Sequence, Set
from functools import partial
from itertools import count
from numbers import Integral
from typing import Any

import pennylane as qml
from pennylane.operation import Operator
from pennylane.ops import Conditional, MeasurementValue, MidMeasure

from pennylane_epsr._frameworks.values import concrete
from pennylane_epsr._planner import Wire, cones_of
from pennylane_epsr._planner.records import BITS, UNKNOWN, Support

from ..known import is_postselection
from ..reading.letters import footprints_of
from ..reading.locality import is_local
from ..wrappers import work_wires_of

# The value that each of some wires must have at the end for a shot to be kept.
KeptOutcomes = dict[Wire, int]

# A setting of the cones, under which a gate reaches all later gates on whatever wires.
ALL_LATER_GATES = "all later gates"


def _reached(ops: Sequence[Operator], free: Set[int], cones: str | None) -> list[int]:
    """The positions of the postselections whose chance can depend on the gates at `free`."""
    positions = [position for position, op in enumerate(ops) if is_postselection(op)]
    if cones is None:
        return positions
    if cones == ALL_LATER_GATES:
        return [position for position in positions if min(free, default=position) < position]
    footprints = [list(footprints_of(op)) for op in ops[: positions[-1]]]
    is_open = not all(is_postselection(op) or is_local(op) for op in ops)

    def is_reached(position: int) -> bool:
        if is_open:
            return bool(free)
        outcome = Support(tuple((wire, UNKNOWN) for wire in ops[position].wires))
        if isinstance(ops[position], MidMeasure):
            outcome = Support(((ops[position].wires[0], BITS["Z"]),))
        reach = cones_of(footprints[:position], [outcome], cones).reach
        return any(reach[gate] for gate in free if gate < position)

    return list(filter(is_reached, positions))


def deferred(
    tape: qml.tape.QuantumScript, free: Set[int], cones: str | None, device_wires: Sequence[Wire]
) -> tuple[list[list[Operator]], KeptOutcomes]:
    """The gates that take the place of each of the tape's, and the outcomes that are kept.

    `free` holds the indices of the parameters that a derivative is taken in. With no `cones`,
    every postselection is moved.
    """
    ops = tape.operations
    if not any(map(is_postselection, ops)):
        return [[op] for op in ops], {}
    owners = [position for position, op in enumerate(ops) for _ in op.data]
    gates = {owner for index, owner in enumerate(owners) if index in free}
    positions = _reached(ops, gates, cones)
    moved = [ops[position] for position in positions]
    replaced = [_resolved(op, moved) if isinstance(op, Conditional) else [op] for op in ops]
    kept: KeptOutcomes = {}
    spares = _spare_wires(tape, device_wires)
    for position, op in zip(positions, moved, strict=True):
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
    if not isinstance(op, qml.Projector):
        raise ValueError(f"Postselection is supported in qml.measure only, got {op}.")
    state = concrete(op.data[0], "The state of a postselection")
    if len(state) != len(op.wires):
        raise ValueError(f"Postselection is supported on basis states only, got {op}.")
    return state.astype(int).tolist()


def _is_changed(wire: Wire, later: Sequence[Operator]) -> bool:
    return any(wire in op.wires and wire not in getattr(op, "control_wires", ()) for op in later)


def _resolved(op: Conditional, moved: Sequence[Operator]) -> list[Operator]:
    """What a conditional gate becomes if each moved measurement has its postselected outcome."""
    value = op.meas_val
    unknown = [m for m in value.measurements if m not in moved]
    if len(unknown) == len(value.measurements):
        return [op]
    condition = partial(_condition, value, unknown)
    if unknown:
        return [Conditional(MeasurementValue(unknown, condition), op.base)]
    return [op.base] if condition() else []


def _condition(value: MeasurementValue, unknown: Sequence[Operator], *outcomes: Any) -> Any:
    rest = iter(outcomes)
    bits = (next(rest) if m in unknown else m.postselect for m in value.measurements)
    return value.processing_fn(*bits)
