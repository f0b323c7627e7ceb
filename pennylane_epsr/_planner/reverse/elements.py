"""A circuit in stages, taken apart as far as a cut needs: one angle at most moves each element."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache
from typing import Any, NamedTuple

from ..paulis.tableau import Clifford, Wire
from ..records.gates import Angle, Footprint, Gate, GateKind, GatePart
from ..spectra.words import WeightedWords, pauli_generator


class Element(NamedTuple):
    """A part of a gate, in its place in the circuit.

    Attributes:
        number: its index among all elements.
        stage: elements act in the order of their stages. Even ones hold Clifford gates. Odd ones
            hold all others, on separate wires.
        cliffords: what it is, if it is a Clifford gate.
        generators: for each angle that moves it by s, the words of the G in exp(i·s·G).
        has_batch: whether it is the first with a batch, and so must stay in every circuit.
    """

    number: int
    stage: int
    footprint: Footprint
    cliffords: tuple[Clifford, ...]
    generators: tuple[tuple[Angle, WeightedWords], ...]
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

    head: int = 0
    head_cnots: int = 0
    elements: tuple[Element, ...] = ()
    readable: frozenset[Angle] = frozenset()


def staged_circuit(gates: Sequence[Gate], angles: Iterable[Angle]) -> StagedCircuit:
    """The elements of some gates, of which these angles move."""
    is_final = [any(part.inverse_cnots is None for part in gate.parts) for gate in gates]
    head = max((position + 1 for position, final in enumerate(is_final) if final), default=0)
    angles_of: dict[int, list[Angle]] = defaultdict(list)
    for angle in angles:
        angles_of[angle.gate].append(angle)

    words_of = cache(lambda kind, slot: pauli_generator(kind.generators, slot))
    elements: list[Element] = []
    stages: dict[Wire, int] = defaultdict(int)
    needs_batch = not any(gate.has_batch for gate in gates[:head])
    for position in range(head, len(gates)):
        for part in gates[position].parts:
            (footprint,) = part.gate.footprints()
            wires = {*part.gate.wires, *(wire for wire, _ in footprint.letters)}
            reached = max((stages[wire] for wire in wires), default=0)
            stage = reached + reached % 2 + (part.cliffords is None)
            stages.update(dict.fromkeys(wires, stage))
            has_batch = needs_batch and part.gate.has_batch
            needs_batch &= not has_batch
            element = Element(
                number=len(elements),
                stage=stage,
                footprint=footprint,
                cliffords=part.cliffords or (),
                generators=tuple(_generators(part, angles_of[position], words_of)),
                cnots=part.gate.cnots,
                inverse_cnots=part.inverse_cnots or 0,
                has_batch=has_batch,
            )
            elements.append(element)
    readable = frozenset(angle for element in elements for angle, _ in element.generators)
    return StagedCircuit(head, sum(gate.cnots for gate in gates[:head]), tuple(elements), readable)


def _generators(
    part: GatePart,
    angles: Sequence[Angle],
    words_of: Callable[[GateKind, int], WeightedWords | None],
) -> Iterator[tuple[Angle, WeightedWords]]:
    """Those of a gate's angles that move this part by a sum of Pauli words, with that sum."""
    wires: Any = part.gate.wires
    for angle in angles:
        if part.slopes is None:
            slot, slope = angle.slot, 1.0
        else:
            slot, slope = 0, dict(part.slopes).get(angle.slot, 0.0)
        if slope and (words := words_of(part.gate.kind, slot)) is not None:
            placed = [
                (tuple([(wires[place], letter) for place, letter in word]), slope * coefficient)
                for word, coefficient in words
            ]
            yield angle, tuple(placed)
