r"""
A classifier, trained with shots on a simulator
===============================================

On a few qubits, a simulator spends its time in Python, once for each gate of each circuit. epsr
stacks all shifted circuits of a gradient into one broadcast tape, and so pays that once. We train
the same ``TorchLayer`` with both methods, from the same start, and follow its accuracy in time.

The data are the Wine recognition data of Forina and others, from the UCI Machine Learning
Repository, as they ship with scikit-learn: 13 chemical measurements of wines from three growers.

Run it with ``python demos/classifier.py``. It needs torch and scikit-learn. ``--quick`` makes it
smaller.
"""

import sys
import time
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pennylane as qml
import torch
from sklearn.datasets import load_wine
from sklearn.decomposition import PCA
from sklearn.model_selection import train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MinMaxScaler, StandardScaler

import pennylane_epsr  # noqa: F401

STEPS = 6 if "--quick" in sys.argv else 40
LAYERS, WIRES, BATCH, SHOTS = 4, 4, 8, 200

##############################################################################
# The data
# --------
#
# We tell the first grower's wines from the second's. Four principal components become the angles
# of four qubits. A third of the wines is kept for testing, and plays no part in the scaling.

features, growers = load_wine(return_X_y=True)
train_x, test_x, train_y, test_y = train_test_split(
    features[growers < 2], 1.0 - 2 * growers[growers < 2], test_size=1 / 3, random_state=0
)
to_angles = make_pipeline(StandardScaler(), PCA(WIRES), MinMaxScaler((0, np.pi))).fit(train_x)
train_x, test_x = (torch.tensor(to_angles.transform(own)) for own in (train_x, test_x))
train_y = torch.tensor(train_y)

##############################################################################
# The model
# ---------
#
# The sign of one qubit's ⟨Z⟩ is the prediction. Accuracy is measured without shots, and off the
# clock.


def circuit(inputs, weights):
    qml.AngleEmbedding(inputs, range(WIRES), "Y")
    qml.StronglyEntanglingLayers(weights, range(WIRES))
    return qml.expval(qml.Z(0))


exact = qml.QNode(circuit, qml.device("default.qubit"))


def accuracy(layer):
    with torch.no_grad():
        return np.mean(np.sign(exact(test_x, layer.weights).numpy()) == test_y)


def train(method):
    """The seconds spent, and the accuracy, after each step."""
    torch.manual_seed(0)
    node = qml.QNode(circuit, qml.device("default.qubit", seed=0), diff_method=method, shots=SHOTS)
    layer = qml.qnn.TorchLayer(node, {"weights": (LAYERS, WIRES, 3)})
    optimiser = torch.optim.Adam(layer.parameters(), 0.15)
    history = [(0.0, accuracy(layer))]
    for _ in range(STEPS):
        picked, start = torch.randperm(len(train_x))[:BATCH], time.perf_counter()
        optimiser.zero_grad()
        (layer(train_x[picked]) - train_y[picked]).square().mean().backward()
        optimiser.step()
        history.append((history[-1][0] + time.perf_counter() - start, accuracy(layer)))
    return np.array(history)


##############################################################################
# The result
# ----------
#
# Both methods run the same circuits with the same shots, so they learn alike from step to step.
# Only the wait differs.

figure, axis = plt.subplots(figsize=(6.5, 4), layout="constrained")
histories = {method: train(method) for method in ("parameter-shift", "epsr")}
for (method, history), colour in zip(histories.items(), ["0.45", "C0"], strict=True):
    print(f"{method:16}{history[-1, 1]:.0%} right after {STEPS} steps, in {history[-1, 0]:.1f} s")
    axis.plot(*history.T, ".-", color=colour, label=method)
axis.set(xlabel="seconds of training", ylabel="accuracy on the test wines")
axis.set_title(f"{WIRES} qubits, {LAYERS} layers, {SHOTS} shots, batches of {BATCH}")
axis.legend(loc="lower right", frameon=False)
Path("figures").mkdir(exist_ok=True)
figure.savefig("figures/classifier.png")
print("\nSaved figures/classifier.png")
