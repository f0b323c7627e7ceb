"""The paper's linear system, in units where the bandwidth is 1.

A node x with weight b stands for the circuits at +x and −x, with coefficients b/2 and ±b/2.
"""

import numpy as np

from .checks import Floats
from .rule import ShiftRule

# A sine this small at a node is the rounding error of a multiple of π.
ZERO_SINE = 1e-13


def equations(frequencies: Floats, nodes: Floats, order: int) -> tuple[Floats, Floats]:
    """The matrix and the target of `matrix @ weights = target`, one row for each frequency."""
    sign = (-1.0) ** (order // 2)
    if order % 2:
        return np.sin(np.outer(frequencies, nodes)), sign * frequencies**order
    frequencies = np.append(0.0, frequencies)
    return np.cos(np.outer(frequencies, nodes)), sign * frequencies**order


def solve(frequencies: Floats, nodes: Floats, order: int) -> Floats:
    """The weights on these nodes that come closest to an exact rule."""
    return np.linalg.lstsq(*equations(frequencies, nodes, order), rcond=1e-15)[0].astype(float)


def peaks(count: int, order: int) -> Floats:
    """The first nodes at which the top frequency peaks. Only there is the limit reached."""
    return np.pi * (np.arange(count) + order % 2 / 2)


def is_single(frequencies: Floats, nodes: Floats) -> Floats:
    """Whether +x and −x are one circuit, as at 0 and at half the period."""
    sines = np.abs(np.sin(np.outer(frequencies, nodes))).max(axis=0)
    return sines <= ZERO_SINE * nodes


def assemble(frequencies: Floats, nodes: Floats, weights: Floats, order: int) -> ShiftRule:
    """The rule with these nodes and weights, and its error measured at `frequencies`."""
    terms = []
    for node, weight, single in sorted(
        zip(nodes, weights, is_single(frequencies, nodes), strict=True)
    ):
        if single:
            terms.append((node, weight))
        else:
            terms += [(node, weight / 2), (-node, (-1) ** order * weight / 2)]
    shifts, coefficients = np.array(terms).reshape(-1, 2).T
    probes = np.append(0.0, frequencies)
    response = np.exp(1j * np.outer(probes, shifts)) @ coefficients
    error = np.abs(response - 1j**order * probes**order).max()
    return ShiftRule(shifts, coefficients, order, float(error))
