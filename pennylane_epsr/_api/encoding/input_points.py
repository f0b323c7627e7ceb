"""From an input as people type it to one row for each point."""

import reprlib
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript

from pennylane_epsr._bridge.frameworks.values import Tensor, concrete, is_abstract
from pennylane_epsr._rules.checks import Floats

from ..qnodes.inputs import Inputs, is_real
from .pointwise import Pointwise

# Under `jax.jit` the points have no values yet, so the circuit is examined at this many others.
STAND_INS = 3


@dataclass(frozen=True)
class Points:
    """The points at which derivatives are wanted.

    Attributes:
        rows: a row for each point and a column for each input, in the user's framework.
        known: the same as plain numbers, or others in their place if they have no values yet.
        shape: the shape of one point.
    """

    rows: Tensor
    known: Floats
    shape: tuple[int, ...]
    is_batch: bool

    @classmethod
    def of(cls, value: Any, shape: tuple[int, ...]) -> "Points":
        array = _real_array(value)
        given = tuple(array.shape)
        if given != shape and (given[1:] != shape or not given or given[0] == 0):
            allowed = f"{shape} or (B, {shape[0]})" if shape else "() or (B,)"
            kind = f"tuples of {shape[0]} counts" if shape else "integers"
            raise ValueError(
                f"The orders are {kind}, so the input must have the shape {allowed}, with B > 0. "
                f"It has the shape {given}. For d inputs, give each order as a tuple of d counts."
            )
        rows = qml.math.reshape(array, (-1, shape[0] if shape else 1))
        if is_abstract(rows):
            known = np.random.default_rng(0).uniform(0.1, 0.9, (STAND_INS, rows.shape[1]))
        elif not np.isfinite(known := concrete(rows).astype(float)).all():
            raise ValueError(f"The input must be finite, but it is {reprlib.repr(value)}.")
        return cls(rows, known, shape, given != shape)


def followable(pointwise: Pointwise, tape: QuantumScript) -> Pointwise:
    """The call, with its points in a framework that can follow them beside the tape's weights."""
    values = pointwise.model, *tape.get_parameters(trainable_only=False)
    return replace(pointwise, model=next(filter(_is_torch_or_jax, values), np.zeros(1)))


def pointwise_of(
    qnode: qml.QNode, args: Any, kwargs: Any, argnum: int, points: Points
) -> Pointwise:
    """The call, with its points in the framework of the input, or else of the other arguments."""
    others = Inputs.of(args, kwargs, lambda *_: False).trees
    leaves = [points.rows, *(leaf for tree_leaves, _ in others for leaf in tree_leaves)]
    model = next(filter(_is_torch_or_jax, leaves), None)
    if model is None:
        is_marked = qml.math.get_interface(points.rows) == "autograd"
        model = (qml.numpy if is_marked else np).zeros(1)
    pointwise = Pointwise(qnode, args, kwargs, argnum, points.shape, model)
    return pointwise.fitted(points.known[0], points.is_batch)


def _is_torch_or_jax(value: Any) -> bool:
    return is_real(value) and qml.math.get_interface(value) in ("torch", "jax")


def _real_array(value: Any) -> Tensor:
    leaves = Inputs.of([value], {}, lambda *_: False, stacks_tensors=True).trees[0][0]
    try:
        if len(leaves) != 1 or isinstance(value, (str, dict)) or value is None:
            raise TypeError
        (array,) = Inputs.of([value], {}, lambda *_: True, stacks_tensors=True).leaves
        if "complex" in str(array.dtype):
            raise TypeError
    except (TypeError, ValueError):
        raise ValueError(
            f"The input must be a real number or an array of them, but it is {reprlib.repr(value)}."
        ) from None
    return array if is_real(array) else 1.0 * array
