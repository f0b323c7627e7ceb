"""What a tape measures for the columns of a layout."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml
from pennylane.measurements import MeasurementProcess, ProbabilityMP
from pennylane.operation import Operator
from pennylane.pauli import PauliWord

from pennylane_epsr._compat.versions import HashAsAttribute
from pennylane_epsr._frameworks.values import Tensor
from pennylane_epsr._gates.reading.observables import TermCatalogue
from pennylane_epsr._gates.rewriting.observables import in_one_sampling, measurable_sum
from pennylane_epsr._planner import Columns, OperatorSum, Wire, Word, qubit_wise_groups
from pennylane_epsr._planner.records import Observable, Term
from pennylane_epsr._rules.checks import Floats

# Without shots, a long sum is far quicker as a matrix: a dense one on few wires, or a sparse one.
MATRIX_TERMS, DENSE_WIRES, SPARSE_WIRES = 100, 7, 12


# The words are taken a few at a time, so that no more parities of shots are held at once.
MOST_PARITIES = 2**22


class ColumnMeasurer(NamedTuple):
    """The measurements of a layout's columns.

    Attributes:
        is_as_written: whether a whole observable is measured as the user wrote it. Under shots,
            devices would split a user's sum too finely.
        matrix_wires: a long sum on up to this many wires becomes a matrix.
    """

    terms: Sequence[Term]
    columns: Sequence[Observable]
    catalogue: TermCatalogue
    is_as_written: bool
    matrix_wires: int = 0

    @classmethod
    def of(
        cls, columns: Columns, catalogue: TermCatalogue, with_shots: bool, matrix_wires: int
    ) -> "ColumnMeasurer":
        # A shared circuit's sums are many, and each is used too seldom to pay for a matrix.
        is_exact_whole = not with_shots and columns.are_whole
        wires = matrix_wires if is_exact_whole else 0
        is_as_written = columns.is_indivisible or not with_shots
        return cls(columns.terms, columns.each, catalogue, is_as_written, wires)

    def outcome_shapes(self) -> dict[int, tuple[int, ...]]:
        """The shape of each column whose result is an array, as that of `probs` is."""
        of_term = {term: outcome_shape(mp) for term, mp in self.catalogue.opaque.items()}
        if not any(of_term.values()):
            return {}
        return {
            place: shape
            for place, column in enumerate(self.columns)
            if column.terms and (shape := of_term.get(column.terms[0]))
        }

    def offsets(self) -> Floats:
        """The constant that each column's measurement adds to the column's own value."""
        written = (column.written if self.is_as_written else None for column in self.columns)
        return np.array([0.0 if k is None else self.catalogue.written[k].offset for k in written])

    def of_column(self, place: int) -> MeasurementProcess:
        """The measurement of one column."""
        column = self.columns[place]
        terms, weights, written = column.terms, column.weights, column.written
        if self.is_as_written and written is not None:
            return self.catalogue.written[written].measurement
        if weights == (1.0,):
            return self._of_term(terms[0])
        if self.is_as_written and self.catalogue.is_diagonalised and terms:
            return in_one_sampling(self._weighted_terms(column))
        if self.catalogue.opaque.keys() & terms:
            if self.is_as_written and len(terms) > 1:
                return qml.expval(measurable_sum(self._weighted_terms(column)))
            return qml.expval(qml.dot(weights, [self._of_term(term).obs for term in terms]))
        words = tuple(self.terms[term].word for term in terms)
        wires = {wire for word in words for wire, _ in word}
        if len(words) > MATRIX_TERMS and len(wires) <= self.matrix_wires:
            return _of_matrix(words, weights)
        return _of_sum(words, weights, self.is_as_written)

    def _weighted_terms(self, column: Observable) -> list[tuple[float, Operator]]:
        pairs = zip(column.weights, column.terms, strict=True)
        return [(weight, self._of_term(term).obs) for weight, term in pairs]

    def _of_term(self, term: int) -> MeasurementProcess:
        opaque = self.catalogue.opaque.get(term)
        return mean_of_word(self.terms[term].word) if opaque is None else opaque


def outcome_shape(mp: MeasurementProcess) -> tuple[int, ...]:
    """The shape of one sample's result. Only the device knows how many outcomes `probs` has."""
    return (-1,) if isinstance(mp, ProbabilityMP) else tuple(mp.shape(1, len(mp.wires)))


@lru_cache(maxsize=2**15)
def mean_of_word(word: Word) -> MeasurementProcess:
    """The measurement of a Pauli word."""
    return qml.expval(_operator(word))


@lru_cache(maxsize=1024)
def _of_sum(
    words: tuple[Word, ...], weights: tuple[float, ...], is_exact: bool
) -> MeasurementProcess:
    """A sum of words.

    Without shots, `default.qubit` diagonalises a `Sum`, through a cache that ignores the order of
    its wires and so can give a wrong value. A `Hamiltonian` never meets that cache. But if a
    `Hamiltonian` has one term, the simulators lose the results of the words that share its basis.
    """
    operators = [mean_of_word(word).obs for word in words]
    if not is_exact or len(words) == 1:
        return qml.expval(qml.dot(weights, operators))
    hamiltonian = qml.Hamiltonian(weights, operators)
    hamiltonian.grouping_indices = qubit_wise_groups(words)
    return qml.expval(hamiltonian)


@lru_cache(maxsize=8)
def _of_matrix(words: tuple[Word, ...], weights: tuple[float, ...]) -> MeasurementProcess:
    total = OperatorSum({PauliWord(dict(w)): c for w, c in zip(words, weights, strict=True)})
    wires = sorted(total.wires, key=lambda wire: (len(str(wire)), str(wire)))
    if len(wires) <= DENSE_WIRES:
        return qml.expval(qml.Hermitian(total.matrix(wires).toarray(), wires))
    return qml.expval(qml.SparseHamiltonian(total.matrix(wires), wires))


def _operator(word: Word) -> Operator:
    return PauliWord(dict(word)).operation()


class WordMeans(HashAsAttribute, qml.measurements.SampleMeasurement):
    """The means of many Pauli words, from one set of shots in a basis that covers them.

    PennyLane's simulators take about as long for each separate word as this takes for all.
    """

    _shortname = "word_means"

    def __init__(self, basis: Word, words: Sequence[Word]) -> None:
        super().__init__(obs=_operator(basis))
        self.key = (basis, tuple(words))
        self._order = [wire for wire, _ in basis]
        self._supports = np.array(
            [[wire in dict(word) for word in words] for wire in self._order], dtype=np.float32
        )

    def __hash__(self) -> int:
        return hash(self.key)

    def shape(self, shots: int | None = None, num_device_wires: int = 0) -> tuple[int]:
        return (len(self.key[1]),)

    def map_wires(self, wire_map: dict[Wire, Wire]) -> "WordMeans":
        mapped = super().map_wires(wire_map)
        mapped._order = [wire_map.get(wire, wire) for wire in self._order]
        return mapped

    def process_samples(
        self,
        samples: Tensor,
        wire_order: qml.wires.Wires,
        shot_range: Any = None,
        bin_size: Any = None,
    ) -> Tensor:
        bits = np.asarray(samples, dtype=np.float32)[..., wire_order.indices(self._order)]
        step = max(1, MOST_PARITIES * bits.shape[-1] // bits.size)
        odd = [
            ((bits @ self._supports[:, start : start + step]).astype(np.int8) & 1).mean(axis=-2)
            for start in range(0, self._supports.shape[1], step)
        ]
        return 1 - 2 * np.concatenate(odd, axis=-1)

    def process_counts(self, counts: Any, wire_order: Any) -> Any:
        raise NotImplementedError("WordMeans is for simulators that give samples.")
