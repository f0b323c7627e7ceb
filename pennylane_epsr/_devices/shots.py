"""A mark on a tape that outlives every transform, since each hands a tape's shots on."""

from collections.abc import Iterator
from typing import Any

from pennylane.measurements import Shots


class Marked(Shots):
    """The shots of a tape that this package made. They equal plain shots of the same counts.

    Args:
        shots: the counts.
        repeat: tells equal circuits apart, which PennyLane's cache would merge into one run.
        pieces: the number of tapes that one tape of the user's was split into.
        weights: the size of each measurement's coefficient, if a sum was split into its terms.
    """

    def __new__(cls, *args: Any, **kwargs: Any) -> "Marked":
        return object.__new__(cls)

    def __init__(
        self, shots: Any = None, repeat: int = 0, pieces: int = 1, weights: Any = None
    ) -> None:
        if not self._frozen:  # `Shots(marked)` returns the same object, and comes here again
            self.repeat, self.pieces, self.weights = repeat, pieces, weights
            super().__init__(list(shots) or None if isinstance(shots, Shots) else shots)

    def __iter__(self) -> Iterator[int]:
        # The cache's key is a hash over the counts.
        for count in super().__iter__():
            yield _Count(count, self.repeat) if self.repeat else count


class _Count(int):
    """A number of shots whose hash differs from repeat to repeat."""

    repeat: int

    def __new__(cls, count: int, repeat: int = 0) -> "_Count":
        self = super().__new__(cls, count)
        self.repeat = repeat
        return self

    def __hash__(self) -> int:
        return hash((int(self), self.repeat))
