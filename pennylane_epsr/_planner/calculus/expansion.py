"""Derivatives as formulas in outputs, which are weighted sums of shifted terms."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ..caching import cached_call
from ..records.measurements import Monomial
from ..records.problem import Entry, Problem
from ..stencils.stencil import Moves
from .baseline import BaselinePlan, baseline_plan
from .chain import Chain
from .demand import Demand, Output, Shift, Summand
from .formulas import measurement_jets
from .jets import Jet, Number, factorial, scaled, total
from .needs import Quantity, QuantityRule, QuantityRules, cheapest_rules
from .parameters import Factor, ParameterJets, ValueOf

# Shots are weighed by the squares of a rule's coefficients.
LARGEST_COEFFICIENT = 1e100


class WeightedOutput(NamedTuple):
    """factor · the output of this index"""

    factor: Factor
    output: int


@dataclass(frozen=True, eq=False)
class Expansion:
    """The answer to a problem, but for the values of its outputs. It is never changed.

    Attributes:
        demand: those outputs.
        rules: what each quantity is.
        uses: the outputs that sum to each quantity of each observable.
        baseline: what parameter-shift would do.
        is_cacheable: as for the problem.
    """

    problem: Problem
    parameter_jets: ParameterJets
    demand: Demand
    rules: QuantityRules
    uses: Mapping[tuple[Quantity, int], list[WeightedOutput]]
    baseline: BaselinePlan
    is_cacheable: bool

    @property
    def size(self) -> int:
        """About how many numbers it holds."""
        records = len(self.demand.variants) + len(self.demand.outputs) + len(self.demand.terms)
        kinds = {gate.kind for gate in self.problem.gates}
        return 60 * records + 2 * sum(kind.matrix_entries for kind in kinds)

    def frozen_factors(self, value_of: ValueOf) -> list[Number]:
        """The traced factors that went into any rule as plain numbers."""
        return [self.parameter_jets.evaluated(f, value_of) for f in self.rules.frozen_factors]

    def derivatives(
        self,
        outputs: Sequence[Number | None],
        value_of: ValueOf,
        check_share: Callable[[Number], None] = lambda _: None,
    ) -> list[list[Number | None]]:
        """For each measurement, its derivative for each entry. None is a zero.

        `check_share` sees the share of the shots that a postselection keeps, before it divides.
        """
        problem, parameter_jets = self.problem, self.parameter_jets

        def lookup(observable: int, replica: int, entry: Entry) -> Number | None:
            quantity = Quantity(replica if problem.settings.with_shots else 0, entry)
            addends = []
            for use in self.uses.get((quantity, observable), ()):
                factor = parameter_jets.evaluated(use.factor, value_of) / factorial(entry)
                addends.append(scaled(factor, outputs[use.output]))
            return total(addends)

        def monomial_jet(monomial: Monomial) -> Jet:
            return parameter_jets.jet(value_of, monomial).get

        def checked(share: Jet) -> Jet:
            check_share(share(()))
            return share

        return [
            [scaled(factorial(entry), jet(entry)) for entry in problem.entries]
            for jet in measurement_jets(problem.formulas, lookup, monomial_jet, checked)
        ]


def expand(problem: Problem) -> Expansion:
    """Choose a rule for each derivative that is needed, and number its shifts and outputs."""
    try:
        return cached_call(_expanded, problem, is_kept=lambda expansion: expansion.is_cacheable)
    except OverflowError as error:
        raise ValueError(
            f"The rule for a derivative of order {max(map(len, problem.entries))} has coefficients "
            "whose squares are beyond double precision: they grow as a generator's size to that "
            "power. Lower the order, or move a factor from the generator into its parameter."
        ) from error


def _expanded(problem: Problem) -> Expansion:
    chain, formulas = Chain.of(problem), problem.formulas
    rules = cheapest_rules(problem, chain)
    if formulas.has_open_shape and problem.entries and not rules.each:
        # Only the device knows the shape of the zeros.
        everything = dict.fromkeys(range(len(formulas.observables)))
        rules.each[Quantity(0, ())] = QuantityRule(chain.stencils(()), everything)

    shifts: dict[tuple[Moves, int], int] = {}
    outputs: list[Output] = []
    uses: dict[tuple[Quantity, int], list[WeightedOutput]] = defaultdict(list)
    for index, (quantity, rule) in enumerate(rules.each.items()):
        for addend in rule.stencils:
            largest = max(map(abs, addend.stencil.points.values()), default=0)
            if problem.settings.with_shots and largest > LARGEST_COEFFICIENT:
                raise OverflowError
            summands = tuple(
                Summand(
                    c, shifts.setdefault((point.moves, quantity.replica), len(shifts)), point.reads
                )
                for point, c in addend.stencil.points.items()
            )
            for observable in rule.observables:
                uses[quantity, observable].append(WeightedOutput(addend.factor, len(outputs)))
                outputs.append(Output(observable, summands, index))
    reach = chain.chooser.reach
    demand = Demand(
        formulas.terms,
        formulas.observables,
        tuple(Shift(moves, reach.disturbed(moves), replica) for moves, replica in shifts),
        tuple(outputs),
        reach.cones.is_global or problem.settings.is_indivisible,
        samplings=problem.samplings,
    )
    baseline = baseline_plan(chain, problem, [quantity.entry for quantity in rules.each])
    return Expansion(
        problem, chain.parameter_jets, demand, rules, dict(uses), baseline, problem.is_cacheable
    )
