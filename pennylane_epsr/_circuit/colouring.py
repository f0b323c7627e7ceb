"""Greedy colouring: which shifts can run in one circuit."""

from collections.abc import Sequence

from .bitsets import Terms


def colours(read: Sequence[Terms], disturbed: Sequence[Terms]) -> list[int]:
    """The first circuit that fits each shift in turn: none may disturb a term that another reads.

    No graph is built. A circuit that once refused a shift refuses all that are like it, so in a
    deep circuit, where they are all alike, each takes one look.
    """
    all_read: list[Terms] = []
    all_disturbed: list[Terms] = []
    first_open: dict[tuple[Terms, Terms], int] = {}
    found = []
    for reads, disturbs in zip(read, disturbed, strict=True):
        colour = first_open.get((reads, disturbs), 0)
        while colour < len(all_read) and (
            reads & all_disturbed[colour] or disturbs & all_read[colour]
        ):
            colour += 1
        if colour == len(all_read):
            all_read.append(0)
            all_disturbed.append(0)
        all_read[colour] |= reads
        all_disturbed[colour] |= disturbs
        first_open[reads, disturbs] = colour + 1
        found.append(colour)
    return found
