"""What a tape measures for the columns of a layout."""

from collections.abc import Hashable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.pauli import PauliWord

from .._calculus.demand import Observable, Term
from .._calculus.observables import Catalogue
from .._circuit.cones import members, set_of
from .._operators.sums import OperatorSum
from .bases import find_bases
from .layout import Column, restricted

Word = tuple[tuple[Hashable, str], ...]

# Without shots, a long sum is far quicker as a matrix: a dense one on few wires, or a sparse one.
MATRIX_TERMS, DENSE_WIRES, SPARSE_WIRES = 100, 7, 12


class Measured(NamedTuple):
    """A measurement, and what its result holds beyond its column."""

    measurement: Any
    offset: float = 0.0


def of_term(catalogue: Catalogue, term: int) -> Measured:
    """The measurement of one term."""
    opaque = catalogue.opaque.get(term)
    return Measured(_of_word(catalogue.terms[term].word) if opaque is None else opaque)


def of_column(
    catalogue: Catalogue, column: Column, is_as_written: bool, matrix_wires: int = 0
) -> Measured:
    """The measurement of a sum, which may be a matrix on up to `matrix_wires` wires.

    With `is_as_written` it is the user's own, if the column is the whole of that.
    """
    whole = catalogue.observables[column.observable]
    written = catalogue.written.get(column.observable)
    if is_as_written and written is not None and column.reads == set_of(whole.terms):
        return Measured(*written)
    observable = restricted(whole, column.reads) if column.reads else Observable((), ())
    if observable.weights == (1.0,):
        return of_term(catalogue, observable.terms[0])
    if catalogue.opaque.keys() & observable.terms:
        operators = [of_term(catalogue, term).measurement.obs for term in observable.terms]
        total = qml.Hamiltonian if is_as_written and len(operators) > 1 else qml.dot
        return Measured(qml.expval(total(observable.weights, operators)))
    words = tuple(catalogue.terms[term].word for term in observable.terms)
    wires = {wire for word in words for wire, _ in word}
    if len(words) > MATRIX_TERMS and len(wires) <= matrix_wires:
        return Measured(_of_matrix(words, observable.weights))
    return Measured(_of_sum(words, observable.weights, is_as_written))


@lru_cache(maxsize=2**14)
def _of_word(word: Word) -> Any:
    return qml.expval(_operator(word))


@lru_cache(maxsize=1024)
def _of_sum(words: tuple[Word, ...], weights: tuple[float, ...], is_exact: bool) -> Any:
    """A sum of words.

    Without shots, `default.qubit` diagonalises a `Sum`, through a cache that ignores the order of
    its wires and so can give a wrong value. A `Hamiltonian` never meets that cache.
    """
    operators = [_of_word(word).obs for word in words]
    if not is_exact or not words:
        return qml.expval(qml.dot(weights, operators) if words else qml.Identity())
    hamiltonian = qml.Hamiltonian(weights, operators)
    bases = find_bases(tuple(map(Term, words)), True).bases
    hamiltonian.grouping_indices = [members(basis.owns) for basis in bases]
    return qml.expval(hamiltonian)


@lru_cache(maxsize=8)
def _of_matrix(words: tuple[Word, ...], weights: tuple[float, ...]) -> Any:
    total = OperatorSum({PauliWord(dict(w)): c for w, c in zip(words, weights, strict=True)})
    wires = sorted(total.wires, key=lambda wire: (len(str(wire)), str(wire)))
    if len(wires) <= DENSE_WIRES:
        return qml.expval(qml.Hermitian(total.matrix(wires).toarray(), wires))
    return qml.expval(qml.SparseHamiltonian(total.matrix(wires), wires))


def _operator(word: Word) -> Operator:
    return PauliWord(dict(word)).operation()


class WordMeans(qml.measurements.SampleMeasurement):
    """The means of many Pauli words, from one set of shots in a basis that covers them.

    PennyLane's simulators take about as long for each separate word as this takes for all.
    """

    _shortname = "word_means"

    def __init__(self, basis: Word, words: Sequence[Word]) -> None:
        super().__init__(obs=_operator(basis))
        self._key = (basis, tuple(words))
        self._order = [wire for wire, _ in basis]
        self._supports = np.array(
            [[wire in dict(word) for word in words] for wire in self._order], dtype=float
        )

    def __hash__(self) -> int:
        return hash(self._key)

    hash = property(__hash__)  # what PennyLane asks for before 0.46

    def map_wires(self, wire_map: dict[Hashable, Hashable]) -> "WordMeans":
        mapped = super().map_wires(wire_map)
        mapped._order = [wire_map.get(wire, wire) for wire in self._order]
        return mapped

    def process_samples(
        self, samples: Any, wire_order: Any, shot_range: Any = None, bin_size: Any = None
    ) -> Any:
        bits = np.asarray(samples)[..., wire_order.indices(self._order)]
        return 1 - 2 * ((bits @ self._supports).astype(np.int8) & 1).mean(axis=-2)

    def process_counts(self, counts: Any, wire_order: Any) -> Any:
        raise NotImplementedError("WordMeans is for simulators that give samples.")
