"""A mark that survives every transform, because it lies on the shots, which transforms keep."""

from collections.abc import Hashable
from typing import Any, NamedTuple

from pennylane.measurements import Shots
from pennylane.tape import QuantumScript

# The wires of each gate that has several.
Joins = frozenset[frozenset[Hashable]]


class Mark(NamedTuple):
    """What this package knows of a tape that it made. The defaults stand for a user's tape.

    Attributes:
        stream: tapes of different streams never share samples, even if their circuits are equal.
        order: the order of the derivative that the tape is part of. A forward pass has the order 0.
        is_plain: whether the tape comes from a plan with parameter-shift's own circuits.
        users_shots: the total shots of the user's tape that it is a derivative of.
        joins: the wires that the device's transforms were seen to join, if the tape's plan holds
            only while they join no others.
        row: the shots of one row, if the tape was planned for a device that repeats rows.
        origin: for such a device, the gates on several wires in the user's tape.
    """

    stream: tuple[int, ...] = ()
    order: int = 0
    is_plain: bool = False
    users_shots: int | None = None
    joins: Joins | None = None
    row: int | None = None
    origin: Hashable = None


UNMARKED = Mark()


class MarkedShots(Shots):
    """The shots of a tape that this package made."""

    def __new__(cls, *args: Any, **kwargs: Any) -> "MarkedShots":
        return object.__new__(cls)

    def __init__(self, shots: Any = None, mark: Mark = UNMARKED) -> None:
        if not self._frozen:  # `Shots(marked)` returns the same object, and comes here again
            self.mark = mark
            super().__init__(list(shots) or None if isinstance(shots, Shots) else shots)


def is_marked(tape: QuantumScript) -> bool:
    """Whether this package made the tape."""
    return isinstance(tape.shots, MarkedShots)


def mark_of(shots: Shots) -> Mark:
    """The mark on a tape's shots."""
    return shots.mark if isinstance(shots, MarkedShots) else UNMARKED


def derivative_mark(shots: Shots, is_plain: bool, joins: Joins | None) -> Mark:
    """The mark of the tapes that differentiate a tape with these shots. They keep its stream."""
    parent = mark_of(shots)
    users_shots = parent.users_shots or shots.total_shots
    return Mark(parent.stream, parent.order + 1, is_plain, users_shots, joins)


def is_derivative(shots: Shots) -> bool:
    """Whether these are the shots of a tape that is part of a derivative."""
    return mark_of(shots).order > 0
