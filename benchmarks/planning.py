"""The classical cost of cones and bases, and of a variance."""

import resource

import numpy as np
import pennylane as qml
from common import seconds, table
from problems import layers
from variances import tape_of

import pennylane_epsr as pe

rng = np.random.default_rng(0)


def random_sum(size, wires, weight):
    words = set()
    while len(words) < size:
        places = rng.choice(wires, rng.integers(1, weight + 1), replace=False).tolist()
        words.add(qml.pauli.PauliWord({wire: str(rng.choice(list("XYZ"))) for wire in places}))
    ordered = sorted(words, key=str)
    return qml.dot(rng.lognormal(-3, 1, size), [word.operation() for word in ordered])


def planning(name, problem):
    """The sizes rise, so the process's peak memory is that of the latest."""
    tape = tape_of(problem, 1000)
    first, later = seconds(lambda: pe.epsr(tape), 1), seconds(lambda: pe.epsr(tape), 1)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    return name, f"{first:.2f} s", f"{later:.2f} s", f"{peak:.2f} GB"


def entangled(size, measure):
    def circuit(x):
        qml.BasicEntanglerLayers(x, range(size))
        return measure()

    return circuit, qml.numpy.array(rng.uniform(0, 3, (1, size)))


def gradients(name, problem, device, repeats):
    circuit, x = problem
    nodes = [
        qml.QNode(circuit, device, diff_method=method) for method in ("parameter-shift", "epsr")
    ]
    stock, own = (seconds(lambda node=node: qml.grad(node)(x), repeats) for node in nodes)
    return name, f"{stock:.3g} s", f"{own:.3g} s", f"{own / stock:.2f}"


def plannings():
    yield planning("Layers of RY and CZ, 100 qubits", layers(100))
    yield planning("The same, 1000 qubits", layers(1000))
    many = random_sum(10_000, 20, 8)
    yield planning("10,000 random terms, 20 parameters", entangled(20, lambda: qml.expval(many)))


def variance_of(size):
    observable = random_sum(30, size, 3)
    problem = entangled(size, lambda: qml.var(observable))
    return gradients(f"`var` of 30 terms on {size} qubits", problem, qml.device("default.qubit"), 3)


pe.epsr(tape_of(layers(2)))  # loads what is imported on first use
table(["Building the tapes", "First call", "Later calls", "Peak memory"], plannings())
table(
    ["`qml.grad` without shots", "parameter-shift", "epsr", "Ratio"],
    [
        gradients(
            "Layers of RY and CZ, 20 qubits, `lightning.qubit`",
            layers(20),
            qml.device("lightning.qubit", wires=20),
            1,
        ),
        *map(variance_of, (6, 10)),
    ],
)
