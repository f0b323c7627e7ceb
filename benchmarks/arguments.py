"""Arguments that drive many gates, and Hessians, beside PennyLane's transforms."""

import numpy as np
import pennylane as qml
from common import (
    DEVICE,
    SHOTS,
    alternating,
    complete_graph,
    cost,
    embedded,
    single_shot_variances,
    sized,
    spread,
    table,
)

import pennylane_epsr as pe

ANGLES = qml.numpy.array([0.3, 0.5, 0.6, 0.2])


def qaoa(nodes):
    edges, weights = complete_graph(nodes)
    cut = qml.dot(weights, [qml.Z(a) @ qml.Z(b) for a, b in edges])

    def circuit(angles):
        for wire in range(nodes):
            qml.Hadamard(wire)
        for layer in range(2):
            for weight, edge in zip(weights, edges, strict=True):
                qml.IsingZZ(weight * angles[2 * layer], edge)
            for wire in range(nodes):
                qml.RX(2 * angles[2 * layer + 1], wire)
        return qml.expval(cut)

    return qml.QNode(circuit, DEVICE, diff_method="parameter-shift")


class Replay(qml.devices.Device):
    """Gives set answers, to read off how a QNode combines its circuits."""

    def combined(self, derivative, answer):
        """The derivative, if `answer(k)` is the result of the k-th circuit that is sent."""
        self.tapes, self.answer = [], answer
        return np.asarray(derivative(ANGLES))

    def execute(self, circuits, execution_config=None):
        first = len(self.tapes)
        self.tapes += circuits
        return tuple(map(self.answer, range(first, len(self.tapes))))


def squares_at_once(derivative, device):
    """PennyLane takes a unit vector for each result, and gives the matrix of coefficients."""
    matrix = device.combined(derivative, lambda k: np.eye(1, len(device.tapes), k)[0])
    size = len(device.tapes)
    return (np.moveaxis(matrix, matrix.shape.index(size), 0).reshape(size, -1) ** 2).sum(axis=1)


def squares_in_turn(derivative, device):
    """epsr checks the shapes of a device's results, so it gets one call for each circuit."""

    def square(chosen):
        return np.sum(device.combined(derivative, lambda k: np.float64(k == chosen)) ** 2)

    return np.array([square(0), *map(square, range(1, len(device.tapes)))])


def on_device(qnode, device):
    options = {"cones": "off"}
    return qml.QNode(qnode.func, device, shots=SHOTS, diff_method="epsr", gradient_kwargs=options)


def shots_for_unit_variance(derivative_of, qnode, squares_of):
    """The circuits, and total shots × summed variance, of `derivative_of(qnode)`."""
    device = Replay()
    squares = squares_of(derivative_of(on_device(qnode, device)), device)
    shots = np.array([tape.shots.total_shots for tape in device.tapes])
    return len(shots), shots.sum() * np.sum(single_shot_variances(device.tapes) * squares / shots)


def compared(name, theirs, ours):
    return name, theirs[0], ours[0], f"{theirs[1] / ours[1]:.3g}"


def on_tape(name, gate):
    gate = sized(gate, qml.MultiRZ)
    tape = embedded(lambda t: [gate(t, range(4)), qml.CNOT([1, 2]), gate(t + 0.3, range(2, 6))], 6)
    batches = qml.gradients.param_shift_hessian(tape), pe.epsr_hessian(tape)
    return compared(name, *((len(batch[0]), cost(batch)) for batch in batches))


def through_arguments(name, theirs, ours, qnode):
    return compared(
        name,
        shots_for_unit_variance(theirs, qnode, squares_at_once),
        shots_for_unit_variance(ours, qnode, squares_in_turn),
    )


def assuming(cones, qnode):
    node = qml.set_shots(qnode.update(diff_method="epsr", gradient_kwargs={"cones": cones}), 1000)
    report = pe.explain(pe.by_argument(node))(ANGLES)
    return f'`"{cones}"`', report.num_executions, f"{report.saving:.3g}"


large = qaoa(sized(12, 3))
by_gates, whole = alternating(
    [lambda node=node: qml.grad(node)(ANGLES) for node in (large, pe.by_argument(large))]
)
table(
    ["`qml.grad`, QAOA on K12, no shots", "parameter-shift", "Times faster"],
    [["`by_argument`", f"{np.median(by_gates):.2g} s", spread(by_gates / whole)]],
)
table(
    ["`cones`, for `by_argument` on K12", "Executions", "Saving, model variance"],
    (assuming(cones, large) for cones in ("commuting", "wires", "off")),
)
table(
    ["Derivative", "Circuits: PennyLane", "epsr", "Saving, true variances"],
    [
        through_arguments(
            "Gradient, QAOA on K12",
            qml.gradients.param_shift,
            lambda q: pe.epsr(pe.by_argument(q)),
            large,
        ),
        through_arguments(
            "Hessian, QAOA on K6",
            qml.gradients.param_shift_hessian,
            pe.epsr_hessian,
            qaoa(sized(6, 2)),
        ),
        on_tape("Hessian, two `MultiRZ`", qml.MultiRZ),
        on_tape("Hessian, two `DoubleExcitation`", qml.DoubleExcitation),
        on_tape("Hessian, two `OrbitalRotation`", qml.OrbitalRotation),
    ],
)
counter = Replay()
counter.combined(pe.epsr_hessian(on_device(large, counter)), np.float64)
print(f"The Hessian on K12 takes {len(counter.tapes)} circuits.")
