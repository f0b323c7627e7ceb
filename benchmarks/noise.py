"""Wall time of a gradient under a noise model on `default.mixed`, at 1000 shots."""

from functools import partial

import pennylane as qml
from common import alternating, sized, spread, table, total
from problems import angles, layers, molecule

import pennylane_epsr  # noqa: F401

MODEL = qml.NoiseModel(
    {
        qml.noise.op_in([qml.CNOT, qml.CZ, qml.DoubleExcitation, qml.SingleExcitation]): (
            lambda op, **_: [qml.DepolarizingChannel(0.01, wire) for wire in op.wires]
        )
    }
)
TRANSFORMS = {
    "`add_noise`": partial(qml.add_noise, noise_model=MODEL),
    "`insert`": partial(qml.noise.insert, op=qml.AmplitudeDamping, op_args=0.01),
}


def classifier(size, depth):
    def circuit(weights):
        qml.StronglyEntanglingLayers(weights, range(size))
        return [qml.expval(qml.Z(wire)) for wire in range(size)]

    return circuit, angles(depth, size, 3)


def step(problem, transform, is_on_device, method):
    circuit, x = problem
    device = qml.device("default.mixed", seed=0)
    node = qml.QNode(circuit, transform(device) if is_on_device else device, diff_method=method)
    node = qml.set_shots(node if is_on_device else transform(node), 1000)
    return lambda: qml.grad(lambda x: total(node(x)))(x)


def row(name, problem):
    cells = [name]
    for is_on_device in (True, False):
        for transform in TRANSFORMS.values():
            stock, ours = alternating(
                [step(problem, transform, is_on_device, own) for own in ("parameter-shift", "epsr")]
            )
            cells.append(spread(stock / ours))
    return cells


PROBLEMS = {
    "Classifier, 4 × 3": lambda: classifier(4, sized(3, 1)),
    "Classifier, 5 × 2": lambda: classifier(5, 2),
    "Classifier, 7 × 1": lambda: classifier(7, 1),
    "Ising layers, 4 qubits": lambda: layers(4),
    "Ising layers, 5 qubits": lambda: layers(5),
    "H₂": lambda: molecule("H₂"),
}
if __name__ == "__main__":
    places = [f"{name} on the {place}" for place in ("device", "QNode") for name in TRANSFORMS]
    table(["Circuit", *places], (row(n, PROBLEMS[n]()) for n in list(PROBLEMS)[: sized(None, 1)]))
