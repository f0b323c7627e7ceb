"""The record of a PennyLane device, read from its plugin. Nothing is sent to a provider."""

import math
import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import pennylane as qml

from pennylane_epsr._planner.records.device import Device, ShotRounding

# On a device that batches only equal shots, each count is a job. Four lose 5% or less on molecules.
FEW_COUNTS = 4

# PennyLane's own, with the `amplitudes_per_wire` of each. Lightning takes a stack apart.
SIMULATORS = {"DefaultQubit": 2, "DefaultMixed": 4, "LightningQubit": 0}

# IonQ debiases circuits from this many shots on, unless it is told not to.
DEBIASED_FROM = 500

# Left to itself, IBM twirls in up to 32 randomisations, of 64 shots or more.
TWIRLED = ShotRounding(block=64, most_blocks=32)


def read(device: qml.devices.Device) -> Device:
    """The record of a device."""
    plugin = _plugin_of(device)
    kind = type(device)
    is_simulator = kind.__name__ in SIMULATORS and _is_pennylanes(kind)
    is_parallel = bool(getattr(device, "_max_workers", None))  # a stack would keep one worker busy
    record = Device(
        wires=tuple(device.wires or ()),
        most_counts=None if _takes_any_counts(plugin) else FEW_COUNTS,
        exponentials=frozenset(name for name in ("Evolution", "Exp") if _runs(device, name)),
        joins_outcomes=not is_simulator,
        is_simulator=is_simulator,
        amplitudes_per_wire=SIMULATORS[kind.__name__] if is_simulator and not is_parallel else 0,
        is_noisy=hasattr(device, "original_device") or _has_noise_model(plugin),
        reads_measurements=any(
            getattr(argument, "meas_map", None) for argument in _added_arguments(device)
        ),
    )
    if hasattr(getattr(getattr(plugin, "_device", None), "properties", None), "action"):
        return _on_braket(record, plugin)
    if _is_a(plugin, "IonQDevice"):
        return _on_ionq(record, plugin)
    if _is_a(plugin, "AQTDevice"):
        return replace(record, per_job=1)
    return _on_ibm(record, plugin) if _is_a(plugin, "QiskitDevice") else record


def postselects(device: qml.devices.Device, mcm_method: str | None, with_shots: bool) -> bool:
    """Whether a device is known to run a postselection. Lightning cannot defer one."""
    if _is_a(device, "LightningQubit"):
        return with_shots if mcm_method is None else mcm_method != "deferred"
    return isinstance(device, qml.devices.DefaultQubit)


def seed_of(device: qml.devices.Device) -> int | np.random.Generator | None:
    """What a simulator draws its shots from, so that a seeded one repeats a whole run."""
    plugin = _plugin_of(device)
    if (key := _option(plugin, "_prng_seed")) is not None and not qml.math.is_abstract(key):
        import jax

        return zlib.crc32(np.asarray(jax.random.key_data(key)).tobytes())
    rng = _option(plugin, "_rng")
    return rng if isinstance(rng, np.random.Generator) else None


def _plugin_of(device: Any) -> Any:
    """The device under any transforms, and behind the facade of a legacy one."""
    while hasattr(device, "original_device"):
        device = device.original_device
    return getattr(device, "target_device", device)


def _takes_any_counts(plugin: Any) -> bool:
    """Whether PennyLane's own code runs the circuits. Any other may send a job for each count."""
    runner = next(kind for kind in type(plugin).__mro__ if "execute" in vars(kind))
    return isinstance(plugin, qml.devices.Device) and _is_pennylanes(runner)


def _is_pennylanes(kind: type) -> bool:
    return kind.__module__.startswith(("pennylane.", "pennylane_lightning."))


def _on_braket(record: Device, plugin: Any) -> Device:
    """Braket charges for each task. Only a program set holds more than one circuit."""
    properties = plugin._device.properties
    stated = getattr(properties.service, "shotsRange", None)
    least, most = map(int, stated) if isinstance(stated, Sequence) else (1, math.inf)
    least = max(1, least, *_mitigation_minimums(plugin))
    record = replace(record, takes_vectors=False)
    programs = properties.action.get("braket.ir.openqasm.program_set")
    if programs is None or "local" in getattr(plugin, "short_name", ""):
        counts = FEW_COUNTS if getattr(plugin, "parallel", False) else None
        return replace(record, shot_range=(least, most), most_counts=counts, per_job=1)
    total = getattr(programs, "maximumTotalShots", None)
    return replace(
        record,
        shot_range=(least, min(most, total or math.inf)),
        most_counts=FEW_COUNTS,
        per_job=programs.maximumExecutables,
        shots_per_job=total,
        retries=getattr(plugin, "_max_retries", None),
    )


def _mitigation_minimums(plugin: Any) -> list[int]:
    """The least shots of each error mitigation that the user has turned on, such as `Debias()`."""
    chosen = _option(plugin._run_kwargs, "device_parameters", "errorMitigation") or []
    names = set(map(_scheme_name, chosen if isinstance(chosen, (list, tuple)) else [chosen]))
    stated = _option(plugin._device.properties, "provider", "errorMitigation") or {}
    return [
        limits.minimumShots for scheme, limits in stated.items() if _scheme_name(scheme) in names
    ]


def _scheme_name(scheme: Any) -> str:
    """Braket takes a scheme as an object, or as a dict whose "type" is the path of its class."""
    if isinstance(scheme, Mapping):
        scheme = scheme.get("type", "")
    if isinstance(scheme, str):
        return scheme.rpartition(".")[2]
    return (scheme if isinstance(scheme, type) else type(scheme)).__name__


def _on_ionq(record: Device, plugin: Any) -> Device:
    is_off = _option(plugin.error_mitigation, "debiasing") is False
    return replace(record, most_counts=FEW_COUNTS, threshold=0 if is_off else DEBIASED_FROM)


def _on_ibm(record: Device, plugin: Any) -> Device:
    """Each execution is a job: of the Estimator for Pauli words, and else of the Sampler."""
    options, backend = plugin._kwargs, plugin.backend
    gates, measure = (
        _option(options, "twirling", f"enable_{target}") for target in ("gates", "measure")
    )
    level = _option(options, "resilience_level")
    samples = _twirled(options) if gates or measure else ShotRounding()
    means = samples
    # By default the Estimator twirls its measurements, and at level 2 its gates.
    if not (gates or measure) and ((measure is None and level != 0) or level == 2):
        if _is_a(backend, "IBMBackend"):
            means = _twirled(options)
        elif _is_a(backend, "FakeBackendV2"):
            means = _twirled(options)._replace(is_rehearsal=True)
    return replace(
        record,
        shot_range=_twirled_range(options),
        most_counts=None,
        per_job=1,
        takes_vectors=False,
        joins_outcomes=False,
        mean_rounding=means._replace(by_precision=True),
        sample_rounding=samples,
        is_noisy=record.is_noisy or _option(options, "simulator", "noise_model") is not None,
    )


def _twirled(options: Mapping[str, Any]) -> ShotRounding:
    sizes = _twirling_sizes(options)
    return ShotRounding(block=sizes[0]) if sizes else TWIRLED


def _twirled_range(options: Mapping[str, Any]) -> tuple[int, float] | None:
    """Given both sizes, IBM fails a job that asks for more than their product."""
    sizes = _twirling_sizes(options)
    return (1, math.prod(sizes)) if len(sizes) == 2 else None


def _twirling_sizes(options: Mapping[str, Any]) -> list[int]:
    """The shots of a randomisation and their number, as far as the user has set them."""
    names = "shots_per_randomization", "num_randomizations"
    sizes = [_option(options, "twirling", name) for name in names]
    return [int(size) for size in sizes if isinstance(size, Integral)]


def _option(options: Any, *path: str) -> Any:
    """A nested option, from dicts or from an SDK's own records. None if it is not set."""
    for name in path:
        options = (
            options.get(name) if isinstance(options, Mapping) else getattr(options, name, None)
        )
    return None if _is_a(options, "UnsetType") else options


def _is_a(value: Any, name: str) -> bool:
    """`isinstance`, for a class of a package that may not be installed."""
    return any(kind.__name__ == name for kind in type(value).__mro__)


def _added_arguments(device: Any) -> Iterator[Any]:
    """The arguments of each transform that was applied to the device."""
    while hasattr(device, "original_device"):
        yield from (*device.targs, *device.tkwargs.values())
        device = device.original_device


def _has_noise_model(plugin: Any) -> bool:
    backend = getattr(plugin, "backend", None)
    models = (
        getattr(plugin, "noise_model", None),
        vars(plugin).get("_noise_model"),
        _option(backend, "options", "noise_model"),
    )
    # Qiskit's fake backends build their models only when they first run.
    is_fake = _is_a(backend, "FakeBackendV2") or bool(
        _is_a(backend, "GenericBackendV2") and _option(backend, "_noise_info")
    )
    return is_fake or any(model not in (None, "ideal") for model in models)


def _runs(device: Any, name: str) -> bool:
    if isinstance(device, qml.devices.DefaultQubit):
        return True  # it takes whatever has a matrix
    stated = getattr(device.capabilities, "operations", None) or getattr(device, "operations", ())
    return name in stated
