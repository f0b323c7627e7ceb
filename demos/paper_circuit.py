r"""
The paper's experiments on the XXZ circuit
==========================================

We repeat Results I to III of Lai, Hu, An and Wen, "Extended Parameter Shift Rules with Minimal
Derivative Variance for Parameterized Quantum Circuits", and check the bound of its last appendix.
Each of our figures is printed beside the paper's. The paper does not list its random angles and
nodes, so we draw our own.

Run it with ``python demos/paper_circuit.py``. ``--quick`` makes it smaller.
"""

import sys
import warnings
from contextlib import suppress
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pennylane as qml
from scipy.optimize import linprog
from scipy.stats import gaussian_kde

import pennylane_epsr as pe

NODE_SETS, ROUNDS = (1, 10) if "--quick" in sys.argv else (10, 500)
BUDGET = 1000
Path("figures").mkdir(exist_ok=True)
warnings.filterwarnings("ignore", "With this `shifts`")  # random nodes are poor, on purpose

##############################################################################
# The circuit
# -----------
#
# Two layers of the Hamiltonian variational ansatz act on a ring of five qubits. Each of the eight
# angles drives two or four gates. ``effective_frequencies`` finds the sets that the paper reports.

NAMES = ["θ1", "φ1", "β1", "γ1", "θ2", "φ2", "β2", "γ2"]
MATRICES = [
    weight * qml.matrix(qml.sum(*(P(i) @ P((i + 1) % 5) for i in range(5))), range(5))
    for weight, P in [(1.0, qml.X), (1.0, qml.Y), (0.5, qml.Z)]
]
GROUPS = [qml.Hermitian(matrix, range(5)) for matrix in MATRICES]
device = qml.device("default.qubit", seed=0)
rng = np.random.default_rng(0)
angles = rng.uniform(0, 2 * np.pi, 8)


def ansatz(angles):
    qml.BasisState(np.ones(5, dtype=int), wires=range(5))
    for wire in (0, 2):
        qml.Hadamard(wire)
        qml.CNOT([wire, wire + 1])
    for half, bonds in enumerate(2 * [[(1, 2), (3, 4)], [(0, 1), (2, 3)]]):
        for gate, index in [(qml.IsingZZ, 0), (qml.IsingYY, 1), (qml.IsingXX, 1)]:
            for bond in bonds:
                gate(angles[2 * half + index], bond)


def moved(index, shift):
    return [angle + shift if i == index else angle for i, angle in enumerate(angles)]


@qml.qnode(device, diff_method="epsr")
def energy(angles):
    ansatz(angles)
    return qml.expval(qml.Hermitian(sum(MATRICES), range(5)))


frequencies = pe.effective_frequencies(energy)(angles)
for name, own in zip(NAMES, frequencies, strict=True):
    print(f"{name} has the frequencies", ", ".join(f"{value:g}" for value in own))


def random_nodes(index, order=1):
    """Uniform random nodes, drawn again if they are refused as singular."""
    while True:
        nodes = rng.uniform(0, np.pi, len(frequencies[index]) + 1 - order % 2)
        with suppress(ValueError):
            pe.shift_rule(frequencies[index], order, shifts=nodes)
            return nodes


##############################################################################
# Result I: any nodes give the same derivative
# --------------------------------------------
#
# The paper compares with numerical differentiation, whose own error grows with the order. We
# compare with the exact Fourier series, so what is left is rounding, magnified by poor nodes.


def fourier_derivative(index, order):
    amplitudes = np.fft.fft(energy(moved(index, 2 * np.pi * np.arange(9) / 9))) / 9
    return np.real(amplitudes @ (1j * np.fft.fftfreq(9, 1 / 9)) ** order)


print(f"\nResult I: the error over 8 angles and {NODE_SETS} random sets of nodes")
print(f"{'order':>5}{'median':>10}{'mean':>10}   paper's mean")
figure, axis = plt.subplots(figsize=(6, 3.6), layout="constrained")
for order in range(1, 7):
    found = [
        pe.epsr_derivative(energy, order, frequencies=frequencies, shifts=nodes)(angles)
        for nodes in ([random_nodes(i, order) for i in range(8)] for _ in range(NODE_SETS))
    ]
    errors = np.abs(found - np.array([fourier_derivative(i, order) for i in range(8)]))
    paper = "below 1e-9" if order < 3 else "grows with the order"
    print(f"{order:5}{np.median(errors):10.1e}{errors.mean():10.1e}   {paper}", flush=True)
    axis.semilogy(
        np.arange(8) + (order - 3.5) / 9,
        errors.mean(axis=0),
        "o",
        markersize=4,
        label=f"order {order}",
    )
axis.set_xticks(range(8), NAMES)
axis.set(title="Result I: EPSR on random nodes", xlabel="angle", ylabel="mean error")
figure.legend(loc="outside right center")
figure.savefig("figures/result_1.png")

##############################################################################
# Results II and III: the shots and the nodes that have the least variance
# ------------------------------------------------------------------------
#
# The paper's variances assume that every shifted circuit has the same single-shot variance σ².
# A simulator knows each circuit's true one. The XX, YY and ZZ terms are measured in shots of their
# own, so their variances add.


@qml.qnode(device)
def group_variances(angles):
    ansatz(angles)
    return [qml.var(group) for group in GROUPS]


def sigmas(index, shifts):
    return np.sqrt(np.sum(group_variances(moved(index, shifts)), axis=0))


def experiment(index, nodes, allocation):
    """Sampled derivatives, and N·Var: predicted for σ = 1, and with the true σ of each circuit."""
    rule = pe.shift_rule(frequencies[index], shifts=nodes)
    shots = np.array(rule.allocate(BUDGET, allocation))
    true = BUDGET * np.sum((rule.coefficients * sigmas(index, rule.shifts)) ** 2 / shots)

    @qml.set_shots([BUDGET] * ROUNDS)
    @qml.qnode(device)
    def groups(shift):
        ansatz(moved(index, shift))
        return [qml.expval(group) for group in GROUPS]

    shifted = pe.by_argument(groups, [frequencies[index]])
    draws = pe.epsr(
        shifted, shifts=[nodes], allocation=allocation, budget=BUDGET * ROUNDS * len(GROUPS)
    )(qml.numpy.array(0.0))
    return np.sum(draws, axis=1), rule.variance(allocation), true


def compare(title, name, cases):
    """Print and draw each case, beside the optimum of the same angle."""
    print(f"\n{title}\n{'':24}{'constant σ':^18}{'ratio to the optimum':^30}")
    print(f"{'':24}{'paper':>9}{'ours':>9}{'constant σ':>12}{'true σ':>9}{'sampled':>9}")
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
    for index, axis in enumerate(axes):
        best = optimum[index]
        for label, paper, nodes, allocation in [(*OPTIMAL[index], "weighted"), *cases[index]]:
            is_best = label == "optimal"
            draws, constant, true = best if is_best else experiment(index, nodes, allocation)
            print(
                f"{NAMES[index]}, {label:20}{paper:9}{constant:9.0f}{constant / best[1]:12.2f}"
                f"{true / best[2]:9.2f}{draws.var() / best[0].var():9.2f}"
            )
            grid = draws.mean() + draws.std() * np.linspace(-4, 4, 200)
            axis.plot(grid, gaussian_kde(draws)(grid), label=label)
        exact, width = fourier_derivative(index, 1), min(np.ptp(axis.get_xlim()) / 2, 3)
        axis.axvline(exact, color="0.5", linestyle=":", label="exact")
        axis.set(xlabel=f"derivative in {NAMES[index]}", xlim=(exact - width, exact + width))
    axes[0].set_ylabel("density")
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False
    )
    figure.suptitle(title)
    figure.savefig(f"figures/{name}.png")


EQUIDISTANT = [(2 * np.arange(r) + 1) * np.pi / (2 * r) for r in (2, 4)]
OPTIMAL = [("optimal", 4, EQUIDISTANT[0]), ("optimal", 16, EQUIDISTANT[1])]
optimum = [experiment(index, EQUIDISTANT[index], "weighted") for index in (0, 1)]
compare(
    f"Result II: uniform against weighted shots ({BUDGET} shots, {ROUNDS} rounds)",
    "result_2",
    [[("uniform shots", paper, EQUIDISTANT[i], "uniform")] for i, paper in enumerate([6, 44])],
)
compare(
    "Result III: random against optimal nodes (our draws are not the paper's)",
    "result_3",
    [
        [(f"random nodes {k + 1}", papers[k], random_nodes(index), "weighted") for k in (0, 1)]
        for index, papers in enumerate([(31, 2237), (1674, 271)])
    ],
)
print(
    "\nThe 'true σ' column departs from the constant-variance prediction, because σ changes with\n"
    f"the shift. The samples follow 'true σ', with a standard error of {2 / ROUNDS**0.5:.0%}."
)

##############################################################################
# The appendix: what it costs to ignore σ
# ---------------------------------------
#
# With σ known everywhere, one could choose other nodes, and shots in proportion to \|c\|·σ. The
# paper proves that this gains at most κ², where κ is the largest σ over the smallest. On a fine
# grid of nodes, finding that optimum is a linear programme.

print(f"\nAppendix: 1 <= V_alg / V_opt <= κ²\n{'angle':>5}{'V_alg / V_opt':>15}{'κ²':>8}")
grid = np.pi * np.arange(1, 121) / 120
bounds = []
for index, own in enumerate(map(np.array, frequencies)):
    rule = pe.shift_rule(own)
    sizes = np.abs(rule.coefficients)
    v_alg = sizes.sum() * (sizes @ sigmas(index, rule.shifts) ** 2)
    sides = np.array([sigmas(index, grid), sigmas(index, -grid)])
    matrix = np.sin(np.outer(own, grid))
    best = linprog(np.tile(sides.mean(axis=0), 2), A_eq=np.hstack([matrix, -matrix]), b_eq=own)
    bounds.append((v_alg / best.fun**2, (sides.max() / sides.min()) ** 2))
    print(f"{NAMES[index]:>5}{bounds[-1][0]:15.3f}{bounds[-1][1]:8.3f}")

figure, axis = plt.subplots(figsize=(6, 3.4), layout="constrained")
axis.plot(NAMES, [bound for _, bound in bounds], "_", markersize=25, label="the bound κ²")
axis.plot(NAMES, [ratio for ratio, _ in bounds], "o", label="V_alg / V_opt")
axis.axhline(1, color="0.5", linestyle=":")
axis.margins(x=0.08, y=0.1)
axis.set(title="The cost of assuming a constant σ", xlabel="angle", ylabel="variance ratio")
figure.legend(loc="outside right center")
figure.savefig("figures/kappa.png")
print("\nSaved result_1.png, result_2.png, result_3.png and kappa.png in figures/")
