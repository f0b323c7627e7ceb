"""The nodes of least variance under equal shots, for bandwidth 1."""

import numpy as np
from scipy.optimize import minimize

from .checks import Floats
from .rule import ShiftRule
from .system import assemble, equations, is_single, peaks, solve
from .weighted import EXACT

# The problem is not convex. With this many random starts the search takes about a second at 16
# frequencies; past MAX_SEARCHED it would take minutes, and the weighted optimum stands in.
RANDOM_STARTS = 12
MAX_SEARCHED = 32

# Stands for the log-variance of singular nodes, as the line search needs a finite value.
SINGULAR = 1e3


def uniform_rule(frequencies: Floats, order: int, reach: float, weighted: ShiftRule) -> ShiftRule:
    """The exact rule of least n·Σc² that a local search finds from several seeded starts."""
    if frequencies.size > MAX_SEARCHED:
        return weighted
    size = frequencies.size + 1 - order % 2
    known, equidistant = np.unique(np.abs(weighted.shifts)), peaks(size, order)
    span = min(reach, max(known[-1], equidistant[-1]) + np.pi / 2)
    rng = np.random.default_rng(0)
    starts = [np.append(known, rng.uniform(0, span, size))[:size], equidistant]
    for _ in range(RANDOM_STARTS):
        jittered = np.where(
            is_single(frequencies, starts[0]), starts[0], starts[0] + rng.normal(size=size)
        )
        starts += [np.abs(jittered), np.append(equidistant[0], rng.uniform(0, span, size - 1))]
    descended = (_descend(frequencies, start.clip(0, reach), order, reach) for start in starts)
    rules = [weighted, *(rule for rule in descended if rule.error < EXACT)]
    return min(rules, key=lambda rule: round(rule.variance("uniform"), 9))


def _descend(frequencies: Floats, start: Floats, order: int, reach: float) -> ShiftRule:
    # A node that is one circuit stays where it is: anywhere else it would be two.
    single = is_single(frequencies, start)
    bounds = [(x, x) if fixed else (0, reach) for x, fixed in zip(start, single, strict=True)]
    arguments = (frequencies, order, np.where(single, 1.0, 0.5))
    options = {"ftol": 1e-13, "gtol": 1e-9, "maxiter": 200}
    nodes = minimize(objective, start, arguments, jac=True, bounds=bounds, options=options).x
    return assemble(frequencies, nodes, solve(frequencies, nodes, order), order)


def objective(
    nodes: Floats, frequencies: Floats, order: int, shares: Floats
) -> tuple[float, Floats]:
    """The logarithm of Σc² = Σ share·b², and its gradient in the nodes by the paper's formula."""
    matrix, target = equations(frequencies, nodes, order)
    rates = (frequencies if order % 2 else np.append(0.0, frequencies))[:, None]
    slopes = rates * (np.cos(rates * nodes) if order % 2 else -np.sin(rates * nodes))
    try:
        weights = np.linalg.solve(matrix, target)
        adjoint = np.linalg.solve(matrix.T, shares * weights)
    except np.linalg.LinAlgError:
        return SINGULAR, np.zeros_like(nodes)
    squares = shares @ weights**2
    return float(np.log(squares)), -2 * weights * (adjoint @ slopes) / squares
