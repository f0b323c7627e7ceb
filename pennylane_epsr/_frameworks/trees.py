"""The nested tuples that PennyLane returns results in."""

from collections.abc import Callable, Sequence
from typing import Any

from autograd.tracer import getval


def bare(items: Sequence[Any]) -> Any:
    """A tuple of the items, or the only one, as PennyLane drops every level of length 1."""
    return items[0] if len(items) == 1 else tuple(items)


def tree_map(function: Callable[..., Any], *trees: Any) -> Any:
    """Apply a function to the matching leaves of nested tuples and lists."""
    if isinstance(getval(trees[0]), (tuple, list)):  # autograd boxes whole tuples
        return tuple(tree_map(function, *items) for items in zip(*trees, strict=True))
    return function(*trees)
