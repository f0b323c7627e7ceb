"""Greedy colouring: which variants can run in one circuit."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence

from ..bitsets import lowest


def colours(variants: Iterable[tuple[Sequence[Hashable], Sequence[Hashable]]]) -> list[int]:
    """The first circuit that fits each variant in turn, from the terms that it reads and disturbs.

    None may disturb a term that another reads. No graph is built: each term keeps the circuits
    that read it and those that disturb it, as bits, so a variant costs only the size of its cone.
    """
    reading: dict[Hashable, int] = defaultdict(int)
    disturbing: dict[Hashable, int] = defaultdict(int)
    chosen = []
    for reads, disturbs in variants:
        taken = 0
        for term in reads:
            taken |= disturbing[term]
        for term in disturbs:
            taken |= reading[term]
        chosen.append(lowest(~taken))
        circuit = 1 << chosen[-1]
        for term in reads:
            reading[term] |= circuit
        for term in disturbs:
            disturbing[term] |= circuit
    return chosen
