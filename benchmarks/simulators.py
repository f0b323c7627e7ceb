"""Wall time of a whole gradient or training step on simulators, after the first call."""

import time
from unittest import mock

import jax
import numpy as np
import pennylane as qml
import torch
from common import alternating, sized, spread, table, total
from problems import angles, molecule, qaoa

import pennylane_epsr  # noqa: F401

jax.config.update("jax_enable_x64", True)
torch.set_num_threads(1)

# The method, and its options. Backpropagation always runs without shots.
METHODS = [("parameter-shift", {}), ("epsr", {}), ("backprop", {})]
GROWTH_METHODS = [("parameter-shift", {}), ("epsr", {}), ("epsr", {"max_growth": 2})]
DEVICES = ("default.qubit", "lightning.qubit")


def node(circuit, method, shots=1000, device="default.qubit", seed=0):
    name, options = method
    shots = None if name == "backprop" else shots
    device = qml.device(device, seed=seed)
    return qml.QNode(circuit, device, diff_method=name, shots=shots, gradient_kwargs=options)


def gradient(problem, **settings):
    circuit, x = problem

    def step(method):
        qnode = node(circuit, method, **settings)
        return lambda: qml.grad(lambda x: total(qnode(x)))(x)

    return step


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
    size, depth = sized((4, 3), (2, 1))
    model = jax.vmap(node(classifier(size), method, None), in_axes=(0, None))
    data, weights = (jax.numpy.array(angles(*shape)) for shape in [(4, size), (depth, size, 3)])
    step = jax.jit(jax.grad(lambda weights, data: (model(data, weights) ** 2).mean()))
    return lambda: step(weights, data).block_until_ready()


def with_key(method):
    """The Hamiltonian's coefficients are new at each step, and so are epsr's shot counts."""
    words, rng = [qml.Z(0), qml.X(0) @ qml.X(1), qml.Y(1), qml.Z(2)], np.random.default_rng(0)

    def circuit(weights, coefficients):
        qml.BasicEntanglerLayers(weights, range(3), qml.RY)
        return qml.expval(qml.Hamiltonian(coefficients, words))

    qnode = node(circuit, method, seed=jax.random.PRNGKey(0))
    weights = jax.numpy.array(angles(sized(2, 1), 3))
    return lambda: jax.grad(qnode)(weights, rng.uniform(0.2, 1, len(words)))


def row(name, step):
    stock, ours, exact = alternating(list(map(step, METHODS)))
    return name, f"{np.median(stock):.2g} s", spread(stock / ours), spread(stock / exact)


def clocked(problem, device, method):
    """A gradient, and the list that gets the seconds which the simulator takes of each."""
    circuit, x = problem
    qnode, inside = node(circuit, method, device=device), []
    kind = type(qnode.device)
    execute = kind.execute

    def clocked_execute(simulator, tapes, execution_config=None):
        start = time.perf_counter()
        results = execute(simulator, tapes, execution_config)
        inside[-1] += time.perf_counter() - start
        return results

    def step():
        inside.append(0)
        with mock.patch.object(kind, "execute", clocked_execute):
            qml.grad(qnode)(x)

    return step, inside


def peer_row(name, problem, has_slow_peer=False):
    """Each way on each device, against parameter-shift on the device where that is faster."""
    ways = [(device, method) for device in DEVICES for method in GROWTH_METHODS]
    if has_slow_peer:  # they take many times as long as on Lightning
        ways = ways[2:]
    steps, insides = zip(*(clocked(problem, *way) for way in ways), strict=True)
    times = alternating(steps)
    ours = [place for place, (_, method) in enumerate(ways) if method[0] == "epsr"]
    stock = min(np.delete(times, ours, axis=0), key=np.median)
    ratios = [spread(stock / times[place]) for place in ours]
    bounds = [np.median(stock / insides[place][1:]) for place in ours]
    cells = [f"{ratio} [{bound:.2g}]" for ratio, bound in zip(ratios, bounds, strict=True)]
    return name, f"{np.median(stock):.2g} s", *["Not run"] * has_slow_peer, *cells


STEPS = {
    "4 qubits × 6 layers, four outputs": gradient(layered(4, 6, outputs=4)),
    "`default.mixed`, 4 × 3, with channels": gradient(
        layered(4, 3, noise=0.01), device="default.mixed"
    ),
    "`TorchLayer`, 4 × 3, batch of 8": torch_layer(8),
    "The same, batch of 32, no shots": torch_layer(32, shots=None),
    "Batch of 8 behind a linear layer": torch_layer(8, is_behind=True),
    "`jit` of `grad` over `vmap`, 4 × 3, batch of 4, no shots": compiled,
    "`jax.grad` on a device with a JAX key, new coefficients at each step": with_key,
    "H₂": gradient(molecule("H₂")),
    "QAOA, depth 2, 10 nodes": gradient(qaoa(*sized((10, 2), (4, 1)), as_loops=True)),
}
PEERS = [
    ("4 × 5", layered(4, 5)),
    ("8 × 3", layered(8, 3)),
    ("12 × 3", layered(12, 3)),
    ("16 × 2", layered(16, 2), True),
    ("H₄", molecule(sized("H₄", "H₂"))),
]
if __name__ == "__main__":
    ways = [f"`{device}`{option}" for device in DEVICES for option in ("", ", `max_growth=2`")]
    table(
        ["Circuit", "Fastest parameter-shift", *ways],
        (peer_row(*peer) for peer in PEERS[: sized(None, 1)]),
    )
    table(
        ["Circuit", "parameter-shift", "Times faster", "Backprop without shots, times faster"],
        (row(*pair) for pair in STEPS.items()),
    )
