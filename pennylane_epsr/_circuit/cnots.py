"""The two-qubit gates of a circuit, counted as the CNOTs of PennyLane's standard decomposition."""

from collections.abc import Iterable
from threading import Lock

import pennylane as qml
from cachetools import LRUCache, cached
from pennylane.operation import Channel, Operator

from .._operators.evolution import Evolution
from .._operators.wrappers import core, is_built_in, is_plain, layers
from .recipes import unconditional

# A state on more wires than this is not decomposed just to count its gates.
COUNTED_WIRES = 8


def cnots(ops: Iterable[Operator]) -> int:
    """The count for some gates. A matrix or a state counts as a generic one of its size."""
    return sum(_of_gate(unconditional(op)) for op in ops if len(op.wires) > 1)


def _kind(op: Operator) -> object:
    """What the count of a gate depends on."""
    if is_plain(op):
        return op.name
    if not all(map(is_built_in, layers(op))) or isinstance(op, qml.ops.CompositeOp):
        return object()
    data = tuple((qml.math.shape(x), str(getattr(x, "dtype", ""))) for x in op.data)
    return op.name, len(op.wires), data, str(op.hyperparameters), getattr(core(op), "steps", ())


@cached(LRUCache(1024), key=_kind, lock=Lock())
def _of_gate(op: Operator) -> int:
    size = len(op.wires)
    if op.name == "CNOT" or isinstance(op, (Channel, qml.Projector, qml.Snapshot)):
        return int(op.name == "CNOT")
    if isinstance(op, qml.ops.Evolution):
        op = Evolution(op.base, 1.0)
    if isinstance(op, qml.StatePrep) and size > COUNTED_WIRES:
        return int(2 ** (size + 1))
    if op.has_decomposition and not isinstance(op, qml.QubitUnitary) and not _is_dense(op):
        return cnots(op.decomposition())
    return int(3 * 4 ** (size - 1) - 3 * 2 ** (size - 1) - 3 * 4 ** (size - 2))


def _is_dense(op: Operator) -> bool:
    """Whether this is an evolution that would build a large matrix in order to decompose."""
    return isinstance(op, Evolution) and not op.is_rotations
