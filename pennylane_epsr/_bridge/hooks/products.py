"""Products of a tape's Jacobian with a framework's cotangents and tangents.

PennyLane's own take any factor below 1e-8 for zero. They also expect one derivative for each
parameter. In a batch, entry b of a parameter moves only entry b of each result, so the same
Jacobian holds one derivative for each entry.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pennylane as qml
from autograd.tracer import getval, isbox
from pennylane.tape import QuantumScript
from pennylane.workflow.jacobian_products import JacobianProductCalculator

from ..devices.mark import MarkedShots
from ..frameworks.trees import Batch, Result, squeezed, unsqueezed
from ..frameworks.values import Tensor, as_input, ended_trace, is_constant_zero, is_torch
from ..tapes.forward import has_trainable_batch

Tapes = Sequence[QuantumScript]


@dataclass(eq=False)
class Products(JacobianProductCalculator):
    """The products that autograd, torch and JAX ask for, behind one forward pass.

    Attributes:
        execute: runs tapes.
        differentiate: makes the tapes for the Jacobians of others.
        keeps_jacobians: whether one run serves all cotangents, as those of a Jacobian's rows.
    """

    execute: Callable[[Tapes], Sequence[Result]]
    differentiate: Callable[[Tapes], Batch]
    keeps_jacobians: bool = False
    _kept: dict[QuantumScript, Result] = field(default_factory=dict)

    def compute_vjp(self, tapes: Tapes, dy: Sequence[Result]) -> Any:
        cotangents = [dy[index] for index in range(len(tapes))]  # it may be a box of autograd's
        pairs = list(zip(tapes, cotangents, strict=True))
        needed = [
            tape
            for tape, cotangent in pairs
            if tape.trainable_params and not _is_zero(_leaves(tape, cotangent))
        ]
        jacobians = dict(zip(needed, self.compute_jacobian(needed), strict=True))
        products = [_vjp(tape, jacobians.get(tape), cotangent) for tape, cotangent in pairs]
        if not is_torch(_leaves(*pairs[0])[0]):
            return tuple(products)
        # Torch joins the rows of all that it is given.
        return tuple(
            rows
            for product in products
            for rows in ([x[None] for x in product] if isinstance(product, list) else [product])
        )

    def execute_and_compute_jvp(self, tapes: Tapes, tangents: Any) -> Any:
        pairs = zip(tapes, tangents, strict=True)
        needed = [tape for tape, of_tape in pairs if not _is_zero(of_tape)]
        results, jacobians = self._with_results(tapes, needed)
        of_tapes = map(dict(zip(needed, jacobians, strict=True)).get, tapes)
        return results, tuple(map(_jvp, tapes, of_tapes, tangents, results))

    def compute_jacobian(self, tapes: Tapes) -> Any:
        kept = self._kept if self.keeps_jacobians else {}
        if missing := [tape for tape in tapes if tape not in kept]:
            kept.update(zip(missing, self._with_results((), missing)[1], strict=True))
        return tuple(kept[tape] for tape in tapes)

    def execute_and_compute_jacobian(self, tapes: Tapes) -> Any:
        return self._with_results(tapes, tapes)

    def _with_results(self, tapes: Tapes, moving: Tapes) -> tuple[Result, Result]:
        """The results of some tapes and the Jacobians of others, from one run."""
        shifted, combine = self.differentiate(tuple(moving)) if moving else ((), tuple)
        results = self.execute((*tapes, *shifted)) if tapes or shifted else ()
        return tuple(results[: len(tapes)]), tuple(combine(results[len(tapes) :]))


def jit_products(
    original: Callable[..., Any], jacobians: Any, tangents: Any, tapes: Sequence[QuantumScript]
) -> Any:
    """The same under `jax.jit`, which does not ask the class above."""
    if not any(isinstance(tape.shots, MarkedShots) for tape in tapes):
        return original(jacobians, tangents, tapes)
    return tuple(
        _batch_jvp(tape, jacobian, of_tape)
        if any(tangent.ndim for tangent in of_tape)
        else original([jacobian], [of_tape], [tape])[0]
        for jacobian, of_tape, tape in zip(jacobians, tangents, tapes, strict=True)
    )


def _leaves(tape: QuantumScript, result: Result) -> list[Any]:
    """What a result holds for each measurement, through all entries of the shot vector."""
    count = len(tape.measurements)
    return [value for portion in _portions(tape, result) for value in unsqueezed(portion, count)]


def _is_zero(factors: Sequence[Tensor]) -> bool:
    return all(map(is_constant_zero, factors))


def _portions(tape: QuantumScript, result: Result) -> Sequence[Result]:
    return unsqueezed(result, max(tape.shots.num_copies, 1))


def _vjp(tape: QuantumScript, jacobian: Result | None, cotangent: Result) -> Any:
    """An array with an entry for each parameter, or a list where those may be arrays."""
    if jacobian is None:
        model = getval(_leaves(tape, cotangent)[0])
        return [as_input(np.zeros(qml.math.shape(x)), model) for x in tape.get_parameters()]
    if has_trainable_batch(tape):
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
    if ended_trace(values) is not None:  # as PennyLane does, take off that trace's box
        each = qml.math.to_numpy(each, max_depth=1)
    sums = qml.math.sum(each, axis=1)
    return [each[i] if qml.math.ndim(value) else sums[i] for i, value in enumerate(values)]


def _jvp(
    tape: QuantumScript, jacobian: Result | None, tangents: Sequence[Tensor], result: Result
) -> Result:
    if jacobian is None:
        leaves, structure = qml.pytrees.flatten(result)
        return qml.pytrees.unflatten([0 * leaf for leaf in leaves], structure)
    if tape.batch_size and any(map(qml.math.ndim, tangents)):
        return _batch_jvp(tape, jacobian, tangents)
    has_several = len(tape.measurements) > 1
    product = qml.gradients.compute_jvp_multi if has_several else qml.gradients.compute_jvp_single
    return squeezed([product(tangents, portion) for portion in _portions(tape, jacobian)])


def _batch_jvp(tape: QuantumScript, jacobian: Result, tangents: Sequence[Tensor]) -> Result:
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
