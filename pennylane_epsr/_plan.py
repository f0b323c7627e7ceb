"""One plan for every derivative of a tape: the circuit, the calculus and the schedule, in order."""

import warnings
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript

from ._calculus.chain import Curvatures
from ._calculus.expansion import Expansion, expand
from ._calculus.given import Given, without_unshifted
from ._calculus.jets import Entry, total
from ._calculus.readout import Readout
from ._calculus.variables import (
    AUTOMATIC,
    Variable,
    chosen_entries,
    tape_variables,
    with_hessian_shifts,
)
from ._circuit.circuit import Circuit
from ._circuit.prepare import Batch
from ._frameworks.trees import bare
from ._frameworks.tripwires import tripwire
from ._frameworks.values import Tensor, concrete, ended_trace, is_abstract, is_traced, like
from ._options import Options, Wanted
from ._schedule.schedule import Schedule, schedule

BEYOND_MAX_DIFF = (
    "This derivative is of a higher order than the QNode's `max_diff`, so PennyLane would leave "
    "the circuit's part out. Raise `max_diff`, or use epsr_hessian or epsr_derivative."
)
FROZEN = (
    "This derivative cannot be differentiated again: its rule holds only at the present values of "
    "a channel, a grad_recipe or an exponential's coefficients. Use epsr_hessian or "
    "epsr_derivative."
)


class Derivatives(NamedTuple):
    """One measurement's derivative for each entry of a plan, and zeros of their shape."""

    values: list[Tensor]
    zeros: Tensor


@dataclass(frozen=True)
class Plan:
    """The tapes that give some partial derivatives of a prepared tape's measurements."""

    tape: QuantumScript
    options: Options
    circuit: Circuit
    expansion: Expansion
    given: Given | None
    schedule: Schedule

    def nested(self, results: Sequence[Any], arrange: Callable[[list[Tensor], Tensor], Any]) -> Any:
        """`arrange(derivatives, zeros)` for each measurement, nested as the tape's result is."""
        outputs = self.schedule.outputs(results)
        if self.given:
            catalogue, rows = self.expansion.readout.catalogue, _f0_rows(self.tape, self.options)
            outputs = [
                self.given.completed(*pair, catalogue) for pair in zip(outputs, rows, strict=True)
            ]
        guard = self._guard(results)
        return bare(
            [bare([arrange(*own) for own in self._derivatives(row, guard)]) for row in outputs]
        )

    def _derivatives(self, outputs: list[Tensor | None], guard: Tensor | None) -> list[Derivatives]:
        model = next(filter(is_traced, self.circuit.values), None)
        outputs = [None if value is None else like(value, model) for value in outputs]
        seen = {
            output.observable: value.shape
            for output, value in zip(self.expansion.demand.outputs, outputs, strict=True)
            if value is not None
        }
        found = []
        formulas, derivatives = self.expansion.readout.formulas, self.expansion.derivatives(outputs)
        for mp, formula, values in zip(self.tape.measurements, formulas, derivatives, strict=True):
            # A result knows its shape best: `probs()` has as many wires as the device.
            shape = None if formula.select else seen.get(formula.mean[0].observable)
            zeros = like(np.zeros(_shape(self.tape, mp) if shape is None else shape), model)
            found.append(Derivatives([_finished(value, zeros, guard) for value in values], zeros))
        return found

    def _guard(self, results: Sequence[Any]) -> Tensor | None:
        """A zero that raises where differentiating the derivatives again would be wrong."""
        guards = [ended_trace(self.circuit.values)]
        traced = [value for value in self.circuit.values if is_traced(value)]
        sent = (x for tape in self.schedule.tapes for op in tape.operations for x in op.data)
        if (
            traced
            and not any(map(is_traced, qml.pytrees.flatten(results[:1])[0]))
            and any(map(is_traced, sent))
        ):
            guards.append(tripwire(traced, 0, BEYOND_MAX_DIFF))
        elif frozen := self.expansion.chain.chooser.frozen:
            guards.append(tripwire(frozen, 0, FROZEN))
        return total(guards)


def make_plan(
    tape: QuantumScript,
    variables: Sequence[Variable],
    entries: Sequence[Entry],
    options: Options,
    curvatures: Curvatures | None = None,
) -> Plan:
    """The plan for the partial derivatives `entries` of a prepared tape, in these variables."""
    used = {index for entry in entries for index in entry}
    variables = [own if index in used else AUTOMATIC for index, own in enumerate(variables)]
    variables = with_hessian_shifts(variables, entries, options)
    curvatures = curvatures or {}
    moved = {i for slopes in (*(v.slopes for v in variables), *curvatures.values()) for i in slopes}
    with qml.QueuingManager.stop_recording():
        circuit = Circuit.of(tape, moved)
        readout = Readout.of(tape.measurements, circuit, getattr(tape.shots, "weights", None))
        expansion = expand(
            circuit, readout, variables, curvatures, entries, options, bool(tape.shots)
        )
        given = without_unshifted(expansion.demand) if _takes_f0(tape, readout, options) else None
        demand, rng = (given or expansion).demand, partial(_generator, circuit, options)
        scheduled = schedule(
            demand, circuit, readout.catalogue, tape.shots, tape.batch_size, options, rng
        )
    return Plan(tape, options, circuit, expansion, given, scheduled)


def tape_plan(tape: QuantumScript, wanted: Wanted) -> Plan:
    """The plan for derivatives in the trainable parameters of a prepared tape."""
    chosen, entries = chosen_entries(wanted, len(tape.trainable_params))
    if not chosen:
        warnings.warn(
            "Attempted to compute the derivative of a tape with no trainable parameters. Mark some "
            "as trainable in your framework, in `tape.trainable_params` or in `argnum`.",
            stacklevel=2,
        )
    return make_plan(*tape_variables(tape, chosen, wanted.options), entries, wanted.options)


def differentiate(tape: QuantumScript, wanted: Wanted) -> Batch:
    """The shifted tapes of a prepared tape, and the function from their results to derivatives."""
    plan, count = tape_plan(tape, wanted), len(tape.trainable_params)
    # Given tuples of boxes for several measurements, PennyLane's vector-Jacobian product loses
    # the boxes. Given lists, it keeps them.
    is_boxed = len(tape.measurements) > 1 and ended_trace(plan.circuit.values) is not None

    def by_parameter(values: list[Tensor], zeros: Tensor) -> Any:
        found = dict(zip(plan.expansion.entries, values, strict=True))

        def entry(*indices: int) -> Tensor:
            value = found.get(tuple(sorted(indices)))
            return qml.math.zeros_like(zeros) if value is None else value

        if count == 0:
            return np.zeros(0)
        if wanted.is_hessian:
            return bare([bare([entry(i, j) for j in range(count)]) for i in range(count)])
        row = [entry(*[i] * wanted.order) for i in range(count)]
        return row if is_boxed and count > 1 else bare(row)

    return plan.schedule.tapes, partial(plan.nested, arrange=by_parameter)


def _finished(value: Tensor | None, zeros: Tensor, guard: Tensor | None) -> Tensor:
    if value is None:
        value = zeros.copy() if isinstance(zeros, np.ndarray) else zeros.clone()
    elif isinstance(value, float) or value.shape != zeros.shape:
        value = (
            value + zeros if zeros.shape or not isinstance(zeros, np.ndarray) else np.asarray(value)
        )
    return value if guard is None else value + guard


def _shape(tape: QuantumScript, mp: Any) -> tuple[int, ...]:
    batch = () if tape.batch_size is None else (tape.batch_size,)
    return batch + tuple(mp.shape(1, len(mp.wires or tape.wires)))


def _takes_f0(tape: QuantumScript, readout: Readout, options: Options) -> bool:
    """Whether `f0` holds the mean of each observable. It does not for a piece of a batch."""
    written = [id(own.measurement) for own in readout.catalogue.written.values()]
    if options.f0 is None or written != list(map(id, tape.measurements)):
        return False
    return qml.math.ndim(_f0_rows(tape, options)[0][0]) == len(_shape(tape, tape.measurements[0]))


def _f0_rows(tape: QuantumScript, options: Options) -> list[Any]:
    rows = options.f0 if tape.shots.has_partitioned_shots else [options.f0]
    return [(row,) if len(tape.measurements) == 1 else row for row in rows]


def _generator(circuit: Circuit, options: Options) -> np.random.Generator:
    """The random generator for drawing circuits under a small budget."""
    name = "budget" if options.total_shots is None else "total_shots"
    given = f"`{name}` is {getattr(options, name)}"
    if circuit.flags:
        raise ValueError(
            f"{given}, too few for all circuits. But under postselection each of them needs shots, "
            "as the result is a quotient."
        )
    values = [circuit.values[index] for index in sorted(circuit.free)]
    if any(map(is_abstract, values)):
        raise ValueError(
            f"{given}, so circuits are drawn at random, and a compiled function would repeat one "
            f"draw at every call. Raise `{name}`, or take jax.grad of a QNode with "
            "diff_method='epsr', which draws anew."
        )
    if not isinstance(options.seed, int):
        return np.random.default_rng(options.seed)
    # With the parameters in the seed, a training loop does not draw the same circuits forever.
    known = b"".join(concrete(value).tobytes() for value in values)
    return np.random.default_rng([options.seed, zlib.crc32(known)])
