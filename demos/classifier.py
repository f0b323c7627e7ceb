r"""
A classifier, on few circuits
=============================

On hardware, a classifier's bill is its circuits. ``max_growth=2`` reads a layer's derivatives at
once, and ``subsample`` differentiates only the samples that the loss cares for most. We train the
same ``TorchLayer`` with both options and with parameter-shift, from the same start and with few
shots, and follow its accuracy against the circuits that ran.

The data are the Wine recognition data of Forina and others, from the UCI Machine Learning
Repository, as they ship with scikit-learn: 13 chemical measurements of wines from three growers.

Run it with ``python demos/classifier.py``. It needs torch and scikit-learn. ``--quick`` makes it
smaller.
"""

import sys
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

STEPS = 12 if "--quick" in sys.argv else 40
LAYERS, WIRES, SHOTS = 4, 4, 100

# Each method with its options and its batch. A sample that is not drawn costs only a forward pass.
METHODS = {"parameter-shift": ({}, 4), "epsr": ({"max_growth": 2, "subsample": 2}, 16)}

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
# The sign of one qubit's ⟨Z⟩ is the prediction. The loss is the cross-entropy of 8⟨Z⟩, so that
# the model can grow sure of a sample. Accuracy is measured without shots, and off the bill.


def circuit(inputs, weights):
    qml.AngleEmbedding(inputs, range(WIRES), "Y")
    qml.StronglyEntanglingLayers(weights, range(WIRES))
    return qml.expval(qml.Z(0))


exact = qml.QNode(circuit, qml.device("default.qubit"))


def accuracy(layer):
    with torch.no_grad():
        return np.mean(np.sign(exact(test_x, layer.weights).numpy()) == test_y)


def train(method):
    """The circuits that have run, forward passes included, and the accuracy, after each step."""
    torch.manual_seed(0)
    (options, batch), device = METHODS[method], qml.device("default.qubit", seed=0)
    node = qml.QNode(circuit, device, diff_method=method, shots=SHOTS, gradient_kwargs=options)
    layer = qml.qnn.TorchLayer(node, {"weights": (LAYERS, WIRES, 3)})
    optimiser = torch.optim.Adam(layer.parameters(), 0.15)
    history = [(0, accuracy(layer))]
    with qml.Tracker(device) as tracker:
        for _ in range(STEPS):
            picked = torch.randperm(len(train_x))[:batch]
            optimiser.zero_grad()
            margins = 8 * layer(train_x[picked]) * train_y[picked]
            torch.nn.functional.softplus(-margins).mean().backward()
            optimiser.step()
            history.append((tracker.totals["executions"], accuracy(layer)))
    return np.array(history)


##############################################################################
# The result
# ----------
#
# A step of epsr's runs a fraction of the circuits, though some are up to twice as long.

figure, axis = plt.subplots(figsize=(6.5, 4), layout="constrained")
histories = {method: train(method) for method in METHODS}
for (method, history), colour in zip(histories.items(), ["0.45", "C0"], strict=True):
    print(
        f"{method:16}{history[-1, 1]:.0%} right after {STEPS} steps, {history[-1, 0]:.0f} circuits"
    )
    axis.plot(*history.T, ".-", color=colour, label=method)
axis.set(xlabel="circuits", ylabel="accuracy on the test wines")
axis.set_title(f"{WIRES} qubits, {LAYERS} layers, {SHOTS} shots")
axis.legend(loc="lower right", frameon=False)
Path("figures").mkdir(exist_ok=True)
figure.savefig("figures/classifier.png")
print("\nSaved figures/classifier.png")
