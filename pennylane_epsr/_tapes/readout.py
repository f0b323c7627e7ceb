"""A noise model can choose its readout noise by a measurement's kind and wires.

Some measurements are differentiated through other measurements, as a variance is through two means.
That is right only if those parts meet the same noise as the measurement that the user wrote.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterable

import pennylane as qml
from pennylane.measurements import MeasurementProcess
from pennylane.tape import QuantumScript

from pennylane_epsr._devices.target import Target
from pennylane_epsr._frameworks.trees import Tapes
from pennylane_epsr._gates.reading.hashing import value_key
from pennylane_epsr._planner import Wire

from .labels import unsealed


def require_same_readout(
    tape: QuantumScript, place: int, parts: Iterable[MeasurementProcess], target: Target
) -> None:
    """Refuse the measurement at this place if one of its parts meets other readout noise.

    The parts have sealed labels, and the tape has the user's.
    """
    if not (target.device.reads_measurements and (pipeline := target.transforms)):
        return

    with qml.QueuingManager.stop_recording():
        whole = tape.measurements[place]
        of_whole = pipeline([QuantumScript([], [whole], tape.shots)])
        (of_parts,) = unsealed([QuantumScript([], parts)], tape.wires)
        for part in of_parts.measurements:
            of_part = () if part is whole else pipeline([QuantumScript([], [part], tape.shots)])
            if not all(_has_counterpart(sent, of_whole) for sent in of_part):
                raise ValueError(
                    f"The derivative of {whole} is found from other measurements, such as {part}. "
                    "The noise model on this device gives that one other readout noise. Give "
                    "`var` and `expval` the same readout noise, and let a wire's noise not depend "
                    "on which other wires are measured."
                )


def _has_counterpart(part: QuantumScript, of_whole: Tapes) -> bool:
    """Whether a tape of the whole measurement measures the part's wires after the same gates."""
    wires = _measured(part)
    covering = [tape for tape in of_whole if wires <= _measured(tape)] or of_whole
    return any(_gates_before(wires, tape) == _gates_before(wires, part) for tape in covering)


def _measured(tape: QuantumScript) -> set[Wire]:
    return {wire for mp in tape.measurements for wire in mp.wires}


def _gates_before(wires: set[Wire], tape: QuantumScript) -> dict[Wire, list[Hashable]]:
    """The gates that can affect these wires, in their order on each wire."""
    reached, gates = set(wires), defaultdict(list)
    for op in reversed(tape.operations):
        if not reached.isdisjoint(op.wires):
            reached.update(op.wires)
            for wire in op.wires:
                gates[wire].append(value_key(op))
    return gates
