"""A batch of tapes, cut into the calls that cost least on a device."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from pennylane.measurements import Shots
from pennylane.tape import QuantumScript

from .record import Device, read
from .shots import Marked


def calls(shots: Sequence[Shots], device: Device) -> list[list[int]]:
    """The indices of the circuits in each call to the device, in the order of the calls."""
    by_count: dict[Shots, list[int]] = defaultdict(list)
    for index, own in enumerate(shots):
        by_count[own].append(index)
    groups = sorted(by_count.items(), key=lambda group: group[0].total_shots or 0)
    # A device that states no range may still have one. The extremes go first, so that it refuses
    # before the money is spent.
    groups[1:] = groups[1:][::-1]
    if device.most_counts is None:
        first = [indices[0] for _, indices in groups[:2]] if device.shot_range is None else []
        return [list(dict.fromkeys([*first, *range(len(shots))]))]
    return [
        indices[start : start + size]
        for own, indices in groups
        for size in [_job_size(own, device) if device.per_job != 1 else len(indices)]
        for start in range(0, len(indices), size)
    ]


def count_jobs(shots: Sequence[Shots], device: Device) -> int:
    """The jobs or tasks that a provider would bill for these executions."""
    return len(shots) if device.per_job == 1 else sum(map(bool, calls(shots, device)))


def _job_size(shots: Shots, device: Device) -> int:
    size = device.per_job or 2**62
    if device.shots_per_job and shots:
        size = min(size, max(device.shots_per_job // shots.total_shots, 1))
    return size


class Dispatcher:
    """Stands in for a device's `execute`. A batch with none of our tapes passes unchanged."""

    def __init__(self, device: Any) -> None:
        self._device = device

    def execute(self, tapes: Sequence[QuantumScript], *args: Any, **kwargs: Any) -> Any:
        is_ours = any(isinstance(tape.shots, Marked) and tape.shots for tape in tapes)
        if not is_ours or (record := read(self._device)).is_simulator:
            return self._device.execute(tapes, *args, **kwargs)
        results: dict[int, Any] = {}
        for indices in calls([tape.shots for tape in tapes], record):
            batch = tuple(tapes[index] for index in indices)
            results.update(zip(indices, self._device.execute(batch, *args, **kwargs), strict=True))
        return tuple(results[index] for index in range(len(tapes)))
