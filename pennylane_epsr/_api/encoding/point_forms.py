"""How a QNode's function takes many points, if each point is to have derivatives of its own.

The function may be written for a batch, or for one point. One for a point often takes a batch all
the same, if that comes transposed. Any other function is called for each point in turn.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from pennylane_epsr._compat.versions import pipeline
from pennylane_epsr._frameworks.graphs import Dependence
from pennylane_epsr._frameworks.guards import value_guard
from pennylane_epsr._frameworks.trees import Result, tree_map
from pennylane_epsr._frameworks.values import (
    Tensor,
    alike,
    as_input,
    concrete,
    is_abstract,
    is_traced,
)
from pennylane_epsr._gates.copying.batching import hidden_batch
from pennylane_epsr._gates.reading.hashing import placement_key, structure_of
from pennylane_epsr._gates.reading.numbers import numbers_in, title_of, values_in

from .angle_trace import AngleTrace
from .encoded import EncodedCall, encode
from .input_call import FUNCTION_ERRORS, InputCall, detached_input, known
from .relations import direction

# Two builds agree on a number within this share of it. It admits single precision.
SAME = 1e-4

# A number that no derivative follows must stay as it is when the input moves by this share.
STEP = 1e-3

# A form is tried at points that have moved towards zero by up to this share.
GENERIC = 0.05

# At so many points, a form is compared with the function's circuit for each point alone.
TRIED_POINTS = 8

MIXES_POINTS = (
    "In a batch, {} gets other numbers than at each point alone, so the points have no derivatives "
    "of their own. Let the function treat each point apart, or use `surrogate`."
)


@dataclass(frozen=True)
class PointForm:
    """A way to pass points to the function.

    Attributes:
        shape: the shape of one point.
        kind: "point" for each point in turn, "batch" or "transposed".
        is_batch: whether the user has passed a batch.
    """

    shape: tuple[int, ...]
    kind: str
    is_batch: bool

    def argument(self, rows: Tensor) -> Tensor:
        """The function's input for these points, or for the first if it takes only one."""
        if self.kind == "point":
            return rows[0] if self.shape else rows[0, 0]
        batch = qml.math.reshape(rows, (len(rows), *self.shape))
        return qml.math.transpose(batch) if self.kind == "transposed" else batch

    def encoded(self, call: InputCall, rows: Tensor) -> EncodedCall:
        """The call's tapes at the points, which have a row each."""
        if self.kind != "point" or not self.is_batch:
            return encode(call, self.argument(rows), rows)
        points = [
            encode(call, self.argument(rows[row : row + 1]), rows) for row in range(len(rows))
        ]
        return _as_batch(points, bool(pipeline(call.qnode)))


def form_of(call: InputCall, rows: Tensor, shape: tuple[int, ...], is_batch: bool) -> PointForm:
    """The quickest form that gives each point its own circuit."""
    pointwise = PointForm(shape, "point", is_batch)
    if not is_batch:
        return pointwise
    # At special points and weights, a wrong form can give the right angles. It can also fit the
    # batch by chance, so one more point is tried too.
    nudged, more = call.untraced(is_nudged=True), _generic(rows, len(rows) + 1)
    batch, transposed = (replace(pointwise, kind=kind) for kind in ("batch", "transposed"))
    tried = _spread_rows(more)
    alone = {row: _if_built(nudged, pointwise.argument(more[row : row + 1])) for row in tried}
    if not shape and len(rows) > 1:
        _require_points(nudged, more[:-1], alone[0])
    takes_points = all(alone.values())
    if not takes_points:
        alone = {row: nudged.tape_with(batch.argument(more[row : row + 1])) for row in alone}
    if any(tape and (_batch(tape) or 0) > (not takes_points) for tape in alone.values()):
        raise ValueError(
            "The circuit holds a batch even at a single point, so that batch comes from another "
            "argument. Make that argument a further column of the input, or use `surrogate`."
        )

    if (tape := _batch_tape(nudged, batch, more)) is not None:
        if (gate := next(_differences(tape, alone), None)) is not None:
            raise ValueError(MIXES_POINTS.format(title_of(gate)))
        return batch if _passes_transforms(call, tape) or not takes_points else pointwise
    if not takes_points:
        return batch
    tape = _batch_tape(nudged, transposed, more) if shape else None
    if tape is None or list(_differences(tape, alone)) or not _passes_transforms(call, tape):
        return pointwise
    return transposed if _serves_all_points(call, transposed, rows) else pointwise


def _generic(rows: Tensor, count: int) -> Tensor:
    """So many points near the user's."""
    points = np.resize(known(rows), (count, rows.shape[1]))
    shares = GENERIC * np.random.default_rng(0).uniform(0, 1, points.shape)
    return as_input(points - shares * np.where(points, points, -1), rows)


def _spread_rows(rows: Tensor) -> list[int]:
    """The first row, and some rows of all sizes, from the smallest to the largest."""
    by_size = np.argsort(np.linalg.norm(known(rows), axis=1))
    places = np.linspace(0, len(by_size) - 1, TRIED_POINTS).round().astype(int)
    return sorted({0, *by_size[places].tolist()})


def _batch_tape(call: InputCall, form: PointForm, rows: Tensor) -> QuantumScript | None:
    """The tape of these points, if the form makes a batch of them, and also of one fewer."""
    for some in (rows[:-1], rows):
        tape = _if_built(call, form.argument(some))
        if tape is None or _batch(tape) != len(some):
            return None
    return tape


def _serves_all_points(call: InputCall, transposed: PointForm, rows: Tensor) -> bool:
    """Whether a function for one point treats each of the user's points alike in a batch.

    A condition on a point's norm, for example, would be taken once for the whole batch.
    """
    if is_abstract(rows):
        return True  # `compiled_guard` checks the real points
    call, rows, pointwise = call.untraced(), detached_input(rows), replace(transposed, kind="point")
    tape = _if_built(call, transposed.argument(rows))
    batched = (op for op in tape.operations if op.batch_size) if tape else ()
    if tape is None or any(is_traced(value) for op in batched for value in op.data):
        return False  # the function closes over a weight, which could not be moved
    alone = {
        row: _if_built(call, pointwise.argument(rows[row : row + 1])) for row in range(len(rows))
    }
    return all(alone.values()) and not list(_differences(tape, alone))


def compiled_guard(form: PointForm, call: InputCall, rows: Tensor) -> Tensor:
    """A zero that repeats that check in compiled code, whose points and weights were not known."""
    if form.kind != "transposed" or not any(map(is_abstract, [rows, *call.weights.leaves])):
        return 0.0
    import jax

    def numbers(x: Tensor) -> list[Tensor]:
        return [value for op in call.tape_with(x).operations for value in op.data]

    gates = call.tape_with(form.argument(rows)).operations
    owners = [(op, value) for op in gates for value in op.data]
    guard = 0.0
    for (op, whole), alone in zip(owners, jax.vmap(numbers)(rows), strict=True):
        if not op.batch_size and not is_abstract(whole):
            continue
        holds = jax.numpy.allclose(whole, alone, SAME, 1e-6, equal_nan=True)
        guard = guard + value_guard(holds[None], [MIXES_POINTS.format(title_of(op))])
    return guard


def require_followed(form: PointForm, call: InputCall, rows: Tensor) -> None:
    """Refuse a number that changes with the input although it has no derivative, or by chance."""
    call, points = call.untraced(is_nudged=True), known(rows)
    if form.kind == "point" and len(points) > 3:
        AngleTrace.of(form.encoded, call, as_input(points, rows))  # it refuses gates that differ
        points = points[[0, len(points) // 2, -1]]
    step = STEP * np.maximum(np.abs(points), STEP)

    def built(shift: Tensor) -> AngleTrace:
        return AngleTrace.of(form.encoded, call, as_input(points + shift, rows))

    here = built(0)
    for op, first, second in _beside(here, built(0), lambda _: True):
        if not np.allclose(first, second, rtol=SAME, equal_nan=True):
            raise ValueError(
                f"{title_of(op)} gets other numbers in each call, so its derivatives in the input "
                "cannot be found. Pass random numbers as an argument, or use `surrogate`."
            )
    try:
        sides = [_beside(here, built(sign * step), lambda follows: not follows) for sign in (1, -1)]
        pairs = list(zip(*sides, strict=False))
    except FUNCTION_ERRORS:  # the points lie at the edge of the function's domain
        return
    for (op, value, above), (_, _, below) in pairs:
        if np.any((abs(above - value) > 0) & (abs(below - value) > 0)):
            raise ValueError(
                f"The input changes {title_of(op)} in a way that no derivative follows, as after "
                "`detach` or `float`. Compute the angles with `qml.math` or with your framework."
            )


def with_points_apart(trace: AngleTrace) -> AngleTrace:
    """The trace, with a guard against a point's angles having a slope in another point."""
    guard, is_odd = 0.0, np.arange(len(trace.x)) % 2 == 1
    for index, tape in enumerate(trace.tapes):
        if not tape.slots or len(is_odd) == 1:
            continue
        messages = [MIXES_POINTS.format(title) for title in tape.titles()]
        for moves in (is_odd, ~is_odd):
            slopes = trace.slopes(index, direction(trace.x) * moves[:, None])
            slopes = slopes if is_abstract(slopes) else concrete(slopes)
            guard = guard + value_guard(~(abs(slopes[~moves]) > 0).any(axis=0), messages)
    return replace(trace, flat=trace.flat + guard)


def _beside(
    one: AngleTrace, other: AngleTrace, picks: Callable[[bool], bool]
) -> Iterator[tuple[Operator, Tensor, Tensor]]:
    """The numbers of two builds. `picks` is told whether an encoding angle follows the input."""
    for index, (tape, twin) in enumerate(zip(one.tapes, other.tapes, strict=False)):
        angles = [known(trace.angles(index)).T for trace in (one, other)]
        for slot, follows, *values in zip(tape.slots, tape.dependences, *angles, strict=False):
            if picks(follows.on_input):
                yield tape.tape.operations[slot.gate], values[0], values[1]
        for op, second in zip(tape.tape.operations, twin.tape.operations, strict=False):
            pairs = zip(numbers_in(op), numbers_in(second), strict=False)
            yield from ((op, a, b) for a, b in pairs if a.shape == b.shape)


def _if_built(call: InputCall, x: Tensor) -> QuantumScript | None:
    try:
        tape = call.tape_with(x)
        _batch(tape)
    except FUNCTION_ERRORS:
        return None
    return tape


def _batch(tape: QuantumScript) -> int | None:
    return tape.batch_size or hidden_batch(tape)


def _require_points(call: InputCall, rows: Tensor, alone: QuantumScript | None) -> None:
    """Refuse an input that builds a single circuit, which depends on it."""

    def shapes(tape: QuantumScript) -> list[tuple[int, ...]]:
        return [number.shape for op in tape.operations for number in numbers_in(op)]

    if (whole := _if_built(call, rows[:, 0])) is None or _batch(whole) is not None:
        return
    if alone is not None and shapes(alone) != shapes(whole):
        return  # a gate that knows no batches has taken all points as its parameter
    moved = _if_built(call, 0.9 * rows[:, 0] + 0.01)
    if moved is not None and list(_differences(whole, {0: moved})):
        raise ValueError(
            f"The orders are integers, so the input of the shape ({len(rows)},) counts as "
            f"{len(rows)} points. But the QNode takes it for one point with {len(rows)} features, "
            f"and gives a result of the shape (). Give each order as a tuple of {len(rows)} counts."
        )


def _passes_transforms(call: InputCall, tape: QuantumScript) -> bool:
    """Many transforms take no batch, and some cut it into points that would share no nodes."""
    try:
        return all(_batch(each) == _batch(tape) for each in pipeline(call.qnode)((tape,))[0])
    except FUNCTION_ERRORS:
        return False


def _differences(
    batch: QuantumScript, points: Mapping[int, QuantumScript | None]
) -> Iterator[Operator]:
    """The gates of a batch that differ, at some of its rows, from the tape of that point alone."""
    size, rows = _batch(batch) or 1, list(points)
    alone = [tape.operations for tape in points.values() if tape is not None]
    if any(len(gates) != len(batch.operations) for gates in alone):
        yield from batch.operations[-1:]
    for op, *twins in zip(batch.operations, *alone, strict=False):
        if set(map(placement_key, twins)) != {placement_key(op)}:
            yield op
        for whole, *each in zip(numbers_in(op), *map(numbers_in, twins), strict=False):
            width = each[0].size
            if {one.size for one in each} != {width} or whole.size not in (width, size * width):
                yield op
                continue
            expected = whole.reshape(size, width)[rows] if whole.size > width else whole.ravel()
            if not np.allclose(expected, [one.ravel() for one in each], SAME, 1e-6, True):
                yield op


def _as_batch(points: Sequence[EncodedCall], has_transforms: bool) -> EncodedCall:
    """The builds of single points as one, if they differ only in their encoding angles."""
    tapes, angles = [], []
    for index, first in enumerate(points[0].tapes):
        guard = sum(_require_same(points[0], point, index) for point in points[1:])
        by_slot = zip(*(point.tapes[index].dependences for point in points), strict=True)
        dependences = tuple(Dependence(*map(any, zip(*each, strict=True))) for each in by_slot)
        tapes.append(replace(first, batch=len(points), dependences=dependences))
        angles.append(qml.math.concatenate(alike(*(p.angles[index] for p in points))) + guard)

    def combine(results: Sequence[Result]) -> Result:
        if not has_transforms:
            return results[0]
        by_point = (
            point.combine(tree_map(partial(_row, row), results)) for row, point in enumerate(points)
        )
        return tree_map(lambda *values: qml.math.stack(values), *by_point)

    return EncodedCall(tapes, angles, combine)


def _row(row: int, values: Tensor) -> Tensor:
    return values[row]


def _require_same(first: EncodedCall, other: EncodedCall, index: int) -> Tensor:
    """A zero that raises unless two points have the same gates, but for the encoding angles."""
    one, twin = first.tapes[index], other.tapes[min(index, len(other.tapes) - 1)]
    advice = "Write the function for a batch of points, or pass one point at a time."
    keys = [list(map(structure_of, each.tape)) for each in (one, twin)]
    if len(first.tapes) != len(other.tapes) or keys[0] != keys[1] or one.slots != twin.slots:
        raise ValueError(
            f"The function builds other gates or measurements for some points than for others. "
            f"{advice}"
        )
    guard = 0.0
    for op, second in zip(one.tape, twin.tape, strict=True):
        message = (
            f"{title_of(op)} differs between the points in a way that no slope shows. {advice}"
        )
        for a, b in zip(values_in(op), values_in(second), strict=True):
            if a is not b and (is_abstract(a) or is_abstract(b)):
                guard = guard + value_guard((a == b).all()[None], [message])
        pairs = zip(numbers_in(op), numbers_in(second), strict=True)
        value_guard(all(np.array_equal(a, b, equal_nan=True) for a, b in pairs), [message])
    return guard
