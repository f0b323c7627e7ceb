"""The nodes of least variance under weighted shots, for bandwidth 1."""

from bisect import bisect_left
from collections.abc import Iterator

import numpy as np
from scipy.optimize import linprog, nnls

from .checks import Floats
from .rule import ShiftRule
from .system import assemble, equations, peaks, solve

# A rule with a smaller error counts as exact. Rounding alone leaves 1e-13 at the longest shifts.
EXACT = 5e-12

# Clustered frequencies ask for ever longer shifts. Stop at 128π and shrink the grid instead, which
# costs a variance of shrink^(−2d) times the limit.
MAX_NODES = 128
SHRINKS = (1.0, 0.999, 0.998, 0.995, 0.99, 0.98, 0.96, 0.92, 0.85)

# With shorter shifts, a rule for several frequencies is a finite difference in all but name.
MIN_REACH = 0.05


def weighted_rule(frequencies: Floats, order: int, reach: float) -> ShiftRule | None:
    """The exact rule of least Σ|c| with no shift beyond `reach`, or None if none is found."""
    exact = (rule for rule in _candidates(frequencies, order, reach) if rule.error < EXACT)
    return next(exact, None)


def _candidates(frequencies: Floats, order: int, reach: float) -> Iterator[ShiftRule]:
    """Rules that may be exact, in order of rising variance."""
    size = frequencies.size
    nodes = peaks(size + 1 - order % 2, order)
    if np.allclose(frequencies * size, np.arange(1, size + 1), rtol=1e-9) and nodes[-1] <= reach:
        yield assemble(frequencies, nodes, solve(frequencies, nodes, order), order)
    grid = peaks(MAX_NODES, order)
    for shrink in SHRINKS if grid[-1] <= reach else SHRINKS[:1]:
        if (nodes := shrink * grid[grid <= reach]).size:
            yield _on_shortest_prefix(frequencies, nodes, order)
    if np.isfinite(reach) and (size == 1 or reach >= MIN_REACH):
        yield from _on_dense_grid(frequencies, order, min(reach, grid[-1]))


def _on_shortest_prefix(frequencies: Floats, grid: Floats, order: int) -> ShiftRule:
    """The rule with alternating signs on as few of the first nodes as make it exact."""

    def fit(count: int) -> ShiftRule:
        matrix, target = equations(frequencies, grid[:count], order)
        signs = np.sign(target[-1]) * (-1.0) ** np.arange(count)
        try:
            sizes = nnls(matrix * signs, target, maxiter=100 * count)[0]
        except RuntimeError:  # no convergence: these nodes give no rule
            sizes = np.zeros(count)
        return _on_support(frequencies, grid[:count], sizes, order)

    count = bisect_left(range(grid.size), True, lo=1, key=lambda count: fit(count).error < EXACT)
    return fit(count)


def _on_dense_grid(frequencies: Floats, order: int, reach: float) -> Iterator[ShiftRule]:
    """Minimise Σ|c| as a linear programme, for when the peaks that are needed lie out of reach."""
    grid = np.linspace(0, reach, max(257, int(8 * reach)))
    for sizes in least_absolute(*equations(frequencies, grid, order)):
        yield _on_support(frequencies, grid, sizes, order)


def least_absolute(matrix: Floats, target: Floats) -> Iterator[Floats]:
    """|b| for the solution of `matrix @ b = target` with the least Σ|b|, at rising precision."""
    # Orthonormal rows keep the solver's loose tolerance from hiding the small equations.
    left, singular, rows = np.linalg.svd(matrix, full_matrices=False)
    for cutoff in (1e-11, 1e-14):
        kept = singular > cutoff * singular[0]
        goal = (target @ left)[kept] / singular[kept]
        signed = np.hstack([rows[kept], -rows[kept]])
        solution = linprog(np.ones(signed.shape[1]), A_eq=signed, b_eq=goal / np.abs(goal).max())
        if solution.success:
            yield solution.x.reshape(2, -1).sum(axis=0)


def _on_support(frequencies: Floats, grid: Floats, sizes: Floats, order: int) -> ShiftRule:
    """Solve again, to full precision, on the nodes that a solver chose."""
    nodes = grid[sizes > 1e-14 * sizes.max()]
    return assemble(frequencies, nodes, solve(frequencies, nodes, order), order)
