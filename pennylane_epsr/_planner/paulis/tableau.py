"""Many Pauli words, as Clifford gates turn them into others."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple, TypeAlias

from ..bitsets import members, union

# The label of a wire.
Wire: TypeAlias = Hashable

# A Pauli word, as the letter on each of its wires.
Word = tuple[tuple[Wire, str], ...]


class Clifford(NamedTuple):
    """One of the gates "H", "S" and "CNOT"."""

    name: str
    wires: tuple[Wire, ...]


def undone(gates: Sequence[Clifford]) -> list[Clifford]:
    """The inverse of some gates."""
    return [gate for gate in reversed(gates) for _ in range(3 if gate.name == "S" else 1)]


def onto_one_wire(word: Word) -> list[Clifford]:
    """Gates that turn a word into ±Z on its last wire, with a CNOT for each of the others."""
    names = {"X": ["H"], "Y": ["S", "H"], "Z": []}
    turns = [Clifford(name, (wire,)) for wire, letter in word for name in names[letter]]
    return turns + [Clifford("CNOT", (a, b)) for (a, _), (b, _) in pairwise(word)]


@dataclass
class Tableau:
    """Signed Pauli words, by wire. Word k is bit k of each integer, so a gate acts on all at once.

    Attributes:
        x: for each wire, the words that have X or Y there.
        z: those that have Z or Y.
        minus: the words whose sign is −1.
    """

    x: dict[Wire, int] = field(default_factory=lambda: defaultdict(int))
    z: dict[Wire, int] = field(default_factory=lambda: defaultdict(int))
    minus: int = 0

    @classmethod
    def of(cls, words: Iterable[Word]) -> "Tableau":
        tableau = cls()
        for index, word in enumerate(words):
            tableau.add(index, word)
        return tableau

    def copy(self) -> "Tableau":
        return Tableau(defaultdict(int, self.x), defaultdict(int, self.z), self.minus)

    def add(self, index: int, word: Word) -> None:
        for wire, letter in word:
            self.x[wire] |= (letter != "Z") << index
            self.z[wire] |= (letter != "X") << index

    def apply(self, gates: Iterable[Clifford]) -> "Tableau":
        """Turn each word P into C·P·C†, for each gate C in turn."""
        x, z = self.x, self.z
        for gate in gates:
            a, b = gate.wires[0], gate.wires[-1]
            if gate.name == "CNOT":
                self.minus ^= x[a] & z[b] & ~(x[b] ^ z[a])
                x[b] ^= x[a]
                z[a] ^= z[b]
            else:
                self.minus ^= x[a] & z[a]
                x[a], z[a] = (z[a], x[a]) if gate.name == "H" else (x[a], z[a] ^ x[a])
        return self

    @property
    def wires(self) -> list[Wire]:
        return list({**self.x, **self.z})

    def holders(self, wire: Wire) -> dict[str, int]:
        """The words with each letter on a wire."""
        x, z = self.x[wire], self.z[wire]
        return {"Z": z & ~x, "X": x & ~z, "Y": x & z}

    def clashing(self, wire: Wire, letter: str) -> int:
        """The words that have another letter on this wire."""
        return (self.x[wire] if letter != "X" else 0) ^ (self.z[wire] if letter != "Z" else 0)

    def anticommuting(self, word: Word) -> int:
        """The words that do not commute with this one."""
        clashes = 0
        for wire, letter in word:
            clashes ^= self.clashing(wire, letter)
        return clashes

    def differing(self, word: Word) -> int:
        """The words that have another letter than this one on some wire."""
        return union(self.clashing(wire, letter) for wire, letter in word)

    def words(self, chosen: int) -> dict[int, tuple[int, Word]]:
        """The sign and the letters of each of these words."""
        letters: dict[int, list[tuple[Wire, str]]] = {index: [] for index in members(chosen)}
        for wire in self.wires:
            if (self.x[wire] | self.z[wire]) & chosen:
                for letter, holders in self.holders(wire).items():
                    for index in members(holders & chosen):
                        letters[index].append((wire, letter))
        minus = set(members(self.minus & chosen))
        return {
            index: (-1 if index in minus else 1, tuple(word)) for index, word in letters.items()
        }
