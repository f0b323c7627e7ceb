"""What to measure on each shifted circuit, and how the user's measurements follow from that.

Shift rules hold only for results that are linear in the state. A variance, a postselected result
or an observable with trainable coefficients is a formula in such results.
"""

import re
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.measurements import ExpectationMP, ProbabilityMP, ShadowExpvalMP, VarianceMP
from pennylane.pauli import PauliWord

from .._circuit.circuit import Circuit
from .._circuit.postselection import projector
from .._frameworks import Tensor, concrete, is_abstract
from .._operators.sums import OperatorSum
from .._operators.terms import Monomial, Polynomial, multiplied, polynomial
from .._spectra.levels import DENSE_QUBITS
from . import jets
from .jets import Entry, Jet

# A linear function of the probes' results, each of which has one leading axis over the circuits.
Reading = Callable[[list[Tensor]], Tensor]

# A reading's Taylor coefficient for an entry. Copies 0 and 1 share no shot.
Source = Callable[[Reading, int, Entry], Tensor | None]

# Σ monomial · (reading + offset)
Moment = list[tuple[Monomial, Reading, float]]


@dataclass(frozen=True)
class Formula:
    """A measurement's mean, and for a variance the mean of its square."""

    mean: Moment
    square: Moment | None = None


class Readout:
    """The measurements of a tape, in terms of probes that are linear in the state.

    Attributes:
        probes: the measurements of each shifted circuit.
        formulas: one for each of the tape's measurements.
    """

    def __init__(self, measurements: list[Any], circuit: Circuit) -> None:
        self.probes: list[Any] = []
        self._known: dict[Hashable, int] = {}
        self._circuit = circuit
        self._kept = projector(circuit.flags)
        self.formulas, start = [], circuit.size
        for mp in measurements:
            self.formulas.append(self._formula(mp, start))
            start += len(mp.obs.data) if mp.obs is not None else 0
        self._norm = self._moment({(): self._kept}) if circuit.flags else None

    @property
    def readings(self) -> list[Reading]:
        """Every linear result that the measurements are made of."""
        moments = [self._norm, *(m for f in self.formulas for m in (f.mean, f.square))]
        return [reading for moment in moments for _, reading, _ in moment or ()]

    def jets(self, source: Source, monomial: Callable[[Monomial], Jet]) -> list[Jet]:
        """The jet of each measurement."""

        def linear(moment: Moment, copy: int) -> Jet:
            def read(reading: Reading, offset: float, entry: Entry) -> Tensor | None:
                value = source(reading, copy, entry)
                return jets.total([value, offset]) if offset and not entry else value

            parts = [
                jets.times(monomial(m), partial(read, r, c)) if m else partial(read, r, c)
                for m, r, c in moment
            ]
            return lambda entry: jets.total(part(entry) for part in parts)

        def mean(moment: Moment, copy: int) -> Jet:
            if self._norm is None:
                return linear(moment, copy)
            return jets.quotient(linear(moment, copy), partial(_possible, linear(self._norm, copy)))

        return [
            mean(formula.mean, 0)
            if formula.square is None
            else partial(
                _variance, mean(formula.square, 0), mean(formula.mean, 0), mean(formula.mean, 1)
            )
            for formula in self.formulas
        ]

    def _formula(self, mp: Any, start: int) -> Formula:
        name = re.sub(r"(?<=.)([A-Z])", r"_\1", type(mp).__name__.removesuffix("MP")).lower()
        if not isinstance(mp, (ExpectationMP, ProbabilityMP, ShadowExpvalMP, VarianceMP)):
            raise ValueError(
                f"The measurement {name} cannot be differentiated by shifts: it is not an average "
                "over the circuit's outcomes. Use expval, var or probs, or diff_method='backprop'."
            )
        flags = self._circuit.flags
        data = range(start, start + (len(mp.obs.data) if mp.obs is not None else 0))
        if not (flags or isinstance(mp, VarianceMP) or self._circuit.free.intersection(data)):
            return Formula(self._direct(mp))
        if isinstance(mp, (ExpectationMP, VarianceMP)) and mp.obs is not None:
            terms = polynomial(mp.obs, self._circuit.free, start)
            square = (
                self._selected(multiplied(terms, terms)) if isinstance(mp, VarianceMP) else None
            )
            return Formula(self._selected(terms), square)
        if isinstance(mp, VarianceMP) and mp.mv is not None and not flags:
            return Formula(self._direct(qml.expval(mp.mv)), self._direct(qml.expval(mp.mv * mp.mv)))
        if isinstance(mp, ProbabilityMP) and mp.obs is None and mp.mv is None and mp.wires:
            return Formula([((), self._selected_probs(mp.wires.tolist()), 0.0)])
        reason = "under postselection" if flags else "with trainable parameters in its observable"
        raise ValueError(
            f"The measurement {mp} cannot be differentiated {reason}. Use expval or var of an "
            "observable, or probs of named wires."
        )

    def _direct(self, mp: Any) -> Moment:
        self.probes.append(mp)
        return [((), partial(_weighted, [(len(self.probes) - 1, 1.0)]), 0.0)]

    def _selected(self, terms: Polynomial) -> Moment:
        if self._circuit.flags:
            terms = {m: self._kept @ operator @ self._kept for m, operator in terms.items()}
        return self._moment(terms)

    def _moment(self, terms: Polynomial) -> Moment:
        moment: Moment = []
        for monomial, operator in terms.items():
            operator = operator.hermitian_part()
            parts = [(OperatorSum({word: 1.0}), c) for word, c in operator.words.items() if word]
            parts += [(OperatorSum(blocks=(block,)), 1.0) for block in operator.blocks]
            weights = [(self._probe(part), weight) for part, weight in parts]
            offset = operator.words.get(PauliWord({}), 0.0)
            moment.append(
                (monomial, partial(_weighted, weights or [(self._anything(), 0.0)]), offset)
            )
        return moment

    def _anything(self) -> int:
        """A probe to give a constant the shape of a result."""
        if self._known:
            return next(iter(self._known.values()))
        wires = [wire for op in self._circuit.ops for wire in op.wires] or [0]
        return self._probe(OperatorSum({PauliWord({wires[0]: "Z"}): 1.0}))

    def _probe(self, part: OperatorSum) -> int:
        if part not in self._known:
            self._known[part] = len(self.probes)
            if part.words:
                observable = next(iter(part.words)).operation()
            elif len(part.wires) <= DENSE_QUBITS:
                observable = qml.Hermitian(part.blocks[0][0].toarray(), part.wires)
            else:
                observable = qml.SparseHamiltonian(part.blocks[0][0], part.wires)
            self.probes.append(qml.expval(observable))
        return self._known[part]

    def _selected_probs(self, wires: list[Hashable]) -> Reading:
        flags = self._circuit.flags
        probed = list(dict.fromkeys([*wires, *flags]))
        self.probes.append(qml.probs(wires=probed))
        index = len(self.probes) - 1
        outcomes = np.arange(2 ** len(probed))
        bits = {wire: outcomes >> place & 1 for place, wire in enumerate(reversed(probed))}
        kept = np.all([bits[wire] == value for wire, value in flags.items()], axis=0)
        grouped = kept.reshape(2 ** len(wires), -1)  # at most one kept outcome in each row
        picks = grouped.argmax(axis=1) + grouped.shape[1] * np.arange(len(grouped))
        mask = grouped.any(axis=1).astype(float)
        return lambda results: (
            results[index][..., picks] * qml.math.convert_like(mask, results[index])
        )


def _weighted(weights: list[tuple[int, float]], results: list[Tensor]) -> Tensor:
    return jets.total(results[i] if weight == 1 else weight * results[i] for i, weight in weights)


def _variance(square: Jet, mean: Jet, other_mean: Jet, entry: Entry) -> Tensor | None:
    """⟨O²⟩ − ⟨O⟩², with the two factors from separate shots, so that the product has no bias."""
    ordered = (sorted(split, key=len, reverse=True) for split in jets.splits(entry))
    product = jets.total(jets.term(mean, high, other_mean, low) for high, low in ordered)
    return jets.total([square(entry), None if product is None else -product])


def _possible(probability: Jet, entry: Entry) -> Tensor | None:
    value = probability(entry)
    if not entry and not is_abstract(value) and concrete(value) < 1e-14:
        raise ValueError(
            "No shot of the unshifted circuit passed the postselection, so the result has no "
            "derivative. Use more shots, or postselect on a likelier outcome."
        )
    return value
