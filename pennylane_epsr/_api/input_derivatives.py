"""Derivatives in a QNode's inputs at many points, from one call at a few nodes."""

import inspect
import reprlib
import sys
from collections.abc import Callable, Sequence
from functools import partial, wraps
from typing import Any

import numpy as np
import pennylane as qml

from pennylane_epsr._bridge.call import Call
from pennylane_epsr._bridge.frameworks.guards import derivative_guard
from pennylane_epsr._bridge.frameworks.trees import Result, tree_map
from pennylane_epsr._bridge.frameworks.values import (
    Tensor,
    as_input,
    is_abstract,
    is_traced,
    widened,
)
from pennylane_epsr._bridge.hooks.opening import RunSettings, open_call
from pennylane_epsr._planner import choose_nodes
from pennylane_epsr._planner.records import (
    TOL_WITH_SHOTS,
    InputOrders,
    LocalNodes,
    NodeProblem,
    SharedNodes,
)
from pennylane_epsr._rules.checks import Floats, integer

from .derivative_qnode import Derivative
from .encoding.axes import input_axes, traced
from .encoding.input_points import Points, followable, pointwise_of
from .encoding.pointwise import MovedSlots, Pointwise
from .encoding.slopes import Slopes
from .qnodes.routed import require_qnode, with_epsr
from .qnodes.trace import eagerly

DIFFERENTIATED_AGAIN = (
    "This result of `input_derivatives` cannot be differentiated in the input again, because its "
    "nodes give only the orders that were asked for. Add the higher order to `orders`, and pass an "
    "input that is not trainable."
)


def input_derivatives(
    qnode: qml.QNode, orders: Any = (0, 1, 2), argnum: int = 0
) -> Callable[..., tuple[Any, ...]]:
    """Derivatives of a QNode in its input, at many points and from one batch of circuits.

    The input must enter each gate as a constant slope times the input, plus an offset. The QNode
    then runs at a few nodes, whose values give every order at every point. With shots, the noise at
    different points is therefore correlated.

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
    require_qnode(qnode, "input_derivatives")
    if isinstance(getattr(qnode, "route", None), Derivative):
        raise TypeError("`input_derivatives` takes the QNode itself, not a derivative of it.")
    wanted, shape = _cleaned(orders)
    position = integer("argnum", argnum, minimum=0)

    @wraps(qnode.func)
    def derivatives(*args: Any, **kwargs: Any) -> tuple[Any, ...]:
        require_qnode(qnode, "input_derivatives")
        args, kwargs = _by_position(qnode, args, kwargs, position)
        points = Points.of(args[position], shape)
        without_route = with_epsr(qml.QNode.__copy__(qnode))
        with eagerly(_is_under_jit()):
            pointwise = pointwise_of(without_route, args, kwargs, position, points)
            plan, moved = _planned(pointwise, points, wanted)
        if isinstance(plan, SharedNodes):
            return _from_shared(plan, pointwise.results_at(plan.grid(), moved), points, wanted)
        return _from_local(plan, pointwise.results_at(_around(points, plan), moved), points)

    return derivatives


def _cleaned(orders: Any) -> tuple[tuple[InputOrders, ...], tuple[int, ...]]:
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


def _by_position(qnode: qml.QNode, args: Any, kwargs: Any, position: int) -> tuple[Any, Any]:
    """The arguments, with the input among the positional ones even if it was given by name."""
    if position >= len(args):
        bound = inspect.signature(qnode.func).bind(*args, **kwargs)
        bound.apply_defaults()
        args, kwargs = bound.args, bound.kwargs
    if position >= len(args):
        raise ValueError(f"`argnum` is {position}, but the QNode has {len(args)} arguments.")
    return args, kwargs


def _is_under_jit() -> bool:
    """Whether `jax.jit` is tracing. It then holds back even computations on constants."""
    jax = sys.modules.get("jax")
    return jax is not None and isinstance(jax.numpy.add(0, 0), jax.core.Tracer)


def _planned(
    pointwise: Pointwise, points: Points, orders: tuple[InputOrders, ...]
) -> tuple[SharedNodes | LocalNodes, MovedSlots]:
    """The nodes, and the slots that the input moves if all are known. This checks the input."""
    qnode, known = pointwise.qnode, points.known
    call = open_call(Call.gradient(**qnode.gradient_kwargs), qnode.device, RunSettings.of(qnode))
    slopes = Slopes.near(pointwise, known[0])
    moved = slopes.moved()
    following = followable(pointwise, slopes.tapes[0])
    axes = input_axes(following, np.array([known[0], slopes.probes[1:].mean(axis=0)]), call)
    # Under `jax.jit`, numbers without values escape `slopes`. At a point without a value, however,
    # JAX gives a slope a value only if it is the same everywhere.
    unknown = list(filter(is_abstract, slopes.tapes[0].get_parameters(trainable_only=False)))
    if unknown or is_abstract(points.rows):
        anywhere = known[0] + 0 * qml.math.real([*unknown, points.rows][0]).sum()
        traced(following, following.argument(anywhere), call)
    if not is_abstract(points.rows):
        intervals = zip(known.min(axis=0).tolist(), known.max(axis=0).tolist(), strict=True)
        axes = [axis._replace(interval=ends) for axis, ends in zip(axes, intervals, strict=True)]
    is_single = "32" in str(following.model.dtype)
    tol = call.rule_settings(qnode.shots).band_tol
    problem = NodeProblem(
        axes=tuple(axes),
        orders=orders,
        points=len(points.rows),
        tol=max(tol, TOL_WITH_SHOTS) if is_single else tol,
        is_single_precision=is_single,
        is_differentiated=is_traced(points.rows) and not is_abstract(points.rows),
    )
    plan = choose_nodes(problem)
    (slopes.require_in_batch if points.is_batch else slopes.require_at)(known)
    slopes.require_at(plan.grid() if isinstance(plan, SharedNodes) else _ends(known, plan))
    return plan, {} if unknown else moved


def _ends(points: Floats, plan: LocalNodes) -> Floats:
    """The nodes around the points that lie furthest out."""
    outermost = points[np.unique([points.argmin(axis=0), points.argmax(axis=0)])]
    return (outermost[:, None] + plan.shifts).reshape(-1, points.shape[1])


def _around(points: Points, plan: LocalNodes) -> Tensor:
    """The nodes of each point in turn. No derivative flows through them."""
    if is_abstract(points.rows):
        nodes = qml.math.detach(points.rows)[:, None] + plan.shifts
    else:
        nodes = points.known[:, None] + plan.shifts
    return nodes.reshape(-1, plan.shifts.shape[1])


def _from_shared(
    plan: SharedNodes, results: Result, points: Points, all_orders: Sequence[InputOrders]
) -> tuple[Any, ...]:
    is_followed = is_traced(points.rows) and plan.is_complete
    rows = widened(points.rows) if is_followed else points.known
    convert = partial(as_input, x=rows)

    def weights_of(orders: InputOrders) -> Tensor:
        weights = convert(np.ones((len(rows), 1)))
        for column, (axis, order) in enumerate(zip(plan.axes, orders, strict=True)):
            offsets = (rows[:, column] - axis.centre) * axis.bandwidth
            line = axis.interpolation.weights(offsets, order, qml.math.cos, convert)
            weights = weights[:, :, None] * line[:, None, :] * axis.bandwidth**order
            weights = qml.math.reshape(weights, (len(rows), -1))
        return weights

    sums = (partial(_weighted_sum, weights_of(orders)) for orders in all_orders)
    return tuple(_finished(total, results, points, is_followed) for total in sums)


def _from_local(plan: LocalNodes, results: Result, points: Points) -> tuple[Any, ...]:
    def total(weights: Floats, values: Tensor) -> Tensor:
        shape = len(points.rows), len(weights), *qml.math.shape(values)[1:]
        by_point = qml.math.reshape(values, shape)
        return qml.math.tensordot(by_point, as_input(weights, values), axes=[[1], [0]])

    return tuple(_finished(partial(total, row), results, points, False) for row in plan.weights)


def _weighted_sum(weights: Tensor, values: Tensor) -> Tensor:
    is_plain = qml.math.get_interface(values) == "numpy"
    if is_plain and qml.math.get_interface(weights) != "numpy":
        values = as_input(values, weights)
    return qml.math.tensordot(as_input(weights, values), values, axes=1)


def _finished(
    total: Callable[[Tensor], Tensor], results: Result, points: Points, is_followed: bool
) -> Result:
    """One order of all results, in the QNode's own shape."""

    def finish(values: Tensor) -> Tensor:
        derivative = total(values)
        if is_traced(points.rows) and not is_followed:
            guard = derivative_guard([points.rows], 0, DIFFERENTIATED_AGAIN)
            is_plain = qml.math.get_interface(derivative) == "numpy"
            derivative = (as_input(derivative, guard) if is_plain else derivative) + guard
        return derivative if points.is_batch else derivative[0]

    def in_shape(result: Result) -> Result:
        if isinstance(result, (list, tuple)):
            return type(result)(map(in_shape, result))
        return tree_map(finish, result)

    return in_shape(results)
