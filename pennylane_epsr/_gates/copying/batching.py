"""A gate's batch of parameters, also where the gate does not report it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.ops import CompositeOp, ScalarSymbolicOp
from pennylane.tape import QuantumScript
from scipy.sparse import issparse

from pennylane_epsr._compat.versions import DECOMPOSES_BATCHES_OF_STATES, declares_shapes
from pennylane_epsr._frameworks.values import Tensor, is_boolean

from ..wrappers import core, is_elementary
from .rebinding import rebound


def batch_size_of(op: Operator) -> int | None:
    """The size of a gate's batch, or None if it has no batch.

    A gate without `ndim_params` reports no batch, whatever the shape of its parameters is.
    """
    if op.batch_size is not None or is_elementary(op):
        return None if op.batch_size is None else int(op.batch_size)
    gate = core(op)
    if gate.batch_size is not None:
        return int(gate.batch_size)
    has_arrays = any(qml.math.ndim(x) and not is_boolean(x) for x in gate.data)
    if declares_shapes(type(gate)) or not has_arrays:
        return None
    if gate.has_decomposition:
        return next(filter(None, map(batch_size_of, gate.decomposition())), None)
    shape: Sequence[int] = qml.math.shape(gate.matrix()) if gate.has_matrix else ()
    return int(shape[0]) if len(shape) == 3 else None


def samples_in(tape: QuantumScript) -> int:
    """The number of circuits in a tape.

    After PennyLane has cut a batch into single circuits, some gates still report the batch's size.
    """
    batched = (op for op in tape.operations if op.batch_size and any(map(qml.math.ndim, op.data)))
    return next((int(op.batch_size) for op in batched), hidden_batch(tape) or 1)


def hidden_batch(tape: QuantumScript) -> int | None:
    """The size of a batch that a tape's results will have, although the tape reports none."""
    if tape.batch_size is not None:
        return None
    arrays = (op for op in tape.operations if any(getattr(x, "ndim", 0) for x in op.data))
    return next(filter(None, map(batch_size_of, arrays)), None)


def hides_batch(op: Operator) -> bool:
    """Whether a gate holds a batch that it does not report, as `BasicEntanglerLayers` can."""
    return op.batch_size is None and batch_size_of(op) is not None


def samples_of(op: Operator) -> list[Operator]:
    """A gate for each sample of a batch that the gate reports."""
    return [selected(op, sample) for sample in range(op.batch_size)]


def selected(op: Operator, samples: Any) -> Operator:
    """The gate with only some samples of its batch. An integer selects a single sample."""
    if op.batch_size is None:
        return op
    pairs = zip(op.data, batched_slots(op), strict=True)
    return rebound(op, [x[samples] if is_batched else x for x, is_batched in pairs])


def tiled(op: Operator, copies: int) -> Operator:
    """The gate with its batch of parameters repeated, or the same gate if it has no batch."""
    if op.batch_size is None:
        return op
    pairs = zip(op.data, batched_slots(op), strict=True)
    return rebound(
        op, [np.concatenate([x] * copies) if is_batched else x for x, is_batched in pairs]
    )


def batched_slots(op: Operator) -> list[bool]:
    """Which of a gate's parameters have an axis for the batch."""
    gate = core(op)
    if isinstance(gate, CompositeOp):
        return [is_batched for operand in gate.operands for is_batched in batched_slots(operand)]
    if isinstance(gate, ScalarSymbolicOp):  # an evolution has only its scalar for a parameter
        return [qml.math.ndim(gate.data[0]) > 0, *batched_slots(gate.base)][: len(gate.data)]
    if gate.batch_size is None:
        return [False] * len(gate.data)
    return [qml.math.ndim(x) > rank for x, rank in zip(gate.data, gate.ndim_params, strict=True)]


def decomposition_of(op: Operator) -> list[Operator]:
    """A gate's decomposition.

    Under autograd, PennyLane takes the amplitudes of a batch of states along the wrong axis, and
    0.44 takes no such batch. So the states are decomposed one by one, and their angles stacked.
    """
    if any(map(issparse, op.data)):  # PennyLane decomposes only dense states and matrices
        op = rebound(op, [_dense(x, isinstance(core(op), qml.StatePrep)) for x in op.data])
    is_batch_of_states = op.name == "MottonenStatePreparation" and np.ndim(op.data[0]) > 1
    if not is_batch_of_states or (
        DECOMPOSES_BATCHES_OF_STATES and qml.math.get_interface(*op.data) != "autograd"
    ):
        parts = op.decomposition()  # a power of an exponential gives a gate, and no list
        return [parts] if isinstance(parts, Operator) else list(parts)
    by_state = [type(op)(state, op.wires).decomposition() for state in op.data[0]]
    return [_as_batch(gates) for gates in zip(*by_state, strict=True)]


def _dense(value: Tensor, is_state: bool) -> Tensor:
    if not issparse(value):
        return value
    return value.toarray().ravel() if is_state else value.toarray()


def _as_batch(gates: tuple[Operator, ...]) -> Operator:
    if not gates[0].data:
        return gates[0]
    return rebound(gates[0], [qml.math.stack([gate.data[0] for gate in gates])])
