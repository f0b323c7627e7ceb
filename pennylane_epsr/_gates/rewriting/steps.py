"""A tape's gate as the steps that are shifted, whose angles follow the tape's parameters.

An exponential or a product formula has several. Any other gate is its own one step.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Set
from operator import is_
from typing import NamedTuple

import numpy as np
from pennylane.operation import Operator

from pennylane_epsr._compat.versions import CONTINUOUS_VARIABLE
from pennylane_epsr._frameworks.values import (
    is_numpy,
    is_traced,
    plain,
    widened,
    without_ended_traces,
)
from pennylane_epsr._planner.records import Monomial, StatedFrequencies
from pennylane_epsr._rules.checks import frequency_set

from ..copying.rebinding import rebound
from ..operators.exponential import Exponent, Exponential, Step
from ..operators.polynomials import substituted
from ..operators.slots import time_slot
from ..reading.generators import has_spectrum
from ..wrappers import core, describe, is_elementary, rewrapped
from .decompose import parts_of
from .exponents import rewrite
from .forms import PRODUCT_FORMULAS, has_steps


class AngleSource(NamedTuple):
    """An angle equals slope · the product of the tape parameters in `monomial`."""

    monomial: Monomial
    slope: float = 1.0
    stated: StatedFrequencies | None = None


# A gate, and the source of each of its slots that can move.
SourcedGate = tuple[Operator, dict[int, AngleSource]]


def _steps_of(op: Operator, indices: Mapping[int, int]) -> Iterator[SourcedGate]:
    """The steps of a prepared gate, whose free slots hold the tape parameters `indices`."""
    gate = core(op)
    if isinstance(gate, PRODUCT_FORMULAS) and list(indices) == [time_slot(gate)]:
        return _in_time(op, time_slot(gate), indices[time_slot(gate)])
    if not isinstance(gate, Exponential):  # if `prepare` could not rewrite it, this says why
        op, origins = rewrite(op, set(indices))
        indices = {slot: indices[origin] for slot, origin in enumerate(origins)}
    return _steps(op, indices)


def _in_time(op: Operator, slot: int, index: int) -> Iterator[SourcedGate]:
    """If only the time is free, the steps are PennyLane's own, with slopes read at the time 1.

    `rewrite` expands a product formula too, but into our own steps, which can hold coefficients as
    symbols. These are the very gates that parameter-shift sends, with the user's `frequencies`.
    """
    time = widened(op.data[slot])
    unit = [1.0 if position == slot else plain(x) for position, x in enumerate(op.data)]
    steps = list(_decomposed(rebound(op, unit)))
    slopes = [float(np.real(step.data[0])) if step.data else 0.0 for step in steps]
    given = op.hyperparameters.get("frequencies")
    stated = (
        None
        if given is None
        else StatedFrequencies(frequency_set(given), tuple(filter(None, slopes)))
    )
    for step, slope in zip(steps, slopes, strict=True):
        sources = {0: AngleSource((index,), slope, stated)} if slope else {}
        yield rebound(step, [slope * time]) if step.data else step, sources


def _decomposed(op: Operator) -> Iterator[Operator]:
    """The rotations of a product formula, and the flips around a control on |0⟩."""
    if not op.data or has_spectrum(op):
        yield op
    elif (parts := parts_of(op)) is None:
        raise ValueError(
            f"{describe(op)} on wires {op.wires.tolist()} has no circuit. Scale its time instead."
        )
    else:
        yield from (step for part in parts for step in _decomposed(part))


def _steps(op: Operator, indices: Mapping[int, int]) -> Iterator[SourcedGate]:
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
        new = Exponential(*data, wires=wires, steps=steps, origin=gate.origin)
        yield rewrapped(op, lambda _, new=new: new), dict(enumerate(map(AngleSource, monomials)))  # type: ignore[misc]


def _linearised(
    exponent: Exponent, symbol: Callable[[int], tuple[complex, Monomial]]
) -> tuple[list[Monomial], Exponent]:
    """The exponent with one parameter for each product of free tape parameters."""
    terms = substituted(dict(zip(exponent.monomials, exponent.generators, strict=True)), symbol)
    monomials = [monomial for monomial in terms if monomial]
    slots = {monomial: (slot,) for slot, monomial in enumerate(monomials)}
    linear = Exponent(tuple(slots.get(m, ()) for m in terms), tuple(terms.values()), exponent.size)
    return monomials, linear


def sourced_gates(
    op: Operator, start: int, free: Set[int], moved: Set[int]
) -> Iterable[SourcedGate]:
    """The steps that stand for one gate of a tape, each with the sources of its angles.

    The gate's parameters are numbered from `start`.
    """
    indices = {slot: start + slot for slot in range(len(op.data)) if start + slot in free}
    if indices:
        _refuse_continuous(op)
        if not is_elementary(op) and has_steps(op, is_moved=not moved.isdisjoint(indices.values())):
            return _steps_of(op, indices)
    return [
        (_with_plain_data(op), {slot: AngleSource((index,)) for slot, index in indices.items()})
    ]


def _with_plain_data(op: Operator) -> Operator:
    """The gate with plain numbers, so that each shifted circuit need not convert them again."""
    if all(map(is_numpy, op.data)):
        return op
    data = [without_ended_traces(x) if is_traced(x) else plain(x) for x in op.data]
    return op if all(map(is_, data, op.data)) else rebound(op, data)


def _refuse_continuous(op: Operator) -> None:
    if isinstance(core(op), CONTINUOUS_VARIABLE):
        raise ValueError(
            f"{describe(op)} is a continuous-variable gate, whose shift rule depends on the "
            "observable. Use diff_method='parameter-shift' for this circuit."
        )
