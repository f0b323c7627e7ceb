"""A circuit, taken apart as far as a cut needs: each element has at most one angle that moves."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.ops import Adjoint, Controlled

from pennylane_epsr._bridge.frameworks.values import Wire
from pennylane_epsr._bridge.gates.batching import batch_size_of
from pennylane_epsr._bridge.gates.cnots import cnots
from pennylane_epsr._bridge.gates.inverses import has_inverse, inverse_cnots
from pennylane_epsr._bridge.gates.wrappers import by_class, is_built_in, layers, with_base
from pennylane_epsr._bridge.tapes.circuit import Circuit

from ..cones.sweep import LAYERS, Footprint, footprints_of
from ..paulis.sums import Word
from ..paulis.tableau import Clifford, cliffords_of
from ..spectra.directions import Angle
from ..spectra.words import MOST_WIRES, pauli_generator

# These decompose into rotations whose angles are linear in their own.
SEVERAL_ANGLES = (qml.CRot, qml.Rot, qml.U2, qml.U3)

# An element's angle is Σ slope · the gate's parameter in a slot. This maps the slots to the slopes.
Slopes = Mapping[int, float]

# A sum of Pauli words, each with its coefficient.
Addends = tuple[tuple[Word, float], ...]


class Element(NamedTuple):
    """A gate, or a part of one, with no parameter's value.

    Attributes:
        stage: elements act in the order of their stages. Even ones hold Clifford gates. Odd ones
            hold all others, on separate wires.
        cliffords: what it is, if it is a Clifford gate.
        generators: for each angle that moves it by s, the words of the G in exp(i·s·G).
        has_batch: whether it is the first with a batch, and so must stay in every circuit.
    """

    stage: int
    footprint: Footprint
    cliffords: tuple[Clifford, ...]
    generators: tuple[tuple[Angle, Addends], ...]
    cnots: int
    inverse_cnots: int
    has_batch: bool


class StagedCircuit(NamedTuple):
    """All that reverse mode reads of a circuit.

    Attributes:
        head: the number of gates up to the last that cannot be undone. No cut falls among them.
        head_cnots: their two-qubit gates.
        elements: those of all later gates.
        readable: the angles whose whole effect the elements' generators hold.
    """

    head: int
    head_cnots: int
    elements: tuple[Element, ...]
    readable: frozenset[Angle]


class Anatomy(NamedTuple):
    """A staged, and for each gate after its head the operators of that gate's elements."""

    staged: StagedCircuit
    operators: Sequence[Sequence[Operator]]


NO_ANATOMY = Anatomy(StagedCircuit(0, 0, (), frozenset()), ())


def anatomy_of(circuit: Circuit) -> Anatomy:
    """The elements of a circuit."""
    split = [list(_split(op)) for op in circuit.ops]
    is_final = [not all(has_inverse(part) for part, _ in own) for own in split]
    head = max((place + 1 for place, own in enumerate(is_final) if own), default=0)
    slots: dict[int, list[int]] = defaultdict(list)
    for gate, slot in (angle for own in circuit.angles.values() for angle in own):
        slots[gate].append(slot)

    elements: list[Element] = []
    stages: dict[Wire, int] = defaultdict(int)
    needs_batch = circuit.batch is not None and not any(map(batch_size_of, circuit.ops[:head]))
    for gate in range(head, len(split)):
        for part, slopes in split[gate]:
            (footprint,) = footprints_of(part, len(elements))
            cliffords = cliffords_of(part.name, part.wires.labels) if is_built_in(part) else None
            wires = {*part.wires.labels, *(wire for wire, _ in footprint.letters)}
            reached = max((stages[wire] for wire in wires), default=0)
            stage = reached + reached % 2 + (cliffords is None)
            stages.update(dict.fromkeys(wires, stage))
            has_batch = needs_batch and batch_size_of(part) is not None and cliffords is None
            needs_batch &= not has_batch
            generators = tuple(_generators(part, slopes, [Angle(gate, k) for k in slots[gate]]))
            counts = cnots([part]), inverse_cnots(part)
            elements.append(
                Element(stage, footprint, cliffords or (), generators, *counts, has_batch)
            )
    readable = frozenset(angle for own in elements for angle, _ in own.generators)
    staged = StagedCircuit(head, cnots(circuit.ops[:head]), tuple(elements), readable)
    return Anatomy(staged, [[part for part, _ in own] for own in split[head:]])


def _generators(
    part: Operator, slopes: Slopes | None, angles: Sequence[Angle]
) -> Iterator[tuple[Angle, Addends]]:
    """Those of a gate's angles that move this part by a sum of Pauli words, with that sum."""
    for angle in angles:
        slot, slope = (angle.slot, 1.0) if slopes is None else (0, slopes.get(angle.slot, 0.0))
        if slope and (words := pauli_generator(part, slot)) is not None:
            yield angle, tuple([(word, slope * coefficient) for word, coefficient in words])


def _split(op: Operator) -> Iterator[tuple[Operator, Slopes | None]]:
    """A gate's parts. The slopes are None for one that is the gate itself."""
    if op.name in LAYERS and is_built_in(op):
        yield from ((own, {}) for part in op.decomposition() for own, _ in _split(part))
    elif type(op) in SEVERAL_ANGLES:
        yield from zip(_rotations(op), _slopes(op), strict=True)
    elif _is_wrapped_rotation(op):
        parts = [(with_base(op, part), slopes) for part, slopes in _split(op.base)]
        yield from parts[::-1] if isinstance(op, Adjoint) else parts
    else:
        yield op, None


def _is_wrapped_rotation(op: Operator) -> bool:
    """Whether this is one of `SEVERAL_ANGLES` under `qml.adjoint`, or under few controls."""
    *wrappers, gate = layers(op)
    is_narrow = len(op.wires) <= MOST_WIRES  # so that each of its parts has a generator in words
    is_simple = all(isinstance(own, (Adjoint, Controlled)) for own in wrappers)
    return type(gate) in SEVERAL_ANGLES and is_simple and is_narrow


def _rotations(op: Operator) -> list[Operator]:
    if len(op.data) < 2:
        return [op]
    return [rotation for part in op.decomposition() for rotation in _rotations(part)]


@by_class
def _slopes(op: Operator) -> list[Slopes]:
    def angles(point: Iterable[float]) -> list[float]:
        return [float(sum(own.data)) for own in _rotations(type(op)(*point, wires=op.wires))]

    units = np.eye(len(op.data))
    table = np.array(list(map(angles, units))) - angles(0 * units[0])
    return [{slot: float(slope) for slot, slope in enumerate(own) if slope} for own in table.T]
