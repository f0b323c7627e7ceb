"""The arguments of a QNode call, with the trainable ones as one flat vector."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import pennylane as qml

from .._calculus.variables import selection
from .._frameworks import Tensor, as_input, concrete, is_traced, is_trainable


class Inputs:
    """A call's arguments, of which those that `pick(position, leaf)` accepts are the variables.

    Lists, tuples and dicts are opened. Keyword arguments come last, and have the position None.

    Attributes:
        x: the variables' scalars, in order.
        leaves: the variables, as the call holds them.
        ranges: where each leaf lies in `x`.
    """

    def __init__(self, args: Any, kwargs: Any, pick: Callable[[int | None, Any], bool]) -> None:
        self.args, self.kwargs = args, kwargs
        self._trees = [_flatten(value) for value in (*args, *kwargs.values())]
        self._places = [
            (tree, index)
            for tree, (leaves, _) in enumerate(self._trees)
            for index, leaf in enumerate(leaves)
            if pick(tree if tree < len(args) else None, leaf)
        ]
        self.leaves = [_as_array(self._trees[tree][0][index]) for tree, index in self._places]
        ends = np.cumsum([0, *(np.prod(leaf.shape, dtype=int) for leaf in self.leaves)]).tolist()
        self.ranges = list(map(range, ends, ends[1:]))
        flat = [leaf.reshape(-1) for leaf in self.leaves]
        self.x = qml.math.concatenate(flat) if flat else np.zeros(0)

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
    ) -> "Inputs":
        """The positional arguments that a derivative is taken in.

        Args:
            args: the positional arguments.
            kwargs: the keyword arguments.
            argnums: the positions. By default, what the framework marks, and 0 for JAX.
            all_tensors: whether all torch tensors count if one does, as in `param_shift`.
            plain: whether plain floats count in a call that holds no framework's tensor.
            keywords: whether trainable keyword arguments count too.
        """
        leaves = _flatten(args)[0]
        interfaces = {qml.math.get_interface(leaf) for leaf in leaves if is_real(leaf)}
        if argnums is not None or "jax" in interfaces:
            positions = selection(0 if argnums is None else argnums, len(args), "argnums")
            return cls(args, kwargs, lambda position, leaf: position in positions and is_real(leaf))
        everything = all_tensors and "torch" in interfaces and any(map(is_trainable, leaves))

        def pick(position: int | None, leaf: Any) -> bool:
            if position is None and not (keywords and is_trainable(leaf)):
                return False
            if not (is_real(leaf) or is_trainable(leaf)):
                return False
            if interfaces == {"numpy"} and not any(map(is_trainable, leaves)):
                return plain
            return is_trainable(leaf) or (everything and qml.math.get_interface(leaf) == "torch")

        return cls(args, kwargs, pick)

    def call(self, x: Tensor) -> tuple[list[Any], dict[str, Any]]:
        """The arguments, with the variables taken from `x`."""
        trees = [list(leaves) for leaves, _ in self._trees]
        for (tree, index), leaf, span in zip(self._places, self.leaves, self.ranges, strict=True):
            part = x[span.start : span.stop].reshape(leaf.shape) if leaf.shape else x[span.start]
            trees[tree][index] = part if part.dtype == leaf.dtype else as_input(part, leaf)
        values = [
            qml.pytrees.unflatten(new, old[1]) for new, old in zip(trees, self._trees, strict=True)
        ]
        count = len(self.args)
        return values[:count], dict(zip(self.kwargs, values[count:], strict=True))

    def by_argument(self, values: list[Any]) -> list[Any]:
        """One value for each leaf, regrouped into the lists and dicts of the arguments."""
        found = dict(zip(self._places, values, strict=True))
        return [
            qml.pytrees.unflatten([found.get((tree, i)) for i in range(len(leaves))], structure)
            for tree, (leaves, structure) in enumerate(self._trees)
            if any((tree, i) in found for i in range(len(leaves)))
        ]

    def names(self, function: Callable[..., Any]) -> list[str]:
        """A name for each scalar, such as 'weights[0, 2]'."""
        known = list(inspect.signature(function).parameters)
        names = [known[i] if i < len(known) else f"arg{i}" for i in range(len(self.args))]
        names += self.kwargs
        return [
            names[tree]
            + (f"[{index}]" if len(self._trees[tree][0]) > 1 else "")
            + str(list(at) or "")
            for (tree, index), leaf in zip(self._places, self.leaves, strict=True)
            for at in np.ndindex(tuple(leaf.shape))
        ]


def is_real(leaf: Any) -> bool:
    """Whether this is a floating-point number or array."""
    return isinstance(leaf, float) or "float" in str(getattr(leaf, "dtype", ""))


def _flatten(value: Any) -> tuple[list[Any], Any]:
    return qml.pytrees.flatten(value, is_leaf=lambda item: type(item) not in (list, tuple, dict))


def _as_array(leaf: Any) -> Tensor:
    if is_traced(leaf) or qml.math.get_interface(leaf) in ("torch", "jax"):
        return leaf
    return concrete(leaf) if is_real(leaf) else concrete(leaf).astype(float)
