"""Wall time of a whole gradient or training step on simulators, after the first call."""

import jax
import numpy as np
import pennylane as qml
import torch
from common import seconds, sized, table
from problems import angles, molecule, qaoa

import pennylane_epsr  # noqa: F401

jax.config.update("jax_enable_x64", True)
torch.set_num_threads(1)

# The method, and its options. Backpropagation always runs without shots.
METHODS = [("parameter-shift", {}), ("epsr", {"broadcast": False}), ("epsr", {}), ("backprop", {})]
GROWTH_METHODS = [("parameter-shift", {}), ("epsr", {}), ("epsr", {"max_growth": 2})]


def node(circuit, method, shots=1000, device="default.qubit"):
    name, options = method
    shots = None if name == "backprop" else shots
    device = qml.device(device, seed=0)
    return qml.QNode(circuit, device, diff_method=name, shots=shots, gradient_kwargs=options)


def gradient(problem, **settings):
    circuit, x = problem

    def step(method):
        qnode = node(circuit, method, **settings)
        return lambda: qml.grad(lambda x: total(qnode(x)))(x)

    return step


def total(result):
    return sum(result) if isinstance(result, list) else result


def layered(size, depth, outputs=1, noise=0):
    size, depth = sized((size, depth), (4, 1))

    def circuit(weights):
        for layer in range(depth):
            reach = [layer % (size - 1) + 1]
            qml.StronglyEntanglingLayers(weights[layer : layer + 1], range(size), reach)
            for wire in range(size) if noise else ():
                qml.DepolarizingChannel(noise, wire)
        means = [qml.expval(qml.Z(wire)) for wire in range(outputs)]
        return means if outputs > 1 else means[0]

    return circuit, angles(depth, size, 3)


def classifier(size):
    def circuit(inputs, weights):
        qml.AngleEmbedding(inputs, range(size))
        qml.StronglyEntanglingLayers(weights, range(size))
        return qml.expval(qml.Z(0))

    return circuit


def torch_layer(batch, shots=1000, is_behind=False):
    def step(method):
        torch.manual_seed(0)
        shapes = {"weights": (sized(3, 1), 4, 3)}
        layer = qml.qnn.TorchLayer(node(classifier(4), method, shots), shapes)
        front = torch.nn.Linear(4, 4) if is_behind else torch.nn.Identity()
        optimiser = torch.optim.SGD([*front.parameters(), *layer.parameters()], 0.01)
        data = torch.rand(sized(batch, 2), 4)
        # Parameter-shift refuses a batch that is itself differentiated.
        loops = is_behind and method[0] == "parameter-shift"

        def train():
            optimiser.zero_grad()
            inputs = front(data)
            outputs = torch.stack(list(map(layer, inputs))) if loops else layer(inputs)
            outputs.square().mean().backward()
            optimiser.step()

        return train

    return step


def compiled(method):
    size, depth = sized((6, 10), (2, 1))
    model = jax.vmap(node(classifier(size), method, None), in_axes=(0, None))
    data, weights = (jax.numpy.array(angles(*shape)) for shape in [(4, size), (depth, size, 3)])
    step = jax.jit(jax.grad(lambda weights, data: (model(data, weights) ** 2).mean()))
    return lambda: step(weights, data).block_until_ready()


def timed(step, method):
    first = seconds(run := step(method), 1)
    return seconds(run, sized(int(np.clip(4 / first, 1, 10)), 1))


def row(name, step):
    times = [timed(step, method) for method in METHODS]
    stock, apart, stacked, _ = times
    return name, *(f"{t:.3g} s" for t in times), f"{stock / stacked:.3g}", f"{apart / stacked:.3g}"


def growth_row(size):
    """Stacks pay on few qubits, and reverse mode's fewer circuits on many."""
    cells = [f"{size} × 3"]
    for device in ("default.qubit", "lightning.qubit"):
        step = gradient(layered(size, 3), device=device)
        stock, default, grown = (timed(step, method) for method in GROWTH_METHODS)
        cells += [f"{stock:.3g} s", f"{stock / default:.3g}", f"{stock / grown:.3g}"]
    return cells


STEPS = {
    "4 qubits × 6 layers": gradient(layered(4, 6)),
    "The same, four outputs": gradient(layered(4, 6, outputs=4)),
    "8 × 4": gradient(layered(8, 4)),
    "12 × 2": gradient(layered(12, 2)),
    "16 × 1": gradient(layered(16, 1)),
    "`default.mixed`, 4 × 3, with channels": gradient(
        layered(4, 3, noise=0.01), device="default.mixed"
    ),
    "`TorchLayer`, 4 × 3, batch of 8": torch_layer(8),
    "The same, batch of 32, no shots": torch_layer(32, shots=None),
    "Batch of 8 behind a linear layer": torch_layer(8, is_behind=True),
    "`jit` of `grad` over `vmap`, 6 × 10, batch of 4, no shots": compiled,
    "H₂": gradient(molecule("H₂")),
    "H₄": gradient(molecule(sized("H₄", "H₂"))),
    "QAOA, depth 2, 10 nodes": gradient(qaoa(*sized((10, 2), (4, 1)), as_loops=True)),
}
HEADINGS = ["parameter-shift", "`broadcast=False`", "epsr", "backprop, no shots"]
if __name__ == "__main__":
    table(
        ["Circuit", *HEADINGS, "Times faster than parameter-shift", "Than `broadcast=False`"],
        (row(*pair) for pair in STEPS.items()),
    )
    ratios = ["Times faster by default", "With `max_growth=2`"]
    table(
        [
            "Qubits × layers",
            *("`default.qubit`: parameter-shift", *ratios),
            *("`lightning.qubit`: parameter-shift", *ratios),
        ],
        map(growth_row, sized((4, 8, 10, 12, 16), (4,))),
    )
