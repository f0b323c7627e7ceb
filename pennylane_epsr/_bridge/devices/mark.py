"""A mark on a tape that outlives every transform, since each hands a tape's shots on."""

from typing import Any

from pennylane.measurements import Shots

# Tapes of different streams never share samples, even if their circuits are equal.
Stream = tuple[int, ...]


class MarkedShots(Shots):
    """The shots of a tape that this package made.

    Attributes:
        stream: the name of their stream.
        order: the order of the derivative that the tape is part of. A forward pass has the order 0.
    """

    def __new__(cls, *args: Any, **kwargs: Any) -> "MarkedShots":
        return object.__new__(cls)

    def __init__(self, shots: Any = None, stream: Stream = (), order: int = 0) -> None:
        if not self._frozen:  # `Shots(marked)` returns the same object, and comes here again
            self.stream, self.order = stream, order
            super().__init__(list(shots) or None if isinstance(shots, Shots) else shots)


def stream_of(shots: Shots) -> Stream:
    """The stream of a tape's shots. The user's own tapes all have the same."""
    return shots.stream if isinstance(shots, MarkedShots) else ()


def order_of(shots: Shots) -> int:
    """The order of the derivative that a tape with these shots is part of."""
    return shots.order if isinstance(shots, MarkedShots) else 0


def is_derivative(shots: Shots) -> bool:
    """Whether these are the shots of a tape that is part of a derivative."""
    return order_of(shots) > 0
