"""What happens to a tape before even its forward pass, so that it can be differentiated."""

import numpy as np
import pennylane as qml
from autograd.tracer import isbox
from pennylane.tape import QuantumScript

from pennylane_epsr._frameworks.values import is_numpy, is_trainable, is_variable
from pennylane_epsr._gates.copying.rebinding import with_arrays_stacked
from pennylane_epsr._gates.rewriting.forms import hidden_coefficients
from pennylane_epsr._gates.rewriting.shiftable import Preparer, UsedWires, WithTrainable

from .call import Call
from .labels import sealed, unsealed


def prepare(tape: QuantumScript, call: Call, keep_numbering: bool = False) -> QuantumScript:
    """The same circuit, with each trainable number in a gate that can be shifted.

    Args:
        tape: the user's tape, which is left as it is.
        call: the call that the tape belongs to.
        keep_numbering: whether options refer to the trainable parameters by their position.
    """
    inner = sealed(tape)
    has_sealed_labels = inner is not tape
    prepared = _prepared(inner, call, keep_numbering, has_sealed_labels)
    if prepared is inner:
        return tape
    return unsealed([prepared], tape.wires)[0] if has_sealed_labels else prepared


def marked_by_framework(tape: QuantumScript) -> QuantumScript:
    """The tape, with the framework's view of what is trainable: transforms tend to lose it."""
    tape = with_arrays_stacked(tape)
    values = tape.get_parameters(trainable_only=False)
    trainable = [index for index, x in enumerate(values) if is_variable(x)]
    if trainable == list(tape.trainable_params):
        return tape
    return QuantumScript(tape.operations, tape.measurements, tape.shots, trainable)


def _prepared(
    tape: QuantumScript, call: Call, keep_numbering: bool, has_sealed_labels: bool
) -> QuantumScript:
    values = tape.get_parameters(trainable_only=False)
    tensors = [x for x in values + hidden_coefficients(tape) if not is_numpy(x)]
    # `pennylane.numpy` arrays call themselves trainable even where `qml.grad` does not follow them.
    preparer = Preparer(
        call.target.device,
        is_first_order=call.is_first_order and not keep_numbering,
        with_shots=bool(tape.shots),
        has_tensors=any(map(is_trainable, tensors)),
        has_jax="jax" in map(qml.math.get_interface, {type(x): x for x in tensors}.values()),
        freeze=not keep_numbering and any(map(isbox, tensors)),
        has_sealed_labels=has_sealed_labels,
    )
    flags = iter(np.isin(np.arange(len(values)), list(tape.trainable_params)).tolist())
    with qml.QueuingManager.stop_recording():
        flagged = (WithTrainable(op, [next(flags) for _ in op.data]) for op in tape.operations)
        gates = list(preparer.gates(flagged, UsedWires()))
        measured = [
            preparer.measurement(mp, [next(flags) for _ in getattr(mp.obs, "data", ())])
            for mp in tape.measurements
        ]
    if [id(entry.item) for entry in gates + measured] == [id(item) for item in tape]:
        return tape
    trainable = np.flatnonzero(
        [flag for entry in gates + measured for flag in entry.flags]
    ).tolist()
    return QuantumScript([g.item for g in gates], [m.item for m in measured], tape.shots, trainable)
