"""The linear map from the circuits' results to the requested derivatives."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
import pennylane as qml

from .._calculus.jets import Entry, factorial, total
from .._calculus.readout import Reading, Source
from .._calculus.requests import Circuits, Request, Requests
from .._frameworks import Tensor, is_numpy, like
from .._rules.inputs import Floats


class LinearMap:
    """Every stencil of some requests, as one row of two arrays, so that one product applies all."""

    def __init__(self, requests: Requests, circuits: Circuits) -> None:
        stencils = [(request, *term) for request, terms in requests.items() for term in terms]
        shape = len(stencils), max((len(stencil) for *_, stencil in stencils), default=0)
        self._columns, self._weights = np.zeros(shape, dtype=int), np.zeros(shape)
        self._rows: dict[Request, list[tuple[Tensor, int]]] = {request: [] for request in requests}
        for row, (request, factor, stencil) in enumerate(stencils):
            self._rows[request].append((factor, row))
            self._columns[row, : len(stencil)] = [circuits[request[0], m] for m in stencil.terms]
            self._weights[row, : len(stencil)] = list(stencil.terms.values())

    def source(self, stacks: list[Tensor], factors: Floats, with_shots: bool) -> Source:
        """The Taylor coefficients of any reading, from the probes' results and their factors."""
        weights = self._weights * factors[self._columns]

        @cache
        def applied(reading: Reading) -> Tensor:
            stack = reading(stacks)
            shaped = weights.reshape(weights.shape + (1,) * (stack.ndim - 1))
            return (stack[self._columns] * like(shaped, stack)).sum(1)

        def source(reading: Reading, copy: int, entry: Entry) -> Tensor | None:
            rows = self._rows.get((copy if with_shots else 0, entry), [])
            return total(scaled(f / factorial(entry), applied(reading)[row]) for f, row in rows)

        return source


def stacked(results: Sequence[Any]) -> list[Tensor]:
    """Each probe's results along a leading axis, or none if no circuit ran.

    A circuit that did not run has the factor 0, and any other result can take its place.
    """
    filler = next((result for result in results if result is not None), ())
    columns = zip(*(filler if result is None else result for result in results), strict=True)
    return [np.array(c) if all(map(is_numpy, c)) else qml.math.stack(c) for c in columns]


def scaled(factor: Tensor, value: Tensor) -> Tensor:
    """factor · value, with no operation for a framework to trace if the factor is 1."""
    return value if isinstance(factor, (int, float)) and factor == 1 else factor * value
