"""For each derivative along a direction, the cheapest way to get it."""

import math
from contextlib import suppress
from functools import cache
from itertools import product

from .._circuit.circuit import Circuit
from .._circuit.recipes import is_channel, own_recipe, recipe_varies
from .._frameworks import Tensor, is_traced
from .._operators.wrappers import describe
from .._options import EXACT_UP_TO, Options
from .._rules.band import limited_band_rule
from .._rules.exact import exact_rule
from .._rules.inputs import MAX_FREQUENCIES
from .._spectra.gates import Direction, Knob, has_spectrum, spectrum_along
from .._spectra.spectrum import Spectrum
from .recipes import channel_stencil, recipe_stencil
from .stencil import Stencil
from .variables import Variable

# Under shots, variances within this ratio count as equal, and the fewer circuits win.
CLOSE_VARIANCE = 1.25

# The size of a band rule: the most that an argument may cost, and what one diagonal costs.
BAND_CIRCUITS = 2 * EXACT_UP_TO

AUTOMATIC = Variable({})


class Chooser:
    """Makes the stencils of one circuit.

    Attributes:
        frozen: the traced values that went into a stencil as plain numbers. Differentiating the
            result in them would miss that dependence.
    """

    def __init__(self, circuit: Circuit, options: Options, with_shots: bool) -> None:
        self.ops, self.options, self.with_shots = circuit.ops, options, with_shots
        self.frozen: list[Tensor] = []
        self._local: set[int] = set()  # gates whose rule holds only at their present parameters
        self._alone = cache(self._alone_uncached)

    def spectrum(self, direction: Direction, variable: Variable = AUTOMATIC) -> Spectrum | None:
        """The spectrum along a direction, or None if one of its gates has none."""
        limit = MAX_FREQUENCIES if variable.shifts else self.options.frequency_limit
        if (given := variable.frequencies) is not None:
            return Spectrum(max(given, default=0.0), given if len(given) <= limit else None)
        if all(has_spectrum(self.ops[position]) for position, _ in direction):
            return spectrum_along(self.ops, direction, limit)
        return None

    def pure(self, direction: Direction, order: int, variable: Variable = AUTOMATIC) -> Stencil:
        """The derivative of this order along one direction."""
        if not direction:
            return Stencil()
        if variable.gradient_recipes is not None:
            if len(direction) > 1 or variable.is_argument:
                raise ValueError("`gradient_recipes` apply to the parameters of single gates only.")
            return recipe_stencil(variable.gradient_recipes, next(iter(direction)), order)
        if len(direction) == 1 and variable.frequencies is None and variable.shifts is None:
            ((knob, slope),) = direction.items()
            return Stencil.total([(slope**order, self._alone(knob, order))])
        if variable.shifts is not None or len(direction) == 1 or order > 2:
            return self._whole(direction, order, variable)
        candidates: list[Stencil] = []
        errors = []
        for build in (self._whole, self._by_term):
            if order == 2 and candidates and math.comb(len(direction), 2) > len(candidates[0]):
                break  # each pair of knobs would take circuits of its own
            try:
                candidates.append(build(direction, order, variable))
            except ValueError as error:
                errors.append(error)
        if not candidates:
            raise errors[-1]
        if variable.is_argument:
            candidates = [c for c in candidates if len(c) <= BAND_CIRCUITS] or candidates
        return self._cheapest(candidates, by_variance=self.with_shots and order == 1)

    def mixed(
        self, u: Direction, v: Direction, first: Variable = AUTOMATIC, second: Variable = AUTOMATIC
    ) -> Stencil:
        """The second derivative along two directions."""
        if not u or not v:
            return Stencil()
        single = len(u) == len(v) == 1
        smooth = all(self._is_smooth(knob) for knob in (*u, *v))
        if (single and u.keys() == v.keys()) or not (single or smooth):
            return self.by_pairs(u, v)
        left, right = self.pure(u, 1, first), self.pure(v, 1, second)
        if single and min(u)[0] == min(v)[0] and min(u)[0] in self._local:
            raise self._no_rule(min(u), "for a mixed derivative in two of its parameters")
        across, size = None, len(left) * len(right)
        is_large = size > BAND_CIRCUITS * (1 + self.with_shots)
        if smooth and is_large and not (first.shifts or second.shifts):
            with suppress(ValueError):  # `max_shift` or `tol` may rule the diagonal out
                diagonal, added = self._diagonal(u, v, first, second)
                across, size = (diagonal, added) if added < size else (None, size)
        if not single and len(u) * len(v) < size and len(pairs := self.by_pairs(u, v)) < size:
            return pairs
        return across or left @ right

    def by_pairs(self, u: Direction, v: Direction) -> Stencil:
        """The second derivative along two directions, from those in each pair of knobs."""

        def pair(k: Knob, m: Knob) -> Stencil:
            if k == m:
                return self._alone(k, 2)
            return self.mixed({min(k, m): 1.0}, {max(k, m): 1.0})

        return Stencil.total((u[k] * v[m], pair(k, m)) for k, m in product(u, v))

    def _cheapest(self, candidates: list[Stencil], by_variance: bool) -> Stencil:
        variances = [candidate.variance(self.options.allocation) for candidate in candidates]
        ceiling = CLOSE_VARIANCE * min(variances) if by_variance else math.inf
        close = [index for index, variance in enumerate(variances) if variance <= ceiling]
        return candidates[min(close, key=lambda index: (len(candidates[index]), variances[index]))]

    def _by_term(self, direction: Direction, order: int, _: Variable) -> Stencil:
        if order == 2:
            return self.by_pairs(direction, direction)
        return Stencil.total((slope, self._alone(knob, 1)) for knob, slope in direction.items())

    def _whole(self, direction: Direction, order: int, variable: Variable = AUTOMATIC) -> Stencil:
        spectrum = self.spectrum(direction, variable)
        if spectrum is None:
            knob = next(knob for knob in direction if not has_spectrum(self.ops[knob[0]]))
            raise self._no_rule(knob, f"of order {order}")
        if spectrum.bandwidth == 0:
            return Stencil()
        steepest = max(map(abs, direction.values()))
        longest = self.options.max_shift and self.options.max_shift / steepest
        if spectrum.frequencies is not None:
            allocation = self.options.allocation
            rule = exact_rule(spectrum.frequencies, order, variable.shifts, allocation, longest)
            return Stencil.of(rule, direction, "exact")
        if self.options.tol == 0 or variable.shifts:
            op = self.ops[min(direction)[0]]
            raise ValueError(
                f"{'`shifts` ask' if variable.shifts else 'tol=0 asks'} for an exact rule, but the "
                f"parameter of {describe(op)} on wires {op.wires.tolist()} has more than "
                f"{MAX_FREQUENCIES} frequencies, or none that can be listed. Leave out `tol` and "
                f"`shifts` to get the band rule, which takes {BAND_CIRCUITS} circuits."
            )
        tol = self.options.band_tol(self.with_shots)
        rule = limited_band_rule(spectrum.bandwidth, order, tol, longest)
        return Stencil.of(rule, direction, "band")

    def _diagonal(
        self, u: Direction, v: Direction, first: Variable, second: Variable
    ) -> tuple[Stencil, int]:
        """The mixed derivative from pure ones along u ± v, and the number of new circuits."""
        a, b = (1 / (self.spectrum(d) or Spectrum(1.0)).bandwidth for d in (u, v))

        def diagonal(sign: int) -> Stencil:
            slopes = {k: a * u.get(k, 0.0) + sign * b * v.get(k, 0.0) for k in (*u, *v)}
            return self._whole({k: slope for k, slope in slopes.items() if slope}, 2)

        if self.with_shots:  # two diagonals have a fifth of the variance of one
            both = Stencil.total((sign / (4 * a * b), diagonal(sign)) for sign in (1, -1))
            return both, len(both)
        rising = diagonal(1)
        sides = [(-a / b / 2, self.pure(u, 2, first)), (-b / a / 2, self.pure(v, 2, second))]
        return Stencil.total([(1 / (2 * a * b), rising), *sides]), len(rising)

    def _is_smooth(self, knob: Knob) -> bool:
        op = self.ops[knob[0]]
        return has_spectrum(op) and own_recipe(op, knob[1]) is None

    def _alone_uncached(self, knob: Knob, order: int) -> Stencil:
        """The derivative in one gate parameter."""
        op, slot = self.ops[knob[0]], knob[1]
        recipe = own_recipe(op, slot)
        limit = self.options.max_shift or math.inf
        if recipe and not is_channel(op) and order * max(abs(row[2]) for row in recipe) > limit:
            if not has_spectrum(op):
                raise self._no_rule(knob, f"within max_shift={limit:g}")
        elif recipe and (order == 1 or not has_spectrum(op)):
            if recipe_varies(op, slot):
                if order > 1:
                    raise self._no_rule(knob, f"of order {order}")
                self._hold(knob)
            return recipe_stencil(recipe, knob, order)
        elif is_channel(op):
            self._hold(knob)
            return channel_stencil(op, knob, order)
        return self._whole({knob: 1.0}, order)

    def _hold(self, knob: Knob) -> None:
        self._local.add(knob[0])
        self.frozen += filter(is_traced, self.ops[knob[0]].data)

    def _no_rule(self, knob: Knob, which: str) -> ValueError:
        op = self.ops[knob[0]]
        way_out = (
            "Pass the parameter as a trainable tensor, so that the gate is decomposed"
            if op.has_decomposition and not is_channel(op) and not own_recipe(op, knob[1])
            else "Give the gate a generator or `parameter_frequencies`, pass `frequencies`"
        )
        return ValueError(
            f"{describe(op)} on wires {op.wires.tolist()} has no shift rule {which}, and there is "
            f"no finite-difference fallback. {way_out}, or make the parameter a constant."
        )
