"""A plan's tapes, and the way from their results to its derivatives."""

import warnings
from collections.abc import Callable, Sequence

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript

from pennylane_epsr._planner.calculus.jets import total

from ..devices.mark import stream_of
from ..frameworks.trees import Batch, Result, bare, concatenated
from ..frameworks.tripwires import tripwire
from ..frameworks.values import Tensor, ended_trace, is_traced, like
from ..jobs.building import tapes_of
from ..jobs.measurements import DENSE_WIRES, SPARSE_WIRES, ColumnMeasurer
from ..jobs.results import outputs_of
from ..options import Request
from .forward import in_pieces
from .planning import Plan, f0_rows, result_shape, tape_plan

BEYOND_MAX_DIFF = (
    "This derivative is of a higher order than the QNode's `max_diff`, so PennyLane would leave "
    "the circuit's part out. Raise `max_diff`, or use epsr_hessian or epsr_derivative."
)
FROZEN = (
    "This derivative cannot be differentiated again: its rule holds only at the present values of "
    "a channel, a grad_recipe or an exponential's coefficients. Use epsr_hessian or "
    "epsr_derivative."
)

# Makes one measurement's result from its derivative for each entry, and zeros of their shape.
Arrange = Callable[[list[Tensor], Tensor], Result]


def differentiate(tape: QuantumScript, request: Request) -> Batch:
    """The shifted tapes of a prepared tape, and the function from their results to derivatives."""
    pieces, join = in_pieces(tape, splits_trainable=False)
    request = request.on(pieces=request.target.pieces * len(pieces))
    return concatenated([_by_parameter(own, request) for own in pieces], join)


def batch_of(plan: Plan, arrange: Arrange) -> Batch:
    """A plan's tapes. Their results give `arrange` of each measurement, nested as the tape's."""
    circuit, device = plan.problem.circuit, plan.request.target.device
    matrix_wires = DENSE_WIRES if circuit.is_traced else SPARSE_WIRES
    matrix_wires = matrix_wires if device.is_simulator else 0
    catalogue, layout = plan.problem.formulas.catalogue, plan.schedule.layout
    measurer = ColumnMeasurer.of(layout, catalogue, plan.problem.with_shots, matrix_wires)
    with qml.QueuingManager.stop_recording():
        tapes = tapes_of(plan.packing, plan.reversals, measurer, stream_of(plan.tape.shots))

    def combine(results: Sequence[Result]) -> Result:
        outputs = outputs_of(plan.packing, measurer, circuit.batch, results)
        if plan.given:
            pairs = zip(outputs, f0_rows(plan.tape, plan.request.options), strict=True)
            outputs = [plan.given.completed(*pair, catalogue) for pair in pairs]
        guard = _guard(plan, tapes, results)
        return bare([bare(_arranged(plan, own, guard, arrange)) for own in outputs])

    return tapes, combine


def _by_parameter(tape: QuantumScript, request: Request) -> Batch:
    plan, count = tape_plan(tape, request), len(tape.trainable_params)
    if not plan.problem.entries:
        warnings.warn(
            "Attempted to compute the derivative of a tape with no trainable parameters. Mark some "
            "as trainable in your framework, in `tape.trainable_params` or in `argnum`.",
            stacklevel=2,
        )
    # Given tuples of boxes for several measurements, PennyLane's vector-Jacobian product loses
    # the boxes. Given lists, it keeps them.
    is_boxed = len(tape.measurements) > 1 and ended_trace(plan.problem.circuit.values) is not None

    def arrange(values: list[Tensor], zeros: Tensor) -> Result:
        found = dict(zip(plan.problem.entries, values, strict=True))

        def entry(*indices: int) -> Tensor:
            value = found.get(tuple(sorted(indices)))
            return qml.math.zeros_like(zeros) if value is None else value

        if count == 0:
            return np.zeros(0)
        if request.is_hessian:
            return bare([bare([entry(i, j) for j in range(count)]) for i in range(count)])
        row = [entry(*[i] * request.order) for i in range(count)]
        return row if is_boxed and count > 1 else bare(row)

    return batch_of(plan, arrange)


def _arranged(
    plan: Plan, outputs: list[Tensor | None], guard: Tensor | None, arrange: Arrange
) -> list[Result]:
    circuit, formulas = plan.problem.circuit, plan.problem.formulas
    model = next(filter(is_traced, circuit.values)) if circuit.is_traced else None
    outputs = [None if value is None else like(value, model) for value in outputs]
    pairs = zip(plan.expansion.demand.outputs, outputs, strict=True)
    seen = {output.observable: value.shape for output, value in pairs if value is not None}
    found, derivatives = [], plan.expansion.derivatives(plan.problem, outputs)
    for mp, formula, values in zip(plan.tape.measurements, formulas.each, derivatives, strict=True):
        # Only a result tells how many outcomes `probs` has: the device's wires may be qutrits.
        shape = None if formula.select else seen.get(formula.mean[0].observable)
        zeros = like(
            np.zeros(result_shape(plan.tape, circuit.batch, mp) if shape is None else shape), model
        )
        found.append(arrange([_finished(value, zeros, guard) for value in values], zeros))
    return found


def _guard(plan: Plan, tapes: Sequence[QuantumScript], results: Sequence[Result]) -> Tensor | None:
    """A zero that raises where differentiating the derivatives again would be wrong."""
    values = plan.problem.circuit.values
    guards = [ended_trace(values)]
    sent = (x for tape in tapes for op in tape.operations for x in op.data)
    if (
        plan.problem.circuit.is_traced
        and not any(map(is_traced, qml.pytrees.flatten(results[:1])[0]))
        and any(map(is_traced, sent))
    ):
        guards.append(tripwire(list(filter(is_traced, values)), 0, BEYOND_MAX_DIFF))
    elif frozen := plan.expansion.frozen:
        guards.append(tripwire(frozen, 0, FROZEN))
    return total(guards)


def _finished(value: Tensor | None, zeros: Tensor, guard: Tensor | None) -> Tensor:
    is_plain = isinstance(zeros, np.ndarray)
    if value is None:
        value = zeros.copy() if is_plain else zeros.clone()
    elif isinstance(value, float) or value.shape != zeros.shape:
        value = np.asarray(value) if is_plain and not zeros.shape else value + zeros
    return value if guard is None else value + guard
