r"""
A molecule's ground state for a smaller bill
============================================

The energy of H₃⁺ is measured in 17 bases. Parameter-shift gives each of them the same shots,
however little it holds; epsr weights the bases as well as the shifts. ``budget="match"`` then
spends only the shots that parameter-shift's noise needs. With ``max_growth=1.1``, epsr may also add
a few gates before the measurement, and then needs only 7 bases. We run the same VQE in these three
ways, from several seeds, and follow the error of the energy against the bill.

Run it with ``python demos/vqe.py``. ``--quick`` makes it smaller.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pennylane as qml

import pennylane_epsr as pe

SEEDS, STEPS = (2, 2) if "--quick" in sys.argv else (4, 8)
SHOTS = 200
METHODS = {
    "parameter-shift": ("parameter-shift", {}),
    "epsr": ("epsr", {"budget": "match"}),
    "epsr, max_growth=1.1": ("epsr", {"budget": "match", "max_growth": 1.1}),
}

# IBM bills machine time. Each execution is a job of about 2 s, and each shot takes 0.35 ms.
JOB_SECONDS, SHOT_SECONDS = 2, 0.00035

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
    name, options = METHODS[method]
    device = qml.device("default.qubit", seed=seed)
    return qml.QNode(energy, device, diff_method=name, shots=SHOTS, gradient_kwargs=options)


start = qml.numpy.zeros(len(singles) + len(doubles))
exact_energy = qml.QNode(energy, qml.device("default.qubit"))
report = pe.explain(qnode("epsr, max_growth=1.1", 0))(start)
print(report, end="\n\n")

##############################################################################
# Training
# --------
#
# The steps shrink as 1/k, which averages the noise of the gradients. The error of the energy then
# falls as their variance over the shots spent, so a lower variance moves the whole curve left.


def train(method, seed):
    """The shots spent, the bill, and the error of the energy, after each step."""
    cost = qnode(method, seed)
    x, history = start, []
    with qml.Tracker(cost.device) as tracker:
        for step in range(1, STEPS + 1):
            x = x - 1.3 * qml.grad(cost)(x) / step
            shots, executions = tracker.totals["shots"], tracker.totals["executions"]
            bill = JOB_SECONDS * executions + SHOT_SECONDS * shots
            history.append((shots, bill, exact_energy(x) - ground))
    return history


runs = {method: [] for method in METHODS}
for seed in range(SEEDS):
    for method, histories in runs.items():
        histories.append(train(method, seed))
    last = (f"{method} {histories[-1][-1][-1]:.1e} Ha" for method, histories in runs.items())
    print(f"seed {seed + 1} of {SEEDS}: final error with", "; ".join(last), flush=True)

##############################################################################
# The result
# ----------
#
# ``explain`` predicts its saving from a model in which every term has the same variance. Near the
# Hartree-Fock state the large terms vary less than that, so the real saving is lower. Where each
# execution is a paid job, the jobs are most of the bill, and only commuting bases lower their
# number.

figure, axes = plt.subplots(1, 2, figsize=(9, 4), sharey=True, layout="constrained")
scores, bills = {}, {}
print(f"\n{'':22}{'shots':>8}{'bill, s':>9}   mean error × shots, Ha")
for (method, histories), colour in zip(runs.items(), ["0.45", "C0", "C1"], strict=True):
    shots, bill, errors = np.transpose(histories, (2, 0, 1))
    own = (errors * shots).mean(axis=1)
    scores[method], bills[method], spread = own.mean(), bill[0, -1], own.std(ddof=1) / SEEDS**0.5
    print(f"{method:22}{shots[0, -1]:8.0f}{bill[0, -1]:9.0f}   {own.mean():.0f} ± {spread:.0f}")
    for axis, spent in zip(axes, (shots[0], bill[0]), strict=True):
        axis.semilogy(spent, errors.mean(axis=0), "o-", color=colour, label=method)
        axis.fill_between(spent, errors.min(axis=0), errors.max(axis=0), color=colour, alpha=0.15)
for axis, label in zip(axes, ["shots spent", "bill on IBM, seconds"], strict=True):
    axis.axhline(1.6e-3, color="0.2", linestyle=":", label="chemical accuracy")
    axis.set_xlabel(label)
    axis.locator_params("x", nbins=5)
axes[0].set_ylabel("error of the energy, Ha")
figure.suptitle(f"VQE for H₃⁺: mean and range of {SEEDS} seeds")
figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
Path("figures").mkdir(exist_ok=True)
figure.savefig("figures/vqe.png")
print("\nSaved figures/vqe.png")
