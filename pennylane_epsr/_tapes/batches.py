"""Tapes, sorted into the calls that cost least on a device."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence

from pennylane.measurements import Shots

from pennylane_epsr._devices.errors import add_to_message
from pennylane_epsr._devices.mark import is_derivative, mark_of
from pennylane_epsr._planner.records import BilledExecution, Device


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
    add_to_message(error, hint)


def count_jobs(executions: Sequence[BilledExecution], device: Device) -> int:
    """The jobs or tasks that a provider would bill for these executions.

    A device that repeats rows lists its own jobs, and is not counted here.
    """
    executions = [execution for execution in executions if not execution.shares_job]
    shots_of = {billed: Shots(billed or None) for billed in {entry.shots for entry in executions}}
    calls = batches([shots_of[execution.shots] for execution in executions], device)
    return sum(jobs_in_call(len(call), device) for call in calls)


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
