"""Measurement bases: qubit-wise commuting groups of terms, with Z on their free wires."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from functools import lru_cache, reduce
from operator import or_
from typing import NamedTuple

from .._calculus.demand import OUTCOMES, PAULI, Term
from .._circuit.cones import Terms, set_of

# A term's kind acts as its letter on one more wire, which keeps different kinds apart.
KIND = object()

Word = Sequence[tuple[Hashable, Hashable]]


class Basis(NamedTuple):
    """A letter for each wire, the terms that were put here, and all that can be read here."""

    letters: dict[Hashable, Hashable]
    owns: Terms
    covers: Terms


class Bases(NamedTuple):
    """The bases of some terms, and the number of groups that PennyLane measures them in."""

    bases: tuple[Basis, ...]
    groups: int


@lru_cache(maxsize=256)
def find_bases(terms: tuple[Term, ...], joins_outcomes: bool) -> Bases:
    """Bases that cover all terms, with no matrix over the terms.

    Args:
        terms: the terms.
        joins_outcomes: whether the device reads `probs` and Pauli words from the same shots.
    """
    kinds: dict[Hashable, Hashable] = {OUTCOMES: PAULI} if joins_outcomes else {}
    words = [(*term.word, (KIND, kinds.get(term.kind, term.kind))) for term in terms]
    clashes = _Clashes()
    for index, word in enumerate(words):
        clashes.add(word, 1 << index)
    # PennyLane takes first the words that clash with the most others.
    by_clashes = sorted(range(len(words)), key=lambda k: -clashes.of(words[k]).bit_count())
    theirs = _first_fit(words, by_clashes)
    groups = min(theirs, _first_fit(words, range(len(words))), key=len)
    free = {wire: "Z" for term in terms for wire, _ in term.word}
    bases = []
    for group in groups:
        letters = free | {wire: letter for index in group for wire, letter in words[index]}
        covers = (1 << len(words)) - 1 & ~clashes.of(list(letters.items()))
        del letters[KIND]
        bases.append(Basis(letters, set_of(group), covers))
    return Bases(tuple(bases), len(theirs))


class _Clashes:
    """Sets of words, as bits, indexed by wire and letter."""

    def __init__(self) -> None:
        self._holders: dict[Hashable, dict[Hashable, int]] = defaultdict(lambda: defaultdict(int))

    def add(self, word: Word, bit: int) -> None:
        for wire, letter in word:
            self._holders[wire][letter] |= bit

    def of(self, word: Word) -> int:
        """Those that have another letter than `word` on one of its wires."""
        others = (
            bits
            for wire, letter in word
            for own, bits in self._holders[wire].items()
            if own != letter
        )
        return reduce(or_, others, 0)


def _first_fit(words: Sequence[Word], order: Iterable[int]) -> list[list[int]]:
    groups: list[list[int]] = []
    clashes = _Clashes()
    for index in order:
        taken = clashes.of(words[index])
        first_free = (~taken & (taken + 1)).bit_length() - 1
        if first_free == len(groups):
            groups.append([])
        groups[first_free].append(index)
        clashes.add(words[index], 1 << first_free)
    return groups
