"""Time and memory where a matrix, a sum or the shots are large, beside parameter-shift's."""

import tracemalloc

import numpy as np
import pennylane as qml
from common import alternating, sized, spread, table
from problems import angles, random_sum
from scipy.stats import unitary_group

import pennylane_epsr  # noqa: F401


def hermitian(wires):
    matrix = np.random.default_rng(0).normal(size=(2**wires, 2**wires))
    return qml.Hermitian(matrix + matrix.T, range(wires))


def rotations(x):
    for wire, angle in enumerate(x):
        qml.RY(angle, wire)
    for wire in range(len(x) - 1):
        qml.CNOT([wire, wire + 1])


def controlled_matrix(wires):
    matrix = unitary_group.rvs(2 ** (wires - 1), random_state=0)

    def circuit(x):
        rotations(x)
        qml.ctrl(qml.QubitUnitary(matrix, range(1, wires)), 0)
        return qml.expval(qml.Z(wires - 1))

    return circuit, angles(wires)


def wide_rotation(wires):
    def circuit(x):
        rotations(x[:-1])
        qml.MultiRZ(x[-1], range(wires))
        return qml.expval(qml.X(0))

    return circuit, angles(wires + 1)


def measuring(wires, measure):
    def circuit(x):
        rotations(x)
        return measure()

    return circuit, angles(wires)


def variance(wires):
    observable = hermitian(wires)
    return measuring(wires, lambda: qml.var(observable))


def long_sum(wires, terms):
    observable = random_sum(terms, wires, 2)
    return measuring(wires, lambda: qml.expval(observable))


def peak_megabytes(step):
    tracemalloc.start()
    step()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def row(name, problem, shots=1000, options=None):
    circuit, x = problem

    def step(method, options):
        device = qml.device("default.qubit", seed=0)
        node = qml.QNode(circuit, device, diff_method=method, shots=shots, gradient_kwargs=options)
        return lambda: qml.grad(node)(x)

    steps = step("parameter-shift", None), step("epsr", options)
    peaks = [f"{peak_megabytes(own):.3g} MB" for own in steps]
    stock, ours = alternating(steps)
    return name, f"{np.median(stock):.2g} s", spread(stock / ours), *peaks


def rows():
    small = sized(None, 3)
    name = "`ctrl(QubitUnitary)` of 32 × 32, `max_growth=2`"
    yield row(name, controlled_matrix(small or 6), options={"max_growth": 2})
    yield row("`var` of a `Hermitian` on 9 qubits", variance(small or 9))
    yield row("The same, without shots", variance(small or 9), shots=None)
    yield row("A trainable `MultiRZ` on 10 qubits", wide_rotation(small or 10))
    name = "12 qubits, 76 terms, 200,000 shots"
    yield row(name, long_sum(small or 12, small or 76), sized(200_000, 100))


if __name__ == "__main__":
    table(["Case", "parameter-shift", "Times faster", "Its peak memory", "epsr's"], rows())
