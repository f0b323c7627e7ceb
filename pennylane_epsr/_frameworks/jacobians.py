"""Jacobians of classical functions, in the framework of their input."""

import warnings
from collections.abc import Callable

import autograd
import numpy as np
import pennylane as qml

from .graphs import sources_of
from .values import Tensor, as_input, concrete, is_traced

Function = Callable[[Tensor], Tensor]

# With more inputs than this, it pays to test first whether a Jacobian has one entry in each row.
PROBED_FROM = 16


def vjp(function: Function, x: Tensor) -> tuple[Tensor, Function]:
    """`function(x)` and its transposed Jacobian. Both can be differentiated again."""
    interface = qml.math.get_interface(x)
    if interface == "jax":
        import jax

        y, pull = jax.vjp(function, x)
        return y, lambda cotangent: pull(cotangent)[0]
    if interface == "torch":
        return _torch_vjp(function, x)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Output seems independent of input")
        pull, y = autograd.make_vjp(function)(x)
    return y, pull


def _torch_vjp(function: Function, x: Tensor) -> tuple[Tensor, Function]:
    import torch

    with torch.enable_grad():
        leaf = x.clone() if x.requires_grad else x.detach().requires_grad_()
        y = function(leaf)

    def pull(cotangent: Tensor) -> Tensor:
        if not y.requires_grad:
            return torch.zeros_like(leaf)
        (gradient,) = torch.autograd.grad(y, leaf, cotangent, create_graph=True, allow_unused=True)
        return torch.zeros_like(leaf) if gradient is None else gradient

    is_followed = x.requires_grad or any(other is not leaf for other in sources_of([y]))
    return (y if is_followed else y.detach()), pull


def transposed(pull: Function, y: Tensor) -> Function:
    """The Jacobian-vector product, from the vector-Jacobian product `pull` at the output `y`."""
    return vjp(pull, as_input(np.zeros(y.shape), y))[1]


def jacobian(function: Function, x: Tensor) -> tuple[Tensor, Tensor]:
    """`function(x)` and its Jacobian, for vectors in and out, in as few passes as possible."""
    y, pull = vjp(function, x)
    if len(y) == 0:
        return y, as_input(np.zeros((0, len(x))), x)
    if (
        len(x) > PROBED_FROM
        and not is_traced(y)
        and (selection := _if_selection(pull, y, x)) is not None
    ):
        return y, as_input(selection, x)
    if len(y) <= len(x):
        return y, _on_unit_vectors(pull, y)
    return y, qml.math.transpose(_on_unit_vectors(transposed(pull, y), x))


def _if_selection(pull: Function, y: Tensor, x: Tensor) -> Tensor | None:
    """The Jacobian from three passes, if each output depends on at most one input."""
    push, size = transposed(pull, y), len(x)
    directions = np.ones(size), np.arange(size), np.random.default_rng(0).uniform(1, 2, size)
    slopes, scaled, check = (concrete(push(as_input(direction, x))) for direction in directions)
    columns = np.nan_to_num(scaled / np.where(slopes, slopes, 1)).round().clip(0, size - 1)
    matrix = np.zeros((len(y), size))
    matrix[np.arange(len(y)), columns.astype(int)] = slopes
    rounding = 16 * np.finfo(check.dtype).eps
    return matrix if np.allclose(matrix @ directions[2], check, rtol=rounding, atol=0) else None


def _on_unit_vectors(linear: Function, vector: Tensor) -> Tensor:
    units = as_input(np.eye(len(vector)), vector)
    if qml.math.get_interface(vector) == "jax":
        import jax

        return jax.vmap(linear)(units)
    return qml.math.stack([linear(unit) for unit in units])
