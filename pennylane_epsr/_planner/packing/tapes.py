"""Which executions share a tape."""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import sparse

from pennylane_epsr._rules.checks import Integers

from ..bitsets import members
from ..calculus.demand import Reversal, Variant
from ..paulis.tableau import Clifford, Word
from ..records.gates import Move
from ..records.measurements import Observable, Term
from ..schedule.bases import find_bases
from ..schedule.cells import ColumnKind
from ..schedule.schedule import Schedule
from .stacking import ByGates, BySize, NoStacks, Stackable, Stacking

# With more bases than this, a simulator gets all bases of a circuit that have equal shots in one
# tape, and so simulates it only once for each of these few shot counts.
MANY_BASES, PACKED_COUNTS = 8, 5

# The executions of one circuit that one tape holds, by their indices in the schedule.
CircuitRuns = list[int]
Item = TypeVar("Item")


class PackedTape(NamedTuple):
    """What one tape holds: a stack of circuits, or one, each measured in the same bases.

    Attributes:
        circuits: the variants of each circuit.
        columns: for each basis, the columns that are measured in it.
        reads: the read behind each of those columns (a row) in each circuit, or −1 for none.
        portions: the portions of a shot vector that its executions serve.
        shots: their shots for each.
        branch: tells it from an equal tape that must not share its samples. Most have 0.
    """

    circuits: tuple[tuple[int, ...], ...]
    columns: dict[int, Integers]
    reads: Integers
    portions: tuple[int, ...]
    shots: tuple[int, ...]
    branch: int


@dataclass(frozen=True)
class Packing:
    """A schedule in tapes.

    Attributes:
        uses_word_means: whether each basis is measured by one `WordMeans`, and not column by
            column.
        read_columns: the column of each read.
        read_signs: the sign that its basis's readout gives it.
    """

    schedule: Schedule
    tapes: Sequence[PackedTape]
    uses_word_means: bool
    read_columns: Integers
    read_signs: Integers

    @property
    def size(self) -> int:
        """About how many numbers it holds."""
        return self.schedule.layout.size

    @property
    def columns(self) -> "Columns":
        """What its tapes measure."""
        demand, cells = self.schedule.layout.demand, self.schedule.layout.cells
        are_whole = cells.column_kind is ColumnKind.WHOLES
        return Columns(demand.terms, cells.columns, are_whole, demand.is_indivisible)

    @property
    def maps(self) -> Sequence[sparse.csc_matrix]:
        """For each portion, the weight of each read (a column) in each output (a row)."""
        return self.schedule.maps

    def without_branches(self) -> "Packing":
        """Put every tape in the branch of its forward pass, from which a cache can serve it.

        Nothing changes if the cache could then merge two of these tapes. The tapes must not be
        differentiated again, because the cache could merge their own shifted tapes.
        """
        runs = [
            (frozenset(self.changes(circuit).moves), packed.shots, packed.portions[0])
            for packed in self.tapes
            for circuit in packed.circuits
        ]
        are_shifts = all(_is_true_shift(move) for moves, _, _ in runs for move in moves)
        if not (are_shifts and len(set(runs)) == len(runs)):
            return self
        tapes = [each._replace(branch=branch_of_portion(each.portions[0])) for each in self.tapes]
        return replace(self, tapes=tapes)

    def changes(self, circuit: Sequence[int]) -> "CircuitChanges":
        """How one of a tape's circuits differs from the user's."""
        variants = self.schedule.layout.demand.variants
        reversals = [v for v in map(variants.__getitem__, circuit) if isinstance(v, Reversal)]
        turns = {reversal.term: reversal.angle for reversal in reversals}
        return CircuitChanges(
            moves_of(variants, circuit), reversals[0].cut if turns else None, turns
        )

    def exact_executions(self, joins_outcomes: bool) -> int:
        """The executions of one sample without shots. A stack measures all its circuits alike."""
        columns, count = self.columns, 0
        for packed in self.tapes:
            places = np.concatenate(list(packed.columns.values())).tolist()
            indices = sorted({term for place in places for term in columns.each[place].terms})
            terms = tuple(columns.terms[index] for index in indices)
            count += len(packed.circuits) * find_bases(terms, joins_outcomes).groups
        return count

    def readout(self, basis: int) -> Sequence[Clifford]:
        """The gates before a basis is measured."""
        return self.schedule.layout.bases[basis].readout.gates

    def letters(self, basis: int) -> Word:
        """The letter in which a basis measures each wire, after those gates."""
        return tuple(self.schedule.layout.bases[basis].letters.items())

    def words(self, basis: int, terms: Iterable[int]) -> tuple[Word, ...]:
        """What these terms have become after those gates, up to a sign."""
        layout = self.schedule.layout
        images = layout.bases[basis].readout.images
        return tuple([images[k][1] if images else layout.demand.terms[k].word for k in terms])


def branch_of_portion(place: int) -> int:
    """The branch of a forward pass, for an entry of a shot vector that runs by itself.

    It is negative, because a plan's own branches are positive. It skips -1, which has the same
    hash as -2 in Python.
    """
    return -1 - place if place else 0


def _is_true_shift(move: Move) -> bool:
    """Whether a move surely changes its gate.

    A channel's rule sets the strength to 0, and the user's own strength may be 0 already.
    """
    return move.scale == 1 and abs(math.remainder(move.shift, math.tau)) > 1e-6


class Columns(NamedTuple):
    """Sums of terms that are each measured as one.

    Attributes:
        are_whole: whether they are the whole observables.
        is_indivisible: whether those must be measured as they are written.
    """

    terms: Sequence[Term]
    each: Sequence[Observable]
    are_whole: bool = True
    is_indivisible: bool = True


class CircuitChanges(NamedTuple):
    """Moves of some angles or, in reverse mode, the cut and the turn about each of some terms."""

    moves: Sequence[Move]
    cut: int | None
    turns: Mapping[int, float]


def pack(schedule: Schedule, uses_word_means: bool, stacking: Stacking) -> Packing:
    """Which of a schedule's executions share a tape."""
    layout, executions = schedule.layout, schedule.executions
    settings = [layout.settings[execution.setting] for execution in executions]
    read_columns = layout.cells.places.astype(np.int32)[schedule.read_cells]
    starts = schedule.starts.tolist()
    covered = [np.array(members(basis.covers)) for basis in layout.bases] if uses_word_means else []

    def columns_of(index: int) -> Integers:
        return read_columns[starts[index] : starts[index + 1]]

    def kind_of(index: int) -> Hashable:
        """Equal for executions that differ only in their angles, or in the letters measured."""
        execution = executions[index]
        variants = map(layout.demand.variants.__getitem__, settings[index].variants)
        turns = sorted((v.cut, v.term) for v in variants if isinstance(v, Reversal))
        gates = layout.bases[settings[index].basis].readout.gates
        return (
            execution.portions,
            execution.shots,
            execution.repeat,
            layout.replicas[execution.setting],
            gates,
            *turns,
        )

    def packed_tape(circuit_runs: list[CircuitRuns]) -> PackedTape:
        columns, reads = {}, []
        for indices in zip(*circuit_runs, strict=True):  # those in one basis
            basis, each = settings[indices[0]].basis, list(map(columns_of, indices))
            columns[basis] = covered[basis] if uses_word_means else _distinct(each)
            reads.append(_reads(columns[basis], each, [starts[index] for index in indices]))
        circuits = tuple(settings[runs[0]].variants for runs in circuit_runs)
        joined = np.concatenate(reads) if len(reads) > 1 else reads[0]
        first = executions[circuit_runs[0][0]]
        branch = 2 * first.repeat + int(layout.replicas[first.setting])
        return PackedTape(circuits, columns, joined, first.portions, first.shots, branch)

    def stacked(stacking: ByGates | BySize) -> Iterator[list[CircuitRuns]]:
        keyed = (
            ((kind_of(runs[0]), *(settings[i].basis for i in runs)), runs) for runs in circuit_runs
        )
        for alike in _grouped(keyed):
            moves = [moves_of(layout.demand.variants, settings[runs[0]].variants) for runs in alike]
            columns = [
                read_columns[:0] if uses_word_means else columns_of(runs[0]) for runs in alike
            ]
            shots = sum(executions[alike[0][0]].shots)
            for stack in stacking.stacks(list(map(Stackable, moves, columns)), shots):
                yield [alike[place] for place in stack]

    indices = range(len(executions))
    circuit_runs = _grouped(
        ((settings[i].variants, kind_of(i)) if uses_word_means else i, i) for i in indices
    )
    stacks = (
        [[runs] for runs in circuit_runs] if isinstance(stacking, NoStacks) else stacked(stacking)
    )
    signs = np.ones(len(read_columns), dtype=np.int8)
    for index, setting in enumerate(settings):
        if images := layout.bases[setting.basis].readout.images:
            signs[starts[index] : starts[index + 1]] = [
                images[column][0] for column in columns_of(index).tolist()
            ]
    return Packing(
        schedule, list(map(packed_tape, sorted(stacks))), uses_word_means, read_columns, signs
    )


def moves_of(variants: Sequence[Variant], circuit: Sequence[int]) -> list[Move]:
    """Two shifts of a circuit can move the same angle, but only one that reaches neither term."""
    return list({move.angle: move for index in circuit for move in variants[index].moves}.values())


def _grouped(pairs: Iterable[tuple[Hashable, Item]]) -> list[list[Item]]:
    groups = defaultdict(list)
    for key, item in pairs:
        groups[key].append(item)
    return list(groups.values())


def _distinct(each: list[Integers]) -> Integers:
    return np.unique(np.concatenate(each)) if len(each) > 1 else each[0]


def _reads(measured: Integers, each: list[Integers], starts: list[int]) -> Integers:
    """The read of each measured column in each circuit, whose own reads begin at `starts`."""
    if measured is each[0]:
        return np.arange(starts[0], starts[0] + len(measured), dtype=np.int32)[:, None]
    reads = np.full((len(measured), len(each)), -1, dtype=np.int32)
    for place, (columns, start) in enumerate(zip(each, starts, strict=True)):
        reads[measured.searchsorted(columns), place] = np.arange(start, start + len(columns))
    return reads
