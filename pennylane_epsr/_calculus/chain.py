"""The chain rule, from the variables through the tape's parameters to the gates' angles."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

from .._circuit.circuit import Circuit
from .._frameworks.values import Tensor, concrete, is_abstract, is_traced, widened
from .._operators.terms import Monomial
from .._spectra.gates import Angle, Direction
from .chooser import Chooser
from .jets import Entry, expanded, factorial
from .stencil import UNSHIFTED, Stencil
from .variables import AUTOMATIC, Variable

# For a second-order entry, the second derivative of each tape parameter that has one.
Curvatures = Mapping[Entry, Mapping[int, float]]


class Scaled(NamedTuple):
    """factor · stencil. The factor may be traced."""

    factor: Tensor
    stencil: Stencil


@dataclass(frozen=True)
class Chain:
    """The derivatives, up to `order`, of any result that is linear in the circuit's state.

    Attributes:
        motion: the Taylor coefficients of each tape parameter that moves.
        moving: for each entry, the Taylor coefficient of each monomial that angles follow.
    """

    circuit: Circuit
    chooser: Chooser
    variables: Sequence[Variable]
    order: int
    motion: Mapping[int, dict[Entry, float]]
    moving: dict[Entry, dict[Monomial, Tensor]]

    @classmethod
    def of(
        cls,
        circuit: Circuit,
        chooser: Chooser,
        variables: Sequence[Variable],
        curvatures: Curvatures,
        order: int,
    ) -> "Chain":
        motion: dict[int, dict[Entry, float]] = defaultdict(dict)
        for index, variable in enumerate(variables):
            for parameter, slope in variable.slopes.items():
                motion[parameter][index,] = slope
        for entry, own in curvatures.items():
            for parameter, curvature in own.items():
                motion[parameter][entry] = curvature / factorial(entry)
        chain = cls(circuit, chooser, variables, order, motion, defaultdict(dict))
        is_linked = chooser.reach.cones.is_linked
        for monomial, angles in circuit.angles.items():
            if any(is_linked[angle.gate] for angle in angles):
                jet = motion[monomial[0]] if len(monomial) == 1 else chain.jet(monomial)
                for entry, coefficient in jet.items():
                    chain.moving[entry][monomial] = coefficient
        return chain

    def jet(self, monomial: Monomial) -> dict[Entry, Tensor]:
        """The Taylor coefficients of a product of tape parameters."""
        factors = [{(): widened(self.circuit.values[i]), **self.motion[i]} for i in monomial]
        return expanded(factors, self.order)

    def stencils(self, entry: Entry, by_gate: bool = False) -> list[Scaled]:
        """The derivative for one entry. With `by_gate`, a second one takes gates pair by pair."""
        if not entry:
            return [Scaled(1.0, UNSHIFTED)]
        first, second = self.variables[entry[0]], self.variables[entry[-1]]
        if len(entry) == 1 and not first.is_argument and first.frequencies is first.shifts is None:
            return self._by_monomial(entry, first)
        left, right = self.moving[entry[:1]], self.moving[entry[-1:]]
        if len(entry) == 2 and any(map(is_abstract, (*left.values(), *right.values()))):
            pairs = [
                Scaled(left[m] * right[n], self.chooser.mixed(self._unit(m), self._unit(n)))
                for m, n in product(left, right)
            ]
            return pairs + [Scaled(factorial(entry) * f, s) for f, s in self._by_monomial(entry)]
        u, v = self.direction(entry[:1]), self.direction(entry[-1:])
        if by_gate and len(entry) == 2:
            stencil = self.chooser.by_pairs(u, v)
        elif entry[0] == entry[-1]:
            stencil = self.chooser.pure(u, len(entry), first)
        else:
            stencil = self.chooser.mixed(u, v, first, second)
        if len(entry) > 2 and self.direction(entry[:2]):
            raise not_linear(len(entry))
        if len(entry) != 2:
            return [Scaled(1.0, stencil)]
        return [
            Scaled(1.0, stencil),
            Scaled(factorial(entry), self.chooser.pure(self.direction(entry), 1)),
        ]

    def shares_angles(self) -> bool:
        """Whether an angle moves with more than one entry, and the user has chosen no rule."""
        moved = [monomial for entry, own in self.moving.items() if entry for monomial in own]
        chosen = (
            v.frequencies
            or v.shifts
            or v.gradient_recipes
            or v.diagonal_shifts
            or v.off_diagonal_shifts
            for v in self.variables
        )
        return len(moved) > len(set(moved)) and not any(chosen)

    def direction(self, entry: Entry) -> Direction:
        """The Taylor coefficient of each angle, as a plain number."""
        coefficients = self.moving[entry].values()
        self.chooser.frozen.extend(filter(is_traced, coefficients))
        what = "A coefficient in an exponential"
        return self._along(entry, [float(concrete(c, what)) for c in coefficients])

    def typical_direction(self, entry: Entry) -> Direction:
        """The same, for weighing costs."""
        return self._along(entry, list(map(typical, self.moving[entry].values())))

    def baseline_variance(self, entry: Entry) -> float:
        """Parameter-shift's, at one shot and for one term. It has no derivative past order 2."""
        if not 0 < len(entry) <= 2:
            return math.inf if entry else 1.0
        baseline, u = self.chooser.baseline, self.typical_direction(entry[:1])
        if len(entry) == 1:
            return baseline.first(u)
        return baseline.second(u, self.typical_direction(entry[1:]))

    def moved_angles(self) -> set[Angle]:
        """The angles that parameter-shift would shift."""
        monomials = {monomial for entry, own in self.moving.items() if entry for monomial in own}
        return {angle for monomial in monomials for angle in self._unit(monomial)}

    def _along(self, entry: Entry, coefficients: list[float]) -> Direction:
        return {
            angle: coefficient * slope
            for monomial, coefficient in zip(self.moving[entry], coefficients, strict=True)
            if coefficient
            for angle, slope in self._unit(monomial).items()
        }

    def _by_monomial(self, entry: Entry, variable: Variable = AUTOMATIC) -> list[Scaled]:
        """Σ coefficient · first derivative, with traced coefficients kept out of the stencils."""
        moving = self.moving[entry].items()
        return [Scaled(c, self.chooser.pure(self._unit(m), 1, variable)) for m, c in moving]

    def _unit(self, monomial: Monomial) -> Direction:
        is_linked = self.chooser.reach.cones.is_linked
        return {a: slope for a, slope in self.circuit.angles[monomial].items() if is_linked[a.gate]}


def typical(factor: Tensor) -> float:
    """A factor as a plain number. One that is unknown, or zero only for now, counts as 1."""
    if type(factor) is float:
        return factor or 1.0
    return 1.0 if is_abstract(factor) else float(concrete(factor).real) or 1.0


def not_linear(order: int) -> ValueError:
    """The refusal of a high order through non-linear processing."""
    return ValueError(
        f"A derivative of order {order} needs gate parameters that are linear in the argument, but "
        "the QNode's classical processing is non-linear. Orders 1 and 2 work through any."
    )
