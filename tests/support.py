"""References that share no code with the package, and one way to call each framework."""

import itertools
from contextlib import contextmanager
from unittest import mock

import jax
import numpy as np
import pennylane as qml
import torch
from pennylane import X, Y, Z

FRAMEWORKS = ("autograd", "torch", "jax", "jit")


def qnode(function, device="default.qubit", shots=None, seed=1, max_diff=1, **options):
    device = qml.device(device, seed=seed) if isinstance(device, str) else device
    return qml.QNode(
        function,
        device,
        diff_method="epsr",
        shots=shots,
        max_diff=max_diff,
        gradient_kwargs=options,
    )


def tensor(framework, x):
    if framework == "torch":
        return torch.tensor(x, dtype=torch.float64, requires_grad=True)
    return qml.numpy.array(x, dtype=float) if framework == "autograd" else jax.numpy.array(x)


def to_numpy(value):
    if isinstance(value, (tuple, list)):
        return np.array([to_numpy(item) for item in value])
    return value.detach().numpy() if isinstance(value, torch.Tensor) else np.asarray(value)


def jacobian_of(framework, function):
    if framework == "torch":
        return lambda x: torch.autograd.functional.jacobian(function, x, create_graph=True)
    return qml.jacobian(function) if framework == "autograd" else jax.jacobian(function)


def call(framework, function, x):
    return to_numpy((jax.jit(function) if framework == "jit" else function)(tensor(framework, x)))


def jacobian(framework, function, x):
    if framework == "torch":
        return torch.autograd.functional.jacobian(function, tensor(framework, x)).numpy()
    return call(framework, jacobian_of(framework, function), x)


def nested_hessian(framework, function, x):
    return jacobian(framework, jacobian_of(framework, function), x)


def slope(function, x, step=2e-3):
    """The Jacobian by central differences of order 8, good to about 1e-11."""
    x = np.array(x, dtype=float)
    weights = (4 / 5, -1 / 5, 4 / 105, -1 / 280)

    def partial(unit):
        values = [
            np.asarray(function(x + k * step * unit)) - np.asarray(function(x - k * step * unit))
            for k in (1, 2, 3, 4)
        ]
        return np.tensordot(weights, values, 1) / step

    columns = np.array([partial(unit.reshape(x.shape)) for unit in np.eye(x.size)])
    return np.moveaxis(columns, 0, -1).reshape(columns.shape[1:] + x.shape)


def simulated(function, device="default.qubit"):
    """The circuit's value on a simulator, with no gradient method involved."""
    device = qml.device(device) if isinstance(device, str) else device
    return qml.QNode(function, device, diff_method=None)


def reference(function, x, device="default.qubit"):
    return slope(simulated(function, device), x)


def reference_hessian(function, x, device="default.qubit", step=1e-2):
    """By central differences of order 8, along each axis and along the sum of each two."""
    plain, x = simulated(function, device), np.array(x, dtype=float)
    centre, units = np.asarray(plain(x)), np.eye(x.size)

    def curvature(direction):
        offset = step * direction.reshape(x.shape)
        sums = [np.add(plain(x + k * offset), plain(x - k * offset)) for k in (1, 2, 3, 4)]
        return np.tensordot([8 / 5, -1 / 5, 8 / 315, -1 / 560], sums - 2 * centre, 1) / step**2

    pure = list(map(curvature, units))
    hessian = np.zeros((*centre.shape, x.size, x.size))
    for i, j in itertools.combinations_with_replacement(range(x.size), 2):
        mixed = pure[i] if i == j else (curvature(units[i] + units[j]) - pure[i] - pure[j]) / 2
        hessian[..., i, j] = hessian[..., j, i] = mixed
    return hessian.reshape(centre.shape + x.shape + x.shape)


def tape_of(function, *args, shots=None):
    """The tape of a circuit, trainable in what depends on `args`."""
    tape = qml.tape.make_qscript(function, shots=shots)(*map(qml.numpy.array, args))
    values = tape.get_parameters(trainable_only=False)
    tape.trainable_params = qml.math.get_trainable_indices(values)
    return tape


def evaluate(batch, device="default.qubit", seed=1):
    tapes, combine = batch
    return combine(qml.execute(tapes, qml.device(device, seed=seed)))


def without_noise(batch, device="default.qubit"):
    """The expectation of a batch's outcome, where that is linear in the results."""
    tapes, combine = batch
    return evaluate(([tape.copy(shots=None) for tape in tapes], combine), device)


@contextmanager
def circuits_run(device):
    """The circuits in each tape that a device runs: one, or the size of its stack or batch."""
    sizes, execute = [], device.execute

    def counting(tapes, *args, **kwargs):
        sizes.extend(tape.batch_size or 1 for tape in tapes)
        return execute(tapes, *args, **kwargs)

    with mock.patch.object(device, "execute", counting):
        yield sizes


def count_circuits(function, device, *args):
    with circuits_run(device) as sizes:
        function(*args)
    return sum(sizes)


def ising(size, field=1.0):
    bonds = [Z(i) @ Z(i + 1) for i in range(size - 1)]
    return qml.sum(*bonds, *(X(i) if field == 1 else field * X(i) for i in range(size)))


def layers(size, measure, rotations=(qml.RY,), entangler=qml.CZ):
    """Rotations on every wire, then twice a brick layer of the entangler and rotations."""

    def circuit(weights):
        for layer in range(3):
            for wire in [*range(0, size - 1, 2), *range(1, size - 1, 2)] if layer else ():
                entangler([wire, wire + 1])
            for wire, (kind, rotation) in itertools.product(range(size), enumerate(rotations)):
                rotation(weights[layer, kind, wire], wire)
        return measure()

    return circuit, np.random.default_rng(size).uniform(0, 2 * np.pi, (3, len(rotations), size))


XXZ_ANGLES = np.arange(1, 9) / 10
XXZ_HAMILTONIAN = qml.dot(
    [1.0, 1.0, 0.5] * 5, [P(i) @ P((i + 1) % 5) for i in range(5) for P in (X, Y, Z)]
)


def xxz(angles):
    for wire in range(5):
        X(wire)
    for wire in (0, 2):
        qml.Hadamard(wire)
        qml.CNOT([wire, wire + 1])
    for half, bonds in enumerate([[(1, 2), (3, 4)], [(0, 1), (2, 3)]] * 2):
        for bond in bonds:
            qml.IsingZZ(angles[2 * half], bond)
            qml.IsingYY(angles[2 * half + 1], bond)
            qml.IsingXX(angles[2 * half + 1], bond)
    return qml.expval(XXZ_HAMILTONIAN)


def qaoa_loops(nodes):
    """Weighted QAOA on a complete graph, written gate by gate."""
    edges = list(itertools.combinations(range(nodes), 2))
    weights = np.random.default_rng(nodes).uniform(0.2, 1, len(edges))

    def circuit(angles):
        for wire in range(nodes):
            qml.Hadamard(wire)
        for layer in range(len(angles) // 2):
            for weight, edge in zip(weights, edges, strict=True):
                qml.IsingZZ(weight * angles[2 * layer], edge)
            for wire in range(nodes):
                qml.RX(2 * angles[2 * layer + 1], wire)
        return qml.expval(qml.dot(weights, [Z(a) @ Z(b) for a, b in edges]))

    return circuit


def gate_counts(specs):
    """How often each gate occurs. PennyLane 0.46 renamed the field."""
    resources = specs["resources"]
    return getattr(resources, "quantum_operations", None) or resources.gate_types
