"""The options that every transform takes."""

import difflib
import reprlib
from collections.abc import Sequence
from dataclasses import dataclass, fields
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from ._rules.inputs import (
    MAX_FREQUENCIES,
    allocation_name,
    frequency_set,
    integer,
    number,
    real_array,
    recipe_rows,
)

# An exact rule for this many frequencies takes 32 circuits, as the band rule does.
EXACT_UP_TO = 16

# The error that a band rule may have by default. With shots, it hides far below their noise.
TOL_ANALYTIC, TOL_WITH_SHOTS = 1e-10, 1e-5

# The options that hold one entry for each trainable parameter.
PER_PARAMETER = ("frequencies", "shifts", "gradient_recipes")


@dataclass(frozen=True)
class Options:
    """Checked options. docs/reference.md says what each one means."""

    allocation: str = "weighted"
    total_shots: int | None = None
    frequencies: tuple[Any, ...] | None = None
    shifts: tuple[Any, ...] | None = None
    tol: float | None = None
    max_shift: float | None = None
    broadcast: bool = False
    f0: Any = None
    seed: int | np.random.Generator | None = None
    gradient_recipes: tuple[Any, ...] | None = None
    fallback_fn: Any = None  # taken so that calls written for `param_shift` run, and never called

    @classmethod
    def parse(cls, given: dict[str, Any]) -> "Options":
        """Options from keyword arguments, or an error that names the first bad one."""
        names = [field.name for field in fields(cls)]
        for name, value in given.items():
            if name not in names:
                close = difflib.get_close_matches(name, [*names, "argnum"], n=1)
                hint = f"Did you mean `{close[0]}`?" if close else f"The options are {names}."
                raise TypeError(f"Unknown option {name}={reprlib.repr(value)}. {hint}")
        checked = {
            k: _CHECKS[k](v) if k in _CHECKS else v for k, v in given.items() if v is not None
        }
        return cls(**checked)

    @property
    def frequency_limit(self) -> int:
        """The most frequencies that get an exact rule."""
        return MAX_FREQUENCIES if self.tol == 0 else EXACT_UP_TO

    def band_tol(self, with_shots: bool) -> float:
        """The error allowed in a band rule."""
        return self.tol or (TOL_WITH_SHOTS if with_shots else TOL_ANALYTIC)


def per_parameter(name: str, entries: Any) -> tuple[Any, ...]:
    """One clean entry, or None, for each parameter."""
    try:
        entries = list(entries) if not isinstance(entries, (str, set, dict)) else None
    except TypeError:
        entries = None
    if entries is None:
        raise ValueError(f"`{name}` must be a list with one entry for each trainable parameter.")
    clean = {"frequencies": frequency_set, "shifts": _nodes, "gradient_recipes": recipe_rows}[name]
    return tuple(None if entry is None else clean(entry) for entry in entries)


def _nodes(entry: Any) -> tuple[float, ...]:
    return tuple(real_array("shifts", entry).tolist())


def _flag(value: Any) -> bool:
    if value not in (True, False):
        raise ValueError(f"`broadcast` must be True or False, got {value!r}.")
    return bool(value)


_CHECKS: dict[str, Any] = {
    "allocation": allocation_name,
    "total_shots": lambda value: integer("total_shots", value, minimum=1),
    "tol": lambda value: number("tol", value, allow_zero=True),
    "max_shift": lambda value: number("max_shift", value),
    "broadcast": _flag,
    "seed": lambda v: v if isinstance(v, np.random.Generator) else integer("seed", v, minimum=0),
    **{name: lambda entries, name=name: per_parameter(name, entries) for name in PER_PARAMETER},
}


@dataclass(frozen=True)
class Wanted:
    """The derivatives that a transform was asked for."""

    order: int
    is_hessian: bool
    argnum: Any
    options: Options

    @classmethod
    def gradient(cls, argnum: Any = None, **options: Any) -> "Wanted":
        return cls(1, False, argnum, Options.parse(options))

    @classmethod
    def derivative(cls, order: Any, *, argnum: Any = None, **options: Any) -> "Wanted":
        return cls(integer("order", order, minimum=0), False, argnum, Options.parse(options))

    @classmethod
    def hessian(cls, argnum: Any = None, **options: Any) -> "Wanted":
        return cls(2, True, argnum, Options.parse(options))

    @property
    def is_positional(self) -> bool:
        """Whether an option refers to trainable parameters by their position."""
        return self.argnum is not None or any(getattr(self.options, name) for name in PER_PARAMETER)

    def entries(self, indices: Sequence[int]) -> list[tuple[int, ...]]:
        """The wanted derivatives among these variables."""
        if self.is_hessian:
            return list(combinations_with_replacement(sorted(indices), 2))
        return [(index,) * self.order for index in indices]
