"""Products of a tape's Jacobian with a framework's cotangents and tangents.

PennyLane's own take any factor below 1e-8 for zero. They also expect one derivative for each
parameter. In a batch, entry b of a parameter moves only entry b of each result, so the same
Jacobian holds one derivative for each entry.
"""

from collections.abc import Callable, Sequence
from itertools import chain
from typing import Any

import numpy as np
import pennylane as qml
from autograd.tracer import getval, isbox
from pennylane.tape import QuantumScript
from pennylane.workflow.jacobian_products import JacobianProductCalculator

from pennylane_epsr._frameworks.trees import Result, Tapes, squeezed, tree_map, unsqueezed
from pennylane_epsr._frameworks.values import (
    Tensor,
    as_input,
    ended_trace,
    is_complex,
    is_constant_zero,
    is_readable,
    is_torch,
    is_traced,
)
from pennylane_epsr._rules.checks import Floats

from .backward import Answer, BackwardPass, Mask
from .samples import weigher


class Products(JacobianProductCalculator):
    """Multiplies the Jacobians of a backward pass with the factors of autograd, torch or JAX.

    Args:
        backward: the backward pass.
        count: how many samples are drawn for a cotangent, or None if none are.
    """

    def __init__(self, backward: BackwardPass, count: int | None = None) -> None:
        self.backward, self.count = backward, count
        self._weigh = weigher(backward.call, backward.interface, count)

    def fresh(self) -> "Products":
        """The same for a new backward pass."""
        return Products(self.backward.fresh(), self.count)

    def compute_vjp(self, tapes: Tapes, dy: Sequence[Result]) -> Any:
        cotangents = [dy[index] for index in range(len(tapes))]  # `dy` may be a box of autograd's
        leaves = list(map(_leaves, tapes, cotangents))
        values = (value for tape in tapes for value in tape.get_parameters())
        if any(map(is_traced, chain(values, *leaves))) or not all(map(is_readable, chain(*leaves))):
            if self.count:
                self.backward.call.warn_of_idle_subsample(
                    "the backward pass is itself differentiated, or is mapped over many rows"
                )
            # A cotangent that is zero can still have a slope, so no sample is left out.
            moving = [tape for tape in tapes if tape.trainable_params]
            jacobians = self._whole(tapes, moving).jacobians
        else:
            weights = self._weigh(tapes, leaves)
            jacobians = self.backward.jacobians(tapes, list(map(_needed, tapes, weights))).jacobians
            cotangents = list(map(_weighted, tapes, cotangents, weights))
        products = list(map(_vjp, tapes, jacobians, cotangents))
        if not is_torch(leaves[0][0]):
            return tuple(products)
        # Torch joins the rows of all that it is given. It takes no complex type for a real angle.
        return tuple(
            qml.math.real(rows)
            for product in products
            for rows in ([x[None] for x in product] if isinstance(product, list) else [product])
        )

    def execute_and_compute_jvp(self, tapes: Tapes, tangents: Any) -> Any:
        pairs = zip(tapes, tangents, strict=True)
        moving = [tape for tape, of_tape in pairs if not all(map(is_constant_zero, of_tape))]
        jacobians, results = self._whole(tapes, moving, beside=tapes)
        return results, tuple(map(_jvp, tapes, jacobians, tangents, results))

    def compute_jacobian(self, tapes: Tapes) -> Any:
        return self.backward.jacobians(tapes).jacobians

    def execute_and_compute_jacobian(self, tapes: Tapes) -> Any:
        """PennyLane calls this in each run of compiled code."""
        jacobians, results = self.backward.fresh().jacobians(tapes, beside=tapes)
        return results, jacobians

    def _whole(self, tapes: Tapes, moving: Tapes, beside: Tapes = ()) -> Answer:
        """The whole Jacobian of each tape that is `moving`, and None for each other tape."""
        jacobians, results = self.backward.jacobians(moving, beside=beside)
        of_tape = dict(zip(moving, jacobians, strict=True))
        return Answer(tuple(map(of_tape.get, tapes)), results)


def _needed(tape: QuantumScript, weights: Floats | None) -> Mask:
    return np.ones(tape.batch_size or 1, dtype=bool) if weights is None else weights > 0


def _weighted(tape: QuantumScript, cotangent: Result, weights: Floats | None) -> Result:
    if weights is None or (weights == 1).all():
        return cotangent

    def weighted(leaf: Tensor) -> Tensor:
        shape = (-1,) + (1,) * (np.ndim(leaf) - 1) if tape.batch_size else ()
        return leaf * as_input(weights.reshape(shape), leaf)

    return tree_map(weighted, cotangent)


def jit_products(
    original: Callable[..., Any], jacobians: Any, tangents: Any, tapes: Sequence[QuantumScript]
) -> Any:
    """The products with tangents under `jax.jit`, where PennyLane does not ask `Products`."""
    products = tuple(
        batch_jvp(tape, jacobian, of_tape)
        if any(tangent.ndim for tangent in of_tape)
        else original([jacobian], [of_tape], [tape])[0]
        for jacobian, of_tape, tape in zip(jacobians, tangents, tapes, strict=True)
    )
    return tree_map(qml.math.real, products)  # a coefficient's tangent may be complex


def _leaves(tape: QuantumScript, result: Result) -> list[Any]:
    """What a result holds for each measurement, through all entries of the shot vector."""
    count = len(tape.measurements)
    return [value for portion in _portions(tape, result) for value in unsqueezed(portion, count)]


def _portions(tape: QuantumScript, result: Result) -> Sequence[Result]:
    return unsqueezed(result, max(tape.shots.num_copies, 1))


def _vjp(tape: QuantumScript, jacobian: Result | None, cotangent: Result) -> Any:
    """An array with an entry for each parameter, or a list where those may be arrays."""
    if jacobian is None:
        model = getval(_leaves(tape, cotangent)[0])
        return [as_input(np.zeros(qml.math.shape(x)), model) for x in tape.get_parameters()]
    if tape.batch_size and any(map(qml.math.ndim, tape.get_parameters())):
        return _batch_vjp(tape, jacobian, cotangent)
    has_several = len(tape.measurements) > 1
    product = qml.gradients.compute_vjp_multi if has_several else qml.gradients.compute_vjp_single
    each = list(map(product, _portions(tape, cotangent), _portions(tape, jacobian)))
    return each[0] if len(each) == 1 else qml.math.sum(qml.math.stack(each), axis=0)


def _batch_vjp(tape: QuantumScript, jacobian: Result, cotangent: Result) -> list[Tensor]:
    values, rows = tape.get_parameters(), []
    for of_measurement, dy in zip(_leaves(tape, jacobian), _leaves(tape, cotangent), strict=True):
        derivatives = qml.math.stack(list(unsqueezed(of_measurement, len(values))))
        derivatives = derivatives if isbox(derivatives) else as_input(derivatives, getval(dy))
        shape = len(values), tape.batch_size or 1, -1
        rows.append(qml.math.sum(qml.math.reshape(derivatives * dy, shape), axis=2))
    each = sum(rows[1:], rows[0])
    if isbox(each) and ended_trace(values) is not None:  # as PennyLane does, take off that box
        each = qml.math.to_numpy(each, max_depth=1)
    sums = qml.math.sum(each, axis=1)
    return [each[i] if qml.math.ndim(value) else sums[i] for i, value in enumerate(values)]


def _jvp(
    tape: QuantumScript, jacobian: Result | None, tangents: Sequence[Tensor], result: Result
) -> Result:
    if jacobian is None:
        leaves, structure = qml.pytrees.flatten(result)
        return qml.pytrees.unflatten([0 * leaf for leaf in leaves], structure)
    has_several = len(tape.measurements) > 1
    product = qml.gradients.compute_jvp_multi if has_several else qml.gradients.compute_jvp_single
    if tape.batch_size and any(map(qml.math.ndim, tangents)):
        changes = batch_jvp(tape, jacobian, tangents)
    else:
        changes = squeezed([product(tangents, portion) for portion in _portions(tape, jacobian)])
    return tree_map(_as_complex_as, result, changes)


def _as_complex_as(value: Tensor, change: Tensor) -> Tensor:
    """Tree traversal gives some real results a complex type, and JAX wants that of both."""
    if is_complex(value) == is_complex(change):
        return change
    return change + 0j if is_complex(value) else change.real


def batch_jvp(tape: QuantumScript, jacobian: Result, tangents: Sequence[Tensor]) -> Result:
    """The product with tangents that may each hold a batch."""

    def product(derivatives: Result) -> Tensor:
        pairs = zip(unsqueezed(derivatives, len(tangents)), tangents, strict=True)
        return sum(d * _as_rows(t, d.ndim) for d, t in pairs)

    count = len(tape.measurements)
    portions = [unsqueezed(portion, count) for portion in _portions(tape, jacobian)]
    return squeezed([squeezed(list(map(product, portion))) for portion in portions])


def _as_rows(tangent: Tensor, ndim: int) -> Tensor:
    """A batch's tangent, with an axis for each of an outcome's."""
    shape = qml.math.shape(tangent)
    return tangent.reshape(shape + (1,) * (ndim - len(shape))) if shape else tangent
