"""All that the choice of rules reads of a circuit, with no parameter's value."""

from pennylane.operation import Operator

from pennylane_epsr._planner.cones.sweep import footprints_of, keeps_trace
from pennylane_epsr._planner.spectra.directions import built_in_generator

from ..gates.exponential import Exponential
from ..gates.wrappers import core, is_built_in, is_plain, layers, power
from .circuit import Circuit


def outline(circuit: Circuit) -> tuple[object, ...] | None:
    """A value that two circuits share only if their rules are the same.

    It is None where rules follow the present values: those of a channel, a recipe or a product of
    parameters. A gate of the user's might do that too.
    """
    angles = tuple([(monomial, *own.items()) for monomial, own in circuit.angles.items()])
    moving = {angle.gate for own in circuit.angles.values() for angle in own}
    gates = tuple([_of_gate(op, place in moving) for place, op in enumerate(circuit.ops)])
    if None in gates or any(len(monomial) > 1 for monomial in circuit.angles):
        return None
    return gates, angles, tuple(circuit.stated.items()), circuit.size


def _of_gate(op: Operator, is_moving: bool) -> tuple[object, ...] | None:
    gate = core(op)
    if is_moving and any(getattr(gate, "grad_recipe", None) or ()):
        return None
    if is_plain(op):
        return type(op), op.wires.labels
    seen = op.wires.labels, tuple(footprints_of(op, 0)), keeps_trace(op)
    if not is_moving:
        return seen
    inside: object = type(gate)
    if not is_plain(gate):
        inside = gate.steps if isinstance(gate, Exponential) else built_in_generator(gate)
    if (
        inside is None
        or not all(map(is_built_in, layers(op)))
        or "parameter_frequencies" in vars(op)
    ):
        return None
    return seen, inside, tuple([(type(layer), power(layer)) for layer in layers(op)])
