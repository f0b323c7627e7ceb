r"""
Quickstart: less noise from the same shots
==========================================

We train a small circuit under finite shots with ``diff_method="epsr"``. Then we take one gradient
many times, with EPSR and with parameter-shift on the same budget, and compare their noise.

Run it with ``python demos/quickstart.py``. ``--quick`` makes it smaller.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pennylane as qml

import pennylane_epsr as pe  # from here on, PennyLane knows diff_method="epsr"

STEPS, ROUNDS = (8, 60) if "--quick" in sys.argv else (25, 400)
SHOTS = 200

##############################################################################
# Training
# --------
#
# The circuit should move two electrons from the wires 0 and 1 to the wires 2 and 3, where the cost
# is -2. Its three gates have 2, 4 and 4 frequencies. Only the ``diff_method`` is new.

device = qml.device("default.qubit", seed=1)
ising = qml.sum(qml.Z(1) @ qml.Z(2), qml.X(1), qml.X(2))
GATES = ["DoubleExcitation", "OrbitalRotation", "Ising evolution"]


@qml.set_shots(SHOTS)
@qml.qnode(device, diff_method="epsr")
def cost(x):
    qml.BasisState(np.array([1, 1, 0, 0]), wires=range(4))
    qml.DoubleExcitation(x[0], wires=range(4))
    qml.OrbitalRotation(x[1], wires=range(4))
    qml.evolve(ising, x[2])
    return qml.expval(qml.Z(2) + qml.Z(3))


x = start = qml.numpy.array([0.9, 0.6, 0.4])
print(pe.explain(cost)(start), end="\n\n")

optimiser = qml.GradientDescentOptimizer(0.15)
for step in range(STEPS):
    x, value = optimiser.step_and_cost(cost, x)
    if step % 4 == 0:
        print(f"step {step:2}: cost {value:+.3f}")

##############################################################################
# The noise
# ---------
#
# A shot vector gives one gradient for each of its entries. The tracker confirms that both methods
# spend the same shots. The square of the ratio of their noise is the factor in shots that
# parameter-shift would need to catch up.

repeated = qml.set_shots(cost, [SHOTS] * ROUNDS)
exact = qml.grad(qml.set_shots(cost, None))(start)
errors = {}
print()
for name, method in [("parameter-shift", qml.gradients.param_shift), ("epsr", pe.epsr)]:
    with qml.Tracker(device) as tracker:
        errors[name] = np.array(method(repeated)(start)) - exact
    print(f"{name}: {ROUNDS} gradients of {tracker.totals['shots'] // ROUNDS} shots each")

theirs, ours = (np.sqrt(np.mean(error**2, axis=0)) for error in errors.values())
print(f"\n{'Gradient noise':18}{'parameter-shift':>16}{'epsr':>8}{'saving in shots':>18}")
for gate, their, our in zip(GATES, theirs, ours, strict=True):
    print(f"{gate:18}{their:16.4f}{our:8.4f}{(their / our) ** 2:17.1f}x")

figure, axes = plt.subplots(1, 3, figsize=(9, 2.9), sharey=True, layout="constrained")
for index, (axis, gate) in enumerate(zip(axes, GATES, strict=True)):
    bins = np.linspace(-3.5, 3.5, 36) * theirs[index]
    for (name, error), colour in zip(errors.items(), ["0.45", "C0"], strict=True):
        axis.hist(error[:, index], bins, color=colour, alpha=0.65, label=name)
    axis.set(title=gate, xlabel="error of the derivative")
    axis.locator_params(axis="x", nbins=5)
axes[0].set_ylabel(f"count in {ROUNDS} gradients")
axes[0].legend(frameon=False)
Path("figures").mkdir(exist_ok=True)
figure.savefig("figures/quickstart.png", dpi=110)
print("\nSaved figures/quickstart.png")
