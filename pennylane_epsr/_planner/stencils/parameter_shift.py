"""The rules that parameter-shift would use, and what they cost, with no tape built."""

import math
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pennylane as qml

from pennylane_epsr._bridge.gates.recipes import own_recipe
from pennylane_epsr._bridge.tapes.circuit import Circuit

from ..spectra.directions import Angle, Direction, has_spectrum, spectrum_of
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
    def of(cls, circuit: Circuit, angles: Iterable[Angle], order: int) -> "ParameterShiftRules":
        orders = range(1, min(order, 2) + 1)
        return cls({angle: [_cost(circuit, angle, k) for k in orders] for angle in angles})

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


def _cost(circuit: Circuit, angle: Angle, order: int) -> RuleCost:
    op = circuit.ops[angle.gate]
    if order == 1 and (stated := circuit.stated.get(angle)):  # this step's part of one rule
        whole = _on_spectrum(Spectrum(max(stated.frequencies), stated.frequencies), 1)
        squares = sum(slope**2 for slope in stated.slopes)
        return RuleCost(whole.circuits / len(stated.slopes), whole.variance / squares, whole.flaw)
    if recipe := own_recipe(op, angle.slot):
        return RuleCost(len(recipe) ** order, sum(row[0] ** 2 for row in recipe) ** order)
    if not has_spectrum(op):
        return RuleCost(2, math.inf, "has no shift rule for")
    return _on_spectrum(spectrum_of(op, angle.slot, SOLVED_UP_TO), order)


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
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            rounded = tuple(frequencies.round(8).tolist())
            rule = qml.gradients.generate_shift_rule(rounded, order=order)
    except (ValueError, np.linalg.LinAlgError):
        return guess._replace(flaw="has no shift rule for")
    coefficients, shifts = rule.T
    miss = np.exp(1j * np.outer(frequencies, shifts)) @ coefficients - (1j * frequencies) ** order
    if not np.abs(miss).max() < WRONG * spectrum.bandwidth**order:
        return guess._replace(circuits=len(rule), flaw="gives a wrong number for")
    return RuleCost(len(rule), float(coefficients @ coefficients))
