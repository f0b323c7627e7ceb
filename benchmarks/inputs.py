"""One gradient of a loss with u, u′ and u″ at 20 points, beside nested parameter-shift."""

import math
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
import pennylane as qml
import torch
from common import seconds, sized, table

import pennylane_epsr as pe

warnings.simplefilter("ignore")
WIRES, LAYERS, SHOTS, ROUNDS = sized(4, 2), sized(2, 1), 1000, sized(100, 2)
COUNT, MANY = sized(20, 2), sized(2000, 20)
WEIGHTS = np.random.default_rng(0).uniform(0, 2 * np.pi, (LAYERS, WIRES, 3))

# The weights of u, u′ and u″ in the residual of a damped oscillator.
EQUATION = 4.0, 1.0, 1.0


class Encoding(NamedTuple):
    """The angles as a function of the points and of the encoding's own trainable numbers."""

    angles: Callable
    start: np.ndarray
    points: np.ndarray


def network(x, numbers):
    """One hidden layer of four units."""
    hidden = [qml.math.tanh(numbers[0, k] * x + numbers[1, k]) for k in range(4)]
    return [sum(row[k] * hidden[k] for k in range(4)) for row in numbers[2 : 2 + WIRES]]


def tower(x, _):
    return [factor * qml.math.arccos(x) for factor in range(1, WIRES + 1)]


CENTRED, NOTHING = np.linspace(-0.8, 0.8, COUNT), np.zeros(0)
ENCODINGS = {
    "One `RY(x)` on each wire": Encoding(
        lambda x, _: [x] * WIRES, NOTHING, np.linspace(0, 1, COUNT)
    ),
    "A Chebyshev tower": Encoding(tower, NOTHING, CENTRED),
    "Eight trainable slopes": Encoding(
        lambda x, slopes: [slope * x for slope in slopes],
        np.random.default_rng(1).uniform(0.5, 1.5, sized(8, 3)),
        CENTRED,
    ),
    "Four rotations behind a network": Encoding(
        network, np.random.default_rng(2).uniform(-1, 1, (6, 4)), CENTRED
    ),
}


def gates(angles, weights):
    for index, angle in enumerate(angles):
        (qml.RY if index < WIRES else qml.RZ)(angle, index % WIRES)
    qml.StronglyEntanglingLayers(weights, range(WIRES))
    return qml.expval(qml.Z(0))


def node(encoding, method, shots=SHOTS, **settings):
    def circuit(x, numbers, weights):
        return gates(encoding.angles(x, numbers), weights)

    device = qml.device("default.qubit", seed=0)
    return qml.QNode(circuit, device, shots=shots, diff_method=method, **settings)


def gradient(u, encoding, points):
    """These points' share of the gradient in all trainable numbers."""
    x, *trained = (torch.tensor(v, requires_grad=True) for v in (points, encoding.start, WEIGHTS))
    derivatives = [u(x, *trained)]
    for _ in range(2):
        derivatives += torch.autograd.grad(derivatives[-1].sum(), x, create_graph=True)
    residual = sum(weight * value for weight, value in zip(EQUATION, derivatives, strict=True))
    parts = torch.autograd.grad((residual**2).sum() / COUNT, trained, materialize_grads=True)
    return np.concatenate([part.ravel() for part in parts])


class NestedShifts:
    """Nested parameter-shift at all points, with each distinct circuit simulated only once.

    Its gradient needs three shifts of the angles, or two of them and one of a weight. The estimates
    of those derivatives make a Taylor polynomial, which has the gradient that it would find.
    """

    def __init__(self, encoding):
        self.encoding = encoding
        points, start = torch.tensor(encoding.points), torch.tensor(encoding.start)
        self.centres = torch.stack(encoding.angles(points, start))
        self.size = len(self.centres)
        self.circuits = {}  # the position of each distinct circuit, by its quarter turns
        self.in_angles = [self.positions(order, [None]) for order in range(4)]
        self.in_weights = [self.positions(order, range(WEIGHTS.size)) for order in range(3)]
        exact = qml.QNode(gates, qml.device("default.qubit"), diff_method=None)
        shifts = np.pi / 2 * np.array(list(self.circuits))
        weights = WEIGHTS + shifts[:, self.size :].reshape(-1, *WEIGHTS.shape)
        by_point = ((centre + shifts[:, : self.size]).T for centre in self.centres.numpy().T)
        self.means = np.array([exact(angles, weights) for angles in by_point])

    def positions(self, order, weights):
        """The circuits of some derivatives. The last axis runs over the signs of the shifts."""
        positions = []
        for weight, *angles in product(weights, *[range(self.size)] * order):
            moved = angles if weight is None else [self.size + weight, *angles]
            for signs in product((1, -1), repeat=len(moved)):
                turns = np.zeros(self.size + WEIGHTS.size, dtype=int)
                np.add.at(turns, np.array(moved, dtype=int), np.array(signs, dtype=int))
                positions.append(self.circuits.setdefault(tuple(turns % 4), len(self.circuits)))
        return np.reshape(positions, (len(weights), *[self.size] * order, -1))

    def sampled(self, rng):
        return 2 * rng.binomial(SHOTS, np.clip((1 + self.means) / 2, 0, 1)) / SHOTS - 1

    def polynomial(self, results, x, numbers, weights):
        steps = torch.stack(self.encoding.angles(x, numbers)) - self.centres

        def term(order, positions):
            shifts = round(math.log2(positions.shape[-1]))
            coefficients = np.prod(list(product((0.5, -0.5), repeat=shifts)), axis=1)
            value = torch.tensor(results[:, positions] @ coefficients)
            for _ in range(order):
                value = torch.einsum("p...i,ip->p...", value, steps)
            return value / math.factorial(order)

        value = sum(term(*pair) for pair in enumerate(self.in_angles))[:, 0]
        slopes = sum(term(*pair) for pair in enumerate(self.in_weights))
        return value + slopes @ (weights - weights.detach()).ravel()

    def gradient(self, results):
        return gradient(partial(self.polynomial, results), self.encoding, self.encoding.points)


def measured(qnode, run):
    """The executions and the shots of one run."""
    with qml.Tracker(qnode.device) as tracker:
        run()
    return np.array([tracker.totals["executions"], tracker.totals["shots"]])


def costs(run, exact, shots):
    """Shots × squared error, and the same as text with its standard error."""
    each = shots * np.array([np.sum((run() - exact) ** 2) for _ in range(ROUNDS)])
    return each.mean(), f"{each.mean():.2e} ± {each.std() / each.mean() / np.sqrt(ROUNDS):.0%}"


def comparison(name, encoding):
    points, nested, rng = encoding.points, NestedShifts(encoding), np.random.default_rng(0)
    exact = gradient(node(encoding, "backprop", None), encoding, points)
    analytic = gradient(pe.surrogate(node(encoding, "epsr", None)), encoding, points)
    for other in (analytic, nested.gradient(nested.means)):
        np.testing.assert_allclose(other, exact, atol=1e-7 * np.abs(exact).max())

    # The points share no circuit, so one point's bill is multiplied by their number.
    stock = node(encoding, "parameter-shift", max_diff=3)
    their_executions, shots = COUNT * measured(stock, lambda: gradient(stock, encoding, points[1]))
    theirs, their_text = costs(lambda: nested.gradient(nested.sampled(rng)), exact, shots)

    qnode = node(encoding, "epsr")
    run = partial(gradient, pe.surrogate(qnode), encoding, points)
    nodes, _ = measured(qnode, lambda: pe.surrogate(qnode)(points, *trainable(encoding)))
    executions, shots = measured(qnode, run)
    ours, text = costs(run, exact, shots)
    saving = f"{theirs / ours:.3g}"
    return name, nodes, f"{executions:,}", f"{their_executions:,}", text, their_text, saving


def trainable(encoding):
    return [torch.tensor(values, requires_grad=True) for values in (encoding.start, WEIGHTS)]


def growth(name, encoding):
    """Under autograd, whose arrays Python can count."""
    u = pe.surrogate(node(encoding, "epsr"))

    def loss(numbers, weights, x):
        slope = qml.grad(lambda x: u(x, numbers, weights).sum(), argnums=0)
        return (qml.grad(lambda x: slope(x).sum(), argnums=0)(x) ** 2).mean()

    def needs(count):
        points = np.linspace(encoding.points[0], encoding.points[-1], count)
        run = partial(qml.grad(loss, argnums=(0, 1)), encoding.start, WEIGHTS, points)
        time = seconds(run)
        tracemalloc.start()
        run()
        memory = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return np.array([time, memory])

    return name, *(f"{ratio:.1f}" for ratio in needs(10 * MANY) / needs(MANY))


table(
    [
        *("Encoding", "Nodes", "Executions", "Nested executions"),
        *("Shots × squared error", "The same, nested", "Times smaller"),
    ],
    (comparison(*entry) for entry in ENCODINGS.items()),
)
table(
    ["Encoding", "Time at ten times the points", "Memory at ten times the points"],
    (growth(*entry) for entry in ENCODINGS.items()),
)
