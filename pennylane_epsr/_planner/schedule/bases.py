"""Measurement bases: qubit-wise commuting groups of terms, with Z on their free wires."""

from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

from ..bitsets import Terms, members, set_of
from ..cones.colouring import colours
from ..paulis.tableau import Clifford, Tableau, Wire, Word
from ..records.measurements import OUTCOMES, PAULI, Term

OTHERS = {"X": "YZ", "Y": "XZ", "Z": "XY"}


class Readout(NamedTuple):
    """The gates before a measurement. With none, each term is measured as it stands.

    Attributes:
        images: the sign and the word that each term has after the gates.
        noise_cones: for each wire of the gates, the terms that their noise would tie to it.
    """

    gates: tuple[Clifford, ...] = ()
    images: Mapping[int, tuple[int, Word]] = {}
    noise_cones: Mapping[Wire, Terms] = {}


AS_IT_STANDS = Readout()


class Basis(NamedTuple):
    """One way to measure a circuit.

    Attributes:
        letters: the letter in which each wire is measured, after the readout.
        owns: the terms that this basis measures.
        covers: all terms that could be read in this basis.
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
    kinds = [PAULI if joins_outcomes and term.kind == OUTCOMES else term.kind for term in terms]
    of_kind: dict[Hashable, Terms] = defaultdict(int)
    for index, kind in enumerate(kinds):
        of_kind[kind] |= 1 << index
    tableau = Tableau.of(term.word for term in terms)

    def fitting(word: Word, kind: Hashable) -> Terms:
        return of_kind[kind] & ~tableau.differing(word)

    # PennyLane takes first the words that clash with the most others.
    indices = range(len(terms))
    by_clashes = sorted(indices, key=lambda k: fitting(terms[k].word, kinds[k]).bit_count())
    theirs = _first_fit(terms, kinds, by_clashes)
    groups = min(theirs, _first_fit(terms, kinds, indices), key=len)

    free = {wire: "Z" for term in terms for wire, _ in term.word}
    bases = []
    for group in groups:
        letters = free | {wire: letter for index in group for wire, letter in terms[index].word}
        bases.append(
            Basis(letters, set_of(group), fitting(tuple(letters.items()), kinds[group[0]]))
        )
    return Grouping(tuple(bases), len(theirs))


def qubit_wise_groups(words: Sequence[Word]) -> list[list[int]]:
    """The indices of the words in each of their bases."""
    return [members(basis.owns) for basis in find_bases(tuple(map(Term, words)), True).bases]


def _first_fit(
    terms: Sequence[Term], kinds: Sequence[Hashable], order: Sequence[int]
) -> list[list[int]]:
    """A word reads its letter on each wire, and disturbs the other two. Kinds are kept apart."""

    def cone(index: int) -> tuple[Sequence[Hashable], Sequence[Hashable]]:
        kind, word = kinds[index], terms[index].word
        reads = [(kind, wire, letter) for wire, letter in word]
        return reads, [(kind, wire, other) for wire, letter in word for other in OTHERS[letter]]

    groups: dict[Hashable, list[int]] = defaultdict(list)
    for index, colour in zip(order, colours(map(cone, order)), strict=True):
        groups[kinds[index], colour].append(index)
    return list(groups.values())
