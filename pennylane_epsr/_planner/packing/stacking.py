"""Which circuits run as the entries of one broadcast tape."""

import math
from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import NamedTuple

from pennylane_epsr._rules.checks import Integers

from ..records.gates import Move

# A stack's states take at most this many bytes, and so do its samples, unless it holds one circuit.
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


class ByGates(NamedTuple):
    """Circuits that shift the same gates share a tape, if these are among `gates`."""

    gates: frozenset[int]

    def stacks(self, circuits: Sequence[Stackable], shots: int) -> list[list[int]]:
        """The places of the circuits in each tape. They have the same bases and these shots."""
        stacks: dict[Hashable, list[int]] = defaultdict(list)
        for place, circuit in enumerate(circuits):
            key = tuple(move.angle for move in circuit.moves), circuit.columns.tobytes()
            is_stacked = circuit.moves and _can_stack(circuit.moves, self.gates)
            stacks[key if is_stacked else place].append(place)
        return list(stacks.values())


class BySize(NamedTuple):
    """As many circuits as fit share a tape, if they shift only `gates`.

    Attributes:
        amplitudes: the numbers in one state.
        wires: the bits in one shot.
        batch: the size of the user's batch, which each circuit runs whole.
    """

    gates: frozenset[int]
    amplitudes: int
    wires: int
    batch: int

    def stacks(self, circuits: Sequence[Stackable], shots: int) -> list[list[int]]:
        most = self.most(len(circuits), shots)
        fits = [_can_stack(circuit.moves, self.gates) for circuit in circuits]
        # The gates before a stack's first shift run once, so those that start alike go together.
        order = sorted(
            (place for place, does_fit in enumerate(fits) if does_fit),
            key=lambda place: min((m.angle.gate for m in circuits[place].moves), default=math.inf),
        )
        widest = max(FEW_COLUMNS, 2 * max(len(circuit.columns) for circuit in circuits))
        stacks, measured = (
            [[place] for place, does_fit in enumerate(fits) if not does_fit],
            set[int](),
        )
        for count, place in enumerate(order):
            measured.update(circuits[place].columns.tolist())
            if not count or len(stacks[-1]) == most or len(measured) > widest:
                stacks.append([])
                measured = set(circuits[place].columns.tolist())
            stacks[-1].append(place)
        return stacks

    def most(self, count: int, shots: int) -> int:
        """The circuits in one stack, if so many in all are cut evenly."""
        if self.wires * shots > MOST_BITS:
            return 1
        by_state = STATE_BYTES // (16 * self.amplitudes)
        by_samples = SAMPLE_BYTES // (8 * max(self.wires * shots, 1))
        most = min(by_state, by_samples, MOST_ENTRIES) // self.batch
        return math.ceil(count / math.ceil(count / max(most, 1)))


Stacking = NoStacks | ByGates | BySize


def _can_stack(moves: Sequence[Move], gates: frozenset[int]) -> bool:
    return all(move.scale == 1 and move.angle.gate in gates for move in moves)
