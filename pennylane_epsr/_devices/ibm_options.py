"""What the options of IBM's runtime mean for a device's shots, rows and seconds."""

import math
from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from pennylane_epsr._planner.records import Device, ShotRounding, UsageRates

from .attributes import UnreadableSetting, attribute, is_a, number_setting, setting

# Left to itself, IBM twirls in up to 32 randomisations, of 64 shots or more.
TWIRLED = ShotRounding(block=64, most_blocks=32)
TWIRLED_PARTS = ("gates", "measure")

# IBM's estimate of a job's fixed time, and the usual wait between two shots, in seconds.
JOB_SECONDS, USUAL_DELAY = 2.0, 250e-6

# IBM cancels a job after three hours of usage. A job is planned for this share of its limit.
LONGEST_JOB, MARGIN = 3 * 3600, 0.8

# The runtime's defaults for learning the noise of the readout, and that of the layers of gates.
READOUT_LEARNING = {"num_randomizations": 32, "shots_per_randomization": 64}
LAYER_LEARNING = {
    "max_layers_to_learn": 4,
    "num_randomizations": 32,
    "shots_per_randomization": 128,
}
LAYER_DEPTHS, LAYER_BASES = (0, 1, 2, 4, 16, 32), 9


def on_ibm(record: Device, plugin: Any) -> Device:
    """The record of an IBM device. Its Estimator measures Pauli words, and its Sampler the rest."""
    options, backend = setting(plugin, "_kwargs"), attribute(plugin, "backend")
    is_machine, is_fake = is_a(backend, "IBMBackend"), is_a(backend, "FakeBackendV2")
    is_chosen = any(setting(options, "twirling", f"enable_{what}") for what in TWIRLED_PARTS)
    samples = means = _twirled(options) if is_chosen else ShotRounding()
    if not is_chosen and (is_machine or is_fake) and _estimator_twirls(options):
        means = _twirled(options)._replace(is_local_copy=is_fake)
    has_one_job = is_a(plugin, "OneJobDevice")
    record = replace(
        record,
        most_counts=None,
        takes_vectors=False,
        joins_outcomes=False,
        sample_rounding=samples,
        extrapolates_rows=_mitigates(options, "zne"),
        usage=_rates(options, backend) if is_machine or is_fake or has_one_job else None,
    )
    if has_one_job:
        return replace(record, repeats_rows=True, mean_rounding=means)
    means = means._replace(by_precision=True)
    return replace(record, per_job=1, has_one_job_twin=True, mean_rounding=means)


def _level(options: Any) -> int:
    level = number_setting(options, "resilience_level")
    return 1 if level is None else int(level)


def _mitigates(options: Any, kind: str) -> bool:
    """Whether a mitigation is on, by its own option or else by the resilience level."""
    chosen = setting(options, "resilience", f"{kind}_mitigation")
    first_level = {"measure": 1, "zne": 2, "pec": math.inf}[kind]
    return _level(options) >= first_level if chosen is None else bool(chosen)


def _learns_layers(options: Any) -> bool:
    is_pea = setting(options, "resilience", "zne", "amplifier") == "pea"
    return _mitigates(options, "pec") or (is_pea and _mitigates(options, "zne"))


def _estimator_twirls(options: Any) -> bool:
    """Whether IBM's Estimator twirls, in any release of the runtime.

    It twirls its measurements from resilience level 1 on, and also its gates at level 2. In later
    releases, a mitigation that needs twirling overrides the options that turn it off.
    """
    gates, measure = (setting(options, "twirling", f"enable_{what}") for what in TWIRLED_PARTS)
    level = _level(options)
    by_level = (measure is None and level >= 1) or (gates is None and level >= 2)
    return by_level or _mitigates(options, "measure") or _learns_layers(options)


def _twirled(options: Any) -> ShotRounding:
    """How the sizes that the user has given for twirling round the shots."""
    names = "shots_per_randomization", "num_randomizations"
    sizes = [int(size) for name in names if (size := number_setting(options, "twirling", name))]
    return ShotRounding(block=math.prod(sizes), is_fixed=len(sizes) == 2) if sizes else TWIRLED


def _rates(options: Any, backend: Any) -> UsageRates:
    delay = number_setting(options, "execution", "rep_delay")
    if delay is None and callable(configuration := attribute(backend, "configuration")):
        delay = number_setting(configuration(), "default_rep_delay")
    overhead = number_setting(options, "resilience", "pec", "max_overhead")
    limit = min(number_setting(options, "max_execution_time") or LONGEST_JOB, LONGEST_JOB)
    has_limit = is_a(backend, "IBMBackend") or is_a(backend, "FakeBackendV2")
    return UsageRates(
        per_job=JOB_SECONDS,
        delay=USUAL_DELAY if delay is None else delay,
        noise_factors=_noise_factors(options),
        overhead=overhead if overhead and _mitigates(options, "pec") else 1.0,
        calibration_shots=_calibration_shots(options),
        most_per_job=MARGIN * limit if has_limit else math.inf,
    )


def _noise_factors(options: Any) -> tuple[float, ...]:
    if not _mitigates(options, "zne"):
        return (1.0,)
    by_default = (1, 1.5, 2, 2.5, 3) if _learns_layers(options) else (1, 3, 5)
    return _numbers(options, by_default, "resilience", "zne", "noise_factors")


def _calibration_shots(options: Any) -> int:
    def product(group: str, defaults: dict[str, int]) -> int:
        stated = {name: number_setting(options, "resilience", group, name) for name in defaults}
        return math.prod(defaults[name] if x is None else int(x) for name, x in stated.items())

    shots = product("measure_noise_learning", READOUT_LEARNING) * _mitigates(options, "measure")
    if _learns_layers(options) and setting(options, "resilience", "layer_noise_model") is None:
        group = "layer_noise_learning"
        depths = _numbers(options, LAYER_DEPTHS, "resilience", group, "layer_pair_depths")
        shots += product(group, LAYER_LEARNING) * len(depths) * LAYER_BASES
    return shots


def _numbers(options: Any, by_default: Sequence[float], *path: str) -> tuple[float, ...]:
    stated = setting(options, *path)
    values = by_default if stated is None else stated
    if not (np.iterable(values) and all(isinstance(value, Real) for value in values)):
        raise UnreadableSetting(".".join(path), stated)
    return tuple(values)
