"""The options and the transforms as an editor and a type checker see them.

PennyLane's `transform` hands back an object that takes any arguments, so its type is declared here.
"""

import inspect
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Literal, Protocol, TypedDict, Unpack, get_type_hints

import numpy as np

# For each parameter, some numbers, or None for automatic.
PerParameter = Iterable[Any]


class OptionKeywords(TypedDict, total=False):
    """The options of every transform, which `help(pennylane_epsr.epsr)` explains."""

    budget: int | float | Literal["match"] | None
    max_growth: float | None
    cones: Literal["commuting", "wires", "off"] | None
    subsample: int | None
    allocation: Literal["weighted", "uniform"] | None
    shot_range: Sequence[float | None] | None
    frequencies: PerParameter | None
    shifts: PerParameter | None
    tol: float | None
    max_shift: float | None
    seed: int | np.random.Generator | None
    broadcast: bool | None
    f0: Any
    gradient_recipes: PerParameter | None
    fallback_fn: Any
    argnums: int | Iterable[int] | None


class TransformKeywords(OptionKeywords, total=False):
    """The same, with the one that only a transform on a QNode takes."""

    hybrid: bool


class AnyTransform(Protocol):
    """What PennyLane gives every transform, such as `register` and `tape_transform`."""

    def __getattr__(self, name: str) -> Any: ...


class GradientTransform(AnyTransform, Protocol):
    """The type of `epsr`."""

    def __call__(
        self, tape: Any = ..., argnum: Any = None, **options: Unpack[TransformKeywords]
    ) -> Any: ...


class DerivativeTransform(AnyTransform, Protocol):
    """The type of `epsr_derivative`."""

    def __call__(
        self,
        tape: Any = ...,
        order: int = ...,
        *,
        argnum: Any = None,
        **options: Unpack[TransformKeywords],
    ) -> Any: ...


class HessianTransform(AnyTransform, Protocol):
    """The type of `epsr_hessian`."""

    def __call__(
        self,
        tape: Any = ...,
        argnum: Any = None,
        diagonal_shifts: PerParameter | None = None,
        off_diagonal_shifts: PerParameter | None = None,
        **options: Unpack[TransformKeywords],
    ) -> Any: ...


def with_options(function: Callable[..., Any]) -> inspect.Signature:
    """A transform's signature with each option spelt out, for `help` and for notebooks."""
    signature, keyword = inspect.signature(function), inspect.Parameter.KEYWORD_ONLY
    named = [p for p in signature.parameters.values() if p.kind != p.VAR_KEYWORD]
    options = [
        inspect.Parameter(name, keyword, default=True if name == "hybrid" else None)
        for name in get_type_hints(TransformKeywords)
    ]
    return inspect.Signature([*(p.replace(annotation=p.empty) for p in named), *options])
