"""Braket's tasks: each is submitted once, and one that gives no results says why.

The SDK answers None both for a cancelled task and for one that is still in the queue when the wait
ends. The plugin trips over that, or has the SDK submit the task again, up to `max_retries` times.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from .attributes import attribute, is_a


class WatchedAwsDevice:
    """An `AwsDevice` that notes the tasks which it creates."""

    def __init__(self, device: Any) -> None:
        self.device = device
        self.tasks: list[Any] = []

    def __getattr__(self, name: str) -> Any:
        return getattr(self.device, name)

    def run(self, *args: Any, **kwargs: Any) -> Any:
        task = self.device.run(*args, **kwargs)
        self.tasks.append(task)
        return task

    def run_batch(self, *args: Any, **kwargs: Any) -> Any:
        batch = self.device.run_batch(*args, **kwargs)
        self.tasks += attribute(batch, "tasks") or []
        return batch


@contextmanager
def submitted_once(device: Any) -> Iterator[None]:
    """For one call of a device. Any other than Braket's is left alone."""
    if not is_a(device, "BraketAwsQubitDevice") or isinstance(device._device, WatchedAwsDevice):
        yield
        return
    watched, retries = WatchedAwsDevice(device._device), attribute(device, "_max_retries")
    device._device, device._max_retries = watched, 0
    try:
        yield
    except (AttributeError, RuntimeError, TypeError) as error:
        if causes := _causes(watched.tasks):
            raise RuntimeError(" ".join([*causes, "Nothing was submitted again."])) from error
        raise
    finally:
        device._device, device._max_retries = watched.device, retries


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
