"""Derivatives in a QNode's arguments from those in its gates, with slopes that may be traced."""

from dataclasses import replace
from functools import partial

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript

from pennylane_epsr._frameworks.values import Tensor, as_input
from pennylane_epsr._planner import not_linear
from pennylane_epsr._planner.records import Entry
from pennylane_epsr._tapes.call import Call
from pennylane_epsr._tapes.problems import ReadTape, read_tape
from pennylane_epsr._tapes.variables import chosen_entries, parameter_variable
from pennylane_epsr._workflow.derivatives import Arrange
from pennylane_epsr._workflow.planning import CallPlan, in_parameters, plan_call
from pennylane_epsr._workflow.tape_plans import TapePlan

from .trace import QNodeTrace


def through_gates(
    trace: QNodeTrace, call: Call, entries: list[Entry]
) -> tuple[CallPlan, list[Arrange]]:
    """The plans, and for each what gives the derivatives for `entries` along a leading axis."""
    if call.order not in (1, 2):
        raise not_linear(call.order)
    is_curved = call.order == 2 and not trace.is_affine()
    curvatures = qml.math.stack(trace.curvatures(entries, trace.x)) if is_curved else None
    read = in_parameters if call.order == 1 else partial(_second_order, is_curved)
    planned = plan_call(trace.tapes, read, call)
    chains: list[Arrange] = []
    for plan, rows in zip(planned.plans, trace.rows, strict=True):
        of_rows = None if curvatures is None else curvatures[:, rows]
        chains.append(partial(_chain_rule, plan, entries, trace.jacobian[rows], of_rows))
    return planned, chains


def _second_order(
    with_gradient: bool, _: int, tape: QuantumScript, call: Call, is_plain: bool
) -> ReadTape:
    chosen, entries = chosen_entries(replace(call, is_hessian=True), len(tape.trainable_params))
    gradient: list[Entry] = [(index,) for index in chosen if with_gradient]
    variables = list(map(parameter_variable, tape.trainable_params))
    return read_tape(tape, variables, gradient + entries, call, is_plain=is_plain)


def _chain_rule(
    plan: TapePlan,
    entries: list[Entry],
    jacobian: Tensor,
    curvatures: Tensor,
    values: list[Tensor],
    zeros: Tensor,
) -> Tensor:
    if not values:
        return qml.math.stack([zeros] * len(entries))
    in_gates = plan.problem.entries
    if len(entries[0]) == 1:
        weights = qml.math.transpose(jacobian[np.array([m for (m,) in in_gates])])
    else:
        i, j = np.array(entries).T

        def weight(m: int, n: int | None = None) -> Tensor:
            if n is None:
                return curvatures[:, m]
            one_way = jacobian[m, i] * jacobian[n, j]
            return one_way if m == n else one_way + jacobian[n, i] * jacobian[m, j]

        weights = qml.math.stack([weight(*entry) for entry in in_gates], axis=1)
    return qml.math.tensordot(weights, as_input(qml.math.stack(values), weights), axes=[[1], [0]])
