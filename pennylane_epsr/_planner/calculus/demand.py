"""What the calculus asks of the schedule: weighted sums of terms in variants of the circuit."""

from typing import NamedTuple

from ..bitsets import EVERYTHING, Terms
from ..paulis.tableau import Wire
from ..records.gates import Move
from ..records.measurements import Observable, Term


class Shift(NamedTuple):
    """The circuit after some moves.

    Attributes:
        disturbs: the terms that the moves can change.
        replica: variants of different replicas share no shot.
        wires: the measured wires that the moves can change, where a readout needs to know.
    """

    moves: tuple[Move, ...]
    disturbs: Terms
    replica: int = 0
    wires: frozenset[Wire] = frozenset()

    @property
    def family(self) -> tuple[int, ...]:
        """Only variants of one family can share a circuit."""
        return (self.replica,)


class Reversal(NamedTuple):
    """The circuit, then a turn by `angle` about one of its terms, and the way back to a cut.

    Attributes:
        disturbs: the terms at that cut which the turn can change.
        load: its share of the two-qubit gates that an execution at this cut may add.
    """

    cut: int
    term: int
    angle: float
    disturbs: Terms
    load: float = 0.0

    @property
    def family(self) -> tuple[int, ...]:
        return self.replica, self.cut

    @property
    def replica(self) -> int:
        return 0

    @property
    def moves(self) -> tuple[Move, ...]:
        return ()


Variant = Shift | Reversal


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

    Attributes:
        terms: the user's terms, and then the words that are read at cuts.
        is_indivisible: whether every circuit must measure all observables, as they are written.
        at_cuts: the indices of the words that are read at each cut.
        samplings: how often a simulator samples each circuit, if the demand is indivisible.
    """

    terms: tuple[Term, ...]
    observables: tuple[Observable, ...]
    variants: tuple[Variant, ...]
    outputs: tuple[Output, ...]
    is_indivisible: bool = False
    at_cuts: tuple[range, ...] = ()
    samplings: int | None = None

    @property
    def user_terms(self) -> tuple[Term, ...]:
        """The user's terms."""
        return self.terms[: self.at_cuts[0].start] if self.at_cuts else self.terms
