"""A QNode's tapes at one point, and how their parameters depend on its arguments."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript

from .._calculus.jets import Entry
from .._circuit.prepare import prepare
from .._frameworks import (
    Tensor,
    as_input,
    concrete,
    is_abstract,
    is_complex,
    is_traced,
    is_trainable,
    jacobian,
    transposed,
    vjp,
    widened,
)
from .._operators.wrappers import describe
from .inputs import Inputs, is_real
from .routed import concatenated

# How far from the present point a second look for curvature is taken. Near enough to stay in the
# domain of the user's function, and far enough that t**9 at 0 shows some.
NEARBY = 0.01


class Untraceable(ValueError):
    """The QNode depends on its arguments in a way that no shift of a gate can follow."""


class Trace:
    """The prepared tapes of a QNode call, and the Jacobian of their trainable parameters.

    Args:
        qnode: the QNode.
        transforms: the transforms to apply to its tape.
        inputs: the call.
        x: the point. The tapes hold traced parameters only as far as it is traced.
        keep_numbering: as in `prepare`.

    Attributes:
        tapes: the tapes.
        join: from their results to the QNode's result.
        jacobian: a row for each trainable parameter of each tape, a column for each scalar of `x`.
        rows: each tape's rows.
    """

    def __init__(
        self,
        qnode: qml.QNode,
        transforms: Any,
        inputs: Inputs,
        x: Tensor,
        keep_numbering: bool = False,
    ) -> None:
        self.x = x
        self._build = partial(_build, qnode, transforms, inputs, keep_numbering)
        built = []

        def recorded(point: Tensor) -> Tensor:
            built.append(self._build(point))
            return _parameters(built[0][0], point)

        with _eagerly(x):
            values, self.jacobian = jacobian(recorded, x) if len(x) else _constant(recorded(x))
        tapes, self.join, self.shots = built[0]
        ends = np.cumsum([0, *(len(tape.trainable_params) for tape in tapes)]).tolist()
        self.rows = list(map(slice, ends, ends[1:]))
        values = list(widened(values)) if is_traced(values) else widened(values).tolist()
        with qml.QueuingManager.stop_recording():
            self.tapes = [
                tape.bind_new_parameters(values[rows], tape.trainable_params)
                for tape, rows in zip(tapes, self.rows, strict=True)
            ]

    def curvatures(self, entries: Sequence[Entry], x: Tensor) -> list[Tensor]:
        """The second derivative of all parameters at `x`, for each pair of scalars."""
        units = as_input(np.eye(len(x)), x)
        pushes = {i: self._second(x, units[i]) for i in {i for i, _ in entries}}
        return [pushes[i](units[j]) for i, j in entries]

    def is_curved(self, x: Tensor) -> bool:
        """Whether any second derivative at `x` is non-zero, as seen along a random direction."""
        direction = as_input(np.random.default_rng(0).uniform(0.5, 1.5, len(x)), x)
        return bool(concrete(self._second(x, direction)(direction)).any())

    def holds_nearby(self, test: Callable[[Tensor], bool]) -> bool:
        """Whether `test` holds at the present point and at a random one close to it."""
        here = as_input(concrete(self.x), self.x)
        offset = NEARBY * np.random.default_rng(1).uniform(0.5, 1.5, len(here))
        inwards = np.where(concrete(here) > 0.5, -1, 1)  # an argument may be a probability
        return test(here) and test(here + as_input(offset * inwards, here))

    def _second(self, x: Tensor, direction: Tensor) -> Callable[[Tensor], Tensor]:
        def parameters(point: Tensor) -> Tensor:
            return _parameters(self._build(point)[0], point)

        def slope(point: Tensor) -> Tensor:
            values, pull = vjp(parameters, point)
            return transposed(pull, values)(direction)

        slopes, pull = vjp(slope, x)
        return transposed(pull, slopes)


def _build(
    qnode: qml.QNode, transforms: Any, inputs: Inputs, keep_numbering: bool, x: Tensor
) -> tuple[list[QuantumScript], Callable[[Any], Any], Any]:
    args, kwargs = inputs.call(x)
    raw = qml.workflow.construct_tape(qnode, level=0)(*args, **kwargs)
    transformed, combine = transforms((raw,))
    if _has_traced_observable([raw]) and not _has_traced_observable(transformed):
        raise Untraceable(
            "A transform on this QNode moves its observable's trainable coefficients into its "
            "postprocessing. Differentiate it with diff_method='epsr' and your framework instead."
        )
    batches = [prepare(_remarked(tape), keep_numbering) for tape in transformed]
    tapes, join = concatenated(batches, lambda results: combine(results)[0])
    return list(tapes), join, raw.shots


def _has_traced_observable(tapes: Sequence[QuantumScript]) -> bool:
    observables = [mp.obs for tape in tapes for mp in tape.measurements if mp.obs is not None]
    return any(is_traced(value) for obs in observables for value in obs.data)


def _remarked(tape: QuantumScript) -> QuantumScript:
    """The tape, with the framework's view of what is trainable: transforms tend to lose it."""
    values = tape.get_parameters(trainable_only=False)
    trainable = [index for index, value in enumerate(values) if is_trainable(value)]
    return QuantumScript(tape.operations, tape.measurements, tape.shots, trainable)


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


def _eagerly(x: Tensor) -> ExitStack:
    """Under `jax.jit`, compute at once what does not depend on `x`, such as a constant slope."""
    stack = ExitStack()
    if is_abstract(x):
        import jax

        stack.enter_context(jax.ensure_compile_time_eval())
        stack.enter_context(jax.disable_jit())
    return stack
