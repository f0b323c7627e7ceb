r"""
Solving a damped oscillator under shots
=======================================

We train a circuit u(t) to satisfy u″ + 0.6·u′ + 4·u = 0, with u(0) = 0.8 and u′(0) = 0. The loss
holds u, u′ and u″ at 30 points. ``surrogate`` reads all of them from one batch of circuits, so a
step costs the same however many points there are.

Run it with ``python demos/oscillator.py``. ``--quick`` makes it smaller.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pennylane as qml
import torch

import pennylane_epsr as pe

STEPS = 80 if "--quick" in sys.argv else 250
DAMPING, STIFFNESS, START = 0.6, 4.0, 0.8
TIMES = np.linspace(0, 3, 30)

##############################################################################
# The model
# ---------
#
# The time is mapped to the interval from −0.75 to 0.75, and enters one qubit as a Chebyshev tower:
# the angles are multiples of its arccos. The output is a sum of waves in that arccos with the
# frequencies 1 to 6, and 13 nodes determine such a sum.


@qml.qnode(qml.device("default.qubit", seed=0), diff_method="epsr", shots=20_000)
def model(t, weights):
    angle = qml.math.arccos(0.5 * t - 0.75)
    qml.RY(weights[0, 0], 0)
    for factor, (first, second) in enumerate(weights[1:], start=1):
        qml.RZ(factor * angle + first, 0)
        qml.RY(second, 0)
    return qml.expval(qml.Z(0))


u = pe.surrogate(model)


def loss(weights):
    times = torch.tensor(TIMES, requires_grad=True)
    value = u(times, weights)
    (slope,) = torch.autograd.grad(value.sum(), times, create_graph=True)
    (curvature,) = torch.autograd.grad(slope.sum(), times, create_graph=True)
    residual = (curvature + DAMPING * slope) / STIFFNESS + value
    return (residual**2).mean() + (value[0] - START) ** 2 + slope[0] ** 2 / STIFFNESS


weights = torch.tensor(np.random.default_rng(0).uniform(-1, 1, (4, 2)), requires_grad=True)
report = pe.explain(loss)(weights)
print(f"One step takes {report.forward.num_executions} + {report.num_executions} executions.")

##############################################################################
# Training
# --------
#
# The gradient in the weights is an ordinary first derivative, so any optimiser works.

optimiser = torch.optim.Adam([weights], lr=0.1)
for step in range(STEPS):
    optimiser.zero_grad()
    cost = loss(weights)
    cost.backward()
    optimiser.step()
    if step % 20 == 0:
        print(f"step {step:3}: loss {cost.item():.4f}", flush=True)

##############################################################################
# The result
# ----------
#
# The plot takes 200 new points, which cost the same 13 circuits. Its shot noise is smooth,
# because all points are read from the same measurements.

times, rate = np.linspace(0, 3, 200), np.sqrt(STIFFNESS - DAMPING**2 / 4)
waves = np.cos(rate * times) + DAMPING / (2 * rate) * np.sin(rate * times)
exact = START * np.exp(-DAMPING * times / 2) * waves
solution = u(times, weights.detach().numpy())
print(f"The largest error is {np.abs(solution - exact).max():.3f}.")

figure, axis = plt.subplots(figsize=(7, 3.4), layout="constrained")
axis.plot(times, exact, color="0.45", linestyle="--", label="exact solution")
axis.plot(times, solution, color="C0", label="trained circuit, under shots")
axis.set(xlabel="time", ylabel="u", title="A damped oscillator")
axis.legend(frameon=False)
Path("figures").mkdir(exist_ok=True)
figure.savefig("figures/oscillator.png", dpi=110)
print("\nSaved figures/oscillator.png")
