"""Which encoding angles move together, as far as that can be shown.

A relation counts as shown only if it holds in value and in slope at each of the user's points, in
value at some points nearby, and still after the trainable arguments have been moved a little.
"""

import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pennylane as qml

from pennylane_epsr._frameworks.graphs import gradient_sizes
from pennylane_epsr._frameworks.values import (
    Tensor,
    as_input,
    concrete,
    eagerly,
    is_abstract,
    is_traced,
    widened,
)
from pennylane_epsr._rules.checks import Floats

from ..qnodes.inputs import Inputs
from .angle_trace import AngleTrace, Encoder, without_closure
from .encoded import EncodedTape
from .input_call import FUNCTION_ERRORS, InputCall, detached_input, known

# A relation may miss by so many radians, in double and in single precision.
TOL, SINGLE_PRECISION_TOL = 1e-9, 1e-5

# The points nearby lie where a typical angle has moved by so many radians.
NEARBY = (0.3, 0.03, 0.003)

# From an input to one row for each point.
Rows = Callable[[Tensor], Tensor]


class Look(NamedTuple):
    """The angles at the user's points and at some nearby, for one value of the other arguments."""

    trace: AngleTrace
    nearby: Sequence[AngleTrace] = ()

    def changes(self, index: int, rows: Rows | None = None) -> tuple[Tensor, Tensor | None]:
        """How the angles differ from those at the first point, and the same for the input's rows.

        The slopes along a random direction follow as further rows, each scaled to one radian. So a
        linear relation among the angles and the input is one among these columns.
        """
        traces, along = [self.trace, *self.nearby], direction(self.trace.x)
        slopes = self.trace.slopes(index, along)
        sizes = np.abs(concrete(slopes)).max(axis=1, keepdims=True)
        scales = as_input(1 / np.where(sizes > 0, sizes, 1), slopes)

        def stacked(values: Sequence[Tensor], rates: Tensor) -> Tensor:
            changes = [as_input(value, slopes) - as_input(values[0][0], slopes) for value in values]
            return qml.math.concatenate([*changes, as_input(rates, slopes) * scales])

        of_angles = stacked([trace.angles(index) for trace in traces], slopes)
        if rows is None:
            return of_angles, None
        return of_angles, stacked([rows(known(trace.x)) for trace in traces], rows(along))


class Multiples(NamedTuple):
    """Each angle as a constant multiple of one of a few, plus an offset.

    Attributes:
        leaders: the positions of those few.
        slopes: a row for each angle, and a column for each leader.
    """

    leaders: list[int]
    slopes: Floats


@dataclass(frozen=True)
class Evidence:
    """Further builds of one call's tapes. Each is made only when it is first needed.

    Attributes:
        known_plain: what `plain` gives, if that was built before.
    """

    encoder: Encoder
    call: InputCall
    real: AngleTrace
    known_plain: AngleTrace | None = None

    @cached_property
    def reference(self) -> AngleTrace:
        """The angles at known points, which no framework follows, and at the real weights."""
        if not is_traced(self.real.x):
            return self.real
        with eagerly():
            return AngleTrace.of(self.encoder, self.call, detached_input(self.real.x))

    @cached_property
    def plain(self) -> AngleTrace:
        """The same at known weights."""
        if self.known_plain is not None or not _is_weighted(self.reference):
            return self.known_plain or self.reference
        encoder, call = self._movable
        if call is self.call and not is_abstract(self._at_known_arguments.flat):
            return self._at_known_arguments
        return _known_trace(encoder, call.untraced(), self.reference.x)

    @property
    def weights(self) -> Inputs:
        """The traced values, other than the input, that can be replaced from outside."""
        return self._movable[1].weights

    def at_weights(self, vector: Tensor) -> "Evidence":
        """The evidence for other values of those weights, or for the same in a new trace."""
        encoder, call = self._movable
        call = call.with_weights(vector)
        x = self.real.x if is_abstract(self.real.x) else self.reference.x
        return Evidence(encoder, call, AngleTrace.of(encoder, call, x), self.plain)

    def multiples(self, index: int) -> Multiples | None:
        """The angles of one tape in groups, or None if no two are shown to move together."""
        return self._if_shown(lambda looks: _multiples(looks, index), index)

    def is_linear(self, index: int, rows: Rows) -> bool:
        """Whether each angle of one tape is shown to be linear in its point's row."""
        return bool(self._if_shown(lambda looks: _is_linear(looks, index, rows), index))

    def _if_shown(self, find: Callable[[Sequence[Look]], Tensor], index: int) -> Tensor:
        """What is found on all evidence. A first glance at the user's points may save the rest."""
        if self.real.pull is None:
            return None
        signature = self.real.tapes[index].signature
        with eagerly(), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                if not self._are_comparable([self.reference, self.plain], index, signature):
                    return None
                if not find([Look(self.plain)]):
                    return None
                traces = [trace for look in self._looks for trace in (look.trace, *look.nearby)]
                return find(self._looks) if self._are_comparable(traces, index, signature) else None
            except FUNCTION_ERRORS:
                return None

    def _are_comparable(self, traces: Sequence[AngleTrace], index: int, signature: object) -> bool:
        return not is_abstract(self.plain.flat) and all(
            len(trace.tapes) == len(self.real.tapes) and trace.tapes[index].signature == signature
            for trace in traces
        )

    @cached_property
    def _at_known_arguments(self) -> AngleTrace:
        return AngleTrace.of(self.encoder, self.call.untraced(), self.reference.x)

    @cached_property
    def _movable(self) -> tuple[Encoder, InputCall]:
        """The encoder and the call. Under JAX, weights in a closure have become arguments."""
        is_jax = qml.math.get_interface(self.real.x) == "jax"
        if is_jax and _is_weighted(self.reference) and _is_weighted(self._at_known_arguments):
            with suppress(*FUNCTION_ERRORS):  # the function may branch on its input
                return without_closure(self.encoder, self.call, self.reference)
        return self.encoder, self.call

    @cached_property
    def _looks(self) -> list[Look]:
        encoder, call = self._movable
        x, points = self.plain.x, _points_nearby(self.plain)
        starts = [(call.untraced(), self.plain)]
        if _is_weighted(self.reference):
            nudged = call.untraced(is_nudged=True)
            starts.append((nudged, _known_trace(encoder, nudged, x)))
        return [
            Look(trace, [_known_trace(encoder, start, point) for point in points])
            for start, trace in starts
        ]


def _known_trace(encoder: Encoder, call: InputCall, x: Tensor) -> AngleTrace:
    """The angles at known arguments. `eagerly` still leaves functions such as `relu` to `jit`."""
    if qml.math.get_interface(x) != "jax":
        return AngleTrace.of(encoder, call, x)
    import jax

    with jax.core.eval_context():
        return AngleTrace.of(encoder, call, x)


def _is_weighted(trace: AngleTrace) -> bool:
    return any(tape.is_weighted.any() for tape in trace.tapes)


def tolerance(tape: EncodedTape) -> float:
    """By how many radians a relation among this tape's angles may miss."""
    return SINGLE_PRECISION_TOL if tape.is_single_precision else TOL


def direction(x: Tensor) -> Floats:
    """A random direction of the input, which single precision holds exactly."""
    return np.random.default_rng(2).uniform(0.5, 1.5, x.shape).astype(np.float32).astype(float)


def column_slopes(trace: AngleTrace, index: int, rows: Rows) -> Tensor:
    """The slopes at the first point, with a row for each angle and a column for each input."""
    entries = np.arange(np.prod(trace.x.shape, dtype=int)).reshape(trace.x.shape)
    units = (np.isin(entries, column).astype(float) for column in rows(entries).T)
    return qml.math.stack([trace.slopes(index, unit)[0] for unit in units], axis=1)


def _points_nearby(trace: AngleTrace) -> list[Tensor]:
    """They lie towards the middle of the points, so as to stay in the function's domain."""
    x, slopes = known(trace.x), np.nan_to_num(trace.sensitivities())
    longest = max(np.ptp(x) / 2, 1 / (slopes.max() or 1.0))
    steps = 1 / np.maximum(slopes, 1 / longest) * direction(x)
    inwards = np.where(x > (x.mean() if np.ptp(x) else 0), -1, 1)
    return [as_input(x + distance * inwards * steps, trace.x) for distance in NEARBY]


def _multiples(looks: Sequence[Look], index: int) -> Multiples | None:
    changes = qml.math.concatenate([look.changes(index)[0] for look in looks])
    tape, columns = looks[0].trace.tapes[index], concrete(changes).astype(float).T
    tol = tolerance(tape)
    leaders: list[int] = []
    slopes = np.zeros((len(columns), len(columns)))
    for position in np.argsort(-np.linalg.norm(columns, axis=1), kind="stable").tolist():
        for leader in leaders:
            ratio = _ratio(columns[position], columns[leader], tol)
            if ratio and np.abs(columns[position] - ratio * columns[leader]).max() <= tol:
                slopes[position, leader] = ratio
                break
        else:
            leaders.append(position)
            slopes[position, position] = 1.0
    slopes = slopes[:, leaders]
    misses = changes - changes[:, leaders] @ as_input(slopes.T, changes)
    is_shown = len(leaders) < len(columns) and _is_steady(misses, changes, looks, index)
    return Multiples(leaders, slopes) if is_shown else None


def _ratio(column: Floats, leader: Floats, tol: float) -> float:
    """The best factor between two columns. A simple fraction keeps a common period."""
    if not (np.isfinite([column, leader]).all() and leader.any()):
        return 0.0
    ratio = float(column @ leader / (leader @ leader))
    fraction = float(Fraction(ratio).limit_denominator(1024))
    return fraction if np.abs(column - fraction * leader).max() <= tol / 2 else ratio


def _is_linear(looks: Sequence[Look], index: int, rows: Rows) -> bool:
    for look in looks:
        tape = look.trace.tapes[index]
        of_angles, of_rows = look.changes(index, rows)
        slopes = widened(column_slopes(look.trace, index, rows))
        misses = of_angles - of_rows @ qml.math.transpose(as_input(slopes, of_angles))
        if not np.all(np.abs(concrete(misses)) <= tolerance(tape)):
            return False
        if not _is_steady(misses, of_angles, looks, index):
            return False
    return True


def _is_steady(misses: Tensor, changes: Tensor, looks: Sequence[Look], index: int) -> bool:
    """Whether a relation stays true when the weights move that the function closes over.

    Those cannot be moved from outside. Torch and autograd can at least differentiate in them.
    """
    tape = looks[0].trace.tapes[index]
    if not tape.is_weighted.any():
        return True
    inputs = [trace.followed for look in looks for trace in (look.trace, *look.nearby)]
    shares = np.random.default_rng(3).uniform(-1, 1, misses.shape)
    missed, whole = (gradient_sizes(each, shares, inputs) for each in (misses, changes))
    if missed is None or whole is None:
        return False
    return bool(np.all(missed <= 10 * tolerance(tape) * np.maximum(whole, 1)))
