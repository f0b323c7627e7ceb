"""Sets of terms, as the bits of an integer."""

from collections.abc import Iterable

import numpy as np

# Bit k says whether the set holds term k.
Terms = int
EVERYTHING = -1


def members(terms: Terms) -> list[int]:
    """The indices in a set."""
    first = max(lowest(terms), 0)  # in a wide circuit, a set spans few of the many terms
    terms >>= first
    if terms < 256:
        return [first + place for place in range(8) if terms >> place & 1]
    packed = np.frombuffer(terms.to_bytes(terms.bit_length() // 8 + 1, "little"), np.uint8)
    return list((first + np.flatnonzero(np.unpackbits(packed, bitorder="little"))).tolist())


def set_of(indices: Iterable[int]) -> Terms:
    """The set of these distinct indices."""
    return sum(1 << index for index in indices)


def union(sets: Iterable[Terms]) -> Terms:
    """The set of all that are in any of these."""
    total = 0
    for terms in sets:
        total |= terms
    return total


def lowest(terms: Terms) -> int:
    """The first index in a set, or −1 if it is empty."""
    return (terms & -terms).bit_length() - 1
