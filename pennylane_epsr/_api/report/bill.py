"""The cost and the noise of some plans, and of parameter-shift on the same circuits."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from pennylane.measurements import Shots

from pennylane_epsr._bridge.gates.cnots import cnots
from pennylane_epsr._bridge.jobs.batches import count_jobs
from pennylane_epsr._bridge.jobs.building import gates_of
from pennylane_epsr._bridge.tapes.planning import TapePlan
from pennylane_epsr._planner.bitsets import lowest, members, set_of, union
from pennylane_epsr._planner.calculus.demand import Reversal
from pennylane_epsr._planner.records.device import AS_ASKED, ShotRounding
from pennylane_epsr._planner.records.measurements import PAULI
from pennylane_epsr._planner.schedule.bases import Grouping, find_bases


class Bill(NamedTuple):
    """A gradient's cost, and the root of its model variance. The last two need shots."""

    executions: int
    jobs: int
    shots: int | None
    noise: float | None


def our_executions(plans: Sequence[TapePlan]) -> list[Shots]:
    """The shots of each execution that the device runs."""
    return [
        shots
        for plan in plans
        for shots in _executions(plan)
        for _ in range(plan.circuit.batch or 1)
    ]


def our_bill(plans: Sequence[TapePlan]) -> Bill:
    """The bill of the plans themselves."""
    return _bill(plans, our_executions(plans), [plan.schedule.variance for plan in plans])


def their_bill(plans: Sequence[TapePlan]) -> Bill:
    """Parameter-shift's, with its terms in qubit-wise commuting groups."""
    executions, variances = [], []
    for plan in plans:
        shots, device = plan.tape.shots, plan.request.target.device
        grouping = _grouping(plan, range(len(plan.expansion.demand.terms)))
        kinds = [plan.expansion.demand.terms[lowest(basis.owns)].kind for basis in grouping.bases]
        samples = sum(kind != PAULI for kind in kinds)
        bases = [device.sample_rounding] * samples + [device.mean_rounding] * (
            grouping.groups - samples
        )
        billed = [_billed(shots, rounding) for rounding in bases]
        executions += billed * (plan.plan.noise.baseline_circuits * (plan.circuit.batch or 1))
        variances.append(plan.plan.noise.baseline_total * np.mean([1 / n for n in shots] or [1]))
    return _bill(plans, executions, variances)


def _billed(shots: Shots, rounding: ShotRounding) -> Shots:
    return Shots(rounding.billed(shots.total_shots)) if shots and rounding != AS_ASKED else shots


def saving(theirs: Bill, ours: Bill) -> float:
    """Their shots over ours at equal variance."""
    if not (ours.shots and ours.noise):
        return math.inf if theirs.shots and theirs.noise else 1.0
    ratio = (theirs.noise or 0) / ours.noise
    return (theirs.shots or 0) / ours.shots * ratio * ratio


def uses_reverse_mode(plans: Sequence[TapePlan]) -> bool:
    """Whether any derivative is read at a cut."""
    return any(plan.schedule.layout.demand.at_cuts for plan in plans)


def growth(plans: Sequence[TapePlan]) -> float:
    """The largest ratio of an execution's two-qubit gates to its circuit's. None counts as one."""
    return max((ratio for plan in plans for ratio in _growths(plan)), default=1.0)


def _growths(plan: TapePlan) -> Iterator[float]:
    layout, variants = plan.schedule.layout, plan.schedule.layout.demand.variants
    plain = sum(gate.cnots for gate in plan.problem.gates)
    alike = {}  # executions that differ only in their angles have the same gates
    for execution in plan.schedule.executions:
        setting = layout.settings[execution.setting]
        held = [variants[index] for index in setting.variants]
        turns = tuple((v.cut, v.term) for v in held if isinstance(v, Reversal))
        alike[turns, layout.bases[setting.basis].readout.gates] = setting.variants
    for (turns, readout), indices in alike.items():
        count = (
            cnots(gates_of(plan.circuit, plan.reversals, variants, [indices])) if turns else plain
        )
        added = sum(clifford.name == "CNOT" for clifford in readout)
        yield max(count + added, 1) / max(plain, 1)


def _bill(plans: Sequence[TapePlan], executions: list[Shots], variances: Sequence[float]) -> Bill:
    jobs = count_jobs(executions, plans[0].request.target.device) if plans else 0
    if not any(plan.tape.shots for plan in plans):
        return Bill(len(executions), jobs, None, None)
    shots = sum(count.total_shots or 0 for count in executions)
    pairs = zip(plans, variances, strict=True)
    noise = math.hypot(*(plan.plan.noise.unit * math.sqrt(variance) for plan, variance in pairs))
    return Bill(len(executions), jobs, shots, noise)


def _executions(plan: TapePlan) -> Iterator[Shots]:
    layout = plan.schedule.layout
    terms = [set_of(column.terms) for column in layout.cells.columns]
    for execution in plan.schedule.executions:
        times = layout.multiplicity
        if not execution.shots:  # a simulator needs no bases, but they are what an execution is
            places = layout.cells.places[layout.cells_in(execution.setting)].tolist()
            times = _grouping(plan, members(union(terms[place] for place in places))).groups
        is_rounded = execution.billed != sum(execution.shots)
        yield from [Shots(execution.billed if is_rounded else execution.shots or None)] * times


def _grouping(plan: TapePlan, indices: Iterable[int]) -> Grouping:
    terms = tuple(plan.schedule.layout.demand.terms[index] for index in indices)
    return find_bases(terms, plan.request.target.device.joins_outcomes)
