"""What the calculus asks of the schedule: weighted sums of terms in variants of the circuit."""

from typing import NamedTuple

from .._circuit.bitsets import EVERYTHING, Terms
from .._circuit.circuit import Move
from .._observables.catalogue import Observable, Term


class Shift(NamedTuple):
    """The circuit after some moves, and the terms that they disturb. Replicas share no shot."""

    moves: tuple[Move, ...]
    disturbs: Terms
    replica: int = 0


Variant = Shift


class Summand(NamedTuple):
    """weight · an observable in a variant, of which only the terms `reads` count."""

    weight: float
    variant: int
    reads: Terms = EVERYTHING


class Output(NamedTuple):
    """A sum of one observable's values. It is a part of the quantity of this index."""

    observable: int
    summands: tuple[Summand, ...]
    quantity: int = 0


class Demand(NamedTuple):
    """All outputs of a derivative.

    `is_indivisible` says that every circuit must measure all observables, as they are written.
    """

    terms: tuple[Term, ...]
    observables: tuple[Observable, ...]
    variants: tuple[Variant, ...]
    outputs: tuple[Output, ...]
    is_indivisible: bool = False
