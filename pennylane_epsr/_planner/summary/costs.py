"""The executions and the noise of a plan, and of parameter-shift on the same circuit."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..bitsets import lowest
from ..calculus.demand import Reversal
from ..records.device import AS_ASKED, BilledExecution, Device
from ..records.measurements import PAULI, Term
from ..schedule.bases import Basis, find_bases
from ..schedule.schedule import Schedule, roundings_of
from ..scheduling import Scheduled


class MethodCost(NamedTuple):
    """The executions for one sample, and the root of the summed model variance."""

    executions: list[BilledExecution]
    noise: float


class CircuitForm(NamedTuple):
    """Executions that differ only in their angles: one's variants, and its readout's CNOTs."""

    circuit: tuple[int, ...]
    readout_cnots: int


class PlanCost(NamedTuple):
    """What a plan costs.

    Attributes:
        epsr: the plan's own. Without shots it counts circuits, as their bases depend on the stacks.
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
    variance = noise.baseline_total * np.mean([1 / shots for shots in _baseline_shots(plan)] or [1])
    return PlanCost(
        epsr=MethodCost(list(_executions(plan)), noise.unit * math.sqrt(_variance(plan))),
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
) -> list[BilledExecution]:
    """What PennyLane makes of one circuit that measures these terms."""

    def execution(is_sampled: bool) -> BilledExecution:
        rounding = device.sample_rounding if is_sampled else device.mean_rounding
        if not shots or rounding == AS_ASKED:
            return BilledExecution(shots, is_sampled)
        asked = shots if device.repeats_rows else [sum(shots)]  # it runs each portion apart
        return BilledExecution(tuple(map(rounding.billed, asked)), is_sampled)

    groups = find_bases(terms, device.joins_outcomes).groups
    return list(map(execution, _are_sampled(terms, device, groups)))


def _are_sampled(terms: tuple[Term, ...], device: Device, groups: int) -> list[bool]:
    """For each of the groups that these terms are measured in, whether it holds no Pauli words."""
    bases = find_bases(terms, device.joins_outcomes).bases
    samples = min(sum(terms[lowest(basis.owns)].kind != PAULI for basis in bases), groups)
    return [True] * samples + [False] * (groups - samples)


def _baseline_shots(plan: Scheduled) -> Sequence[int]:
    """The shots that each of parameter-shift's circuits gets, for each portion.

    If IBM gives a mean more shots than `probs`, the larger count stands for both.
    """
    policy = plan.policy
    roundings = set(roundings_of(plan.schedule.layout, policy.device))
    if not roundings or policy.has_fixed_shots(roundings):
        return policy.shots
    return policy.most_billed(roundings)


def _variance(plan: Scheduled) -> float:
    """Under fixed shots, the noise is that of the shots which are asked for. More may not run."""
    policy = plan.policy
    roundings = set(roundings_of(plan.schedule.layout, policy.device))
    if not (policy.shots and policy.has_fixed_shots(roundings)):
        return plan.schedule.variance
    at_one_shot = plan.schedule.variance * policy.limits(roundings).least
    return at_one_shot * float(np.mean([1 / shots for shots in policy.shots]))


def _executions(plan: Scheduled) -> Iterator[BilledExecution]:
    layout, device = plan.schedule.layout, plan.policy.device
    terms = layout.demand.terms

    def are_sampled(basis: Basis) -> list[bool]:
        if basis.multiplicity == 1:
            return [terms[lowest(basis.owns)].kind != PAULI]
        return _are_sampled(terms, device, basis.multiplicity)

    by_basis = list(map(are_sampled, layout.bases if terms else ()))
    for execution in plan.schedule.executions:
        is_rounded = execution.billed != sum(execution.shots)
        shots = (execution.billed,) if is_rounded else execution.shots
        for is_sampled in by_basis[layout.settings[execution.setting].basis]:
            yield BilledExecution(shots, is_sampled)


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
