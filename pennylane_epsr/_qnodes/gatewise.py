"""Derivatives in a QNode's arguments from those in its gates, with slopes that may be traced."""

from dataclasses import replace
from functools import partial

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript

from .._calculus.chain import not_linear
from .._calculus.jets import Entry
from .._calculus.variables import Variable, selection
from .._circuit.prepare import Batch
from .._frameworks import Tensor, as_input
from .._options import Wanted
from .._plan import Plan, nested, tape_plan
from .trace import Trace


def through_gates(trace: Trace, wanted: Wanted, entries: list[Entry]) -> list[Batch]:
    """For each tape, the batch that gives the derivatives for `entries` along a leading axis."""
    if wanted.order not in (1, 2):
        raise not_linear(wanted.order)
    bends = qml.math.stack(trace.curvatures(entries, trace.x)) if wanted.order == 2 else None
    batches: list[Batch] = []
    for tape, rows in zip(trace.tapes, trace.rows, strict=True):
        plan = tape_plan(tape, wanted) if bends is None else _first_and_second(tape, wanted)
        own_bends = None if bends is None else bends[:, rows]
        chain = partial(_chain_rule, plan, entries, trace.jacobian[rows], own_bends)
        batches.append((plan.tapes, partial(nested, plan, arrange=chain)))
    return batches


def _first_and_second(tape: QuantumScript, wanted: Wanted) -> Plan:
    chosen = selection(wanted.argnum, len(tape.trainable_params))
    entries: list[Entry] = [(i,) for i in chosen]
    entries += replace(wanted, is_hessian=True).entries(chosen)
    return Plan(tape, [Variable({i: 1.0}) for i in tape.trainable_params], entries, wanted.options)


def _chain_rule(
    plan: Plan,
    entries: list[Entry],
    jacobian: Tensor,
    bends: Tensor | None,
    values: list[Tensor],
    zeros: Tensor,
) -> Tensor:
    if not values:
        return qml.math.stack([zeros] * len(entries))
    if bends is None:
        weights = qml.math.transpose(jacobian[np.array([m for (m,) in plan.entries])])
    else:
        i, j = np.array(entries).T

        def weight(m: int, n: int | None = None) -> Tensor:
            if n is None:
                return bends[:, m]
            one_way = jacobian[m, i] * jacobian[n, j]
            return one_way if m == n else one_way + jacobian[n, i] * jacobian[m, j]

        weights = qml.math.stack([weight(*entry) for entry in plan.entries], axis=1)
    return qml.math.tensordot(weights, as_input(qml.math.stack(values), weights), axes=[[1], [0]])
