"""How the tape's parameters, and products of them, move with the variables."""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import NamedTuple

from ..records.measurements import Monomial
from ..records.problem import Entry, ParameterValue, Problem
from .jets import Number, expanded, factorial


class ProductCoefficient(NamedTuple):
    """The Taylor coefficient of a product of tape parameters, for one entry."""

    monomial: Monomial
    entry: Entry


class Factor(NamedTuple):
    """constant · some coefficients that a framework traces.

    `value` is what that comes to now, or None if it is unknown until compiled code runs.
    """

    value: float | None
    constant: float
    traced: tuple[ProductCoefficient, ...] = ()

    @classmethod
    def of(cls, number: float) -> "Factor":
        return cls(number, number)

    def times(self, other: "Factor") -> "Factor":
        value = None if self.value is None or other.value is None else self.value * other.value
        return Factor(value, self.constant * other.constant, self.traced + other.traced)

    @property
    def typical(self) -> float:
        """Its size in weighing costs. One that is unknown, or zero only for now, counts as 1."""
        return self.value or 1.0

    @property
    def known(self) -> float:
        """Its value, where a choice of shifts needs that."""
        if self.value is None:
            raise ValueError(
                "A coefficient in an exponential is needed to choose the shifts, but has no value "
                "yet under jax.jit or jax.vmap. Make it a NumPy constant, or differentiate without "
                "them."
            )
        return self.value


ONE = Factor.of(1.0)

# The present value of the tape parameter with this index.
ValueOf = Callable[[int], Number]


class ParameterJets(NamedTuple):
    """The Taylor coefficients, up to `order`, of each tape parameter that moves."""

    coefficients: Mapping[int, dict[Entry, float]]
    order: int

    @classmethod
    def of(cls, problem: Problem) -> "ParameterJets":
        coefficients: dict[int, dict[Entry, float]] = defaultdict(dict)
        for index, variable in enumerate(problem.variables):
            for parameter, slope in variable.slopes:
                coefficients[parameter][index,] = slope
        for entry, curvatures in problem.curvatures:
            for parameter, curvature in curvatures:
                coefficients[parameter][entry] = curvature / factorial(entry)
        return cls(dict(coefficients), max(map(len, problem.entries), default=0))

    def jet(self, value_of: ValueOf, monomial: Monomial) -> dict[Entry, Number]:
        """The Taylor coefficients of a product of parameters."""
        factors = [{(): value_of(i), **self.coefficients.get(i, {})} for i in monomial]
        return expanded(factors, self.order)

    def factors(
        self, values: Mapping[int, ParameterValue], monomial: Monomial
    ) -> dict[Entry, Factor]:
        """The same from records, without the product's own value."""
        if len(monomial) == 1:
            return {e: Factor.of(c) for e, c in self.coefficients.get(monomial[0], {}).items()}

        def number(index: int) -> float:
            value = values[index].value
            return math.nan if value is None else value

        # A NaN in the place of a value shows in each coefficient that depends on it.
        untraced = self.jet(lambda i: math.nan if values[i].is_traced else number(i), monomial)
        factors = {}
        for entry, c in self.jet(number, monomial).items():
            traced = (ProductCoefficient(monomial, entry),)
            if entry and math.isnan(untraced[entry]):
                factors[entry] = Factor(None if math.isnan(c) else c, 1.0, traced)
            elif entry:
                factors[entry] = Factor.of(c)
        return factors

    def evaluated(self, factor: Factor, value_of: ValueOf) -> Number:
        """A factor, as the framework that traces the parameters follows it."""
        product = factor.constant
        for coefficient in factor.traced:
            product = product * self.jet(value_of, coefficient.monomial)[coefficient.entry]
        return product
