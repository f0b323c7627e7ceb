"""The terms that a circuit's observables are made of, each listed once."""

import math
from collections.abc import Hashable, Iterable
from copy import copy
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, TypeAlias

import pennylane as qml
from pennylane.measurements import MeasurementProcess
from pennylane.operation import Operator
from pennylane.ops import MeasurementValue, Prod, SProd, Sum
from pennylane.pauli import PauliWord
from pennylane.tape import QuantumScript
from scipy.linalg import norm
from scipy.sparse import issparse

from pennylane_epsr._frameworks.values import Tensor, concrete, is_abstract, scalar
from pennylane_epsr._planner import OperatorSum, Wire
from pennylane_epsr._planner.records import BITS, OUTCOMES, UNKNOWN, Observable, Support, Term

from ..operators.conversion import operator_of
from ..operators.polynomials import evaluated
from .powers import has_matrix_power, with_matrix_powers
from .terms import has_skew_parts, may_be_skew, weighted_terms

# An observable whose largest weight is outside this range is scaled to 1. Planning squares the
# weights, and PennyLane can drop any below 1e-8.
SMALLEST_WEIGHT, LARGEST_WEIGHT = 1e-6, 1e30

# What a term is made from.
Measurable: TypeAlias = PauliWord | OperatorSum | MeasurementProcess


class WrittenMeasurement(NamedTuple):
    """A measurement of the user's that equals an observable plus `offset`."""

    measurement: MeasurementProcess
    offset: float


class AddedObservable(NamedTuple):
    """What was added equals `unit` times the observable with this index, plus `offset`."""

    observable: int
    offset: float
    unit: float


@dataclass
class TermCatalogue:
    """Collects observables, and numbers their terms.

    Attributes:
        terms: the terms.
        supports: each term's Pauli letters and outcome wires.
        opaque: the measurement of each term that is no Pauli word, by the term's index.
        observables: the observables.
        written: the user's own measurement, for each observable that equals one.
        norm_wire: where a gate may change the norm, a wire to measure it on. The identity is then
            a term, and no constant.
        is_diagonalised: whether a simulator can sample all that is measured at once, as one sum.
    """

    norm_wire: Wire | None = None
    is_diagonalised: bool = False
    terms: list[Term] = field(default_factory=list)
    supports: list[Support] = field(default_factory=list)
    opaque: dict[int, MeasurementProcess] = field(default_factory=dict)
    observables: list[Observable] = field(default_factory=list)
    written: list[WrittenMeasurement] = field(default_factory=list)
    _known: dict[Hashable, int] = field(default_factory=dict)
    _deviations: dict[int, float] = field(default_factory=dict)

    def measurement(self, mp: MeasurementProcess) -> AddedObservable:
        """Add a measurement that is linear in the state."""
        is_mean = isinstance(mp, qml.measurements.ExpectationMP) and mp.obs is not None
        if is_mean and has_matrix_power(mp.obs):
            mp = qml.expval(with_matrix_powers(mp.obs))
        added = self._observable(_addends(mp.obs) if is_mean else [(1.0, mp)])
        # A simulator could misread skew parts as they are written.
        if added.unit == 1 and not (is_mean and may_be_skew(mp.obs)):
            self.observables[-1] = self.observables[-1]._replace(written=len(self.written))
            self.written.append(WrittenMeasurement(mp, added.offset))
        return added

    def operator(self, operator: OperatorSum) -> AddedObservable:
        """Add the mean of an operator."""
        operator = operator.hermitian_part()
        blocks = [(1.0, OperatorSum(blocks=(block,))) for block in operator.blocks]
        return self._observable([*((c, word) for word, c in operator.words.items()), *blocks])

    def _observable(self, addends: Iterable[tuple[float, Measurable]]) -> AddedObservable:
        weights: dict[int, float] = {}
        offset = 0.0
        for weight, part in addends:
            is_identity = isinstance(part, PauliWord) and not part
            if is_identity and self.norm_wire is None:
                offset += weight
            elif weight:
                index = self._norm_term if is_identity else self._term(part)
                weights[index] = weights.get(index, 0.0) + weight
        if not all(map(math.isfinite, weights.values())):
            raise ValueError(
                "A coefficient of an observable, or of its square in a variance, is beyond 1e308 "
                "and so not finite in double precision. Scale the observable down."
            )
        unit = max(map(abs, weights.values()), default=1.0) or 1.0
        if SMALLEST_WEIGHT < unit < LARGEST_WEIGHT:
            unit = 1.0
        scaled = tuple([weight / unit for weight in weights.values()])
        deviations: tuple[float, ...] = ()
        if self._deviations.keys() & weights:
            deviations = tuple(self._deviations.get(index, 1.0) for index in weights)
        self.observables.append(Observable(tuple(weights), scaled, None, deviations))
        return AddedObservable(len(self.observables) - 1, offset, unit)

    @cached_property
    def _norm_term(self) -> int:
        return self._term(qml.expval(qml.Identity(self.norm_wire)))

    def _term(self, part: Measurable) -> int:
        index = len(self.terms)
        if (
            isinstance(part, (PauliWord, OperatorSum))
            and self._known.setdefault(part, index) != index
        ):
            return self._known[part]
        if isinstance(part, PauliWord):
            self.terms.append(Term(tuple(part.items())))
            self.supports.append(Support(tuple([(w, BITS[letter]) for w, letter in part.items()])))
            return index
        mp = self.opaque[index] = (
            qml.expval(operator_of(part)) if isinstance(part, OperatorSum) else part
        )
        if isinstance(mp, qml.measurements.ExpectationMP):
            self._deviations[index] = deviation_of(mp.mv if mp.obs is None else mp.obs)
        wires = mp.wires.labels
        is_bits = mp.obs is None and not isinstance(mp, qml.measurements.ShadowExpvalMP)
        self.terms.append(
            Term(tuple((wire, "Z") for wire in wires), OUTCOMES if is_bits else index)
        )
        if mp.mv is not None:
            self.supports.append(Support((), wires))
        else:
            self.supports.append(
                Support(tuple((w, BITS["Z"] if is_bits else UNKNOWN) for w in wires))
            )
        return index


def _addends(obs: Operator) -> list[tuple[float, Measurable]]:
    """An observable as a weighted sum of Pauli words, and of measurements for its other parts."""
    if obs.pauli_rep is not None:
        words = {word: _real(c) for word, c in obs.pauli_rep.items()}
        if len(words) < _count_terms(obs):  # a `qml.Tracker` deletes small ones from `pauli_rep`
            words = {word: float(c.real) for word, c in evaluated(obs).words.items()}
        # If the terms come in the order of the user's groups, first fit finds at most as many
        # groups as the user has.
        grouped = [obs.terms()[1]] if getattr(obs, "grouping_indices", None) else []
        first = [
            w for ops in grouped for g in obs.grouping_indices for i in g for w in ops[i].pauli_rep
        ]
        return [(words[word], word) for word in dict.fromkeys([*first, *words]) if word in words]
    if not (isinstance(obs, (Sum, SProd, Prod)) or has_skew_parts(obs)):
        return [(1.0, qml.expval(obs))]
    return [
        (_real(c) * weight, part)
        for c, op in weighted_terms(obs)
        for weight, part in ([(1.0, qml.expval(op))] if op.pauli_rep is None else _addends(op))
    ]


def deviation_of(obs: Operator | MeasurementValue) -> float:
    """A term's standard deviation under the model.

    A matrix gets that of its sum of Pauli words. Any other term gets the largest that it can have.
    """
    if isinstance(obs, MeasurementValue):
        values = list(map(float, obs.branches.values()))
        return (max(values) - min(values)) / 2 or SMALLEST_WEIGHT
    if isinstance(obs, qml.Projector):
        return 0.5
    mean, root_mean_square = _moments(obs)
    if not 1 / LARGEST_WEIGHT < root_mean_square < LARGEST_WEIGHT:
        return min(max(root_mean_square, 1 / LARGEST_WEIGHT), LARGEST_WEIGHT)
    return root_mean_square * math.sqrt(max(1 - (mean / root_mean_square) ** 2, SMALLEST_WEIGHT**2))


def _moments(obs: Operator) -> tuple[float, float]:
    """The mean and the root mean square of a term's eigenvalues, or else those of a Pauli word."""
    if isinstance(obs, Prod):
        means, roots = zip(*map(_moments, obs.operands), strict=True)
        return math.prod(means), math.prod(roots)
    if not isinstance(obs, (qml.Hermitian, qml.SparseHamiltonian)) or is_abstract(obs.data[0]):
        return 0.0, 1.0
    matrix = concrete(obs.data[0])
    entries, size = matrix.data if issparse(matrix) else matrix.ravel(), matrix.shape[0]
    return float(abs(matrix.trace())) / size, float(norm(entries)) / math.sqrt(size)


def _count_terms(obs: Operator) -> int:
    if isinstance(obs, SProd):
        return _count_terms(obs.base)
    if isinstance(obs, Sum):
        return sum(map(_count_terms, obs.operands))
    return math.prod(map(_count_terms, obs.operands)) if isinstance(obs, Prod) else 1


def needs_own_basis(mp: MeasurementProcess) -> bool:
    """Whether a measurement has a term that is neither a Pauli word nor a function of the bits."""
    is_moment = isinstance(mp, (qml.measurements.ExpectationMP, qml.measurements.VarianceMP))
    return mp.obs is not None and (mp.obs.pauli_rep is None or not is_moment)


def has_groups_across_bases(mp: MeasurementProcess) -> bool:
    """Whether the user has put terms that need several bases into one group of a sum."""
    is_mean = isinstance(mp, qml.measurements.ExpectationMP)
    if not (is_mean and getattr(mp.obs, "grouping_indices", None)):
        return False
    terms = mp.obs.terms()[1]
    groups = ([terms[index] for index in group] for group in mp.obs.grouping_indices)
    return not all(map(qml.pauli.are_pauli_words_qwc, groups))


def in_single_bases(tape: QuantumScript) -> QuantumScript:
    """The tape, with groups of terms that each need only one basis."""
    if not any(map(has_groups_across_bases, tape.measurements)):
        return tape
    with qml.QueuingManager.stop_recording():
        measurements = [_regrouped(mp) for mp in tape.measurements]
    return QuantumScript(tape.operations, measurements, tape.shots, tape.trainable_params)


def _regrouped(mp: MeasurementProcess) -> MeasurementProcess:
    if not has_groups_across_bases(mp):
        return mp
    obs = copy(mp.obs)
    obs.compute_grouping("qwc")
    return qml.expval(obs)


def square_of_hadamards(obs: Operator | None) -> float | None:
    """The constant square of a multiple of a word with Hadamards, and otherwise None."""
    scale, word = (obs.scalar, obs.base) if isinstance(obs, SProd) else (1.0, obs)
    factors = word.operands if isinstance(word, Prod) and not word.has_overlapping_wires else [word]
    has_letters = all(isinstance(op, (qml.H, qml.X, qml.Y, qml.Z, qml.I)) for op in factors)
    has_hadamard = any(isinstance(op, qml.H) for op in factors)
    return _real(scale) ** 2 if has_letters and has_hadamard else None


def _real(value: Tensor) -> float:
    return float(scalar(value, "A coefficient of an observable").real)
