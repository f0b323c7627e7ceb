"""The chain rule, from the variables through the tape's parameters to the gates' angles."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

from ..cones.sweep import find_cones
from ..records.gates import AngleSlopes, Direction
from ..records.measurements import Monomial
from ..records.problem import AUTOMATIC, Entry, Problem, RuleChoices, Variable
from ..spectra.spectrum import Spectrum
from ..stencils.chooser import StencilChooser
from ..stencils.parameter_shift import ParameterShiftRules
from ..stencils.reach import TermReach
from ..stencils.stencil import UNSHIFTED, Stencil
from .jets import factorial
from .parameters import ONE, Factor, ParameterJets
from .sizes import term_squares


class ScaledStencil(NamedTuple):
    """factor · stencil

    Attributes:
        frozen: the traced factors that went into the stencil as plain numbers. Differentiating the
            result in them would miss that dependence.
        direction: the slopes of the angles, if it is a first derivative by rules of our choice.
    """

    factor: Factor
    stencil: Stencil
    frozen: tuple[Factor, ...] = ()
    direction: AngleSlopes = ()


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
    moving: Mapping[Entry, Mapping[Monomial, Factor]]

    @classmethod
    def of(cls, problem: Problem) -> "Chain":
        formulas, settings = problem.formulas, problem.settings
        supports = None if formulas.has_open_shape else formulas.supports
        cones = find_cones(problem.gates, supports, settings.cones)
        cones = cones.widened(problem.added_reach, settings.cones)
        parameter_jets = ParameterJets.of(problem)
        values = {value.parameter: value for value in problem.values}
        units: dict[Monomial, Direction] = {}
        moving: dict[Entry, dict[Monomial, Factor]] = defaultdict(dict)
        for monomial, slopes in problem.angles:
            if unit := {angle: slope for angle, slope in slopes if cones.is_linked[angle.gate]}:
                for entry, factor in parameter_jets.factors(values, monomial).items():
                    units[monomial], moving[entry][monomial] = unit, factor
        merges = settings.cones == "commuting" and all(gate.kind.is_local for gate in problem.gates)
        reach = TermReach(problem.gates, cones, merges, term_squares(formulas))
        angles = (angle for unit in units.values() for angle in unit)
        baseline_rules = ParameterShiftRules.of(problem, angles, parameter_jets.order)
        chooser = StencilChooser(reach, baseline_rules, settings)
        return cls(chooser, problem.variables, parameter_jets, units, dict(moving))

    def stencils(self, entry: Entry, by_gate: bool = False) -> list[ScaledStencil]:
        """The derivative for one entry. With `by_gate`, a second one takes gates pair by pair."""
        if not entry:
            return [ScaledStencil(ONE, UNSHIFTED)]
        first, second = self.variables[entry[0]].choices, self.variables[entry[-1]].choices
        if len(entry) == 1 and not first.is_argument and first.frequencies is first.shifts is None:
            return self._by_monomial(entry, first)
        left, right = self.moving.get(entry[:1], {}), self.moving.get(entry[-1:], {})
        factors = *left.values(), *right.values()
        if len(entry) == 2 and any(factor.value is None for factor in factors):
            pairs = [
                ScaledStencil(
                    left[m].times(right[n]), self.chooser.mixed(self.units[m], self.units[n])
                )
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
        used = *factors, *self.moving.get(entry[:2], {}).values()
        frozen = tuple(factor for factor in used if factor.traced)
        return [
            ScaledStencil(ONE, stencil, frozen, _if_free(u, entry, first)),
            ScaledStencil(Factor.of(factorial(entry)), self.chooser.pure(curvature, 1)),
        ]

    def shares_angles(self) -> bool:
        """Whether an angle moves with more than one entry, and the user has chosen no rule."""
        is_shared = sum(map(len, self.moving.values())) > len(self.units)
        return is_shared and all(variable.choices.is_automatic for variable in self.variables)

    def direction(self, entry: Entry, is_typical: bool = False) -> Direction:
        """The Taylor coefficient of each angle: as it is, or as it counts in weighing costs."""
        direction = {}
        for monomial, factor in self.moving.get(entry, {}).items():
            if size := factor.typical if is_typical else factor.known:
                for angle, slope in self.units[monomial].items():
                    direction[angle] = size * slope
        return direction

    def _by_monomial(self, entry: Entry, choices: RuleChoices = AUTOMATIC) -> list[ScaledStencil]:
        """Σ coefficient · first derivative, with traced coefficients kept out of the stencils."""
        stencils = []
        for monomial, coefficient in self.moving.get(entry, {}).items():
            unit = self.units[monomial]
            factor = coefficient.times(Factor.of(factorial(entry))) if entry[1:] else coefficient
            stencil = self.chooser.pure(unit, 1, choices)
            stencils.append(ScaledStencil(factor, stencil, (), _if_free(unit, entry, choices)))
        return stencils


def _if_free(direction: Direction, entry: Entry, choices: RuleChoices) -> AngleSlopes:
    return tuple(direction.items()) if len(entry) == 1 and choices.is_automatic else ()


def not_linear(order: int) -> ValueError:
    """The refusal of a high order through non-linear processing."""
    return ValueError(
        f"A derivative of order {order} needs gate parameters that are linear in the argument, but "
        "the QNode's classical processing is non-linear. Orders 1 and 2 work through any."
    )


def possible_spectrum(problem: Problem, variable: int = 0) -> tuple[Direction, Spectrum | None]:
    """The direction of one of a problem's variables, and its spectrum if all its gates have one."""
    chain = Chain.of(problem)
    direction = chain.direction((variable,))
    return direction, chain.chooser.spectrum(direction)
