r"""
Quickstart: the same training for fewer shots
=============================================

We train layers of plain rotations towards the ground state of an Ising chain, under finite shots,
once with parameter-shift and once with ``diff_method="epsr"``. Each term of the energy feels only
the gates near it. So epsr shifts distant gates in the same circuit, and leaves out the terms that
would add only noise.

Run it with ``python demos/quickstart.py``. ``--quick`` makes it smaller.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pennylane as qml

import pennylane_epsr as pe  # from here on, PennyLane knows diff_method="epsr"

QUBITS, BUDGET = (8, 4000) if "--quick" in sys.argv else (10, 18_000)
SHOTS = 20

##############################################################################
# The circuit
# -----------
#
# Two layers of rotations have one layer of CZ gates between them. ``explain`` says, with no circuit
# run, whether it pays to switch.

ising = qml.dot(
    [-1.0] * (QUBITS - 1) + [-0.8] * QUBITS,
    [qml.Z(i) @ qml.Z(i + 1) for i in range(QUBITS - 1)] + [qml.X(i) for i in range(QUBITS)],
)


def energy(weights):
    for layer, angles in enumerate(weights):
        for wire in range(QUBITS - 1) if layer else ():
            qml.CZ([wire, wire + 1])
        for wire, angle in enumerate(angles):
            qml.RY(angle, wire)
    return qml.expval(ising)


def qnode(method):
    return qml.QNode(energy, qml.device("default.qubit", seed=1), diff_method=method, shots=SHOTS)


start = qml.numpy.array(np.random.default_rng(0).uniform(0, 1.5, (2, QUBITS)))
print(pe.explain(qnode("epsr"))(start), end="\n\n")

##############################################################################
# Training
# --------
#
# Only the ``diff_method`` differs. Each method takes steps until it has spent the same shots. A
# simulator without shots tells us the true energy along the way.

exact = qml.QNode(energy, qml.device("default.qubit"))


def train(method):
    cost, optimiser = qnode(method), qml.GradientDescentOptimizer(0.2)
    weights, history = start, [(0, exact(start))]
    with qml.Tracker(cost.device) as tracker:
        while history[-1][0] < BUDGET:
            weights = optimiser.step(cost, weights)
            history.append((tracker.totals["shots"], exact(weights)))
            if len(history) % 4 == 2:
                print(
                    f"{method:16}{history[-1][0]:7,} shots: energy {history[-1][1]:7.3f}",
                    flush=True,
                )
    return np.array(history)


histories = {method: train(method) for method in ("parameter-shift", "epsr")}

##############################################################################
# The result
# ----------
#
# Free fermions give the chain's exact ground energy. So shallow a circuit stops just above it.

ground = -np.linalg.svd(0.8 * np.eye(QUBITS) + np.eye(QUBITS, k=1), compute_uv=False).sum()
figure, axis = plt.subplots(figsize=(7, 3.4), layout="constrained")
for (method, history), colour in zip(histories.items(), ["0.45", "C0"], strict=True):
    axis.plot(*history.T, "o-", color=colour, markersize=4, label=method)
axis.axhline(ground, color="0.2", linestyle=":", label="ground state")
axis.set(xlabel="shots spent", ylabel="energy", xlim=(-0.02 * BUDGET, BUDGET))
axis.set_title(f"Training on an Ising chain of {QUBITS} qubits. Each dot is one step.")
axis.legend(frameon=False)
Path("figures").mkdir(exist_ok=True)
figure.savefig("figures/quickstart.png", dpi=110)
print("\nSaved figures/quickstart.png")
