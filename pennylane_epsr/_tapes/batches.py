"""Tapes, sorted into the calls that cost least on a device."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence

from pennylane.measurements import Shots

from pennylane_epsr._devices.mark import is_derivative, mark_of
from pennylane_epsr._planner.records import BilledExecution, Device, ShotRounding

# IBM allows a job of its Sampler this many shots.
MOST_SAMPLER_SHOTS = 10_000_000

# Shot counts with no common divisor of the first size are rounded up to rows of the second size.
SMALLEST_ROW, ROUNDED_ROW = 32, 64


def batches(shots: Sequence[Shots], device: Device) -> list[list[int]]:
    """The indices of the tapes in each call to the device, in the order of the calls."""
    if not shots:
        return []
    if device.is_simulator:
        return [list(range(len(shots)))]
    by_count: dict[Shots, list[int]] = defaultdict(list)
    for index, count in enumerate(shots):
        by_count[count].append(index)
    counts = extremes_first(by_count)
    if device.most_counts is not None:
        return [call for count in counts for call in _within_total(by_count[count], count, device)]
    probes = [by_count[count][0] for count in counts[:2]] if device.shot_range is None else []
    return [list(dict.fromkeys([*probes, *range(len(shots))]))]


def extremes_first(counts: Iterable[Shots]) -> list[Shots]:
    """The smallest count, and then the others from the largest down.

    A device that states no range may still have one. This way it refuses before the money is spent.
    """
    smallest, *others = sorted(counts, key=lambda count: count.total_shots or 0)
    return [smallest, *reversed(others)]


def name_shot_range(error: Exception, shots: Sequence[Shots]) -> None:
    """Add the way out to a device's error, if the call had other shot counts than the user's."""
    shifted = [count for count in shots if count and is_derivative(count)]
    changed = [count for count in shifted if count.total_shots != mark_of(count).users_shots]
    if not changed:
        return
    totals = [count.total_shots for count in changed]
    asked = f"{min(totals)} to {max(totals)}" if len(set(totals)) > 1 else totals[0]
    hint = (
        f"In this call, epsr asked for {asked} shots for a circuit, where your own count is "
        f"{mark_of(changed[0]).users_shots}. If the device does not allow that, give its limits as "
        "the option shot_range=(least, most)."
    )
    # The error keeps its type. JAX drops notes, so the hint goes into the message where it can.
    if len(error.args) == 1 and isinstance(error.args[0], str):
        error.args = (f"{error.args[0]}\n{hint}",)
    if hint not in str(error):
        error.add_note(hint)


def count_jobs(executions: Sequence[BilledExecution], device: Device) -> int:
    """The jobs or tasks that a provider would bill for these executions."""
    if device.repeats_rows:
        return sum(_jobs_of_primitive(executions, device, sampled) for sampled in (False, True))
    shots_of = {billed: Shots(billed or None) for billed in {entry.shots for entry in executions}}
    calls = batches([shots_of[execution.shots] for execution in executions], device)
    return sum(jobs_in_call(len(call), device) for call in calls)


def rows_of_job(counts: Sequence[int], rounding: ShotRounding) -> tuple[int, list[int]]:
    """The shots of each row of a job, and the number of rows for each of these shot counts."""
    if len(set(counts)) == 1:
        return counts[0], [1] * len(counts)
    counts = list(map(rounding.billed, counts))
    size = math.gcd(*counts)
    if size < min(SMALLEST_ROW, *counts) or rounding.billed(size) != size:
        size = rounding.billed(ROUNDED_ROW)
    return size, [math.ceil(count / size) for count in counts]


def in_rows(executions: Sequence[BilledExecution], device: Device) -> list[BilledExecution]:
    """The executions of one call, with their shots rounded up if the device runs whole rows."""
    billed = list(executions)
    for is_sampled in (False, True) if device.repeats_rows else ():
        places = [
            k for k, entry in enumerate(billed) if entry.shots and entry.is_sampled == is_sampled
        ]
        rounding = device.sample_rounding if is_sampled else device.mean_rounding
        if places:
            size, rows = rows_of_job([sum(billed[place].shots) for place in places], rounding)
            for place, count in zip(places, rows, strict=True):
                billed[place] = BilledExecution((size * count,), is_sampled)
    return billed


def _jobs_of_primitive(
    executions: Sequence[BilledExecution], device: Device, is_sampled: bool
) -> int:
    counts = [sum(entry.shots) or 1 for entry in executions if entry.is_sampled == is_sampled]
    if not (counts and is_sampled):
        return int(bool(counts))
    size, rows = rows_of_job(counts, device.sample_rounding)
    return math.ceil(sum(rows) / max(MOST_SAMPLER_SHOTS // size, 1))


def jobs_in_call(size: int, device: Device) -> int:
    """The jobs that a plugin makes of one call with so many circuits."""
    return math.ceil(size / (device.per_job or size))


def _within_total(indices: list[int], shots: Shots, device: Device) -> list[list[int]]:
    """Split a call so that none of its jobs has more shots than the provider allows.

    A plugin cuts a call into jobs too, but it counts only circuits and not their shots.
    """
    size = len(indices)
    if device.shots_per_job and shots:
        fitting = max(device.shots_per_job // shots.total_shots, 1)
        size = fitting if fitting < min(size, device.per_job or size) else size
    return [indices[start : start + size] for start in range(0, len(indices), size)]
