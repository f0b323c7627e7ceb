"""For each derivative along a direction, the cheapest way to get it."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from pennylane_epsr._rules.band import limited_band_rule
from pennylane_epsr._rules.checks import MAX_FREQUENCIES, listing
from pennylane_epsr._rules.exact import exact_rule, iterated, rule_on_usual_shifts

from ..bitsets import EVERYTHING
from ..records.gates import Angle, Direction
from ..records.problem import AUTOMATIC, EXACT_UP_TO, BareFrequency, RuleChoices, RuleSettings
from ..spectra.spectrum import Spectrum
from .parameter_shift import ParameterShiftRules
from .reach import TermReach
from .recipes import channel_stencil, recipe_stencil
from .stencil import Stencil, StencilPoint

# Under shots, variances within this ratio count as equal, and the fewer circuits win.
CLOSE_VARIANCE = 1.25

# The size of a band rule: the most that an argument may cost, and what one diagonal costs.
BAND_CIRCUITS = 2 * EXACT_UP_TO


@dataclass(frozen=True)
class StencilChooser:
    """The stencils of one circuit under one set of options."""

    reach: TermReach
    baseline_rules: ParameterShiftRules
    settings: RuleSettings

    def spectrum(self, direction: Direction, choices: RuleChoices = AUTOMATIC) -> Spectrum | None:
        """The spectrum along a direction, or None if one of its gates has none."""
        has_nodes = choices.shifts or choices.diagonal_shifts
        limit = MAX_FREQUENCIES if has_nodes else self.settings.frequency_limit
        if (given := choices.frequencies) is not None:
            return Spectrum(max(given, default=0.0), tuple(given) if len(given) <= limit else None)
        if all(map(self.reach.has_spectrum, self.reach.reaching(direction))):
            return self.reach.spectrum(direction, limit)
        return None

    def pure(self, direction: Direction, order: int, choices: RuleChoices = AUTOMATIC) -> Stencil:
        """The derivative of this order along one direction."""
        if direction and choices.gradient_recipes is not None:
            if len(direction) > 1 or choices.is_argument:
                raise ValueError("`gradient_recipes` apply to the parameters of single gates only.")
            return recipe_stencil(choices.gradient_recipes, min(direction), EVERYTHING, order)
        whole, direction = direction, self.reach.reaching(direction)
        if not direction:
            return Stencil()
        if isinstance(choices.frequencies, BareFrequency):
            self._require_one_frequency(direction, choices.frequencies)
        has_nodes = choices.shifts is not None or (order == 2 and choices.diagonal_shifts)
        if len(direction) == 1 and choices.frequencies is None and not has_nodes:
            ((angle, slope),) = direction.items()
            return Stencil.total([(slope**order, self._alone(angle, order))])
        if has_nodes or len(direction) == 1 or order > 2:
            return self._whole(whole, order, choices)
        candidates: list[Stencil] = []
        errors = []
        for build in (self._whole, self._by_term):
            if order == 2 and candidates and math.comb(len(direction), 2) > len(candidates[0]):
                break  # each pair of angles would take circuits of its own
            try:
                candidates.append(build(whole, order, choices))
            except ValueError as error:
                errors.append(error)
        if not candidates:
            raise errors[-1]
        return self._cheapest(candidates, direction, order, choices)

    def mixed(
        self,
        u: Direction,
        v: Direction,
        first: RuleChoices = AUTOMATIC,
        second: RuleChoices = AUTOMATIC,
    ) -> Stencil:
        """The second derivative along two directions."""
        if not self.reach.terms(u) & self.reach.terms(v):
            return Stencil()
        first, second = (
            choices._replace(shifts=choices.off_diagonal_shifts)
            if choices.off_diagonal_shifts
            else choices
            for choices in (first, second)
        )
        left, right = self.pure(u, 1, first), self.pure(v, 1, second)
        u, v = self.reach.reaching(u), self.reach.reaching(v)
        single = len(u) == len(v) == 1
        smooth = all(self._is_smooth(angle) for angle in (*u, *v))
        if (single and u.keys() == v.keys()) or not (single or smooth):
            return self.by_pairs(u, v)
        if single and min(u).gate == min(v).gate and min(u).gate in left.held | right.held:
            raise self._no_rule(min(u), "for a mixed derivative in two of its parameters")
        if first.shifts or second.shifts:
            return left @ right
        across, size = None, len(left) * len(right)
        if smooth and size > BAND_CIRCUITS * (1 + self.settings.with_shots):
            with suppress(ValueError):  # `max_shift` or `tol` may rule the diagonal out
                diagonal, added = self._diagonal(u, v, first, second)
                across, size = (diagonal, added) if added < size else (None, size)
        if not single and len(u) * len(v) < size and len(pairs := self.by_pairs(u, v)) < size:
            return pairs
        return across or left @ right

    def by_pairs(self, u: Direction, v: Direction) -> Stencil:
        """The second derivative along two directions, from those in each pair of angles."""

        def pair(k: Angle, m: Angle) -> Stencil:
            if k == m:
                return self._alone(k, 2)
            return self.mixed({min(k, m): 1.0}, {max(k, m): 1.0})

        pairs = product(self.reach.reaching(u), self.reach.reaching(v))
        return Stencil.total((u[k] * v[m], pair(k, m)) for k, m in pairs)

    def _cheapest(
        self, candidates: list[Stencil], direction: Direction, order: int, choices: RuleChoices
    ) -> Stencil:
        if len(candidates) == 1:
            return candidates[0]
        costs = [self.reach.cost(stencil, self.settings.allocation) for stencil in candidates]
        kept = costs
        if choices.is_argument:
            kept = [cost for cost in kept if cost.circuits <= BAND_CIRCUITS] or kept
        if self.settings.with_shots and order == 1:
            # Shifting term by term is never worse than parameter-shift. Shifting whole can be.
            most = self.baseline_rules.circuits(direction, 1)
            worst = most * self.baseline_rules.first(direction) * (1 + 1e-9)
            kept = [c for c in kept if c.circuits <= most and c.variance <= worst] or kept
            kept = [cost for cost in kept if cost.circuits <= BAND_CIRCUITS] or kept
            ceiling = CLOSE_VARIANCE * min(cost.variance for cost in kept)
            kept = [cost for cost in kept if cost.variance <= ceiling]
        return candidates[costs.index(min(kept))]

    def _by_term(self, direction: Direction, order: int, _: RuleChoices) -> Stencil:
        if order == 2:
            return self.by_pairs(direction, direction)
        reaching = self.reach.reaching(direction)
        return Stencil.total((slope, self._alone(angle, 1)) for angle, slope in reaching.items())

    def _whole(self, direction: Direction, order: int, choices: RuleChoices = AUTOMATIC) -> Stencil:
        spectrum, direction = self.spectrum(direction, choices), self.reach.reaching(direction)
        if spectrum is None:
            angle = next(angle for angle in direction if not self.reach.has_spectrum(angle))
            raise self._no_rule(angle, f"of order {order}")
        if spectrum.bandwidth == 0:
            return Stencil()
        reads, steepest = self.reach.terms(direction), max(map(abs, direction.values()))
        longest = self.settings.max_shift and self.settings.max_shift / steepest
        twice = choices.diagonal_shifts if order == 2 else None
        if (listed := spectrum.frequencies) is not None:
            allocation = self.settings.allocation
            if twice:
                rule = iterated(
                    exact_rule(listed, 1, twice, allocation, longest and longest / 2), listed
                )
            else:
                rule = exact_rule(listed, order, choices.shifts, allocation, longest)
            if self.settings.has_usual_shifts and order == 1 and not (choices.shifts or longest):
                rule = rule_on_usual_shifts(listed) or rule
            return Stencil.of(rule, direction, reads, "exact")
        if self.settings.tol == 0 or choices.shifts or twice:
            gate = self.reach.gates[min(direction).gate]
            cause = "tol=0 asks" if self.settings.tol == 0 else "`shifts` ask"
            raise ValueError(
                f"{cause} for an exact rule, but the parameter of {gate} has more than "
                f"{MAX_FREQUENCIES} frequencies, or none that can be listed. Leave out `tol` and "
                f"`shifts` to get the band rule, which takes {BAND_CIRCUITS} circuits."
            )
        tol = self.settings.band_tol
        rule = limited_band_rule(spectrum.bandwidth, order, tol, longest)
        return Stencil.of(rule, direction, reads, "band")

    def _diagonal(
        self, u: Direction, v: Direction, first: RuleChoices, second: RuleChoices
    ) -> tuple[Stencil, int]:
        """The mixed derivative from pure ones along u ± v, and the number of new circuits."""
        a, b = (1 / ((self.spectrum(d) or Spectrum(1.0)).bandwidth or 1.0) for d in (u, v))

        def diagonal(sign: int) -> Stencil:
            slopes = {k: a * u.get(k, 0.0) + sign * b * v.get(k, 0.0) for k in (*u, *v)}
            return self._whole({k: slope for k, slope in slopes.items() if slope}, 2)

        if self.settings.with_shots:  # two diagonals have a fifth of the variance of one
            both = Stencil.total((sign / (4 * a * b), diagonal(sign)) for sign in (1, -1))
            common = Stencil({StencilPoint((), self.reach.terms(u) & self.reach.terms(v)): 1.0})
            return both @ common, len(both)
        rising = diagonal(1)
        sides = [(-a / b / 2, self.pure(u, 2, first)), (-b / a / 2, self.pure(v, 2, second))]
        return Stencil.total([(1 / (2 * a * b), rising), *sides]), len(rising)

    def _is_smooth(self, angle: Angle) -> bool:
        kind = self.reach.gates[angle.gate].kind
        return kind.has_spectrum and kind.angles[angle.slot].recipe is None

    def _alone(self, angle: Angle, order: int) -> Stencil:
        """The derivative in one angle."""
        gate, reads = self.reach.gates[angle.gate], self.reach.terms([angle])
        kind, rules = gate.kind, gate.kind.angles[angle.slot]
        limit = self.settings.max_shift or math.inf
        longest = order * max((abs(shift) for _, _, shift in rules.recipe or ()), default=0.0)
        if longest > limit and not kind.is_channel:
            if not kind.has_spectrum:
                raise self._no_rule(angle, f"within max_shift={limit:g}")
        elif rules.recipe and (order == 1 or not kind.has_spectrum):
            stencil = recipe_stencil(rules.recipe, angle, reads, order)
            if not rules.does_recipe_vary:
                return stencil
            if order > 1:
                raise self._no_rule(angle, f"of order {order}")
            return replace(stencil, held=frozenset([angle.gate]))
        elif kind.is_channel:
            return channel_stencil(gate, angle, reads, order)
        return self._whole({angle: 1.0}, order)

    def _require_one_frequency(self, direction: Direction, given: BareFrequency) -> None:
        """`frequencies=[0.5, 1]` gives each of two parameters one, and is often meant for both."""
        spectrum = self.spectrum(direction)
        actual = () if spectrum is None else spectrum.frequencies
        if actual is not None and np.isclose(actual, given or 0.0).all():
            return
        gate, (number,) = self.reach.gates[min(direction).gate], given or (0.0,)
        several = ", ".join(f"{value:.10g}" for value in actual) if actual else "0.5, 1"
        raise ValueError(
            f"`frequencies` gives {gate} the bare number {number:g}, but that parameter has the "
            f"frequencies {listing(actual) if actual else 'of a whole band'}. Each entry is for "
            f"one parameter. To give a parameter several frequencies, write [[{several}], ...]. "
            f"If you know that only {number:g} occurs, write [[{number:g}], ...]."
        )

    def _no_rule(self, angle: Angle, which: str) -> ValueError:
        gate = self.reach.gates[angle.gate]
        if gate.kind.has_wrong_generator:
            return ValueError(
                f"The generator of {gate} is not Hermitian, or exp(i·angle·generator) is not what "
                f"the device runs, so the gate has no shift rule {which}. Check the generator's "
                "sign, scale, wires and Pauli words, or give the gate `parameter_frequencies`."
            )
        has_other_rule = gate.kind.is_channel or gate.kind.angles[angle.slot].recipe
        way_out = (
            "The gate's decomposition cannot be used either. The parameter may be a plain number, "
            "or the decomposition may have other gates at these values than nearby, or angles that "
            "jump. Pass the parameter as a trainable tensor, keep the gates whose angle is zero"
            if gate.kind.has_decomposition and not has_other_rule
            else "Give the gate a generator or `parameter_frequencies`, pass `frequencies`"
        )
        return ValueError(
            f"{gate} has no shift rule {which}, and there is no finite-difference fallback. "
            f"{way_out}, or make the parameter a constant."
        )
