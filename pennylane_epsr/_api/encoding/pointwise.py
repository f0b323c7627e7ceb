"""A QNode's tape at any value of its input, and its results at many values in one call."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import pennylane as qml
from pennylane.tape import QuantumScript

from pennylane_epsr._bridge.frameworks.trees import Result, tree_map
from pennylane_epsr._bridge.frameworks.values import Tensor, as_input, is_mapped
from pennylane_epsr._bridge.gates.copying.batching import selected
from pennylane_epsr._bridge.gates.copying.rebinding import rebound, with_arrays_stacked
from pennylane_epsr._bridge.gates.reading.broadcasting import batching_of
from pennylane_epsr._bridge.tapes.prepare import marked_by_framework
from pennylane_epsr._bridge.versions import pipeline
from pennylane_epsr._rules.checks import Floats

from ..qnodes.routed import run

# For the position of each gate that the input moves, the slots that it moves.
MovedSlots = dict[int, set[int]]


@dataclass(frozen=True)
class Pointwise:
    """One call of a QNode, with room for any point in the place of its input.

    Attributes:
        shape: the shape in which the QNode's function takes one point.
        model: an array of the framework and the precision in which it takes the point.
        takes_only_batches: whether the function indexes its input by the axis of a batch.
    """

    qnode: qml.QNode
    args: Sequence[Any]
    kwargs: dict[str, Any]
    argnum: int
    shape: tuple[int, ...]
    model: Tensor
    takes_only_batches: bool = False

    def fitted(self, point: Floats, is_batch: bool) -> "Pointwise":
        """The same, knowing whether the function can take a single point."""
        try:
            tape = self.tape_at(point)
        except (IndexError, TypeError, ValueError, RuntimeError):
            if not is_batch:
                raise
            return replace(self, takes_only_batches=True)
        if is_batch and tape.batch_size is not None:
            raise ValueError(
                f"The circuit holds a batch of {tape.batch_size} even at a single point, so that "
                "batch comes from another argument. Make that argument a further column of the "
                "input, or pass one point at a time."
            )
        return self

    def args_with(self, value: Tensor) -> list[Any]:
        """The positional arguments, with this value as the input."""
        return [value if place == self.argnum else arg for place, arg in enumerate(self.args)]

    def argument(self, point: Floats) -> Tensor:
        """A point as the function takes it."""
        return self.converted(point.reshape((1,) * self.takes_only_batches + self.shape))

    def converted(self, array: Floats) -> Tensor:
        if isinstance(self.model, qml.numpy.tensor):
            return qml.numpy.array(array, requires_grad=False)
        return as_input(array, self.model)[()]

    def tape_with(self, value: Tensor) -> QuantumScript:
        build = qml.workflow.construct_tape(self.qnode, level=0)
        return with_arrays_stacked(build(*self.args_with(value), **self.kwargs))

    def tape_at(self, point: Floats) -> QuantumScript:
        """The circuit at one point, before any transform."""
        tape = self.tape_with(self.argument(point))
        if not self.takes_only_batches:
            return tape
        with qml.QueuingManager.stop_recording():
            gates = [selected(op, 0) for op in tape.operations]
        return marked_by_framework(tape.copy(operations=gates))

    def results_at(self, points: Floats, moved: MovedSlots) -> Result:
        """The QNode's results from one call, each with a leading axis over the points."""
        tapes = list(map(self.tape_at, points))
        transforms = pipeline(self.qnode)
        is_batch = len(tapes) > 1 and not transforms and _can_share_a_tape(tapes[0], moved)
        sent, combine = transforms([_as_batch(tapes, moved)] if is_batch else tapes)

        def join(results: Sequence[Result]) -> Result:
            each = combine(results)
            return each[0] if is_batch else tree_map(lambda *row: qml.math.stack(row), *each)

        call = partial(run, self.qnode, self.args_with(self.argument(points[0])), self.kwargs)
        return call((sent, join), gradient_kwargs=self.qnode.gradient_kwargs)


def _can_share_a_tape(tape: QuantumScript, moved: MovedSlots) -> bool:
    batchings = list(map(batching_of, tape.operations))
    return (
        bool(moved)
        and tape.batch_size is None
        and not any(map(is_mapped, tape.get_parameters(trainable_only=False)))
        and all(batching.acts_on_stack for batching in batchings)
        and all(batchings[position].on_any_device for position in moved)
        and all(_is_plain_angle(tape.operations[position], moved[position]) for position in moved)
    )


def _is_plain_angle(op: Any, slots: set[int]) -> bool:
    """Whether the input moves only the gate's parameters, and the gate is not an exponential."""
    return max(slots) < len(op.data) and not hasattr(op, "scalar")


def _as_batch(tapes: Sequence[QuantumScript], moved: MovedSlots) -> QuantumScript:
    gates = list(tapes[0].operations)
    with qml.QueuingManager.stop_recording():
        for position, slots in moved.items():
            columns = zip(*(tape.operations[position].data for tape in tapes), strict=True)
            data = [
                qml.math.stack(column) if slot in slots else column[0]
                for slot, column in enumerate(columns)
            ]
            gates[position] = rebound(gates[position], data)
    return marked_by_framework(tapes[0].copy(operations=gates))
