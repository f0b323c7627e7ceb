"""Mends a forward pass whose observables PennyLane's simulators would misread."""

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript

from pennylane_epsr._devices.mark import is_derivative
from pennylane_epsr._devices.providers import measures_like_simulator
from pennylane_epsr._frameworks.trees import Result, tree_map
from pennylane_epsr._frameworks.values import Tensor, is_abstract, is_complex
from pennylane_epsr._gates.reading.powers import has_matrix_power
from pennylane_epsr._gates.reading.samplings import is_diagonalised
from pennylane_epsr._gates.reading.terms import may_be_skew
from pennylane_epsr._gates.rewriting.observables import for_simulator

from .averages import AVERAGES
from .labels import sealed, unsealed


def with_safe_observables(tape: QuantumScript, device: qml.devices.Device) -> QuantumScript:
    """A tape that has passed a device's transforms, in a form that the device reads rightly."""
    if is_derivative(tape.shots):
        return tape  # a shifted tape has such a form already
    has_skew = any(may_be_skew(mp.obs) for mp in tape.measurements)
    has_power = any(has_matrix_power(mp.obs) for mp in tape.measurements)
    may_be_misread = has_skew or (tape.shots and (has_power or is_diagonalised(tape.measurements)))
    if not (may_be_misread and measures_like_simulator(device)):
        return tape
    with qml.QueuingManager.stop_recording():
        measured = sealed(QuantumScript([], tape.measurements)).measurements
        rewritten = [for_simulator(mp, bool(tape.shots), len(measured) == 1) for mp in measured]
        (restored,) = unsealed([QuantumScript([], rewritten)], tape.wires)
    return tape.copy(measurements=restored.measurements, trainable_params=[])


def with_real_means(tape: QuantumScript, result: Result) -> Result:
    """A result in the real type that compiled code expects.

    A simulator gives a mean the type of its coefficients, which may be complex.
    """

    def real(value: Tensor) -> Tensor:
        return np.real_if_close(value) if is_complex(value) and not is_abstract(value) else value

    are_averages = all(isinstance(mp, AVERAGES) for mp in tape.measurements)
    return tree_map(real, result) if are_averages else result
