"""From packed tapes to PennyLane's, at the present values of the parameters."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import cache, lru_cache, partial
from itertools import chain, starmap
from typing import Any

import numpy as np
from pennylane.measurements import MeasurementProcess
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from pennylane_epsr._planner.calculus.demand import Reversal, Shift, Variant
from pennylane_epsr._rules.checks import Floats, Integers

from ..devices.mark import MarkedShots, Stream
from ..gates.batching import tiled
from ..tapes.circuit import Move
from .measurements import ColumnMeasurer
from .packing import Packing, moves_of
from .reversal import ReversalBuilder


def tapes_of(
    packing: Packing, reversals: ReversalBuilder, measurer: ColumnMeasurer, stream: Stream
) -> list[QuantumScript]:
    """A tape for each packed one. They descend from one of this stream."""
    layout, marked, tapes = packing.schedule.layout, cache(MarkedShots), []
    # The same circuits come again at once, in other bases.
    gates = lru_cache(maxsize=4)(lambda own: gates_of(reversals, layout.demand.variants, own))
    readout = cache(lambda basis: [own.operator() for own in layout.bases[basis].readout.gates])
    means = cache(lambda basis: measurer.means(layout.bases[basis]))
    plain = cache(
        lambda: np.fromiter(map(measurer.of_column, range(len(measurer.columns))), object)
    )

    def measured(basis: int, columns: Integers) -> list[MeasurementProcess]:
        if packing.by_means:
            return [means(basis)]
        if (own := layout.bases[basis].readout).gates:
            return [measurer.of_column(column, own) for column in columns.tolist()]
        return list(plain()[columns].tolist())

    for circuits, columns, _, index in packing.tapes:
        measurements = list(chain.from_iterable(starmap(measured, columns.items())))
        execution = packing.schedule.executions[index]
        branch = 2 * execution.repeat + int(layout.replicas[execution.setting])
        shots = marked(execution.shots or None, (*stream, branch) if branch else stream)
        is_reversed = isinstance(layout.demand.variants[circuits[0][0]], Reversal)
        ops, last = gates(circuits), readout(next(iter(columns)))
        trainable = [] if is_reversed else reversals.circuit.trainable
        tapes.append(QuantumScript(ops + last if last else ops, measurements, shots, trainable))
    return tapes


def gates_of(
    reversals: ReversalBuilder, variants: Sequence[Variant], circuits: Sequence[tuple[int, ...]]
) -> list[Operator]:
    """The gates of one circuit, or of a stack of several, each of which runs the whole batch."""
    circuit, size, first = reversals.circuit, len(circuits), variants[circuits[0][0]]
    if size == 1 and isinstance(first, Shift):
        return circuit.moved(moves_of(variants, circuits[0]))
    angles: dict[Any, Floats] = defaultdict(lambda: np.zeros(size))
    for place, own in enumerate(circuits):
        for variant in map(variants.__getitem__, own):
            if isinstance(variant, Reversal):
                angles[variant.term][place] = variant.angle
            for move in variant.moves:
                angles[move.angle][place] = move.shift
    stacked = {k: a.repeat(circuit.batch or 1) if size > 1 else a.item() for k, a in angles.items()}
    repeated = partial(tiled, copies=size) if circuit.batch and size > 1 else lambda op: op
    if isinstance(first, Reversal):
        before, turns, back = reversals.gates(first.cut, stacked)
        return [*map(repeated, before), *turns, *map(repeated, back)]
    if circuit.batch:
        circuit = replace(circuit, ops=list(map(repeated, circuit.ops)))
    return circuit.moved(Move(angle, 1.0, shifts) for angle, shifts in stacked.items())
