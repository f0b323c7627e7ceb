"""A gate's generators, and the frequencies that it declares."""

import math
from enum import Enum, auto
from operator import attrgetter
from typing import Any

import pennylane as qml
from pennylane.exceptions import OperatorPropertyUndefined
from pennylane.operation import Operator
from pennylane.ops import Adjoint, Conditional, Controlled, Evolution, Exp

from pennylane_epsr._compat.versions import frequency_getter
from pennylane_epsr._planner import OperatorSum
from pennylane_epsr._planner.records import Generators

from ..operators.exponential import Exponential
from ..operators.polynomials import evaluated
from ..signatures import by_signature
from ..wrappers import (
    core,
    describe,
    has_integer_powers,
    is_built_in,
    is_conditional,
    is_switched_off,
    layers,
    power,
)
from .agreement import Fit, generator_fit
from .natives import is_native, native_frequencies


class Trust(Enum):
    """How far a gate's generator can be relied on."""

    ABSENT = auto()
    WRONG = auto()  # it is not what the device runs, and is not used
    # The generator could not be confirmed, so it gives only the frequencies, as it does under
    # parameter-shift.
    FREQUENCIES = auto()
    FULL = auto()


@by_signature
def has_spectrum(op: Operator) -> bool:
    """Whether the frequencies of this gate's parameters can be found."""
    if not has_integer_powers(op):
        return False  # a principal root is no trigonometric polynomial
    is_generated = isinstance(core(op), Exponential) or has_generator(op)
    return is_generated or declared_frequencies(op) is not None


def has_generator(op: Operator) -> bool:
    """Whether a gate, under any wrappers, has a usable generator for its one, real parameter."""
    return generator_trust(op) in (Trust.FREQUENCIES, Trust.FULL)


def generator_trust(op: Operator) -> Trust:
    """PennyLane's own generators are trusted. A user's is compared with the gate."""
    gate = core(op)
    if isinstance(gate, Exp):  # only an evolution's parameter is real
        return Trust.FULL if isinstance(gate, Evolution) else Trust.ABSENT
    if len(gate.data) != 1 or is_switched_off(gate, "generator"):
        return Trust.ABSENT
    if is_built_in(gate):
        return Trust.FULL if gate.has_generator and not any(gate.ndim_params) else Trust.ABSENT
    if any(gate.ndim_params) or (generator := _users_generator(gate)) is None:
        return Trust.ABSENT
    fits = [fit >= needed_fit(op) for fit in generator_fit(gate, generator) if fit is not None]
    if fits and not fits[0]:
        return Trust.WRONG
    return Trust.FULL if fits and all(fits) else Trust.FREQUENCIES


def needed_fit(op: Operator) -> Fit:
    """How closely a gate's descriptions must agree. Under a control, the phase counts too."""
    is_controlled = any(isinstance(layer, Controlled) for layer in layers(op))
    return Fit.EXACT if is_controlled else Fit.UP_TO_PHASE


def _users_generator(gate: Operator) -> OperatorSum | None:
    """The generator of a user's gate, or None if the gate states none that can be used.

    Older tutorials state it as a list, a property or a plain array. Those forms give None too.
    """
    if not callable(getattr(type(gate), "generator", None)) or not callable(gate.generator):
        return None
    with qml.QueuingManager.stop_recording():
        try:
            stated = gate.generator()
        except OperatorPropertyUndefined:
            return None
        return evaluated(stated) if isinstance(stated, Operator) else None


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
    if not has_integer_powers(op) or not (isinstance(gate, Exponential) or has_generator(op)):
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
    is_confirmed = generator_trust(op) is Trust.FULL and declared_frequencies(op) is None
    return Generators(
        terms=terms,
        places=tuple(places),
        of_slot=of_slot,
        scale=scale,
        controls=controls,
        is_trusted=is_built_in(gate) or is_confirmed,
        can_merge=is_built_in(gate) and not controls and not is_conditional(op),
    )


def declared_frequencies(op: Operator) -> Any:
    """The frequencies that a gate states for itself, where PennyLane does not derive them."""
    op = next(layer for layer in layers(op) if not isinstance(layer, (Adjoint, Conditional)))
    is_set = "parameter_frequencies" in vars(op)
    if is_native(op) and not is_set:
        return native_frequencies(op)
    getter = attrgetter("parameter_frequencies") if is_set else frequency_getter(type(op))
    if getter is None or is_switched_off(op, "parameter_frequencies"):
        return None
    try:
        return None if any(op.ndim_params) else getter(op)
    except OperatorPropertyUndefined:
        return None
