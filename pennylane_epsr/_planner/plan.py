"""A plan as the other rooms see it. They ask it questions, and do not read its stages."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pennylane_epsr._rules.checks import Floats

from .budgets import BudgetClaim, shares_of
from .calculus.expansion import expand
from .calculus.jets import Number
from .calculus.parameters import ValueOf
from .packing.stacking import Stacking
from .packing.tapes import Packing
from .records.problem import Problem
from .reverse.cuts import ReversePass
from .scheduling import Scheduled, Spending, plan
from .summary.costs import PlanCost, cost_of_plan
from .summary.rule_summaries import (
    AngleValue,
    RuleSummary,
    baseline_variances,
    entry_noises,
    rules_of_plan,
)


@dataclass(frozen=True)
class Plan:
    """Which executions find some derivatives, what they cost, and how their results combine."""

    _stages: Scheduled

    @classmethod
    def of(cls, problem: Problem, spending: Spending) -> "Plan":
        """The cheapest plan for a problem."""
        return cls(plan(expand(problem), spending))

    @cached_property
    def cost(self) -> PlanCost:
        """Its executions and its noise, beside those of parameter-shift."""
        return cost_of_plan(self._stages)

    def rules(self, value_of: AngleValue) -> list[RuleSummary]:
        """A summary of the rule for each derivative."""
        return rules_of_plan(self._stages, value_of)

    def entry_variances(self, of_baseline: bool) -> Floats:
        """The model variance of each entry, up to one factor. It is ours or parameter-shift's."""
        if of_baseline:
            return np.array(baseline_variances(self._stages))
        noises = np.array(entry_noises(self._stages))
        return (noises / (noises.max(initial=0) or 1)) ** 2

    @property
    def is_drawn(self) -> bool:
        """Whether its executions were drawn at random."""
        return self._stages.schedule.is_drawn

    @property
    def is_matched(self) -> bool:
        """Whether it has the fewest shots for parameter-shift's noise, or no execution at all."""
        schedule = self._stages.schedule
        return not schedule.executions or all(each.is_matched for each in schedule.allocations)

    @property
    def row(self) -> int | None:
        """The shots of one row, if the device repeats rows and the plan has chosen their size."""
        return self._stages.schedule.allocations[0].row

    def redrawn(self, rng: np.random.Generator) -> "Plan":
        """A plan whose executions are drawn holds one fixed draw. This makes a true one."""
        return Plan(self._stages.redrawn(rng))

    @property
    def reverse_pass(self) -> ReversePass | None:
        """What its executions in reverse mode share, if it has any."""
        return self._stages.reverse_pass

    def packed(self, stacking: Stacking) -> Packing:
        """Its executions in tapes."""
        return self._stages.packed(stacking)

    @property
    def observables(self) -> list[int]:
        """The index of the observable behind each output."""
        return [output.observable for output in self._stages.expansion.demand.outputs]

    @property
    def needs_means(self) -> bool:
        """Whether it leaves out the unshifted circuit, whose means the user gave as `f0`."""
        return self._stages.without_unshifted is not None

    def with_means(self, outputs: Sequence[Number], means: Sequence[Number]) -> list[Number]:
        """The outputs of such a plan, completed by the mean of each observable."""
        assert self._stages.without_unshifted is not None
        return self._stages.without_unshifted.completed(outputs, means)

    def derivatives(
        self, outputs: Sequence[Number], value_of: ValueOf, check_share: Callable[[Number], None]
    ) -> list[list[Number | None]]:
        """For each measurement, its derivative for each entry. None stands for a zero."""
        return self._stages.expansion.derivatives(outputs, value_of, check_share)

    @property
    def frozen_gates(self) -> list[int]:
        """The positions of the gates whose rules hold only at their present parameters."""
        return sorted(self._stages.expansion.rules.frozen_gates)

    def frozen_factors(self, value_of: ValueOf) -> list[Number]:
        """The traced factors that went into any rule as plain numbers."""
        return self._stages.expansion.frozen_factors(value_of)

    @staticmethod
    def shares(
        budget: int, plans: Sequence["Plan"], samples: Sequence[int], may_draw: Sequence[bool]
    ) -> list[int]:
        """The shots of several plans that share a budget, each for so many samples.

        The sum is above the budget only if the budget cannot give each plan the least that works.
        """
        stages = [shared._stages for shared in plans]
        return shares_of(budget, list(map(BudgetClaim, stages, samples, may_draw)))
