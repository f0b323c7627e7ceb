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

from pennylane_epsr._devices.mark import Mark, MarkedShots
from pennylane_epsr._frameworks.values import Tensor
from pennylane_epsr._gates.copying.batching import tiled
from pennylane_epsr._gates.operators.conversion import clifford_operator
from pennylane_epsr._planner import CircuitChanges, PackedTape, Packing
from pennylane_epsr._planner.records import Move
from pennylane_epsr._rules.checks import Floats, Integers

from .circuit import Circuit
from .columns import ColumnMeasurer, WordMeans, mean_of_word
from .reversal import ReversalBuilder


class MisshapenStack(Exception):
    """A gate in a stack does not have the stack's batch size, so plain tapes must run instead."""


def tapes_of(
    packing: Packing,
    circuit: Circuit,
    reversals: ReversalBuilder | None,
    measurer: ColumnMeasurer,
    mark: Mark,
) -> list[QuantumScript]:
    """A tape for each packed one. A replica or a repeat gets a stream of its own."""

    @cache
    def marked(shots: tuple[int, ...], branch: int) -> MarkedShots:
        stream = (*mark.stream, branch) if branch else mark.stream
        return MarkedShots(shots or None, mark._replace(stream=stream))

    # The next tapes often hold the same circuits in other bases, so the latest gates are kept.
    gates = lru_cache(maxsize=4)(partial(gates_of, circuit, reversals, packing))
    readout = cache(lambda basis: list(map(clifford_operator, packing.readout(basis))))
    places = range(len(measurer.columns))
    plain = cache(lambda: np.fromiter(map(measurer.of_column, places), object))
    means: dict[int, WordMeans] = {}

    def measured(basis: int, columns: Integers) -> list[MeasurementProcess]:
        if packing.uses_word_means:
            if basis not in means:  # every tape measures all that the basis covers
                words = packing.words(basis, columns.tolist())
                means[basis] = WordMeans(packing.letters(basis), words)
            return [means[basis]]
        if readout(basis):
            return list(map(mean_of_word, packing.words(basis, columns.tolist())))
        return list(plain()[columns].tolist())

    def tape_of(packed: PackedTape) -> QuantumScript:
        measurements = [mp for pair in packed.columns.items() for mp in measured(*pair)]
        shots = marked(packed.shots, packed.branch)
        is_reversed = reversals and packing.changes(packed.circuits[0]).turns
        ops, last = gates(packed.circuits), readout(next(iter(packed.columns)))
        trainable = [] if is_reversed else circuit.trainable
        return QuantumScript(ops + last if last else ops, measurements, shots, trainable)

    return list(map(tape_of, packing.tapes))


def gates_of(
    circuit: Circuit,
    reversals: ReversalBuilder | None,
    packing: Packing,
    circuits: Sequence[tuple[int, ...]],
) -> list[Operator]:
    """The gates of one circuit, or of a stack of several, each of which runs the whole batch."""
    size, changes = len(circuits), list(map(packing.changes, circuits))
    first = changes[0]
    if size == 1 and first.cut is None:
        return circuit.moved(first.moves)
    angles = _stacked_angles(changes, circuit.batch or 1)
    repeated = partial(tiled, copies=size) if circuit.batch and size > 1 else lambda op: op
    if first.cut is not None:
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


def _stacked_angles(circuits: Sequence[CircuitChanges], batch: int) -> dict[Any, Tensor]:
    """The shift of each angle, or the turn about each term, in each entry of a stack."""
    angles: dict[Any, Floats] = defaultdict(lambda: np.zeros(len(circuits)))
    for place, changes in enumerate(circuits):
        for term, angle in changes.turns.items():
            angles[term][place] = angle
        for move in changes.moves:
            angles[move.angle][place] = move.shift
    if len(circuits) == 1:
        return {key: values.item() for key, values in angles.items()}
    return {key: values.repeat(batch) for key, values in angles.items()}
