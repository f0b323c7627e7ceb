"""Placeholder results, in the shapes of a tape's real results."""

from collections.abc import Callable, Sequence

import numpy as np
import pennylane as qml
from pennylane.measurements import MeasurementProcess, ProbabilityMP
from pennylane.tape import QuantumScript

from pennylane_epsr._devices.attributes import attribute
from pennylane_epsr._devices.providers import read
from pennylane_epsr._frameworks.trees import Result, squeezed, tree_map
from pennylane_epsr._frameworks.values import Tensor
from pennylane_epsr._gates.copying.batching import hidden_batch

from .averages import AVERAGES
from .columns import WordMeans
from .results import Shape, result_shape, sample_axes


def blank_results(
    tapes: Sequence[QuantumScript],
    device: qml.devices.Device,
    fill: Callable[[Shape], Tensor] | None = None,
) -> tuple[Result, ...]:
    """Placeholders for the results of some tapes.

    By default, each mean is near ½ and the outcomes are nearly equal, so that a loss is finite.
    """
    levels = read(device).levels
    device_wires, rng = attribute(device, "wires"), np.random.default_rng(0)

    def blank(mp: MeasurementProcess, shots: int | None, wires: int, batch: int | None) -> Result:
        if isinstance(mp, qml.measurements.CountsMP):
            return {"0" * (len(mp.wires) or wires): shots}
        if not isinstance(mp, (*AVERAGES, WordMeans)):
            shape = *sample_axes(batch), *mp.shape(shots, wires)
            return np.ones(shape, mp.numeric_type)
        shape = result_shape(mp, batch, wires, levels)
        if fill is not None:
            return fill(shape)
        values = rng.uniform(0.4, 0.6, shape)
        return values / values.sum(-1, keepdims=True) if isinstance(mp, ProbabilityMP) else values

    def of_tape(tape: QuantumScript) -> Result:
        portions = list(tape.shots) or [None]
        wires, batch = len(device_wires or tape.wires), tape.batch_size or hidden_batch(tape)
        return squeezed(
            [squeezed([blank(mp, n, wires, batch) for mp in tape.measurements]) for n in portions]
        )

    return tuple(map(of_tape, tapes))


def blank_jacobian(result: Result, parameters: int) -> Result:
    """Placeholders in the shape of this result's Jacobian in so many parameters."""
    return tree_map(lambda value: squeezed([value] * parameters), result)
