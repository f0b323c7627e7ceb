"""The longer circuits that `max_growth` allows, and whether they lower the bill."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

from .bitsets import members
from .caching import cached_call
from .calculus.demand import Demand, Shift
from .calculus.expansion import Expansion
from .calculus.noise import NoiseWeights
from .cones.sweep import find_cones
from .paulis.tableau import Wire
from .records.gates import UNKNOWN
from .records.measurements import Support
from .records.problem import Problem
from .reverse.candidates import Directions, reverse_layouts
from .reverse.cuts import cut_table
from .reverse.elements import StagedCircuit, staged_circuit
from .schedule.layout import Layout, lay_out, new_layout
from .schedule.policy import ShotPolicy
from .schedule.schedule import cost_of

# Costs within this factor of each other are equal, as far as the allocation can tell.
EQUAL = 1 + 1e-6

# Without shots, the choice is made as for so many that their rounding does not show.
NOMINAL_SHOTS = 10**6


class GrowthLimit(NamedTuple):
    """How far an execution may grow.

    Attributes:
        most: its two-qubit gates.
        spare: how many more those are than the circuit's own.
        staged: the circuit as reverse mode sees it. It is empty where that is not used.
    """

    most: float = 0
    spare: float = 0
    staged: StagedCircuit = StagedCircuit()

    @classmethod
    def of(cls, problem: Problem, max_growth: float) -> "GrowthLimit":
        if max_growth == 1:
            return cls()
        count = sum(gate.cnots for gate in problem.gates)
        most = math.inf if math.isinf(max_growth) else math.floor(max_growth * max(count, 1) + 1e-9)
        angles = (angle for _, slopes in problem.angles for angle, _ in slopes)
        return cls(most, most - count, staged_circuit(problem.gates, angles))


class CandidateLayouts(NamedTuple):
    """Layouts that might be cheaper than the default one."""

    layouts: Sequence[Layout]

    @property
    def size(self) -> int:
        return sum(layout.size for layout in self.layouts)


def cheapest_layout(
    expansion: Expansion,
    demand: Demand,
    noise: NoiseWeights,
    policy: ShotPolicy,
    limit: GrowthLimit,
) -> Layout:
    """The default layout, or one that takes fewer shots or executions, and no more of either.

    `demand` is that of the expansion, or what is left of it without the unshifted circuit.
    """
    settings, joins_outcomes = expansion.problem.settings, policy.device.joins_outcomes
    if not limit.most or demand.is_indivisible or not demand.outputs:
        return lay_out(demand, settings.with_shots, joins_outcomes)
    default = lay_out(demand, True, joins_outcomes)
    may_entangle = settings.with_shots and default.groups > 1 and limit.spare > 0
    candidates = cached_call(
        _candidates,
        demand,
        _directions(expansion) if demand is expansion.demand else (),
        _reached_wires(expansion.problem, demand) if may_entangle else (),
        limit if may_entangle else limit._replace(spare=0),
        settings.cones,
        joins_outcomes,
    )

    policy = policy if policy.shots else policy.nominal(NOMINAL_SHOTS)
    best, default_cost = default, cost_of(default, noise, policy)
    least = default_cost
    for layout in candidates.layouts:
        cost = cost_of(layout, noise, policy)
        is_lower = EQUAL * cost.shots < least.shots
        is_shorter = cost.shots <= EQUAL * least.shots and cost.executions < least.executions
        if (is_lower or is_shorter) and cost.executions <= default_cost.executions:
            best, least = layout, cost
    return best if settings.with_shots else lay_out(best.demand, False, joins_outcomes)


def _candidates(
    demand: Demand,
    directions: Directions,
    wires: tuple[frozenset[Wire], ...],
    limit: GrowthLimit,
    cones: str,
    joins_outcomes: bool,
) -> CandidateLayouts:
    laid_out = partial(new_layout, with_shots=True, joins_outcomes=joins_outcomes)
    layouts: list[Layout] = []
    if directions and limit.staged.readable:
        table = cut_table(limit.staged, demand.terms, cones, limit.most)
        default = lay_out(demand, True, joins_outcomes)
        layouts += reverse_layouts(default, directions, table, limit.most, laid_out)
    for plain in [demand, *(layout.demand for layout in layouts)] if limit.spare else ():
        layout = laid_out(_with_wires(plain, wires), spare=limit.spare)
        if any(layout.bases[setting.basis].readout.gates for setting in layout.settings):
            layouts.append(layout)
    return CandidateLayouts(layouts)


def _with_wires(demand: Demand, wires: Sequence[frozenset[Wire]]) -> Demand:
    """The demand, with the wires that each shift reaches. Its reversals follow its shifts."""
    pairs = zip(demand.variants, wires, strict=False)
    shifts = [shift._replace(wires=reached) for shift, reached in pairs if isinstance(shift, Shift)]
    return demand._replace(variants=(*shifts, *demand.variants[len(shifts) :]))


def _directions(expansion: Expansion) -> Directions:
    """In the order of the outputs."""
    return tuple(
        addend.direction
        for rule in expansion.rules.each.values()
        for addend in rule.stencils
        for _ in rule.observables
    )


def _reached_wires(problem: Problem, demand: Demand) -> tuple[frozenset[Wire], ...]:
    """For each shift, the measured wires whose state it can change."""
    wires = list(dict.fromkeys(wire for term in demand.terms for wire, _ in term.word))
    supports = tuple(Support(((wire, UNKNOWN),)) for wire in wires)
    reach = find_cones(problem.gates, supports, problem.settings.cones).reach
    gates = {move.angle.gate for shift in demand.variants for move in shift.moves}
    every = (1 << len(wires)) - 1
    reached = {gate: [wires[k] for k in members(reach[gate] & every)] for gate in gates}
    return tuple(
        frozenset(wire for move in shift.moves for wire in reached[move.angle.gate])
        for shift in demand.variants
    )
