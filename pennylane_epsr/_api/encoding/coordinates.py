"""The few variables in which one tape is interpolated. Each encoding angle is linear in them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import itemgetter, mul, truediv

import numpy as np
import pennylane as qml

from pennylane_epsr._frameworks.guards import value_guard
from pennylane_epsr._frameworks.jacobians import transposed, vjp
from pennylane_epsr._frameworks.values import (
    Tensor,
    alike,
    as_input,
    concrete,
    detached,
    eagerly,
    is_abstract,
    is_traced,
)
from pennylane_epsr._planner import choose_nodes
from pennylane_epsr._planner.records import TOL_WITH_SHOTS, Axis, NodePlan, NodeProblem, Orders
from pennylane_epsr._rules.checks import Floats

from .angle_trace import AngleTrace
from .axes import axes_of
from .device_noise import copies_on_device
from .encoded import EncodedTape
from .input_call import detached_input, known
from .relations import Evidence, Multiples, Rows, column_slopes, direction, tolerance

# Where the slopes are trainable, the band reaches this far beyond their present frequencies.
BAND_MARGIN = 1.05

# Slopes of zero have no band. It then spans so many radians between 0 and the largest input.
LEAST_BAND = 0.25

# Compiled code checks a relation in the angles' own precision, which rounds them by this share.
ROUNDING, SINGLE_PRECISION_ROUNDING = 1e-15, 5e-7

# Gives the axes for some slopes, which have a row for each angle and a column for each coordinate.
AxesOf = Callable[[Floats], list[Axis]]


@dataclass(frozen=True)
class Coordinates:
    """Each angle is its offset, plus its slopes times the coordinates.

    Attributes:
        of: from the input and a function that gives the angles, to a row for each point.
        values: the coordinates of the user's points, traced as far as those and the weights are.
        offsets: one for each angle. Only the weights can make one traced.
        slopes: a row for each angle, of which the same holds.
        are_columns: whether the coordinates are the columns of the input, scaled.
    """

    of: Callable[[Tensor, Callable[[], Tensor]], Tensor]
    values: Tensor
    offsets: Sequence[Tensor]
    slopes: Sequence[Tensor]
    axes: Sequence[Axis]
    are_columns: bool = False

    def angles_at(self, nodes: Tensor) -> list[Tensor]:
        """For each encoding angle, its values at the nodes, which have a row each."""
        angles = []
        for offset, slopes in zip(self.offsets, self.slopes, strict=True):
            offset, slopes, rows = alike(offset, slopes, nodes)
            angles.append(offset + rows @ slopes)
        return angles


# Gives the coordinates of a relation that was shown, for a call with any weights.
Relation = Callable[[Evidence, AxesOf], Coordinates]


def plan_for(
    coordinates: Coordinates,
    evidence: Evidence,
    index: int,
    orders: tuple[Orders, ...] | None,
) -> NodePlan:
    """The nodes that give these derivatives in the coordinates. None stands for any derivative."""
    encoded, axes, x = evidence.real.tapes[index], coordinates.axes, evidence.real.x
    if not is_abstract(coordinates.values):
        points = concrete(coordinates.values)
        ends = zip(points.min(axis=0).tolist(), points.max(axis=0).tolist(), strict=True)
        axes = [axis._replace(interval=pair) for axis, pair in zip(axes, ends, strict=True)]
    is_single = encoded.is_single_precision or "32" in str(coordinates.values.dtype)
    tol = evidence.call.options.rule_settings(encoded.tape.shots).band_tol
    problem = NodeProblem(
        axes=tuple(axes),
        orders=orders,
        points=encoded.shape[0],
        tol=max(tol, TOL_WITH_SHOTS) if is_single else tol,
        is_single_precision=is_single,
        is_differentiated=is_traced(x) and not is_abstract(x),
    )
    return choose_nodes(problem)


def choose_coordinates(
    evidence: Evidence, index: int, rows: Rows | None, orders: tuple[Orders, ...] | None
) -> Coordinates:
    """Those with the fewest nodes, among the choices that are shown to be valid for one tape.

    `rows` reads the input as one row for each point, if it has that form. `orders` are the
    derivatives in its columns that are wanted, if they are known.
    """
    encoded, options = evidence.real.tapes[index], evidence.call.options
    _require_finite(evidence.real.angles(index), encoded)
    copies = copies_on_device(encoded, options.target.joining)
    axes = partial(axes_of, encoded, copies=copies, call=options)

    def size(coordinates: Coordinates) -> int:
        wanted = orders if coordinates.are_columns else None
        return plan_for(coordinates, evidence, index, wanted).size

    angles = evidence.real.angles(index)
    units = np.eye(angles.shape[1])
    with eagerly():
        own_axes = axes(units)
    own_angles = Coordinates(lambda _, of: of(), angles, [0.0] * len(units), list(units), own_axes)
    bandwidths = np.array([axis.bandwidth for axis in own_axes])
    if rows is not None and orders is None and rows(known(evidence.real.x)).shape[1] > len(units):
        rows = None  # a grid over so many columns is never the smallest
    relations = _relations(evidence, index, rows, bandwidths) if len(units) > 1 else ()
    choices = [(relation(evidence, axes), relation) for relation in relations]
    sized = [(size(choice), choice, relation) for choice, relation in choices]
    most = size(own_angles)
    for nodes, choice, relation in sorted(sized, key=itemgetter(0)):
        if nodes < most and (guard := _guard(choice, relation, evidence, index)) is not None:
            return replace(choice, values=guard + choice.values)
    return own_angles


def _relations(
    evidence: Evidence, index: int, rows: Rows | None, bandwidths: Floats
) -> Iterator[Relation]:
    """The choices that are shown to be valid, beside each angle as its own coordinate."""
    if (multiples := evidence.multiples(index)) is not None:
        yield partial(_of_multiples, index, multiples)
    if rows is not None and evidence.is_linear(index, rows):
        yield partial(_of_columns, index, rows, bandwidths)


def _of_multiples(
    index: int, multiples: Multiples, evidence: Evidence, axes: AxesOf
) -> Coordinates:
    leaders, slopes = multiples
    is_weighted = evidence.reference.tapes[index].is_weighted
    is_weighted = is_weighted | (slopes != 0) @ is_weighted[leaders]
    is_weighted[leaders] = False

    def offsets(trace: AngleTrace) -> Tensor:
        first = trace.angles(index)[0]
        return first - as_input(slopes, first) @ first[np.array(leaders)]

    def of(_: Tensor, angles: Callable[[], Tensor]) -> Tensor:
        return angles()[:, np.array(leaders)]

    with eagerly():
        return Coordinates(
            of=of,
            values=of(None, partial(evidence.real.angles, index)),
            offsets=_traced_where(is_weighted, offsets, evidence),
            slopes=list(slopes),
            axes=axes(slopes),
        )


def _of_columns(
    index: int, rows: Rows, bandwidths: Floats, evidence: Evidence, axes: AxesOf
) -> Coordinates:
    """Trainable slopes move the frequencies. Each column is then scaled to the bandwidth 1."""
    is_weighted = evidence.reference.tapes[index].is_weighted
    points = rows(known(evidence.real.x))
    with eagerly():
        slopes = column_slopes(evidence.reference, index, rows)
        constant = concrete(column_slopes(evidence.plain, index, rows)).astype(float)
        scales: Tensor = np.ones(points.shape[1])
        if is_weighted.any() and is_traced(slopes):
            band = BAND_MARGIN * as_input(bandwidths, slopes) @ qml.math.abs(detached(slopes))
            least = LEAST_BAND / np.maximum(np.abs(points).max(axis=0), 1)
            scales = qml.math.where(band > as_input(least, band), band, as_input(least, band))
            max_shift = evidence.call.options.options.max_shift
            longest = max_shift and max_shift * min(bandwidths[bandwidths > 0], default=1.0)
            column_axes = [Axis(1.0, None, None, longest)] * points.shape[1]
        else:
            slopes, column_axes = constant, axes(constant)
        scales = scales if is_abstract(scales) else concrete(scales)

        def offsets(trace: AngleTrace) -> Tensor:
            rates = slopes if trace is evidence.reference else constant
            first, rates, start = alike(trace.angles(index)[0], rates, points[0])
            return first - rates @ start

        rates = [slopes[row] if is_weighted[row] else constant[row] for row in range(len(constant))]

        def of(x: Tensor, _: Callable[[], Tensor]) -> Tensor:
            return mul(*alike(rows(x), scales))

        return Coordinates(
            of=of,
            values=of(evidence.real.x, partial(evidence.real.angles, index)),
            offsets=_traced_where(is_weighted, offsets, evidence),
            slopes=[truediv(*alike(row, scales)) for row in rates],
            axes=column_axes,
            are_columns=True,
        )


def _traced_where(
    is_weighted: Tensor, offsets: Callable[[AngleTrace], Tensor], evidence: Evidence
) -> list[Tensor]:
    """An offset that is traced costs circuits, so it is traced only if it follows the weights."""
    constant = concrete(offsets(evidence.plain)).tolist()
    traced = offsets(evidence.reference)
    return [traced[row] if is_weighted[row] else constant[row] for row in range(len(constant))]


def _guard(
    coordinates: Coordinates, relation: Relation, evidence: Evidence, index: int
) -> Tensor | None:
    """None unless the coordinates give the real angles, and their derivatives in the weights.

    Compiled code checks that only later. The guard is then a zero that raises if they do not.
    """
    encoded, weights = evidence.real.tapes[index], evidence.weights
    rounding = SINGLE_PRECISION_ROUNDING if encoded.is_single_precision else ROUNDING

    def are_wrong(pair: Tensor) -> Tensor:
        pair = pair if is_abstract(pair) else concrete(pair)
        misses = abs(pair[0] - pair[1]) > tolerance(encoded) + rounding * abs(pair[1])
        return misses.any(axis=0)

    def at_weights(vector: Tensor) -> Tensor:
        other = evidence.at_weights(vector)
        return _beside_real(relation(other, lambda _: []), other.real, index)

    wrong = are_wrong(_beside_real(coordinates, evidence.real, index))
    if weights.leaves and evidence.reference.tapes[index].is_weighted.any():
        start = weights.x if is_abstract(weights.x) else detached_input(weights.x)
        pair, pull = vjp(at_weights, start)
        rates = transposed(pull, pair)(as_input(direction(start), start))
        wrong = sum(alike(1.0 * wrong, 1.0 * are_wrong(_scaled_by_row(rates))))
    if not is_abstract(wrong):
        return None if concrete(wrong).any() else 0.0
    messages = [
        f"The angle of {title} does not follow the other angles here. It did at the stand-in "
        "points and weights between 0.1 and 0.9, for which the nodes were chosen under jax.jit or "
        "jax.vmap. Call the function without them, or pass the angles themselves as the input."
        for title in encoded.titles()
    ]
    return value_guard(wrong == 0, messages)


def _beside_real(coordinates: Coordinates, real: AngleTrace, index: int) -> Tensor:
    """The angles by the coordinates and the real ones, each with rows of slopes below them."""
    along = direction(real.x)
    slopes = real.slopes(index, along)
    linear = replace(coordinates, offsets=[0.0] * len(coordinates.offsets))
    modelled = [
        qml.math.stack(alike(*choice.angles_at(points)), axis=1)
        for choice, points in (
            (coordinates, coordinates.values),
            (linear, coordinates.of(along, lambda: slopes)),
        )
    ]
    angles, rates, real_angles, real_rates = alike(*modelled, real.angles(index), slopes)
    rates, real_rates = _scaled_by_row(qml.math.stack([rates, real_rates]), least=0.0)
    pairs = (angles, rates), (real_angles, real_rates)
    return qml.math.stack([qml.math.concatenate(pair) for pair in pairs])


def _scaled_by_row(pair: Tensor, least: float = 1.0) -> Tensor:
    """Both tables, divided by the largest entry in each row of the second, or by `least`."""
    sizes = qml.math.max(abs(detached(pair) if is_traced(pair) else pair)[1], axis=1)[:, None]
    return pair / qml.math.where(sizes > least, sizes, qml.math.ones_like(sizes))


def _require_finite(angles: Tensor, encoded: EncodedTape) -> None:
    if not is_abstract(angles):
        messages = [
            f"The angle of {title} is not finite at this input." for title in encoded.titles()
        ]
        value_guard(np.isfinite(concrete(angles)).all(axis=0), messages)
