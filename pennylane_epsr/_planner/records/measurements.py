"""The user's measurements, as formulas in observables.

Shift rules hold only for results that are linear in the state. A variance, a postselected result
or an observable with trainable coefficients is a formula in such results. For `var(Z₀ + 2·X₁)`, the
terms are Z₀, X₁ and Z₀X₁, the observables are O and O², and the formula is ⟨O²⟩ − ⟨O⟩².
"""

from collections.abc import Hashable, Iterator
from operator import mul
from typing import NamedTuple

from ..paulis.tableau import Wire, Word
from .gates import Letters

# A product of the tape's parameters, given by their indices.
Monomial = tuple[int, ...]


PAULI, OUTCOMES = "pauli", "outcomes"

# The names of IBM's primitives that a tape needs.
Primitives = frozenset[str]
SAMPLER_ALONE: Primitives = frozenset({"Sampler"})


class Term(NamedTuple):
    """One measured quantity.

    Attributes:
        word: the letter in which each of its wires is measured.
        kind: `PAULI` for that word's mean, `OUTCOMES` for a function of the measured bits, and
            anything else for a term that needs a basis of its own.
    """

    word: Word
    kind: Hashable = PAULI


class Observable(NamedTuple):
    """Σ weight · term, with the terms given by their indices.

    Attributes:
        written: its place in the catalogue's list of the user's own measurements, if it has one.
        deviations: each term's standard deviation under the model. It is empty if all are 1.
    """

    terms: tuple[int, ...]
    weights: tuple[float, ...]
    written: int | None = None
    deviations: tuple[float, ...] = ()

    @property
    def noises(self) -> tuple[float, ...]:
        """The noise that each term gives the observable at one shot, with its weight's sign."""
        return tuple(map(mul, self.weights, self.deviations)) if self.deviations else self.weights


class Support(NamedTuple):
    """A term as the cones see it: its letters, and the wires of the outcomes that it reads."""

    letters: Letters
    outcomes: tuple[Wire, ...] = ()


class ObservablePart(NamedTuple):
    """monomial · (unit · the mean of an observable + offset)"""

    monomial: Monomial
    observable: int
    offset: float
    unit: float = 1.0


class Formula(NamedTuple):
    """A measurement: the parts that sum to its mean and, for a variance, to that of its square."""

    mean: tuple[ObservablePart, ...]
    square: tuple[ObservablePart, ...] | None = None


class Formulas(NamedTuple):
    """All measurements of a tape.

    Attributes:
        supports: what each term is to a cone.
        each: the formula of each measurement.
        kept: under postselection, the share of the shots that is kept.
    """

    terms: tuple[Term, ...]
    supports: tuple[Support, ...]
    observables: tuple[Observable, ...]
    each: tuple[Formula, ...]
    kept: tuple[ObservablePart, ...] | None = None

    @property
    def is_linear(self) -> bool:
        """Whether no measurement multiplies or divides one mean by another."""
        return self.kept is None and all(formula.square is None for formula in self.each)

    @property
    def has_open_shape(self) -> bool:
        """Whether a measurement names no wires, and so takes all that the device has."""
        return not all(term.word for term in self.terms)

    @property
    def primitives(self) -> Primitives:
        """On IBM, the Estimator measures Pauli words, and the Sampler all other terms."""
        return frozenset("Estimator" if term.kind == PAULI else "Sampler" for term in self.terms)

    def parts(self) -> Iterator[ObservablePart]:
        """The parts of all formulas."""
        for formula in self.each:
            yield from (*formula.mean, *(formula.square or ()))
        yield from self.kept or ()
