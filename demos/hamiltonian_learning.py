r"""
Learning a Hamiltonian from its time evolution
==============================================

A chain of three spins evolves under unknown couplings and fields. We fit a model to its measured
outcomes. The trainable coefficients sit inside one exponential of terms that do not commute, so
they have no discrete frequencies and no textbook shift rule. The band rule needs only a bound on
the frequencies, and it gets each derivative from shifts of that coefficient alone.

Run it with ``python demos/hamiltonian_learning.py``. ``--quick`` makes it smaller.
"""

import sys
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pennylane as qml
from scipy.linalg import expm

import pennylane_epsr as pe

STEPS = 1 if "--quick" in sys.argv else 8
TIMES = (0.6, 1.2)

##############################################################################
# The experiment
# --------------
#
# SciPy plays the unknown system. We tilt each spin, wait, and record 100,000 outcomes.

NAMES = ["Z0 Z1", "Z1 Z2", "X0", "X1", "X2"]
TERMS = [qml.Z(0) @ qml.Z(1), qml.Z(1) @ qml.Z(2), qml.X(0), qml.X(1), qml.X(2)]
TRUTH = np.array([0.9, 0.3, 0.7, 0.4, 1.0])

rng = np.random.default_rng(0)
hidden = qml.matrix(qml.dot(TRUTH, TERMS), range(3))
tilted = np.array([np.cos(0.4), np.sin(0.4)])
start = np.kron(np.kron(tilted, tilted), tilted)
data = [rng.multinomial(10**5, np.abs(expm(-1j * t * hidden) @ start) ** 2) / 10**5 for t in TIMES]

##############################################################################
# The model
# ---------
#
# Parameter-shift cannot differentiate it. With this ``budget``, a whole Jacobian costs as many
# shots as one run of the model.

device = qml.device("default.qubit", seed=0)


@qml.set_shots(10**5)
@qml.qnode(device, diff_method="epsr", gradient_kwargs={"budget": 10**5})
def model(coefficients, t):
    for wire in range(3):
        qml.RY(0.8, wire)
    qml.exp(qml.dot(coefficients, TERMS), -1j * t)
    return qml.probs(wires=range(3))


guess = qml.numpy.full(5, 0.6)
try:
    stock = qml.QNode(model.func, device, shots=1000, diff_method="parameter-shift")
    print("parameter-shift returns", qml.jacobian(stock)(guess, 0.6))
except Exception as error:
    print(f"parameter-shift fails with {type(error).__name__}: {error}")
report = pe.explain(model)(guess, 0.6)
print("", report, "", sep="\n")

##############################################################################
# Long shifts
# -----------
#
# The best shifts are about 60 times the coefficients, so the device must apply couplings that much
# stronger. ``max_shift`` caps them. At first that costs little, and then very many shots.

longest = max(report.rows[0].shifts)
print(f"The longest shift is {longest:.0f}, or {longest / guess[0]:.0f} times its coefficient.")
with warnings.catch_warnings():
    warnings.filterwarnings("ignore", "With this `max_shift`")
    for cap in (20, 10, 3, 1):
        capped = pe.explain(model, max_shift=cap)(guess, 0.6).rows[0]
        price = capped.variance_ratio / report.rows[0].variance_ratio
        print(f"max_shift={cap:<2} takes {price:5.1f} times the shots")
print()

##############################################################################
# Training
# --------
#
# We fit by least squares, with damped Gauss-Newton steps.

history = [guess]
for step in range(STEPS):
    misses = np.concatenate([model(guess, t) - seen for t, seen in zip(TIMES, data, strict=True)])
    jacobian = np.concatenate([qml.jacobian(model)(guess, t) for t in TIMES])
    guess = guess - 0.7 * np.linalg.lstsq(jacobian, misses)[0]
    history.append(guess)
    print(f"step {step}: squared error {np.sum(misses**2):.6f}", flush=True)

print(f"\n{'term':8}{'true':>6}{'learnt':>8}")
figure, axis = plt.subplots(figsize=(6.5, 4), layout="constrained")
for name, true, path in zip(NAMES, TRUTH, np.transpose(history), strict=True):
    print(f"{name:8}{true:6.2f}{path[-1]:8.3f}")
    (line,) = axis.plot(path, "o-", label=name)
    axis.axhline(true, color=line.get_color(), linestyle=":")
axis.set(title="Learnt coefficients, and the true ones dotted", xlabel="step", ylabel="coefficient")
figure.legend(loc="outside right center")
Path("figures").mkdir(exist_ok=True)
figure.savefig("figures/hamiltonian_learning.png")
print("\nSaved figures/hamiltonian_learning.png")
