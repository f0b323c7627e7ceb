"""Zeros that raise when they are differentiated too often, or when a late check fails."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import autograd
import numpy as np
import pennylane as qml

from .values import Tensor, concrete, is_abstract


def derivative_guard(values: list[Tensor], order: int, message: str) -> Tensor:
    """A zero whose derivatives in `values` are zero up to `order`, and past it raise `message`.

    Adding it to a result turns a derivative that would be silently wrong into an error.
    """
    total = sum(qml.math.sum(qml.math.real(value)) for value in values)
    return _guard_in(qml.math.get_interface(total))(total, order, message)


def value_guard(holds: Tensor, messages: Sequence[str]) -> Tensor:
    """A zero that raises the message of the first condition that fails.

    Under `jax.jit` and `jax.vmap`, the conditions are checked when the code runs, provided that a
    result depends on this zero.
    """

    def check(conditions: Tensor) -> Tensor:
        if not np.all(conditions):
            raise ValueError(messages[int(np.argmin(conditions))])
        return np.zeros((), np.float32)

    if not is_abstract(holds):
        return float(check(concrete(holds)))
    import jax

    zero = jax.ShapeDtypeStruct((), np.float32)
    return jax.pure_callback(check, zero, holds, vmap_method="sequential")


@cache
def _guard_in(interface: str) -> Callable[[Tensor, int, str], Tensor]:
    def slope(x: Tensor, order: int, message: str) -> Tensor:
        if order == 0:
            raise ValueError(message)
        return _guard_in(interface)(x, order - 1, message)

    if interface == "jax":
        import jax

        zero = jax.custom_jvp(lambda x, *_: jax.numpy.zeros_like(x), nondiff_argnums=(1, 2))
        zero.defjvp(lambda *a: (zero(*a[2], *a[:2]), a[3][0] * slope(*a[2], *a[:2])))
        return zero
    if interface == "torch":
        import torch

        class Zero(torch.autograd.Function):
            @staticmethod
            def forward(x: Tensor, *_: Any) -> Tensor:
                return torch.zeros_like(x)

            @staticmethod
            def setup_context(context: Any, inputs: tuple[Any, ...], _: Tensor) -> None:
                context.inputs = inputs

            @staticmethod
            def backward(context: Any, cotangent: Tensor) -> tuple[Any, ...]:
                return cotangent * slope(*context.inputs), None, None

        return Zero.apply
    zero = autograd.extend.primitive(lambda x, *_: np.zeros_like(x))
    autograd.extend.defvjp(zero, lambda _, *inputs: lambda cotangent: cotangent * slope(*inputs))
    return zero
