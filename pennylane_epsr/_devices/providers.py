"""The record of a PennyLane device, read from its plugin. Nothing is sent to a provider."""

import inspect
import math
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pennylane as qml

from pennylane_epsr._planner.records import Device, Machine

from .attributes import (
    UnreadableSetting,
    attribute,
    executes_as_pennylanes,
    is_a,
    is_pennylanes,
    number_setting,
    plugin_of,
    setting,
    transformed_layers,
)
from .ibm_options import on_ibm
from .pipelines import HARMLESS_TRANSFORMS, NOISE_TRANSFORMS, has_unknown_transforms, transforms_on
from .samplers import key_seed
from .target import ListJobs

# On a device that batches only equal shots, each shot count is a job. Keeping to four counts costs
# molecules 5% or less.
FEW_COUNTS = 4

# PennyLane's own simulators, with the `amplitudes_per_wire` of each. Lightning takes a stack apart.
SIMULATORS = {"DefaultQubit": 2, "DefaultMixed": 4, "LightningQubit": 0}

# The simulators of other plugins, by the class of the device or of its Qiskit backend.
PLUGIN_SIMULATORS = ("AQTSimulatorDevice", "BraketLocalQubitDevice")
QISKIT_SIMULATORS = ("AerBackend", "BasicSimulator")

EXPONENTIAL_NAMES = ("Evolution", "Exp")

# IonQ debiases circuits from this many shots on, unless it is told not to.
DEBIASED_FROM = 500

# From so many jobs for one gradient on, `qiskit.remote` gets the hint below.
MANY_JOBS = 10
ONE_JOB_HINT = (
    "`qiskit.remote` submits a job for each circuit of this gradient, and IBM bills about 2 s for "
    'each job. qml.device("epsr.ibm", ...) takes the same arguments and submits a single job.'
)


def read(device: qml.devices.Device) -> Device:
    """The planner's record of a device. A limit that cannot be read is never left out."""
    plugin, kind = plugin_of(device), type(device)
    layers = list(transformed_layers(device))
    arguments = [value for layer in layers for value in (*layer.targs, *layer.tkwargs.values())]
    is_simulator = _is_simulator(device)
    reads_measurements = any(attribute(argument, "meas_map") for argument in arguments)
    adds_only_noise = not has_unknown_transforms(device)
    adds_noise = any(transform in NOISE_TRANSFORMS for transform in transforms_on(device))
    is_harmless = all(transform in HARMLESS_TRANSFORMS for transform in transforms_on(device))
    has_noise_model = _has_noise_model(plugin)
    # A copy of Lightning samples each basis apart, but a replaced `execute` would bypass the copy.
    samples_apart = not (is_a(plugin, "LightningQubit") and "execute" in vars(device))
    samples_like_simulator = measures_like_simulator(plugin)
    is_parallel = bool(attribute(device, "_max_workers"))  # a stack would keep one worker busy
    record = Device(
        machine=_machine_of(plugin),
        wires=tuple(attribute(device, "wires") or ()),
        levels=3 if "qutrit" in str(attribute(device, "name")) else 2,
        most_counts=None if executes_as_pennylanes(plugin) else FEW_COUNTS,
        exponentials=frozenset(name for name in EXPONENTIAL_NAMES if _runs(device, name)),
        has_exact_evolutions=_has_exact_evolutions(device),
        runs_matrices=isinstance(device, qml.devices.DefaultQubit),
        joins_outcomes=not _is_simulator(plugin),
        joins_observables=not samples_like_simulator,
        samples_sums_apart=samples_like_simulator,
        is_simulator=is_simulator,
        amplitudes_per_wire=SIMULATORS[kind.__name__] if is_simulator and not is_parallel else 0,
        takes_word_means=_is_simulator(plugin)
        and adds_only_noise
        and samples_apart
        and not reads_measurements,
        adds_gates=bool(layers) or has_noise_model,
        is_ideal=_is_ideal(plugin) and is_harmless,
        is_noisy=has_noise_model or _is_processor(plugin) or adds_noise,
        reads_measurements=reads_measurements,
    )
    return _with_provider(record, plugin)


def measures_like_simulator(device: Any) -> bool:
    """Whether a device is one of PennyLane's simulators, or a subclass of one."""
    return any(is_a(device, name) for name in SIMULATORS)


def has_many_jobs(device: Device, executions: int) -> bool:
    """Whether so many executions are a reason to point to `epsr.ibm`."""
    return device.has_one_job_twin and executions >= MANY_JOBS


def amplitudes_under_transforms(device: qml.devices.Device) -> int:
    """The `amplitudes_per_wire` of the simulator under a device's transforms.

    It is 0 if the device has no transforms.
    """
    layers = list(transformed_layers(device))
    return read(layers[-1].original_device).amplitudes_per_wire if layers else 0


def _with_provider(record: Device, plugin: Any) -> Device:
    has_actions = attribute(plugin, "_device", "properties", "action") is not None
    if has_actions or is_a(plugin, "BraketQubitDevice"):
        return _on_braket(record, plugin)
    if is_a(plugin, "IonQDevice"):
        return _on_ionq(record, plugin)
    if is_a(plugin, "AQTDevice"):
        return replace(record, per_job=1)
    return on_ibm(record, plugin) if is_a(plugin, "QiskitDevice") else record


def job_lister(device: qml.devices.Device) -> ListJobs | None:
    """The method by which `epsr.ibm` lists the jobs for some tapes. Other devices have none."""
    return device.billed_jobs if is_a(device, "OneJobDevice") else None


def postselects(device: qml.devices.Device, mcm_method: str | None, with_shots: bool) -> bool:
    """Whether a device is known to run a postselection. Lightning cannot defer one."""
    if is_a(device, "LightningQubit"):
        return with_shots if mcm_method is None else mcm_method != "deferred"
    return isinstance(device, qml.devices.DefaultQubit)


def seed_of(device: qml.devices.Device) -> int | np.random.Generator | None:
    """What a simulator draws its shots from, so that a seeded one repeats a whole run."""
    plugin = plugin_of(device)
    if (seed := key_seed(plugin)) is not None:
        return seed
    rng = attribute(plugin, "_rng")
    return rng if isinstance(rng, np.random.Generator) else None


def _is_simulator(device: Any) -> bool:
    return type(device).__name__ in SIMULATORS and is_pennylanes(type(device))


def _on_braket(record: Device, plugin: Any) -> Device:
    """The record of a Braket device, which charges for each task.

    Only a program set holds more than one circuit in a task.
    """
    properties = setting(plugin, "_device", "properties")
    programs = setting(properties, "action", "braket.ir.openqasm.program_set")
    has_sets = programs is not None and not is_a(plugin, "BraketLocalQubitDevice")
    record, least, most = replace(record, takes_vectors=False), 1, math.inf
    try:
        least, most = _shots_range(properties)
        if not has_sets:  # a program set is sent without any mitigation
            least = max([least, *_mitigation_minimums(plugin, properties)])
    except UnreadableSetting as error:  # the user can give this limit as `shot_range`
        record = replace(record, unreadable_range=error.name)
    if not has_sets:
        counts = FEW_COUNTS if attribute(plugin, "parallel") else None
        return replace(record, shot_range=(least, most), most_counts=counts, per_job=1)
    total = number_setting(programs, "maximumTotalShots")
    return replace(
        record,
        shot_range=(least, min(most, total or math.inf)),
        most_counts=FEW_COUNTS,
        per_job=number_setting(programs, "maximumExecutables"),
        shots_per_job=total,
    )


def _shots_range(properties: Any) -> tuple[int, float]:
    stated = setting(properties, "service", "shotsRange")
    try:
        least, most = map(int, stated)
    except (TypeError, ValueError):
        raise UnreadableSetting("service.shotsRange", stated) from None
    return max(least, 1), most


def _mitigation_minimums(plugin: Any, properties: Any) -> list[int]:
    """The least shots of each error mitigation that the user has turned on, such as `Debias()`."""
    chosen = setting(plugin, "_run_kwargs", "device_parameters", "errorMitigation") or []
    names = set(map(_scheme_name, chosen if isinstance(chosen, (list, tuple)) else [chosen]))
    stated = setting(properties, "provider", "errorMitigation") or {} if names else {}
    if not isinstance(stated, Mapping):
        raise UnreadableSetting("provider.errorMitigation", stated)
    used = [limits for scheme, limits in stated.items() if _scheme_name(scheme) in names]
    minimums = [number_setting(limits, "minimumShots") for limits in used]
    if None in minimums:
        raise UnreadableSetting("provider.errorMitigation.minimumShots", used)
    return minimums


def _scheme_name(scheme: Any) -> str:
    """Braket takes a scheme as an object, or as a dict whose "type" is the path of its class."""
    if isinstance(scheme, Mapping):
        scheme = scheme.get("type", "")
    if isinstance(scheme, str):
        return scheme.rpartition(".")[2]
    return (scheme if isinstance(scheme, type) else type(scheme)).__name__


def _on_ionq(record: Device, plugin: Any) -> Device:
    is_off = setting(plugin, "error_mitigation", "debiasing") is False
    return replace(record, most_counts=FEW_COUNTS, threshold=0 if is_off else DEBIASED_FROM)


def _machine_of(plugin: Any) -> Machine:
    backend = attribute(plugin, "backend")
    # Aer stands for a processor if it has that processor's couplings and noise.
    has_layout = attribute(backend, "coupling_map") is not None
    if _is_processor(plugin) or (has_layout and _has_noise_model(plugin)):
        return Machine.PROCESSOR
    is_derived = any(is_pennylanes(kind) and _runs_circuits(kind) for kind in type(plugin).__mro__)
    return Machine.SIMULATOR if is_derived or _is_known_simulator(plugin) else Machine.UNKNOWN


def _runs_circuits(kind: type) -> bool:
    """Whether a class is a whole device, and no base class for plugins."""
    return issubclass(kind, qml.devices.Device) and not inspect.isabstract(kind)


def _is_known_simulator(plugin: Any) -> bool:
    """A subclass of one of PennyLane's simulators is not known, because it may do anything."""
    return (
        is_pennylanes(type(plugin))
        or any(is_a(plugin, name) for name in PLUGIN_SIMULATORS)
        or any(is_a(attribute(plugin, "backend"), name) for name in QISKIT_SIMULATORS)
        or attribute(plugin, "_device", "type") == "SIMULATOR"
        or (is_a(plugin, "IonQDevice") and attribute(plugin, "target") == "simulator")
    )


def _is_ideal(plugin: Any) -> bool:
    readout_errors = attribute(plugin, "readout_err") or attribute(plugin, "readout_errors")
    return _is_known_simulator(plugin) and not (readout_errors or _has_noise_model(plugin))


def _has_exact_evolutions(device: qml.devices.Device) -> bool:
    """Whether the device is known to run the matrix of an evolution, or to take none whole."""
    if is_pennylanes(type(plugin_of(device))):
        harmless = (*NOISE_TRANSFORMS, *HARMLESS_TRANSFORMS)
        if all(transform in harmless for transform in transforms_on(device)):
            return True
    if any(_runs(device, name) for name in EXPONENTIAL_NAMES):
        return False
    return bool(_stated_gates(device))


def _is_processor(plugin: Any) -> bool:
    """Whether the plugin says that its circuits run on a quantum processor."""
    is_ionq = is_a(plugin, "IonQDevice") and str(attribute(plugin, "target")).startswith("qpu")
    is_braket = attribute(plugin, "_device", "type") == "QPU"
    is_ibm = is_a(attribute(plugin, "backend"), "IBMBackend")
    return is_ionq or is_braket or is_ibm or is_a(plugin, "IQMDevice")


def _has_noise_model(plugin: Any) -> bool:
    backend = attribute(plugin, "backend")
    models = (
        attribute(plugin, "noise_model"),
        attribute(plugin, "_noise_model"),
        attribute(backend, "options", "noise_model"),
        attribute(plugin, "_kwargs", "simulator", "noise_model"),
    )
    # Qiskit's fake backends build their models only when they first run.
    is_fake = is_a(backend, "FakeBackendV2") or bool(
        is_a(backend, "GenericBackendV2") and attribute(backend, "_noise_info")
    )
    return is_fake or any(
        model != "ideal" if isinstance(model, str) else model is not None for model in models
    )


def _runs(device: Any, name: str) -> bool:
    if isinstance(device, qml.devices.DefaultQubit):
        return True  # it takes whatever has a matrix
    return name in _stated_gates(device)


def _stated_gates(device: Any) -> Collection[str]:
    stated = attribute(device, "capabilities", "operations") or attribute(device, "operations")
    return stated if isinstance(stated, Collection) else ()
