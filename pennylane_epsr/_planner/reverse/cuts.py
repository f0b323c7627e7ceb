"""Where each word of each generator can be read, and a choice of few cuts and bases for them.

Cut c lies after the elements of stage c. The Clifford gates after the last cut never run: they turn
the observable's terms into other words instead.
"""

import heapq
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from pennylane_epsr._rules.checks import Integers

from ..bitsets import EVERYTHING, Terms, members, set_of, union
from ..cones.sweep import cones_of
from ..paulis.tableau import Tableau, Word, undone
from ..records.gates import BITS, Angle
from ..records.measurements import PAULI, Support, Term
from .elements import Element, StagedCircuit

# A set of the generators' words, as bits.
Words = int


class GeneratorWord(NamedTuple):
    """coefficient · one word of a generator, and the terms that its element reaches."""

    coefficient: float
    reach: Terms


class Cut(NamedTuple):
    """One place to cut the circuit.

    Attributes:
        tableau: what the generators' words have become there.
        words: those that can be read there, within the limit on growth.
        before: the two-qubit gates before it.
        after: for each term, those of its cone and of the turn, there and back.
    """

    tableau: Tableau
    words: Words
    before: int
    after: Integers


class CutTable(NamedTuple):
    """All cuts of a circuit.

    Attributes:
        turned: each term as a sign and a word, before the last Clifford gates.
        words: the generators' words, by their numbers.
        of_angle: the numbers of each angle's words, if all of them can be read at some cut.
    """

    turned: Mapping[int, tuple[int, Word]]
    words: Sequence[GeneratorWord]
    of_angle: Mapping[Angle, Sequence[int]]
    cuts: Sequence[Cut]


class ReversePass(NamedTuple):
    """What the executions in reverse have in common.

    Attributes:
        turned: each term as a sign and a word, before the last Clifford gates.
        reach: the terms that each element reaches.
    """

    staged: StagedCircuit
    turned: Mapping[int, tuple[int, Word]]
    reach: Sequence[Terms]

    def places(self) -> Iterator[tuple[int, Terms]]:
        """Each element's stage, and the terms in whose executions it must run."""
        for element in self.staged.elements:
            yield element.stage, EVERYTHING if element.has_batch else self.reach[element.number]


def reverse_pass(staged: StagedCircuit, terms: Sequence[Term], cones: str) -> ReversePass:
    """The way back from these terms, under one setting of the option `cones`."""
    last, every = _last_stage(staged), (1 << len(terms)) - 1
    final = [gate for e in staged.elements if e.stage > last for gate in e.cliffords]
    paulis = [term.word if term.kind == PAULI else () for term in terms]
    turned = Tableau.of(paulis).apply(undone(final)).words(every)
    supports = [Support(tuple((w, BITS[p]) for w, p in word)) for _, word in turned.values()]
    footprints = [[e.footprint] if e.stage <= last else [] for e in staged.elements]
    reach = cones_of(footprints, supports, cones).reach
    return ReversePass(staged, turned, [reached & every for reached in reach])


def cut_table(staged: StagedCircuit, terms: Sequence[Term], cones: str, most: float) -> CutTable:
    """The cuts at which an execution has at most `most` two-qubit gates."""
    way = reverse_pass(staged, terms, cones)
    turned, reach = way.turned, way.reach
    stages: list[list[Element]] = [[] for _ in range(_last_stage(staged) + 1)]
    for element in staged.elements:
        if element.stage < len(stages):
            stages[element.stage].append(element)
    words: list[GeneratorWord] = []
    of_angle: dict[Angle, list[int]] = defaultdict(list)
    moved = []
    for tableau, alive, born in _swept(stages, reach):
        moved.append((tableau, alive))
        for angle, word in born:
            of_angle[angle].append(len(words))
            words.append(word)
    alike: dict[Terms, Words] = defaultdict(int)
    for number, word in enumerate(words):
        alike[word.reach] |= 1 << number

    cuts = []
    turns = np.array([2 * max(len(word) - 1, 0) for _, word in turned.values()])
    for (tableau, alive), (before, after) in zip(
        moved, _lengths(stages, reach, turns), strict=True
    ):
        before += staged.head_cnots
        too_long = set_of(np.flatnonzero(before + after > most).tolist())
        barred = (
            union(of_terms for terms, of_terms in alike.items() if terms & too_long)
            if too_long
            else 0
        )
        cuts.append(Cut(tableau, alive & ~barred, before, after))
    somewhere = union(cut.words for cut in cuts)
    readable = {a: of_angle[a] for a in staged.readable if not set_of(of_angle[a]) & ~somewhere}
    return CutTable(turned, words, readable, cuts)


def cover(cuts: Sequence[Cut], words: Words) -> list[tuple[int, Words]]:
    """Few cuts and qubit-wise bases for these words: the fullest first, and then the latest."""
    queue = [(-(cut.words & words).bit_count(), -index) for index, cut in enumerate(cuts)]
    heapq.heapify(queue)
    groups = []
    while words:
        index = -heapq.heappop(queue)[1]
        together = _qubit_wise(cuts[index].tableau, cuts[index].words & words)
        size = together.bit_count()
        if size and (not queue or (-size, -index) <= queue[0]):
            groups.append((index, together))
            words &= ~together
            size = (cuts[index].words & words).bit_count()
        if size:
            heapq.heappush(queue, (-size, -index))
    return groups


def _last_stage(staged: StagedCircuit) -> int:
    return max((element.stage for element in staged.elements if element.stage % 2), default=-1)


def _qubit_wise(tableau: Tableau, words: Words) -> Words:
    """Many of these words that one basis reads. Each wire takes its commonest letter."""
    for wire in tableau.wires:
        sizes = {
            letter: (holders & words).bit_count()
            for letter, holders in tableau.holders(wire).items()
        }
        words &= ~tableau.clashing(wire, max(sizes, key=sizes.__getitem__))
    return words


def _swept(
    stages: Sequence[Sequence[Element]], reach: Sequence[Terms]
) -> Iterator[tuple[Tableau, Words, list[tuple[Angle, GeneratorWord]]]]:
    """For each cut: the words there, those that could be moved so far, and those that are new."""
    tableau, alive, count = Tableau(), 0, 0
    for cliffords, others in zip(stages[::2], stages[1::2], strict=True):
        tableau.apply(gate for element in cliffords for gate in element.cliffords)
        born, early, blocked = [], 0, 0
        for element in others:
            for wire, bits in element.footprint.letters:
                letters = [letter for letter, bit in BITS.items() if bits & bit]
                blocked |= union(tableau.clashing(wire, letter) for letter in letters)
            terms = reach[element.number]
            for angle, addends in element.generators if terms else ():
                generator = Tableau.of(word for word, _ in addends)
                # Words that commute with each other commute with their gate, and can precede it.
                if not any(generator.anticommuting(word) for word, _ in addends):
                    early |= (1 << len(addends)) - 1 << count
                for word, coefficient in addends:
                    tableau.add(count, word)
                    born.append((angle, GeneratorWord(coefficient, terms)))
                    count += 1
        new = (1 << len(born)) - 1 << count - len(born)
        there = tableau.copy()
        yield there, alive | early, born
        alive = alive & ~blocked | new
        yield there, alive, []


def _lengths(
    stages: Sequence[Sequence[Element]], reach: Sequence[Terms], turns: Integers
) -> list[tuple[int, Integers]]:
    """For each cut, the two-qubit gates before it, and each term's after it."""
    before, after, lengths = sum(element.cnots for stage in stages for element in stage), turns, []
    for stage in reversed(stages):
        lengths.append((before, after))
        entangling = [element for element in stage if element.cnots or element.inverse_cnots]
        after = after.copy() if entangling else after
        for element in entangling:
            before -= element.cnots
            terms = slice(None) if element.has_batch else members(reach[element.number])
            after[terms] += element.cnots + element.inverse_cnots
    return lengths[::-1]
