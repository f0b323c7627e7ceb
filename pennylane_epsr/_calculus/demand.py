"""What the calculus asks of the schedule: weighted sums of terms in shifted circuits."""

from collections.abc import Hashable
from typing import NamedTuple

from .._circuit.circuit import Move
from .._circuit.cones import EVERYTHING, Terms

PAULI, OUTCOMES = "pauli", "outcomes"


class Term(NamedTuple):
    """One measured quantity.

    Attributes:
        word: the letter in which each of its wires is measured.
        kind: `PAULI` for that word's mean, `OUTCOMES` for a function of the measured bits, and
            anything else for a term that needs a basis of its own.
    """

    word: tuple[tuple[Hashable, str], ...]
    kind: Hashable = PAULI


class Observable(NamedTuple):
    """Σ weight · term, with the terms given by their indices."""

    terms: tuple[int, ...]
    weights: tuple[float, ...]


class Shift(NamedTuple):
    """A change to the circuit, and the terms that it disturbs. Replicas share no shot."""

    moves: tuple[Move, ...]
    disturbs: Terms
    replica: int = 0


class Summand(NamedTuple):
    """weight · an observable under a shift, of which only the terms `reads` count."""

    weight: float
    shift: int
    reads: Terms = EVERYTHING


class Output(NamedTuple):
    """A sum of one observable's values under several shifts.

    Attributes:
        observable: the observable's index.
        summands: the sum.
        group: the derivative that it is a part of. Each gets shots of its own by default.
        importance: the size of the factor on it in that derivative.
    """

    observable: int
    summands: tuple[Summand, ...]
    group: int = 0
    importance: float = 1.0


class Demand(NamedTuple):
    """All outputs of a derivative.

    Attributes:
        baseline_variances: each group's model variance under parameter-shift, at one shot.
        baseline_circuits: the number of parameter-shift's circuits.
        is_indivisible: whether every circuit must measure all observables, as they are written.
    """

    terms: tuple[Term, ...]
    observables: tuple[Observable, ...]
    shifts: tuple[Shift, ...]
    outputs: tuple[Output, ...]
    baseline_variances: tuple[float, ...] = ()
    baseline_circuits: int = 0
    is_indivisible: bool = False
