"""The classical cost of cones and bases, and of a variance."""

import multiprocessing
import resource

import numpy as np
import pennylane as qml
from common import alternating, seconds, sized, spread, table
from problems import layers, random_sum
from variances import tape_of

import pennylane_epsr as pe

rng = np.random.default_rng(0)


def planning(name, problem, **options):
    """In a process of its own, so that the peak memory is this case's, with the libraries'."""
    near, far = multiprocessing.Pipe()

    def measure():
        tape = tape_of(problem, 1000)
        first, later = (seconds(lambda: pe.epsr(tape, **options), 1) for _ in range(2))
        far.send((first, later, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20))

    child = multiprocessing.get_context("fork").Process(target=measure)
    sized(child.start, child.run)()
    far.close()
    first, later, peak = near.recv()
    return name, f"{first:.2f} s", f"{later:.2f} s", f"{peak:.2f} GB"


def entangled(size, measure):
    def circuit(x):
        qml.BasicEntanglerLayers(x, range(size))
        return measure()

    return circuit, qml.numpy.array(rng.uniform(0, 3, (1, size)))


def gradients(name, problem, device):
    circuit, x = problem
    nodes = [
        qml.QNode(circuit, device, diff_method=method) for method in ("parameter-shift", "epsr")
    ]
    stock, ours = alternating([lambda node=node: qml.grad(node)(x) for node in nodes])
    return name, f"{np.median(stock):.2g} s", spread(stock / ours)


def plannings():
    for size in sized((100, 300, 1000, 2000), (4,)):
        yield planning(f"Layers of RY and CZ, {size} qubits", layers(size))
    many = random_sum(sized(10_000, 50), 20, 8)
    problem = entangled(20, lambda: qml.expval(many))
    yield planning("10,000 random terms, 20 parameters", problem)
    yield planning("The same with `max_growth=1.1`", problem, max_growth=1.1)
    yield planning("The same with `max_growth=math.inf`", problem, max_growth=np.inf)


def variance_of(size):
    observable = random_sum(30, size, 3)
    problem = entangled(size, lambda: qml.var(observable))
    return gradients(f"`var` of 30 terms on {size} qubits", problem, qml.device("default.qubit"))


pe.epsr(tape_of(layers(2)))  # loads what is imported on first use
table(["Building the tapes", "First call", "Later calls", "Peak memory"], plannings())
table(
    ["`qml.grad` without shots", "parameter-shift", "Times faster"],
    [
        gradients(
            "Layers of RY and CZ, 18 qubits, `lightning.qubit`",
            layers(sized(18, 4)),
            qml.device("lightning.qubit", wires=sized(18, 4)),
        ),
        *map(variance_of, sized((6, 10), (4,))),
    ],
)
