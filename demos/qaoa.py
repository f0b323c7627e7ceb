r"""
Weighted QAOA, one argument at a time
=====================================

In a QAOA written as loops, one angle drives a gate on every edge, and parameter-shift pays two
circuits for each gate. ``by_argument`` shifts the angle itself, for at most 32 circuits however
large the graph is. We train such a circuit under finite shots, with torch.

Run it with ``python demos/qaoa.py``. ``--quick`` makes it smaller.
"""

import itertools
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pennylane as qml
import torch

import pennylane_epsr as pe

NODES, STEPS = (7, 2) if "--quick" in sys.argv else (10, 20)

##############################################################################
# The problem
# -----------
#
# We look for the heaviest cut of a complete graph with random weights.

edges = list(itertools.combinations(range(NODES), 2))
weights = np.random.default_rng(0).uniform(0.1, 1, len(edges)).tolist()
sides = np.array(list(itertools.product([0, 1], repeat=NODES)))
cuts = sum(w * (sides[:, a] != sides[:, b]) for w, (a, b) in zip(weights, edges, strict=True))


def layers(gammas, betas):
    for wire in range(NODES):
        qml.Hadamard(wire)
    for gamma, beta in zip(gammas, betas, strict=True):
        for weight, edge in zip(weights, edges, strict=True):
            qml.IsingZZ(weight * gamma, edge)
        for wire in range(NODES):
            qml.RX(-2 * beta, wire)


device = qml.device("default.qubit", seed=0)


@qml.set_shots(200)
@qml.qnode(device, diff_method="epsr")
def outcomes(gammas, betas):
    layers(gammas, betas)
    return qml.probs(wires=range(NODES))


##############################################################################
# The cost of a gradient
# ----------------------
#
# ``explain`` runs no circuit. Gate by gate, the count is the same as parameter-shift's.

gammas = torch.tensor([0.05, 0.1], dtype=torch.float64, requires_grad=True)
betas = torch.tensor([0.1, 0.05], dtype=torch.float64, requires_grad=True)
shifted = pe.by_argument(outcomes)
print(f"Gate by gate: {pe.explain(outcomes)(gammas, betas).num_circuits} circuits. By argument:\n")
report = pe.explain(shifted)(gammas, betas)
print(report, end="\n\n")
Path("figures").mkdir(exist_ok=True)
report.plot().savefig("figures/qaoa_rules.png")

##############################################################################
# Training
# --------
#
# The loop is plain torch.

optimiser = torch.optim.Adam([gammas, betas], lr=0.04, maximize=True)
history = []
for step in range(STEPS):
    optimiser.zero_grad()
    ratio = shifted(gammas, betas) @ torch.tensor(cuts / cuts.max())
    ratio.backward()
    optimiser.step()
    history.append(ratio.item())
    print(f"step {step:2}: the mean cut is {history[-1]:.3f} of the best", flush=True)

trained = qml.set_shots(outcomes, None)(gammas, betas).detach().numpy()
is_best = np.isclose(cuts, cuts.max())
print(
    f"\nChance of the best cut: {trained[is_best].sum():.2%}, from {is_best.mean():.2%} at random"
)

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
left.plot(history, "o-")
left.set(xlabel="step", ylabel="mean cut over the best, from 200 shots")
left.locator_params(axis="x", integer=True)
for label, chances, colour in [("at random", None, "0.45"), ("after training", trained, "C0")]:
    right.hist(
        cuts / cuts.max(), 30, weights=chances, density=True, alpha=0.65, color=colour, label=label
    )
right.set(xlabel="cut over the best", ylabel="density")
right.legend()
figure.savefig("figures/qaoa.png")
print("Saved qaoa_rules.png and qaoa.png in figures/")
