"""The chain rule, from the variables through the tape's parameters to the gates' angles."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

from pennylane_epsr._bridge.frameworks.values import (
    Tensor,
    concrete,
    is_abstract,
    is_traced,
    typical,
    widened,
)
from pennylane_epsr._bridge.gates.polynomials import Monomial
from pennylane_epsr._bridge.options import AUTOMATIC, Request, RuleChoices
from pennylane_epsr._bridge.tapes.circuit import Circuit
from pennylane_epsr._bridge.tapes.variables import Variable

from ..cones.sweep import find_cones
from ..spectra.directions import Angle, Direction
from ..stencils.chooser import StencilChooser
from ..stencils.parameter_shift import ParameterShiftRules
from ..stencils.reach import TermReach
from ..stencils.stencil import UNSHIFTED, Stencil
from .formulas import Formulas
from .jets import Entry, expanded, factorial, scaled
from .sizes import term_squares

# For a second-order entry, the second derivative of each tape parameter that has one.
Curvatures = Mapping[Entry, Mapping[int, float]]


class Problem(NamedTuple):
    """Some derivatives of a circuit's measurements, in these variables."""

    circuit: Circuit
    formulas: Formulas
    variables: Sequence[Variable]
    entries: Sequence[Entry]
    curvatures: Curvatures
    with_shots: bool


class ScaledStencil(NamedTuple):
    """factor · stencil. The factor may be traced.

    Attributes:
        frozen: the traced values that went into the stencil as plain numbers. Differentiating the
            result in them would miss that dependence.
        direction: the slopes of the angles, if it is a first derivative by rules of our choice.
    """

    factor: Tensor
    stencil: Stencil
    frozen: tuple[Tensor, ...] = ()
    direction: tuple[tuple[Angle, float], ...] = ()


class ParameterJets(NamedTuple):
    """The Taylor coefficients, up to `order`, of each tape parameter that moves."""

    coefficients: Mapping[int, dict[Entry, float]]
    order: int

    @classmethod
    def of(cls, problem: Problem) -> "ParameterJets":
        found: dict[int, dict[Entry, float]] = defaultdict(dict)
        for index, variable in enumerate(problem.variables):
            for parameter, slope in variable.slopes.items():
                found[parameter][index,] = slope
        for entry, own in problem.curvatures.items():
            for parameter, curvature in own.items():
                found[parameter][entry] = curvature / factorial(entry)
        return cls(dict(found), max(map(len, problem.entries), default=0))

    def jet(self, values: Sequence[Tensor], monomial: Monomial) -> dict[Entry, Tensor]:
        """The Taylor coefficients of a product of the tape parameters `values`."""
        factors = [{(): widened(values[i]), **self.coefficients.get(i, {})} for i in monomial]
        return expanded(factors, self.order)


@dataclass(frozen=True)
class Chain:
    """The derivatives of any result that is linear in the circuit's state.

    Attributes:
        units: for each monomial, the slopes of its angles that wires connect to a measurement.
        moving: for each entry, the Taylor coefficient of each of those monomials.
    """

    chooser: StencilChooser
    variables: Sequence[Variable]
    parameter_jets: ParameterJets
    units: Mapping[Monomial, Direction]
    moving: Mapping[Entry, Mapping[Monomial, Tensor]]

    @classmethod
    def of(cls, problem: Problem, request: Request) -> "Chain":
        circuit, formulas, parameter_jets = (
            problem.circuit,
            problem.formulas,
            ParameterJets.of(problem),
        )
        setting = "off" if request.target.device.reads_measurements else request.cones
        supports = None if formulas.has_open_shape else formulas.catalogue.supports
        cones = find_cones(circuit.ops, supports, setting)
        units: dict[Monomial, Direction] = {}
        moving: dict[Entry, dict[Monomial, Tensor]] = defaultdict(dict)
        for monomial, angles in circuit.angles.items():
            if unit := {a: slope for a, slope in angles.items() if cones.is_linked[a.gate]}:
                is_single = len(monomial) == 1
                jet = parameter_jets.coefficients.get(monomial[0], {})
                for entry, c in (
                    jet if is_single else parameter_jets.jet(circuit.values, monomial)
                ).items():
                    if entry:
                        units[monomial], moving[entry][monomial] = unit, c
        reach = TermReach(circuit.ops, cones, setting == "commuting", term_squares(formulas))
        baseline_rules = ParameterShiftRules.of(
            circuit, (a for own in units.values() for a in own), parameter_jets.order
        )
        chooser = StencilChooser(reach, baseline_rules, request.options, problem.with_shots)
        return cls(chooser, problem.variables, parameter_jets, units, dict(moving))

    def stencils(self, entry: Entry, by_gate: bool = False) -> list[ScaledStencil]:
        """The derivative for one entry. With `by_gate`, a second one takes gates pair by pair."""
        if not entry:
            return [ScaledStencil(1.0, UNSHIFTED)]
        first, second = self.variables[entry[0]].choices, self.variables[entry[-1]].choices
        if len(entry) == 1 and not first.is_argument and first.frequencies is first.shifts is None:
            return self._by_monomial(entry, first)
        left, right = self.moving.get(entry[:1], {}), self.moving.get(entry[-1:], {})
        if len(entry) == 2 and any(map(is_abstract, (*left.values(), *right.values()))):
            pairs = [
                ScaledStencil(left[m] * right[n], self.chooser.mixed(self.units[m], self.units[n]))
                for m, n in product(left, right)
            ]
            return pairs + self._by_monomial(entry)
        u, v = self.direction(entry[:1]), self.direction(entry[-1:])
        if by_gate and len(entry) == 2:
            stencil = self.chooser.by_pairs(u, v)
        elif entry[0] == entry[-1]:
            stencil = self.chooser.pure(u, len(entry), first)
        else:
            stencil = self.chooser.mixed(u, v, first, second)
        curvature = self.direction(entry[:2]) if len(entry) > 1 else {}
        if len(entry) > 2 and curvature:
            raise not_linear(len(entry))
        used = (*left.values(), *right.values(), *self.moving.get(entry[:2], {}).values())
        return [
            ScaledStencil(1.0, stencil, tuple(filter(is_traced, used)), _if_free(u, entry, first)),
            ScaledStencil(factorial(entry), self.chooser.pure(curvature, 1)),
        ]

    def shares_angles(self) -> bool:
        """Whether an angle moves with more than one entry, and the user has chosen no rule."""
        is_shared = sum(map(len, self.moving.values())) > len(self.units)
        return is_shared and all(variable.choices.is_automatic for variable in self.variables)

    def direction(self, entry: Entry, is_typical: bool = False) -> Direction:
        """The Taylor coefficient of each angle: as it is, or as it counts in weighing costs."""
        direction = {}
        for monomial, c in self.moving.get(entry, {}).items():
            size = (
                typical(c) if is_typical else float(concrete(c, "A coefficient in an exponential"))
            )
            direction.update({a: size * slope for a, slope in self.units[monomial].items() if size})
        return direction

    def _by_monomial(self, entry: Entry, choices: RuleChoices = AUTOMATIC) -> list[ScaledStencil]:
        """Σ coefficient · first derivative, with traced coefficients kept out of the stencils."""
        found = []
        for monomial, coefficient in self.moving.get(entry, {}).items():
            unit, factor = self.units[monomial], scaled(factorial(entry), coefficient)
            stencil = self.chooser.pure(unit, 1, choices)
            found.append(ScaledStencil(factor, stencil, (), _if_free(unit, entry, choices)))
        return found


def _if_free(
    direction: Direction, entry: Entry, choices: RuleChoices
) -> tuple[tuple[Angle, float], ...]:
    return tuple(direction.items()) if len(entry) == 1 and choices.is_automatic else ()


def not_linear(order: int) -> ValueError:
    """The refusal of a high order through non-linear processing."""
    return ValueError(
        f"A derivative of order {order} needs gate parameters that are linear in the argument, but "
        "the QNode's classical processing is non-linear. Orders 1 and 2 work through any."
    )
