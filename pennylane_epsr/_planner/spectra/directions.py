"""The spectrum of a gate, and of many gates that move together."""

import math
from collections import defaultdict
from collections.abc import Mapping
from functools import lru_cache, partial, reduce
from typing import Any, NamedTuple

import numpy as np
from cachetools import LRUCache
from pennylane.exceptions import OperatorPropertyUndefined
from pennylane.operation import Operation, Operator
from pennylane.ops import Adjoint, Conditional, Controlled, ControlledOp, Evolution, Exp

from pennylane_epsr._bridge.gates.exponential import Exponent, Exponential
from pennylane_epsr._bridge.gates.polynomials import evaluated
from pennylane_epsr._bridge.gates.wrappers import (
    by_class,
    core,
    describe,
    is_built_in,
    is_disowned,
    layers,
    power,
)
from pennylane_epsr._rules.checks import real_array

from ..paulis.sums import OperatorSum, WordSet
from .levels import levels
from .spectrum import CONSTANT, Spectrum, hermitian


class Angle(NamedTuple):
    """One scalar parameter of one gate: the gate's position, and the slot in its data."""

    gate: int
    slot: int


# A direction in the space of angles: the slope of each one that moves.
Direction = Mapping[Angle, float]

# Declared frequencies are often typed to 8 digits; this close to a generator's gap, they mean it.
DECLARED_TOL = 1e-6


@by_class
def has_spectrum(op: Operator) -> bool:
    """Whether the frequencies of this gate's parameters can be found."""
    if any(power(layer) != int(power(layer)) for layer in layers(op)):
        return False  # a principal root is no trigonometric polynomial
    gate = core(op)
    return (
        isinstance(gate, Exponential) or has_generator(gate) or declared_frequencies(op) is not None
    )


@by_class
def spectrum_of(op: Operator, slot: int, limit: int) -> Spectrum:
    """The spectrum in one parameter of one gate."""
    return _gate_spectrum(op, {slot: 1.0}, limit)


def spectrum_along(
    ops: Mapping[int, Operator], direction: Direction, limit: int, merge: bool
) -> Spectrum:
    """The spectrum along `direction` of the gates `ops`, listing at most `limit` frequencies.

    With `merge`, gates that commute, with nothing in their way, act as one gate whose generator is
    the sum of theirs. That has fewer frequencies and often a narrower band than they have apart.
    """
    slopes: dict[int, dict[int, float]] = defaultdict(dict)
    for (position, slot), slope in direction.items():
        slopes[position][slot] = slope
    parts: list[Spectrum] = []
    groups: list[list[tuple[complex, OperatorSum]]] = []
    passed, blocked = WordSet(), set()
    for position, op in ops.items():
        can_merge = merge and len(slopes) > 1 and position in slopes
        if (rotation := _rotation(op, slopes[position]) if can_merge else None) is None:
            blocked.update(op.wires.labels)
            parts += [_gate_spectrum(op, slopes[position], limit)] if position in slopes else []
            continue
        moved, whole = rotation
        if not groups or blocked.intersection(moved.wires) or not passed.commutes_with(moved.words):
            groups.append([])
            passed, blocked = WordSet(), set()
        groups[-1].append((1, moved))
        passed.add(whole)
    parts += [_gaps(OperatorSum.total(group).numbered(), False, limit) for group in groups]
    return reduce(partial(Spectrum.joined, limit=limit), parts or [CONSTANT])


def _gate_spectrum(op: Operator, slopes: Mapping[int, float], limit: int) -> Spectrum:
    gate, declared = core(op), declared_frequencies(op)
    if not isinstance(gate, Exponential) and not has_generator(gate):
        total = CONSTANT
        for slot, slope in slopes.items():
            values = real_array(f"{op.name}.parameter_frequencies", (declared or ())[slot])
            total = total.joined(Spectrum.of(slope * values, limit), limit)
        return total
    generator, scale, periodic = generator_along(op, slopes)
    controlled = any(isinstance(layer, Controlled) for layer in layers(op))
    spectrum = _gaps(generator, controlled, limit if periodic else -1).scaled(scale)
    if declared is None or is_built_in(gate):
        return spectrum
    # A subclass may change its matrix and its frequencies but inherit a generator: cover both.
    known = np.array(spectrum.frequencies or [spectrum.bandwidth])
    values = np.abs(slopes[0] * real_array(f"{op.name}.parameter_frequencies", declared[0]))
    new = values[~np.isclose(values[:, None], known, rtol=DECLARED_TOL, atol=0).any(axis=1)]
    return Spectrum.of(np.append(known, new), limit if spectrum.frequencies is not None else -1)


@lru_cache(maxsize=512)
def _gaps(generator: OperatorSum, controlled: bool, limit: int) -> Spectrum:
    found = levels(generator)
    return Spectrum.gaps(found.controlled() if controlled else found, limit)


def generator_along(op: Operator, slopes: Mapping[int, float]) -> tuple[OperatorSum, float, bool]:
    """G and a, where a step s along `slopes` adds i·s·a·G to the exponent of the gate's core.

    The third value says whether G commutes with the rest of the exponent. If it does not, the
    dependence on s has no discrete frequencies, only the bandwidth of G.
    """
    gate = core(op)
    scale = math.prod(map(power, layers(op)))
    if not isinstance(gate, Exponential):
        return _own_generator(gate), scale * slopes[0], True
    weight, exponent = gate.steps[0].weight, gate.steps[0].exponent
    terms = [exponent.monomials.index((slot,)) for slot in slopes]
    periodic = _commuting_terms(exponent).issuperset(terms)
    moved = [(s, exponent.generators[t]) for s, t in zip(slopes.values(), terms, strict=True)]
    slope, generator = moved[0] if len(moved) == 1 else (1.0, OperatorSum.total(moved))
    return generator, -scale * weight * slope, periodic


@lru_cache(maxsize=64)
def _commuting_terms(exponent: Exponent) -> frozenset[int]:
    """The terms of an exponent that plainly commute with all others."""
    generators = exponent.generators
    if len(generators) == 1 or any(generator.blocks for generator in generators):
        return frozenset([0] if len(generators) == 1 else [])
    commuting = set(range(len(generators)))
    for order in (list(commuting), sorted(commuting, reverse=True)):
        earlier = WordSet()
        for term in order:
            if not earlier.commutes_with(generators[term].words):
                commuting.discard(term)
            earlier.add(generators[term].words)
    return frozenset(commuting)


def _rotation(op: Operator, slopes: Mapping[int, float]) -> tuple[OperatorSum, list[Any]] | None:
    """For a gate made of Pauli words: the generator along `slopes`, and all the gate's words."""
    gate = core(op)
    if any(isinstance(layer, (Conditional, Controlled)) for layer in layers(op)):
        return None
    if not isinstance(gate, Exponential) and not (has_generator(gate) and is_built_in(gate)):
        return None
    generator, scale, periodic = generator_along(op, slopes)
    if generator.blocks or not periodic:
        return None
    wires, generators = list(gate.wires), [generator]
    if isinstance(gate, Exponential):
        wires = [wires[position] for position in gate.steps[0].positions]
        generators = list(gate.steps[0].exponent.generators)
    labels = dict(enumerate(wires))
    return scale * generator.on(labels), [w.map_wires(labels) for g in generators for w in g.words]


def built_in_generator(gate: Operator) -> OperatorSum | None:
    """The generator of one of PennyLane's gates, on the wires 0, 1, ..., if it has one."""
    return _own_generator(gate) if is_built_in(gate) and has_generator(gate) else None


def has_generator(gate: Operator) -> bool:
    """Whether a gate states a generator for its one, real parameter."""
    if isinstance(gate, Exp):  # only an evolution's parameter is real
        return isinstance(gate, Evolution)
    is_stated = len(gate.data) == 1 and gate.has_generator and not is_disowned(gate, "generator")
    return is_stated and not any(gate.ndim_params)


# Asking a gate for its generator takes longer than shifting it, and those of PennyLane's gates
# depend on nothing but the gate's kind.
_PLAIN_GENERATORS: LRUCache[Any, OperatorSum] = LRUCache(1024)


def _own_generator(gate: Operator) -> OperatorSum:
    """An ordinary gate's generator, on the wires 0, 1, ...."""
    key = (type(gate), len(gate.wires), gate.hyperparameters.get("pauli_word"))
    if (known := _PLAIN_GENERATORS.get(key)) is not None:
        return known
    sign, stated = (-1, gate.base) if isinstance(gate, Evolution) else (1, gate.generator())
    terms = sign * evaluated(stated)
    name = f"The generator of {describe(gate)} on wires {gate.wires.tolist()}"
    generator = hermitian(terms, name).on({wire: index for index, wire in enumerate(gate.wires)})
    if is_built_in(gate) and gate.hyperparameters.keys() <= {"pauli_word"}:
        _PLAIN_GENERATORS[key] = generator
    return generator


def declared_frequencies(op: Operator) -> Any:
    """The frequencies that a gate states for itself, where PennyLane does not derive them."""
    op = next(layer for layer in layers(op) if not isinstance(layer, (Adjoint, Conditional)))
    stated = getattr(type(op), "parameter_frequencies", None)
    derived = (None, Operation.parameter_frequencies, ControlledOp.parameter_frequencies)
    if "parameter_frequencies" not in vars(op) and any(stated is other for other in derived):
        return None
    if is_disowned(op, "parameter_frequencies"):
        return None
    try:
        return None if any(op.ndim_params) else op.parameter_frequencies
    except OperatorPropertyUndefined:
        return None
