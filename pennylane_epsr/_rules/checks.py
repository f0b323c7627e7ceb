"""From arguments as people type them to plain numbers, or to an error that names the argument."""

import math
import reprlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.integer[Any]]

# Frequencies closer than this share of the bandwidth are one. It is a thousand times the noise of
# an eigenvalue solver, and a thousandth of the smallest gap that the rules are tested to resolve.
MERGE_TOL = 1e-10

# An exact rule solves one equation a frequency; up to here that takes a second or two.
MAX_FREQUENCIES = 1024


# Shots are counted in 64-bit integers.
MAX_SHOTS = 2**62


def real_array(name: str, values: Any) -> Floats:
    """A flat, finite float64 copy of a number, a collection or any framework's array."""
    try:
        array = _to_numpy(values)
        if array.dtype.kind == "c" and not array.imag.any():
            array = array.real
        if array.dtype.kind not in "iuf" or np.squeeze(array).ndim > 1:
            raise TypeError
    except (TypeError, ValueError):
        raise ValueError(
            f"`{name}` must be a flat collection of real numbers, known before tracing, "
            f"got {reprlib.repr(values)}."
        ) from None
    if not np.isfinite(array).all():
        raise ValueError(f"`{name}` must be finite, got {reprlib.repr(array.tolist())}.")
    return array.astype(float).ravel()


def _to_numpy(values: Any) -> NDArray[Any]:
    while hasattr(values, "_node"):  # autograd's boxes
        values = values._value
    if hasattr(values, "detach"):
        values = values.detach().cpu()
    if hasattr(values, "shape"):
        array = np.asarray(values)
        # The float32 nearest to 0.1 was typed as 0.1, and its shortest decimal form says so.
        return array.astype(str).astype(float) if array.dtype == np.float32 else array
    if isinstance(values, (str, bytes, dict)) or not hasattr(values, "__iter__"):
        return np.asarray(values)
    return np.array([_to_numpy(v) if hasattr(v, "shape") else v for v in values])


def number(name: str, value: Any, *, allow_zero: bool = False) -> float:
    """One positive real number."""
    try:
        array = real_array(name, value)
    except ValueError:
        array = np.zeros(0)
    if array.size != 1 or array[0] < 0 or (array[0] == 0 and not allow_zero):
        kind = "non-negative" if allow_zero else "positive"
        raise ValueError(f"`{name}` must be a {kind} number, got {reprlib.repr(value)}.")
    return float(array[0])


def integer(name: str, value: Any, *, minimum: int) -> int:
    """One whole number, which may be written as 1e4."""
    if type(value) is int and value >= minimum:  # a float would lose the last digits of a long one
        return value
    try:
        whole = number(name, value, allow_zero=True)
    except ValueError:
        whole = math.nan
    if not (whole.is_integer() and whole >= minimum):
        kind = "positive" if minimum else "non-negative"
        raise ValueError(f"`{name}` must be a {kind} integer, got {reprlib.repr(value)}.")
    return int(whole)


def shot_count(name: str, value: Any) -> int:
    """A positive number of shots."""
    if (count := integer(name, value, minimum=1)) > MAX_SHOTS:
        raise ValueError(
            f"`{name}` is {reprlib.repr(value)}, but no more than {MAX_SHOTS:.1e} shots can be "
            "counted. Use fewer, or no shots for exact values."
        )
    return count


def allocation_name(value: Any) -> str:
    """One of the two ways to spread shots."""
    if not isinstance(value, str) or value not in ("weighted", "uniform"):
        raise ValueError(f"`allocation` must be 'weighted' or 'uniform', got {value!r}.")
    return value


def merge(values: Floats, resolution: float) -> Floats:
    """The sorted values, with each run of neighbours within `resolution` kept as its median."""
    values = np.sort(values, axis=None)
    starts = np.flatnonzero(np.diff(values, prepend=-np.inf) > resolution)
    return values[(starts + np.append(starts[1:], values.size)[: starts.size]) // 2]


def distinct_positive(values: Floats) -> Floats:
    """The distinct magnitudes among `values`, sorted and without zero."""
    magnitudes = np.abs(values)
    resolution = MERGE_TOL * magnitudes.max(initial=0.0)
    return merge(magnitudes[magnitudes > resolution], resolution)


def frequency_set(values: Any) -> tuple[float, ...]:
    """The sorted positive frequencies that `values` stands for."""
    frequencies = distinct_positive(real_array("frequencies", values))
    if frequencies.size > MAX_FREQUENCIES:
        raise ValueError(
            f"`frequencies` holds {frequencies.size} distinct values, and an exact rule takes at "
            f"most {MAX_FREQUENCIES}. Use band_rule({frequencies[-1]:g}), which needs only the "
            "largest, or let `epsr` find the spectrum."
        )
    return tuple(frequencies.tolist())


def listing(values: Any) -> str:
    """Numbers for a message: '(1, 2)', with the middle of a long list left out."""
    words = [f"{value:.4g}" for value in values]
    return f"({', '.join(words if len(words) <= 8 else [*words[:4], '...', words[-1]])})"


def recipe_rows(recipe: Any) -> tuple[tuple[float, ...], ...]:
    """A gradient recipe as rows of (coefficient, multiplier, shift)."""
    rows = tuple(tuple(real_array("gradient_recipes", row).tolist()) for row in recipe)
    if any(len(row) != 3 for row in rows):
        raise ValueError(f"`gradient_recipes` needs rows [coefficient, multiplier, shift]: {rows}.")
    return rows
