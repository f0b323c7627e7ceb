"""Gates that undo a gate, in a form that every device can decompose."""

import pennylane as qml
from pennylane.operation import Channel, Operation, Operator, StatePrepBase
from pennylane.ops import Conditional, Evolution, MidMeasure, Pow

from .batching import decomposition_of
from .cnots import cnots
from .evolution import runnable
from .exponential import Exponential
from .steps import as_sent
from .wrappers import (
    by_class,
    core,
    is_built_in,
    is_plain,
    layers,
    rewrapped,
)

IRREVERSIBLE = (Channel, Conditional, MidMeasure, StatePrepBase, qml.Projector, qml.Snapshot)


@by_class
def has_inverse(op: Operator) -> bool:
    """Whether a gate can be undone."""
    return inverse(op) is not None


@by_class
def inverse_cnots(op: Operator) -> int:
    """The two-qubit gates that undo a gate. They can be more than its own."""
    return cnots(inverse(op) or ()) if len(op.wires) > 1 else 0


def inverse(op: Operator) -> list[Operator] | None:
    """The gates that undo this one, or None."""
    gate = core(op)
    if any(isinstance(layer, IRREVERSIBLE) for layer in layers(op)):
        return None
    is_power = any(isinstance(layer, Pow) for layer in layers(op))
    if not is_power:
        if isinstance(gate, Exponential):
            return [as_sent(rewrapped(op, lambda own: own.raised(-1)))]
        if isinstance(gate, Evolution):  # a device that takes evolutions gets one
            return [rewrapped(op, lambda own: runnable(own, [-own.data[0]]))]
    is_simple = is_built_in(gate) and (is_plain(gate) or gate.has_matrix)
    # A power of a rotation decomposes into one rotation, but its adjoint into many.
    is_simple = is_simple and not (is_power and op.has_decomposition)
    if is_simple and isinstance(gate, Operation) and (op.has_adjoint or is_plain(gate)):
        return [qml.adjoint(op, lazy=False)]
    if op.has_decomposition:
        parts = [inverse(part) for part in reversed(decomposition_of(op))]
        return None if None in parts else [own for part in parts for own in part or ()]
    return [qml.adjoint(op)] if is_built_in(gate) and op.has_matrix else None
