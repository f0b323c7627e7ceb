"""Gates that undo a gate, in a form that every device can decompose."""

import pennylane as qml
from pennylane.operation import Channel, Operation, Operator, StatePrepBase
from pennylane.ops import Conditional, Evolution, MidMeasure, Pow
from pennylane.ops.qubit.special_unitary import TmpPauliRot

from ..operators.evolution import runnable
from ..operators.exponential import Exponential
from ..wrappers import core, is_built_in, is_elementary, layers, rewrapped
from .batching import decomposition_of
from .rebinding import as_sent, rebound

IRREVERSIBLE = (Channel, Conditional, MidMeasure, StatePrepBase, qml.Projector, qml.Snapshot)


def inverse(op: Operator) -> list[Operator] | None:
    """The gates that undo this one, or None."""
    gate = core(op)
    if any(isinstance(layer, IRREVERSIBLE) for layer in layers(op)):
        return None
    if isinstance(op, TmpPauliRot):  # its decomposition looks at its angle, which `jit` hides
        return [rebound(op, [-op.data[0]])]
    is_power = any(isinstance(layer, Pow) for layer in layers(op))
    if not is_power:
        if isinstance(gate, Exponential):
            return [as_sent(rewrapped(op, lambda exponential: exponential.raised(-1)))]
        if isinstance(gate, Evolution):  # a device that takes evolutions gets one
            return [rewrapped(op, lambda evolution: runnable(evolution, [-evolution.data[0]]))]
    is_simple = is_built_in(gate) and (is_elementary(gate) or gate.has_matrix)
    # A power of a rotation decomposes into one rotation, but its adjoint into many.
    is_simple = is_simple and not (is_power and op.has_decomposition)
    if is_simple and isinstance(gate, Operation) and (op.has_adjoint or is_elementary(gate)):
        return [qml.adjoint(op, lazy=False)]
    if op.has_decomposition:
        parts = [inverse(part) for part in reversed(decomposition_of(op))]
        return None if None in parts else [undoing for part in parts for undoing in part or ()]
    return [qml.adjoint(op)] if is_built_in(gate) and op.has_matrix else None
