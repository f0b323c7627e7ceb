"""The user's options, checked and in one form."""

import difflib
import math
import reprlib
from contextlib import suppress
from dataclasses import dataclass, fields
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from pennylane_epsr._planner import ShotOptions
from pennylane_epsr._planner.records import BareFrequency
from pennylane_epsr._rules.checks import (
    MAX_SHOTS,
    allocation_name,
    frequency_set,
    integer,
    number,
    real_array,
    recipe_rows,
    shot_count,
)

# The options that hold one entry for each trainable parameter.
PER_PARAMETER = ("frequencies", "shifts", "gradient_recipes")
HESSIAN_SHIFTS = ("diagonal_shifts", "off_diagonal_shifts")

CONES = ("commuting", "wires", "off")

# The budget that buys parameter-shift's noise with the fewest shots.
MATCH = "match"


@dataclass(frozen=True)
class Options:
    """Checked options. `help(pennylane_epsr.epsr)` says what each one means.

    `budget="match"` becomes `matches`, and leaves `budget` at None.
    """

    allocation: str = "weighted"
    budget: int | None = None
    matches: bool = False
    shot_range: tuple[int, float] | None = None
    cones: str | None = None
    max_growth: float = 1
    subsample: int | None = None
    frequencies: tuple[Any, ...] | None = None
    shifts: tuple[Any, ...] | None = None
    diagonal_shifts: tuple[Any, ...] | None = None
    off_diagonal_shifts: tuple[Any, ...] | None = None
    tol: float | None = None
    max_shift: float | None = None
    broadcast: bool | None = None
    f0: Any = None
    seed: int | np.random.Generator | None = None
    gradient_recipes: tuple[Any, ...] | None = None
    fallback_fn: Any = None  # taken so that calls written for `param_shift` run, and never called

    @classmethod
    def parse(cls, given: dict[str, Any], is_hessian: bool = False) -> "Options":
        """Options from keyword arguments, or an error that names the first bad one."""
        hidden = ("matches",) if is_hessian else ("matches", *HESSIAN_SHIFTS)
        names = [option.name for option in fields(cls) if option.name not in hidden]
        checked = {}
        for name, value in given.items():
            if name not in names:
                raise TypeError(
                    f"Unknown option {name}={reprlib.repr(value)}. {_hint(name, names)}"
                )
            if value is not None:
                checked[name] = _CHECKS[name](value) if name in _CHECKS else value
        if checked.get("budget") == MATCH:
            checked |= {"budget": None, "matches": True}
        return cls(**checked)

    @property
    def on_shots(self) -> ShotOptions:
        """The options that say how many shots are spent."""
        return ShotOptions(self.budget, self.shot_range, self.allocation, self.matches)


def per_parameter(name: str, entries: Any) -> tuple[Any, ...]:
    """One clean entry, or None, for each parameter."""
    try:
        entries = list(entries) if not isinstance(entries, (str, set, dict)) else None
    except TypeError:
        entries = None
    if entries is None:
        raise ValueError(f"`{name}` must be a list with one entry for each trainable parameter.")
    cleaners: dict[str, Any] = {"frequencies": _frequencies, "gradient_recipes": recipe_rows}
    clean = cleaners.get(name, partial(_nodes, name))
    return tuple(None if entry is None else clean(entry) for entry in entries)


def _hint(name: str, names: list[str]) -> str:
    if name in ("shots", "total_shots"):
        return "Shots belong to the QNode: use qml.set_shots. For one total, use `budget`."
    if name in HESSIAN_SHIFTS:
        return "Only `epsr_hessian` takes it. Did you mean `shifts`?"
    close = difflib.get_close_matches(name, [*names, "argnum"], n=1)
    return f"Did you mean `{close[0]}`?" if close else f"The options are {names}."


def _frequencies(entry: Any) -> tuple[float, ...]:
    is_bare = isinstance(entry, (int, float)) or getattr(entry, "ndim", None) == 0
    return BareFrequency(frequency_set(entry)) if is_bare else frequency_set(entry)


def _nodes(name: str, entry: Any) -> tuple[float, ...]:
    return tuple(real_array(name, entry).tolist())


def _budget(value: Any) -> int | str:
    if not isinstance(value, str):
        return shot_count("budget", value)
    if value.strip().lower() != MATCH:
        raise ValueError(f'`budget` must be a number of shots or "{MATCH}", got {value!r}.')
    return MATCH


def _flag(value: Any) -> bool:
    if value not in (True, False):
        raise ValueError(f"`broadcast` must be True, False or None, got {value!r}.")
    return bool(value)


def _cones(value: Any) -> str:
    if not isinstance(value, str) or value not in CONES:
        raise ValueError(f"`cones` must be one of {CONES}, or None, got {value!r}.")
    return value


def _growth(value: Any) -> float:
    with suppress(ValueError):
        limit = math.inf if isinstance(value, Real) and value == math.inf else number("", value)
        if limit >= 1:
            return limit
    raise ValueError(
        f"`max_growth` must be a number of 1 or more, or math.inf, got {reprlib.repr(value)}. It "
        "is how many times the circuit's two-qubit gates an execution may have."
    )


def _shot_range(value: Any) -> tuple[int, float]:
    try:
        least, most = value
        least = 1 if least is None else max(integer("shot_range", least, minimum=0), 1)
        is_open = most is None or most > MAX_SHOTS
        return least, math.inf if is_open else integer("shot_range", most, minimum=least)
    except (TypeError, ValueError):
        raise ValueError(
            "`shot_range` must be (least, most), two whole numbers of shots in rising order, got "
            f"{reprlib.repr(value)}. Either may be None."
        ) from None


_CHECKS: dict[str, Any] = {
    "allocation": allocation_name,
    "budget": _budget,
    "shot_range": _shot_range,
    "cones": _cones,
    "max_growth": _growth,
    "subsample": partial(integer, "subsample", minimum=1),
    "tol": partial(number, "tol", allow_zero=True),
    "max_shift": partial(number, "max_shift"),
    "broadcast": _flag,
    "seed": lambda v: v if isinstance(v, np.random.Generator) else integer("seed", v, minimum=0),
    **{name: partial(per_parameter, name) for name in (*PER_PARAMETER, *HESSIAN_SHIFTS)},
}
