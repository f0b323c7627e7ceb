"""The fewest shots at which no entry of a derivative is noisier than under parameter-shift."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from pennylane_epsr._rules.checks import Floats

from ..calculus.noise import TINY, NoiseWeights
from .counts import few_counts
from .layout import Layout
from .model import VarianceModel
from .shots import Allocation, ShotLimits, by_default, fitted

# The search ends when a step saves less than this share of the shots, or after so many steps.
CONVERGED, MAX_STEPS = 1e-5, 150

# So many roundings to a few counts are tried.
EVENING_STEPS = 30

# Counts that a device's limits have made too noisy are raised at most so many times.
MAX_RAISES = 20

# Variances within this factor of each other are equal, apart from rounding errors.
EQUAL = 1 + 1e-9


@dataclass(frozen=True)
class EntryModel:
    """Each entry's model variance, in units of parameter-shift's at one shot.

    Attributes:
        squares: what each cell (a column) adds to each entry (a row) at one shot.
    """

    layout: Layout
    squares: sparse.csr_matrix

    @classmethod
    def of(cls, layout: Layout, noise: NoiseWeights) -> "EntryModel":
        assert noise.targets is not None
        entries, variances = noise.targets
        places = entries, np.arange(len(entries))
        of_outputs = sparse.csr_matrix((noise.importances**2 / variances[entries], places))
        squares = of_outputs @ layout.cells.weights.power(2) @ sparse.diags(layout.cells.norms)
        return cls(layout, sparse.csr_matrix(squares))

    def variances(self, shots: Floats) -> Floats:
        """That of each entry, if each setting has these shots."""
        return np.asarray(self.squares @ (1 / self.layout.cell_shots(shots)))

    def largest(self, shots: Floats) -> float:
        return float(self.variances(shots).max())

    @cached_property
    def least_shots(self) -> Floats:
        """Real shots with the least sum, at which no entry's variance is above 1.

        The problem is convex. Each entry has a price, which rises while that entry is too noisy.
        Each setting's shots follow what one more shot would gain at those prices.
        """
        shots, prices = np.ones(len(self.layout.settings)), np.ones(self.squares.shape[0])
        best, total = shots * self.largest(shots), 0.0
        for _ in range(MAX_STEPS):
            shots = np.maximum(shots * np.sqrt(self._gains(shots, prices)), 1e-12 * shots.max())
            variances = self.variances(shots)
            prices = np.maximum(prices * variances, 1e-30 * prices.max())
            previous, total = total, shots.sum() * variances.max()
            if total < best.sum():
                best = shots * variances.max()
            if abs(previous - total) <= CONVERGED * total and variances.max() < 1.001:
                break
        return best

    def for_few_counts(self, shots: Floats, target: float, limits: ShotLimits) -> Floats:
        """Shots near these, which give the variance `target` after rounding to a few counts."""
        assert limits.counts is not None
        best, least_total = shots, np.inf
        for _ in range(EVENING_STEPS):
            raised = np.maximum(shots, limits.least)
            rounded = few_counts(raised, limits.counts, limits.least, self.largest)
            variances = self.variances(rounded)
            if (total := rounded.sum() * variances.max()) < least_total:
                best, least_total = shots * variances.max() / target, total
            # Each setting follows the mean variance of the entries that it serves.
            relative = variances / target
            means = self._gains(rounded, relative) / self._gains(rounded, np.ones(len(relative)))
            shots = shots * means**0.5
        return best

    def _gains(self, shots: Floats, prices: Floats) -> Floats:
        """By how much one more shot for each setting lowers the entries' priced variances."""
        by_cell = self.squares.T @ prices / self.layout.cell_shots(shots) ** 2
        return np.maximum(self.layout.reads @ by_cell, TINY)


def matched(
    entries: EntryModel, model: VarianceModel, noise: NoiseWeights, shots: int, limits: ShotLimits
) -> Allocation:
    """The fewest shots that match parameter-shift with `shots` for each of its executions.

    If those would be more than parameter-shift's in all, the shots are the default's.
    """
    layout = model.layout
    equal = np.ones(len(layout.settings))
    wanted = shots * (equal * entries.largest(equal) if limits.is_uniform else entries.least_shots)
    if limits.counts is not None and not limits.is_uniform:
        wanted = entries.for_few_counts(wanted, 1 / shots, limits)
    most = noise.baseline_executions(layout.groups) * shots / layout.multiplicity
    for attempt in range(MAX_RAISES):
        # The search leaves a small error, which must not cost a count that is whole one more shot.
        slack = 1e-3 if attempt == 0 else 0
        counts = np.maximum(limits.block * np.ceil(wanted / limits.block - slack), limits.least)
        allocation = fitted(entries.largest, counts, limits)
        if allocation.expected.sum() > most:
            break
        if (excess := shots * entries.largest(allocation.expected)) <= EQUAL:
            return allocation._replace(is_matched=True)
        wanted = wanted * excess * (1 + 2**attempt / 2000)
    return by_default(model, noise, shots, limits)
