"""Derivatives in a QNode's arguments, by shifting each along its column of the Jacobian."""

from pennylane.tape import QuantumScript

from pennylane_epsr._frameworks.values import Tensor, as_input, concrete, is_abstract
from pennylane_epsr._planner import not_linear
from pennylane_epsr._planner.records import Entry, Variable
from pennylane_epsr._tapes.call import Call
from pennylane_epsr._tapes.problems import ReadTape, read_tape
from pennylane_epsr._tapes.variables import along, choices_of, selection
from pennylane_epsr._workflow.planning import Reader

from .trace import QNodeTrace


def argument_reader(trace: QNodeTrace, call: Call, entries: list[Entry]) -> Reader:
    """What makes each tape's problem, in which whole arguments are shifted."""
    jacobian = concrete(trace.jacobian)
    curvatures = _curvatures(trace, call.order, entries)
    picks = choices_of(call.options, [jacobian.shape[1]], [], are_arguments=True)

    def read(place: int, tape: QuantumScript, call: Call, is_plain: bool) -> ReadTape:
        rows, chosen = trace.rows[place], selection(call.argnum, len(tape.trainable_params))
        indices = [tape.trainable_params[index] for index in chosen]
        columns = zip(jacobian[rows][chosen].T, picks, strict=True)
        variables = [Variable(along(indices, column), choices) for column, choices in columns]
        of_entries = {
            entry: along(indices, column[rows][chosen]) for entry, column in curvatures.items()
        }
        return read_tape(tape, variables, entries, call, of_entries, is_plain)

    return read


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
