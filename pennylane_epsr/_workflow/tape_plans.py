"""The plan of each tape within a given budget, with its bill and its shifted tapes."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pennylane as qml
from pennylane.measurements import VarianceMP
from pennylane.tape import QuantumScript

from pennylane_epsr._devices.mark import derivative_mark
from pennylane_epsr._frameworks.trees import Tapes, unsqueezed
from pennylane_epsr._frameworks.values import Tensor, is_abstract, typical
from pennylane_epsr._gates.copying.rebinding import with_trainable_controls
from pennylane_epsr._gates.reading.hashing import origin_of
from pennylane_epsr._gates.reading.shortcomings import has_measured_square
from pennylane_epsr._planner import (
    CoefficientSizes,
    NoStacks,
    Packing,
    Plan,
    ShotPolicy,
    Spending,
    Wire,
    WordMeansUse,
)
from pennylane_epsr._planner.records import BilledExecution, Problem
from pennylane_epsr._tapes.building import MisshapenStack, tapes_of
from pennylane_epsr._tapes.call import Call, generator_for
from pennylane_epsr._tapes.circuit import Circuit
from pennylane_epsr._tapes.columns import DENSE_WIRES, SPARSE_WIRES, ColumnMeasurer
from pennylane_epsr._tapes.labels import sealed, unsealed
from pennylane_epsr._tapes.options import Options
from pennylane_epsr._tapes.problems import ReadTape
from pennylane_epsr._tapes.results import result_shape
from pennylane_epsr._tapes.reversal import ReversalBuilder
from pennylane_epsr._tapes.stacks import stacking_of

from .meter import executions_of, executions_under_transforms


class BudgetTooSmall(ValueError):
    """The budget of a call cannot give an unbiased result."""


class ShiftedTapes(NamedTuple):
    """A plan's tapes, with what is needed to read their results."""

    tapes: Tapes
    packing: Packing
    measurer: ColumnMeasurer


@dataclass(frozen=True)
class TapePlan:
    """How some partial derivatives of a prepared tape's measurements are found."""

    call: Call
    read: ReadTape
    plan: Plan

    @property
    def tape(self) -> QuantumScript:
        return self.read.tape

    @property
    def problem(self) -> Problem:
        return self.read.problem

    @property
    def circuit(self) -> Circuit:
        return self.read.circuit

    @cached_property
    def packing(self) -> Packing:
        return self.plan.packed(stacking_of(self.tape, self.circuit, self.problem, self.call))

    @cached_property
    def reversals(self) -> ReversalBuilder | None:
        """What builds the executions in reverse, if there are any."""
        reverse_pass = self.plan.reverse_pass
        return reverse_pass and ReversalBuilder(self.circuit, self.read.parts, reverse_pass)

    @property
    def executions(self) -> list[BilledExecution]:
        """The executions for all samples, if no transform and no cache changes the tapes."""
        of_sample = self.plan.cost.epsr.executions
        if not self.tape.shots:
            count = self.packing.exact_executions(self.call.target.device.joins_outcomes)
            of_sample = [BilledExecution(())] * count
        return of_sample * (self.circuit.batch or 1)

    def sent(self) -> list[BilledExecution]:
        """The executions for all samples, below the device's transforms."""
        if self.call.target.transforms is None:
            return self.executions
        by_tape = executions_under_transforms(self.built().tapes, self.call.target)
        return [execution for executions in by_tape for execution in executions]

    def sent_by_baseline(self) -> list[BilledExecution]:
        """Parameter-shift's executions for all samples, below the device's transforms."""
        target, circuits = self.call.target, self.plan.cost.baseline_circuits
        if target.transforms is not None:
            (executions,) = executions_under_transforms([self.tape], target)
        elif self.tape.shots and target.device.samples_sums_apart:
            executions = executions_of([self.tape], target.device)
        else:
            return self.plan.cost.baseline.executions * (self.circuit.batch or 1)
        variances = (mp for mp in self.tape.measurements if isinstance(mp, VarianceMP))
        if any(has_measured_square(mp.obs) for mp in variances):
            circuits += circuits - 1  # each of its shifted circuits runs again, for the squares
        return executions * circuits

    def built(self) -> ShiftedTapes:
        """Build the plan's shifted tapes. Each call gives new tapes."""
        packing, catalogue = self.packing, self.read.measurements.catalogue
        with_shots, target = self.problem.settings.with_shots, self.call.target
        measurer = ColumnMeasurer.of(packing.columns, catalogue, with_shots, self._matrix_wires)
        # The gates that `max_growth` allows bring noise of their own, which no plan foresees.
        may_join = self.problem.settings.cones == "off" or self.read.max_growth > 1
        joins = None if may_join else self.read.joined.joins
        mark = derivative_mark(self.tape.shots, self.read.is_plain, joins)
        if target.device.repeats_rows:
            row = None if self.read.is_plain else self.plan.row
            mark = mark._replace(row=row, origin=origin_of(self.tape))
        if self.read.is_plain and self.call.may_reuse_forward_pass:
            packing = packing.without_branches()  # the cache may hold the unshifted circuit
        with qml.QueuingManager.stop_recording():
            try:
                tapes = tapes_of(packing, self.circuit, self.reversals, measurer, mark)
            except MisshapenStack:
                packing = self.plan.packed(NoStacks())
                tapes = tapes_of(packing, self.circuit, self.reversals, measurer, mark)
        wires = *self.tape.wires, *target.device.wires
        sent = unsealed(tapes, wires)
        if target.joining is not None and not self.circuit.is_traced:
            sent = with_trainable_controls(sent, self.tape)
        return ShiftedTapes(sent, packing, measurer)

    @property
    def _matrix_wires(self) -> int:
        """On how many wires a long sum may become a matrix. Only simulators do that well."""
        if not self.call.target.device.is_simulator:
            return 0
        return DENSE_WIRES if self.circuit.is_traced else SPARSE_WIRES


def plans_within(budget: int | None, reads: Sequence[ReadTape], call: Call) -> list[TapePlan]:
    """A plan for each tape. Without a budget, each tape spends what the other options say."""
    pieces = min(call.pieces, len(reads))
    if budget is None or len(reads) <= 1:
        plans = [_plan(read, call, budget) for read in reads]
    else:
        plans = [_plan(read, call, call.options.budget, pieces) for read in reads]
        shares = _shares(budget, reads, plans)
        if sum(shares) > budget:
            raise BudgetTooSmall(
                f"`budget` is {budget}, which all {len(reads)} tapes of this call must share. An "
                f"unbiased result needs at least {sum(shares)} shots, so no shifted circuit was "
                "sent. Raise the budget."
            )
        triples = zip(reads, plans, shares, strict=True)
        plans = [_plan(read, call, share) if share else plan for read, plan, share in triples]
    return list(map(partial(_tape_plan, call), range(len(reads)), reads, plans))


def least_budget(plans: Sequence[TapePlan]) -> int:
    """The fewest shots that give an unbiased result for all these tapes."""
    return max(sum(_shares(0, [plan.read for plan in plans], [plan.plan for plan in plans])), 1)


def _plan(read: ReadTape, call: Call, budget: int | None, pieces: int = 1) -> Plan:
    tape, device = read.tape, call.target.device
    row = call.rows.get(read.problem.formulas.primitives) if call.rows else None
    options = call.options.on_shots._replace(budget=budget, row=row)
    if read.circuit.discards_shots:  # an execution with few shots might keep none
        options = options._replace(allocation="uniform", matches=False)
    samples = (read.circuit.batch or 1) * pieces
    spending = Spending(
        policy=ShotPolicy(tuple(tape.shots), samples, device, options, device.most_counts),
        sizes=_coefficient_sizes(tape, read, call),
        max_growth=read.max_growth,
        knows_unshifted=_takes_f0(tape, read, call),
        word_means=_word_means_use(read, call),
    )
    return Plan.of(read.problem, spending)


def _shares(budget: int, reads: Sequence[ReadTape], plans: Sequence[Plan]) -> list[int]:
    samples = [read.circuit.batch or 1 for read in reads]
    return Plan.shares(budget, plans, samples, [_bar_to_drawing(read) is None for read in reads])


def _tape_plan(call: Call, place: int, read: ReadTape, plan: Plan) -> TapePlan:
    if plan.is_drawn:
        if reason := _bar_to_drawing(read):
            budget = call.options.budget
            raise ValueError(f"`budget` is {budget}, too few for all circuits. {reason}")
        plan = plan.redrawn(generator_for(call, partial(_fingerprint, read, place)))
    return TapePlan(call, read, plan)


def _word_means_use(read: ReadTape, call: Call) -> WordMeansUse:
    """When a simulator measures the bases of a circuit by `WordMeans`, all in one tape.

    Such tapes cannot be differentiated again. With noise, each tape is dear to simulate.
    """
    device = call.target.device
    footprints = (footprint for gate in read.problem.gates for footprint in gate.kind.footprints)
    if (
        not (device.takes_word_means and read.problem.settings.with_shots)
        or read.circuit.is_traced
        or (call.is_nested and call.options.budget)  # its plans must all be alike
        or read.measurements.catalogue.opaque
        or any(footprint.is_measurement for footprint in footprints)
    ):
        return WordMeansUse.NEVER
    has_noise = device.adds_gates or device.amplitudes_per_wire > 2
    if has_noise and call.options.broadcast is None:
        return WordMeansUse.ALWAYS
    return WordMeansUse.WHERE_WORDS_ARE_MANY


def _coefficient_sizes(tape: QuantumScript, read: ReadTape, call: Call) -> CoefficientSizes:
    parameters = {index for part in read.problem.formulas.parts() for index in part.monomial}
    of_terms = call.coefficients
    return CoefficientSizes(
        tuple((index, abs(typical(read.circuit.values[index]))) for index in sorted(parameters)),
        tuple(of_terms.get(mp.obs) or 1.0 for mp in sealed(tape).measurements) if of_terms else (),
    )


def _takes_f0(tape: QuantumScript, read: ReadTape, call: Call) -> bool:
    """Whether the option `f0` holds the mean of each of this tape's observables.

    It does not if the tape is one piece of a batch.
    """
    if call.options.f0 is None:
        return False
    written = [id(entry.measurement) for entry in read.measurements.catalogue.written]
    if written != list(map(id, tape.measurements)):
        return False
    first = f0_rows(tape, call.options)[0][0]
    shape = result_shape(tape.measurements[0], read.circuit.batch, len(tape.wires))
    return bool(qml.math.ndim(first) == len(shape))


def f0_rows(tape: QuantumScript, options: Options) -> list[Sequence[Tensor]]:
    """The option `f0`, with a row for each portion of the shots and a value for each result."""
    rows = unsqueezed(options.f0, max(tape.shots.num_copies, 1))
    return [unsqueezed(row, len(tape.measurements)) for row in rows]


def _bar_to_drawing(read: ReadTape) -> str | None:
    """The reason why this tape's circuits may not be drawn at random, or None if they may."""
    if read.circuit.kept or read.circuit.discards_shots:
        return (
            "But under postselection each of them needs shots, as the result is a share of those "
            "that are kept."
        )
    if any(map(is_abstract, read.circuit.values)):
        return (
            "They would be drawn at random, and a compiled function would repeat one draw at every "
            "call. Raise it, or take jax.grad of a QNode with diff_method='epsr', which draws anew."
        )
    return None


def _fingerprint(read: ReadTape, place: int) -> list[Tensor]:
    """A circuit's gates, terms and values, in a form that is the same in every process."""
    numbers: dict[Wire, int] = {}

    def numbered(wires: Iterable[Wire]) -> list[int]:
        return [numbers.setdefault(wire, len(numbers)) for wire in wires]

    gates = [(gate.kind.name, numbered(gate.wires)) for gate in read.problem.gates]
    words = (dict(term.word) for term in read.problem.formulas.terms)
    terms = [(numbered(word), list(word.values())) for word in words]
    weights = [observable.weights for observable in read.problem.formulas.observables]
    return [np.array(repr((place, gates, terms, weights))), *read.circuit.values]
