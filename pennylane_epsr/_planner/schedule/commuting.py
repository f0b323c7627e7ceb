"""Bases for words that commute, though not wire by wire. A few Clifford gates come before each."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Sequence
from functools import cache, lru_cache
from itertools import combinations

from ..bitsets import Terms, lowest, members, set_of, union
from ..paulis.tableau import Clifford, Tableau, Wire, Word, onto_one_wire
from ..records.measurements import PAULI, Term
from .bases import AS_IT_STANDS, Basis, Readout, find_bases

# Among more wires than this, only pairs are searched for a short word that commutes with a group.
SEARCHED_WIRES = 24


@lru_cache(maxsize=8)
def commuting_bases(
    terms: tuple[Term, ...], sizes: tuple[float, ...], most: float, joins_outcomes: bool
) -> tuple[Basis, ...]:
    """Bases that cover all terms, with at most `most` CNOTs each.

    Each starts from the largest term that is left, and takes the next largest that commute with it.
    Large terms then share their shots, which lowers the variance more than fewer groups would.
    """
    paulis = [index for index, term in enumerate(terms) if term.kind == PAULI]
    order = sorted(paulis, key=lambda index: -sizes[index])
    words = [terms[index].word for index in order]
    tableau, left, bases = Tableau.of(words), (1 << len(words)) - 1, []
    while left:
        group, fitting = [], left
        while fitting:
            group.append(lowest(fitting))
            fitting &= ~tableau.anticommuting(words[group[-1]]) & ~(1 << group[-1])
        size, gates = _affordable([words[rank] for rank in group], most)
        turned = tableau.copy().apply(gates)
        letters, covers = _filled(turned, group[:size], left, len(words))
        images = {order[rank]: image for rank, image in turned.words(covers).items()}
        readout = Readout(gates, images, _noise_cones(gates, images)) if gates else AS_IT_STANDS
        owns = set_of(order[rank] for rank in members(covers & left))
        bases.append(Basis(letters, owns, set_of(images), readout=readout))
        left &= ~covers

    others = sorted(set(range(len(terms))) - set(paulis))
    for basis in find_bases(tuple(terms[index] for index in others), joins_outcomes).bases:
        owns, covers = (
            set_of(others[k] for k in members(held)) for held in (basis.owns, basis.covers)
        )
        bases.append(Basis(basis.letters, owns, covers))
    return tuple(bases)


def diagonalising(words: Sequence[Word], most: float) -> tuple[Clifford, ...] | None:
    """Gates after which these commuting words have one letter a wire. None if `most` CNOTs fail.

    Any word that commutes with all of them is turned into Z on one wire. They can then hold only Z
    there, and that wire is done.
    """
    tableau, gates, count = Tableau.of(words), [], 0
    wires = tableau.wires
    while wires := [w for w in wires if sum(map(bool, tableau.holders(w).values())) > 1]:
        pivot = _short_commuting(tableau, wires, len(words))
        if (count := count + len(pivot) - 1) > most:
            return None
        gates += (step := onto_one_wire(pivot))
        tableau.apply(step)
    return tuple(gates)


def _affordable(words: Sequence[Word], most: float) -> tuple[int, tuple[Clifford, ...]]:
    """How many of these words, from the first on, `most` CNOTs can read, and the gates."""
    gates = cache(lambda size: diagonalising(words[:size], most))
    size = len(words)
    if gates(size) is None:
        size = bisect_left(range(1, size), True, key=lambda count: gates(count) is None)
    return size, gates(size) or ()


def _short_commuting(tableau: Tableau, wires: Sequence[Wire], count: int) -> Word:
    """A short word on these wires that commutes with all words: its letters' clashes cancel."""
    singles: list[tuple[Word, int]] = [
        (((w, p),), tableau.clashing(w, p)) for w in wires for p in "ZXY"
    ]
    seen: dict[int, Word] = {}
    for word, clashes in singles:
        if (other := seen.setdefault(clashes, word)) != word:
            return other + word
    if len(wires) <= SEARCHED_WIRES:
        pairs = [
            (a + b, s ^ t) for (a, s), (b, t) in combinations(singles, 2) if a[0][0] != b[0][0]
        ]
        for is_kept in (False, True):  # three letters, and then four
            for word, clashes in pairs:
                other = seen.setdefault(clashes, word) if is_kept else seen.get(clashes, word)
                if dict(word).keys().isdisjoint(dict(other)):
                    return other + word
    # On the other wires they have one letter, so what a word has on these commutes with all.
    rest = Tableau({w: tableau.x[w] for w in wires}, {w: tableau.z[w] for w in wires})
    return min((word for _, word in rest.words((1 << count) - 1).values() if word), key=len)


def _filled(
    turned: Tableau, group: Sequence[int], left: Terms, count: int
) -> tuple[dict[Wire, str], Terms]:
    """The letters for a group and the largest other terms that fit, and all that they read."""
    letters, covers, waiting = dict.fromkeys(turned.wires, "Z"), (1 << count) - 1, set_of(group)
    free = set(letters)
    while waiting:
        for _, word in turned.words(waiting).values():
            for wire, letter in word:
                if wire in free:
                    letters[wire] = letter
                    covers &= ~turned.clashing(wire, letter)
                    free.remove(wire)
        # Only a term on a free wire would choose another letter.
        rest = covers & left & union(turned.x[wire] | turned.z[wire] for wire in free)
        waiting = rest & -rest
    return letters, covers & ~union(turned.clashing(wire, "Z") for wire in free)


def _noise_cones(
    gates: Sequence[Clifford], images: dict[int, tuple[int, Word]]
) -> dict[Wire, Terms]:
    """For each wire, the terms that noise in these gates would make depend on it."""
    noise_cones: dict[Wire, Terms] = defaultdict(int)
    for term, (_, word) in images.items():
        for wire, _ in word:
            noise_cones[wire] |= 1 << term
    touched: set[Wire] = set()
    for gate in reversed(gates):
        wires = gate.wires
        noise_cones.update(dict.fromkeys(wires, union(noise_cones[wire] for wire in wires)))
        touched.update(wires)
    return {wire: noise_cones[wire] for wire in touched}
