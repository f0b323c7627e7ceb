"""From a list of circuits and their shots to tapes, and from the tapes' results back."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from pennylane.measurements import Shots
from pennylane.ops.qubit.attributes import supports_broadcasting
from pennylane.tape import QuantumScript

from .._calculus.stencil import Moves
from .._circuit.circuit import Circuit
from .._operators.exponential import Exponential
from .budget import Integers


class Batch:
    """The tapes for some circuits. A circuit with no shots at all gets none.

    Args:
        circuit: the gates.
        probes: the measurements.
        moves: the circuits.
        shots: their shots for each entry of the shot vector, or None without shots.
        broadcast: whether circuits that shift the same knobs with equal shots may share a tape.
    """

    def __init__(
        self,
        circuit: Circuit,
        probes: list[Any],
        moves: Sequence[Moves],
        shots: Integers | None,
        broadcast: bool,
    ) -> None:
        self._size, self._entries = len(moves), 1 if shots is None else len(shots)
        self._single_probe = len(probes) == 1
        vectors = [()] * len(moves) if shots is None else list(map(tuple, shots.T.tolist()))
        groups = defaultdict(list)
        for index, (own, vector) in enumerate(zip(moves, vectors, strict=True)):
            if shots is None or any(vector):
                shared = broadcast and own and all(_broadcasts(circuit, move) for move in own)
                groups[tuple(m[0] for m in own) if shared else index, vector].append(index)
        self._groups = [(indices, vector) for (_, vector), indices in groups.items()]
        shot_vectors = {v: Shots([n for n in v if n] or None) for v in set(vectors)}
        self.tapes = [
            QuantumScript(
                circuit.moved(_stacked([moves[index] for index in indices])),
                probes,
                shot_vectors[vector],
                circuit.trainable,
            )
            for indices, vector in self._groups
        ]

    def unpack(self, results: Sequence[Any]) -> list[list[Any]]:
        """For each shot entry and circuit, the tuple of the probes' results, or None if not run."""
        if len(results) != len(self.tapes):
            raise ValueError(
                f"Expected the results of {len(self.tapes)} tapes, got {len(results)}."
            )
        table: list[list[Any]] = [[None] * self._size for _ in range(self._entries)]
        for (indices, vector), result in zip(self._groups, results, strict=True):
            entries = [entry for entry, shots in enumerate(vector) if shots] or [0]
            for entry, values in zip(
                entries, result if len(entries) > 1 else [result], strict=True
            ):
                values = (values,) if self._single_probe else values
                for place, index in enumerate(indices):
                    table[entry][index] = [v[place] for v in values] if len(indices) > 1 else values
        return table


def _broadcasts(circuit: Circuit, move: Any) -> bool:
    (position, _), scale, _ = move
    op = circuit.ops[position]
    return scale == 1 and (isinstance(op, Exponential) or op in supports_broadcasting)


def _stacked(circuits: list[Moves]) -> Any:
    if len(circuits) == 1:
        return circuits[0]
    shifts = np.array([[shift for _, _, shift in moves] for moves in circuits])
    return [(move[0], 1.0, column) for move, column in zip(circuits[0], shifts.T, strict=True)]
