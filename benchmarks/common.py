"""What the benchmarks share: circuits, exact variances, timing and tables."""

import itertools
import sys
import time

import numpy as np
import pennylane as qml

DEVICE = qml.device("default.qubit", seed=0)

# Enough shots a circuit that rounding them to integers does not show in a variance.
SHOTS = 10**6


def ising(size, field=1.0):
    """The open transverse-field Ising chain."""
    bonds = [qml.Z(i) @ qml.Z(i + 1) for i in range(size - 1)]
    return qml.sum(*bonds, *(qml.X(i) if field == 1 else field * qml.X(i) for i in range(size)))


def complete_graph(nodes):
    """The edges of the complete graph, and a seeded random weight for each."""
    edges = list(itertools.combinations(range(nodes), 2))
    return edges, np.random.default_rng(nodes).uniform(0.1, 1, len(edges))


def embedded(gate, size, seed=0, shots=SHOTS):
    """A tape with `gate(0.4)` between two random entangling layers, measuring Z on wire 0."""
    before, after = np.random.default_rng(seed).uniform(0, 2 * np.pi, (2, 2, size, 3))
    with qml.queuing.AnnotatedQueue() as queue:
        qml.StronglyEntanglingLayers(before, range(size))
        gate(qml.numpy.array(0.4))
        qml.StronglyEntanglingLayers(after, range(size))
        qml.expval(qml.Z(0))
    return marked(qml.tape.QuantumScript.from_queue(queue, shots))


def marked(tape):
    """The tape, trainable in its `pennylane.numpy` parameters only."""
    tape.trainable_params = qml.math.get_trainable_indices(tape.get_parameters(False))
    return tape


def single_shot_variances(tapes):
    """The variance of the tapes' common observable in each tape's state."""
    wires = qml.wires.Wires.all_wires([tape.wires for tape in tapes])
    device = qml.device("default.qubit", wires=wires)
    observable = tapes[0].measurements[0].obs.sparse_matrix(wire_order=wires)
    variances = []
    for tape in tapes:
        (state,) = qml.execute([tape.copy(measurements=[qml.state()], shots=None)], device)
        image = observable @ state
        variances.append(np.vdot(image, image).real - np.vdot(state, image).real ** 2)
    return np.array(variances)


def cost(batch, output=np.ravel, true_variances=True):
    """Total shots × the summed variance of `output(derivatives)`: the shots for variance 1."""
    tapes, combine = batch
    shots = np.array([tape.shots.total_shots for tape in tapes])
    squares = [np.sum(output(combine(list(unit))) ** 2) for unit in np.eye(len(tapes))]
    sigmas = single_shot_variances(tapes) if true_variances else 1
    return shots.sum() * np.sum(sigmas * np.array(squares) / shots)


def total(result):
    """A QNode's one output, or the sum of several."""
    return sum(result) if isinstance(result, list) else result


def seconds(function, repeats=3):
    """The shortest of a few runs."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


def alternating(functions, repeats=3):
    """The seconds of each function in a few rounds, after a first call. They take turns."""
    rounds = [[seconds(own, 1) for own in functions] for _ in range(1 + sized(repeats, 1))]
    return np.array(rounds[1:]).T


def spread(ratios):
    """The median of some ratios, with the least and the largest."""
    median, least, largest = (
        f"{value:.{int(value < 10)}f}" for value in np.quantile(ratios, [0.5, 0, 1])
    )
    return f"{median} ({least} to {largest})"


def table(headings, rows):
    """Print a Markdown table, row by row as they are measured."""
    for cells in itertools.chain([headings, ["---"] * len(headings)], rows):
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)
    print()


def sized(full, quick):
    """`full`, or under `--quick` a value that only shows that the benchmark runs."""
    return quick if "--quick" in sys.argv else full
