"""A noise model can choose its readout noise by a measurement's kind and wires.

Some measurements are differentiated through other measurements, as a variance is through two means.
That is right only if those parts meet the same noise as the measurement that the user wrote.
"""

from collections.abc import Iterable

import pennylane as qml
from pennylane.measurements import MeasurementProcess
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from pennylane_epsr._devices.target import Target
from pennylane_epsr._gates.reading.hashing import value_key

from .labels import unsealed


def require_same_readout(
    tape: QuantumScript, place: int, parts: Iterable[MeasurementProcess], target: Target
) -> None:
    """Refuse the measurement at this place if one of its parts meets other readout noise.

    The parts have sealed labels, and the tape has the user's.
    """
    if not (target.device.reads_measurements and (pipeline := target.transforms)):
        return

    def noise_before(mp: MeasurementProcess) -> list[Operator]:
        sent = pipeline([QuantumScript([], [mp], tape.shots)])
        return [op for each in sent for op in each.operations]

    with qml.QueuingManager.stop_recording():
        whole = tape.measurements[place]
        (of_parts,) = unsealed([QuantumScript([], parts)], tape.wires)
        for part in of_parts.measurements:
            if part is not whole and not _act_alike(noise_before(whole), noise_before(part), part):
                raise ValueError(
                    f"The derivative of {whole} is found from other measurements, such as {part}. "
                    "The noise model on this device gives that one other readout noise. Give "
                    "`var` and `expval` the same readout noise, and let a wire's noise not depend "
                    "on which other wires are measured."
                )


def _act_alike(first: list[Operator], second: list[Operator], mp: MeasurementProcess) -> bool:
    """Whether two lists of gates differ only in gates that cannot affect this measurement."""
    wires = set(mp.wires)
    near = [[op for op in gates if wires & set(op.wires)] for gates in (first, second)]
    if all(wires >= set(op.wires) for gates in near for op in gates):
        first, second = near
    return list(map(value_key, first)) == list(map(value_key, second))
