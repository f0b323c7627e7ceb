"""Braket's tasks: only one that has failed is submitted again, and one without results says why.

The SDK answers None for a task that has failed, for a cancelled one, and for one that is still in
the queue when the wait ends. In a batch it submits all three again, up to `max_retries` times.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import pennylane as qml

from .attributes import attribute, is_a, shallow_copy
from .errors import add_to_message

# The plugin keeps its latest circuit and task here, for the user to look at.
LATEST = ("_circuit", "_task")

WHAT_IS_RETRIED = (
    "Only a failed task under `parallel=True` is submitted again, up to `max_retries` times. A "
    "program set never is."
)


class WatchedBatch:
    """An `AwsQuantumTaskBatch` that retries only while all its missing tasks have failed."""

    def __init__(self, batch: Any) -> None:
        self.batch = batch

    def __getattr__(self, name: str) -> Any:
        return getattr(self.batch, name)

    def results(self, fail_unsuccessful: bool = False, max_retries: int = 0) -> Any:
        for _ in range(max_retries):
            pairs = zip(self.batch.tasks, self.batch.results(max_retries=0), strict=True)
            states = {task.state(use_cached_value=True) for task, result in pairs if not result}
            if states != {"FAILED"}:
                break
            self.batch.retry_unsuccessful_tasks()
        return self.batch.results(fail_unsuccessful=fail_unsuccessful, max_retries=0)


class WatchedAwsDevice:
    """An `AwsDevice` that notes the tasks which it creates."""

    def __init__(self, device: Any) -> None:
        self.device = device
        self.single_tasks: list[Any] = []
        self.batches: list[WatchedBatch] = []

    def __getattr__(self, name: str) -> Any:
        return getattr(self.device, name)

    @property
    def latest_tasks(self) -> list[Any]:
        """The present task of each circuit. A batch replaces each task that it has retried."""
        return [*self.single_tasks, *(task for batch in self.batches for task in batch.tasks)]

    def run(self, *args: Any, **kwargs: Any) -> Any:
        self.single_tasks.append(self.device.run(*args, **kwargs))
        return self.single_tasks[-1]

    def run_batch(self, *args: Any, **kwargs: Any) -> WatchedBatch:
        self.batches.append(WatchedBatch(self.device.run_batch(*args, **kwargs)))
        return self.batches[-1]


@contextmanager
def guarded(device: Any) -> Iterator[Any]:
    """The device for one call. A Braket device is copied, because other threads may be using it."""
    is_legacy = isinstance(device, qml.devices.LegacyDeviceFacade)
    plugin = device.target_device if is_legacy else device
    if not is_a(plugin, "BraketAwsQubitDevice"):
        yield device
        return
    watched = WatchedAwsDevice(plugin._device)
    twin = shallow_copy(plugin, _device=watched)
    try:
        yield shallow_copy(device, _device=twin) if is_legacy else twin
    except (AttributeError, RuntimeError, TypeError) as error:
        if causes := _causes(watched.latest_tasks):
            raise RuntimeError(" ".join([*causes, WHAT_IS_RETRIED])) from error
        raise
    except KeyboardInterrupt as interrupt:
        if ids := ", ".join(task.id for task in watched.latest_tasks):
            advice = "Cancel any that are still queued, or they are billed when they run."
            add_to_message(interrupt, f"This call has created Braket's tasks {ids}. {advice}")
        raise
    finally:
        vars(plugin).update({name: vars(twin)[name] for name in LATEST if name in vars(twin)})


def _causes(tasks: Sequence[Any]) -> list[str]:
    """A sentence for each task without results, by its state when the SDK last asked."""
    causes = []
    for task in tasks:
        state = task.state(use_cached_value=True)
        if state == "CANCELLED":
            causes.append(f"Braket's task {task.id} was cancelled.")
        elif state not in ("COMPLETED", "FAILED"):
            causes.append(
                f"The wait for Braket's task {task.id} timed out. It is still {state.lower()}, and "
                "is billed if it runs: cancel it, or raise the device's `poll_timeout_seconds`."
            )
        elif (reasons := _failure_reasons(task)) or state == "FAILED":
            causes.append(f"Braket's task {task.id} failed: {'; '.join(reasons) or 'no reason'}.")
    return causes


def _failure_reasons(task: Any) -> list[str]:
    """A program set has a result even if it fails, with a record for each circuit that did."""
    result = task.result()
    programs = result if is_a(result, "ProgramSetQuantumTaskResult") else ()
    circuits = (circuit for program in programs for circuit in program)
    reasons = [attribute(circuit, "failureMetadata", "failureReason") for circuit in circuits]
    reasons.append(attribute(task.metadata(use_cached_value=True), "failureReason"))
    return [reason.rstrip(".") for reason in dict.fromkeys(reasons) if reason]
