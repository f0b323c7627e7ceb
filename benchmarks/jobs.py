"""What whole kinds of job gain, including those that gain nothing, and two ways to spend shots."""

import warnings
from functools import partial

import numpy as np
import pennylane as qml
from common import seconds, sized, table
from problems import angles

import pennylane_epsr  # noqa: F401

warnings.simplefilter("ignore")
WIRES, LAYERS, SHOTS, ROUNDS = sized(4, 2), sized(3, 1), 1000, sized(100, 3)
WEIGHTS, DATA = angles(LAYERS, WIRES, 3), np.random.default_rng(1).uniform(0, 1, (2, WIRES))

# The distribution that the Born machine learns.
TARGET = np.random.default_rng(2).dirichlet(np.ones(2**WIRES))


def node(circuit, method, shots=SHOTS, **settings):
    device = qml.device("default.qubit", wires=WIRES + 1, seed=0)
    return qml.QNode(circuit, device, shots=shots, diff_method=method, **settings)


def layers(weights):
    qml.StronglyEntanglingLayers(weights, range(WIRES))


def overlap(measurement, weights):
    def embed(sample):
        qml.AngleEmbedding(sample, range(WIRES))
        layers(weights)
        qml.AngleEmbedding(sample, range(WIRES))

    embed(DATA[0])
    qml.adjoint(embed)(DATA[1])
    return measurement()


def born_machine(weights):
    layers(weights)
    return qml.probs(range(WIRES))


def distance(qnode):
    return lambda weights: qml.math.sum((qnode(weights) - TARGET) ** 2)


def chain(weights):
    for layer in weights:
        for wire in range(WIRES):
            qml.RY(layer[wire, 0], wire)
        for wire in range(WIRES - 1):
            qml.CNOT([wire, wire + 1])
    return qml.expval(qml.Z(WIRES - 1))


def bill(qnode, run):
    with qml.Tracker(qnode.device) as tracker:
        run()
    return tracker.totals["executions"], tracker.totals["shots"]


def natural_gradient(qnode):
    return lambda weights: (qml.grad(qnode)(weights), qml.metric_tensor(qnode)(weights))


PROJECTOR = partial(overlap, lambda: qml.expval(qml.Projector([0] * WIRES, range(WIRES))))
PROBABILITIES = partial(overlap, lambda: qml.probs(range(WIRES)))

# Each job has a circuit, a way from its QNode to the derivative, and the QNode's `max_diff`.
JOBS = {
    "Kernel, from `probs`": (PROBABILITIES, lambda q: qml.grad(lambda w: q(w)[0]), 1),
    "Fidelity, from a projector": (PROJECTOR, qml.grad, 1),
    "Born machine": (born_machine, lambda q: qml.grad(distance(q)), 1),
    "Natural gradient": (chain, natural_gradient, 1),
    "Nested gradient": (chain, lambda q: qml.grad(lambda w: (qml.grad(q)(w) ** 2).sum()), 2),
}


def job_row(name, circuit, derivative, max_diff):
    cells, times = [], []
    ways = ("parameter-shift", {}), ("epsr", {}), ("epsr", {"max_growth": 2})
    for method, options in ways:
        qnode = node(circuit, method, max_diff=max_diff, gradient_kwargs=options)
        run = partial(derivative(qnode), WEIGHTS)
        cells.append("{:,}; {:,}".format(*bill(qnode, run)))
        times.append(seconds(run))
    return name, *cells, f"{times[0] / times[1]:.1f}"


def metric_row():
    qnode = node(chain, "epsr")
    runs = natural_gradient(qnode), qml.metric_tensor(qnode)
    whole, metric = (bill(qnode, partial(run, WEIGHTS))[1] for run in runs)
    return f"{whole:,}", f"{metric:,}", f"{metric / whole:.0%}"


def split_rows(total):
    """The same shots for a step, with more or fewer of them in the forward pass."""
    exact = qml.grad(distance(node(born_machine, "backprop", None)))(WEIGHTS)
    for share in (0.002, 0.02, 0.1, 0.25, 0.5):
        forward = round(share * total)
        qnode = node(born_machine, "epsr", forward, gradient_kwargs={"budget": total - forward})
        gradient = qml.grad(distance(qnode))
        errors = np.array([np.sum((gradient(WEIGHTS) - exact) ** 2) for _ in range(ROUNDS)])
        spread = errors.std() / np.sqrt(ROUNDS)
        yield f"{forward:,}", f"{total - forward:,}", f"{errors.mean():.2e} ± {spread:.0e}"


def extrapolation_row():
    mitigated = partial(
        qml.noise.mitigate_with_zne,
        scale_factors=[1, 2, 3],
        folding=qml.noise.fold_global,
        extrapolate=qml.noise.richardson_extrapolate,
    )
    plain = node(chain, "epsr")
    on_device = qml.QNode(chain, mitigated(plain.device), shots=SHOTS, diff_method="epsr")
    return [bill(q, partial(qml.grad(q), WEIGHTS))[0] for q in (on_device, mitigated(plain))]


table(
    ["Executions; shots", "parameter-shift", "epsr", "`max_growth=2`", "Times faster"],
    (job_row(name, *job) for name, job in JOBS.items()),
)
table(["Shots of a natural gradient", "Of those, the metric tensor's", "Share"], [metric_row()])
table(
    ["Shots of the forward pass", "`budget`", "Squared error of the gradient"],
    split_rows(sized(50_000, 2000)),
)
table(["Executions with extrapolation on the device", "On the QNode"], [extrapolation_row()])
