"""Derivatives in a QNode's inputs at many points, from one call at a few nodes."""

import reprlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import wraps
from operator import itemgetter
from typing import Any

import numpy as np
import pennylane as qml

from pennylane_epsr._compat.versions import pipeline
from pennylane_epsr._frameworks.trees import Batch, Result, concatenated, tree_map
from pennylane_epsr._frameworks.values import Tensor, eagerly, is_traced
from pennylane_epsr._planner.records import Orders
from pennylane_epsr._rules.checks import integer
from pennylane_epsr._tapes.linearity import has_trainable_weights, is_linear

from .encoding.angle_trace import AngleTrace
from .encoding.chain_rule import ChainRule
from .encoding.coordinates import Coordinates, choose_coordinates, plan_for
from .encoding.input_call import InputCall, differentiable
from .encoding.node_values import interpolant, layout_of, matched, node_batch
from .encoding.point_forms import (
    PointForm,
    compiled_guard,
    form_of,
    require_followed,
    with_points_apart,
)
from .encoding.relations import Evidence
from .surrogate import require_plain_qnode


def input_derivatives(
    qnode: qml.QNode, orders: Any = (0, 1, 2), argnum: int = 0
) -> Callable[..., tuple[Any, ...]]:
    """Derivatives of a QNode in its input, at many points and from one batch of circuits.

    The nodes are those of `surrogate`, and any classical code may stand between the input and the
    angles. Because the orders are known, a few nodes around each point can serve instead, which
    suits many inputs. With shots and shared nodes, the noise at different points is correlated.

    Args:
        qnode: a QNode that returns `expval` or `probs`. It is differentiated with "epsr". If it
            already uses that method, its `gradient_kwargs` are kept.
        orders: the derivatives. For one input, each is an integer, and the input is a scalar or has
            the shape `(B,)`. For d inputs, each is a tuple of d counts, and the input has the shape
            `(d,)` or `(B, d)`.
        argnum: the position of the input among the QNode's arguments.

    Returns:
        A function with the QNode's arguments. It returns a tuple with one result for each order,
        shaped as the QNode's own result at those points. Autograd, torch and JAX can differentiate
        the results in the other arguments.

    Example:
        >>> @qml.qnode(qml.device("default.qubit"), diff_method="epsr")
        ... def circuit(x, weight):
        ...     qml.RY(2 * x + weight, 0)
        ...     return qml.expval(qml.Z(0))
        >>> u = pe.input_derivatives(circuit, orders=(0, 2))
        >>> value, curvature = u(np.linspace(0, 1, 50), 0.3)
        >>> np.allclose(curvature, -4 * value)
        True
    """
    require_plain_qnode(qnode, "input_derivatives")
    wanted, shape = _cleaned(orders)
    position = integer("argnum", argnum, minimum=0)

    @wraps(qnode.func)
    def derivatives(*args: Any, **kwargs: Any) -> tuple[Any, ...]:
        require_plain_qnode(qnode, "input_derivatives")
        given = InputCall.of(qml.QNode.__copy__(qnode), args, kwargs, position)
        with differentiable(given) as call:
            call, batch = _all_orders(call, wanted, shape)
        leaves, structure = qml.pytrees.flatten(call.result_of(batch))
        by_order = ([leaf[row] for leaf in leaves] for row in range(len(wanted)))
        return tuple(qml.pytrees.unflatten(values, structure) for values in by_order)

    return derivatives


def _cleaned(orders: Any) -> tuple[tuple[Orders, ...], tuple[int, ...]]:
    """The orders as tuples of counts, and the shape of one point."""
    entries = list(orders) if np.iterable(orders) and not isinstance(orders, str) else [orders]
    shapes = {(len(list(entry)),) if np.iterable(entry) else () for entry in entries}
    if len(shapes) != 1 or (0,) in shapes:
        raise ValueError(
            "`orders` must hold integers, such as (0, 1, 2), or tuples with one count for each "
            f"input, such as [(0, 0), (2, 0), (1, 1)]. It is {reprlib.repr(orders)}."
        )
    counts = (entry if np.iterable(entry) else [entry] for entry in entries)
    clean = tuple(tuple(integer("orders", count, minimum=0) for count in row) for row in counts)
    return clean, shapes.pop()


def _all_orders(
    call: InputCall, orders: tuple[Orders, ...], shape: tuple[int, ...]
) -> tuple[InputCall, Batch]:
    """The call as its function takes it, and tapes whose result has a leading axis of orders."""
    with eagerly():
        x = call.array()
        rows = _rows(x, shape)
        form = form_of(call, rows, shape, is_batch=tuple(x.shape) != shape)
    evidence = Evidence(form.encoded, call, _trace(form, call, rows))
    batches = [_derivatives(evidence, index, orders) for index in range(len(evidence.real.tapes))]
    _require_linear_transforms(call, form.argument(rows))

    def finish(by_tape: Sequence[Sequence[Result]]) -> Result:
        combine = evidence.real.combine
        results = [combine(of_order) for of_order in zip(*by_tape, strict=True)]
        if pipeline(call.qnode):  # a constant that a transform adds has no derivative
            constant = combine(tree_map(lambda value: 0 * value, [each[0] for each in by_tape]))
            results = [
                tree_map(lambda a, b: a - b, result, constant) if any(counts) else result
                for result, counts in zip(results, orders, strict=True)
            ]
        return tree_map(lambda *values: qml.math.stack(values), *results)

    return call.with_input(form.argument(rows)), concatenated(batches, finish)


def _rows(x: Tensor, shape: tuple[int, ...]) -> Tensor:
    """A row for each point, and a column for each input."""
    given = tuple(x.shape)
    if given != shape and (given[1:] != shape or not given):
        allowed = f"{shape} or (B, {shape[0]})" if shape else "() or (B,)"
        kind = f"tuples of {shape[0]} counts" if shape else "integers"
        raise ValueError(
            f"The orders are {kind}, so the input must have the shape {allowed}. It has the shape "
            f"{given}. For d inputs, give each order as a tuple of d counts."
        )
    return qml.math.reshape(x, (-1, shape[0] if shape else 1))


def _trace(form: PointForm, call: InputCall, rows: Tensor) -> AngleTrace:
    try:
        trace = AngleTrace.of(form.encoded, call, rows)
    except (AttributeError, RuntimeError, TypeError) as error:
        call.tape_with(form.argument(rows))  # a function that fails anyway tells its own cause
        raise ValueError(
            "`input_derivatives` could not follow the input through the QNode's function. Compute "
            "the angles with the functions of `qml.math` or of your framework, and not with plain "
            "NumPy's."
        ) from error
    with eagerly():
        require_followed(form, call, rows)
    trace = replace(trace, flat=trace.flat + compiled_guard(form, call, rows))
    return trace if form.kind == "point" else with_points_apart(trace)


def _require_linear_transforms(call: InputCall, x: Tensor) -> None:
    if transforms := pipeline(call.qnode):
        batch, device = transforms((call.tape_with(x),)), call.qnode.device
        if has_trainable_weights(batch, device) or not is_linear(batch, device):
            raise ValueError(
                "A transform on this QNode combines its results non-linearly or with trainable "
                "weights, so their derivatives cannot be combined as they are. Use `surrogate`."
            )


def _derivatives(evidence: Evidence, index: int, orders: tuple[Orders, ...]) -> Batch:
    """The nodes of one tape, and the way from their results to that tape's for each order."""
    encoded = evidence.real.tapes[index]
    has_rows = encoded.shape[0] == len(evidence.real.x)
    coordinates = choose_coordinates(evidence, index, (lambda x: x) if has_rows else None, orders)
    with eagerly():
        factors = list(map(_chain_rule(evidence, index, coordinates).factors, orders))
    nothing = (0,) * len(coordinates.axes)
    factors = [of_order or {nothing: np.zeros(1)} for of_order in factors]
    needed = tuple(dict.fromkeys(key for of_order in factors for key in of_order))
    layout = layout_of(plan_for(coordinates, evidence, index, needed), encoded, coordinates)
    tapes, join = node_batch(evidence, index, coordinates, layout)
    at_points = interpolant(coordinates.values, layout, needed)

    def stacked(values: Tensor) -> Tensor:
        derivatives = dict(zip(needed, at_points(values), strict=True))
        totals: list[Tensor] = [
            sum(_scaled(factor, derivatives[key]) for key, factor in of_order.items())
            for of_order in factors
        ]
        return qml.math.stack([total if encoded.batch else total[0] for total in totals])

    def finish(results: Sequence[Result]) -> Result:
        together = tree_map(stacked, join(results))
        return [tree_map(itemgetter(row), together) for row in range(len(orders))]

    return tapes, finish


def _chain_rule(evidence: Evidence, index: int, coordinates: Coordinates) -> ChainRule:
    def of(x: Tensor) -> Tensor:
        return coordinates.of(x, lambda: evidence.encoder(evidence.call, x).angles[index])

    is_followed = is_traced(coordinates.values)
    return ChainRule(of, len(coordinates.axes), evidence.real.x, is_followed)


def _scaled(factor: Tensor, values: Tensor) -> Tensor:
    """Both have a row for each point."""
    factor, values = matched(factor, values)
    return qml.math.reshape(factor, (-1, *[1] * (len(values.shape) - 1))) * values
