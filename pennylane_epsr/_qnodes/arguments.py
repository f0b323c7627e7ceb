"""Derivatives in a QNode's arguments, by shifting each along its column of the Jacobian."""

from typing import Any

from .._calculus.chain import not_linear
from .._calculus.jets import Entry
from .._calculus.variables import Variable, along, choices, selection
from .._frameworks.values import Tensor, as_input, concrete, is_abstract
from .._options import Wanted
from .._plan import Plan, make_plan
from .trace import Trace


def argument_plans(trace: Trace, wanted: Wanted, entries: list[Entry]) -> list[Plan]:
    """For each tape, the plan that shifts whole arguments."""
    jacobian = concrete(trace.jacobian)
    curvatures = _curvatures(trace, wanted.order, entries)
    picks = choices(wanted.options, [jacobian.shape[1]], [])
    plans = []
    for tape, rows in zip(trace.tapes, trace.rows, strict=True):
        chosen = selection(wanted.argnum, len(tape.trainable_params))
        indices = [tape.trainable_params[index] for index in chosen]
        columns = zip(jacobian[rows][chosen].T, picks, strict=True)
        variables = [Variable(along(indices, column), True, **own) for column, own in columns]
        own = {entry: along(indices, column[rows][chosen]) for entry, column in curvatures.items()}
        plans.append(make_plan(tape, variables, entries, wanted.options, own))
    return plans


def _curvatures(trace: Trace, order: int, entries: list[Entry]) -> dict[Entry, Any]:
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
