"""Derivatives as formulas in outputs, which are weighted sums of shifted terms."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from pennylane_epsr._bridge.frameworks.values import Tensor
from pennylane_epsr._bridge.options import Request

from ..stencils.stencil import Moves
from .baseline import BaselinePlan, baseline_plan
from .chain import Chain, ParameterJets, Problem
from .demand import Demand, Output, Shift, Summand
from .jets import Entry, factorial, scaled, total
from .needs import Quantity, QuantityRule, cheapest_needs


class WeightedOutput(NamedTuple):
    """factor · the output of this index"""

    factor: Tensor
    output: int


@dataclass(frozen=True)
class Expansion:
    """The answer to a problem, but for the values of its outputs.

    Attributes:
        demand: those outputs.
        needs: what each quantity is.
        uses: the outputs that sum to each quantity of each observable.
        frozen: the traced values that went into a rule as plain numbers.
        baseline: what parameter-shift would do.
    """

    entries: Sequence[Entry]
    parameter_jets: ParameterJets
    demand: Demand
    needs: Mapping[Quantity, QuantityRule]
    uses: Mapping[tuple[Quantity, int], list[WeightedOutput]]
    frozen: list[Tensor]
    baseline: BaselinePlan

    @property
    def size(self) -> int:
        """About how many numbers it holds."""
        return 60 * (len(self.demand.variants) + len(self.demand.outputs) + len(self.demand.terms))

    def derivatives(
        self, problem: Problem, outputs: Sequence[Tensor | None]
    ) -> list[list[Tensor | None]]:
        """For each measurement, its derivative for each entry. None is a zero."""

        def lookup(observable: int, replica: int, entry: Entry) -> Tensor | None:
            quantity = Quantity(replica if problem.with_shots else 0, entry)
            uses, size = self.uses.get((quantity, observable), ()), factorial(entry)
            return total([scaled(factor / size, outputs[index]) for factor, index in uses])

        found, formulas, values = [], problem.formulas, problem.circuit.values
        jets = formulas.jets(lookup, lambda monomial: self.parameter_jets.jet(values, monomial).get)
        for jet, (_, _, select) in zip(jets, formulas.each, strict=True):
            own = [scaled(factorial(entry), jet(entry)) for entry in self.entries]
            found.append([v if v is None or select is None else select(v) for v in own])
        return found


def expand(problem: Problem, request: Request) -> Expansion:
    """Choose a rule for each derivative that is needed, and number its shifts and outputs."""
    chain, formulas, entries = Chain.of(problem, request), problem.formulas, problem.entries
    catalogue, reach = formulas.catalogue, chain.chooser.reach
    needs, frozen = cheapest_needs(problem, chain)
    if formulas.has_open_shape and entries and not needs:  # only the device knows that of the zeros
        everything = dict.fromkeys(range(len(catalogue.observables)))
        needs = {Quantity(0, ()): QuantityRule(chain.stencils(()), everything)}

    shifts: dict[tuple[Moves, int], int] = {}
    outputs: list[Output] = []
    uses: dict[tuple[Quantity, int], list[WeightedOutput]] = defaultdict(list)
    for index, (quantity, need) in enumerate(needs.items()):
        for factor, stencil, *_ in need.stencils:
            summands = tuple(
                Summand(c, shifts.setdefault((moves, quantity.replica), len(shifts)), reads)
                for (moves, reads), c in stencil.points.items()
            )
            for observable in need.observables:
                uses[quantity, observable].append(WeightedOutput(factor, len(outputs)))
                outputs.append(Output(observable, summands, index))
    demand = Demand(
        tuple(catalogue.terms),
        tuple(catalogue.observables),
        tuple(Shift(moves, reach.disturbed(moves), replica) for moves, replica in shifts),
        tuple(outputs),
        reach.cones.is_global or request.target.device.reads_measurements,
    )
    baseline = baseline_plan(chain, problem, [quantity.entry for quantity in needs])
    return Expansion(entries, chain.parameter_jets, demand, needs, dict(uses), frozen, baseline)
