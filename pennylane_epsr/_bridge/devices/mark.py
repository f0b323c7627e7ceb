"""A mark on a tape that outlives every transform, since each hands a tape's shots on."""

from typing import Any

from pennylane.measurements import Shots

# Tapes of different streams never share samples, even if their circuits are equal.
Stream = tuple[int, ...]

# The stream of a forward pass that is marked only so that a hook knows it.
FORWARD = (0,)


class MarkedShots(Shots):
    """The shots of a tape that this package made, with the name of their stream."""

    def __new__(cls, *args: Any, **kwargs: Any) -> "MarkedShots":
        return object.__new__(cls)

    def __init__(self, shots: Any = None, stream: Stream = ()) -> None:
        if not self._frozen:  # `Shots(marked)` returns the same object, and comes here again
            self.stream = stream
            super().__init__(list(shots) or None if isinstance(shots, Shots) else shots)


def stream_of(shots: Shots) -> Stream:
    """The stream of a tape's shots. The user's own tapes all have the same."""
    return shots.stream if isinstance(shots, MarkedShots) else ()


def is_derivative(shots: Shots) -> bool:
    """Whether these are the shots of a tape that is part of a derivative."""
    return isinstance(shots, MarkedShots) and shots.stream != FORWARD
