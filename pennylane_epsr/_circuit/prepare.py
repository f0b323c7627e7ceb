"""Rewriting a tape, before even its forward pass, until every trainable gate can be shifted."""

from collections.abc import Callable, Iterator, Sequence
from operator import itemgetter
from typing import Any

import numpy as np
import pennylane as qml
from autograd.tracer import isbox
from pennylane.operation import Operator
from pennylane.ops import Evolution
from pennylane.ops.functions import bind_new_parameters
from pennylane.tape import QuantumScript

from .._frameworks import Tensor, concrete, is_traced, is_trainable
from .._operators.arguments import Arguments
from .._operators.decompose import parts_of
from .._operators.exponential import Exponential
from .._operators.rewrite import EXPONENTIALS, all_data, needs_rewrite, rewrite
from .._operators.wrappers import core, describe
from .._spectra.gates import has_spectrum
from .postselection import is_postselection
from .recipes import has_recipe

Flagged = tuple[Any, list[bool]]  # a gate or a measurement, and which parameters are trainable
Batch = tuple[Sequence[QuantumScript], Callable[[Any], Any]]


def prepare(tape: QuantumScript, keep_numbering: bool = False) -> Batch:
    """Tapes that run the same circuit, and the function that joins their results.

    Args:
        tape: the user's tape, which is left as it is.
        keep_numbering: whether options refer to the trainable parameters by their position.
    """
    values = tape.get_parameters(trainable_only=False)
    hidden = hidden_coefficients(tape)
    # `pennylane.numpy` arrays call themselves trainable even where `qml.grad` does not follow them.
    preparer = _Preparer(
        has_tensors=any(map(is_trainable, values + hidden)),
        freeze=not keep_numbering and any(map(isbox, values + hidden)),
    )
    flags = iter(np.isin(np.arange(len(values)), tape.trainable_params).tolist())
    with qml.QueuingManager.stop_recording():
        gates = [
            g for op in tape.operations for g in preparer.gate(op, [next(flags) for _ in op.data])
        ]
        measured = [preparer.measurement(mp, flags) for mp in tape.measurements]
    if [id(item) for item, _ in gates + measured] != [id(item) for item in tape]:
        trainable = np.flatnonzero([flag for _, own in gates + measured for flag in own]).tolist()
        tape = QuantumScript([g for g, _ in gates], [m for m, _ in measured], tape.shots, trainable)
    if tape.batch_size is not None and any(map(_needs_scalars, tape.operations)):
        return qml.transforms.broadcast_expand(tape)
    return (tape,), itemgetter(0)


def hidden_coefficients(tape: QuantumScript) -> list[Tensor]:
    """The traced coefficients inside `qml.evolve`, which are no parameters of the tape."""
    return [x for op in tape.operations for x in _hidden(op) if is_traced(x)]


def _hidden(op: Operator) -> Iterator[Tensor]:
    if isinstance(op, Evolution):
        yield from op.base.data
    elif op.data:
        for value in (*op.hyperparameters.values(), getattr(op, "operands", ())):
            for inner in value if isinstance(value, (list, tuple)) else [value]:
                if isinstance(inner, Operator):
                    yield from _hidden(inner)


def beyond_reach() -> ValueError:
    """The refusal of coefficients that cannot be brought onto the tape."""
    return ValueError(
        "The coefficients of the Hamiltonian in qml.evolve are trainable, but PennyLane hides them "
        "from this execution. Write qml.exp(H, -1j * t) in place of qml.evolve(H, t)."
    )


def _needs_scalars(op: Operator) -> bool:
    """Whether this gate forces a batch apart: frameworks expect one gradient for each scalar."""
    if op.batch_size is None:
        return is_postselection(op)
    return any(is_trainable(x) and qml.math.ndim(x) for x in op.data) or (
        isinstance(core(op), Exponential) and len(op.data) > 1
    )


class _Preparer:
    def __init__(self, has_tensors: bool, freeze: bool) -> None:
        self.has_tensors, self.freeze = has_tensors, freeze
        self.used: set[Any] = set()  # the wires that earlier gates act on

    def gate(self, op: Operator, flags: list[bool]) -> Iterator[Flagged]:
        yield from self._shiftable(op, flags)
        self.used.update(op.wires.labels)

    def _shiftable(self, op: Operator, flags: list[bool]) -> Iterator[Flagged]:
        if not op.data or isinstance(op, Arguments):
            yield op, flags
            return
        trainable = any(map(is_trainable, op.data))
        rewritable = needs_rewrite(op, trainable or any(flags))
        # A trainable power that has a decomposition means that decomposition, as on the devices.
        if rewritable and not (trainable and _is_plain(op) and parts_of(op) is not None):
            yield self._rewritten(op, flags)
            return
        hidden = list(_hidden(op))
        stuck = rewritable or hidden or (trainable and not (has_spectrum(op) or has_recipe(op)))
        if stuck and (parts := parts_of(op, self.used.isdisjoint(op.wires))) is not None:
            _check_still_traced(op, parts)
            for part in parts:
                yield from self.gate(part, [any(flags) and is_trainable(x) for x in part.data])
        elif any(map(is_traced, hidden)):
            raise beyond_reach()
        else:
            yield self._frozen(op, flags)

    def measurement(self, mp: Any, all_flags: Iterator[bool]) -> Flagged:
        if mp.obs is None:
            return mp, []
        obs, flags = self._frozen(mp.obs, [next(all_flags) for _ in mp.obs.data])
        return (mp if obs is mp.obs else type(mp)(obs=obs)), flags

    def _is_idle(self, value: Tensor) -> bool:
        return self.freeze and not isbox(value) and is_trainable(value)

    def _frozen(self, op: Operator, flags: list[bool]) -> Flagged:
        idle = list(map(self._is_idle, op.data))
        if not any(idle):
            return op, flags
        data = [concrete(x) if off else x for x, off in zip(op.data, idle, strict=True)]
        kept = [flag and not off for flag, off in zip(flags, idle, strict=True)]
        return bind_new_parameters(op, data), kept

    def _rewritten(self, op: Operator, flags: list[bool]) -> Flagged:
        data = all_data(op)
        marked = [
            flag and not self._is_idle(x) and not (self.has_tensors and _is_constant_matrix(x))
            for flag, x in zip(flags, data, strict=False)
        ] + [is_traced(x) for x in data[len(flags) :]]
        free = {i for i, x in enumerate(data) if marked[i] or is_traced(x) or _is_batch(x)}
        try:
            gate, origins = rewrite(op, free)
        except ValueError:
            if any(map(is_traced, data)):
                raise
            return op, flags  # it may still run; the plan raises this again if it must shift it
        return gate, [marked[index] for index in origins]


def _is_plain(op: Operator) -> bool:
    return not isinstance(core(op), (*EXPONENTIALS, qml.SpecialUnitary))


def _is_constant_matrix(value: Tensor) -> bool:
    return len(getattr(value, "shape", ())) > 1 and not is_trainable(value)


def _is_batch(value: Tensor) -> bool:
    return len(getattr(value, "shape", ())) == 1 and "int" not in str(value.dtype)


def _check_still_traced(op: Operator, parts: list[Operator]) -> None:
    data = [x for part in parts for x in (*part.data, *_hidden(part))]
    if data and any(map(is_traced, op.data)) and not any(map(is_traced, data)):
        raise ValueError(
            f"{describe(op)} on wires {op.wires.tolist()} is trainable, but its decomposition "
            "turns its parameters into constants. Write it with gates that have generators."
        )
