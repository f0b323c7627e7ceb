"""Copies of PennyLane's simulators that sample shifted tapes independently and without delay.

A plan counts on independent shots, and uses shot counts that change from step to step. Two of the
simulators' samplers do not suit that:

- Lightning seeds its sampler once for each tape, so all bases of a tape get the same random
  numbers, and their errors add up.
- JAX's sampler is compiled again for each new shot count. On `default.mixed`, a key of JAX's also
  gives every tape the same random numbers.

The copies share the user's tracker, and draw their seeds from the user's device.
"""

import zlib
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml
from pennylane.devices import DefaultMixed, DefaultQubit, ExecutionConfig
from pennylane.math import Interface

from pennylane_epsr._frameworks.trees import Tapes
from pennylane_epsr._frameworks.values import eagerly, is_traced

from .attributes import attribute, executes_as_pennylanes, is_a, plugin_of, shallow_copy

JAX_INTERFACES = (Interface.JAX, Interface.JAX_JIT)


class Sampler(NamedTuple):
    """A device, and the settings to execute with."""

    device: qml.devices.Device
    config: ExecutionConfig


def with_independent_bases(device: qml.devices.Device) -> qml.devices.Device:
    """A copy of Lightning that gives each basis its own seed. Other devices do so already."""
    if not (is_a(device, "LightningQubit") and executes_as_pennylanes(plugin_of(device))):
        return device
    measurements = _seeded_for_each_basis(device.LightningMeasurements)
    return shallow_copy(device, LightningMeasurements=measurements)


def numpy_sampler(
    shifted: Tapes, device: qml.devices.Device, config: ExecutionConfig
) -> Sampler | None:
    """A copy of the device that samples with NumPy, or None if the device would not use JAX."""
    if not executes_as_pennylanes(plugin_of(device)) or not any(tape.shots for tape in shifted):
        return None
    has_key = attribute(device, "_prng_key") is not None
    is_in_jax = isinstance(device, DefaultMixed) and config.interface in JAX_INTERFACES
    if not (has_key or is_in_jax) or _are_traced(shifted):
        return None
    if has_key:
        if (seed := key_seed(device)) is None:
            return None
        rng = np.random.default_rng([seed, 1])  # the draws of a plan use the seed alone
        device = shallow_copy(device, _prng_key=None, _prng_seed=None, _rng=rng)
    return Sampler(device, replace(config, interface=Interface.NUMPY, convert_to_numpy=True))


def _are_traced(tapes: Tapes) -> bool:
    return any(is_traced(x) for tape in tapes for x in tape.get_parameters(trainable_only=False))


def key_seed(device: Any) -> int | None:
    """An integer for the key of JAX's that seeds a simulator, if it has one with a known value."""
    key = attribute(device, "_prng_seed" if isinstance(device, DefaultQubit) else "_prng_key")
    if qml.math.get_interface(key) != "jax" or qml.math.is_abstract(key):
        return None
    import jax

    with eagerly():  # jax.jit would trace even a known key
        return zlib.crc32(np.asarray(jax.random.key_data(key)).tobytes())


@cache
def _seeded_for_each_basis(base: Any) -> Any:
    """Lightning's class for measurements, changed so that each basis gets a new seed.

    That class draws a seed whenever it is constructed.
    """

    class SeededForEachBasis(base):
        def __init__(self, *args: Any, **kwargs: Any) -> None:
            super().__init__(*args, **kwargs)
            self.arguments, self.has_sampled = (args, kwargs), False

        def _measure_with_samples_diagonalizing_gates(self, *group: Any) -> Any:
            if not self.has_sampled:  # so a tape of one basis gets Lightning's own numbers
                self.has_sampled = True
                return super()._measure_with_samples_diagonalizing_gates(*group)
            args, kwargs = self.arguments
            return base(*args, **kwargs)._measure_with_samples_diagonalizing_gates(*group)

    return SeededForEachBasis
