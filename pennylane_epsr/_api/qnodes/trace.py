"""A QNode's tapes at one point, and how their parameters depend on its arguments."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml
from pennylane.measurements import Shots
from pennylane.tape import QuantumScript

from pennylane_epsr._frameworks.jacobians import jacobian, transposed, vjp
from pennylane_epsr._frameworks.trees import Result, concatenated
from pennylane_epsr._frameworks.values import (
    Tensor,
    as_input,
    concrete,
    eagerly,
    is_abstract,
    is_complex,
    is_traced,
    widened,
)
from pennylane_epsr._gates.copying.rebinding import rebound_tape, with_arrays_stacked
from pennylane_epsr._gates.wrappers import describe
from pennylane_epsr._planner.records import Entry
from pennylane_epsr._tapes.forward import in_pieces
from pennylane_epsr._tapes.linearity import has_trainable_weights
from pennylane_epsr._tapes.prepare import marked_by_framework

from .inputs import Inputs, is_real

# How far from the present point a second look for curvature is taken. Near enough to stay in the
# domain of the user's function, and far enough that t**9 at 0 shows some.
NEARBY = 0.01


class Untraceable(ValueError):
    """The QNode depends on its arguments in a way that no shift of a gate can follow."""


class BuiltTapes(NamedTuple):
    """The tapes of one call, and the way to its result.

    Attributes:
        originals: the tapes after the QNode's transforms.
        prepared: the same, prepared.
        pieces: how many tapes each of those is split into, so that all parameters are scalars.
        tapes: those tapes.
        join: from their results to the call's.
        combine: the same for the originals.
        has_trainable_weights: whether that depends on the arguments too.
    """

    originals: Sequence[QuantumScript]
    prepared: Sequence[QuantumScript]
    pieces: Sequence[int]
    tapes: Sequence[QuantumScript]
    join: Callable[[Sequence[Result]], Result]
    shots: Shots
    combine: Callable[[Sequence[Result]], Result]
    has_trainable_weights: bool


@dataclass(frozen=True)
class QNodeTrace:
    """The prepared tapes of a QNode call, and the Jacobian of their trainable parameters.

    Attributes:
        x: the point.
        built: the call's tapes, as they were while the Jacobian was taken.
        tapes: the prepared ones, which hold traced parameters only as far as `x` is traced.
        jacobian: a row for each trainable parameter of each tape, a column for each scalar of `x`.
        rows: each tape's rows.
        build: builds the tapes at any point.
    """

    x: Tensor
    built: BuiltTapes
    tapes: Sequence[QuantumScript]
    jacobian: Tensor
    rows: Sequence[slice]
    build: Callable[[Tensor], BuiltTapes]

    @classmethod
    def of(
        cls,
        qnode: qml.QNode,
        transforms: Any,
        prepare: Callable[[QuantumScript], QuantumScript],
        inputs: Inputs,
        x: Tensor,
    ) -> "QNodeTrace":
        """The call `inputs` at the point `x`, after `transforms` and `prepare`."""
        build = partial(_build, qnode, transforms, prepare, inputs)
        calls = []

        def recorded(point: Tensor) -> Tensor:
            calls.append(build(point))
            return _parameters(calls[0].tapes, point)

        with eagerly() if is_abstract(x) else nullcontext():
            values, slopes = jacobian(recorded, x) if len(x) else _constant(recorded(x))
        built = calls[0]
        ends = np.cumsum([0, *(len(tape.trainable_params) for tape in built.tapes)]).tolist()
        rows = list(map(slice, ends, ends[1:]))
        values = list(widened(values)) if is_traced(values) else widened(values).tolist()
        with qml.QueuingManager.stop_recording():
            tapes = [
                rebound_tape(tape, values[span])
                for tape, span in zip(built.tapes, rows, strict=True)
            ]
        return cls(x, built, tapes, slopes, rows, build)

    def curvatures(self, entries: Sequence[Entry], x: Tensor) -> list[Tensor]:
        """The second derivative of all parameters at `x`, for each pair of scalars."""
        units = as_input(np.eye(len(x)), x)
        pushes = {i: self._second(x, units[i]) for i in {i for i, _ in entries}}
        return [pushes[i](units[j]) for i, j in entries]

    def is_curved(self, x: Tensor) -> bool:
        """Whether any second derivative at `x` is non-zero, as seen along a random direction."""
        direction = as_input(np.random.default_rng(0).uniform(0.5, 1.5, len(x)), x)
        return bool(concrete(self._second(x, direction)(direction)).any())

    def is_affine(self) -> bool:
        """Whether the Jacobian is constant. Under jax.jit it is known only if it is."""
        if is_abstract(self.x):
            return not is_abstract(self.jacobian)
        return self.holds_nearby(lambda x: not self.is_curved(x))

    def holds_nearby(self, test: Callable[[Tensor], bool]) -> bool:
        """Whether `test` holds at the present point and at a random one close to it."""
        here = as_input(concrete(self.x), self.x)
        offset = NEARBY * np.random.default_rng(1).uniform(0.5, 1.5, len(here))
        inwards = np.where(concrete(here) > 0.5, -1, 1)  # an argument may be a probability
        return test(here) and test(here + as_input(offset * inwards, here))

    def _second(self, x: Tensor, direction: Tensor) -> Callable[[Tensor], Tensor]:
        def parameters(point: Tensor) -> Tensor:
            return _parameters(self.build(point).tapes, point)

        def slope(point: Tensor) -> Tensor:
            values, pull = vjp(parameters, point)
            return transposed(pull, values)(direction)

        slopes, pull = vjp(slope, x)
        return transposed(pull, slopes)


def _build(
    qnode: qml.QNode,
    transforms: Any,
    prepare: Callable[[QuantumScript], QuantumScript],
    inputs: Inputs,
    x: Tensor,
) -> BuiltTapes:
    args, kwargs = inputs.call(x)
    raw = with_arrays_stacked(qml.workflow.construct_tape(qnode, level=0)(*args, **kwargs))
    transformed, combine = transforms((raw,))
    is_weighted = len(transforms) > 0 and has_trainable_weights(
        (transformed, combine), qnode.device
    )
    prepared = [prepare(marked_by_framework(tape)) for tape in transformed]
    batches = [in_pieces(tape, splits_trainable=True) for tape in prepared]
    tapes, join = concatenated(batches, lambda results: combine(results)[0])
    return BuiltTapes(
        transformed,
        prepared,
        [len(pieces) for pieces, _ in batches],
        tapes,
        join,
        raw.shots,
        combine,
        is_weighted,
    )


def _parameters(tapes: Sequence[QuantumScript], x: Tensor) -> Tensor:
    values = []
    for tape in tapes:
        for index, value in enumerate(tape.get_parameters()):
            if qml.math.ndim(value) or is_complex(value):
                op = tape.get_operation(index)[0]
                raise Untraceable(
                    f"{describe(op)} on wires {op.wires.tolist()} has a trainable array or complex "
                    "parameter, which no shift rule covers. Make it a constant."
                )
            values.append(value if is_real(value) else 1.0 * value)
    return qml.math.stack(values) if values else as_input(np.zeros(0), x)


def _constant(values: Tensor) -> tuple[Tensor, Tensor]:
    return values, np.zeros((len(values), 0))
