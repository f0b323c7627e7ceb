"""Keys that tell gates apart where PennyLane's hash takes them for the same."""

import math
from collections.abc import Hashable, Iterator
from typing import Any

import pennylane as qml
from pennylane.measurements import MeasurementProcess
from pennylane.operation import Operator
from pennylane.ops import Conditional, Controlled, MidMeasure
from pennylane.tape import QuantumScript
from scipy.sparse import issparse

from pennylane_epsr._devices.mark import mark_of
from pennylane_epsr._frameworks.values import Tensor, concrete, is_abstract, is_traced

from ..copying.contents import settings_key
from ..copying.settings import needs_copying
from ..operators.slots import all_data
from ..wrappers import core, is_elementary, layers


def value_key(op: Operator) -> Hashable:
    """A gate's name, wires and exact numbers. PennyLane's hash rounds them, and takes longer."""
    return op.name, op.wires.labels, tuple(map(_number_key, all_data(op)))


def placement_key(op: Operator) -> Hashable:
    """A gate's name and wires."""
    return op.name, op.wires.labels


def origin_of(tape: QuantumScript) -> Hashable:
    """A key that a user's tape shares with its derivatives, so that they run on the same qubits."""
    if (origin := mark_of(tape.shots).origin) is not None:
        return origin
    return tuple(placement_key(op) for op in tape.operations if len(op.wires) > 1)


def structure_of(item: Operator | MeasurementProcess) -> Any:
    """All of a gate or a measurement but its parameters. It is the same in each build of a tape."""
    if isinstance(item, MidMeasure):
        return item.wires, item.reset, item.postselect
    if isinstance(item, Conditional):
        return [m.wires for m in item.meas_val.measurements], structure_of(item.base)
    if isinstance(item, MeasurementProcess) and item.mv is not None:
        return type(item), item.wires
    is_users = isinstance(item, Operator) and needs_copying(core(item))
    return qml.pytrees.flatten(item)[1], is_users and settings_key(core(item))


def _number_key(value: Tensor) -> Hashable:
    if isinstance(value, float):
        return value
    if is_abstract(value):
        return None
    return (value.data if issparse(value) else concrete(value)).tobytes()


def overlooked(op: Operator) -> Iterator[Hashable]:
    """What PennyLane's hash of an operator can miss.

    It knows an array by its text, which is rounded and leaves out the middle of a long one. And it
    can take a rotation's angle modulo 2π under a control, where the period is 4π. And it does
    not see the attributes of a user's gate.
    """
    if not is_elementary(op) and needs_copying(core(op)):
        yield settings_key(core(op))
    is_controlled = not is_elementary(op) and any(
        isinstance(layer, Controlled) for layer in layers(op)
    )
    for value in all_data(op):
        if issparse(value):
            matrix = value.tocsr()
            yield from (array.tobytes() for array in (matrix.data, matrix.indices, matrix.indptr))
        elif is_traced(value):
            continue
        elif getattr(value, "ndim", 0):
            yield concrete(value).tobytes()
        elif is_controlled:
            yield round(float(concrete(value).real) % (4 * math.pi), 10)
