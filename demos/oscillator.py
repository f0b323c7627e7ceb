r"""
Solving a damped oscillator under shots
=======================================

We train a circuit u(t) to satisfy u″ + 0.6·u′ + 4·u = 0, with u(0) = 0.8 and u′(0) = 0. The loss
holds u, u′ and u″ at 30 points. ``input_derivatives`` reads all of them from one batch of circuits,
so a step costs the same however many points there are.

Run it with ``python demos/oscillator.py``. ``--quick`` makes it smaller.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pennylane as qml

import pennylane_epsr as pe

STEPS = 80 if "--quick" in sys.argv else 250
DAMPING, STIFFNESS, START = 0.6, 4.0, 0.8
TIMES = np.linspace(0, 3, 30)

##############################################################################
# The model
# ---------
#
# The time enters three rotations of one qubit with a constant slope, so the output is a sum of
# waves with the frequencies 0.9, 1.8 and 2.7. Seven nodes determine such a sum.


@qml.qnode(qml.device("default.qubit", seed=0), diff_method="epsr", shots=20_000)
def model(t, weights):
    qml.RY(weights[0, 0], 0)
    for first, second in weights[1:]:
        qml.RZ(0.9 * t + first, 0)
        qml.RY(second, 0)
    return qml.expval(qml.Z(0))


u = pe.input_derivatives(model, orders=(0, 1, 2))


def loss(weights):
    value, slope, curvature = u(TIMES, weights)
    residual = (curvature + DAMPING * slope) / STIFFNESS + value
    return qml.math.mean(residual**2) + (value[0] - START) ** 2 + slope[0] ** 2 / STIFFNESS


weights = qml.numpy.array(np.random.default_rng(0).uniform(-1, 1, (4, 2)))
report = pe.explain(loss)(weights)
print(f"One step takes {report.forward.num_executions} + {report.num_executions} executions.")

##############################################################################
# Training
# --------
#
# The gradient in the weights is an ordinary first derivative, so any optimiser works.

optimiser = qml.AdamOptimizer(0.1)
for step in range(STEPS):
    weights, cost = optimiser.step_and_cost(loss, weights)
    if step % 20 == 0:
        print(f"step {step:3}: loss {cost:.4f}", flush=True)

##############################################################################
# The result
# ----------
#
# The plot takes 200 new points, which cost the same seven circuits. Its shot noise is smooth,
# because all points are read from the same measurements.

times, rate = np.linspace(0, 3, 200), np.sqrt(STIFFNESS - DAMPING**2 / 4)
waves = np.cos(rate * times) + DAMPING / (2 * rate) * np.sin(rate * times)
exact = START * np.exp(-DAMPING * times / 2) * waves
solution = u(times, weights)[0]
print(f"The largest error is {np.abs(solution - exact).max():.3f}.")

figure, axis = plt.subplots(figsize=(7, 3.4), layout="constrained")
axis.plot(times, exact, color="0.45", linestyle="--", label="exact solution")
axis.plot(times, solution, color="C0", label="trained circuit, under shots")
axis.set(xlabel="time", ylabel="u", title="A damped oscillator")
axis.legend(frameon=False)
Path("figures").mkdir(exist_ok=True)
figure.savefig("figures/oscillator.png", dpi=110)
print("\nSaved figures/oscillator.png")
