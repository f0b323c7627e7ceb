"""Shifting a QNode's arguments, however many gates each of them drives."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import pennylane as qml
from pennylane.tape import QuantumScript

from pennylane_epsr._compat.versions import pipeline
from pennylane_epsr._frameworks.guards import derivative_guard
from pennylane_epsr._frameworks.values import (
    concrete,
    detached,
    is_abstract,
    is_traced,
    is_trainable,
)
from pennylane_epsr._gates.operators.carrier import Arguments
from pennylane_epsr._planner.records import RuleChoices
from pennylane_epsr._tapes.call import CALL, Call
from pennylane_epsr._tapes.options import PER_PARAMETER, Options, per_parameter
from pennylane_epsr._tapes.prepare import prepare
from pennylane_epsr._tapes.variables import choices_of
from pennylane_epsr._workflow.hooks import is_epsr
from pennylane_epsr._workflow.opening import RunSettings, open_call

from .qnodes.inputs import Inputs, is_real
from .qnodes.routed import require_qnode, routed, run, with_epsr
from .qnodes.trace import QNodeTrace, Untraceable

SECOND_DERIVATIVE = (
    "A QNode from `by_argument` has first derivatives only. For second derivatives in its "
    "arguments use epsr_hessian or epsr_derivative, which shift arguments too."
)


def by_argument(qnode: qml.QNode, frequencies: Any = None) -> qml.QNode:
    """A QNode with the same outputs, whose gradient shifts its arguments and not its gates.

    All the gates that depend on one scalar argument are shifted together, each by its own slope.
    That takes at most 32 circuits for each scalar, and it is right even if the angles depend on the
    argument non-linearly. The gates are shifted one by one wherever that is cheaper.

    Args:
        qnode: the QNode. If it already uses "epsr", its `gradient_kwargs` are kept.
        frequencies: one set of frequencies, or None for automatic, for each trainable scalar in
            flattened order, as `effective_frequencies` returns them.

    Returns:
        A QNode for `qml.grad`, torch, JAX and PennyLane's optimisers.

    Example:
        >>> device = qml.device("default.qubit")
        >>> @pe.by_argument
        ... @qml.qnode(device)
        ... def circuit(t):
        ...     for k in range(100):
        ...         qml.RX(t / (k + 1), 0)
        ...     return qml.expval(qml.Z(0))
        >>> with qml.Tracker(device) as tracker:
        ...     gradient = qml.grad(circuit)(qml.numpy.array(0.4))
        >>> print(f"{gradient:.6f} from {tracker.totals['executions'] - 1} circuits")
        -4.541980 from 2 circuits
    """
    require_qnode(qnode, "by_argument")
    route = ByArgument(None if frequencies is None else per_parameter("frequencies", frequencies))
    return routed(with_epsr(qnode), route)


@dataclass(frozen=True)
class ByArgument:
    """The route of such a QNode: its gates become constants, and its arguments join the tape."""

    frequencies: tuple[Any, ...] | None

    def chosen(self, call: Call) -> Call:
        """What is wanted, with this QNode's frequencies unless its options hold their own."""
        return call.with_options(frequencies=call.options.frequencies or self.frequencies)

    def __call__(self, qnode: qml.QNode, args: Any, kwargs: Any) -> Any:
        inputs = Inputs.of(args, kwargs, lambda _, leaf: is_traced(leaf) and is_real(leaf))
        if not inputs.leaves or not is_epsr(qnode.diff_method):
            return qnode(*args, **kwargs)
        call = open_call(
            Call.gradient(**qnode.gradient_kwargs), qnode.device, RunSettings.of(qnode)
        )
        if call.argnum is not None:
            raise ValueError("`argnum` picks gate parameters, which `by_argument` does not shift.")
        picks = _picks(self.chosen(call).options, inputs)
        try:
            prepared = partial(prepare, call=call)
            trace = QNodeTrace.of(qnode, pipeline(qnode), prepared, inputs, detached(inputs.x))
        except Untraceable:
            return qnode(*args, **kwargs)
        if trace.built.has_trainable_weights:  # those are the framework's to differentiate
            return qnode(*args, **kwargs)
        if is_abstract(trace.jacobian) and qnode.execute_kwargs["max_diff"] > 1:
            return qnode(*args, **kwargs)  # PennyLane then plans before the slopes have values
        guarded = [leaf + derivative_guard([leaf], 1, SECOND_DERIVATIVE) for leaf in inputs.leaves]
        scalars = [scalar for leaf in guarded for scalar in qml.math.reshape(leaf, (-1,))]
        jacobian = (
            detached(trace.jacobian) if is_abstract(trace.jacobian) else concrete(trace.jacobian)
        )
        tapes = []
        for tape, rows in zip(trace.tapes, trace.rows, strict=True):
            with qml.QueuingManager.stop_recording():
                gate = Arguments(
                    *scalars, jacobian[rows], rows=tuple(tape.trainable_params), choices=picks
                )
            tapes.append(_with_carrier(tape, gate))
        shared = call.with_options(**dict.fromkeys(PER_PARAMETER))
        pieces = max(trace.built.pieces, default=1)
        given = {
            CALL: replace(shared, tapes=trace.built.originals, is_prepared=True, pieces=pieces)
        }
        return run(qnode, args, kwargs, (tapes, trace.built.join), gradient_kwargs=given)


def _with_carrier(tape: QuantumScript, gate: Arguments) -> QuantumScript:
    """The tape with this gate at its end. Its constant gates stay constant."""
    size = sum(len(op.data) for op in tape.operations)
    moved = [index if index < size else index + len(gate.data) for index in tape.trainable_params]
    trainable = sorted([*moved, *range(size, size + len(gate.data))])
    return QuantumScript([*tape.operations, gate], tape.measurements, tape.shots, trainable)


def variables_of(args: Any, kwargs: Any) -> Inputs:
    """All that a call could be differentiated in. JAX marks nothing, so all its arrays count."""

    def pick(_: int | None, leaf: Any) -> bool:
        return is_real(leaf) and (is_trainable(leaf) or qml.math.get_interface(leaf) == "jax")

    return Inputs.of(args, kwargs, pick)


def _picks(options: Options, inputs: Inputs) -> tuple[RuleChoices, ...]:
    """The user's choices for each traced scalar. They may cover the untraced JAX arrays too."""
    every = variables_of(inputs.args, inputs.kwargs)
    traced = [
        i
        for leaf, span in zip(every.leaves, every.ranges, strict=True)
        if is_traced(leaf)
        for i in span
    ]
    picks = choices_of(options, [len(every.x)], traced, are_arguments=True)
    return tuple(picks[index] for index in traced)
