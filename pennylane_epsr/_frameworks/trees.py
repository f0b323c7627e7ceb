"""The nested tuples that PennyLane returns results in, and batches of tapes that give them."""

from collections.abc import Callable, Sequence
from itertools import accumulate
from typing import Any, TypeAlias

from autograd.tracer import getval
from pennylane.tape import QuantumScript

# Tensors, nested by entry of the shot vector and by measurement, and in derivatives by parameter.
Result: TypeAlias = Any

Tapes = Sequence[QuantumScript]

# What a transform returns: tapes, and the function from their results to one.
Batch = tuple[Sequence[QuantumScript], Callable[[Sequence[Result]], Result]]


def squeezed(items: Sequence[Result]) -> Result:
    """A tuple of the items, or the only one, as PennyLane drops every level of length 1."""
    return items[0] if len(items) == 1 else tuple(items)


def unsqueezed(result: Result, count: int) -> Sequence[Result]:
    """The `count` items that `squeezed` was given."""
    return (result,) if count == 1 else result


def tree_map(function: Callable[..., Any], *trees: Result) -> Result:
    """Apply a function to the matching leaves of nested tuples and lists."""
    if isinstance(getval(trees[0]), (tuple, list)):  # autograd boxes whole tuples
        return tuple(tree_map(function, *items) for items in zip(*trees, strict=True))
    return function(*trees)


def concatenated(batches: Sequence[Batch], finish: Callable[[list[Result]], Result]) -> Batch:
    """Several batches as one, with `finish` applied to the list of their outcomes."""
    ends = list(accumulate((len(tapes) for tapes, _ in batches), initial=0))

    def combine(results: Sequence[Result]) -> Result:
        if len(results) != ends[-1]:
            raise ValueError(f"Expected the results of {ends[-1]} tapes, got {len(results)}.")
        spans = zip(batches, ends, ends[1:], strict=False)
        return finish([finish_one(results[start:end]) for (_, finish_one), start, end in spans])

    return [tape for tapes, _ in batches for tape in tapes], combine
