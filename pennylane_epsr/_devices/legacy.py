"""Devices of PennyLane's old interface, which turn into one basis for all of a tape's measurements.

PennyLane splits a tape for them where two observables clash. It overlooks `probs` of plain wires,
which then come out in the basis of an observable on those wires.
"""

from operator import itemgetter

import pennylane as qml
from pennylane.measurements import ProbabilityMP
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from pennylane_epsr._frameworks.trees import Batch, Tapes, concatenated
from pennylane_epsr._planner import Wire

from .attributes import plugin_of


def probabilities_apart(tapes: Tapes, device: qml.devices.Device) -> Batch:
    """The tapes, split where this device would give `probs` in another basis."""
    if not isinstance(plugin_of(device), qml.devices.LegacyDevice):
        return tapes, tuple
    with qml.QueuingManager.stop_recording():
        batches = [
            qml.transforms.split_non_commuting(tape) if _clashes(tape) else ((tape,), itemgetter(0))
            for tape in tapes
        ]
    return concatenated(batches, tuple)


def _clashes(tape: QuantumScript) -> bool:
    probed = {
        wire
        for mp in tape.measurements
        if isinstance(mp, ProbabilityMP) and mp.obs is None and mp.mv is None
        for wire in mp.wires or tape.wires
    }
    observables = (mp.obs for mp in tape.measurements if mp.obs is not None)
    return bool(probed) and any(probed & _turned_wires(obs) for obs in observables)


def _turned_wires(observable: Operator) -> set[Wire]:
    if observable.pauli_rep is None:
        return set(observable.wires)
    return {wire for word in observable.pauli_rep for wire in word if word[wire] != "Z"}
