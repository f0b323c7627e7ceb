"""Which derivatives of which observables the measurements' formulas use."""

import math
from functools import cache
from typing import NamedTuple

from ..bitsets import Terms, set_of, union
from ..records.measurements import Monomial
from ..records.problem import Entry, Problem
from .chain import Chain, ScaledStencil
from .formulas import measurement_jets
from .jets import Jet
from .parameters import Factor


class Quantity(NamedTuple):
    """One derivative of the observables, and the replica whose shots it is estimated from."""

    replica: int
    entry: Entry


class QuantityRule(NamedTuple):
    """The stencils of a quantity, and the observables that they are applied to."""

    stencils: list[ScaledStencil]
    observables: dict[int, None]  # a set that keeps its order


class QuantityRules(NamedTuple):
    """The rule of each quantity.

    Attributes:
        frozen_factors: the traced factors that went into any rule as plain numbers.
        frozen_gates: the gates whose present parameters did.
    """

    each: dict[Quantity, QuantityRule]
    frozen_factors: list[Factor]
    frozen_gates: set[int]

    @property
    def circuits(self) -> int:
        """The number of distinct circuits, before any are shared."""
        return len(
            {
                (quantity.replica, point.moves)
                for quantity, rule in self.each.items()
                for scaled in rule.stencils
                for point in scaled.stencil.points
            }
        )


def cheapest_rules(problem: Problem, chain: Chain) -> QuantityRules:
    """The rules of a problem, by the way that takes the fewest circuits."""
    rules = _rules(problem, chain, by_gate=False)
    # Arguments that share gates can also share the circuits of a gate-by-gate Hessian.
    if chain.parameter_jets.order == 2 and chain.shares_angles():
        whole, angles = rules.circuits, len(chain.chooser.baseline_rules.costs)
        if angles < whole and math.comb(angles, 2) < whole * len(problem.entries):
            by_gate = _rules(problem, chain, by_gate=True)
            return by_gate if by_gate.circuits < whole else rules
    return rules


def _rules(problem: Problem, chain: Chain, by_gate: bool) -> QuantityRules:
    """Walk through the measurements' formulas, and note each linear result that they use."""
    rules = QuantityRules({}, [], set())
    terms = [set_of(observable.terms) for observable in problem.formulas.observables]

    @cache
    def derivative(entry: Entry) -> tuple[list[ScaledStencil], Terms]:
        stencils = []
        for scaled in chain.stencils(entry, by_gate):
            rules.frozen_factors.extend(scaled.frozen)
            rules.frozen_gates.update(scaled.stencil.held)
            if scaled.stencil and (scaled.factor.traced or scaled.factor.value):
                stencils.append(scaled)
        return stencils, union(scaled.stencil.reads for scaled in stencils)

    def note(observable: int, replica: int, entry: Entry) -> float | None:
        stencils, reads = derivative(entry)
        if not reads & terms[observable]:
            return None
        quantity = Quantity(replica if problem.settings.with_shots else 0, entry)
        rules.each.setdefault(quantity, QuantityRule(stencils, {})).observables[observable] = None
        return 1.0

    def monomial_jet(monomial: Monomial) -> Jet:
        """Only which of its coefficients are None matters here."""
        return chain.parameter_jets.jet(lambda _: 1.0, monomial).get

    for jet in measurement_jets(problem.formulas, note, monomial_jet):
        for entry in problem.entries:
            jet(entry)
    return rules
