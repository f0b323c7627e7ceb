"""What a traced value was computed from, and which tensors an object holds."""

from collections.abc import Iterable, Iterator, Mapping
from types import ModuleType
from typing import Any

from autograd.tracer import getval, isbox

from .values import Tensor, is_torch

# Tensors are looked for down to this depth of containers and attributes.
DEPTH = 8


def sources_of(values: Iterable[Tensor]) -> Iterator[Any]:
    """The trainable leaves of torch, and the root nodes of autograd, behind some values."""
    nodes, seen = [], set()
    for value in values:
        if isbox(value):
            nodes.append(value._node)
        elif is_torch(value) and value.grad_fn is not None:
            nodes.append(value.grad_fn)
        elif is_torch(value) and value.requires_grad:
            yield value
    while nodes:
        if (node := nodes.pop()) is None or node in seen:
            continue
        seen.add(node)
        if hasattr(node, "variable"):
            yield node.variable
        elif hasattr(node, "next_functions"):
            nodes += [parent for parent, _ in node.next_functions]
        elif parents := getattr(node, "parents", None):
            nodes += parents
        else:
            yield node


def tensors_in(holder: Any) -> list[Tensor]:
    """The arrays in any nesting of containers, named tuples, dataclasses and other objects."""
    tensors, seen = [], {}

    def search(item: Any, depth: int) -> None:
        if id(item) in seen or isinstance(item, (str, type, ModuleType)) or depth < 0:
            return
        seen[id(item)] = item  # while the item is held, no other gets its id
        value = getval(item)  # autograd boxes whole tuples and dictionaries too
        if hasattr(value, "dtype") or isinstance(value, (float, complex)):
            tensors.append(item)
            return
        if isinstance(value, Mapping):
            inner = list(item.values())
        elif isinstance(value, (list, tuple, set, frozenset)):
            inner = list(item)
        else:
            slots = (
                name for kind in type(item).__mro__ for name in vars(kind).get("__slots__", ())
            )
            inner = [*getattr(item, "__dict__", {}).values()]
            inner += [getattr(item, name, None) for name in slots]
        for entry in inner:
            search(entry, depth - 1)

    search(holder, DEPTH)
    return tensors
