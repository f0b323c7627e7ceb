"""What a gradient will cost, read off its plan."""

from collections.abc import Callable, Iterator
from itertools import chain
from typing import Any

import numpy as np
import pennylane as qml

from .._compat import executions
from .._operators.wrappers import describe
from .._options import Wanted
from .._plan import tape_plan
from .._qnodes.inputs import Inputs
from .._qnodes.routed import require_qnode
from .._report.report import Report
from .._report.rows import rows_of
from .qnodes import Derivative, inherited_options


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
        runs, shots = np.sum([(0, 0), *map(executions, tapes)], axis=0).tolist()
        rows = tuple(chain.from_iterable(map(rows_of, plans, names)))
        has_shots = any(tape.shots for tape in trace.tapes)
        return Report(rows, len(tapes), runs, shots if has_shots else None)

    return report


def _gate_names(tape: qml.tape.QuantumScript) -> Iterator[str]:
    for index in range(len(tape.trainable_params)):
        op, _, slot = tape.get_operation(index)
        name = describe(op) if any(op is gate for gate in tape.operations) else "observable"
        yield f"{name}({','.join(map(str, op.wires))})" + (f"[{slot}]" if len(op.data) > 1 else "")
