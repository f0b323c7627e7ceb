"""Which derivatives of which observables the measurements' formulas use."""

import math
from functools import cache
from typing import NamedTuple

from pennylane_epsr._bridge.frameworks.values import Tensor, is_traced

from ..bitsets import Terms, set_of, union
from .chain import Chain, Problem, ScaledStencil
from .jets import Entry


class Quantity(NamedTuple):
    """One derivative of the observables, and the replica whose shots it is estimated from."""

    replica: int
    entry: Entry


class QuantityRule(NamedTuple):
    """The stencils of a quantity, and the observables that they are applied to."""

    stencils: list[ScaledStencil]
    observables: dict[int, None]  # a set that keeps its order


class QuantityRules(NamedTuple):
    """The need of each quantity, and the traced values that went into any rule as plain numbers."""

    each: dict[Quantity, QuantityRule]
    frozen: list[Tensor]

    @property
    def circuits(self) -> int:
        """The number of distinct circuits, before any are shared."""
        stencils = ((q.replica, own.stencil) for q, need in self.each.items() for own in need[0])
        return len({(replica, point.moves) for replica, own in stencils for point in own.points})


def cheapest_needs(problem: Problem, chain: Chain) -> QuantityRules:
    """The needs of a problem, by the way that takes the fewest circuits."""
    needs = _needs(problem, chain, by_gate=False)
    # Arguments that share gates can also share the circuits of a gate-by-gate Hessian.
    if chain.parameter_jets.order == 2 and chain.shares_angles():
        whole, angles = needs.circuits, len(chain.chooser.baseline_rules.costs)
        if angles < whole and math.comb(angles, 2) < whole * len(problem.entries):
            by_gate = _needs(problem, chain, by_gate=True)
            return by_gate if by_gate.circuits < whole else needs
    return needs


def _needs(problem: Problem, chain: Chain, by_gate: bool) -> QuantityRules:
    """Walk through the measurements' formulas, and note each linear result that they use."""
    needs, circuit = QuantityRules({}, []), problem.circuit
    terms = [set_of(own.terms) for own in problem.formulas.catalogue.observables]

    @cache
    def derivative(entry: Entry) -> tuple[list[ScaledStencil], Terms]:
        stencils = chain.stencils(entry, by_gate)
        for own in stencils:
            held = (x for gate in own.stencil.held for x in circuit.ops[gate].data)
            needs.frozen.extend((*own.frozen, *filter(is_traced, held)))
        stencils = [
            own for own in stencils if own.stencil and (is_traced(own.factor) or own.factor)
        ]
        return stencils, union(own.stencil.reads for own in stencils)

    def note(observable: int, replica: int, entry: Entry) -> float | None:
        stencils, reads = derivative(entry)
        if not reads & terms[observable]:
            return None
        quantity = Quantity(replica if problem.with_shots else 0, entry)
        needs.each.setdefault(quantity, QuantityRule(stencils, {})).observables[observable] = None
        return 1.0

    for jet in problem.formulas.jets(
        note, lambda m: chain.parameter_jets.jet(circuit.values, m).get
    ):
        for entry in problem.entries:
            jet(entry)
    return needs
