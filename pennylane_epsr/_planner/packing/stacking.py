"""Which circuits run as the entries of one broadcast tape."""

import math
from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import NamedTuple

from pennylane_epsr._rules.checks import Integers

from ..records.gates import Move

# Unless a stack holds one circuit, its states take at most the first number of bytes, and so do the
# matrices of any one of its gates. Its samples take at most the second number.
# Larger states leave the processor's cache, and are slower in a stack than alone.
STATE_BYTES, SAMPLE_BYTES = 2**22, 2**25


# With more bits in the shots of one circuit, sampling is all the work, and a stack only slows it.
MOST_BITS = 100_000


# Each shifted gate holds an angle for every entry, so the entries are bounded too.
MOST_ENTRIES = 4096


# A stack measures all that its circuits need: up to twice as much as one does, or this much.
FEW_COLUMNS = 16


class Stackable(NamedTuple):
    """A circuit, as far as stacks go: its moves, and the columns that it measures."""

    moves: Sequence[Move]
    columns: Integers


class NoStacks(NamedTuple):
    """Each circuit has a tape of its own."""


class StackableGate(NamedTuple):
    """The position of a gate that a stack may shift, and the numbers in the gate's matrix."""

    position: int
    matrix_size: int


class ByGates(NamedTuple):
    """Circuits that shift the same gates share a tape, if these are among `gates`.

    `amplitudes` holds the numbers in one state, or 0 if those are not known.
    """

    gates: frozenset[StackableGate]
    amplitudes: int = 0

    def stacks(self, circuits: Sequence[Stackable], shots: int) -> list[list[int]]:
        """The places of the circuits in each tape. They have the same bases and these shots."""
        sizes = _array_sizes(circuits, self.gates, self.amplitudes)
        alike: dict[Hashable, list[int]] = defaultdict(list)
        for place, circuit in enumerate(circuits):
            key = tuple(move.angle for move in circuit.moves), circuit.columns.tobytes()
            alike[key if circuit.moves and place in sizes else place].append(place)
        stacks = []
        for places in alike.values():
            most = max(_fitting(sizes.get(places[0], 0)), 1)
            stacks += [places[start : start + most] for start in range(0, len(places), most)]
        return stacks


class BySize(NamedTuple):
    """As many circuits as fit share a tape, if they shift only `gates`.

    Attributes:
        amplitudes: the numbers in one state, or in the matrix of a gate with the user's batch if
            that has more.
        wires: the bits in one shot.
        batch: the size of the user's batch, which each circuit runs whole.
    """

    gates: frozenset[StackableGate]
    amplitudes: int
    wires: int
    batch: int

    def stacks(self, circuits: Sequence[Stackable], shots: int) -> list[list[int]]:
        sizes = _array_sizes(circuits, self.gates, self.amplitudes)
        # Circuits that shift a wide gate go in smaller stacks, and leave the others as they are.
        most_of = {size: self.most(len(circuits), shots, size) for size in set(sizes.values())}
        by_most: dict[int, list[int]] = defaultdict(list)
        for place, size in sizes.items():
            by_most[most_of[size]].append(place)
        stacks = [[place] for place in range(len(circuits)) if place not in sizes]
        widest = max(FEW_COLUMNS, 2 * max(len(circuit.columns) for circuit in circuits))
        for most, places in by_most.items():
            stacks += _filled(circuits, places, most, widest)
        return stacks

    def most(self, count: int, shots: int, size: int) -> int:
        """The circuits in one stack, if `count` circuits with arrays of `size` are cut evenly."""
        if self.wires * shots > MOST_BITS:
            return 1
        by_samples = SAMPLE_BYTES // (8 * max(self.wires * shots, 1))
        most = min(_fitting(size), by_samples) // self.batch
        return math.ceil(count / math.ceil(count / max(most, 1)))


Stacking = NoStacks | ByGates | BySize


def _array_sizes(
    circuits: Sequence[Stackable], gates: frozenset[StackableGate], amplitudes: int
) -> dict[int, int]:
    """The numbers in the largest array of each circuit that can be stacked, by its place."""
    matrix_sizes, sizes = dict(gates), {}
    for place, circuit in enumerate(circuits):
        if all(move.scale == 1 and move.angle.gate in matrix_sizes for move in circuit.moves):
            of_gates = (matrix_sizes[move.angle.gate] for move in circuit.moves)
            sizes[place] = max([amplitudes, *of_gates])
    return sizes


def _fitting(size: int) -> int:
    """How many arrays of so many complex numbers a stack may hold."""
    return min(STATE_BYTES // (16 * max(size, 1)), MOST_ENTRIES)


def _filled(
    circuits: Sequence[Stackable], places: list[int], most: int, widest: int
) -> list[list[int]]:
    """Stacks of up to `most` of these circuits, each of which measures up to `widest` columns."""

    def first_shift(place: int) -> float:
        return min((move.angle.gate for move in circuits[place].moves), default=math.inf)

    stacks: list[list[int]] = []
    measured: set[int] = set()
    # The gates before a stack's first shift run once, so those that start alike go together.
    for place in sorted(places, key=first_shift):
        measured.update(circuits[place].columns.tolist())
        if not stacks or len(stacks[-1]) == most or len(measured) > widest:
            stacks.append([])
            measured = set(circuits[place].columns.tolist())
        stacks[-1].append(place)
    return stacks
