r"""
QAOA on a sparse graph
======================

In a QAOA written as loops, one angle drives a gate on every edge, and parameter-shift pays two
circuits for each gate. On a sparse graph an edge feels only its neighbours, and ``by_argument``
shifts the angle itself, by the few frequencies that one edge can show. We train both under finite
shots, with torch.

Run it with ``python demos/qaoa.py``; it needs torch. ``--quick`` makes it smaller.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import networkx
import numpy as np
import pennylane as qml
import torch

import pennylane_epsr as pe

NODES, BUDGET = (8, 4000) if "--quick" in sys.argv else (14, 30_000)
SHOTS = 50

##############################################################################
# The problem
# -----------
#
# We look for the largest cut of a random graph in which each node has three edges.

edges = list(networkx.random_regular_graph(3, NODES, seed=0).edges)
sides = np.arange(2**NODES)[:, None] >> np.arange(NODES) & 1
best = sum(sides[:, a] != sides[:, b] for a, b in edges).max()
agreement = qml.sum(*(qml.Z(a) @ qml.Z(b) for a, b in edges))


def layer(gamma, beta):
    for wire in range(NODES):
        qml.Hadamard(wire)
    for edge in edges:
        qml.IsingZZ(gamma, edge)
    for wire in range(NODES):
        qml.RX(-2 * beta, wire)
    return qml.expval(agreement)


def qnode(method, shots=SHOTS):
    return qml.QNode(layer, qml.device("default.qubit", seed=0), diff_method=method, shots=shots)


def first_angles():
    return [torch.tensor(x, dtype=torch.float64, requires_grad=True) for x in (0.1, 0.05)]


##############################################################################
# The cost of a gradient
# ----------------------
#
# ``explain`` runs no circuit. Gate by gate, distant gates share circuits, as its figure shows.

methods = {
    "parameter-shift": qnode("parameter-shift"),
    "epsr": qnode("epsr"),
    "epsr, by argument": pe.by_argument(qnode("epsr")),
}
reports = {name: pe.explain(methods[name])(*first_angles()) for name in list(methods)[1:]}
for name, report in reports.items():
    print(f"--- {name}\n{report}\n")
Path("figures").mkdir(exist_ok=True)
reports["epsr"].plot().savefig("figures/qaoa_sharing.png")

##############################################################################
# Training
# --------
#
# The loop is plain torch. Each method takes steps until it has spent the same shots.

exact = qnode(None, shots=None)


def train(name, cost):
    angles, history = first_angles(), []
    optimiser = torch.optim.SGD(angles, lr=0.15 / len(edges))
    with qml.Tracker(cost.device) as tracker:
        while True:
            cut = (len(edges) - exact(*(x.item() for x in angles))) / 2
            history.append((tracker.totals.get("shots", 0), cut / best))
            if len(history) % 5 == 1:
                print(
                    f"{name:18}{history[-1][0]:7,} shots: {cut / best:.3f} of the best cut",
                    flush=True,
                )
            if history[-1][0] >= BUDGET:
                return np.array(history)
            optimiser.zero_grad()
            cost(*angles).backward()
            optimiser.step()


histories = {name: train(name, cost) for name, cost in methods.items()}

figure, axis = plt.subplots(figsize=(7, 3.6), layout="constrained")
for (name, history), colour in zip(histories.items(), ["0.45", "C0", "C1"], strict=True):
    axis.plot(*history.T, "o-", color=colour, markersize=3, label=name)
axis.set(xlabel="shots spent", ylabel="mean cut over the best", xlim=(-0.02 * BUDGET, BUDGET))
axis.set_title(f"QAOA on a cubic graph of {NODES} nodes. Each dot is one step.")
axis.legend(frameon=False, loc="lower right")
figure.savefig("figures/qaoa.png")
print("\nSaved qaoa_sharing.png and qaoa.png in figures/")
