"""The encoding angles of a call at some input, with their derivative in that input."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pennylane as qml

from pennylane_epsr._frameworks.jacobians import Function, transposed, vjp
from pennylane_epsr._frameworks.trees import Result
from pennylane_epsr._frameworks.values import Tensor, alike, as_input, concrete, is_traced
from pennylane_epsr._rules.checks import Floats

from .encoded import EncodedCall, EncodedTape
from .input_call import InputCall

# Builds the tapes of a call at an input.
Encoder = Callable[[InputCall, Tensor], EncodedCall]


@dataclass(frozen=True)
class AngleTrace:
    """The tapes of a call at the input `x`.

    Attributes:
        followed: the same, as the function got it.
        flat: the angles of all tapes, as one vector.
        pull: its vector-Jacobian product, or None if no framework could follow the input.
    """

    x: Tensor
    followed: Tensor
    tapes: Sequence[EncodedTape]
    combine: Callable[[Sequence[Result]], Result]
    flat: Tensor
    pull: Function | None

    @classmethod
    def of(cls, encoder: Encoder, call: InputCall, x: Tensor) -> "AngleTrace":
        builds = []

        def angles(point: Tensor) -> Tensor:
            built = encoder(call, point)
            builds.append((point, built))
            return _flattened(built.angles)

        flat, pull = vjp(angles, x)
        ((followed, built),) = builds
        return cls(x, followed, built.tapes, built.combine, flat, pull)

    @classmethod
    def without_slopes(cls, built: EncodedCall, x: Tensor) -> "AngleTrace":
        return cls(x, x, built.tapes, built.combine, _flattened(built.angles), None)

    def angles(self, index: int) -> Tensor:
        """The angles of one tape, with a row for each point."""
        return self._of_tape(self.flat, index)

    def slopes(self, index: int, direction: Floats) -> Tensor:
        """Their derivative along a direction of the input."""
        return self._of_tape(self._push(as_input(direction, self.x)), index)

    def sensitivities(self) -> Floats:
        """For each entry of the input, the size of a typical angle's slope in it."""
        assert self.pull is not None
        shares = np.random.default_rng(0).uniform(0.5, 1.5, len(self.flat))
        slots = sum(len(tape.slots) for tape in self.tapes)
        return np.abs(concrete(self.pull(as_input(shares / slots, self.flat))))

    @cached_property
    def _push(self) -> Function:
        assert self.pull is not None
        return transposed(self.pull, self.flat)

    def _of_tape(self, flat: Tensor, index: int) -> Tensor:
        sizes = [int(np.prod(tape.shape)) for tape in self.tapes]
        start = sum(sizes[:index])
        return qml.math.reshape(flat[start : start + sizes[index]], self.tapes[index].shape)


def without_closure(
    encoder: Encoder, call: InputCall, trace: AngleTrace
) -> tuple[Encoder, InputCall]:
    """An encoder of the same angles under JAX, and a call that passes it all traced weights.

    The new encoder evaluates a recording of the angles, so its gates are always those of `trace`.
    """
    import jax

    def angles(x: Tensor) -> list[Tensor]:
        recorded = AngleTrace.of(encoder, call, x)
        if [tape.signature for tape in recorded.tapes] != [t.signature for t in trace.tapes]:
            raise ValueError("The function builds other gates for points that have no values.")
        return list(map(recorded.angles, range(len(recorded.tapes))))

    recording, weights = jax.closure_convert(angles, trace.x)

    def encode(other: InputCall, x: Tensor) -> EncodedCall:
        given = other.args[1:]
        tapes = trace.tapes
        if not any(map(is_traced, given)):
            tapes = [tape.without_weights() for tape in tapes]
        return EncodedCall(tapes, recording(x, *given), trace.combine)

    return encode, replace(call, args=(trace.x, *weights), kwargs={}, place=0)


def _flattened(angles: Sequence[Tensor]) -> Tensor:
    return qml.math.concatenate([qml.math.reshape(each, (-1,)) for each in alike(*angles)])
