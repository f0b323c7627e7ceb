"""What happens to a tape before even its forward pass, so that it can be differentiated."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from operator import itemgetter
from typing import Any

import numpy as np
import pennylane as qml
from autograd.tracer import isbox
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from .._devices.record import Device, Target
from .._devices.shots import Marked
from .._frameworks.trees import tree_map
from .._frameworks.values import concrete, is_abstract, is_numpy, is_traced, is_trainable
from .._operators.exponential import Exponential
from .._operators.wrappers import core
from .postselection import is_postselection
from .shiftable import Preparer, hidden_coefficients

Batch = tuple[Sequence[QuantumScript], Callable[[Any], Any]]


def prepare(tape: QuantumScript, target: Target, keep_numbering: bool = False) -> Batch:
    """Tapes that run the same circuit, and the function that joins their results.

    Args:
        tape: the user's tape, which is left as it is.
        target: where and how it will run.
        keep_numbering: whether options refer to the trainable parameters by their position.
    """
    tape = _with_shiftable_gates(tape, target, keep_numbering)
    if target.has_forward_pass and not keep_numbering and has_separable_coefficients(tape):
        tape, total = _term_by_term(tape)
        tapes, join = _with_scalars(tape, target)
        return tapes, lambda results: total([join(results)])
    return _with_scalars(tape, target)


def fitted(tapes: Sequence[QuantumScript], device: Device) -> Sequence[QuantumScript]:
    """The tapes, with the constant exponentials in ours rewritten if this device lacks them.

    A bare tape names no device, so its shifted tapes keep those gates until they meet one.
    """
    preparer = Preparer(Target(device))
    ours = [tape for tape in tapes if isinstance(tape.shots, Marked)]
    distinct = {id(op): op for tape in ours for op in tape.operations}
    with qml.QueuingManager.stop_recording():
        parts = {
            key: [own.item for own in preparer.gate(op, [False] * len(op.data))]
            for key, op in distinct.items()
            if preparer.is_lacking(op)
        }
    if not parts:
        return tapes
    return [
        tape.copy(operations=[part for op in tape.operations for part in parts.get(id(op), [op])])
        if isinstance(tape.shots, Marked)
        else tape
        for tape in tapes
    ]


def has_separable_coefficients(tape: QuantumScript) -> bool:
    """Whether observables have trainable coefficients that the forward pass can serve."""
    observed = [mp for mp in tape.measurements if mp.obs is not None]
    values = [x for mp in observed for x in mp.obs.data if is_trainable(x)]
    are_means = all(
        isinstance(mp, qml.measurements.ExpectationMP) and any(mp.obs.pauli_rep or [True])
        for mp in observed  # a multiple of the identity would leave nothing to measure
    )
    return (
        bool(values) and are_means and not any(is_abstract(x) or qml.math.ndim(x) for x in values)
    )


def _with_shiftable_gates(
    tape: QuantumScript, target: Target, keep_numbering: bool
) -> QuantumScript:
    values = tape.get_parameters(trainable_only=False)
    tensors = [x for x in values + hidden_coefficients(tape) if not is_numpy(x)]
    # `pennylane.numpy` arrays call themselves trainable even where `qml.grad` does not follow them.
    preparer = Preparer(
        replace(target, is_first_order=False) if keep_numbering else target,
        has_tensors=any(map(is_trainable, tensors)),
        has_jax=any(qml.math.get_interface(x) == "jax" for x in tensors),
        freeze=not keep_numbering and any(map(isbox, tensors)),
    )
    flags = iter(np.isin(np.arange(len(values)), tape.trainable_params).tolist())
    with qml.QueuingManager.stop_recording():
        gates = [
            g for op in tape.operations for g in preparer.gate(op, [next(flags) for _ in op.data])
        ]
        measured = [preparer.measurement(mp, flags) for mp in tape.measurements]
    if [id(own.item) for own in gates + measured] == [id(item) for item in tape]:
        return tape
    trainable = np.flatnonzero([flag for own in gates + measured for flag in own.flags]).tolist()
    return QuantumScript([g.item for g in gates], [m.item for m in measured], tape.shots, trainable)


def _term_by_term(tape: QuantumScript) -> tuple[QuantumScript, Callable[[Any], Any]]:
    """The tape with one measurement for each term. Its shots remember the terms' weights."""
    squares: dict[Operator, float] = defaultdict(float)
    with qml.QueuingManager.stop_recording():
        (split,), total = qml.transforms.split_to_single_terms(tape)
        for mp in tape.measurements:
            if isinstance(mp.obs, (qml.ops.CompositeOp, qml.ops.SProd)):
                for coefficient, term in zip(*mp.obs.terms(), strict=True):
                    squares[term] += abs(concrete(coefficient)) ** 2
    weights = tuple(math.sqrt(squares.get(mp.obs) or 1) for mp in split.measurements)
    size = sum(len(op.data) for op in tape.operations)
    trainable = [index for index in tape.trainable_params if index < size]
    shots = Marked(tape.shots, weights=weights)
    return QuantumScript(tape.operations, split.measurements, shots, trainable), total


def _with_scalars(tape: QuantumScript, target: Target) -> Batch:
    """The tape, or one for each entry of its batch if a framework or a gate needs that."""
    if tape.batch_size is None:
        return (tape,), itemgetter(0)
    keeps = target.keeps_batches and not tape.shots.has_partitioned_shots
    pieces = [tape]
    flags = iter(np.isin(np.arange(len(tape.par_info)), tape.trainable_params).tolist())
    is_split = any(
        _needs_scalars(op, [next(flags) for _ in op.data], keeps) for op in tape.operations
    )
    if is_split:
        pieces = qml.transforms.broadcast_expand(tape)[0]
    elif not keeps:
        return (tape,), itemgetter(0)
    shots = Marked(tape.shots, pieces=len(pieces), weights=getattr(tape.shots, "weights", None))
    tapes = [
        QuantumScript(p.operations, p.measurements, shots, tape.trainable_params) for p in pieces
    ]
    return tapes, _stacked if is_split else itemgetter(0)


def _needs_scalars(op: Operator, flags: list[bool], keeps_batches: bool) -> bool:
    """Whether this gate forces a batch apart: frameworks expect one gradient for each scalar."""
    if op.batch_size is None:
        return is_postselection(op)
    if isinstance(core(op), Exponential):
        return True
    batches = [
        x
        for x, flag in zip(op.data, flags, strict=True)
        if qml.math.ndim(x) and (flag or is_traced(x))
    ]
    return any(map(is_trainable, batches)) and not keeps_batches


def _stacked(results: Sequence[Any]) -> Any:
    """The results or the derivatives of a batch's entries, with the batch as the leading axis."""
    return tree_map(lambda *own: own if isinstance(own[0], dict) else qml.math.stack(own), *results)
