"""The samples of a call's batch of data, and the tapes for some of them."""

from collections import Counter
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript

from pennylane_epsr._gates.copying.batching import selected
from pennylane_epsr._gates.wrappers import describe
from pennylane_epsr._rules.checks import Floats, Integers


class Samples(NamedTuple):
    """For each tape, the sample behind each entry of its batch. A tape with none has one entry.

    Attributes:
        of_tapes: None for a tape that belongs to no one sample.
        size: the number of samples.
    """

    of_tapes: list[Integers | None]
    size: int

    @classmethod
    def of(cls, tapes: Sequence[QuantumScript]) -> "Samples":
        """Without a batch, tapes that differ only in their values are the samples of one.

        `broadcast_expand` makes such. If they are none, a draw among them is unbiased all the same.
        """
        if size := max((tape.batch_size or 0 for tape in tapes), default=0):
            return cls([np.arange(size) if t.batch_size == size else None for t in tapes], size)
        if len(tapes) < 2:
            return cls([None] * len(tapes), 0)
        forms, seen, places = list(map(_form, tapes)), Counter[Hashable](), []
        for form in forms:
            places.append(np.array([seen[form]]))
            seen[form] += 1
        size = max(seen.values())
        pairs = zip(places, forms, strict=True)
        return cls([place if seen[form] == size else None for place, form in pairs], size)

    def weights_by_tape(self, weights: Floats) -> list[Floats | None]:
        """From a weight for each sample to one for each entry of each tape."""
        return [None if samples is None else weights[samples] for samples in self.of_tapes]


def with_entries(tape: QuantumScript, entries: Integers) -> QuantumScript:
    """The tape with these entries of its batch."""
    if len(entries) == (tape.batch_size or 1):
        return tape
    with qml.QueuingManager.stop_recording():
        gates = [selected(op, entries) for op in tape.operations]
    return QuantumScript(gates, tape.measurements, tape.shots, tape.trainable_params)


def _form(tape: QuantumScript) -> Hashable:
    gates = tuple((describe(op), op.wires) for op in tape.operations)
    return gates, tuple(map(hash, tape.measurements))
