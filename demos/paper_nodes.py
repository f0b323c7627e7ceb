r"""
The paper's tests of the optimal nodes
======================================

Under weighted shots, the variance of a rule is the square of F_wgt, the sum of the sizes of its
coefficients. Lai, Hu, An and Wen prove that for the frequencies 1 to r it is least at equidistant
nodes, where it is r^d at order d. We repeat their two numerical tests of that theorem.

Run it with ``python demos/paper_nodes.py``. ``--quick`` makes it smaller.
"""

import sys
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.colors import LogNorm
from scipy.optimize import differential_evolution

import pennylane_epsr as pe

POINTS, LARGEST = (12, 3) if "--quick" in sys.argv else (60, 8)
Path("figures").mkdir(exist_ok=True)
warnings.filterwarnings("ignore", "With this `shifts`")  # most nodes are poor, on purpose


def equidistant(r, order):
    """The paper's closed form, without the node 0 of even orders."""
    return (np.arange(1, r + 1) - order % 2 / 2) * np.pi / r


##############################################################################
# Test I: the landscapes
# ----------------------
#
# For the frequencies 1 and 2, we ask ``shift_rule`` for the rule on every pair of nodes of a grid.
# It refuses singular pairs, which stay blank.


def f_wgt(nodes, order):
    try:
        return np.sqrt(pe.shift_rule([1, 2], order, shifts=nodes).variance())
    except ValueError:
        return np.nan


print(f"Test I\n{'order':>5}{'least F_wgt':>13}{'paper':>7}{'at nodes / π':>16}{'paper':>14}")
grid = np.pi * np.arange(1, POINTS + 1) / POINTS
figure, axes = plt.subplots(2, 3, figsize=(10, 6), sharex=True, sharey=True, layout="constrained")
for order, axis in enumerate(axes.T.flat, start=1):
    landscape = np.array([[f_wgt([a, b], order) for a in grid] for b in grid])
    best = np.sort(grid[list(np.unravel_index(np.nanargmin(landscape), landscape.shape))])
    ours, paper = (f"{a:.2f}, {b:.2f}" for a, b in np.array([best, equidistant(2, order)]) / np.pi)
    print(f"{order:5}{np.nanmin(landscape):13.6f}{2**order:7}{ours:>16}{paper:>14}")
    image = axis.pcolormesh(grid / np.pi, grid / np.pi, landscape / 2**order, norm=LogNorm(1, 30))
    axis.plot(best / np.pi, best[::-1] / np.pi, "r*", markersize=11, clip_on=False)
    axis.set_title(f"order {order}", pad=12)
figure.supxlabel("first node / π")
figure.supylabel("second node / π")
figure.colorbar(image, ax=axes, extend="max", label="F_wgt over its limit; a star marks the least")
figure.savefig("figures/test_1.png")

##############################################################################
# Test II: a global search
# ------------------------
#
# Differential evolution minimises F_wgt, written here straight from the paper's linear system. We
# compare its nodes with the closed form, and with those that ``shift_rule`` finds with no search.


def population_f_wgt(nodes, order):
    """F_wgt for each column of nodes."""
    if order % 2 == 0:
        nodes = np.pad(nodes, [(1, 0), (0, 0)])
    frequencies = np.arange(len(nodes)) + order % 2
    matrices = (np.sin if order % 2 else np.cos)(frequencies[:, None] * nodes.T[:, None, :])
    return np.abs(np.linalg.solve(matrices, frequencies**order)).sum(axis=1)


print(f"\nTest II: the largest distance from the closed form, over the orders 1 to {LARGEST}")
print(f"{'r':>2}{'search':>10}{'shift_rule':>12}   paper")
distances = np.zeros((2, LARGEST, LARGEST))
for r in range(1, LARGEST + 1):
    for order in range(1, LARGEST + 1):
        options = {"vectorized": True, "updating": "deferred", "polish": False, "rng": 0}
        search = differential_evolution(
            population_f_wgt, [(0, np.pi)] * r, (order,), tol=1e-12, maxiter=5000, **options
        )
        shifts = pe.shift_rule(range(1, r + 1), order).shifts
        found = np.array([np.sort(search.x), shifts[shifts > 0]])
        distances[:, order - 1, r - 1] = np.abs(found - equidistant(r, order)).max(axis=1)
    searched, solved = distances[:, :, r - 1].max(axis=1)
    print(f"{r:2}{searched:10.1e}{solved:12.1e}   the search finds the closed form", flush=True)

figure, axis = plt.subplots(figsize=(5.5, 4.2), layout="constrained")
sizes = np.arange(1, LARGEST + 1)
image = axis.pcolormesh(sizes, sizes, distances[0], norm=LogNorm())
axis.set(title="Test II: differential evolution", xlabel="frequencies r", ylabel="order d")
figure.colorbar(image, label="distance from the equidistant nodes")
figure.savefig("figures/test_2.png")
print("\nSaved test_1.png and test_2.png in figures/")
