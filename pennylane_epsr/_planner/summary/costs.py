"""The executions and the noise of a plan, and of parameter-shift on the same circuit."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..bitsets import lowest, members, set_of, union
from ..calculus.demand import Reversal
from ..records.device import AS_ASKED, Device
from ..records.measurements import PAULI, Term
from ..schedule.bases import find_bases
from ..schedule.schedule import Schedule
from ..scheduling import Scheduled

# The billed shots of an execution, for each portion. There are none without shots.
BilledShots = tuple[int, ...]


class MethodCost(NamedTuple):
    """The executions for one sample, and the root of the summed model variance."""

    executions: list[BilledShots]
    noise: float


class CircuitForm(NamedTuple):
    """Executions that differ only in their angles: one's variants, and its readout's CNOTs."""

    circuit: tuple[int, ...]
    readout_cnots: int


class PlanCost(NamedTuple):
    """What a plan costs.

    Attributes:
        baseline: parameter-shift's cost, with its terms in qubit-wise commuting groups.
        baseline_circuits: the number of its circuits, each of which runs in all those groups.
        moved_angles: the number of angles that it shifts.
        flaws: what parameter-shift does wrong, as in "has no shift rule for", with the gate's name.
    """

    epsr: MethodCost
    baseline: MethodCost
    baseline_circuits: int
    moved_angles: int
    flaws: list[str]
    forms: list[CircuitForm]


def cost_of_plan(plan: Scheduled) -> PlanCost:
    """The cost of a plan."""
    noise, policy, gates = plan.noise, plan.policy, plan.expansion.problem.gates
    one_circuit = executions_to_measure(plan.expansion.demand.terms, policy.shots, policy.device)
    variance = noise.baseline_total * np.mean([1 / shots for shots in policy.shots] or [1])
    return PlanCost(
        epsr=MethodCost(list(_executions(plan)), noise.unit * math.sqrt(plan.schedule.variance)),
        baseline=MethodCost(
            one_circuit * noise.baseline_circuits, noise.unit * math.sqrt(variance)
        ),
        baseline_circuits=noise.baseline_circuits,
        moved_angles=plan.expansion.baseline.angles,
        flaws=[f"{flaw} {gates[a.gate].kind.name}" for a, flaw in plan.expansion.baseline.flaws],
        forms=_forms(plan.schedule),
    )


def executions_to_measure(
    terms: tuple[Term, ...], shots: tuple[int, ...], device: Device
) -> list[BilledShots]:
    """What PennyLane makes of one circuit that measures these terms."""
    grouping = find_bases(terms, device.joins_outcomes)
    samples = sum(terms[lowest(basis.owns)].kind != PAULI for basis in grouping.bases)
    roundings = [device.sample_rounding] * samples
    roundings += [device.mean_rounding] * (grouping.groups - samples)
    return [
        (rounding.billed(sum(shots)),) if shots and rounding != AS_ASKED else shots
        for rounding in roundings
    ]


def _executions(plan: Scheduled) -> Iterator[BilledShots]:
    layout = plan.schedule.layout
    of_columns = [set_of(column.terms) for column in layout.cells.columns]
    for execution in plan.schedule.executions:
        times = layout.multiplicity
        if not execution.shots:  # a simulator needs no bases, but they are what an execution is
            places = layout.cells.places[layout.cells_in(execution.setting)].tolist()
            indices = members(union(of_columns[place] for place in places))
            terms = tuple(layout.demand.terms[index] for index in indices)
            times = find_bases(terms, plan.policy.device.joins_outcomes).groups
        is_rounded = execution.billed != sum(execution.shots)
        yield from [(execution.billed,) if is_rounded else execution.shots] * times


def _forms(schedule: Schedule) -> list[CircuitForm]:
    layout, forms = schedule.layout, {}
    for execution in schedule.executions:
        setting = layout.settings[execution.setting]
        held = [layout.demand.variants[index] for index in setting.variants]
        turns = tuple((v.cut, v.term) for v in held if isinstance(v, Reversal))
        readout = layout.bases[setting.basis].readout.gates
        cnots = sum(clifford.name == "CNOT" for clifford in readout)
        forms[turns, cnots] = CircuitForm(setting.variants, cnots)
    return list(forms.values())
