"""What a tape measures for the columns of a layout."""

from collections.abc import Hashable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.pauli import PauliWord

from .._calculus.demand import Observable
from .._calculus.observables import Catalogue
from .._circuit.cones import set_of
from .._operators.sums import OperatorSum
from .layout import Column, restricted

Word = tuple[tuple[Hashable, str], ...]

# Without shots, a simulator takes a sum on so few wires term by term. Its matrix is far quicker.
MATRIX_WIRES, MATRIX_TERMS = 7, 32


class Measured(NamedTuple):
    """A measurement, and what its result holds beyond its column."""

    measurement: Any
    offset: float = 0.0


def of_term(catalogue: Catalogue, term: int) -> Measured:
    """The measurement of one term."""
    opaque = catalogue.opaque.get(term)
    return Measured(_of_word(catalogue.terms[term].word) if opaque is None else opaque)


def of_column(catalogue: Catalogue, column: Column, is_as_written: bool) -> Measured:
    """The measurement of a sum: the user's own with `is_as_written`, if it is the whole of that."""
    whole = catalogue.observables[column.observable]
    written = catalogue.written.get(column.observable)
    if is_as_written and written is not None and column.reads == set_of(whole.terms):
        return Measured(*written)
    observable = restricted(whole, column.reads) if column.reads else Observable((), ())
    if observable.weights == (1.0,):
        return of_term(catalogue, observable.terms[0])
    if catalogue.opaque.keys() & observable.terms:
        operators = [of_term(catalogue, term).measurement.obs for term in observable.terms]
        return Measured(qml.expval(qml.dot(observable.weights, operators)))
    words = tuple(catalogue.terms[term].word for term in observable.terms)
    return Measured(_of_sum(words, observable.weights, is_as_written))


@lru_cache(maxsize=2**14)
def _of_word(word: Word) -> Any:
    return qml.expval(_operator(word))


@lru_cache(maxsize=1024)
def _of_sum(words: tuple[Word, ...], weights: tuple[float, ...], may_be_matrix: bool) -> Any:
    total = OperatorSum({PauliWord(dict(word)): c for word, c in zip(words, weights, strict=True)})
    if may_be_matrix and len(words) > MATRIX_TERMS and len(total.wires) <= MATRIX_WIRES:
        return qml.expval(qml.Hermitian(total.matrix(total.wires).toarray(), total.wires))
    if not words:
        return qml.expval(qml.Identity())
    return qml.expval(qml.dot(weights, [_of_word(word).obs for word in words]))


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
