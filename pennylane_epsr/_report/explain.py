"""What a gradient will cost, read off its plan."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pennylane as qml

from .._compat import executions
from .._operators.wrappers import describe
from .._plan.plan import Plan
from .._plan.stencil import Moves
from .._transforms.inputs import Inputs
from .._transforms.qnodes import Derivative, inherited_options
from .._transforms.routed import require_qnode
from .._transforms.tapes import Wanted, tape_plan
from .report import Report, Row


def explain(qnode: qml.QNode, **options: Any) -> Callable[..., Report]:
    """What a QNode's gradient will cost, with no circuit run.

    Args:
        qnode: the QNode. If it uses "epsr", its `gradient_kwargs` count too.
        **options: as for `epsr`.

    Returns:
        A function of the QNode's arguments. It returns a report, which prints as a table, renders
        in a notebook, and has `rows`, `num_circuits`, `num_executions`, `total_shots` and `plot()`.

    Example:
        >>> @qml.set_shots(1000)
        ... @qml.qnode(qml.device("default.qubit"), diff_method="epsr")
        ... def circuit(x):
        ...     qml.RY(x[0], 0)
        ...     qml.CRX(x[1], [0, 1])
        ...     return qml.expval(qml.Z(1))
        >>> report = pe.explain(circuit)(qml.numpy.array([0.1, 0.2]))
        >>> report.num_circuits, report.total_shots
        (6, 6000)
    """
    require_qnode(qnode, "explain")
    if isinstance(getattr(qnode, "route", None), Derivative):
        raise TypeError("`explain` takes the QNode itself, not a derivative of it.")
    options = {**inherited_options(qnode, positional=True), **options}
    argnums = options.pop("argnums", None)
    route = Derivative.of(qnode, Wanted.gradient(**options), argnums, is_gradient=True)

    def report(*args: Any, **kwargs: Any) -> Report:
        inputs = Inputs.trainable(args, kwargs, argnums, keywords=not route.by_gate)
        trace = route.trace(qnode, inputs)
        if route.by_gate:
            plans = [tape_plan(tape, route.wanted) for tape in trace.tapes]
            names = [list(_gate_names(tape)) for tape in trace.tapes]
        else:
            plans = route.plans(trace, route.wanted.entries(range(len(inputs.x))))
            names = [inputs.names(qnode.func)] * len(plans)
        tapes = [tape for plan in plans for tape in plan.tapes]
        counts = (
            np.array([executions(tape) for tape in tapes], dtype=int).reshape(-1, 2).sum(axis=0)
        )
        rows = tuple(
            row for plan, own in zip(plans, names, strict=True) for row in _rows(plan, own)
        )
        has_shots = any(tape.shots for tape in trace.tapes)
        return Report(rows, len(tapes), int(counts[0]), int(counts[1]) if has_shots else None)

    return report


def _gate_names(tape: qml.tape.QuantumScript) -> Iterator[str]:
    for index in range(len(tape.trainable_params)):
        op = tape.get_operation(index)[0]
        name = describe(op) if any(op is gate for gate in tape.operations) else "observable"
        yield f"{name}({', '.join(map(str, op.wires))})"


def _rows(plan: Plan, names: list[str]) -> Iterator[Row]:
    for entry in plan.entries:
        stencil, variable = plan.stencil(entry), plan.chain.variables[entry[0]]
        direction = plan.chain.direction(entry)
        spectrum = plan.chain.chooser.spectrum(direction, variable)
        coefficients = np.array(list(stencil.terms.values()))
        shots, variance = None, stencil.variance(plan.options.allocation)
        if plan.shots is not None:
            shots = plan.shots[:, [plan.circuits[0, moves] for moves in stencil.terms]].sum(axis=0)
            if shots.all():
                variance = float(shots.sum() * (coefficients**2 / shots).sum())
        measured = (
            not direction
            and (0, ()) in plan.circuits
            and max(variable.slopes, default=-1) >= plan.circuit.size
        )
        yield Row(
            parameter=names[entry[0]],
            rule="measured" if measured else stencil.kind,
            frequencies=spectrum and spectrum.frequencies,
            bandwidth=spectrum and spectrum.bandwidth,
            shifts=tuple(_shift(plan, moves) for moves in stencil.terms),
            coefficients=tuple(coefficients.tolist()),
            shots=None if shots is None else tuple(shots.tolist()),
            error=stencil.error,
            variance_ratio=variance / spectrum.bandwidth**2
            if spectrum and spectrum.bandwidth
            else None,
        )


def _shift(plan: Plan, moves: Moves) -> float:
    """The largest change to a gate's parameter in one circuit."""
    changes = (
        shift if scale == 1 else shift + (scale - 1) * float(plan.circuit.ops[position].data[slot])
        for (position, slot), scale, shift in moves
    )
    return max(changes, key=abs, default=0.0)
