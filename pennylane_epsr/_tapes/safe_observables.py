"""Rewrites the observables of a forward pass that PennyLane's simulators would misread."""

import pennylane as qml
from pennylane.tape import QuantumScript

from pennylane_epsr._devices.mark import is_derivative
from pennylane_epsr._devices.providers import measures_like_simulator
from pennylane_epsr._gates.reading.samplings import is_diagonalised
from pennylane_epsr._gates.reading.terms import has_skew_parts
from pennylane_epsr._gates.rewriting.observables import for_simulator

from .labels import sealed, unsealed


def with_safe_observables(tape: QuantumScript, device: qml.devices.Device) -> QuantumScript:
    """A tape that has passed a device's transforms, in a form that the device reads rightly."""
    if is_derivative(tape.shots):
        return tape  # a shifted tape has such a form already
    has_skew = any(has_skew_parts(mp.obs) for mp in tape.measurements)
    may_be_misread = has_skew or (tape.shots and is_diagonalised(tape.measurements))
    if not (may_be_misread and measures_like_simulator(device)):
        return tape
    with qml.QueuingManager.stop_recording():
        measured = sealed(QuantumScript([], tape.measurements)).measurements
        rewritten = [for_simulator(mp, bool(tape.shots), len(measured) == 1) for mp in measured]
        (restored,) = unsealed([QuantumScript([], rewritten)], tape.wires)
    return tape.copy(measurements=restored.measurements, trainable_params=[])
