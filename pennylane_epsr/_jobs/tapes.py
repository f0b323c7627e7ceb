"""From parcels to tapes, at the present values of the parameters."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import cache, lru_cache

import numpy as np
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from .._calculus.demand import Variant
from .._circuit.circuit import Circuit, Move
from .._devices.mark import Marked, Stream
from .._spectra.gates import Angle
from .measurements import Meter
from .parcels import Packing, moves_of
from .stacks import tiled


def tapes_of(
    packing: Packing, circuit: Circuit, meter: Meter, stream: Stream
) -> list[QuantumScript]:
    """A tape for each parcel. They descend from one of this stream."""
    layout, marked, tapes = packing.schedule.layout, cache(Marked), []
    # The same circuits come again at once, in other bases.
    gates = lru_cache(maxsize=4)(lambda own: _gates(circuit, layout.demand.variants, own))
    means = cache(lambda basis: meter.means(layout.bases[basis]))
    measurement = cache(meter.of_column)
    for circuits, columns, _, index in packing.parcels:
        if packing.by_means:
            measurements = list(map(means, columns))
        else:
            measurements = [measurement(column) for own in columns.values() for column in own]
        execution = packing.schedule.executions[index]
        branch = 2 * execution.repeat + int(layout.replicas[execution.setting])
        shots = marked(execution.shots or None, (*stream, branch) if branch else stream)
        tapes.append(QuantumScript(gates(circuits), measurements, shots, circuit.trainable))
    return tapes


def _gates(
    circuit: Circuit, variants: Sequence[Variant], circuits: Sequence[tuple[int, ...]]
) -> list[Operator]:
    if len(circuits) == 1:
        return circuit.moved(moves_of(variants, circuits[0]))
    shifts: dict[Angle, np.ndarray] = defaultdict(lambda: np.zeros(len(circuits)))
    for place, own in enumerate(circuits):
        for move in moves_of(variants, own):
            shifts[move.angle][place] = move.shift
    if circuit.batch is not None:  # each circuit takes the whole batch in turn
        circuit = replace(circuit, ops=[tiled(op, len(circuits)) for op in circuit.ops])
    return circuit.moved(Move(a, 1.0, own.repeat(circuit.batch or 1)) for a, own in shifts.items())
