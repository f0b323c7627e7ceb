"""What a traced value was computed from, and which tensors an object holds."""

import inspect
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml
from autograd.core import VJPNode, backward_pass
from autograd.tracer import getval, isbox

from pennylane_epsr._rules.checks import Floats

from .values import Tensor, is_torch, is_traced

# Tensors are looked for down to this depth of containers and attributes.
DEPTH = 8


class Dependence(NamedTuple):
    """Whether a value was computed from one traced array, and whether from any other."""

    on_input: bool
    on_others: bool


def sources_of(values: Iterable[Tensor]) -> Iterator[Any]:
    """The trainable leaves of torch, and the root nodes of autograd, behind some values."""
    values = list(values)
    yield from (x for x in values if is_torch(x) and x.grad_fn is None and x.requires_grad)
    for node in _ancestors(values):
        if hasattr(node, "variable"):
            yield node.variable
        elif not hasattr(node, "next_functions") and not getattr(node, "parents", None):
            yield node


def gradient_sizes(values: Tensor, cotangent: Floats, left_out: Sequence[Tensor]) -> Floats | None:
    """The largest entry of the gradient in each source of some values, or None if it is unknown.

    The gradient is unknown under JAX, which keeps no graph. Nor is it taken through a step of the
    graph that might run circuits.
    """
    if isbox(values):
        sizes = []
        while isbox(values):
            if any(map(_may_run_circuits, _ancestors([values]))):
                return None
            leaves, _ = qml.pytrees.flatten(getval(backward_pass(cotangent, values._node)))
            sizes += [np.abs(getval(leaf)).max(initial=0) for leaf in leaves]
            values = values._value
        return np.array(sizes)
    if not is_torch(values) or any(map(_may_run_circuits, _ancestors([values]))):
        return None
    torch = sys.modules["torch"]
    sources = [x for x in sources_of([values]) if not any(x is other for other in left_out)]
    shares = torch.as_tensor(cotangent).to(values)
    gradients = torch.autograd.grad(values, sources, shares, True, materialize_grads=True)
    return np.array([float(gradient.abs().max()) for gradient in gradients])


def _may_run_circuits(node: Any) -> bool:
    """Whether a node is a custom function of torch's, or PennyLane's boundary with autograd."""
    if not isinstance(node, VJPNode):
        torch = sys.modules.get("torch")
        return torch is not None and isinstance(node, torch.autograd.function.BackwardCFunction)
    held = inspect.getclosurevars(node.vjp).nonlocals.values()
    functions = filter(inspect.isfunction, held)
    return any(function.__module__.startswith("pennylane.workflow") for function in functions)


def dependence(value: Tensor, x: Tensor) -> Dependence:
    """What a value was computed from. `x` is the argument of the innermost `vjp` that is open."""
    if isbox(value) and isbox(x) and value._trace == x._trace:
        return Dependence(True, is_traced(value._value))
    if hasattr(value, "primal") and hasattr(x, "primal") and value._trace is x._trace:
        return Dependence(True, is_traced(value.primal))
    if is_torch(value) and is_torch(x) and x.requires_grad:
        nodes = list(_ancestors([value], x.grad_fn))
        leaves = [node.variable for node in nodes if hasattr(node, "variable")]
        if value is x or x.grad_fn in nodes or any(leaf is x for leaf in leaves):
            return Dependence(True, any(leaf is not x for leaf in leaves))
    return Dependence(False, is_traced(value))


def _ancestors(values: Iterable[Tensor], last: Any = None) -> Iterator[Any]:
    """The nodes of torch's or autograd's graph behind some values, but none behind `last`."""
    nodes = [x._node if isbox(x) else x.grad_fn for x in values if isbox(x) or is_torch(x)]
    seen = set()
    while nodes:
        if (node := nodes.pop()) is None or node in seen:
            continue
        seen.add(node)
        yield node
        if node is not last:
            nodes += [parent for parent, _ in getattr(node, "next_functions", ())]
            nodes += getattr(node, "parents", ())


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
