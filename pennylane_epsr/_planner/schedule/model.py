"""The model variance of a layout: each Pauli word is independent noise of variance 1 a shot."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from pennylane_epsr._rules.checks import Floats

from .layout import Layout

# The shares stop changing once a step lowers the variance by less than this.
CONVERGED, MAX_STEPS = 1e-4, 200


@dataclass(frozen=True)
class VarianceModel:
    """A layout, and each cell's variance at one shot, as it counts in the summed variance."""

    layout: Layout
    squares: Floats

    def variance(self, shots: Floats) -> float:
        """The summed variance of the outputs, if each setting has these shots."""
        return float(np.sum(self.squares / self.layout.cell_shots(shots)))

    def gains(self, shots: Floats) -> Floats:
        """By how much one more shot for each setting lowers it."""
        return np.asarray(self.layout.reads @ (self.squares / self.layout.cell_shots(shots) ** 2))

    @cached_property
    def shares(self) -> Floats:
        """The shots of least variance, up to a factor. The problem is convex."""
        shots, variance = np.ones(len(self.layout.settings)), math.inf
        for _ in range(MAX_STEPS):
            shots = shots * np.sqrt(self.gains(shots))
            previous, variance = variance, shots.sum() * self.variance(shots)
            if previous - variance <= CONVERGED * variance:
                break
        return shots


def draw_variances(
    layout: Layout, importances: Floats, expected: Floats, drawn_shots: int
) -> Floats:
    """A bound on each output's variance from drawing the settings, `drawn_shots` at a time.

    A setting that expects λ draws gets ⌊λ⌋ or ⌈λ⌉, with the variance f(1 − f) for the fraction f of
    λ. Each draw moves an output by at most the weights of its terms, as no term's mean exceeds 1.
    The draws have a fixed sum, so they are anticorrelated, which at most doubles the sum of those.
    """
    cells = layout.cells
    sizes = np.array([sum(map(abs, column.noises)) for column in cells.columns])[cells.places]
    per_draw = sparse.diags(sizes * drawn_shots / layout.cell_shots(expected))
    moves = abs(cells.weights) @ per_draw @ layout.reads.T  # of each output, by each setting
    fractions = expected / drawn_shots % 1
    return np.asarray(2 * importances**2 * (moves.power(2) @ (fractions * (1 - fractions))))
