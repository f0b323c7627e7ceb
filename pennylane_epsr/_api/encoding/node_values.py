"""The tapes of the nodes, and the way from their results to the derivatives at the points."""

import math
from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
import pennylane as qml

from pennylane_epsr._devices.pipelines import has_unknown_transforms
from pennylane_epsr._frameworks.guards import derivative_guard
from pennylane_epsr._frameworks.trees import Batch, Result, tree_map
from pennylane_epsr._frameworks.values import (
    Tensor,
    alike,
    as_input,
    detached,
    is_mapped,
    is_numpy,
    is_traced,
)
from pennylane_epsr._gates.reading.broadcasting import batching_of
from pennylane_epsr._planner.records import MAX_NODES, Grid, GridAxis, NodePlan, Orders, Star
from pennylane_epsr._tapes.linearity import require_linear_device

from .coordinates import Coordinates
from .encoded import EncodedTape
from .relations import Evidence

# An error names at most so many gates.
NAMED_GATES = 8

# From one measurement's values at all nodes to its derivatives, each with a row for each point.
Interpolant = Callable[[Tensor], list[Tensor]]


def layout_of(plan: NodePlan, encoded: EncodedTape, coordinates: Coordinates) -> Grid | Star:
    """The nodes of a plan, unless they are too many."""
    if plan.layout is not None:
        return plan.layout
    titles = list(dict.fromkeys(encoded.titles()))
    named = ", ".join(titles[:NAMED_GATES])
    if len(titles) > NAMED_GATES:
        named += f" and {len(titles) - NAMED_GATES} more gates"
    raise ValueError(
        f"The interpolation needs {plan.size:,} nodes, which is beyond the limit of {MAX_NODES:,}. "
        f"The input moves {named} in {len(coordinates.axes)} independent ways, and each multiplies "
        "the nodes. Let more gates share an angle, or call the QNode itself."
    )


def node_batch(
    evidence: Evidence, index: int, coordinates: Coordinates, layout: Grid | Star
) -> Batch:
    """The nodes of one tape, and the function that gives their results a row for each node."""
    encoded, device, x = evidence.real.tapes[index], evidence.call.qnode.device, evidence.real.x
    nodes = _nodes(coordinates.values, layout)
    angles = coordinates.angles_at(nodes)
    is_batch = len(nodes) > 1 and _can_share_a_tape(encoded, angles, device)
    if is_batch:
        tapes = [encoded.with_angles(angles)]
    else:
        columns = [each if is_traced(each) else each.tolist() for each in angles]
        tapes = [encoded.with_angles([each[row] for each in columns]) for row in range(len(nodes))]
        require_linear_device(device, tapes[0])

    def in_framework(values: Tensor) -> Tensor:
        """The nodes may hold only plain numbers, but the user's results are the framework's."""
        is_foreign = is_numpy(values) and qml.math.get_interface(x) in ("torch", "jax")
        return qml.math.convert_like(values, x) if is_foreign else values

    return tapes, lambda results: tree_map(
        in_framework, results[0] if is_batch else _stacked(results)
    )


def interpolant(points: Tensor, layout: Grid | Star, all_orders: Sequence[Orders]) -> Interpolant:
    """The derivatives at these points. A star gives only the orders that it was made for."""
    (points,) = alike(points)
    if isinstance(layout, Star):
        rows = [np.broadcast_to(row, (len(points), len(row))) for row in layout.weights]
        return lambda values: [_sum_by_point(weights, values) for weights in rows]
    weights = _grid_weights(points, layout, all_orders)
    total = _sum_by_point if layout.is_local else _shared_sum
    return lambda values: [total(each, values) for each in weights]


def _nodes(points: Tensor, layout: Grid | Star) -> Tensor:
    """A star moves with its point, and so carries the derivative in the point's coordinates."""
    if isinstance(layout, Grid) and not layout.is_local:
        return layout.nodes()
    if isinstance(layout, Star):
        centres, shifts = alike(points, layout.shifts)
    else:
        centres, shifts = alike(_without_derivative(points), layout.nodes())
    return qml.math.reshape(centres[:, None] + shifts, (len(points) * len(shifts), points.shape[1]))


def _can_share_a_tape(
    encoded: EncodedTape, angles: Sequence[Tensor], device: qml.devices.Device
) -> bool:
    tape = encoded.tape
    batchings = list(map(batching_of, tape.operations))
    return (
        bool(angles)
        and not has_unknown_transforms(device)
        and not any(map(is_mapped, [*angles, *tape.get_parameters(trainable_only=False)]))
        and all(batching.acts_on_stack for batching in batchings)
        and all(batchings[angle.gate].on_any_device for angle in encoded.slots)
        and not any(hasattr(tape.operations[angle.gate], "scalar") for angle in encoded.slots)
    )


def _stacked(results: Sequence[Result]) -> Result:
    return tree_map(lambda *values: qml.math.stack(values), *results)


def _grid_weights(points: Tensor, grid: Grid, all_orders: Sequence[Orders]) -> list[Tensor]:
    """For each derivative, a row of the nodes' weights for each point."""
    if grid.is_local:
        points = points - _without_derivative(points)
    limits = [axis.interpolation.highest_order for axis in grid.axes]
    if is_traced(points) and (known := [limit for limit in limits if limit is not None]):
        message = (
            f"The nodes give derivatives in the input only up to the order {min(known)}, because "
            "the frequencies have no common period. A larger `tol` allows higher orders."
        )
        further = max(min(known) - max(map(max, all_orders)), 0)
        points = points + derivative_guard([points], further, message)

    @cache
    def line(column: int, order: int) -> Tensor:
        axis = grid.axes[column]
        offsets = _offsets(points[:, column], axis)
        return axis.interpolation.weights(offsets, order) * axis.bandwidth**order

    def product(orders: Orders) -> Tensor:
        weights = as_input(np.ones((len(points), 1)), points)
        for column, order in enumerate(orders):
            outer = weights[:, :, None] * line(column, order)[:, None, :]
            weights = qml.math.reshape(outer, (len(points), -1))
        return weights

    return list(map(product, all_orders))


def _offsets(values: Tensor, axis: GridAxis) -> Tensor:
    """The distances from the centre, in radians of the top frequency.

    Single precision cannot multiply a large angle by a frequency, so whole periods go first.
    """
    harmonics = axis.interpolation.harmonics
    if harmonics is None or "32" not in str(values.dtype):
        return (values - axis.centre) * axis.bandwidth
    fixed = _without_derivative(values)
    lowest = axis.bandwidth / harmonics
    # A multiple of the period is a period too, and a division by a power of two is exact.
    rate = next((2.0**-k for k in range(8) if _is_whole(lowest * 2**k)), lowest)
    within = qml.math.arctan2(qml.math.sin(rate * fixed), qml.math.cos(rate * fixed)) / rate
    return (within + (values - fixed)) * axis.bandwidth


def _is_whole(number: float) -> bool:
    return math.isclose(number, round(number), rel_tol=1e-12)


def _without_derivative(values: Tensor) -> Tensor:
    return detached(values) if is_traced(values) else values


def _shared_sum(weights: Tensor, values: Tensor) -> Tensor:
    return qml.math.tensordot(*matched(weights, values), axes=1)


def _sum_by_point(weights: Tensor, values: Tensor) -> Tensor:
    weights, values = matched(weights, values)
    rest = tuple(values.shape[1:])
    by_point = qml.math.reshape(values, (*weights.shape, *rest))
    spread = qml.math.reshape(weights, (*weights.shape, *[1] * len(rest)))
    return qml.math.sum(spread * by_point, axis=1)


def matched(weights: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
    """Both in one framework, and in the precision of the values."""
    if is_numpy(values) and not is_numpy(weights):
        return weights, as_input(values, weights)
    return as_input(weights, values), values
