"""What a transform does with the results of its tapes, as seen on random results.

A shift rule needs the postprocessing to be linear. So does a derivative that passes through it.
"""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript

from pennylane_epsr._devices.attributes import transformed_layers
from pennylane_epsr._devices.pipelines import disposable
from pennylane_epsr._frameworks.trees import Batch, Result, tree_map
from pennylane_epsr._frameworks.values import concrete, is_traced

from .averages import AVERAGES
from .blanks import blank_results

# How far the postprocessing may be from linear, relative to its values. It admits float32.
LINEAR_TOL = 1e-5

# Results have about the size 1, but their derivatives can have any size.
SIZES = (1.0, 1e3, 1e-4)


def has_trainable_weights(
    batch: Batch, device: qml.devices.Device, is_followed: Callable[[Any], bool] = is_traced
) -> bool:
    """Whether the postprocessing itself depends on what is being differentiated."""
    tapes, join = batch
    if not _are_averages(tapes):
        return False
    results = _random_results(tapes, device, np.random.default_rng(0))
    values = _applied(join, tree_map(np.abs, results))
    return values is None or any(map(is_followed, values))


def is_linear(batch: Batch, device: qml.devices.Device) -> bool:
    """Whether sums and negative factors pass through the postprocessing, but for an offset.

    Samples are not judged. The mean of those is linear in the state, if not in them.
    """
    tapes, join = batch
    if not _are_averages(tapes):
        return True
    rng = np.random.default_rng(0)
    first, second = (_random_results(tapes, device, rng) for _ in range(2))

    def at(a: float, b: float) -> Any:
        values = _applied(join, tree_map(lambda x, y: a * x + b * y, first, second))
        return np.nan if values is None else np.hstack([concrete(v).ravel() for v in values])

    offset = at(0, 0)
    for size in SIZES:
        one, other = at(size, 0) - offset, at(0, size) - offset
        for a, b in ((1, 1), (-1.7, 0), (0.6, -1)):
            miss = at(a * size, b * size) - offset - a * one - b * other
            if not np.all(abs(miss) <= LINEAR_TOL * (abs(one) + abs(other) + abs(offset))):
                return False
    return True


def only_rearranges(batch: Batch, device: qml.devices.Device) -> bool:
    """Whether the postprocessing hands each result on as it is, with no factor and no sum."""
    tapes, join = batch
    if not _are_averages(tapes):
        return True
    results = _random_results(tapes, device, np.random.default_rng(0))
    given, values = qml.pytrees.flatten(results)[0], _applied(join, results)
    if values is None:
        return False
    before, after = (np.hstack([concrete(x).ravel() for x in each]) for each in (given, values))
    return before.shape == after.shape and np.allclose(np.sort(before), np.sort(after))


def require_linear_device(device: qml.devices.Device, tape: QuantumScript) -> None:
    """Refuse a device whose own transforms make its results no averages over the state."""
    for layer in reversed(list(transformed_layers(device))):
        if not all(mp.wires for mp in tape.measurements):  # the device would fill those in first
            (tape,), _ = qml.devices.preprocess.validate_device_wires(tape, device.wires)
        tapes, join = layer.transform(*disposable([tape], device), *layer.targs, **layer.tkwargs)
        tape = tapes[0] if tapes else tape  # a later transform may take only what this one makes
        if not is_linear((tapes, join), device):
            raise ValueError(
                f"The transform {layer.transform} on this device combines its results "
                "non-linearly, so no shift rule holds for them. Apply it to the QNode instead."
            )


def _are_averages(tapes: Sequence[QuantumScript]) -> bool:
    measurements = [mp for tape in tapes for mp in tape.measurements]
    return bool(measurements) and all(isinstance(mp, AVERAGES) for mp in measurements)


def _applied(join: Callable[[Any], Result], results: Result) -> list[Any] | None:
    """The leaves of the postprocessed results, or None if the user's function raises.

    That function may raise on numbers that no circuit gives.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return list(qml.pytrees.flatten(join(results))[0])
        except (ArithmeticError, RuntimeError, TypeError, ValueError):
            return None


def _random_results(
    tapes: Sequence[QuantumScript], device: qml.devices.Device, rng: np.random.Generator
) -> Result:
    return blank_results(
        tapes, device, lambda shape: rng.uniform(0.2, 1, shape) * rng.choice([-1, 1], shape)
    )
