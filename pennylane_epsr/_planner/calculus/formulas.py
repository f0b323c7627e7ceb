"""The user's measurements, as formulas in observables.

Shift rules hold only for results that are linear in the state. A variance, a postselected result
or an observable with trainable coefficients is a formula in such results.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pennylane as qml
from pennylane.measurements import (
    ExpectationMP,
    MeasurementProcess,
    ProbabilityMP,
    ShadowExpvalMP,
    VarianceMP,
)

from pennylane_epsr._bridge.frameworks.values import Tensor, Wire, concrete, is_abstract
from pennylane_epsr._bridge.gates.observables import TermCatalogue
from pennylane_epsr._bridge.gates.polynomials import Monomial, Polynomial, multiplied, polynomial
from pennylane_epsr._bridge.gates.postselection import KeptOutcomes
from pennylane_epsr._bridge.tapes.circuit import Circuit

from ..paulis.sums import projector
from . import jets
from .jets import Entry, Jet

# An observable's Taylor coefficient, by its index, the replica and the entry.
Lookup = Callable[[int, int, Entry], Tensor | None]


class ObservablePart(NamedTuple):
    """monomial · (the mean of an observable + offset)"""

    monomial: Monomial
    observable: int
    offset: float


class Formula(NamedTuple):
    """A measurement, from sums of parts.

    Attributes:
        mean: its mean.
        square: for a variance, the mean of its square.
        select: for postselected probabilities, what picks them from those with the flags.
    """

    mean: list[ObservablePart]
    square: list[ObservablePart] | None = None
    select: Callable[[Tensor], Tensor] | None = None


@dataclass(frozen=True)
class Formulas:
    """A formula for each measurement, and under postselection the share of shots that is kept."""

    catalogue: TermCatalogue
    each: list[Formula]
    kept: list[ObservablePart] | None

    @classmethod
    def of(cls, measurements: Sequence[MeasurementProcess], circuit: Circuit) -> "Formulas":
        catalogue, formulas, start = TermCatalogue(), [], circuit.size
        for mp in measurements:
            formulas.append(_formula(mp, start, circuit, catalogue))
            start += len(mp.obs.data) if mp.obs is not None else 0
        kept = _parts({(): projector(circuit.flags)}, {}, catalogue) if circuit.flags else None
        return cls(catalogue, formulas, kept)

    @property
    def is_linear(self) -> bool:
        """Whether no measurement multiplies or divides one mean by another."""
        return self.kept is None and all(formula.square is None for formula in self.each)

    @property
    def has_open_shape(self) -> bool:
        """Whether a measurement names no wires, and so takes all that the device has."""
        return not all(term.word for term in self.catalogue.terms)

    @property
    def outline(self) -> tuple[object, ...]:
        """All that the choice of rules reads of them, which holds no trainable value."""
        own = self.catalogue
        parts = [(tuple(f.mean), f.square and tuple(f.square)) for f in self.each]
        return (*own.terms, *own.supports, *own.observables, *parts, *(self.kept or ()))

    def parts(self) -> Iterator[ObservablePart]:
        """The parts of all formulas."""
        for formula in self.each:
            yield from (*formula.mean, *(formula.square or ()))
        yield from self.kept or ()

    def jets(self, lookup: Lookup, monomial: Callable[[Monomial], Jet]) -> list[Jet]:
        """The jet of each measurement, before `select`."""

        def read(part: ObservablePart, replica: int, entry: Entry) -> Tensor | None:
            value = lookup(part.observable, replica, entry)
            return jets.total([value, part.offset]) if part.offset and not entry else value

        def linear(parts: list[ObservablePart], replica: int) -> Jet:
            own = [partial(read, part, replica) for part in parts]
            scaled = [
                jets.times(monomial(part.monomial), jet) if part.monomial else jet
                for part, jet in zip(parts, own, strict=True)
            ]
            if len(scaled) == 1:
                return scaled[0]
            return lambda entry: jets.total(jet(entry) for jet in scaled)

        def mean(parts: list[ObservablePart], replica: int) -> Jet:
            if self.kept is None:
                return linear(parts, replica)
            return jets.quotient(
                linear(parts, replica), partial(_possible, linear(self.kept, replica))
            )

        return [
            mean(formula.mean, 0)
            if formula.square is None
            else partial(
                _variance, mean(formula.square, 0), mean(formula.mean, 0), mean(formula.mean, 1)
            )
            for formula in self.each
        ]


def _formula(
    mp: MeasurementProcess, start: int, circuit: Circuit, catalogue: TermCatalogue
) -> Formula:
    """The formula of a measurement whose parameters are numbered from `start`."""
    _require_average(mp)

    def direct(measurement: MeasurementProcess) -> list[ObservablePart]:
        return [ObservablePart((), *catalogue.measurement(measurement))]

    flags, is_variance = circuit.flags, isinstance(mp, VarianceMP)
    data = range(start, start + (len(mp.obs.data) if mp.obs is not None else 0))
    is_constant = not flags and circuit.free.isdisjoint(data)
    if is_constant and not is_variance:
        return Formula(direct(mp))
    if isinstance(mp, (ExpectationMP, VarianceMP)) and mp.obs is not None:
        terms = polynomial(mp.obs, circuit.free, start)
        square = _parts(multiplied(terms, terms), flags, catalogue) if is_variance else None
        return Formula(_parts(terms, flags, catalogue), square)
    if is_variance and mp.mv is not None and not flags:
        return Formula(direct(qml.expval(mp.mv)), direct(qml.expval(mp.mv * mp.mv)))
    if isinstance(mp, ProbabilityMP) and mp.obs is None and mp.mv is None and mp.wires:
        probed = list(dict.fromkeys([*mp.wires, *flags]))
        select = partial(_selected, len(mp.wires), probed, flags)
        return Formula(direct(qml.probs(wires=probed)), select=select)
    reason = "under postselection" if flags else "with trainable parameters in its observable"
    raise ValueError(
        f"The measurement {mp} cannot be differentiated {reason}. Use expval or var of an "
        "observable, or probs of named wires."
    )


def _require_average(mp: MeasurementProcess) -> None:
    if isinstance(mp, (ExpectationMP, ProbabilityMP, ShadowExpvalMP, VarianceMP)):
        return
    name = re.sub(r"(?<=.)([A-Z])", r"_\1", type(mp).__name__.removesuffix("MP")).lower()
    is_of_state = isinstance(mp, qml.measurements.StateMeasurement)
    other_way = ", or diff_method='backprop'" if is_of_state else ""
    raise ValueError(
        f"The measurement {name} cannot be differentiated by shifts: it is not an average "
        f"over the circuit's outcomes. Use expval, var or probs{other_way}."
    )


def _parts(
    terms: Polynomial, flags: KeptOutcomes, catalogue: TermCatalogue
) -> list[ObservablePart]:
    if flags:
        kept = projector(flags)
        terms = {monomial: kept @ operator @ kept for monomial, operator in terms.items()}
    return [
        ObservablePart(monomial, *catalogue.operator(operator))
        for monomial, operator in terms.items()
    ]


def _selected(count: int, probed: list[Wire], flags: KeptOutcomes, probabilities: Tensor) -> Tensor:
    """The probabilities of the first `count` wires of `probed`, with each flag at its value."""
    outcomes = np.arange(2 ** len(probed))
    bits = {wire: outcomes >> place & 1 for place, wire in enumerate(reversed(probed))}
    kept = np.all([bits[wire] == value for wire, value in flags.items()], axis=0)
    grouped = kept.reshape(2**count, -1)  # at most one kept outcome in each row
    picks = grouped.argmax(axis=1) + grouped.shape[1] * np.arange(len(grouped))
    mask = grouped.any(axis=1).astype(float)
    return probabilities[..., picks] * qml.math.convert_like(mask, probabilities)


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
