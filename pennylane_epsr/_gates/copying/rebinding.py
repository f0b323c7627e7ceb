"""The same gate with other parameters."""

from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np
import pennylane as qml
from autograd.tracer import isbox
from pennylane.operation import Operator
from pennylane.ops.functions import bind_new_parameters
from pennylane.tape import QuantumScript

from pennylane_epsr._compat.versions import (
    SUBROUTINE,
    copied_with,
    rebinds_controls,
    recheck_batch_size,
)
from pennylane_epsr._frameworks.trees import Tapes
from pennylane_epsr._frameworks.values import Tensor, is_abstract, is_traced, is_trainable, plain

from ..operators.evolution import Evolution
from ..operators.exponential import Exponential
from ..wrappers import core, is_elementary, layers, rewrapped, with_base
from .settings import copy_of, needs_copying

# Under `jax.jit`, a gate is priced at this angle.
GENERIC_ANGLE = 0.7366


def rebound(op: Operator, data: Sequence[Tensor]) -> Operator:
    """The gate with these parameters, whose batch may differ from the one that it had."""
    if isinstance(op, SUBROUTINE):  # only a new call makes new gates
        return qml.pytrees.unflatten(list(data), qml.pytrees.flatten(op)[1])
    if not is_elementary(op):
        is_copied = needs_copying(core(op))
        if is_copied and op is core(op):
            return copy_of(op, data)
        is_evolution = type(core(op)) is qml.ops.Evolution  # PennyLane cannot give it a new time
        is_rebuilt = is_copied or is_evolution or isinstance(core(op), SUBROUTINE)
        if loses_controls(op) or (is_rebuilt and op is not core(op)):
            return with_base(op, rebound(op.base, data[: len(op.base.data)]))
        if is_evolution:
            return Evolution(op.base, data[0])
        new = bind_new_parameters(op, data)
        has_arrays = any(getattr(x, "ndim", 0) for x in (*op.data, *data))
        return _with_true_batch_size(new) if has_arrays or op.batch_size else new
    # A gate such as RX derives nothing from its parameters, so a copy can stand in for a new one.
    is_scalar = all(type(value) is float for value in data) and op.batch_size is None
    if is_scalar:
        with suppress(AttributeError):
            return copied_with(op, data)
    return bind_new_parameters(op, data)


def untraced(op: Operator) -> Operator:
    """The gate with plain numbers. A number that `jax.jit` hides becomes a generic angle."""
    if not any(map(is_traced, op.data)):
        return op
    data = [np.full(x.shape, GENERIC_ANGLE) if is_abstract(x) else x for x in op.data]
    return rebound(op, list(map(plain, data)))


def loses_controls(op: Operator) -> bool:
    """Whether PennyLane cannot rebind this gate and keep the values of its controls."""
    return any(
        isinstance(layer, qml.ControlledQubitUnitary) and not rebinds_controls(layer)
        for layer in layers(op)
    )


def _with_true_batch_size(op: Operator) -> Operator:
    """Make a gate that PennyLane has just rebound report the batch that it now holds.

    Where PennyLane cannot call a gate's constructor, as for `MultiRZ`, it copies the gate. The copy
    remembers the batch size of the old parameters.
    """
    for inner in inner_gates(op):
        _with_true_batch_size(inner)
    if op.data:
        recheck_batch_size(op)
    return op


def inner_gates(op: Operator) -> Iterator[Operator]:
    """The operators that a gate holds directly."""
    for value in (*op.hyperparameters.values(), getattr(op, "operands", ())):
        for inner in value if isinstance(value, (list, tuple)) else [value]:
            if isinstance(inner, Operator):
                yield inner


def rebound_tape(tape: QuantumScript, values: Sequence[Tensor]) -> QuantumScript:
    """A prepared tape with these values, of the same shapes, for its trainable parameters."""
    return tape.bind_new_parameters(values, tape.trainable_params)


def as_sent(op: Operator) -> Operator:
    """A step in the form that a device gets: PennyLane's own gate, where that is possible.

    A step stays as it is if PennyLane's gate would hide its traced coefficients.
    """
    gate = core(op)
    if type(gate) is not Exponential or len(gate.steps) > 1:
        return op
    if len(gate.steps[0].exponent.monomials) > 1 and any(map(is_traced, gate.data)):
        return op
    return rewrapped(op, lambda step: step.decomposition()[0])


def with_trainable_controls(tapes: Tapes, original: QuantumScript) -> Tapes:
    """Shifted tapes, whose controlled gates look trainable wherever the original's gates do.

    PennyLane decomposes such a gate in another way if its angle is a plain number. A noise model
    would then give the shifted tapes other noise than the forward pass.
    """
    places = {
        (core(op).name, op.wires)
        for op in original.operations
        if not is_elementary(op) and op is not core(op) and any(map(is_trainable, op.data))
    }

    def marked(op: Operator) -> Operator:
        if is_elementary(op) or (core(op).name, op.wires) not in places:
            return op
        return rebound(op, [qml.numpy.array(x) if isinstance(x, float) else x for x in op.data])

    if not places:
        return tapes
    with qml.QueuingManager.stop_recording():
        return [
            tape.copy(
                operations=list(map(marked, tape.operations)),
                trainable_params=tape.trainable_params,
            )
            for tape in tapes
        ]


def with_arrays_stacked(tape: QuantumScript) -> QuantumScript:
    """The tape, with each list of autograd's scalars as one array that autograd follows.

    PennyLane turns such a list into a NumPy array of objects, which does not look trainable.
    """

    def stacked(value: Tensor) -> Tensor:
        if not _holds_boxes(value):
            return value
        return qml.numpy.reshape(qml.numpy.stack([1.0 * x for x in value.flat]), value.shape)

    if not any(_holds_boxes(value) for op in tape.operations for value in op.data):
        return tape
    with qml.QueuingManager.stop_recording():
        gates = [
            rebound(op, list(map(stacked, op.data))) if any(map(_holds_boxes, op.data)) else op
            for op in tape.operations
        ]
    return tape.copy(operations=gates)


def _holds_boxes(value: Tensor) -> bool:
    is_array = isinstance(value, np.ndarray) and value.dtype == object and value.ndim > 0
    return is_array and any(map(isbox, value.flat))
