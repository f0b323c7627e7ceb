"""The size of a row, on a device whose jobs have one shot count and weight shots by repeating rows.

IBM extrapolates and calibrates each row by itself, and many rows make a job large. So the row is
the largest one that costs little.
"""

import math
from collections.abc import Callable, Sequence

from .shots import Allocation

# Without zero-noise extrapolation, rows go down to about so many shots.
SMALLEST_ROW = 50

# A larger row may cost this many times the variance of the smallest, or its shots under "match".
TOLERATED = 1.05

# A forward pass in the same job is rounded up to whole rows, by at most this factor.
FORWARD_ROUNDING = 1.03

# No useful circuit takes longer than so many seconds.
LONGEST_CIRCUIT = 0.01

Allocations = list[Allocation]


def row_sizes(shots: int, billed: Callable[[int], int]) -> list[int]:
    """Rows of which a few make up the user's billed shots, from the smallest up to those shots."""
    sizes, parts = {billed(shots), billed(min(shots, SMALLEST_ROW))}, 2
    while shots / parts >= SMALLEST_ROW:
        row = billed(math.ceil(shots / parts))
        if row * math.ceil(shots / row) <= FORWARD_ROUNDING * shots:
            sizes.add(row)
        parts = max(parts + 1, round(parts * 1.3))
    return sorted(sizes)


def larger_rows(shots: int, mean: int, billed: Callable[[int], int]) -> set[int]:
    """The rows for executions that have `mean` shots on average, beside those of `row_sizes`."""
    equal = next((row for row in range(mean, 0, -1) if billed(row) == row), shots)
    return {equal, *(shots * 2**k for k in range(1, (mean // shots).bit_length()))}


def in_largest_rows(
    sizes: Sequence[int],
    allocate: Callable[[int], Allocations],
    is_tolerated: Callable[[Allocations], bool],
) -> Allocations:
    """The allocations in the largest of these rows that is tolerated, or else in the smallest."""
    smallest, *others = sorted(sizes)
    return next(filter(is_tolerated, map(allocate, reversed(others))), None) or allocate(smallest)
