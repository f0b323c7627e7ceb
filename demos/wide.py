r"""
A variational eigensolver on 50 qubits
======================================

The gradient of a shallow circuit costs epsr the same circuits on 50 qubits as on 10. We minimise
the energy of an Ising chain under finite shots, on Qiskit Aer's matrix-product simulator, and
compare with the exact ground energy. Parameter-shift would take far longer, so we only count its
tapes.

Run it with ``python demos/wide.py``; it needs pennylane-qiskit. ``--quick`` makes it smaller.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pennylane as qml

import pennylane_epsr as pe

QUBITS, STEPS = (30, 2) if "--quick" in sys.argv else (50, 8)
SHOTS, FIELD = 200, 0.8

##############################################################################
# The chain and the circuit
# -------------------------
#
# The chain maps to free fermions, whose energies are the singular values of a small matrix.

ising = qml.dot(
    [-1.0] * (QUBITS - 1) + [-FIELD] * QUBITS,
    [qml.Z(i) @ qml.Z(i + 1) for i in range(QUBITS - 1)] + [qml.X(i) for i in range(QUBITS)],
)
ground = -np.linalg.svd(FIELD * np.eye(QUBITS) + np.eye(QUBITS, k=1), compute_uv=False).sum()
device = qml.device("qiskit.aer", wires=QUBITS, method="matrix_product_state", seed_simulator=0)


@qml.set_shots(SHOTS)
@qml.qnode(device, diff_method="epsr")
def energy(weights):
    for layer, angles in enumerate(weights):
        for wire in range(QUBITS - 1) if layer else ():
            qml.CZ([wire, wire + 1])
        for wire, angle in enumerate(angles):
            qml.RY(angle, wire)
    return qml.expval(ising)


##############################################################################
# The cost of a gradient
# ----------------------
#
# Parameter-shift runs two circuits for each angle, and each of them in two bases.

weights = qml.numpy.array(np.random.default_rng(0).uniform(0, 1.2, (2, QUBITS)))
report = pe.explain(energy)(weights)
print(report, end="\n\n")
tapes, _ = qml.gradients.param_shift(qml.workflow.construct_tape(energy)(weights))
theirs = SHOTS * len(tapes) * len(qml.transforms.split_non_commuting(tapes[0])[0])
print(f"Parameter-shift's {len(tapes)} tapes take {theirs:,} shots a gradient.\n")

##############################################################################
# Training
# --------

optimiser, energies = qml.GradientDescentOptimizer(0.2), []
for step in range(STEPS):
    weights, value = optimiser.step_and_cost(energy, weights)
    energies.append(value)
    print(f"step {step}: energy {value:.2f}, against the exact {ground:.2f}", flush=True)
energies.append(energy(weights))
print(f"At the end it is {energies[-1]:.2f}, which is {1 - energies[-1] / ground:.1%} above that.")

figure, (left, right) = plt.subplots(
    1, 2, figsize=(9, 3.4), layout="constrained", width_ratios=[3, 2]
)
left.plot(energies, "o-", label="epsr, measured")
left.axhline(ground, color="0.2", linestyle=":", label="ground state")
left.set(xlabel="step", ylabel="energy", title=f"Ising chain of {QUBITS} qubits")
left.locator_params(axis="x", integer=True)
left.legend(frameon=False)
spent = [STEPS * theirs, STEPS * report.total_shots]
bars = right.bar(["parameter-shift", "epsr"], spent, color=["0.45", "C0"])
right.bar_label(bars, [f"{shots:,}" for shots in spent], padding=2)
right.set(title=f"Shots for {STEPS} gradients", yticks=[], ylim=(0, 1.15 * spent[0]))
Path("figures").mkdir(exist_ok=True)
figure.savefig("figures/wide.png")
print("Saved figures/wide.png")
