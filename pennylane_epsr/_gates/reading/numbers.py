"""All numbers that a gate or a measurement holds, in its parameters or among its settings."""

from collections.abc import Iterator
from numbers import Number
from typing import Any

import numpy as np
from pennylane.measurements import MeasurementProcess
from pennylane.operation import Operator
from scipy.sparse import issparse

from pennylane_epsr._frameworks.values import Tensor, concrete, is_abstract

from ..wrappers import describe


def numbers_in(item: Operator | MeasurementProcess) -> list[Tensor]:
    """An array for each parameter, then for each setting. What has no value yet becomes NaN."""
    return list(map(_array, values_in(item)))


def values_in(item: Operator | MeasurementProcess) -> list[Tensor]:
    """The same numbers as they are held, and traced if they are."""
    return list(_values(item.obs if isinstance(item, MeasurementProcess) else item))


def title_of(item: Operator | MeasurementProcess) -> str:
    """A gate or a measurement, for an error."""
    name = "the measurement" if isinstance(item, MeasurementProcess) else describe(item)
    return f"{name} on wires {item.wires.tolist()}"


def _values(holder: Any) -> Iterator[Tensor]:
    if isinstance(holder, Operator):
        yield from holder.data
        yield from _values([*holder.hyperparameters.values(), getattr(holder, "operands", ())])
    elif isinstance(holder, (list, tuple)):
        for inner in holder:
            yield from _values(inner)
    elif isinstance(holder, Number) or hasattr(holder, "dtype"):
        yield holder


def _array(value: Tensor) -> Tensor:
    if is_abstract(value):
        return np.full(value.shape, np.nan)
    array = value.data if issparse(value) else concrete(value)
    if array.dtype.kind in "iub":
        return array.astype(float)
    return array if array.dtype.kind in "fc" else np.zeros(0)
