"""The samples of a batch, and which of them are differentiated with what weights.

The gradient is Σ cᵢ·Jᵢ over the samples, and the cotangents cᵢ are known before any Jᵢ is.
"""

from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pennylane as qml
from pennylane.math import Interface
from pennylane.tape import QuantumScript

from pennylane_epsr._frameworks.values import Tensor, concrete
from pennylane_epsr._gates.copying.batching import selected
from pennylane_epsr._gates.wrappers import describe
from pennylane_epsr._rules.apportion import sample_weights
from pennylane_epsr._rules.checks import Floats, Integers
from pennylane_epsr._tapes.call import Call, generator_for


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
        """The samples of a call's tapes.

        Without a batch, tapes that differ only in their values count as samples, because
        `broadcast_expand` makes such tapes. A draw among them is unbiased even if they come from
        elsewhere.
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


# For each tape, the cotangent of each measurement, through all portions of its shots.
Cotangents = Sequence[Sequence[Tensor]]


# Gives the weight of each entry of each tape's batch. With None, a tape counts in full.
Weigh = Callable[[Sequence[QuantumScript], Cotangents], Sequence[Floats | None]]


def weigher(call: Call, interface: Interface, count: int | None) -> Weigh:
    """What weighs the samples in one backward pass. `count` is the number to draw, if any are."""
    if call.may_nest and call.options.budget:  # a repeated order must get the same tapes
        return in_full
    if count is not None:
        return SampleDraw(call, count)
    # A later row of a Jacobian may need the other samples, when the budget is spent already.
    return all_or_none if interface == Interface.AUTOGRAD or call.options.budget else non_zero


def in_full(tapes: Sequence[QuantumScript], _: Cotangents) -> list[Floats | None]:
    """All samples, whatever the cotangents are."""
    return [None] * len(tapes)


def all_or_none(tapes: Sequence[QuantumScript], cotangents: Cotangents) -> list[Floats | None]:
    """All samples, unless every cotangent is zero.

    Autograd asks for the rows of a Jacobian one by one, and one run should serve them all.
    """
    is_zero = not any(concrete(leaf).any() for leaves in cotangents for leaf in leaves)
    return [np.zeros(tape.batch_size or 1) if is_zero else None for tape in tapes]


def non_zero(tapes: Sequence[QuantumScript], cotangents: Cotangents) -> list[Floats | None]:
    """Each entry whose cotangent is not exactly zero."""
    return [
        _entries(*pair).any(axis=1).astype(float) for pair in zip(tapes, cotangents, strict=True)
    ]


@dataclass
class SampleDraw:
    """`subsample`: the first cotangent of a forward pass draws its samples.

    A second one shows that they are the rows of a Jacobian, which needs all samples. Autograd and
    torch give no sign of that before, so the warning says if the first row came from a draw.
    """

    call: Call
    count: int
    is_first: bool = True
    has_drawn: bool = False

    def __call__(
        self, tapes: Sequence[QuantumScript], cotangents: Cotangents
    ) -> list[Floats | None]:
        if not self.is_first:
            reason = "one call gets several cotangents, as in a Jacobian"
            if self.has_drawn:
                reason += (
                    ". Its first row came from a draw, and so is unbiased but noisy. Leave the "
                    "option out to get that row from all samples"
                )
            self.call.warn_of_idle_subsample(reason)
            return all_or_none(tapes, cotangents)
        self.is_first = False
        samples, entries = Samples.of(tapes), list(map(_entries, tapes, cotangents))
        sizes = np.zeros(samples.size)
        for places, rows in zip(samples.of_tapes, entries, strict=True):
            if places is not None:
                sizes[places] = np.hypot(sizes[places], np.hypot.reduce(rows, axis=1))
        if np.count_nonzero(sizes) <= self.count or not np.isfinite(sizes).all():
            return non_zero(tapes, cotangents)
        self.has_drawn = True
        values = (value for tape in tapes for value in tape.get_parameters(trainable_only=False))
        rng = generator_for(self.call, lambda: [sizes, *values])
        return samples.weights_by_tape(sample_weights(sizes, self.count, rng))


def samples_to_draw(tapes: Sequence[QuantumScript], call: Call) -> int | None:
    """The option `subsample`, or None with a warning if it can save nothing on these tapes."""
    if (count := call.options.subsample) is None:
        return None
    if call.may_nest:
        call.warn_of_idle_subsample("a QNode with `max_diff` above 1 may be differentiated twice")
    elif Samples.of(tapes).size <= count:
        call.warn_of_idle_subsample(
            f"a call has no batch of more than {count} samples. A loop or jax.vmap is many calls"
        )
    else:
        return count
    return None


def _entries(tape: QuantumScript, leaves: Sequence[Tensor]) -> Floats:
    """The sizes of the cotangents, with a row for each entry of the batch."""
    return np.hstack(
        [abs(concrete(x)).reshape(tape.batch_size or 1, -1) for x in leaves], dtype=float
    )
