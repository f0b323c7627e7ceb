"""Measurement bases: qubit-wise commuting groups of terms, with Z on their free wires."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

from ..bitsets import Terms, lowest, set_of, union
from ..paulis.sums import Wire, Word
from ..paulis.tableau import Clifford
from ..records.measurements import OUTCOMES, PAULI, Term

# A term's kind acts as its letter on one more wire, which keeps different kinds apart.
KIND = object()

Spelling = Sequence[tuple[Wire, Hashable]]


class Readout(NamedTuple):
    """The gates before a measurement. With none, each term is measured as it stands.

    Attributes:
        images: the sign and the word that each term has after the gates.
        feeling: for each wire of the gates, the terms that their noise would tie to it.
    """

    gates: tuple[Clifford, ...] = ()
    images: Mapping[int, tuple[int, Word]] = {}
    feeling: Mapping[Wire, Terms] = {}


AS_IT_STANDS = Readout()


class Basis(NamedTuple):
    """One way to measure a circuit.

    Attributes:
        letters: the letter in which each wire is measured, after the readout.
        owns: the terms that were put here.
        covers: all that can be read here.
        multiplicity: the number of bases that the device makes of it, if it gets whole sums.
    """

    letters: Mapping[Wire, str]
    owns: Terms
    covers: Terms
    multiplicity: int = 1
    readout: Readout = AS_IT_STANDS


class Grouping(NamedTuple):
    """The bases of some terms, and the number of groups that PennyLane measures them in."""

    bases: tuple[Basis, ...]
    groups: int


@lru_cache(maxsize=256)
def find_bases(terms: tuple[Term, ...], joins_outcomes: bool) -> Grouping:
    """Bases that cover all terms, with no matrix over the terms.

    Args:
        terms: the terms.
        joins_outcomes: whether the device reads `probs` and Pauli words from the same shots.
    """
    kinds: dict[Hashable, Hashable] = {OUTCOMES: PAULI} if joins_outcomes else {}
    spellings = [(*term.word, (KIND, kinds.get(term.kind, term.kind))) for term in terms]
    clashes = _Clashes()
    for index, spelling in enumerate(spellings):
        clashes.add(spelling, 1 << index)
    # PennyLane takes first the words that clash with the most others.
    by_clashes = sorted(range(len(terms)), key=lambda k: -clashes.of(spellings[k]).bit_count())
    theirs = _first_fit(spellings, by_clashes)
    groups = min(theirs, _first_fit(spellings, range(len(terms))), key=len)
    free = {wire: "Z" for term in terms for wire, _ in term.word}
    bases = []
    for group in groups:
        letters = free | {wire: letter for index in group for wire, letter in terms[index].word}
        covers = (1 << len(terms)) - 1 & ~clashes.of([*letters.items(), spellings[group[0]][-1]])
        bases.append(Basis(letters, set_of(group), covers))
    return Grouping(tuple(bases), len(theirs))


class _Clashes:
    """Sets of words, as bits, indexed by wire and letter."""

    def __init__(self) -> None:
        self._holders: dict[Wire, dict[Hashable, int]] = defaultdict(lambda: defaultdict(int))

    def add(self, spelling: Spelling, bit: int) -> None:
        for wire, letter in spelling:
            self._holders[wire][letter] |= bit

    def of(self, spelling: Spelling) -> int:
        """Those that have another letter on one of these wires."""
        return union(
            bits
            for wire, letter in spelling
            for other, bits in self._holders[wire].items()
            if other != letter
        )


def _first_fit(spellings: Sequence[Spelling], order: Iterable[int]) -> list[list[int]]:
    groups: list[list[int]] = []
    clashes = _Clashes()
    for index in order:
        first_free = lowest(~clashes.of(spellings[index]))
        if first_free == len(groups):
            groups.append([])
        groups[first_free].append(index)
        clashes.add(spellings[index], 1 << first_free)
    return groups
