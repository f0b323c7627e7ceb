"""The arguments of a QNode call, with the trainable ones as one flat vector."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml
from autograd.tracer import getval

from pennylane_epsr._frameworks.values import (
    Tensor,
    as_input,
    concrete,
    is_complex,
    is_traced,
    is_trainable,
)
from pennylane_epsr._tapes.variables import selection

CONTAINERS = (list, tuple, dict)

# Whether a leaf is a variable, given the position of its argument. A keyword's position is None.
Pick = Callable[[int | None, Any], bool]


class Place(NamedTuple):
    """Where a variable is: the argument, with keywords last, and the leaf in it."""

    argument: int
    leaf: int


@dataclass(frozen=True)
class Inputs:
    """A call's arguments, some of whose leaves are variables.

    Lists, tuples and dicts are opened, except that a list or tuple of numbers is an array.

    Attributes:
        trees: the leaves and the structure of each argument.
        leaves: the variables, as arrays.
        ranges: where each lies in `x`.
        x: the variables' scalars, in order. A complex one has all real parts, then the others.
    """

    args: Any
    kwargs: dict[str, Any]
    trees: list[tuple[list[Any], Any]]
    places: list[Place]
    leaves: list[Tensor]
    ranges: list[range]
    x: Tensor

    @classmethod
    def of(cls, args: Any, kwargs: Any, pick: Pick, stacks_tensors: bool = False) -> "Inputs":
        """With `stacks_tensors`, a list of a framework's scalars is an array too."""
        trees = [_flatten(value, stacks_tensors) for value in (*args, *kwargs.values())]
        variables = {
            Place(argument, index): _as_array(leaf)
            for argument, (leaves, _) in enumerate(trees)
            for index, leaf in enumerate(leaves)
            if pick(argument if argument < len(args) else None, _stacked(leaf))
        }
        leaves = list(variables.values())
        vectors = list(map(_real_vector, leaves))
        ends = np.cumsum([0, *map(len, vectors)]).tolist()
        x = qml.math.concatenate(vectors) if leaves else np.zeros(0)
        return cls(
            args, kwargs, trees, list(variables), leaves, list(map(range, ends, ends[1:])), x
        )

    @classmethod
    def trainable(
        cls,
        args: Any,
        kwargs: Any,
        argnums: Any = None,
        *,
        all_tensors: bool = False,
        plain: bool = True,
        keywords: bool = False,
        stacks_tensors: bool = False,
    ) -> "Inputs":
        """The positional arguments that a derivative is taken in.

        Args:
            args: the positional arguments.
            kwargs: the keyword arguments.
            argnums: the positions. By default, what the framework marks, and 0 for JAX.
            all_tensors: whether all torch tensors count if one does, as in `param_shift`.
            plain: whether plain floats count in a call that holds no framework's tensor.
            keywords: whether trainable keyword arguments count too.
            stacks_tensors: as for `of`.
        """
        inputs = partial(cls.of, args, kwargs, stacks_tensors=stacks_tensors)
        leaves = [_stacked(leaf) for arg in args for leaf in _flatten(arg, False)[0]]
        interfaces = {qml.math.get_interface(leaf) for leaf in leaves if _is_inexact(leaf)}
        is_marked = any(map(is_trainable, leaves))
        if argnums is not None or "jax" in interfaces:
            positions = selection(0 if argnums is None else argnums, len(args), "argnums")

            def accepts(leaf: Any) -> bool:
                return _is_inexact(leaf) or (argnums is not None and _is_whole(leaf))

            return inputs(lambda position, leaf: position in positions and accepts(leaf))
        everything = all_tensors and "torch" in interfaces and is_marked

        def pick(position: int | None, leaf: Any) -> bool:
            if position is None and not (keywords and is_trainable(leaf)):
                return False
            if not (is_real(leaf) or is_trainable(leaf)):
                return False
            if interfaces == {"numpy"} and not is_marked:
                return plain
            return is_trainable(leaf) or (everything and qml.math.get_interface(leaf) == "torch")

        # Whole numbers are often wires or counts. They are variables only if nothing else is.
        if (picked := inputs(pick)).leaves or not plain:
            return picked
        return inputs(lambda position, leaf: position == 0 and _is_whole(leaf))

    def call(self, x: Tensor) -> tuple[list[Any], dict[str, Any]]:
        """The arguments, with the variables taken from `x`."""
        trees = [list(leaves) for leaves, _ in self.trees]
        for place, leaf, span in zip(self.places, self.leaves, self.ranges, strict=True):
            part = x[span.start : span.stop]
            if is_complex(leaf):
                part = part[: len(span) // 2] + 1j * part[len(span) // 2 :]
            part = part.reshape(leaf.shape) if leaf.shape else part[0]
            part = part if part.dtype == leaf.dtype else as_input(part, leaf)
            trees[place.argument][place.leaf] = _like(trees[place.argument][place.leaf], part)
        values = [
            qml.pytrees.unflatten(new, old[1]) for new, old in zip(trees, self.trees, strict=True)
        ]
        count = len(self.args)
        return values[:count], dict(zip(self.kwargs, values[count:], strict=True))

    def by_argument(self, values: list[Any]) -> list[Any]:
        """One value for each leaf, regrouped into the lists and dicts of the arguments."""
        value_at = dict(zip(self.places, values, strict=True))
        return [
            qml.pytrees.unflatten(
                [value_at.get(Place(index, i)) for i in range(len(leaves))], structure
            )
            for index, (leaves, structure) in enumerate(self.trees)
            if any(place.argument == index for place in value_at)
        ]

    def names(self, function: Callable[..., Any]) -> list[str]:
        """A name for each scalar, such as 'weights[0, 2]'."""
        known = list(inspect.signature(function).parameters)
        names = [known[i] if i < len(known) else f"arg{i}" for i in range(len(self.args))]
        names += self.kwargs
        return [
            names[place.argument]
            + (f"[{place.leaf}]" if len(self.trees[place.argument][0]) > 1 else "")
            + str(list(at) or "")
            + component
            for place, leaf in zip(self.places, self.leaves, strict=True)
            for component in ((".real", ".imag") if is_complex(leaf) else ("",))
            for at in np.ndindex(tuple(leaf.shape))
        ]


def is_real(leaf: Any) -> bool:
    """Whether this is a floating-point number or array."""
    return isinstance(getval(leaf), float) or "float" in str(getattr(leaf, "dtype", ""))


def _is_inexact(leaf: Any) -> bool:
    return is_real(leaf) or is_complex(leaf)


def _real_vector(leaf: Tensor) -> Tensor:
    flat = leaf.reshape(-1)
    if not is_complex(leaf):
        return flat
    return qml.math.concatenate([qml.math.real(flat), qml.math.imag(flat)])


def _is_whole(leaf: Any) -> bool:
    return type(leaf) is int or (type(leaf) is np.ndarray and leaf.dtype.kind in "iu")


def _flatten(value: Any, stacks_tensors: bool) -> tuple[list[Any], Any]:
    def is_leaf(item: Any) -> bool:
        return type(item) not in CONTAINERS or _shape(item, stacks_tensors) is not None

    return qml.pytrees.flatten(value, is_leaf=is_leaf)


def _shape(item: Any, stacks_tensors: bool) -> tuple[int, ...] | None:
    """The shape of a number, or of nested lists of numbers that make an array."""
    if type(item) not in (list, tuple):
        is_scalar = stacks_tensors and getattr(item, "shape", None) == () and is_real(item)
        is_number = type(item) in (int, float) or isinstance(item, (np.integer, np.floating))
        return () if is_number or is_scalar else None
    shapes = {_shape(inner, stacks_tensors) for inner in item}
    return (len(item), *shape) if len(shapes) == 1 and (shape := shapes.pop()) is not None else None


def _stacked(leaf: Any) -> Any:
    if type(leaf) not in (list, tuple):
        return leaf
    items = list(map(_stacked, leaf))
    model = next((item for item in items if qml.math.get_interface(item) != "numpy"), None)
    if model is None:
        return np.array(items)
    if isinstance(model, qml.numpy.tensor) and not any(map(is_traced, items)):
        return qml.numpy.array(items, requires_grad=any(map(is_trainable, items)))
    return qml.math.stack([item if is_traced(item) else as_input(item, model) for item in items])


def _like(typed: Any, array: Tensor) -> Any:
    """An array as the lists and tuples that the user typed."""
    if type(typed) not in (list, tuple):
        return array
    return type(typed)(_like(inner, array[index]) for index, inner in enumerate(typed))


def _as_array(leaf: Any) -> Tensor:
    leaf = _stacked(leaf)
    if is_traced(leaf) or qml.math.get_interface(leaf) in ("torch", "jax"):
        return leaf
    return concrete(leaf) if _is_inexact(leaf) else concrete(leaf).astype(float)
