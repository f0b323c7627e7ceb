"""Which terms each gate can reach.

The sweep goes backwards, and keeps for each wire and Pauli letter the set of terms in which that
letter can occur there. A gate commutes with a term unless one of its letters meets a different one.
No parameter's value is used, and no letter cancels. docs/method.md has the proof.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.ops import Conditional, Controlled, Exp, MidMeasure, Prod, SProd, Sum

from pennylane_epsr._bridge.frameworks.values import Wire, concrete
from pennylane_epsr._bridge.gates.evolution import Evolution
from pennylane_epsr._bridge.gates.exponential import Exponential
from pennylane_epsr._bridge.gates.polynomials import evaluated
from pennylane_epsr._bridge.gates.wrappers import WRAPPERS, by_class, core, is_built_in

from ..bitsets import EVERYTHING, Terms
from ..paulis.sums import OperatorSum
from ..spectra.directions import built_in_generator

# For each wire of a gate or a term, the Pauli letters that it has there, as a set of these bits.
Letters = tuple[tuple[Wire, int], ...]
BITS = {"X": 1, "Y": 2, "Z": 4}
UNKNOWN = BITS["X"] | BITS["Z"]

# The gates without a generator that have one letter, or none, on each of their wires.
FIXED = {
    **dict.fromkeys(["Barrier", "GlobalPhase", "Identity", "Snapshot", "WireCut"], 0),
    **dict.fromkeys(["PauliX", "SX", "BitFlip"], BITS["X"]),
    "PauliY": BITS["Y"],
    **dict.fromkeys(["PauliZ", "S", "T", "PhaseDamping", "PhaseFlip"], BITS["Z"]),
    "DiagonalQubitUnitary": BITS["Z"],
}

# Constant gates that are cheap to take apart. As one gate, each would join the cones of all wires.
LAYERS = frozenset(
    [
        "AllSinglesDoubles",
        "AngleEmbedding",
        "ApproxTimeEvolution",
        "BasicEntanglerLayers",
        "BasisEmbedding",
        "BasisState",
        "CommutingEvolution",
        "IQPEmbedding",
        "Prod",
        "QAOAEmbedding",
        "SimplifiedTwoDesign",
        "StronglyEntanglingLayers",
        "TrotterProduct",
    ]
)


class Footprint(NamedTuple):
    """A gate, or a part of one, as the sweep sees it.

    Attributes:
        gate: the position of the gate.
        letters: its letters.
        conditions: the wires of the mid-circuit measurements that it depends on.
        is_measurement: whether it is such a measurement.
    """

    gate: int
    letters: Letters
    conditions: tuple[Wire, ...] = ()
    is_measurement: bool = False


class Support(NamedTuple):
    """A term as the sweep sees it: its letters, and the wires of the outcomes that it reads."""

    letters: Letters
    outcomes: tuple[Wire, ...] = ()


class Cones(NamedTuple):
    """The cones of some terms, gate by gate.

    Attributes:
        reach: for each gate, the terms whose cone holds it.
        is_linked: for each gate, whether wires lead from it to any term. Parameter-shift shifts
            all those gates.
        is_global: whether every gate reaches every term, and even a constant in an observable.
    """

    reach: tuple[Terms, ...]
    is_linked: tuple[bool, ...]
    is_global: bool = False


def find_cones(ops: Sequence[Operator], terms: Sequence[Support] | None, setting: str) -> Cones:
    """The cones under one setting of the option `cones`. Without `terms`, they hold every gate."""
    if terms is None or not all(map(keeps_trace, ops)):
        return Cones((EVERYTHING,) * len(ops), (True,) * len(ops), is_global=True)
    footprints = tuple(
        footprint for position, op in enumerate(ops) for footprint in footprints_of(op, position)
    )
    return cones_of(footprints, tuple(terms), len(ops), setting)


@lru_cache(maxsize=32)
def cones_of(
    footprints: tuple[Footprint, ...], terms: tuple[Support, ...], size: int, setting: str
) -> Cones:
    """The same, from the footprints of `size` gates."""
    reach = _swept(footprints, terms, size, commute=False)
    is_linked = tuple(map(bool, reach))
    if setting == "commuting":
        reach = _swept(footprints, terms, size, commute=True)
    elif setting == "off":
        reach = tuple(EVERYTHING if own else 0 for own in reach)
    return Cones(reach, is_linked)


@by_class
def keeps_trace(op: Operator) -> bool:
    """Whether a gate is known not to change the norm, through which it would reach every term."""
    gate = core(op)
    if isinstance(gate, Evolution):  # it is made only of Hermitian generators
        return True
    if isinstance(gate, Prod):
        return all(map(keeps_trace, gate.operands))
    if isinstance(gate, Exp):
        return qml.math.is_abstract(gate.coeff) or is_unitary(gate)
    return not isinstance(gate, (Sum, SProd, qml.Hermitian, qml.Projector))


def is_unitary(gate: Exp) -> bool:
    """Whether the exponent of `qml.exp` is i times a Hermitian operator."""
    exponent = (concrete(gate.coeff) * 1j).ravel()
    hamiltonian = evaluated(gate.base)
    return all((complex(scale) * hamiltonian).is_hermitian() for scale in exponent)


def _swept(
    footprints: tuple[Footprint, ...], terms: tuple[Support, ...], size: int, commute: bool
) -> tuple[Terms, ...]:
    on_wire: dict[Wire, list[Terms]] = defaultdict(lambda: [0, 0, 0])  # by X, Y and Z
    reading: dict[Wire, Terms] = defaultdict(int)  # the terms that depend on a wire's outcomes

    def add(letters: Letters, outcomes: tuple[Wire, ...], inside: Terms) -> None:
        for wire, own in letters:
            for place in range(3):
                if own >> place & 1:
                    on_wire[wire][place] |= inside
        for wire in outcomes:
            reading[wire] |= inside

    def seen(letters: Letters) -> Letters:
        return letters if commute else tuple((wire, UNKNOWN) for wire, _ in letters)

    for index, term in enumerate(terms):
        add(term.letters, term.outcomes, 1 << index)
    found = [0] * size
    for footprint in reversed(footprints):
        letters, inside = seen(footprint.letters), 0
        for wire, own in letters:
            for place, holders in enumerate(on_wire[wire]):
                if own & ~(1 << place):
                    inside |= holders
            if footprint.is_measurement:
                inside |= reading[wire]
        add(letters, footprint.conditions, inside)
        found[footprint.gate] |= inside
    return tuple(found)


def footprints_of(op: Operator, position: int) -> Iterator[Footprint]:
    """The footprint of a gate, or those of its parts if it is a layer."""
    if op.name in LAYERS and is_built_in(op):
        yield from (
            footprint for part in op.decomposition() for footprint in footprints_of(part, position)
        )
        return
    if (pattern := _pattern(op)) is not None:
        wires = op.wires.labels
        yield Footprint(position, tuple([(wires[place], own) for place, own in pattern]))
        return
    conditions: tuple[Wire, ...] = ()
    while isinstance(op, Conditional):
        conditions, op = (*conditions, *op.meas_val.wires), op.base
    yield Footprint(position, _letters(op), conditions, isinstance(op, MidMeasure))


@by_class
def _pattern(op: Operator) -> tuple[tuple[int, int], ...] | None:
    """The letters of a gate by the places of its wires, if they say all about it."""
    letters = () if isinstance(op, (Conditional, MidMeasure)) else _letters(op)
    places = {wire: place for place, wire in enumerate(op.wires.labels)}
    is_enough = letters and all(wire in places for wire, _ in letters)
    return tuple((places[wire], own) for wire, own in letters) if is_enough else None


def _letters(op: Operator) -> Letters:
    wires = op.wires.labels
    if not is_built_in(op):
        return tuple((wire, UNKNOWN) for wire in wires)
    if isinstance(op, Controlled):
        controls = ((wire, BITS["Z"]) for wire in op.control_wires.labels)
        return (*controls, *((wire, UNKNOWN) for wire in op.work_wires.labels), *_letters(op.base))
    if isinstance(op, WRAPPERS):
        return _letters(op.base)
    if (letter := FIXED.get(op.name)) is not None:
        return tuple((wire, letter) for wire in wires) if letter else ()
    if isinstance(op, Exponential):
        return tuple(
            (wires[step.positions[place]], own)
            for step in op.steps
            for generator in step.exponent.generators
            for place, own in _letters_of(generator)
        )
    if (generator := built_in_generator(op)) is not None:
        return tuple((wires[place], own) for place, own in _letters_of(generator))
    work = qml.wires.Wires(op.hyperparameters.get("work_wires") or ()).labels
    return tuple((wire, UNKNOWN) for wire in (*wires, *work))


@lru_cache(maxsize=1024)
def _letters_of(operator: OperatorSum) -> tuple[tuple[int, int], ...]:
    """The letters of an operator on the wires 0, 1, ..., with an entry for each wire it names."""
    letters: dict[int, int] = defaultdict(int)
    for wire, letter in (pair for word in operator.words for pair in word.items()):
        letters[wire] |= BITS[letter]
    for matrix, wires in operator.blocks:
        is_diagonal = matrix.count_nonzero() == np.count_nonzero(matrix.diagonal())
        for place in wires:
            letters[place] |= BITS["Z"] if is_diagonal else UNKNOWN  # type: ignore[index]
    return tuple(letters.items())
