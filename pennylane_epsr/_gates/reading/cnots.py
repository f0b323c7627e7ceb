"""The two-qubit gates of a circuit, counted as the CNOTs of PennyLane's standard decomposition."""

from collections.abc import Iterable

import pennylane as qml
from pennylane.operation import Channel, Operator

from ..copying.batching import decomposition_of, samples_of
from ..copying.inverses import inverse
from ..operators.evolution import Evolution
from ..signatures import by_signature
from ..wrappers import WRAPPERS, core, with_base
from .grad_recipes import unconditional

# A state on more wires than this is not decomposed just to count its gates.
COUNTED_WIRES = 8


def cnots(ops: Iterable[Operator]) -> int:
    """The count for some gates. A matrix or a state counts as a generic one of its size."""
    return sum(_of_gate(unconditional(op)) for op in ops if len(op.wires) > 1)


@by_signature
def inverse_cnots(op: Operator) -> int | None:
    """The number of two-qubit gates that undo a gate, or None if it cannot be undone.

    The inverse can need more two-qubit gates than the gate itself.
    """
    gates = inverse(op)
    return None if gates is None else cnots(gates)


@by_signature
def _of_gate(op: Operator) -> int:
    if isinstance(core(op), qml.ops.Evolution):
        return _decomposed(_at_time_one(op))
    # Not every gate that takes a batch can decompose one.
    return _decomposed(op if op.batch_size is None else samples_of(op)[0])


def _at_time_one(op: Operator) -> Operator:
    """An evolution under any wrappers, in a form that decomposes."""
    if isinstance(op, WRAPPERS):
        return with_base(op, _at_time_one(op.base))
    return Evolution(op.base, 1.0)


def _decomposed(op: Operator) -> int:
    size = len(op.wires)
    if op.name == "CNOT" or isinstance(op, (Channel, qml.Projector, qml.Snapshot)):
        return int(op.name == "CNOT")
    if isinstance(op, qml.StatePrep) and size > COUNTED_WIRES:
        return int(2 ** (size + 1))
    if isinstance(core(op), qml.QubitUnitary) and len(core(op).wires) > 2:
        return _of_matrix(size)  # under a control, PennyLane would decompose it to the last gate
    if op.has_decomposition and not isinstance(op, qml.QubitUnitary) and not _is_dense(op):
        return cnots(decomposition_of(op))
    return _of_matrix(size)


def _of_matrix(size: int) -> int:
    return int(3 * 4 ** (size - 1) - 3 * 2 ** (size - 1) - 3 * 4 ** (size - 2))


def _is_dense(op: Operator) -> bool:
    """Whether this is an evolution that would build a large matrix in order to decompose."""
    return isinstance(op, Evolution) and not op.is_rotations
