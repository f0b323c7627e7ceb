"""A gate's generators, and the frequencies that it declares."""

import math
from operator import attrgetter
from typing import Any

from pennylane.exceptions import OperatorPropertyUndefined
from pennylane.operation import Operator
from pennylane.ops import Adjoint, Conditional, Controlled, Evolution, Exp

from pennylane_epsr._planner import Generators, OperatorSum

from ...versions import frequency_getter
from ..operators.exponential import Exponential
from ..operators.polynomials import evaluated
from ..signatures import by_signature
from ..wrappers import (
    core,
    describe,
    has_integer_powers,
    is_built_in,
    is_switched_off,
    layers,
    power,
)


@by_signature
def has_spectrum(op: Operator) -> bool:
    """Whether the frequencies of this gate's parameters can be found."""
    if not has_integer_powers(op):
        return False  # a principal root is no trigonometric polynomial
    gate = core(op)
    is_generated = isinstance(gate, Exponential) or has_generator(gate)
    return is_generated or declared_frequencies(op) is not None


def has_generator(gate: Operator) -> bool:
    """Whether a gate states a generator for its one, real parameter."""
    if isinstance(gate, Exp):  # only an evolution's parameter is real
        return isinstance(gate, Evolution)
    is_stated = (
        len(gate.data) == 1 and gate.has_generator and not is_switched_off(gate, "generator")
    )
    return is_stated and not any(gate.ndim_params)


def is_rotation(op: Operator) -> bool:
    """Whether an operator is a gate with a generator, and not a generator itself."""
    return bool(op.has_generator and len(op.data) == 1)


@by_signature
def generator_of(gate: Operator) -> OperatorSum:
    """The generator that a gate states, on the wires 0, 1, ...."""
    sign, stated = (-1, gate.base) if isinstance(gate, Evolution) else (1, gate.generator())
    name = f"The generator of {describe(gate)} on wires {gate.wires.tolist()}"
    places = {wire: place for place, wire in enumerate(gate.wires)}
    return (sign * evaluated(stated)).as_generator(name).on(places)


def generators_of(op: Operator) -> Generators | None:
    """The record of the generators of a gate under any wrappers, or of one step of a formula."""
    gate = core(op)
    if not has_integer_powers(op) or not (isinstance(gate, Exponential) or has_generator(gate)):
        return None
    place_of = {wire: place for place, wire in enumerate(op.wires)}
    controls = tuple(
        (place_of[wire], int(value))
        for layer in layers(op)
        if isinstance(layer, Controlled)
        for wire, value in zip(layer.control_wires, layer.control_values, strict=True)
    )
    scale, places = math.prod(map(power, layers(op))), [place_of[wire] for wire in gate.wires]
    if isinstance(gate, Exponential):
        step = gate.steps[0]
        terms, scale = step.exponent.generators, -scale * step.weight
        term_of = {monomial: index for index, monomial in enumerate(step.exponent.monomials)}
        of_slot = tuple(term_of[slot,] for slot in range(len(gate.data)))
        places = [places[position] for position in step.positions]
    else:
        terms, of_slot = (generator_of(gate),), (0,)
    states_generator = "generator" in vars(type(gate)) and declared_frequencies(op) is None
    is_conditional = any(isinstance(layer, Conditional) for layer in layers(op))
    return Generators(
        terms=terms,
        places=tuple(places),
        of_slot=of_slot,
        scale=scale,
        controls=controls,
        is_trusted=is_built_in(gate) or states_generator,
        can_merge=is_built_in(gate) and not controls and not is_conditional,
    )


def declared_frequencies(op: Operator) -> Any:
    """The frequencies that a gate states for itself, where PennyLane does not derive them."""
    op = next(layer for layer in layers(op) if not isinstance(layer, (Adjoint, Conditional)))
    is_set = "parameter_frequencies" in vars(op)
    getter = attrgetter("parameter_frequencies") if is_set else frequency_getter(type(op))
    if getter is None or is_switched_off(op, "parameter_frequencies"):
        return None
    try:
        return None if any(op.ndim_params) else getter(op)
    except OperatorPropertyUndefined:
        return None
