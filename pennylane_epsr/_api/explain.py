"""What a gradient will cost, read off its plan."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import accumulate
from typing import Any, Unpack

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript

from pennylane_epsr._bridge.frameworks.values import Tensor, concrete, detached, plain
from pennylane_epsr._bridge.gates.copying.rebinding import rebound_tape
from pennylane_epsr._bridge.gates.operators.slots import is_time
from pennylane_epsr._bridge.gates.wrappers import describe
from pennylane_epsr._bridge.hooks.points import is_epsr
from pennylane_epsr._bridge.options import Request
from pennylane_epsr._bridge.tapes.forward import forward_pass, has_trainable_batch
from pennylane_epsr._bridge.tapes.planning import TapePlan, tape_plan

from .derivative_qnode import Derivative, inherited_options
from .keywords import OptionKeywords
from .qnodes.arguments import argument_plans
from .qnodes.inputs import Inputs
from .qnodes.routed import require_qnode
from .qnodes.trace import QNodeTrace
from .report.advice import advice
from .report.bill import baseline_bill, epsr_bill, epsr_executions, growth, saving
from .report.objections import objections
from .report.report import Report
from .report.rows import rows_of

# Without shots, the saving is that at so many that their rounding does not show.
COMPARED_SHOTS = 10**6


def explain(
    qnode: qml.QNode, *, argnum: Any = None, **options: Unpack[OptionKeywords]
) -> Callable[..., Report]:
    """What a QNode's gradient will cost on its device, beside parameter-shift, with no circuit run.

    Args:
        qnode: the QNode. If it uses "epsr", its `gradient_kwargs` count too.
        argnum: as for `epsr`.
        **options: as for `epsr`.

    Returns:
        A function of the QNode's arguments. It returns a report, which prints as a table and
        renders in a notebook. It has `saving`, `num_circuits`, `num_executions`, `num_jobs`,
        `total_shots`, `min_shots`, `max_shots`, `growth`, `rows` and `plot()`.

    Example:
        >>> @qml.set_shots(1000)
        ... @qml.qnode(qml.device("default.qubit"), diff_method="epsr")
        ... def circuit(x):
        ...     qml.AngleEmbedding(x, range(10))
        ...     return qml.expval(qml.sum(*map(qml.Z, range(10))))
        >>> report = pe.explain(circuit)(qml.numpy.ones(10))
        >>> report.num_executions, report.total_shots, round(report.saving)
        (2, 2000, 100)
    """
    require_qnode(qnode, "explain")
    if isinstance(getattr(qnode, "route", None), Derivative):
        raise TypeError("`explain` takes the QNode itself, not a derivative of it.")
    given = {**options} if argnum is None else {**options, "argnum": argnum}
    given = inherited_options(qnode, given, positional=True)
    argnums = given.pop("argnums", None)
    route = Derivative.of(qnode, Request.gradient(**given), argnums, is_gradient=True)

    def report(route: Derivative, /, *args: Any, **kwargs: Any) -> Report:
        require_qnode(qnode, "explain")
        inputs = Inputs.trainable(args, kwargs, argnums, keywords=not route.by_gate)
        is_nested = is_epsr(qnode.diff_method) and qnode.execute_kwargs["max_diff"] > 1
        trace, request = route.trace(qnode, inputs, detached(inputs.x), is_nested)
        if trace.built.has_trainable_weights and not route.by_gate:  # as `by_argument` does
            return report(replace(route, by_gate=True), *args, **kwargs)
        request = request.on(seed=None)  # the device's generator stays as it is
        arguments = inputs.names(qnode.func)
        if route.by_gate:
            tapes, names, request = _forward(trace, request, arguments)
        else:
            tapes, names = list(trace.tapes), [arguments] * len(trace.tapes)

        def plans_of(tapes: Sequence[QuantumScript], request: Request) -> list[TapePlan]:
            if route.by_gate:
                return [tape_plan(tape, request) for tape in tapes]
            entries = request.entries(range(len(trace.x)))
            return argument_plans(replace(trace, tapes=tapes), request, entries)

        plans = plans_of(tapes, request)
        ours = epsr_bill(plans)
        objection = next(objections(trace.built.originals, plans), None)
        savings, hint = None, None
        if objection is None:
            tapes, request = (
                (tapes, request) if ours.shots is not None else _with_shots(tapes, request)
            )
            sampled = plans if ours.shots is not None else plans_of(tapes, request)
            theirs = baseline_bill(sampled)
            savings = saving(theirs, epsr_bill(sampled))
            hint = advice(
                sampled,
                theirs,
                lambda limit: plans_of(tapes, request.with_options(max_growth=limit)),
            )
        counts = [shots.total_shots for shots in epsr_executions(plans) if shots]
        return Report(
            tuple(rows_of(plans, names)),
            sum(len(plan.packing.tapes) for plan in plans),
            ours.executions,
            ours.shots,
            ours.jobs,
            min(counts, default=None),
            max(counts, default=None),
            savings,
            growth(plans),
            ours,
            objection or baseline_bill(plans),
            hint,
        )

    return partial(report, route)


def _forward(
    trace: QNodeTrace, request: Request, arguments: list[str]
) -> tuple[list[QuantumScript], list[list[str]], Request]:
    """The tapes that a framework would ask for derivatives of, and their parameters' names."""
    tapes, names, by_piece = [], [], _gate_names(trace, arguments)
    firsts = accumulate(trace.built.pieces, initial=0)
    prepared = list(map(_outside_trace, trace.built.prepared))
    for whole, first in zip(prepared, firsts, strict=False):
        (pieces, _), _ = forward_pass([whole], request, is_followed=True)
        for tape in pieces:
            tapes.append(rebound_tape(tape, list(map(plain, tape.get_parameters()))))
            names.append(by_piece[first])
    return tapes, names, forward_pass(prepared, request, is_followed=True)[1]


def _outside_trace(tape: QuantumScript) -> QuantumScript:
    """The tape with trainable batches that can still be cut up. JAX's end with their trace."""
    if not has_trainable_batch(tape):
        return tape
    return rebound_tape(tape, [qml.numpy.array(concrete(x)) for x in tape.get_parameters()])


def _with_shots(
    tapes: Sequence[QuantumScript], request: Request
) -> tuple[list[QuantumScript], Request]:
    device = replace(request.target.device, shot_range=None, threshold=0)
    sampled = [tape.copy(shots=COMPARED_SHOTS) for tape in tapes]
    return sampled, request.with_options(shot_range=None).on(device=device)


def _gate_names(trace: QNodeTrace, arguments: list[str]) -> list[list[str]]:
    """For each tape, a name such as 'weights[2, 0]: RY(1)' for each trainable parameter."""

    def name(tape: QuantumScript, index: int, slopes: Tensor) -> str:
        op, position, slot = tape.get_operation(index)
        wires = ",".join(map(str, op.wires)) if len(op.wires) <= 4 else f"{len(op.wires)} wires"
        gate = f"{describe(op)}({wires})" if position < len(tape.operations) else "observable"
        gate += f"[{slot}]" if len(op.data) > 1 and not is_time(op, slot) else ""
        sources = [arguments[column] for column in np.flatnonzero(slopes)[:3].tolist()]
        return f"{', '.join(sources)}: {gate}" if 0 < len(sources) < 3 else gate

    jacobian = concrete(trace.jacobian)
    return [
        [name(tape, index, slopes) for index, slopes in enumerate(jacobian[rows])]
        for tape, rows in zip(trace.tapes, trace.rows, strict=True)
    ]
