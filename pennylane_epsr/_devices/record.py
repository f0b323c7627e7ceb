"""What the package needs to know of a device, read from the device."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import pennylane as qml

# On a device that batches only equal shots, each count is a job. Four lose 5% or less on molecules.
FEW_COUNTS = 4

EXPONENTIALS = frozenset({"Evolution", "Exp"})

# PennyLane's own simulators: they have no range, and sample a tape's bases from one state.
SIMULATORS = ("DefaultQubit", "DefaultMixed", "LightningQubit")


@dataclass(frozen=True)
class Device:
    """A device. The defaults stand for a bare tape, which could go to any.

    Attributes:
        shot_range: the least and the most shots of a circuit, if the device states them.
        most_counts: how many shot counts a derivative may use. None is any number.
        per_job: the most circuits in a job. None is any number.
        shots_per_job: the most shots in a job. None is any number.
        exponentials: the names of the exponential gates that it runs as they are.
        is_simulator: whether it is one of `SIMULATORS`.
        is_noisy: whether it is seen to add noise or gates of its own.
        reads_measurements: whether that noise depends on how the measurements are written.
    """

    shot_range: tuple[int, int] | None = None
    most_counts: int | None = None
    per_job: int | None = None
    shots_per_job: int | None = None
    exponentials: frozenset[str] = EXPONENTIALS
    is_simulator: bool = False
    is_noisy: bool = False
    reads_measurements: bool = False


@dataclass(frozen=True)
class Target:
    """Where and how a derivative runs.

    Attributes:
        device: the device.
        is_first_order: whether it is known that no second derivative will be taken.
        keeps_batches: whether a batch that `jax.jit` traces can stay in one tape.
        has_forward_pass: whether a framework runs the circuit itself, and then asks for gradients.
    """

    device: Device = Device()
    is_first_order: bool = False
    keeps_batches: bool = False
    has_forward_pass: bool = False


def read(device: Any) -> Device:
    """The record of a PennyLane device. It sends nothing to a provider."""
    inner = getattr(device, "target_device", device)  # a legacy device sits behind a facade
    added = list(_added_arguments(device))
    kind = type(device)
    record = Device(
        exponentials=frozenset(name for name in EXPONENTIALS if _runs(device, name)),
        is_simulator=kind.__name__ in SIMULATORS and kind.__module__.startswith("pennylane"),
        is_noisy=hasattr(device, "original_device") or _has_noise_model(inner),
        reads_measurements=any(getattr(value, "meas_map", None) for value in added),
    )
    properties = getattr(getattr(inner, "_device", None), "properties", None)
    if hasattr(properties, "action"):
        return _on_braket(record, inner, properties)
    if inner is not device:
        return replace(record, most_counts=FEW_COUNTS)
    if any(base.__module__.startswith("pennylane_qiskit") for base in kind.__mro__):
        most = getattr(device.backend, "max_shots", None)
        return replace(record, per_job=1, shot_range=(1, most) if isinstance(most, int) else None)
    return record


def _on_braket(record: Device, device: Any, properties: Any) -> Device:
    """Braket charges for each task. Only a program set holds more than one circuit."""
    stated = getattr(properties.service, "shotsRange", None)
    shot_range = (max(int(stated[0]), 1), int(stated[1])) if isinstance(stated, Sequence) else None
    programs = properties.action.get("braket.ir.openqasm.program_set")
    if programs is None or "local" in getattr(device, "short_name", ""):
        counts = FEW_COUNTS if getattr(device, "parallel", False) else None
        return replace(record, shot_range=shot_range, most_counts=counts, per_job=1)
    total = getattr(programs, "maximumTotalShots", None)
    total = total if isinstance(total, int) else None
    if shot_range and total:
        shot_range = (shot_range[0], min(shot_range[1], total))
    return replace(
        record,
        shot_range=shot_range,
        most_counts=FEW_COUNTS,
        per_job=programs.maximumExecutables,
        shots_per_job=total,
    )


def _added_arguments(device: Any) -> Any:
    """The arguments of each transform that was applied to the device."""
    while hasattr(device, "original_device"):
        yield from (*device.targs, *device.tkwargs.values())
        device = device.original_device


def _has_noise_model(device: Any) -> bool:
    options = getattr(getattr(device, "backend", None), "options", None)
    models = [getattr(owner, "noise_model", None) for owner in (device, options)]
    return any(
        model not in (None, "ideal") for model in (*models, vars(device).get("_noise_model"))
    )


def _runs(device: Any, name: str) -> bool:
    if isinstance(device, qml.devices.DefaultQubit):
        return True  # it takes whatever has a matrix
    stated = getattr(device.capabilities, "operations", None) or getattr(device, "operations", ())
    return name in stated
