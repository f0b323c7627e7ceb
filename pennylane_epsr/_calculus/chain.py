"""The chain rule, from the variables through the tape's parameters to the gates' knobs."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import cache
from itertools import product

from .._circuit.circuit import Circuit
from .._frameworks import Tensor, concrete, is_abstract, is_traced, widened
from .._operators.terms import Monomial
from .._spectra.gates import Direction
from .chooser import AUTOMATIC, Chooser
from .jets import Entry, expanded, factorial
from .stencil import UNSHIFTED, Stencil
from .variables import Variable

# For a second-order entry, the second derivative of each tape parameter that has one.
Bends = Mapping[Entry, Mapping[int, float]]

# Σ factor · stencil. A factor may be traced.
Terms = list[tuple[Tensor, Stencil]]


class Chain:
    """The derivatives, up to `order`, of any result that is linear in the circuit's state."""

    def __init__(
        self,
        circuit: Circuit,
        chooser: Chooser,
        variables: Sequence[Variable],
        bends: Bends,
        order: int,
    ) -> None:
        self.circuit, self.chooser, self.variables, self.order = circuit, chooser, variables, order
        self._motion: dict[int, dict[Entry, float]] = defaultdict(dict)
        for index, variable in enumerate(variables):
            for parameter, slope in variable.slopes.items():
                self._motion[parameter][index,] = slope
        for entry, bend in bends.items():
            for parameter, curvature in bend.items():
                self._motion[parameter][entry] = curvature / factorial(entry)
        self.jet = cache(self._jet)
        self._moving: dict[Entry, dict[Monomial, Tensor]] = defaultdict(dict)
        for monomial in circuit.knobs:
            own = self._motion[monomial[0]] if len(monomial) == 1 else self.jet(monomial)
            for entry, coefficient in own.items():
                self._moving[entry][monomial] = coefficient

    def terms(self, entry: Entry, by_gate: bool = False) -> Terms:
        """The derivative for one entry. With `by_gate`, a second one takes gates pair by pair."""
        if not entry:
            return [(1.0, UNSHIFTED)]
        first, second = self.variables[entry[0]], self.variables[entry[-1]]
        if len(entry) == 1 and not first.is_argument and first.frequencies is first.shifts is None:
            return self._by_monomial(entry, first)
        left, right = self._moving[entry[:1]], self._moving[entry[-1:]]
        if len(entry) == 2 and any(map(is_abstract, (*left.values(), *right.values()))):
            pairs = [
                (left[m] * right[n], self.chooser.mixed(self._unit(m), self._unit(n)))
                for m, n in product(left, right)
            ]
            return pairs + [(factorial(entry) * f, s) for f, s in self._by_monomial(entry)]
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
            return [(1.0, stencil)]
        return [(1.0, stencil), (factorial(entry), self.chooser.pure(self.direction(entry), 1))]

    def shares_knobs(self) -> bool:
        """Whether a knob moves with more than one entry, and the user has chosen no rule."""
        moved = [monomial for entry, own in self._moving.items() if entry for monomial in own]
        chosen = (v.frequencies or v.shifts or v.gradient_recipes for v in self.variables)
        return len(moved) > len(set(moved)) and not any(chosen)

    def direction(self, entry: Entry) -> Direction:
        """The Taylor coefficient of each knob, as a plain number."""
        slopes = {}
        for monomial, coefficient in self._moving[entry].items():
            if is_traced(coefficient):
                self.chooser.frozen.append(coefficient)
            if slope := float(concrete(coefficient, "A coefficient in an exponential")):
                slopes.update(dict.fromkeys(self.circuit.knobs[monomial], slope))
        return slopes

    def _by_monomial(self, entry: Entry, variable: Variable = AUTOMATIC) -> Terms:
        """Σ coefficient · first derivative, with traced coefficients kept out of the stencils."""
        moving = self._moving[entry].items()
        return [(c, self.chooser.pure(self._unit(monomial), 1, variable)) for monomial, c in moving]

    def _unit(self, monomial: Monomial) -> Direction:
        return dict.fromkeys(self.circuit.knobs[monomial], 1.0)

    def _jet(self, monomial: Monomial) -> dict[Entry, Tensor]:
        """The Taylor coefficients of a product of tape parameters."""
        factors = [{(): widened(self.circuit.values[i]), **self._motion[i]} for i in monomial]
        return expanded(factors, self.order)


def not_linear(order: int) -> ValueError:
    """The refusal of a high order through non-linear processing."""
    return ValueError(
        f"A derivative of order {order} needs gate parameters that are linear in the argument, but "
        "the QNode's classical processing is non-linear. Orders 1 and 2 work through any."
    )
