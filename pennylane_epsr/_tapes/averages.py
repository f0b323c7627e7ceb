"""From a tape's measurements to the planner's formulas, and to what reads their results."""

import re
from collections.abc import Callable, Iterator, Sequence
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
from pennylane.pauli import PauliWord

from pennylane_epsr._frameworks.values import Tensor, is_complex
from pennylane_epsr._gates.operators.polynomials import Polynomial, multiplied, polynomial
from pennylane_epsr._gates.reading.observables import TermCatalogue, square_of_hadamards
from pennylane_epsr._gates.reading.terms import has_skew_parts
from pennylane_epsr._gates.rewriting.postselection import KeptOutcomes
from pennylane_epsr._planner import OperatorSum, Wire
from pennylane_epsr._planner.records import Formula, Formulas, ObservablePart

from .circuit import Circuit
from .columns import ColumnMeasurer

AVERAGES = (ExpectationMP, ProbabilityMP, ShadowExpvalMP, VarianceMP)


class ReadMeasurements(NamedTuple):
    """A tape's measurements.

    Attributes:
        formulas: the planner's record of them.
        catalogue: PennyLane's measurement for each term and observable that has one.
        selections: for postselected probabilities, what picks them from those with the kept wires.
    """

    formulas: Formulas
    catalogue: TermCatalogue
    selections: Sequence[Callable[[Tensor], Tensor] | None]

    def parts_of(self, place: int) -> Iterator[MeasurementProcess]:
        """What is measured for the measurement at this place, if its observables stay whole."""
        formula, observables = self.formulas.each[place], self.formulas.observables
        for part in (*formula.mean, *(formula.square or ())):
            if observables[part.observable].terms:
                yield self._whole(part.observable)

    def wholes(self) -> list[MeasurementProcess]:
        """What each circuit measures, if the plan may not divide the observables."""
        return [
            self._whole(index)
            for index, observable in enumerate(self.formulas.observables)
            if observable.terms or observable.written is not None
        ]

    def _whole(self, observable: int) -> MeasurementProcess:
        formulas = self.formulas
        measurer = ColumnMeasurer(formulas.terms, formulas.observables, self.catalogue, True)
        return measurer.of_column(observable)


def read_measurements(
    measurements: Sequence[MeasurementProcess],
    circuit: Circuit,
    keeps_norm: bool,
    is_diagonalised: bool = False,
) -> ReadMeasurements:
    """The measurements that follow this circuit.

    `is_diagonalised` says that a simulator samples the user's own tape once, in eigenvectors.
    """
    wires = (wire for mp in measurements for wire in mp.wires)
    catalogue = TermCatalogue(norm_wire=None if keeps_norm else next(wires, None))
    each, start = [], circuit.size
    for mp in measurements:
        each.append(_formula(mp, start, circuit, catalogue))
        start += len(mp.obs.data) if mp.obs is not None else 0
    kept = (
        _parts({(): OperatorSum.projector(circuit.kept)}, {}, catalogue) if circuit.kept else None
    )
    measured = sum(bool(observable.terms) for observable in catalogue.observables)
    catalogue.is_diagonalised = is_diagonalised and measured == 1
    formulas = Formulas(
        tuple(catalogue.terms),
        tuple(catalogue.supports),
        tuple(catalogue.observables),
        tuple(each),
        kept,
    )
    selections = [
        partial(_selected, len(mp.wires), _probed(mp, circuit.kept), circuit.kept)
        if circuit.kept and isinstance(mp, ProbabilityMP)
        else None
        for mp in measurements
    ]
    return ReadMeasurements(formulas, catalogue, selections)


def _formula(
    mp: MeasurementProcess, start: int, circuit: Circuit, catalogue: TermCatalogue
) -> Formula:
    """The formula of a measurement whose parameters are numbered from `start`."""
    _require_average(mp)

    def direct(measurement: MeasurementProcess) -> tuple[ObservablePart, ...]:
        return (ObservablePart((), *catalogue.measurement(measurement)),)

    kept, is_variance = circuit.kept, isinstance(mp, VarianceMP)
    data = range(start, start + (len(mp.obs.data) if mp.obs is not None else 0))
    is_constant = not kept and circuit.free.isdisjoint(data)
    if is_constant and not is_variance:
        return Formula(direct(mp))
    if is_constant and (offset := square_of_hadamards(mp.obs)) is not None:
        # Not every device takes a matrix, and the square needs no circuit.
        constant = OperatorSum({PauliWord({}): offset})
        return Formula(direct(qml.expval(mp.obs)), _parts({(): constant}, kept, catalogue))
    if isinstance(mp, (ExpectationMP, VarianceMP)) and mp.obs is not None:
        terms = _polynomial_of(mp, start, circuit)
        if is_variance and catalogue.norm_wire is None:
            # An offset does not change a variance, but it would add noise to both of its parts.
            terms = {monomial: operator.without_offset() for monomial, operator in terms.items()}
        square = _parts(_squared(terms), kept, catalogue) if is_variance else None
        return Formula(_parts(terms, kept, catalogue), square)
    if is_variance and mp.mv is not None and not kept:
        return Formula(direct(qml.expval(mp.mv)), direct(qml.expval(mp.mv * mp.mv)))
    if isinstance(mp, ProbabilityMP) and mp.obs is None and mp.mv is None and mp.wires:
        return Formula(direct(qml.probs(wires=_probed(mp, kept))))
    reason = "under postselection" if kept else "with trainable parameters in its observable"
    raise ValueError(
        f"The measurement {mp} cannot be differentiated {reason}. Use expval or var of an "
        "observable, or probs of named wires."
    )


def _polynomial_of(mp: MeasurementProcess, start: int, circuit: Circuit) -> Polynomial:
    """An observable in its trainable coefficients.

    A plan takes the real part of each coefficient, and the Hermitian part of each operator. So a
    complex coefficient must multiply only real coefficients and a Hermitian operator.
    """
    free = (k for k in range(start, start + len(mp.obs.data)) if k in circuit.free)
    of_complex_type = {k for k in free if is_complex(circuit.values[k])}
    if of_complex_type and has_skew_parts(mp.obs):
        raise _complex_coefficient_error(mp)
    terms = polynomial(mp.obs, circuit.free, start)
    for monomial, operator in terms.items():
        count = sum(index in of_complex_type for index in monomial)
        if count > 1 or (count == 1 and not operator.has_hermitian_total()):
            raise _complex_coefficient_error(mp)
    return terms


def _complex_coefficient_error(mp: MeasurementProcess) -> ValueError:
    return ValueError(
        f"The observable on wires {mp.wires.tolist()} has a trainable complex coefficient on "
        "a part that need not be Hermitian. Keep the imaginary unit in the operator, as in "
        "`c * (1j * (A @ B) - 1j * (B @ A))`, and train the real number `c`."
    )


def _squared(terms: Polynomial) -> Polynomial:
    """The square, in which a multiple of the unit matrix is a constant that needs no circuit."""
    square = multiplied(terms, terms)
    return {monomial: operator.with_units_as_offset() for monomial, operator in square.items()}


def _parts(
    terms: Polynomial, kept: KeptOutcomes, catalogue: TermCatalogue
) -> tuple[ObservablePart, ...]:
    if kept:
        keeping = OperatorSum.projector(kept)
        terms = {monomial: keeping @ operator @ keeping for monomial, operator in terms.items()}
    return tuple(
        ObservablePart(monomial, *catalogue.operator(operator))
        for monomial, operator in terms.items()
    )


def _probed(mp: MeasurementProcess, kept: KeptOutcomes) -> list[Wire]:
    return list(dict.fromkeys([*mp.wires, *kept]))


def _require_average(mp: MeasurementProcess) -> None:
    if isinstance(mp, AVERAGES):
        return
    name = re.sub(r"(?<=.)([A-Z])", r"_\1", type(mp).__name__.removesuffix("MP")).lower()
    is_of_state = isinstance(mp, qml.measurements.StateMeasurement)
    other_way = ", or diff_method='backprop'" if is_of_state else ""
    raise ValueError(
        f"The measurement {name} cannot be differentiated by shifts: it is not an average "
        f"over the circuit's outcomes. Use expval, var or probs{other_way}."
    )


def _selected(count: int, probed: list[Wire], kept: KeptOutcomes, probabilities: Tensor) -> Tensor:
    """The probabilities of the first `count` wires of `probed`, with the kept outcomes."""
    outcomes = np.arange(2 ** len(probed))
    bits = {wire: outcomes >> place & 1 for place, wire in enumerate(reversed(probed))}
    is_kept = np.all([bits[wire] == value for wire, value in kept.items()], axis=0)
    grouped = is_kept.reshape(2**count, -1)  # at most one kept outcome in each row
    picks = grouped.argmax(axis=1) + grouped.shape[1] * np.arange(len(grouped))
    mask = grouped.any(axis=1).astype(float)
    return probabilities[..., picks] * qml.math.convert_like(mask, probabilities)
