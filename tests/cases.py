"""One table of circuits, shared by the tests of every derivative. Each takes two angles."""

import numpy as np
import pennylane as qml
from pennylane import X, Y, Z
from support import ising

POINT = [0.4, -0.7]
MATRIX = np.array([[1, 0.5j, 0, 2], [-0.5j, 0, 1, 0], [0, 1, -1, 0.3], [2, 0, 0.3, 0.7]])
SPARSE = ising(2).sparse_matrix()
OBSERVABLE = Z(0) @ X(1) + 0.6 * Y(1) @ Z(2) + 0.3 * X(0)


class WithGenerator(qml.operation.Operation):
    num_wires = 1

    def generator(self):
        return 0.3 * X(self.wires) + 0.4 * Z(self.wires)

    @staticmethod
    def compute_decomposition(t, wires):
        tilt = np.arctan2(0.3, 0.4)
        return [qml.RY(-tilt, wires), qml.RZ(-t, wires), qml.RY(tilt, wires)]


class WithFrequencies(qml.operation.Operation):
    num_wires = 1
    parameter_frequencies = ((1, 2, 3),)

    @staticmethod
    def compute_decomposition(t, wires):
        return [qml.RX(t, wires), qml.RY(2 * t, wires)]


class WithRecipe(qml.operation.Operation):
    num_wires = 1
    grad_recipe = ([[1.0, 1, np.pi / 4], [-1.0, 1, -np.pi / 4]],)

    @staticmethod
    def compute_decomposition(t, wires):
        return [qml.RX(2 * t, wires)]


class WithOnlyDecomposition(qml.operation.Operation):
    @staticmethod
    def compute_decomposition(t, wires):
        return [qml.RX(t**2, wires[0]), qml.CRY(3 * t, wires)]


class WithStaleGenerator(WithGenerator):
    parameter_frequencies = ((3,),)

    @staticmethod
    def compute_decomposition(t, wires):
        return [qml.RX(3 * t, wires)]


def sparse():
    return qml.SparseHamiltonian(SPARSE, [0, 1])


def measured_and_conditional(x):
    qml.RX(x[0], 0)
    qml.cond(qml.measure(0, reset=True), qml.evolve)(0.7 * X(1) + Z(1) @ X(2), x[1])


def postselected(x):
    qml.CRY(x[0], [0, 3])
    qml.CRX(1.0 + x[1], [1, 3])
    qml.cond(qml.measure(3, postselect=1), qml.RY)(x[1], 2)


def postselected_and_reused(x):
    qml.CRY(x[0], [0, 1])
    kept, free = qml.measure(1, postselect=1, reset=True), qml.measure(2)
    qml.cond(kept & free, qml.RY)(x[1], 0)
    qml.Hadamard(1)


def both(*gates):
    return lambda x: [gate(x[index]) for index, gate in enumerate(gates)]


GATES = {
    "rotations": both(lambda t: qml.RX(t, 0), lambda t: qml.CRY(t, [0, 1])),
    "non-linear": lambda x: [qml.RX(x[0] ** 2 * x[1], 0), qml.IsingXY(qml.math.sin(x[0]), [0, 1])],
    "multi-parameter": lambda x: [qml.Rot(x[0], x[1], x[0], 0), qml.CRot(x[1], 0.3, x[0], [0, 1])],
    "template": lambda x: qml.BasicEntanglerLayers(qml.math.reshape(x, (1, 2)), [0, 1]),
    "evolve": both(lambda t: qml.evolve(ising(3), t), lambda t: qml.evolve(0.7 * X(0), t)),
    "evolve-band": lambda x: [qml.evolve(ising(4, 0.7), x[0]), qml.RX(x[1], 1)],
    "evolve-matrices": both(
        lambda t: qml.evolve(qml.Hermitian(MATRIX, [1, 0]), t), lambda t: qml.evolve(sparse(), t)
    ),
    "evolve-coefficients": lambda x: qml.evolve(qml.dot([x[0], 0.9], [X(0), Z(0) @ Y(1)]), x[1]),
    "evolve-hidden": lambda x: qml.evolve(qml.dot(x, [X(0), Z(0) @ Y(1)]), 0.8),
    "evolve-in-product": lambda x: qml.prod(qml.evolve(X(0) * x[0] + Z(0), 0.5), qml.RY(x[1], 1)),
    "exp": both(lambda t: qml.exp(X(0) + 2 * Z(0), -1j * t), lambda t: qml.exp(Y(1) * (1j * t))),
    "exp-coefficients": lambda x: qml.exp(qml.dot(x, [X(0), Z(0) @ Y(1)]) + Z(1), -0.8j),
    "exp-time-and-coefficient": lambda x: qml.exp((X(0) + 0.5 * Y(1)) * x[0] + Z(0), -1j * x[1]),
    "exp-commuting": lambda x: qml.exp(qml.dot([x[0], 0.6], [X(0), X(0) @ Y(1)]), 1j * x[1]),
    "ctrl": both(
        lambda t: qml.ctrl(qml.evolve(0.7 * X(1) + Z(1) + 2 * qml.I(1), t), 0),
        lambda t: qml.ctrl(qml.RY(t, 0), [1, 2], [0, 1]),
    ),
    "ctrl-coefficients": lambda x: qml.ctrl(qml.exp(X(1) * x[0] + Z(1), -1j * x[1]), 0),
    "ctrl-phase": both(lambda t: qml.ctrl(qml.GlobalPhase(t), 0), qml.GlobalPhase),
    "adjoint": both(
        lambda t: qml.adjoint(qml.evolve(0.7 * X(0) + Z(0), t)),
        lambda t: qml.adjoint(qml.ctrl(qml.exp(Y(1), -1j * t), 0)),
    ),
    "pow": both(
        lambda t: qml.pow(qml.evolve(0.7 * X(0) + Z(0), t), 3),
        lambda t: qml.pow(qml.IsingXY(t, [0, 1]), -2),
    ),
    "root": both(
        lambda t: qml.pow(qml.RX(t, 0), 0.5), lambda t: qml.pow(qml.exp(Y(1), -1j * t), 1.5)
    ),
    "custom": both(lambda t: WithGenerator(t, 0), lambda t: WithFrequencies(t, 1)),
    "custom-recipe": both(lambda t: WithRecipe(t, 0), lambda t: qml.PSWAP(t, [0, 1])),
    "custom-other": both(
        lambda t: WithOnlyDecomposition(t, [0, 1]), lambda t: WithStaleGenerator(t, 1)
    ),
    "trotter": both(
        lambda t: qml.TrotterProduct(ising(2, 0.7), t, n=2, order=2),
        lambda t: qml.TrotterProduct(X(0) + 0.5 * Z(0), t),
    ),
    "trotter-words": both(
        lambda t: qml.TrotterProduct(ising(2), t, n=2),
        lambda t: qml.ctrl(qml.ApproxTimeEvolution(0.3 * X(1) + Z(2), t, 1), 0),
    ),
    "trotter-coefficients": lambda x: qml.TrotterProduct(X(0) * x[0] + Z(0) @ Y(1), x[1], n=3),
    "trotter-wrapped": both(
        lambda t: qml.adjoint(qml.TrotterProduct(X(0) + 0.5 * Z(0), t, n=2)),
        lambda t: qml.ctrl(qml.TrotterProduct(X(1) + 0.5 * Z(1) + qml.I(1), t), 0),
    ),
    "approx": lambda x: qml.ApproxTimeEvolution(ising(3, 0.7) + Y(1) * x[0], x[1], 3),
    "commuting": both(
        lambda t: qml.CommutingEvolution(1.5 * Z(0) + Z(1), t, frequencies=(1, 2, 3, 5)),
        lambda t: qml.qaoa.mixer_layer(t, qml.qaoa.x_mixer(range(3))),
    ),
    "special-unitary": lambda x: qml.SpecialUnitary(qml.math.stack([x[0], x[1], 2 * x[0]]), 0),
    "conditional": measured_and_conditional,
    "postselected": postselected,
    "postselected-reused": postselected_and_reused,
}

MEASUREMENTS = {
    "probs": lambda x: qml.probs([1, 0]),
    "var-word": lambda x: qml.var(X(0) @ Y(1)),
    "var-sum": lambda x: qml.var(OBSERVABLE),
    "var-hermitian": lambda x: qml.var(qml.Hermitian(MATRIX, [0, 1]) @ Z(2)),
    "var-projector": lambda x: qml.var(qml.Projector([1], 0)),
    "expval-sparse": lambda x: qml.expval(sparse()),
    "expval-coefficients": lambda x: qml.expval(qml.Hamiltonian(x, [X(0), Z(0) @ Z(1)])),
    "var-coefficients": lambda x: qml.var((X(0) + Z(0) * x[1]) * x[0] + Y(1) + qml.I(0) * x[1]),
}


def _circuit(gates, measure):
    def circuit(x):
        for wire in range(3):
            qml.Rot(0.3 + wire, 0.9, 0.5 * wire, wire)
        qml.CNOT([0, 1])
        gates(x)
        qml.CRY(0.8, [1, 2])
        return measure(x)

    return circuit


CASES = {name: _circuit(gates, lambda x: qml.expval(OBSERVABLE)) for name, gates in GATES.items()}
CASES |= {name: _circuit(GATES["rotations"], mp) for name, mp in MEASUREMENTS.items()}
CASES |= {
    f"postselected-{name}": _circuit(postselected, MEASUREMENTS[name])
    for name in ("probs", "var-sum", "expval-coefficients")
}


HAMILTONIAN = qml.Hamiltonian([0.5, 1.0, -0.3, 0.2], [Z(0), Z(0) @ Z(1), X(0) @ X(1), Y(2)])

# More circuits on which parameter-shift is right in some framework, to compare the two methods on.
STOCK_GATES = {
    "evolve-words": both(lambda t: qml.evolve(X(0), t), lambda t: qml.evolve(Z(0) @ Y(1), t)),
    "evolve-sum": both(lambda t: qml.evolve(ising(2), t), lambda t: qml.RY(t, 0)),
    "evolve-wrapped": both(
        lambda t: qml.ctrl(qml.evolve(X(1), t), 0), lambda t: qml.adjoint(qml.evolve(Y(0), t))
    ),
    "approx-adjoint": both(
        lambda t: qml.adjoint(qml.ApproxTimeEvolution(ising(2, 0.7), t, 2)),
        lambda t: qml.CommutingEvolution(Z(0) + Z(1) + Z(2), t, frequencies=(2, 4, 6)),
    ),
    "constants": lambda x: [
        qml.RX(x[0], 0),
        qml.exp(X(0) + Z(1), -0.3j),
        qml.evolve(ising(3), 0.2),
        qml.RY(x[1], 1),
    ],
    "excitations": both(
        lambda t: qml.SingleExcitation(t, [0, 1]), lambda t: qml.DoubleExcitation(t, range(4))
    ),
    "unitary": lambda x: qml.QubitUnitary(qml.Rot.compute_matrix(x[0], x[1], 0.3), 0),
    "state": lambda x: [qml.AmplitudeEmbedding(x + 1, 3, normalize=True), qml.CNOT([3, 0])],
}
STOCK_CASES = {
    name: _circuit(gates, lambda x: qml.expval(OBSERVABLE)) for name, gates in STOCK_GATES.items()
}
STOCK_CASES["hamiltonian"] = _circuit(GATES["rotations"], lambda x: qml.expval(HAMILTONIAN))
