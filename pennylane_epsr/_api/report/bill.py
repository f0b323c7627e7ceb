"""The cost and the noise of some plans, and of parameter-shift on the same circuits."""

import math
from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from pennylane.measurements import Shots

from pennylane_epsr._bridge.gates.cnots import cnots
from pennylane_epsr._bridge.gates.observables import PAULI
from pennylane_epsr._bridge.jobs.batches import count_jobs
from pennylane_epsr._bridge.jobs.building import gates_of
from pennylane_epsr._bridge.tapes.planning import Plan
from pennylane_epsr._planner.bitsets import lowest, members, set_of, union
from pennylane_epsr._planner.calculus.demand import Reversal
from pennylane_epsr._planner.records.device import AS_ASKED, ShotRounding
from pennylane_epsr._planner.schedule.bases import Grouping, find_bases


class Bill(NamedTuple):
    """A gradient's cost and its summed model variance. Without shots, the last two are None."""

    executions: int
    jobs: int
    shots: int | None
    variance: float | None


def our_executions(plans: Sequence[Plan]) -> list[Shots]:
    """The shots of each execution that the device runs."""
    return [
        shots
        for plan in plans
        for shots in _executions(plan)
        for _ in range(plan.problem.circuit.batch or 1)
    ]


def our_bill(plans: Sequence[Plan]) -> Bill:
    """The bill of the plans themselves."""
    return _bill(plans, our_executions(plans), [plan.schedule.variance for plan in plans])


def their_bill(plans: Sequence[Plan]) -> Bill:
    """Parameter-shift's, with its terms in qubit-wise commuting groups."""
    executions, variances = [], []
    for plan in plans:
        shots, device = plan.tape.shots, plan.request.target.device
        found = _grouping(plan, range(len(plan.expansion.demand.terms)))
        kinds = [plan.expansion.demand.terms[lowest(own.owns)].kind for own in found.bases]
        samples = sum(kind != PAULI for kind in kinds)
        bases = [device.sample_rounding] * samples + [device.mean_rounding] * (
            found.groups - samples
        )
        billed = [_billed(shots, rounding) for rounding in bases]
        executions += billed * (plan.noise.baseline_circuits * (plan.problem.circuit.batch or 1))
        variances.append(plan.noise.baseline_total * np.mean([1 / n for n in shots] or [1]))
    return _bill(plans, executions, variances)


def _billed(shots: Shots, rounding: ShotRounding) -> Shots:
    return Shots(rounding.billed(shots.total_shots)) if shots and rounding != AS_ASKED else shots


def saving(theirs: Bill, ours: Bill) -> float:
    """Their shots over ours at equal variance."""
    their_cost, our_cost = ((bill.shots or 0) * (bill.variance or 0) for bill in (theirs, ours))
    return their_cost / our_cost if our_cost else math.inf if their_cost else 1.0


def uses_reverse_mode(plans: Sequence[Plan]) -> bool:
    """Whether any derivative is read at a cut."""
    return any(plan.schedule.layout.demand.at_cuts for plan in plans)


def growth(plans: Sequence[Plan]) -> float:
    """The largest ratio of an execution's two-qubit gates to its circuit's. None counts as one."""
    return max((ratio for plan in plans for ratio in _growths(plan)), default=1.0)


def _growths(plan: Plan) -> Iterator[float]:
    layout, circuit = plan.schedule.layout, plan.problem.circuit
    own, variants = cache(lambda: cnots(circuit.ops)), layout.demand.variants
    frames = {}  # executions that differ only in their angles have the same gates
    for execution in plan.schedule.executions:
        indices, basis = layout.settings[execution.setting]
        turns = tuple(
            (v.cut, v.term) for v in map(variants.__getitem__, indices) if isinstance(v, Reversal)
        )
        frames[turns, layout.bases[basis].readout.gates] = indices
    for (turns, readout), indices in frames.items():
        if not (turns or readout):
            yield 1.0
            continue
        count = cnots(gates_of(plan.reversals, variants, [indices])) if turns else own()
        yield max(count + sum(gate.name == "CNOT" for gate in readout), 1) / max(own(), 1)


def _bill(plans: Sequence[Plan], executions: list[Shots], variances: Sequence[float]) -> Bill:
    jobs = count_jobs(executions, plans[0].request.target.device) if plans else 0
    if not any(plan.tape.shots for plan in plans):
        return Bill(len(executions), jobs, None, None)
    shots = sum(own.total_shots or 0 for own in executions)
    return Bill(len(executions), jobs, shots, float(sum(variances)))


def _executions(plan: Plan) -> Iterator[Shots]:
    layout = plan.schedule.layout
    terms = [set_of(column.terms) for column in layout.cells.columns]
    for execution in plan.schedule.executions:
        times = layout.multiplicity
        if not execution.shots:  # a simulator needs no bases, but they are what an execution is
            places = layout.cells.places[layout.cells_in(execution.setting)].tolist()
            times = _grouping(plan, members(union(terms[place] for place in places))).groups
        is_rounded = execution.billed != sum(execution.shots)
        yield from [Shots(execution.billed if is_rounded else execution.shots or None)] * times


def _grouping(plan: Plan, indices: Iterable[int]) -> Grouping:
    terms = tuple(plan.schedule.layout.demand.terms[index] for index in indices)
    return find_bases(terms, plan.request.target.device.joins_outcomes)
