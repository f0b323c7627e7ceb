r"""
A molecule's ground state for fewer shots
=========================================

The gates of quantum chemistry have several frequencies, and parameter-shift gives each of their
circuits the same shots. We run the same VQE for HeH⁺ with both methods, from several seeds, and
follow the error of the energy against the shots spent.

Run it with ``python demos/vqe.py``. ``--quick`` makes it smaller.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pennylane as qml

import pennylane_epsr  # noqa: F401  (makes diff_method="epsr" known)

SEEDS, STEPS = (2, 4) if "--quick" in sys.argv else (10, 12)
SHOTS = 100

##############################################################################
# The molecule and the ansatz
# ---------------------------
#
# PennyLane's own Hartree-Fock solver builds the Hamiltonian. For two electrons in two orbitals, a
# double excitation and an orbital rotation reach the exact ground state.

molecule = qml.qchem.Molecule(["He", "H"], np.array([[0, 0, 0], [0, 0, 1.46]]), charge=1)
hamiltonian = qml.dot(*qml.qchem.molecular_hamiltonian(molecule)[0].terms(), grouping_type="qwc")
two_electrons = [state for state in range(16) if state.bit_count() == 2]
matrix = qml.matrix(hamiltonian, range(4))
ground = np.linalg.eigvalsh(matrix[np.ix_(two_electrons, two_electrons)])[0]
print(f"Exact ground energy: {ground:.6f} Ha")


def ansatz(x):
    qml.BasisState(qml.qchem.hf_state(2, 4), wires=range(4))
    qml.DoubleExcitation(x[0], wires=range(4))
    qml.OrbitalRotation(x[1], wires=range(4))


def energy(x):
    ansatz(x)
    return qml.expval(hamiltonian)


exact_energy = qml.QNode(energy, qml.device("default.qubit"))

##############################################################################
# Training
# --------
#
# The steps shrink as 1/k, which averages the noise of the gradients. The error of the energy then
# falls as their variance over the shots spent, so a lower variance moves the whole curve left.


def train(method, seed):
    """The shots spent, and the error of the energy, after each step."""
    device = qml.device("default.qubit", seed=seed)
    gradient = qml.grad(qml.QNode(energy, device, diff_method=method, shots=SHOTS))
    x, history = qml.numpy.zeros(2), []
    with qml.Tracker(device) as tracker:
        for step in range(1, STEPS + 1):
            x = x - gradient(x) / step
            history.append((tracker.totals["shots"], exact_energy(x) - ground))
    return history


runs = {"parameter-shift": [], "epsr": []}
for seed in range(SEEDS):
    for method, histories in runs.items():
        histories.append(train(method, seed))
    last = (f"{method} {histories[-1][-1][1]:.1e} Ha" for method, histories in runs.items())
    print(f"seed {seed + 1:2} of {SEEDS}: final error with", ", ".join(last), flush=True)

##############################################################################
# The result
# ----------
#
# If every circuit had the same single-shot variance, the saving would be 1.5 on the double
# excitation and 2.75 on the orbital rotation. The error of the energy mixes the two.

figure, axis = plt.subplots(figsize=(6, 4), layout="constrained")
print(f"\n{'':16}{'shots':>9}   mean error × shots, Ha")
for (method, histories), colour in zip(runs.items(), ["0.45", "C0"], strict=True):
    shots, errors = np.transpose(histories, (2, 0, 1))
    scores = (errors * shots).mean(axis=1)
    spread = scores.std(ddof=1) / np.sqrt(SEEDS)
    print(f"{method:16}{shots[0, -1]:9.0f}   {scores.mean():.2f} ± {spread:.2f}")
    mean, error = errors.mean(axis=0), errors.std(axis=0, ddof=1) / np.sqrt(SEEDS)
    axis.loglog(shots[0], mean, color=colour, label=method)
    axis.fill_between(shots[0], mean - error, mean + error, color=colour, alpha=0.2, linewidth=0)
axis.set_xticks([10**4, 3 * 10**4, 10**5], ["10,000", "30,000", "100,000"])
axis.tick_params(which="minor", labelbottom=False)
axis.set(xlabel="shots spent", ylabel="error of the energy, Ha")
axis.set_title(f"VQE for HeH⁺: mean and standard error of {SEEDS} seeds")
axis.legend()
Path("figures").mkdir(exist_ok=True)
figure.savefig("figures/vqe.png")
print("\nSaved figures/vqe.png")
