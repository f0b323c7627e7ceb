"""A tape's gates, laid out so that each thing that can be shifted is one angle of one gate."""

import copy
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence, Set
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.ops import Exp
from pennylane.ops.functions import bind_new_parameters
from pennylane.tape import QuantumScript

from .._frameworks.values import Tensor, concrete, is_numpy, is_traced, like, plain, widened
from .._operators.decompose import parts_of
from .._operators.exponential import Exponent, Exponential, Step
from .._operators.rewrite import EXPONENTIALS, needs_rewrite, rewrite, time_slot
from .._operators.terms import Monomial, substituted
from .._operators.wrappers import core, describe, is_plain, rewrapped
from .._rules.inputs import frequency_set
from .._spectra.gates import Angle, has_spectrum
from .postselection import Flags, deferred

# These gates take longer to check their wires than a shift takes in all, and derive nothing from
# their parameters. So a copy with new data stands in for a new gate, where PennyLane allows it.
COPIED = (qml.CRX, qml.CRY, qml.CRZ, qml.CRot, qml.ControlledPhaseShift)


class Move(NamedTuple):
    """An angle's value x becomes scale · x + shift."""

    angle: Angle
    scale: float
    shift: Any


class Stated(NamedTuple):
    """The frequencies that a user gave to a product formula, and the slopes of its steps."""

    frequencies: tuple[float, ...]
    slopes: tuple[float, ...]


class Source(NamedTuple):
    """An angle equals slope · the product of the tape parameters in `monomial`."""

    monomial: Monomial
    slope: float = 1.0
    stated: Stated | None = None


# A gate, and the source of each of its slots that can move.
Laid = tuple[Operator, dict[int, Source]]


@dataclass(frozen=True)
class Circuit:
    """The gates of a prepared tape, with each product formula as its steps.

    Attributes:
        values: the tape's parameters.
        size: the number of those that belong to gates. The others are in observables.
        free: the indices of those that must stay symbols, as they are differentiated or traced.
        ops: the gates.
        angles: for each product of free parameters, the slope of each angle that is a multiple.
        flags: what is left of any postselection.
        stated: the angles that parameter-shift shifts together, by frequencies of the user's.
    """

    values: Sequence[Tensor]
    size: int
    free: Set[int]
    ops: Sequence[Operator]
    angles: Mapping[Monomial, Mapping[Angle, float]]
    flags: Flags
    stated: Mapping[Angle, Stated]

    @classmethod
    def of(cls, tape: QuantumScript, moved: Set[int]) -> "Circuit":
        """The circuit of a tape whose parameters numbered `moved` are to be shifted."""
        values = tape.get_parameters(trainable_only=False)
        free = {*moved, *(index for index, value in enumerate(values) if is_traced(value))}
        replaced, flags = deferred(tape)
        ops: list[Operator] = []
        angles: dict[Monomial, dict[Angle, float]] = defaultdict(dict)
        start, stated = 0, {}
        for original, gates in zip(tape.operations, replaced, strict=True):
            for gate, sources in (
                laid for op in gates for laid in _laid_out(op, start, free, moved)
            ):
                for slot, source in sources.items():
                    angles[source.monomial][Angle(len(ops), slot)] = source.slope
                    if source.stated:
                        stated[Angle(len(ops), slot)] = source.stated
                ops.append(gate)
            start += len(original.data)
        return cls(values, start, free, ops, dict(angles), flags, stated)

    def moved(self, moves: Iterable[Move]) -> list[Operator]:
        """The gates as the device gets them, after these moves."""
        changed: dict[int, list[Tensor]] = {}
        for (position, slot), scale, shift in moves:
            data = changed.setdefault(position, list(self.ops[position].data))
            value = widened(data[slot])
            shift = shift if isinstance(shift, float) else like(shift, value)
            data[slot] = (value if scale == 1 else scale * value) + shift if scale else shift
        ops = self._sent.copy()
        for position, data in changed.items():
            ops[position] = _as_sent(_rebound(self.ops[position], data))
        return ops

    @cached_property
    def trainable(self) -> list[int]:
        """The parameters of the moved gates that are angles."""
        sizes = [len(op.data) for op in self._sent]
        starts = np.cumsum([0, *sizes]).tolist()
        angles = (angle for own in self.angles.values() for angle in own)
        return sorted({starts[gate] + min(slot, sizes[gate] - 1) for gate, slot in angles})

    @cached_property
    def _sent(self) -> list[Operator]:
        return list(map(_as_sent, self.ops))


def _laid_out(op: Operator, start: int, free: Set[int], moved: Set[int]) -> Iterator[Laid]:
    """The gates for one of the tape's, whose parameters are numbered from `start`."""
    slots = [slot for slot in range(len(op.data)) if start + slot in free]
    if not slots:
        yield _with_plain_data(op), {}
        return
    _check_shiftable(op, slots)
    gate = core(op)
    if is_plain(op):
        yield _with_plain_data(op), {slot: Source((start + slot,)) for slot in slots}
    elif isinstance(gate, Exponential):
        yield from _steps(op, {slot: start + slot for slot in slots})
    elif isinstance(gate, EXPONENTIALS) and not isinstance(gate, Exp):
        yield from _product_formula(op, slots, start)
    else:
        own = {slot for slot in slots if start + slot in moved}
        if own and needs_rewrite(op, False) and not isinstance(gate, qml.ops.Evolution):
            rewrite(op, own)  # `prepare` could not, and this says why
        yield _with_plain_data(op), {slot: Source((start + slot,)) for slot in slots}


def _product_formula(op: Operator, slots: list[int], start: int) -> Iterator[Laid]:
    """If only its time is free, the steps are PennyLane's own, with slopes read at the time 1."""
    if slots != [time_slot(core(op))]:
        exponential, origins = rewrite(op, set(slots))
        yield from _steps(exponential, {slot: start + own for slot, own in enumerate(origins)})
        return
    time = widened(op.data[slots[0]])
    unit = [1.0 if slot in slots else plain(x) for slot, x in enumerate(op.data)]
    steps = list(_decomposed(bind_new_parameters(op, unit)))
    slopes = [float(np.real(step.data[0])) for step in steps]
    given = op.hyperparameters.get("frequencies")
    stated = None if given is None else Stated(frequency_set(given), tuple(filter(None, slopes)))
    for step, slope in zip(steps, slopes, strict=True):
        sources = {0: Source((start + slots[0],), slope, stated)} if slope else {}
        yield bind_new_parameters(step, [slope * time]), sources


def _decomposed(op: Operator) -> Iterator[Operator]:
    if has_spectrum(op):
        yield op
    else:
        yield from (step for part in parts_of(op) or () for step in _decomposed(part))


def _steps(op: Operator, indices: Mapping[int, int]) -> Iterator[Laid]:
    """The steps of an `Exponential`, whose free slots hold the tape parameters `indices`."""
    gate = core(op)
    values = {index: widened(gate.data[slot]) for slot, index in indices.items()}

    def symbol(slot: int) -> tuple[complex, Monomial]:
        return (1, (indices[slot],)) if slot in indices else (widened(gate.data[slot]), ())

    linear: dict[int, tuple[list[Monomial], Exponent]] = {}
    for step in gate.steps:
        if id(step.exponent) not in linear:
            linear[id(step.exponent)] = _linearised(step.exponent, symbol)
        monomials, exponent = linear[id(step.exponent)]
        data = [
            math.prod((values[i] for i in rest), start=values[first]) for first, *rest in monomials
        ]
        wires = gate.wires if len(gate.steps) == 1 else gate.wires.subset(step.positions)
        positions = step.positions if len(gate.steps) == 1 else tuple(range(len(wires)))
        steps = (Step(step.weight, exponent, positions),)
        new = Exponential(*data, wires=wires, steps=steps, source=gate.source)
        yield rewrapped(op, partial(_instead, new)), dict(enumerate(map(Source, monomials)))


def _linearised(exponent: Exponent, symbol: Any) -> tuple[list[Monomial], Exponent]:
    """The exponent with one parameter for each product of free tape parameters."""
    terms = substituted(dict(zip(exponent.monomials, exponent.generators, strict=True)), symbol)
    monomials = [monomial for monomial in terms if monomial]
    slots = {monomial: (slot,) for slot, monomial in enumerate(monomials)}
    linear = Exponent(tuple(slots.get(m, ()) for m in terms), tuple(terms.values()), exponent.size)
    return monomials, linear


def _instead(new: Operator, _: Operator) -> Operator:
    return new


def _as_sent(op: Operator) -> Operator:
    """A step as PennyLane's gate, unless that would hide coefficients that are traced."""
    gate = core(op)
    if type(gate) is not Exponential or len(gate.steps) > 1:
        return op
    if len(gate.steps[0].exponent.monomials) > 1 and any(map(is_traced, gate.data)):
        return op
    return rewrapped(op, lambda own: own.decomposition()[0])


def _with_plain_data(op: Operator) -> Operator:
    """Converts once here, and not once more for each circuit on its way to the device."""
    if all(is_numpy(x) or is_traced(x) for x in op.data):
        return op
    return _rebound(op, [x if is_traced(x) else plain(x) for x in op.data])


def _rebound(op: Operator, data: list[Tensor]) -> Operator:
    if type(op) in COPIED and all(type(x) is float for x in data):
        with suppress(AttributeError):  # from PennyLane 0.46 on, a gate's data is read-only
            twin = copy.copy(op)
            twin.data = tuple(data)
            return twin
    return bind_new_parameters(op, data)


def _check_shiftable(op: Operator, slots: list[int]) -> None:
    if isinstance(core(op), getattr(qml.operation, "CV", ())):  # PennyLane 0.46 has none
        raise ValueError(
            f"{describe(op)} is a continuous-variable gate, whose shift rule depends on the "
            "observable. Use diff_method='parameter-shift' for this circuit."
        )
    for value in (op.data[slot] for slot in slots):
        if is_traced(value) or getattr(value, "ndim", 0) > 1:
            continue
        if not (
            math.isfinite(value) if type(value) is float else np.isfinite(concrete(value)).all()
        ):
            raise ValueError(
                f"A parameter of {describe(op)} on wires {op.wires.tolist()} is {concrete(value)}, "
                "which is not finite. Under jax.jit, that can stand for a real exponent in qml.exp."
            )
