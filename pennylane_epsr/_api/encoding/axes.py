"""The frequencies of each input, read from the gates that it moves."""

from collections.abc import Iterator, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript

from pennylane_epsr._bridge.call import Call
from pennylane_epsr._bridge.frameworks.jacobians import vjp
from pennylane_epsr._bridge.frameworks.values import Tensor, as_input, concrete, is_traced
from pennylane_epsr._bridge.gates.reading.numbers import numbers_in, title_of
from pennylane_epsr._bridge.tapes.linearity import is_linear, require_linear_device
from pennylane_epsr._bridge.tapes.prepare import prepare
from pennylane_epsr._bridge.tapes.problems import ReadTape, read_tape
from pennylane_epsr._bridge.tapes.variables import along
from pennylane_epsr._bridge.versions import pipeline
from pennylane_epsr._planner import possible_spectrum
from pennylane_epsr._planner.records import InputAxis, Variable
from pennylane_epsr._rules.checks import MAX_FREQUENCIES, Floats

from ..qnodes.inputs import Inputs
from ..qnodes.trace import QNodeTrace, Untraceable
from .pointwise import Pointwise
from .slopes import WAY_OUT, not_linear_in, trainable_slope_in

# Two traces agree on a slope or an angle within this share of it. It admits single precision.
SAME = 1e-5


def input_axes(pointwise: Pointwise, points: Floats, call: Call) -> list[InputAxis]:
    """Each input's spectrum, from traces at two points. The intervals are left open."""
    first, second = (traced(pointwise, pointwise.argument(point), call) for point in points)
    _require_same_slopes(first, second)
    _require_linear_results(first, pointwise.qnode)
    by_tape = [
        _spectra(tape, concrete(first.jacobian)[rows], call)
        for tape, rows in zip(first.tapes, first.rows, strict=True)
    ]
    axes = []
    for spectra, slopes in (zip(*pairs, strict=True) for pairs in zip(*by_tape, strict=True)):
        spectrum = reduce(lambda one, other: one.union(other, MAX_FREQUENCIES), spectra)
        longest = call.options.max_shift and call.options.max_shift / (max(slopes) or 1.0)
        axes.append(InputAxis(spectrum.bandwidth, spectrum.frequencies, None, longest))
    return axes


def traced(pointwise: Pointwise, point: Tensor, call: Call) -> QNodeTrace:
    """The prepared tapes at a point, with their slopes in the input. Those must be constants."""
    inputs = Inputs.of(
        pointwise.args_with(point), pointwise.kwargs, lambda place, _: place == pointwise.argnum
    )
    qnode, prepared = pointwise.qnode, partial(prepare, target=call.target)
    try:
        trace = QNodeTrace.of(qnode, pipeline(qnode), prepared, inputs, inputs.x)
    except Untraceable:
        raise
    except (AttributeError, RuntimeError, TypeError) as error:
        raise ValueError(
            "`input_derivatives` could not follow the input through the QNode's function. Compute "
            "the angles with the functions of `qml.math` or of your framework, and not with plain "
            "NumPy's."
        ) from error
    if is_traced(trace.jacobian) and (title := _first_traced_slope(trace)):
        raise (not_linear_in if is_traced(point) else trainable_slope_in)(title)
    return trace


def _first_traced_slope(trace: QNodeTrace) -> str | None:
    """The first gate whose slope depends on a traced value, if a gate's own slope does."""
    for place, tape in enumerate(trace.tapes):
        for index in range(len(tape.trainable_params)):

            def parameter(x: Tensor, place: int = place, index: int = index) -> Tensor:
                return 1.0 * trace.build(x).tapes[place].get_parameters()[index]

            value, pull = vjp(parameter, trace.x)
            if is_traced(pull(as_input(np.ones(()), value))):
                return title_of(tape.get_operation(index)[0])
    return None


def _require_same_slopes(first: QNodeTrace, second: QNodeTrace) -> None:
    """A transform or a decomposition can bend an angle, and `detach` can hide its slope."""
    slopes, other_slopes = concrete(first.jacobian), concrete(second.jacobian)
    sizes, other_sizes = ([len(tape) for tape in trace.tapes] for trace in (first, second))
    if sizes != other_sizes or slopes.shape != other_slopes.shape:
        raise not_linear_in("a transform or a decomposition of the circuit")
    step = concrete(second.x) - concrete(first.x)
    for tape, other, rows in zip(first.tapes, second.tapes, first.rows, strict=True):
        changes = dict(zip(tape.trainable_params, slopes[rows] @ step, strict=True))
        for index, slope in enumerate(slopes[rows]):
            if not np.allclose(slope, other_slopes[rows][index], rtol=SAME, atol=1e-12):
                raise not_linear_in(title_of(tape.get_operation(index)[0]))
        for op, before, after, expected in _changes(tape, other, changes):
            if np.any(np.abs(after - before - expected) > SAME * np.maximum(np.abs(before), 1)):
                raise ValueError(
                    f"The input changes {title_of(op)} in a way that no derivative follows, as "
                    f"after `detach` or `float`. {WAY_OUT}"
                )


def _changes(
    tape: QuantumScript, other: QuantumScript, changes: dict[int, float]
) -> Iterator[tuple[Any, Tensor, Tensor, float]]:
    """Each parameter at both points with its expected change, and each setting of a fixed gate."""
    start = 0
    for op, twin in zip(tape.operations, other.operations, strict=True):
        expected = [changes.get(start + slot, 0.0) for slot in range(len(op.data))]
        pairs = zip(numbers_in(op), numbers_in(twin), strict=False)
        for slot, (before, after) in enumerate(pairs):
            if slot < len(expected) or not any(expected):
                yield op, before, after, expected[slot] if slot < len(expected) else 0.0
        start += len(op.data)


def _require_linear_results(trace: QNodeTrace, qnode: qml.QNode) -> None:
    built = trace.built
    if pipeline(qnode) and (
        built.has_trainable_weights or not is_linear((built.originals, built.combine), qnode.device)
    ):
        raise ValueError(
            "A transform on this QNode combines its results non-linearly or with trainable "
            "weights, so the frequencies of the gates do not describe the result. Apply "
            "`input_derivatives` to the QNode without that transform."
        )
    for tape in built.originals:
        require_linear_device(qnode.device, tape)


def _spectra(tape: QuantumScript, jacobian: Floats, call: Call) -> list[tuple[Any, float]]:
    """Each input's spectrum in one tape, and the steepest slope with which it moves an angle."""
    indices = list(tape.trainable_params)
    variables = [Variable(along(indices, column)) for column in jacobian.T]
    # The spectra must hold at all values of the weights, so the weights count as moving too.
    weights = Variable(along(indices, np.ones(len(indices))))
    entries = [(index,) for index in range(len(variables) + 1)]
    read = read_tape(tape, [*variables, weights], entries, call.with_options(tol=0, max_growth=1))
    _require_trigonometric(read, variables, indices)
    spectra = []
    for index in range(len(variables)):
        direction, spectrum = possible_spectrum(read.problem, index)
        if spectrum is None:
            gates = (angle.gate for angle in direction)
            position = next(g for g in gates if not read.problem.gates[g].kind.has_spectrum)
            raise ValueError(
                f"The input enters {title_of(read.circuit.ops[position])}, which has neither a "
                "generator nor `parameter_frequencies`, so its frequencies are unknown."
            )
        spectra.append((spectrum, max(map(abs, direction.values()), default=0.0)))
    return spectra


def _require_trigonometric(
    read: ReadTape, variables: Sequence[Variable], trainable: Sequence[int]
) -> None:
    """Refuse a result that is no sum of waves with fixed frequencies."""
    formulas, circuit = read.problem.formulas, read.circuit
    if formulas.kept is not None or circuit.discards_shots:
        raise ValueError(
            "`input_derivatives` cannot take a postselection, because the result is then a ratio "
            "of two averages. Measure the probabilities of all outcomes, and divide outside."
        )
    if not formulas.is_linear:
        raise ValueError(
            "`input_derivatives` cannot take `qml.var`, because a variance has other frequencies "
            "than the gates. Measure the expval of the observable and of its square instead."
        )
    moved = {parameter for variable in variables for parameter, _ in variable.slopes}
    for monomial, slopes in circuit.angles.items():
        factors = [index for index in monomial if index in moved or index in trainable]
        if len(factors) > 1 and not moved.isdisjoint(monomial):
            refusal = not_linear_in if moved.issuperset(factors) else trainable_slope_in
            raise refusal(title_of(circuit.ops[min(slopes).gate]))
