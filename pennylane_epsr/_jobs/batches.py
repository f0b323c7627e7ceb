"""Tapes, sorted into the batches that cost least on a device."""

import math
from collections import defaultdict
from collections.abc import Sequence

from pennylane.measurements import Shots

from .._devices.record import Device


def batches(shots: Sequence[Shots], device: Device) -> list[list[int]]:
    """The indices of the tapes in each call to the device, in the order of the calls."""
    if device.is_simulator:
        return [list(range(len(shots)))] if shots else []
    by_count: dict[Shots, list[int]] = defaultdict(list)
    for index, own in enumerate(shots):
        by_count[own].append(index)
    groups = sorted(by_count.items(), key=lambda group: group[0].total_shots or 0)
    # A device that states no range may still have one. The extremes go first, so that it refuses
    # before the money is spent.
    groups[1:] = groups[1:][::-1]
    if device.most_counts is None and shots:
        first = [indices[0] for _, indices in groups[:2]] if device.shot_range is None else []
        return [list(dict.fromkeys([*first, *range(len(shots))]))]
    return [batch for own, indices in groups for batch in _within_total(indices, own, device)]


def count_jobs(shots: Sequence[Shots], device: Device) -> int:
    """The jobs or tasks that a provider would bill for these executions."""
    sizes = map(len, batches(shots, device))
    return sum(math.ceil(size / (device.per_job or size)) for size in sizes)


def _within_total(indices: list[int], shots: Shots, device: Device) -> list[list[int]]:
    """A plugin cuts a batch into jobs and retries those that fail, but it counts only circuits."""
    size = len(indices)
    if device.shots_per_job and shots:
        fitting = max(device.shots_per_job // shots.total_shots, 1)
        size = fitting if fitting < min(size, device.per_job or size) else size
    return [indices[start : start + size] for start in range(0, len(indices), size)]
