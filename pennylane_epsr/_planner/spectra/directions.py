"""The spectrum of a gate, and of many gates that move together."""

from collections import defaultdict
from collections.abc import Mapping
from functools import lru_cache, partial, reduce
from threading import Lock
from typing import NamedTuple

import numpy as np
from cachetools import LRUCache, cached
from pennylane.pauli import PauliWord

from ..paulis.sums import OperatorSum, letters_of
from ..paulis.tableau import Tableau, Wire
from ..records.gates import Direction, Gate, GateKind, Generators
from .levels import levels
from .spectrum import CONSTANT, Spectrum

# Declared frequencies are often typed to 8 digits; this close to a generator's gap, they mean it.
DECLARED_TOL = 1e-6


class Generator(NamedTuple):
    """A step s along some slopes adds i · s · scale · operator to a gate's exponent.

    If the operator does not commute with the rest of the exponent, the dependence on s has no
    discrete frequencies, only the operator's bandwidth.
    """

    operator: OperatorSum
    scale: float
    commutes: bool


def generator_along(generators: Generators, slopes: Mapping[int, float]) -> Generator:
    """A gate's generator, if the angles in these slots move with these slopes."""
    indices = [generators.of_slot[slot] for slot in slopes]
    moved = [
        (slope, generators.terms[k]) for slope, k in zip(slopes.values(), indices, strict=True)
    ]
    slope, operator = moved[0] if len(moved) == 1 else (1.0, OperatorSum.total(moved))
    return Generator(operator, generators.scale * slope, generators.commuting.issuperset(indices))


def spectrum_of(kind: GateKind, slot: int, limit: int) -> Spectrum:
    """The spectrum in one angle of one gate."""
    if kind.matrix_entries:  # a cache would keep its matrices alive
        return _gate_spectrum(kind, {slot: 1.0}, limit)
    return _cached_spectrum(kind, slot, limit)


@lru_cache(maxsize=1024)
def _cached_spectrum(kind: GateKind, slot: int, limit: int) -> Spectrum:
    return _gate_spectrum(kind, {slot: 1.0}, limit)


def spectrum_along(
    gates: Mapping[int, Gate], direction: Direction, limit: int, merge: bool
) -> Spectrum:
    """The spectrum along `direction` of some gates, listing at most `limit` frequencies.

    With `merge`, gates that commute, with nothing in their way, act as one gate whose generator is
    the sum of theirs. That has fewer frequencies and often a narrower band than they have apart.
    """
    slopes: dict[int, dict[int, float]] = defaultdict(dict)
    for angle, slope in direction.items():
        slopes[angle.gate][angle.slot] = slope
    parts: list[Spectrum] = []
    groups: list[list[tuple[complex, OperatorSum]]] = []
    passed, count, blocked = Tableau(), 0, set[Wire]()
    for position, gate in gates.items():
        can_merge = merge and len(slopes) > 1 and position in slopes
        if (rotation := _rotation(gate, slopes[position]) if can_merge else None) is None:
            blocked.update(gate.wires)
            if position in slopes:
                parts.append(_gate_spectrum(gate.kind, slopes[position], limit))
            continue
        moved, whole = rotation
        clashes = any(passed.anticommuting(letters_of(word)) for word in moved.words)
        if not groups or blocked.intersection(moved.wires) or clashes:
            groups.append([])
            passed, count, blocked = Tableau(), 0, set()
        groups[-1].append((1, moved))
        for word in whole:
            passed.add(count, letters_of(word))
            count += 1
    parts += [_gaps(OperatorSum.total(group).numbered(), False, limit) for group in groups]
    return reduce(partial(Spectrum.joined, limit=limit), parts or [CONSTANT])


def _gate_spectrum(kind: GateKind, slopes: Mapping[int, float], limit: int) -> Spectrum:
    declared = {slot: np.array(kind.angles[slot].frequencies or ()) for slot in slopes}
    if kind.generators is None:
        spectra = (Spectrum.of(slope * declared[slot], limit) for slot, slope in slopes.items())
        return reduce(partial(Spectrum.joined, limit=limit), spectra, CONSTANT)
    if bandwidths := kind.generators.formula_bandwidths:
        of_slot, scale = kind.generators.of_slot, kind.generators.scale
        widths = (abs(scale * slope) * bandwidths[of_slot[slot]] for slot, slope in slopes.items())
        return Spectrum(sum(widths))
    generator = generator_along(kind.generators, slopes)
    is_controlled = bool(kind.generators.controls)
    spectrum = _gaps(generator.operator, is_controlled, limit if generator.commutes else -1)
    spectrum = spectrum.scaled(generator.scale)
    if kind.angles[0].frequencies is None:
        return spectrum
    # A subclass may change its matrix and its frequencies but inherit a generator: cover both.
    known = np.array(spectrum.frequencies or [spectrum.bandwidth])
    values = np.abs(slopes[0] * declared[0])
    new = values[~np.isclose(values[:, None], known, rtol=DECLARED_TOL, atol=0).any(axis=1)]
    return Spectrum.of(np.append(known, new), limit if spectrum.frequencies is not None else -1)


@cached(LRUCache(512), lambda generator, *rest: (generator.content, *rest), Lock())
def _gaps(generator: OperatorSum, is_controlled: bool, limit: int) -> Spectrum:
    eigenvalues = levels(generator)
    return Spectrum.gaps(eigenvalues.controlled() if is_controlled else eigenvalues, limit)


def _rotation(
    gate: Gate, slopes: Mapping[int, float]
) -> tuple[OperatorSum, list[PauliWord]] | None:
    """For a gate made of Pauli words: the generator along `slopes`, and all the gate's words."""
    generators = gate.kind.generators
    if generators is None or not generators.can_merge:
        return None
    generator = generator_along(generators, slopes)
    if generator.operator.blocks or not generator.commutes:
        return None
    labels = {wire: gate.wires[place] for wire, place in enumerate(generators.places)}
    words = [word.map_wires(labels) for term in generators.terms for word in term.words]
    return generator.scale * generator.operator.on(labels), words
