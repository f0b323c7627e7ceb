"""The longer circuits that `max_growth` allows, and whether they lower the bill."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

from pennylane.measurements import Shots

from pennylane_epsr._bridge.devices.mark import is_derivative
from pennylane_epsr._bridge.frameworks.values import Wire
from pennylane_epsr._bridge.gates.cnots import cnots
from pennylane_epsr._bridge.options import Request

from .bitsets import members
from .caching import remembered
from .calculus.chain import Problem
from .calculus.demand import Demand, Shift
from .calculus.expansion import Expansion
from .calculus.noise import NoiseWeights
from .cones.sweep import UNKNOWN, Support, find_cones
from .reverse.candidates import Directions, offers
from .reverse.cuts import cut_table
from .reverse.elements import NO_ANATOMY, Anatomy, StagedCircuit, anatomy_of
from .schedule.layout import Layout, lay_out
from .schedule.policy import ShotPolicy
from .schedule.schedule import cost_of

# Costs within this factor of each other are equal, as far as the allocation can tell.
EQUAL = 1 + 1e-6

# Without shots, the choice is made as for so many that their rounding does not show.
NOMINAL_SHOTS = 10**6


class GrowthLimit(NamedTuple):
    """How far an execution may grow, as plain data.

    Attributes:
        most: its two-qubit gates.
        spare: how many more those are than the circuit's own.
        staged: the circuit as reverse mode sees it. It is empty where that is not used.
    """

    most: float = 0
    spare: float = 0
    staged: StagedCircuit = NO_ANATOMY.staged


class CandidateLayouts(NamedTuple):
    """Layouts that might be cheaper than the default one."""

    layouts: Sequence[Layout]

    @property
    def size(self) -> int:
        return sum(layout.size for layout in self.layouts)


def allowance_of(problem: Problem, shots: Shots, request: Request) -> tuple[GrowthLimit, Anatomy]:
    """What `max_growth` allows for a circuit with these shots, and its anatomy for reverse mode."""
    circuit, limit = problem.circuit, request.options.max_growth
    if limit == 1 or is_derivative(shots):  # such a circuit may have grown already
        return GrowthLimit(), NO_ANATOMY
    own = cnots(circuit.ops)
    most = math.inf if math.isinf(limit) else math.floor(limit * max(own, 1) + 1e-9)
    is_first = all(len(entry) == 1 for entry in problem.entries) and not request.target.is_nested
    anatomy = anatomy_of(circuit) if is_first else NO_ANATOMY
    return GrowthLimit(most, most - own, anatomy.staged), anatomy


def cheapest_layout(
    problem: Problem,
    demand: Demand,
    expansion: Expansion,
    noise: NoiseWeights,
    policy: ShotPolicy,
    limit: GrowthLimit,
    cones: str,
) -> Layout:
    """The default layout, or one that takes fewer shots or executions, and no more of either."""
    joins_outcomes = policy.device.joins_outcomes
    if not limit.most or demand.is_indivisible or not demand.outputs:
        return lay_out(demand, problem.with_shots, joins_outcomes)
    default = lay_out(demand, True, joins_outcomes)
    may_entangle = problem.with_shots and default.groups > 1 and limit.spare > 0
    arguments = (
        demand,
        _directions(expansion) if demand is expansion.demand else (),
        _reached_wires(problem, demand, cones) if may_entangle else (),
        limit if may_entangle else limit._replace(spare=0),
        cones,
        joins_outcomes,
    )
    found = remembered(("offers", *arguments), lambda: _offers(*arguments))

    policy = policy if policy.shots else policy.nominal(NOMINAL_SHOTS)
    best, first = default, cost_of(default, noise, policy)
    least = first
    for layout in found.layouts:
        price = cost_of(layout, noise, policy)
        is_lower = EQUAL * price.shots < least.shots
        is_shorter = price.shots <= EQUAL * least.shots and price.executions < least.executions
        if (is_lower or is_shorter) and price.executions <= first.executions:
            best, least = layout, price
    return best if problem.with_shots else lay_out(best.demand, False, joins_outcomes)


def _offers(
    demand: Demand,
    directions: Directions,
    wires: tuple[frozenset[Wire], ...],
    limit: GrowthLimit,
    cones: str,
    joins_outcomes: bool,
) -> CandidateLayouts:
    laid_out = partial(lay_out, with_shots=True, joins_outcomes=joins_outcomes)
    layouts: list[Layout] = []
    if directions and limit.staged.readable:
        found = cut_table(limit.staged, demand.terms, cones, limit.most)
        layouts += offers(laid_out(demand), directions, found, limit.most, laid_out)
    for own in [demand, *(layout.demand for layout in layouts)] if limit.spare else ():
        shifts = [
            s._replace(wires=w)
            for s, w in zip(own.variants, wires, strict=False)
            if isinstance(s, Shift)
        ]
        variants = (*shifts, *own.variants[len(shifts) :])
        layout = laid_out(own._replace(variants=variants), spare=limit.spare)
        layouts += (
            [layout] if any(layout.bases[s.basis].readout.gates for s in layout.settings) else []
        )
    return CandidateLayouts(layouts)


def _directions(expansion: Expansion) -> Directions:
    """In the order of the outputs."""
    needs = expansion.needs.values()
    return tuple(own.direction for need in needs for own in need.stencils for _ in need.observables)


def _reached_wires(problem: Problem, demand: Demand, cones: str) -> tuple[frozenset[Wire], ...]:
    """For each shift, the measured wires whose state it can change."""
    wires = list(dict.fromkeys(wire for term in demand.terms for wire, _ in term.word))
    supports = [Support(((wire, UNKNOWN),)) for wire in wires]
    reach = find_cones(problem.circuit.ops, supports, cones).reach
    gates = {move.angle.gate for shift in demand.variants for move in shift.moves}
    reached = {g: [wires[k] for k in members(reach[g] & (1 << len(wires)) - 1)] for g in gates}
    return tuple(
        frozenset(wire for move in shift.moves for wire in reached[move.angle.gate])
        for shift in demand.variants
    )
