"""Products with the Jacobian of a tape whose trainable parameters hold a batch.

PennyLane expects one derivative for each parameter. In a batch, entry b of a parameter moves only
entry b of each result, so the same Jacobian holds one derivative for each entry.
"""

from collections.abc import Callable, Sequence
from typing import Any

import pennylane as qml
from autograd.tracer import getval, isbox
from pennylane.tape import QuantumScript
from pennylane.workflow.jacobian_products import TransformJacobianProducts

from ..devices.mark import MarkedShots
from ..frameworks.trees import Result, bare, unbared
from ..frameworks.values import Tensor, as_input, ended_trace


class BatchProducts(TransformJacobianProducts):
    """The products that autograd, torch and JAX ask for."""

    def compute_vjp(self, tapes: Sequence[QuantumScript], dy: Sequence[Result]) -> Any:
        products = tuple(map(_vjp, tapes, self.compute_jacobian(tuple(tapes)), dy))
        if qml.math.get_deep_interface(dy) == "torch":  # it joins the rows of all that it is given
            return tuple(product[None] for of_tape in products for product in of_tape)
        return products

    def execute_and_compute_jvp(self, tapes: Sequence[QuantumScript], tangents: Any) -> Any:
        results, jacobians = self.execute_and_compute_jacobian(tuple(tapes))
        return results, tuple(map(_jvp, tapes, jacobians, tangents, results))

    def compute_jacobian(self, tapes: Sequence[QuantumScript]) -> Any:
        moving = [tape for tape in tapes if tape.trainable_params]
        jacobians = iter(super().compute_jacobian(tuple(moving)))
        return [next(jacobians) if tape.trainable_params else None for tape in tapes]


def jit_products(
    original: Callable[..., Any], jacobians: Any, tangents: Any, tapes: Sequence[QuantumScript]
) -> Any:
    """The same under `jax.jit`, which does not ask the class above."""
    if not any(isinstance(tape.shots, MarkedShots) for tape in tapes):
        return original(jacobians, tangents, tapes)
    return tuple(
        _jvp(tape, jacobian, of_tape, None)
        if any(tangent.ndim for tangent in of_tape)
        else original([jacobian], [of_tape], [tape])[0]
        for jacobian, of_tape, tape in zip(jacobians, tangents, tapes, strict=True)
    )


def _leaves(tape: QuantumScript, result: Result) -> list[Any]:
    """What a result holds for each measurement, through all entries of the shot vector."""
    entries = unbared(result, max(tape.shots.num_copies, 1))
    return [value for entry in entries for value in unbared(entry, len(tape.measurements))]


def _vjp(tape: QuantumScript, jacobian: Result, cotangent: Result) -> list[Tensor]:
    if not (values := tape.get_parameters()):
        return []
    rows = []
    for of_measurement, dy in zip(_leaves(tape, jacobian), _leaves(tape, cotangent), strict=True):
        derivatives = qml.math.stack(list(unbared(of_measurement, len(values))))
        derivatives = derivatives if isbox(derivatives) else as_input(derivatives, getval(dy))
        shape = len(values), tape.batch_size or 1, -1
        rows.append(qml.math.sum(qml.math.reshape(derivatives * dy, shape), axis=2))
    each = sum(rows[1:], rows[0])
    if ended_trace(values) is not None:  # as PennyLane does, take off that trace's box
        each = qml.math.to_numpy(each, max_depth=1)
    sums = qml.math.sum(each, axis=1)
    return [each[i] if qml.math.ndim(value) else sums[i] for i, value in enumerate(values)]


def _jvp(tape: QuantumScript, jacobian: Result, tangents: Sequence[Tensor], result: Result) -> Any:
    def product(derivatives: Result) -> Tensor:
        pairs = zip(unbared(derivatives, len(tangents)), tangents, strict=True)
        return sum(d * t.reshape(t.shape + (1,) * (d.ndim - t.ndim)) for d, t in pairs)

    if not tangents:
        leaves, structure = qml.pytrees.flatten(result)
        return qml.pytrees.unflatten([0.0 * leaf for leaf in leaves], structure)
    entries = unbared(jacobian, max(tape.shots.num_copies, 1))
    return bare(
        [bare(list(map(product, unbared(entry, len(tape.measurements))))) for entry in entries]
    )
