"""From packed tapes to PennyLane's, at the present values of the parameters."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import cache, lru_cache, partial
from typing import Any

import numpy as np
from pennylane.measurements import MeasurementProcess
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from pennylane_epsr._planner.calculus.demand import Reversal, Shift, Variant
from pennylane_epsr._planner.records.gates import Move
from pennylane_epsr._rules.checks import Floats, Integers

from ..devices.mark import MarkedShots, Stream
from ..frameworks.values import Tensor
from ..gates.batching import tiled
from ..gates.conversion import clifford_operator
from ..tapes.circuit import Circuit
from .measurements import ColumnMeasurer
from .packing import PackedTape, Packing, moves_of
from .reversal import ReversalBuilder


class MisshapenStack(Exception):
    """A gate in a stack does not have the stack's batch size, so plain tapes must run instead."""


def tapes_of(
    packing: Packing,
    circuit: Circuit,
    reversals: ReversalBuilder | None,
    measurer: ColumnMeasurer,
    stream: Stream,
) -> list[QuantumScript]:
    """A tape for each packed one. They descend from a tape of this stream."""
    layout, marked = packing.schedule.layout, cache(MarkedShots)
    variants = layout.demand.variants
    # The same circuits come again at once, in other bases.
    gates = lru_cache(maxsize=4)(partial(gates_of, circuit, reversals, variants))
    readout = cache(lambda basis: list(map(clifford_operator, layout.bases[basis].readout.gates)))
    means = cache(lambda basis: measurer.means(layout.bases[basis]))
    places = range(len(measurer.columns))
    plain = cache(lambda: np.fromiter(map(measurer.of_column, places), object))

    def measured(basis: int, columns: Integers) -> list[MeasurementProcess]:
        if packing.by_means:
            return [means(basis)]
        if (turned := layout.bases[basis].readout).gates:
            return [measurer.of_column(column, turned) for column in columns.tolist()]
        return list(plain()[columns].tolist())

    def tape_of(packed: PackedTape) -> QuantumScript:
        measurements = [mp for pair in packed.columns.items() for mp in measured(*pair)]
        execution = packing.schedule.executions[packed.execution]
        branch = 2 * execution.repeat + int(layout.replicas[execution.setting])
        shots = marked(execution.shots or None, (*stream, branch) if branch else stream)
        is_reversed = isinstance(variants[packed.circuits[0][0]], Reversal)
        ops, last = gates(packed.circuits), readout(next(iter(packed.columns)))
        trainable = [] if is_reversed else circuit.trainable
        return QuantumScript(ops + last if last else ops, measurements, shots, trainable)

    return list(map(tape_of, packing.tapes))


def gates_of(
    circuit: Circuit,
    reversals: ReversalBuilder | None,
    variants: Sequence[Variant],
    circuits: Sequence[tuple[int, ...]],
) -> list[Operator]:
    """The gates of one circuit, or of a stack of several, each of which runs the whole batch."""
    size, first = len(circuits), variants[circuits[0][0]]
    if size == 1 and isinstance(first, Shift):
        return circuit.moved(moves_of(variants, circuits[0]))
    angles = _stacked_angles(variants, circuits, circuit.batch or 1)
    repeated = partial(tiled, copies=size) if circuit.batch and size > 1 else lambda op: op
    if isinstance(first, Reversal):
        assert reversals is not None
        there, turns, back = reversals.gates(first.cut, angles)
        ops = [*map(repeated, there), *turns, *map(repeated, back)]
        if size == 1:
            return ops
        shifted = [op for op in turns if op.batch_size]
    else:
        tiles = replace(circuit, ops=list(map(repeated, circuit.ops))) if circuit.batch else circuit
        ops = tiles.moved(Move(angle, 1.0, shifts) for angle, shifts in angles.items())
        shifted = [ops[angle.gate] for angle in angles]
    batched = [op for op in ops if op.batch_size] if circuit.batch else []
    if any(op.batch_size != size * (circuit.batch or 1) for op in shifted + batched):
        raise MisshapenStack
    return ops


def _stacked_angles(
    variants: Sequence[Variant], circuits: Sequence[tuple[int, ...]], batch: int
) -> dict[Any, Tensor]:
    """The shift of each angle, or the turn about each term, in each entry of a stack."""
    angles: dict[Any, Floats] = defaultdict(lambda: np.zeros(len(circuits)))
    for place, indices in enumerate(circuits):
        for variant in (variants[index] for index in indices):
            if isinstance(variant, Reversal):
                angles[variant.term][place] = variant.angle
            for move in variant.moves:
                angles[move.angle][place] = move.shift
    if len(circuits) == 1:
        return {key: values.item() for key, values in angles.items()}
    return {key: values.repeat(batch) for key, values in angles.items()}
