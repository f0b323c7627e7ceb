"""Which tapes share a job's shot count, and how many rows of that count each of them gets."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from pennylane_epsr._devices.mark import Mark
from pennylane_epsr._planner.records import ShotRounding

# Shot counts with no common divisor of the first size are rounded up to rows of the second size.
SMALLEST_ROW, ROUNDED_ROW = 32, 64

# A forward pass is rounded up to a derivative's rows if that wastes no more shots than this. A job
# of its own would take about as long.
MOST_WASTED = 5000

UNPLANNED_ROWS = (
    "Some of these tapes have fewer shots than the tape that they differentiate, and IBM's "
    "zero-noise extrapolation would bias their results. Nothing was sent. epsr could not see the "
    'device when it made them, so use diff_method="epsr", or give it allocation="uniform".'
)


class Asked(NamedTuple):
    """The shots that a tape asks for, and its mark."""

    shots: int
    mark: Mark


class Rows(NamedTuple):
    """The shots that each row asks for, and the number of rows for each tape, by its place."""

    shots: int
    counts: dict[int, int]


def rows_of(
    asked: Mapping[int, Asked], rounding: ShotRounding, extrapolates: bool
) -> Iterator[Rows]:
    """The groups of rows for the tapes of one primitive. Each group needs a job of its own.

    If the primitive `extrapolates` each row, no row is smaller than the shots of a user's tape.
    """
    highest = max((each.mark.order for each in asked.values() if each.mark.row), default=None)
    planned = {k: a.mark.row for k, a in asked.items() if a.mark.row and a.mark.order == highest}
    others = {k: each.shots for k, each in asked.items() if k not in planned}
    if not extrapolates:
        planned = dict.fromkeys(planned, min(planned.values(), default=0))
    elif not rounding.is_fixed and any(map(_is_small_and_unplanned, asked.values())):
        raise ValueError(UNPLANNED_ROWS)
    for row in sorted(set(planned.values())):
        counts = {k: math.ceil(rounding.billed(each.shots) / row) for k, each in asked.items()}
        places = {place for place in planned if planned[place] == row}
        wasted = sum(counts[place] * row - shots for place, shots in others.items())
        is_cut = extrapolates and any(counts[place] > 1 for place in others)
        if wasted <= MOST_WASTED and not is_cut:
            places, others = {*places, *others}, {}
        yield Rows(row, {place: counts[place] for place in sorted(places)})
    if extrapolates or len(set(others.values())) == 1:
        by_shots: dict[int, dict[int, int]] = defaultdict(dict)
        for place, shots in others.items():
            by_shots[shots][place] = 1
        yield from map(Rows, by_shots, by_shots.values())
    elif others:
        yield _common_rows(others, rounding)


def _is_small_and_unplanned(asked: Asked) -> bool:
    is_planned = asked.mark.row is not None or asked.mark.is_plain  # plain tapes keep their shots
    return not is_planned and asked.shots < (asked.mark.users_shots or 0)


def _common_rows(shots: Mapping[int, int], rounding: ShotRounding) -> Rows:
    billed = {place: rounding.billed(count) for place, count in shots.items()}
    row = math.gcd(*billed.values())
    if row < min(SMALLEST_ROW, *billed.values()) or rounding.billed(row) != row:
        row = rounding.billed(ROUNDED_ROW)
    return Rows(row, {place: math.ceil(count / row) for place, count in billed.items()})
