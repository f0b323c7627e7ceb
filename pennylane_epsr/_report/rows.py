"""What a plan does for each parameter."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._calculus.stencil import Moves
from .._plan import Plan


@dataclass(frozen=True)
class Row:
    """One parameter's rule. `shifts`, `coefficients` and `shots` have an entry for each circuit."""

    parameter: str
    rule: str
    frequencies: tuple[float, ...] | None
    bandwidth: float | None
    shifts: tuple[float, ...]
    coefficients: tuple[float, ...]
    shots: tuple[int, ...] | None
    error: float
    variance_ratio: float | None


def rows_of(plan: Plan, names: list[str]) -> Iterator[Row]:
    """A row for each entry of a gradient's plan, whose variables have these names."""
    for entry in plan.entries:
        stencil, variable = plan.stencil(entry), plan.chain.variables[entry[0]]
        direction = plan.chain.direction(entry)
        spectrum = plan.chain.chooser.spectrum(direction, variable)
        bandwidth = None if spectrum is None else spectrum.bandwidth
        coefficients = np.array(list(stencil.terms.values()))
        shots, variance = None, stencil.variance(plan.options.allocation)
        if plan.shots is not None:
            shots = plan.shots[:, [plan.circuits[0, moves] for moves in stencil.terms]].sum(axis=0)
            if shots.all():
                variance = float(shots.sum() * (coefficients**2 / shots).sum())
        in_observable = max(variable.slopes, default=-1) >= plan.circuit.size
        measured = in_observable and not direction and (0, ()) in plan.circuits
        yield Row(
            parameter=names[entry[0]],
            rule="measured" if measured else stencil.kind,
            frequencies=None if spectrum is None else spectrum.frequencies,
            bandwidth=bandwidth,
            shifts=tuple(_shift(plan, moves) for moves in stencil.terms),
            coefficients=tuple(coefficients.tolist()),
            shots=None if shots is None else tuple(shots.tolist()),
            error=stencil.error,
            variance_ratio=variance / bandwidth**2 if bandwidth else None,
        )


def _shift(plan: Plan, moves: Moves) -> float:
    """The largest change to a gate's parameter in one circuit."""
    changes = (
        shift if scale == 1 else shift + (scale - 1) * float(plan.circuit.ops[position].data[slot])
        for (position, slot), scale, shift in moves
    )
    return max(changes, key=abs, default=0.0)
