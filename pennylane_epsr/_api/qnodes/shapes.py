"""From derivatives along one leading axis to the shapes that PennyLane's transforms return."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pennylane as qml

from pennylane_epsr._frameworks.trees import squeezed, tree_map
from pennylane_epsr._frameworks.values import Tensor, as_input, is_complex, is_torch, like
from pennylane_epsr._planner.records import Entry

from .inputs import Inputs


def joined_linearly(join: Callable[[Any], Any], results: list[Any], is_transformed: bool) -> Any:
    """The derivatives of `join(tape results)`, from those of the tape results."""
    zeros = tree_map(lambda stack: np.zeros(stack.shape[1:]), results)
    offset = join(zeros) if is_transformed else None
    count = len(qml.pytrees.flatten(results)[0][0])
    rows = [join(tree_map(lambda stack, row=row: stack[row], results)) for row in range(count)]
    joined = tree_map(lambda *values: qml.math.stack(values), *rows)
    return joined if offset is None else tree_map(lambda a, b: a - like(b, a), joined, offset)


def joined_in_gates(join: Callable[[Any], Any], results: list[Any], is_transformed: bool) -> Any:
    """The same for derivatives in the layout of a tape's."""
    if not is_transformed:
        return join(results)
    offset = join(tree_map(qml.math.zeros_like, results))
    return tree_map(lambda a, b: a - b, join(results), offset)


def gradient_layout(result: Any, inputs: Inputs, guard: Tensor, argnums: Any) -> Any:
    """[shot entry][measurement][argument], each of the result's shape and then the argument's."""

    def by_argument(stack: Tensor) -> Any:
        stack = qml.math.transpose(stack, [*range(1, stack.ndim), 0])
        blocks = [
            _finished(_block(stack, leaf, span), (*stack.shape[:-1], *leaf.shape), leaf, guard)
            for leaf, span in zip(inputs.leaves, inputs.ranges, strict=True)
        ]
        return _grouped(inputs, blocks, argnums)

    return tree_map(by_argument, result)


def _block(stack: Tensor, leaf: Tensor, span: range) -> Tensor:
    """The gradient in one leaf. In a complex one, torch's is the conjugate of the others'."""
    if not is_complex(leaf):
        return stack[..., span.start : span.stop]
    middle, unit = span.start + len(span) // 2, 1j if is_torch(leaf) else -1j
    return stack[..., span.start : middle] + unit * stack[..., middle : span.stop]


def hessian_layout(
    result: Any, inputs: Inputs, entries: list[Entry], guard: Tensor, argnums: Any, shots: Any
) -> Any:
    """[shot entry][argument][measurement], in the argument's shape twice, then the result's."""
    if shots and shots.has_partitioned_shots:
        return tuple(
            hessian_layout(portion, inputs, entries, guard, argnums, None) for portion in result
        )
    place = {entry: index for index, entry in enumerate(entries)}

    def block(leaf: Tensor, span: range) -> Any:
        rows = np.array([place[min(i, j), max(i, j)] for i in span for j in span], dtype=int)
        shape = (*leaf.shape, *leaf.shape)
        return tree_map(lambda s: _finished(s[rows], (*shape, *s.shape[1:]), leaf, guard), result)

    return _grouped(inputs, list(map(block, inputs.leaves, inputs.ranges)), argnums)


def _finished(block: Tensor, shape: tuple[int, ...], leaf: Tensor, guard: Tensor) -> Tensor:
    block = as_input(block, leaf).reshape(shape)
    return block if guard is None else block + as_input(guard, leaf)


def _grouped(inputs: Inputs, blocks: list[Any], argnums: Any) -> Any:
    arguments = inputs.by_argument(blocks)
    return tuple(arguments) if np.ndim(argnums) else squeezed(arguments)
