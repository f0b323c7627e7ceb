"""A plan's tapes, and the way from their results to its derivatives."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript

from pennylane_epsr._devices.providers import ONE_JOB_HINT, has_many_jobs
from pennylane_epsr._frameworks.guards import derivative_guard
from pennylane_epsr._frameworks.trees import (
    Batch,
    Result,
    Tapes,
    concatenated,
    squeezed,
    unsqueezed,
)
from pennylane_epsr._frameworks.values import (
    Tensor,
    concrete,
    ended_trace,
    is_abstract,
    is_traced,
    like,
    widened,
)
from pennylane_epsr._gates.reading.observables import TermCatalogue
from pennylane_epsr._planner.records import Device
from pennylane_epsr._tapes.call import Call
from pennylane_epsr._tapes.columns import ColumnMeasurer
from pennylane_epsr._tapes.forward import in_pieces
from pennylane_epsr._tapes.results import Shape, outputs_of, result_shape, sample_axes

from .hooks import RUN_HOOK, is_called_from
from .planning import CallPlan, in_parameters, plan_call
from .tape_plans import TapePlan, f0_rows

REVERSE_UNDER_NOISE = (
    "`max_growth` lets this gradient use reverse mode, and the device is noisy. Reverse mode runs "
    "extra gates, whose noise moves the result away from the gradient of the noisy "
    "circuit. Set max_growth=1 to avoid reverse mode."
)
BEYOND_MAX_DIFF = (
    "This derivative is of a higher order than the QNode's `max_diff`, so PennyLane would leave "
    "the circuit's part out. Raise `max_diff`, or use epsr_hessian or epsr_derivative."
)
FROZEN = (
    "This derivative cannot be differentiated again: its rule holds only at the present values of "
    "a channel, a grad_recipe or an exponential's coefficients. Use epsr_hessian or "
    "epsr_derivative."
)

NONE_KEPT = (
    "No shot of a circuit passed the postselection, so the result has no derivative. Use more "
    "shots, or postselect on a likelier outcome."
)

# The modules in which PennyLane multiplies a transform's Jacobian with a framework's factors.
PENNYLANES_PRODUCTS = (
    "pennylane.workflow.jacobian_products",
    "pennylane.gradients.vjp",
    "pennylane.gradients.jvp",
)

# Makes one measurement's result from its derivative for each entry, and zeros of their shape.
Arrange = Callable[[list[Tensor], Tensor], Result]

# Takes the plans of a call, and gives each plan's tapes with the way to its derivatives.
MakeBatches = Callable[[CallPlan, Sequence[Arrange]], list[Batch]]


def differentiate(tape: QuantumScript, call: Call) -> Batch:
    """The shifted tapes of a prepared tape, and the function from their results to derivatives."""
    if call.is_hooked:  # PennyLane's own products are wrong for a batch and for small factors
        raise RUN_HOOK.refusal("takes this derivative without calling")
    has_batch = tape.batch_size and any(map(qml.math.ndim, tape.get_parameters()))
    if has_batch and is_called_from(*PENNYLANES_PRODUCTS):
        raise ValueError(
            "PennyLane's own products with a Jacobian are wrong for a trainable batch. Give the "
            'QNode diff_method="epsr" itself, and not a transform that calls `epsr`.'
        )
    call.warn_of_idle_subsample("a transform has no cotangent to draw by")
    batch = differentiate_all([tape], call, shifted_batches)
    return concatenated([batch], lambda outcomes: outcomes[0][0])


def differentiate_all(tapes: Tapes, call: Call, make_batches: MakeBatches) -> Batch:
    """The shifted tapes of one call, whose tapes share a budget, and the way to their Jacobians."""
    batches = [in_pieces(tape, splits_trainable=False) for tape in tapes]
    pieces, join = concatenated(batches, tuple)
    most = max((len(of_tape) for of_tape, _ in batches), default=1)
    planned = plan_call(pieces, in_parameters, replace(call, pieces=call.pieces * most))
    counts = [len(piece.trainable_params) for piece in pieces]
    arranges = list(map(_by_parameter, planned.plans, counts))
    return concatenated(make_batches(planned, arranges), join)


def shifted_batches(planned: CallPlan, arranges: Sequence[Arrange]) -> list[Batch]:
    """Build each plan's shifted tapes for a device, and warn of what the user should know first.

    `arranges[i]` puts the derivatives of plan i into PennyLane's shape.
    """
    plans, target = planned.plans, planned.call.target
    if target.device.is_noisy and any(plan.plan.reverse_pass for plan in plans):
        target.warn_once(REVERSE_UNDER_NOISE)
    circuits = sum(len(plan.packing.tapes) * (plan.circuit.batch or 1) for plan in plans)
    if has_many_jobs(target.device, circuits):
        target.warn_once(ONE_JOB_HINT)
    return list(map(shifted_batch, plans, arranges))


def blank_batch(plan: TapePlan, arrange: Arrange) -> Batch:
    """No tapes, and a postprocessing function that gives placeholders for a plan's derivatives."""
    return (), partial(_blank, plan, arrange)


def shifted_batch(plan: TapePlan, arrange: Arrange) -> Batch:
    """One plan's shifted tapes and its postprocessing function."""
    tapes, packing, measurer = plan.built()
    # Whoever runs the tapes may change them, so they are not read again afterwards.
    are_traced = plan.circuit.is_traced and any(
        is_traced(x) for tape in tapes for op in tape.operations for x in op.data
    )

    def combine(results: Sequence[Result]) -> Result:
        if plan.circuit.discards_shots:
            _require_kept_shots(results)
        portions = outputs_of(packing, measurer, _leading_axes(plan, measurer, results), results)
        if plan.plan.needs_means:
            catalogue = plan.read.measurements.catalogue
            means = [_means(row, catalogue) for row in f0_rows(plan.tape, plan.call.options)]
            portions = list(map(plan.plan.with_means, portions, means))
        return _nested(plan, portions, _guard(plan, are_traced, results), arrange)

    return tapes, combine


def _blank(plan: TapePlan, arrange: Arrange, _: Sequence[Result]) -> Result:
    """Placeholders for a plan's derivatives. Those that the plan knows to be zero are zero."""
    rng, catalogue = np.random.default_rng(0), plan.read.measurements.catalogue
    device, batch = plan.call.target.device, plan.circuit.batch

    def output(observable: int) -> Tensor:
        terms = catalogue.observables[observable].terms
        if not terms or terms[0] not in catalogue.opaque:
            return rng.uniform(0.4, 0.6, sample_axes(batch))
        wires = len(device.wires or plan.tape.wires)
        shape = result_shape(catalogue.opaque[terms[0]], batch, wires, device.levels)
        return rng.uniform(0.4, 0.6, shape)

    portions = [list(map(output, plan.plan.observables))] * max(plan.tape.shots.num_copies, 1)
    return _nested(plan, portions, _guard(plan, False, ()), arrange)


def _nested(
    plan: TapePlan, portions: list[list[Tensor | None]], guard: Tensor | None, arrange: Arrange
) -> Result:
    """The derivatives for each portion of the shots, nested as the tape's results are."""
    return squeezed([squeezed(_arranged(plan, outputs, guard, arrange)) for outputs in portions])


def _leading_axes(plan: TapePlan, measurer: ColumnMeasurer, results: Sequence[Result]) -> Shape:
    """The axis of the batch, if there is one.

    Whoever runs a bare tape's tapes by hand may also give each number axes of their own, to pass
    many results through the linear map at once.
    """
    if plan.circuit.batch:
        return sample_axes(plan.circuit.batch)
    is_bare = plan.call.target.device == Device()
    has_no_stack = all(len(packed.circuits) == 1 for packed in plan.packing.tapes)
    if not (is_bare and has_no_stack and len(results)) or measurer.outcome_shapes():
        return ()
    first, packed = results[0], plan.packing.tapes[0]
    for count in (len(packed.portions), len(packed.reads)):
        first = unsqueezed(first, count)[0]
    return tuple(qml.math.shape(first))


def _means(f0: Sequence[Tensor], catalogue: TermCatalogue) -> list[Tensor]:
    return [value - written.offset for value, written in zip(f0, catalogue.written, strict=True)]


def _by_parameter(plan: TapePlan, count: int) -> Arrange:
    tape, call = plan.tape, plan.call
    if not plan.problem.entries:
        warnings.warn(
            "Attempted to compute the derivative of a tape with no trainable parameters. Mark some "
            "as trainable in your framework, in `tape.trainable_params` or in `argnum`.",
            stacklevel=2,
        )
    # Given tuples of boxes for several measurements, PennyLane's vector-Jacobian product loses
    # the boxes. Given lists, it keeps them.
    is_boxed = len(tape.measurements) > 1 and ended_trace(plan.circuit.values) is not None

    def arrange(values: list[Tensor], zeros: Tensor) -> Result:
        value_of = dict(zip(plan.problem.entries, values, strict=True))

        def entry(*indices: int) -> Tensor:
            value = value_of.get(tuple(sorted(indices)))
            return qml.math.zeros_like(zeros) if value is None else value

        if count == 0:
            return np.zeros(0)
        if call.is_hessian:
            return squeezed([squeezed([entry(i, j) for j in range(count)]) for i in range(count)])
        row = [entry(*[i] * call.order) for i in range(count)]
        return row if is_boxed and count > 1 else squeezed(row)

    return arrange


def _arranged(
    plan: TapePlan, outputs: list[Tensor | None], guard: Tensor | None, arrange: Arrange
) -> list[Result]:
    circuit, formulas = plan.circuit, plan.problem.formulas
    model = widened(next(filter(is_traced, circuit.values))) if circuit.is_traced else None
    outputs = [None if value is None else like(value, model) for value in outputs]
    pairs = zip(plan.plan.observables, outputs, strict=True)
    seen = {observable: value.shape for observable, value in pairs if value is not None}
    derivatives = plan.plan.derivatives(outputs, circuit.value_of, _check_share)
    arranged = []
    for index, mp in enumerate(plan.tape.measurements):
        values, select = derivatives[index], plan.read.measurements.selections[index]
        shape = result_shape(mp, circuit.batch, len(plan.tape.wires))
        if select is not None:
            values = [None if value is None else select(value) for value in values]
        else:  # only a result tells how many outcomes `probs` has, as wires may be qutrits
            shape = seen.get(formulas.each[index].mean[0].observable, shape)
        zeros = like(np.zeros(shape), model)
        arranged.append(arrange([_finished(value, zeros, guard) for value in values], zeros))
    return arranged


def _check_share(share: Tensor | None) -> None:
    if share is not None and not is_abstract(share) and concrete(share) < 1e-14:
        raise ValueError(NONE_KEPT)


def _require_kept_shots(results: Sequence[Result]) -> None:
    """A device answers with NaN where a postselection has discarded every shot."""
    values = [value for value in qml.pytrees.flatten(results)[0] if not is_abstract(value)]
    if any(np.isnan(concrete(value)).any() for value in values):
        raise ValueError(NONE_KEPT)


def _guard(plan: TapePlan, are_tapes_traced: bool, results: Sequence[Result]) -> Tensor | None:
    """A zero that raises where differentiating the derivatives again would be wrong."""
    values = plan.circuit.values
    guards = [ended_trace(values)]
    if are_tapes_traced and not any(map(is_traced, qml.pytrees.flatten(results[:1])[0])):
        guards.append(derivative_guard(list(filter(is_traced, values)), 0, BEYOND_MAX_DIFF))
    elif frozen := _frozen(plan):
        guards.append(derivative_guard(frozen, 0, FROZEN))
    present = [guard for guard in guards if guard is not None]
    return sum(present[1:], present[0]) if present else None


def _frozen(plan: TapePlan) -> list[Tensor]:
    """The traced values that a rule has used as plain numbers, so that it holds only at them."""
    circuit = plan.circuit
    factors = plan.plan.frozen_factors(circuit.value_of)
    held = [value for gate in plan.plan.frozen_gates for value in circuit.ops[gate].data]
    return list(filter(is_traced, factors + held))


def _finished(value: Tensor | None, zeros: Tensor, guard: Tensor | None) -> Tensor:
    is_array = isinstance(zeros, np.ndarray)
    if value is None:
        value = zeros.copy() if is_array else zeros.clone()
    elif isinstance(value, float) or value.shape != zeros.shape:
        value = np.asarray(value) if is_array and not zeros.shape else value + zeros
    return value if guard is None else value + guard
