"""A constant operator, as a sum of Pauli words and matrices."""

import hashlib
from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from pennylane.pauli import PauliSentence, PauliWord, pauli_decompose
from scipy import sparse
from scipy.linalg import norm

from .tableau import Tableau, Wire, Word

# How far from Hermitian an operator may be, relative to its size. It admits float32 rounding.
HERMITIAN_TOL = 1e-6

# A product of matrices that should be zero has entries below this.
ROUNDED_ZERO = 1e-14

# PennyLane's default for building a sparse matrix is a gigabyte, however small the matrix.
BUFFER_BYTES = 2**24

# Up to this many qubits, a dense matrix is diagonalised in under a second.
DENSE_QUBITS = 10


Block = tuple[sparse.csr_matrix, tuple[Wire, ...]]


@dataclass(frozen=True, eq=False, repr=False)
class OperatorSum:
    """Weighted Pauli words, plus a matrix on some wires for each part that is not one."""

    words: Mapping[PauliWord, Any] = field(default_factory=dict)
    blocks: tuple[Block, ...] = ()

    @classmethod
    def total(cls, terms: Iterable[tuple[complex, "OperatorSum"]]) -> "OperatorSum":
        """Σ weight · operator."""
        words: dict[PauliWord, Any] = defaultdict(float)
        blocks: list[Block] = []
        for weight, operator in terms:
            for word, coefficient in operator.words.items():
                words[word] += weight * coefficient
            blocks += [(weight * matrix, wires) for matrix, wires in operator.blocks]
        return cls(dict(words), tuple(blocks))

    @classmethod
    def projector(cls, bits: Mapping[Wire, int]) -> "OperatorSum":
        """The projector onto these values of some wires, in Pauli words."""
        total = cls({PauliWord({}): 1.0})
        for wire, value in bits.items():
            total = total @ cls({PauliWord({}): 0.5, PauliWord({wire: "Z"}): 0.5 - value})
        return total

    def __rmul__(self, weight: complex) -> "OperatorSum":
        return self.total([(weight, self)])

    def __matmul__(self, other: "OperatorSum") -> "OperatorSum":
        if not self.blocks and not other.blocks:
            return OperatorSum(dict(PauliSentence(self.words) @ PauliSentence(other.words)))
        wires = tuple(dict.fromkeys(self.wires + other.wires))
        left, right = self.matrix(wires), other.matrix(wires)
        is_dense = 10 * left.nnz > left.shape[0] ** 2  # then a sparse product is many times slower
        product = sparse.csr_matrix(left.toarray() @ right.toarray()) if is_dense else left @ right
        return OperatorSum(blocks=((product, wires),))

    def __deepcopy__(self, memo: Any) -> "OperatorSum":
        return self

    def __eq__(self, other: object) -> bool:
        return isinstance(other, OperatorSum) and self.content == other.content

    def __hash__(self) -> int:
        return hash(self.content)

    @cached_property
    def content(self) -> Hashable:
        """A value that two sums share only if every coefficient is the same."""
        blocks = tuple((_digest(matrix), matrix.dtype.str, wires) for matrix, wires in self.blocks)
        return frozenset(self.words.items()), blocks

    @cached_property
    def wires(self) -> tuple[Wire, ...]:
        """The wires that the sum acts on, in order of appearance."""
        supports = [*self.words, *(wires for _, wires in self.blocks)]
        return tuple(dict.fromkeys(wire for support in supports for wire in support))

    def on(self, wire_map: Mapping[Any, Wire]) -> "OperatorSum":
        """The same operator on other wires."""
        return OperatorSum(
            {word.map_wires(wire_map): c for word, c in self.words.items()},
            tuple((matrix, tuple(map(wire_map.get, wires))) for matrix, wires in self.blocks),
        )

    def numbered(self) -> "OperatorSum":
        """The same operator on the wires 0, 1, ..., so that equal ones are solved once."""
        return self.on({wire: index for index, wire in enumerate(self.wires)})

    def matrix(self, wires: Sequence[Wire]) -> sparse.csr_matrix:
        """The sparse matrix on these wires."""
        parts = [_expanded(matrix, support, wires) for matrix, support in self.blocks]
        if self.words or not parts:
            sentence = PauliSentence(self.words)
            parts.append(sentence.to_mat(list(wires), format="csr", buffer_size=BUFFER_BYTES))
        return sparse.csr_matrix(sum(parts[1:], parts[0]))

    def in_words(self) -> "OperatorSum":
        """The same operator, with each matrix written as Pauli words."""
        parts = [OperatorSum(self.words)]
        for matrix, wires in self.blocks:
            dense = matrix.toarray()
            words = pauli_decompose(dense, wire_order=wires, pauli=True, check_hermitian=False)
            parts.append(OperatorSum(dict(words)))
        return self.total((1, part) for part in parts)

    def without_offset(self) -> "OperatorSum":
        """The sum without its identity, and without the mean of any matrix that is mostly that."""
        words = {word: coefficient for word, coefficient in self.words.items() if word}
        return OperatorSum(words, tuple((_centred(m), wires) for m, wires in self.blocks))

    def with_units_as_offset(self) -> "OperatorSum":
        """The same operator, with each multiple of a unit matrix written as the empty word."""
        parts = [OperatorSum(self.words)]
        for matrix, wires in self.blocks:
            mean = matrix.trace() / matrix.shape[0]
            if mean and abs(_centred(matrix)).max() <= ROUNDED_ZERO * abs(mean):
                parts.append(OperatorSum({PauliWord({}): mean}))
            else:
                parts.append(OperatorSum(blocks=((matrix, wires),)))
        return self.total((1, part) for part in parts)

    def adjoint(self) -> "OperatorSum":
        """A†."""
        return OperatorSum(
            {word: c.conjugate() for word, c in self.words.items()},
            tuple((sparse.csr_matrix(m.conj().T), wires) for m, wires in self.blocks),
        )

    def hermitian_part(self) -> "OperatorSum":
        """(A + A†) / 2."""
        return OperatorSum(
            {word: float(np.real(c)) for word, c in self.words.items() if np.real(c) != 0},
            tuple((sparse.csr_matrix((m + m.conj().T) / 2), wires) for m, wires in self.blocks),
        )

    def as_generator(self, name: str) -> "OperatorSum":
        """The same with real weights, or an error that calls it `name`."""
        if not self.is_hermitian():
            raise ValueError(
                f"{name} is not Hermitian, or not finite, so it has no real frequencies."
            )
        return self.hermitian_part()

    def is_commuting(self) -> bool:
        """Whether it is made of Pauli words that all commute."""
        words = list(map(letters_of, self.words))
        return not self.blocks and not any(map(Tableau.of(words).anticommuting, words))

    def is_hermitian(self) -> bool:
        """Whether the sum is finite and Hermitian."""
        parts = [np.array([[*self.words.values(), 0]])]
        skews = [parts[0].imag]
        if self.blocks:
            parts += [matrix for matrix, _ in self.blocks]
            skews += [matrix - matrix.conj().T for matrix, _ in self.blocks]
        size = np.max([abs(part).max() for part in parts])
        return bool(np.isfinite(size) and all(abs(s).max() <= HERMITIAN_TOL * size for s in skews))

    def has_hermitian_total(self) -> bool:
        """Whether the sum is Hermitian, even if its single matrices are not, as in a commutator."""
        if self.is_hermitian():
            return True
        if not self.blocks:
            return False
        skew = (1j * self).hermitian_part()
        size = max(abs(matrix).max() for matrix, _ in self.blocks)
        return bool(abs(skew.matrix(skew.wires)).max() <= HERMITIAN_TOL * size + ROUNDED_ZERO)


def letters_of(word: PauliWord) -> Word:
    """One of PennyLane's words, as a tableau takes it."""
    return tuple(word.items())


def _digest(matrix: sparse.csr_matrix) -> bytes:
    arrays = matrix.data, matrix.indices, matrix.indptr
    return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).digest()


def _centred(matrix: sparse.csr_matrix) -> sparse.csr_matrix:
    """A small mean is left in, because taking it out would fill the diagonal of a projector."""
    size = matrix.shape[0]
    mean = matrix.trace() / size
    if abs(mean) * size**0.5 <= 0.75 * norm(matrix.data):
        return matrix
    return sparse.csr_matrix(matrix - mean * sparse.identity(size))


def _expanded(
    matrix: sparse.csr_matrix, support: Sequence[Wire], wires: Sequence[Wire]
) -> sparse.csr_matrix:
    """A matrix on the wires `support`, as one on `wires`.

    PennyLane's `expand_matrix` permutes a sparse matrix in a Python loop over all states. It takes
    80 times as long for two wires at the ends of 14.
    """
    if list(support) == list(wires):
        return matrix
    if matrix.shape[0] == 3 ** len(support):
        raise ValueError(
            f"A qutrit operator on wires {list(support)} meets one on other wires, as in `var` "
            "of a sum. Only qubits support that. Write the observable as one THermitian."
        )
    order = [*support, *(wire for wire in wires if wire not in support)]
    padded = sparse.kron(matrix, sparse.identity(2 ** (len(order) - len(support))), format="csr")
    states = np.arange(2 ** len(order)).reshape([2] * len(order))
    permutation = states.transpose([order.index(wire) for wire in wires]).ravel()
    return sparse.csr_matrix(padded[permutation][:, permutation])
