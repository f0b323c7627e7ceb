r"""
A molecule's ground state for fewer shots
=========================================

The energy of H₃⁺ is measured in 17 bases. Parameter-shift gives each of them the same shots,
however little it holds; epsr weights the bases as well as the shifts. We run the same VQE with both
methods, from several seeds, and follow the error of the energy against the shots spent.

Run it with ``python demos/vqe.py``. ``--quick`` makes it smaller.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pennylane as qml

import pennylane_epsr as pe

SEEDS, STEPS = (2, 3) if "--quick" in sys.argv else (4, 8)
SHOTS = 20

##############################################################################
# The molecule and the ansatz
# ---------------------------
#
# PennyLane's own Hartree-Fock solver builds the Hamiltonian. With two electrons, the single and
# double excitations reach the exact ground state.

corners = np.array([[0, 0, 0], [1.65, 0, 0], [0.825, 1.429, 0]])
hamiltonian, size = qml.qchem.molecular_hamiltonian(
    qml.qchem.Molecule(["H"] * 3, corners, charge=1)
)
singles, doubles = qml.qchem.excitations(2, size)
two_electrons = [state for state in range(2**size) if state.bit_count() == 2]
matrix = qml.matrix(hamiltonian, range(size))
ground = np.linalg.eigvalsh(matrix[np.ix_(two_electrons, two_electrons)])[0]
print(f"Exact ground energy: {ground:.6f} Ha\n")


def energy(x):
    qml.AllSinglesDoubles(x, range(size), qml.qchem.hf_state(2, size), singles, doubles)
    return qml.expval(hamiltonian)


def qnode(method, seed):
    return qml.QNode(
        energy, qml.device("default.qubit", seed=seed), diff_method=method, shots=SHOTS
    )


start = qml.numpy.zeros(len(singles) + len(doubles))
exact_energy = qml.QNode(energy, qml.device("default.qubit"))
report = pe.explain(qnode("epsr", 0))(start)
print(report, end="\n\n")

##############################################################################
# Training
# --------
#
# The steps shrink as 1/k, which averages the noise of the gradients. The error of the energy then
# falls as their variance over the shots spent, so a lower variance moves the whole curve left.


def train(method, seed):
    """The shots spent, and the error of the energy, after each step."""
    cost = qnode(method, seed)
    x, history = start, []
    with qml.Tracker(cost.device) as tracker:
        for step in range(1, STEPS + 1):
            x = x - 1.3 * qml.grad(cost)(x) / step
            history.append((tracker.totals["shots"], exact_energy(x) - ground))
    return history


runs = {"parameter-shift": [], "epsr": []}
for seed in range(SEEDS):
    for method, histories in runs.items():
        histories.append(train(method, seed))
    last = (f"{method} {histories[-1][-1][1]:.1e} Ha" for method, histories in runs.items())
    print(f"seed {seed + 1} of {SEEDS}: final error with", ", ".join(last), flush=True)

##############################################################################
# The result
# ----------
#
# ``explain`` predicts its saving from a model in which every term has the same variance. Near the
# Hartree-Fock state the large terms vary less than that, so the real saving is lower.

figure, axis = plt.subplots(figsize=(6.5, 4), layout="constrained")
scores = {}
print(f"\n{'':16}{'shots':>9}   mean error × shots, Ha")
for (method, histories), colour in zip(runs.items(), ["0.45", "C0"], strict=True):
    shots, errors = np.transpose(histories, (2, 0, 1))
    own = (errors * shots).mean(axis=1)
    scores[method], spread = own.mean(), own.std(ddof=1) / np.sqrt(SEEDS)
    print(f"{method:16}{shots[0, -1]:9.0f}   {own.mean():.0f} ± {spread:.0f}")
    axis.semilogy(shots[0], errors.mean(axis=0), "o-", color=colour, label=method)
    axis.fill_between(
        shots[0], errors.min(axis=0), errors.max(axis=0), color=colour, alpha=0.2, linewidth=0
    )
axis.axhline(1.6e-3, color="0.2", linestyle=":", label="chemical accuracy")
axis.set(xlabel="shots spent", ylabel="error of the energy, Ha")
axis.set_title(f"VQE for H₃⁺: mean and range of {SEEDS} seeds")
figure.legend(loc="outside lower center", ncols=3, frameon=False)
Path("figures").mkdir(exist_ok=True)
figure.savefig("figures/vqe.png")
print("\nSaved figures/vqe.png")
