"""A demand's tapes, and the way back from their results."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pennylane.measurements import Shots
from pennylane.tape import QuantumScript

from .._calculus.demand import Demand
from .._calculus.observables import Catalogue
from .._circuit.circuit import Circuit
from .._frameworks.values import Tensor, is_traced
from .._options import Options
from .._rules.inputs import Floats
from .layout import Layout, lay_out
from .results import outputs_of, unpack
from .shots import Allocation
from .spend import allocate, shot_range
from .tapes import PACKED_COUNTS, Delivery, is_packed, measurer, packed, runs_of, separate


@dataclass(frozen=True)
class Schedule:
    """Executions, their shots for each entry of the shot vector, and their tapes.

    Attributes:
        offsets: what each column's measurement holds beyond the column, if columns are sums.
    """

    layout: Layout
    allocations: Sequence[Allocation]
    deliveries: Sequence[Delivery]
    offsets: Floats | None

    @property
    def tapes(self) -> list[QuantumScript]:
        return [delivery.tape for delivery in self.deliveries]

    def outputs(self, results: Sequence[Any]) -> list[list[Tensor | None]]:
        """The demand's outputs for each entry of the shot vector. None is a zero."""
        answers = unpack(self.deliveries, results, len(self.allocations))
        pairs = zip(self.allocations, answers, strict=True)
        return [outputs_of(self.layout, allocation, own, self.offsets) for allocation, own in pairs]


def schedule(
    demand: Demand,
    circuit: Circuit,
    catalogue: Catalogue,
    shots: Shots,
    batch_size: int | None,
    options: Options,
    rng: Callable[[], np.random.Generator],
) -> Schedule:
    """The schedule of a demand on a circuit, for a tape with these shots and this batch size."""
    device = options.target.device
    layout = lay_out(demand, bool(shots), not device.is_simulator)
    is_dense = is_packed(layout, circuit, catalogue, device)
    counts = device.most_counts or (PACKED_COUNTS if is_dense else None)
    batch = (batch_size or 1) * getattr(shots, "pieces", 1)
    allocations = allocate(layout, shots, batch, options, counts, rng)
    is_bounded = shot_range(options)[1] < np.inf
    runs = sorted(
        runs_of(allocations, bool(shots), is_bounded),
        key=lambda run: layout.executions[run.execution],
    )
    if is_dense:
        return Schedule(layout, allocations, packed(layout, runs, circuit), None)
    takes_sparse = device.is_simulator and not any(map(is_traced, circuit.values))
    measured = measurer(layout, catalogue, bool(shots), takes_sparse)
    deliveries = separate(layout, runs, circuit, measured, options.broadcast and batch_size is None)
    offsets = np.array([measured(index).offset for index in range(len(layout.columns or ()))])
    return Schedule(layout, allocations, deliveries, offsets if offsets.any() else None)
