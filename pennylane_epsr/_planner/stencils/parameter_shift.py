"""The rules that parameter-shift would use, and what they cost, with no tape built."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from pennylane_epsr._rules.checks import Floats

from ..records.gates import Angle, Direction, GateKind
from ..records.problem import Problem, StatedFrequencies
from ..spectra.directions import spectrum_of
from ..spectra.spectrum import Spectrum

# Past this many frequencies, parameter-shift's linear system is slow and singular.
SOLVED_UP_TO = 128

# A rule of parameter-shift's that misses a frequency by more than this gives a wrong number.
WRONG = 1e-4


class RuleCost(NamedTuple):
    """A rule's circuits, and Σc², its variance at one shot each. `flaw` says why it is a guess."""

    circuits: float
    variance: float
    flaw: str | None = None


@dataclass(frozen=True)
class ParameterShiftRules:
    """Parameter-shift shifts each angle alone, and gives all circuits equal shots.

    `costs` holds that of each angle at the orders 1 and 2, as far as they are needed.
    """

    costs: Mapping[Angle, Sequence[RuleCost]]

    @classmethod
    def of(cls, problem: Problem, angles: Iterable[Angle], order: int) -> "ParameterShiftRules":
        orders, stated = range(1, min(order, 2) + 1), dict(problem.stated)

        def costs(angle: Angle) -> list[RuleCost]:
            kind = problem.gates[angle.gate].kind
            return [_cost(kind, angle.slot, stated.get(angle), k) for k in orders]

        return cls({angle: costs(angle) for angle in angles})

    def cost(self, angle: Angle, order: int) -> RuleCost:
        """That of the pure derivative in one angle."""
        return self.costs[angle][order - 1]

    def first(self, u: Direction) -> float:
        """The variance of the derivative along a direction."""
        return sum(slope**2 * self.cost(angle, 1).variance for angle, slope in u.items())

    def second(self, u: Direction, v: Direction) -> float:
        """The same for two directions, as Σ u·v·∂∂ over all pairs of angles."""
        shared = [(u[k] * v[k], k) for k in u.keys() & v.keys()]
        crossed = [weight * self.cost(k, 1).variance for weight, k in shared]
        pairs = self.first(u) * self.first(v) + sum(crossed) ** 2 - 2 * sum(c**2 for c in crossed)
        return pairs + sum(weight**2 * self.cost(k, 2).variance for weight, k in shared)

    def circuits(self, angles: Iterable[Angle], order: int) -> int:
        """The circuits of a gradient, or of a whole Hessian, in these angles."""
        angles = list(angles)
        sizes = [self.cost(angle, 1).circuits for angle in angles]
        if order == 1:
            return round(sum(sizes))
        pairs = (sum(sizes) ** 2 - sum(size**2 for size in sizes)) // 2
        return round(pairs + 1 + sum(self.cost(angle, 2).circuits - 1 for angle in angles))


def _cost(kind: GateKind, slot: int, stated: StatedFrequencies | None, order: int) -> RuleCost:
    if order == 1 and stated:  # this step's part of one rule
        whole = _on_spectrum(Spectrum(max(stated.frequencies), stated.frequencies), 1)
        squares = sum(slope**2 for slope in stated.slopes)
        return RuleCost(whole.circuits / len(stated.slopes), whole.variance / squares, whole.flaw)
    if recipe := kind.angles[slot].recipe:
        return RuleCost(len(recipe) ** order, sum(row[0] ** 2 for row in recipe) ** order)
    if not kind.has_spectrum:
        return RuleCost(2, math.inf, "has no shift rule for")
    if kind.generators is not None and kind.generators.formula_bandwidths:
        exact = replace(kind, generators=replace(kind.generators, formula_bandwidths=()))
        cost = _cost(exact, slot, stated, order)
        return cost._replace(flaw="is wrong if the device runs a product formula for")
    return _on_spectrum(spectrum_of(kind, slot, SOLVED_UP_TO), order)


@lru_cache(maxsize=1024)
def _on_spectrum(spectrum: Spectrum, order: int) -> RuleCost:
    if spectrum.bandwidth == 0:
        return RuleCost(0, 0.0)
    # Equidistant frequencies are its best case, and have at least this variance.
    guess = RuleCost(2 * SOLVED_UP_TO, (spectrum.bandwidth**2 / 3) ** order)
    if spectrum.frequencies is None:
        return guess._replace(flaw="would take long even to plan the many frequencies of")
    frequencies = np.array(spectrum.frequencies)
    try:
        coefficients, shifts = parameter_shift_rule(frequencies.round(8), order)
    except (ValueError, np.linalg.LinAlgError):
        return guess._replace(flaw="has no shift rule for")
    miss = np.exp(1j * np.outer(frequencies, shifts)) @ coefficients - (1j * frequencies) ** order
    if not np.abs(miss).max() < WRONG * spectrum.bandwidth**order:
        return guess._replace(circuits=len(shifts), flaw="gives a wrong number for")
    return RuleCost(len(shifts), float(coefficients @ coefficients))


def parameter_shift_rule(frequencies: Floats, order: int) -> tuple[Floats, Floats]:
    """The coefficients and shifts that PennyLane gives sorted frequencies, right or wrong.

    Its nodes are those for the multiples of the lowest frequency. So are its coefficients whenever
    the frequencies are evenly spaced, even if they are no such multiples. A second derivative is
    that rule twice, with shifts that are a period apart taken as one.

    A test holds this equal to `generate_shift_rule`. That function takes 40 times as long for the
    second derivative at 64 frequencies, and warns of singular systems that the user never sees.
    """
    size, lowest = len(frequencies), frequencies[0]
    if lowest <= 0 or not np.diff(frequencies).all():
        raise ValueError("The frequencies are too close.")
    odd = 2 * np.arange(size) + 1
    nodes = odd * np.pi / (2 * size * lowest)
    if len(set(np.diff(frequencies).round(10))) <= 1:
        halves = (
            lowest * (-1) ** np.arange(size) / (4 * size * np.sin(odd * np.pi / (4 * size)) ** 2)
        )
    else:
        halves = np.linalg.solve(2 * np.sin(np.outer(frequencies, nodes)), frequencies)
    coefficients: Floats = np.append(halves, -halves)
    shifts: Floats = np.append(nodes, -nodes)
    if order == 2:
        coefficients, shifts = np.outer(coefficients, coefficients), np.add.outer(shifts, shifts)
        if divisor := np.gcd.reduce((frequencies.round(5) * 1e5).astype(int)):
            period = 2 * np.pi / (divisor / 1e5)
            shifts = (shifts + period / 2) % period - period / 2
    is_used = np.abs(coefficients) >= 1e-10
    distinct, places = np.unique(shifts[is_used].round(10), return_inverse=True)
    if len(distinct) == is_used.sum():
        return coefficients[is_used], shifts[is_used]
    return np.bincount(places, coefficients[is_used]).astype(float), distinct
