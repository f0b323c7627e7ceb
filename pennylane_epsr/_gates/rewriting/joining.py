"""Gates that can run as one, with a batch of angles."""

from collections.abc import Hashable, Sequence
from numbers import Real
from typing import NamedTuple

import numpy as np
from pennylane.operation import Channel, Operator

from ..copying.rebinding import rebound
from ..reading.broadcasting import batching_of
from ..signatures import by_signature, signature_of
from ..wrappers import is_built_in


class GateKey(NamedTuple):
    """Gates with equal keys can share a place in a stack.

    Such gates are equal, except that their angles may differ if `is_stackable` is true. The gate
    then needs a matrix on `matrix_wires` wires for each circuit of the stack.
    """

    identity: Hashable
    is_stackable: bool
    matrix_wires: int = 0


def gate_key(op: Operator, is_mixed: bool) -> GateKey | None:
    """A gate's key, or None if no stack can hold it."""
    wires = op.wires.labels
    if not all(isinstance(value, (Real, np.ndarray)) for value in op.data):
        return None
    if isinstance(op, Channel) and is_built_in(op) and not op.hyperparameters:
        if any(map(np.ndim, op.data)) and op.batch_size:  # the first is far quicker to ask
            return None
        values = tuple((np.shape(x), np.asarray(x, complex).tobytes()) for x in op.data)
        return GateKey((op.name, wires, values), False)
    batching, signature = by_signature(batching_of)(op), signature_of(op, len(wires))
    takes_batch = batching.on_density_matrices if is_mixed else batching.on_state_vectors
    if signature is not None and takes_batch and op.data:
        return GateKey((signature, wires), True, batching.matrix_wires)
    if op.batch_size or not batching.acts_on_stack:
        return None
    if signature is not None:
        return GateKey((signature, wires, tuple(map(float, op.data))), False)
    return GateKey(id(op), False)


def stacked_gate(gates: Sequence[Operator], batch: int) -> Operator:
    """One gate with the angles of all, each for a whole batch."""
    first = gates[0]
    if first.batch_size is None and all(gate is first for gate in gates):
        return first
    angles = np.empty((len(first.data), len(gates), batch))
    for place, gate in enumerate(gates):
        for slot, value in enumerate(gate.data):
            angles[slot, place] = value
    if np.all(angles == angles[:, :1, :1]):
        return first if first.batch_size is None else rebound(first, angles[:, 0, 0].tolist())
    return rebound(first, list(angles.reshape(len(angles), -1)))
