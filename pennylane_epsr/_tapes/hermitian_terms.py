"""Rewrites the observables of a forward pass that PennyLane's simulators would misread."""

import pennylane as qml
from pennylane.tape import QuantumScript

from pennylane_epsr._devices.mark import is_derivative
from pennylane_epsr._devices.providers import measures_like_simulator
from pennylane_epsr._gates.reading.terms import has_skew_parts
from pennylane_epsr._gates.rewriting.products import for_simulator

from .labels import sealed, unsealed


def in_hermitian_terms(tape: QuantumScript, device: qml.devices.Device) -> QuantumScript:
    """A tape that has passed a device's transforms, in a form that the device reads rightly."""
    if is_derivative(tape.shots):
        return tape  # a shifted tape measures terms already
    observables = (mp.obs for mp in tape.measurements)
    if not (measures_like_simulator(device) and any(map(has_skew_parts, observables))):
        return tape
    with qml.QueuingManager.stop_recording():
        measured = sealed(QuantumScript([], tape.measurements)).measurements
        rewritten = [for_simulator(mp, bool(tape.shots), len(measured) == 1) for mp in measured]
        (restored,) = unsealed([QuantumScript([], rewritten)], tape.wires)
    return tape.copy(measurements=restored.measurements, trainable_params=[])
