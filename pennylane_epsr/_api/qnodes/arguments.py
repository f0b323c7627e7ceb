"""Derivatives in a QNode's arguments, by shifting each along its column of the Jacobian."""

from pennylane_epsr._bridge.frameworks.values import Tensor, as_input, concrete, is_abstract
from pennylane_epsr._bridge.options import Request
from pennylane_epsr._bridge.tapes.planning import TapePlan, make_plan
from pennylane_epsr._bridge.tapes.variables import along, choices_of, selection
from pennylane_epsr._planner import Entry, Variable, not_linear

from .trace import QNodeTrace


def argument_plans(trace: QNodeTrace, request: Request, entries: list[Entry]) -> list[TapePlan]:
    """For each tape, the plan that shifts whole arguments."""
    jacobian = concrete(trace.jacobian)
    curvatures = _curvatures(trace, request.order, entries)
    picks = choices_of(request.options, [jacobian.shape[1]], [], are_arguments=True)
    plans = []
    for tape, rows, of_tape in trace.each(request):
        chosen = selection(request.argnum, len(tape.trainable_params))
        indices = [tape.trainable_params[index] for index in chosen]
        columns = zip(jacobian[rows][chosen].T, picks, strict=True)
        variables = [Variable(along(indices, column), choices) for column, choices in columns]
        of_entries = {
            entry: along(indices, column[rows][chosen]) for entry, column in curvatures.items()
        }
        plans.append(make_plan(tape, variables, entries, of_tape, of_entries))
    return plans


def _curvatures(trace: QNodeTrace, order: int, entries: list[Entry]) -> dict[Entry, Tensor]:
    """The curvature of the tapes' parameters, where the order needs it and can use it."""
    if order < 2 or is_abstract(trace.x):  # a Jacobian that is known under jax.jit is constant
        return {}
    if order == 2:
        here = as_input(concrete(trace.x), trace.x)
        curvatures = trace.curvatures(entries, here) if trace.is_curved(here) else []
        return dict(zip(entries, map(concrete, curvatures), strict=False))
    axes = [entry[:2] for entry in entries]

    def is_straight(x: Tensor) -> bool:
        return not any(concrete(curvature).any() for curvature in trace.curvatures(axes, x))

    if not (trace.is_affine() or trace.holds_nearby(is_straight)):
        raise not_linear(order)
    return {}
