"""A QNode that reads its results at any points from a few nodes, in the user's own framework."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import pennylane as qml

from pennylane_epsr._frameworks.trees import Batch, concatenated, tree_map
from pennylane_epsr._frameworks.values import Tensor, eagerly, is_traced
from pennylane_epsr._rules.checks import integer

from .derivative_qnode import Derivative
from .encoding.angle_trace import AngleTrace
from .encoding.coordinates import choose_coordinates, plan_for
from .encoding.encoded import EncodedCall, encode
from .encoding.input_call import FUNCTION_ERRORS, InputCall, differentiable
from .encoding.node_values import interpolant, layout_of, node_batch
from .encoding.relations import Evidence, Rows
from .qnodes.routed import require_qnode, routed, with_epsr


def surrogate(qnode: qml.QNode, argnum: int = 0) -> qml.QNode:
    """The QNode, in a form that can be differentiated in its input without running a circuit.

    The circuit runs at a few nodes, whatever the number of points. Its results at the points are
    interpolated by autograd, torch or JAX, which can therefore differentiate them in the input to
    any order. The gradient in the weights is an ordinary first derivative at the nodes. With
    shots, the noise at different points is correlated.

    Args:
        qnode: a QNode that returns `expval` or `probs`. Any classical code may stand between its
            input and its angles. It is differentiated with "epsr". If it already uses that method,
            its `gradient_kwargs` are kept.
        argnum: the position of the input among the QNode's arguments. The input is one point or a
            batch of points.

    Returns:
        A QNode with the same arguments and the same results.

    Example:
        >>> @qml.qnode(qml.device("default.qubit"), diff_method="epsr")
        ... def circuit(x):
        ...     qml.RY(3 * qml.math.arccos(x), 0)
        ...     return qml.expval(qml.Z(0))
        >>> u = pe.surrogate(circuit)  # u(x) is 4x³ − 3x
        >>> third = qml.grad(qml.grad(qml.grad(u)))
        >>> round(float(third(qml.numpy.array(0.3))), 8)
        24.0
    """
    require_plain_qnode(qnode, "surrogate")
    return routed(with_epsr(qnode), Surrogate(integer("argnum", argnum, minimum=0)))


@dataclass(frozen=True)
class Surrogate:
    """The route of a QNode whose results are interpolated in the input at this position."""

    argnum: int

    def __call__(self, qnode: qml.QNode, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        with differentiable(InputCall.of(qnode, args, kwargs, self.argnum)) as call:
            if call.options.options.max_shift is not None:
                raise ValueError(
                    "`surrogate` cannot keep to `max_shift`, because its nodes serve all points. "
                    "Remove the option, or use `input_derivatives`."
                )
            evidence = Evidence(_encoded, call, _trace(call))
            batches = [_interpolated(evidence, index) for index in range(len(evidence.real.tapes))]
        taken = call if evidence.real.pull is None else call.with_input(evidence.real.x)
        return taken.result_of(concatenated(batches, evidence.real.combine))


def is_surrogate(qnode: Any) -> bool:
    """Whether this is a QNode that `surrogate` has returned."""
    return isinstance(getattr(qnode, "route", None), Surrogate)


def require_plain_qnode(qnode: Any, caller: str) -> None:
    """Refuse what is no QNode, and a QNode whose results are derivatives."""
    require_qnode(qnode, caller)
    if isinstance(getattr(qnode, "route", None), Derivative):
        raise TypeError(f"`{caller}` takes the QNode itself, not a derivative of it.")


def _encoded(call: InputCall, x: Tensor) -> EncodedCall:
    return encode(call, x, x)


def _trace(call: InputCall) -> AngleTrace:
    """A function that no framework can follow, as one in plain NumPy, is taken as it is."""
    with eagerly():
        x = call.array()
    try:
        return AngleTrace.of(_encoded, call, x)
    except FUNCTION_ERRORS:
        if is_traced(x):
            raise
    return AngleTrace.without_slopes(encode(call, call.given, x), x)


def _interpolated(evidence: Evidence, index: int) -> Batch:
    """The nodes of one tape, and the way from their results to that tape's."""
    encoded = evidence.real.tapes[index]
    rows = _rows(tuple(evidence.real.x.shape), encoded.batch)
    coordinates = choose_coordinates(evidence, index, rows, None)
    layout = layout_of(plan_for(coordinates, evidence, index, None), encoded, coordinates)
    tapes, join = node_batch(evidence, index, coordinates, layout)
    at_points = interpolant(coordinates.values, layout, [(0,) * len(coordinates.axes)])

    def finish(values: Tensor) -> Tensor:
        (result,) = at_points(values)
        return result[0] if encoded.batch is None else result

    return tapes, lambda results: tree_map(finish, join(results))


def _rows(shape: tuple[int, ...], batch: int | None) -> Rows | None:
    """Reads an input as one row for each point, if the points lie along one of its ends."""
    if batch is None or shape[:1] == (batch,):
        return partial(_reshaped, (batch or 1, -1))
    return qml.math.transpose if len(shape) == 2 and shape[1] == batch else None


def _reshaped(shape: tuple[int, int], x: Tensor) -> Tensor:
    return qml.math.reshape(x, shape)
