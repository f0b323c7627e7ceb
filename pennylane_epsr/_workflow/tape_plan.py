"""The plan of one tape, and the shifted tapes that carry it out."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import pennylane as qml
from pennylane.tape import QuantumScript

from pennylane_epsr._devices.mark import derivative_mark
from pennylane_epsr._frameworks.trees import Tapes
from pennylane_epsr._planner import NoStacks, Packing, Plan
from pennylane_epsr._planner.records import BilledExecution, Problem
from pennylane_epsr._tapes.building import MisshapenStack, tapes_of
from pennylane_epsr._tapes.call import Call
from pennylane_epsr._tapes.circuit import Circuit
from pennylane_epsr._tapes.columns import DENSE_WIRES, SPARSE_WIRES, ColumnMeasurer
from pennylane_epsr._tapes.labels import unsealed
from pennylane_epsr._tapes.problems import ReadTape
from pennylane_epsr._tapes.reversal import ReversalBuilder
from pennylane_epsr._tapes.stacks import stacking_of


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

    def built(self) -> ShiftedTapes:
        """New tapes for the device."""
        packing, catalogue = self.packing, self.read.measurements.catalogue
        with_shots, target = self.problem.settings.with_shots, self.call.target
        measurer = ColumnMeasurer.of(packing.columns, catalogue, with_shots, self._matrix_wires)
        # The gates that `max_growth` allows bring noise of their own, which no plan foresees.
        may_join = self.problem.settings.cones == "off" or self.read.max_growth > 1
        joins = None if may_join else self.read.joined.joins
        mark = derivative_mark(self.tape.shots, target.is_plain, joins)
        with qml.QueuingManager.stop_recording():
            try:
                tapes = tapes_of(packing, self.circuit, self.reversals, measurer, mark)
            except MisshapenStack:
                packing = self.plan.packed(NoStacks())
                tapes = tapes_of(packing, self.circuit, self.reversals, measurer, mark)
        wires = *self.tape.wires, *target.device.wires
        return ShiftedTapes(unsealed(tapes, wires), packing, measurer)

    @property
    def _matrix_wires(self) -> int:
        """On how many wires a long sum may become a matrix. Only simulators do that well."""
        if not self.call.target.device.is_simulator:
            return 0
        return DENSE_WIRES if self.circuit.is_traced else SPARSE_WIRES
