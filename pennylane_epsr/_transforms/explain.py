"""What a gradient will cost, read off its plan."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pennylane as qml

from .._calculus.variables import Variable
from .._circuit.prepare import has_separable_coefficients
from .._compat import is_epsr
from .._frameworks.values import concrete, detached
from .._operators.rewrite import EXPONENTIALS, time_slot
from .._operators.wrappers import core, describe
from .._options import Wanted
from .._plan import Plan, make_plan, tape_plan
from .._qnodes.arguments import argument_plans
from .._qnodes.inputs import Inputs
from .._qnodes.routed import require_qnode
from .._qnodes.trace import Trace
from .._report.bill import our_bill, our_executions, saving, their_bill
from .._report.objections import objections
from .._report.report import Report
from .._report.rows import rows_of
from .qnodes import Derivative, inherited_options

# A QNode without shots gets its saving from so many that their rounding does not show.
NOMINAL_SHOTS = 10**6


def explain(qnode: qml.QNode, **options: Any) -> Callable[..., Report]:
    """What a QNode's gradient will cost on its device, beside parameter-shift, with no circuit run.

    Args:
        qnode: the QNode. If it uses "epsr", its `gradient_kwargs` count too.
        **options: as for `epsr`.

    Returns:
        A function of the QNode's arguments. It returns a report, which prints as a table and
        renders in a notebook. It has `saving`, `num_circuits`, `num_executions`, `num_jobs`,
        `total_shots`, `min_shots`, `max_shots`, `rows` and `plot()`.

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
    options = inherited_options(qnode, options, positional=True)
    argnums = options.pop("argnums", None)
    route = Derivative.of(qnode, Wanted.gradient(**options), argnums, is_gradient=True)

    def report(*args: Any, **kwargs: Any) -> Report:
        require_qnode(qnode, "explain")
        inputs = Inputs.trainable(args, kwargs, argnums, keywords=not route.by_gate)
        trace, wanted = route.trace(qnode, inputs, detached(inputs.x))
        arguments = inputs.names(qnode.func)
        names = _gate_names(trace, arguments) if route.by_gate else [arguments] * len(trace.tapes)
        plans_of = partial(
            _plans, by_gate=route.by_gate, has_forward_pass=is_epsr(qnode.diff_method)
        )
        plans = plans_of(trace, wanted)
        ours = our_bill(plans)
        objection = next(objections(trace.built.originals, plans), None)
        needs_shots = objection is None and ours.shots is None
        sampled = plans_of(*_with_shots(trace, wanted)) if needs_shots else plans
        counts = [own.total_shots for own in our_executions(plans) if own]
        return Report(
            tuple(rows_of(plans, names)),
            sum(len(plan.schedule.tapes) for plan in plans),
            ours.executions,
            ours.shots,
            ours.jobs,
            min(counts, default=None),
            max(counts, default=None),
            None if objection else saving(their_bill(sampled), our_bill(sampled)),
            ours,
            objection or their_bill(plans),
        )

    return report


def _plans(trace: Trace, wanted: Wanted, by_gate: bool, has_forward_pass: bool) -> list[Plan]:
    if not by_gate:
        return argument_plans(trace, wanted, wanted.entries(range(len(trace.x))))
    plans = []
    for tape, traced in zip(trace.tapes, trace.built.tapes, strict=True):
        if has_forward_pass and not wanted.is_positional and has_separable_coefficients(traced):
            size = sum(len(op.data) for op in tape.operations)  # the coefficients cost no circuit
            variables = [Variable({index: 1.0}) for index in tape.trainable_params if index < size]
            plans.append(
                make_plan(tape, variables, wanted.entries(range(len(variables))), wanted.options)
            )
        else:
            plans.append(tape_plan(tape, wanted))
    return plans


def _with_shots(trace: Trace, wanted: Wanted) -> tuple[Trace, Wanted]:
    device = replace(wanted.options.target.device, shot_range=None)
    options = replace(
        wanted.options, shot_range=None, target=replace(wanted.options.target, device=device)
    )
    tapes = [tape.copy(shots=NOMINAL_SHOTS) for tape in trace.tapes]
    return replace(trace, tapes=tapes), replace(wanted, options=options)


def _gate_names(trace: Trace, arguments: list[str]) -> list[list[str]]:
    """For each tape, a name such as 'weights[2, 0]: RY(1)' for each trainable parameter."""

    def name(tape: qml.tape.QuantumScript, index: int, slopes: Any) -> str:
        op, position, slot = tape.get_operation(index)
        wires = ",".join(map(str, op.wires)) if len(op.wires) <= 4 else f"{len(op.wires)} wires"
        gate = f"{describe(op)}({wires})" if position < len(tape.operations) else "observable"
        is_time = isinstance(core(op), EXPONENTIALS) and slot == time_slot(core(op))
        gate += f"[{slot}]" if len(op.data) > 1 and not is_time else ""
        sources = [arguments[column] for column in np.flatnonzero(slopes)[:3].tolist()]
        return f"{', '.join(sources)}: {gate}" if 0 < len(sources) < 3 else gate

    jacobian = concrete(trace.jacobian)
    return [
        [name(tape, index, slopes) for index, slopes in enumerate(jacobian[rows])]
        for tape, rows in zip(trace.tapes, trace.rows, strict=True)
    ]
