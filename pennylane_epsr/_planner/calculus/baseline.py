"""Parameter-shift's plan for the same problem, for the default spend and the report."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from ..records.gates import Angle
from ..records.problem import Entry, Problem
from .chain import Chain


class BaselinePlan(NamedTuple):
    """What parameter-shift would run.

    Attributes:
        circuits: the number of its circuits.
        angles: the number of angles that they shift.
        variances: its model variance for each entry, at one shot and for one term.
        flaws: the angles that it cannot shift well, and why.
    """

    circuits: int
    angles: int
    variances: Mapping[Entry, float]
    flaws: Sequence[tuple[Angle, str]]


def baseline_plan(chain: Chain, problem: Problem, needed: Sequence[Entry]) -> BaselinePlan:
    """The plan for a problem whose formulas use the entries `needed`, once for each replica."""
    baseline_rules, order = chain.chooser.baseline_rules, chain.parameter_jets.order

    def variance(entry: Entry) -> float:
        if not 0 < len(entry) <= 2:  # it has no derivative past order 2
            return math.inf if entry else 1.0
        u, *v = (chain.direction((index,), is_typical=True) for index in entry)
        return baseline_rules.second(u, *v) if v else baseline_rules.first(u)

    circuits = baseline_rules.circuits(baseline_rules.costs, order) if order in (1, 2) else 0
    # It reads the first derivatives in an observable's coefficients from the forward pass.
    if order != 1 or not problem.formulas.is_linear:
        circuits += needed.count(())
    by_angle = sorted(baseline_rules.costs.items())
    flaws = [(angle, costs[0].flaw) for angle, costs in by_angle if costs and costs[0].flaw]
    angles = sum(bool(costs and costs[0].circuits) for _, costs in by_angle)
    ratio = problem.inner_sums.variance_ratio if problem.inner_sums else 1.0
    variances = {entry: ratio * variance(entry) for entry in {*problem.entries, *needed}}
    return BaselinePlan(circuits, angles, variances, flaws)
