"""The shots that a gradient takes for a variance of 1, with true variances or the model's."""

from collections import defaultdict
from functools import cache
from typing import NamedTuple

import numpy as np
import pennylane as qml
from common import SHOTS, marked, sized

TO_Z = {"X": qml.H.compute_matrix(), "Y": qml.H.compute_matrix() @ np.diag([1, -1j])}

# Up to so many results, each is probed on its own. More are probed by random directions, with this
# many numbers in all. That leaves an error of 1 to 3%.
EXACT_RESULTS, PROBED_NUMBERS, CHUNK_NUMBERS = 20_000, sized(4e8, 1e6), 5e7


class Execution(NamedTuple):
    """`weights[i, k]` is that of the mean of `words[k]` in the i-th derivative that it feeds."""

    tape: qml.tape.QuantumScript
    shots: int
    words: list
    weights: np.ndarray


def tape_of(problem, shots=SHOTS):
    circuit, x = problem
    return marked(qml.tape.make_qscript(circuit, shots=shots)(x))


def in_arguments(method, problem):
    """The Jacobian of the parameters that a method shifts. They are linear in the arguments."""
    circuit, x = problem

    def parameters(point):
        (tape,), _ = method.expand_transform(tape_of((circuit, qml.numpy.array(point))))
        return np.array(tape.get_parameters(), dtype=float)

    return np.array([parameters(unit.reshape(x.shape)) for unit in np.eye(x.size)])


def theirs(tape, chain=None, shot_dist=None):
    """Parameter-shift's executions, with PennyLane's own groups."""
    tapes, combine = qml.gradients.param_shift(tape)
    coefficients = np.array(combine(list(np.eye(len(tapes)))))
    coefficients = coefficients if chain is None else chain @ coefficients
    terms = tape.measurements[0].obs.pauli_rep
    groups, _ = qml.transforms.split_non_commuting(tape, "qwc", shot_dist)
    words = [[next(iter(mp.obs.pauli_rep)) for mp in group.measurements] for group in groups]
    weights = [np.real([terms[word] for word in own]) for own in words]
    return [
        Execution(shifted, group.shots.total_shots, own, np.outer(column[column != 0], weight))
        for shifted, column in zip(tapes, coefficients.T, strict=True)
        for group, own, weight in zip(groups, words, weights, strict=True)
    ]


def model_variances(executions):
    """Each execution's summed variance at one shot, if every word had variance 1."""
    return np.array([np.sum(own.weights**2) for own in executions])


def true_variances(executions, size):
    """The same from each circuit's state."""
    tapes, words = [own.tape for own in executions], [own.words for own in executions]
    pairs = zip(executions, covariances(tapes, words, size), strict=True)
    return np.array([np.sum(own.weights @ matrix * own.weights) for own, matrix in pairs])


def covariances(tapes, words, size):
    """For each tape, the covariance of its words in one shot. They are measured in one basis."""
    device, states, by_readout = qml.device("lightning.qubit", wires=size), {}, defaultdict(list)
    for index, (tape, own) in enumerate(zip(tapes, words, strict=True)):
        gates = tape.operations
        end = next(k for k in range(len(gates), 0, -1) if gates[k - 1].data)
        if (key := tuple(map(id, gates[:end]))) not in states:  # its bases share a circuit's gates
            (states[key],) = qml.execute(
                [qml.tape.QuantumScript(gates[:end], [qml.state()])], device
            )
        basis = frozenset(pair for word in own for pair in word.items() if pair[1] != "Z")
        by_readout[tuple(gates[end:]), basis].append((index, states[key]))
    bits = 1.0 - 2 * (np.arange(2**size) >> np.arange(size)[::-1, None] & 1)
    found = [None] * len(tapes)
    for (last, basis), members in by_readout.items():
        turned = np.array([state for _, state in members]).reshape(-1, *[2] * size)
        for gate in last:
            turned = qml.devices.qubit.apply_operation(gate, turned, True)
        for wire, letter in basis:
            turned = TO_Z[letter] @ turned.reshape(-1, 2, 2 ** (size - wire - 1))
        signs = cache(lambda own: np.array([bits[list(word)].prod(axis=0) for word in own]))
        chances = np.abs(turned.reshape(len(members), -1)) ** 2
        for (index, _), own in zip(members, chances, strict=True):
            values = signs(tuple(words[index]))
            found[index] = values * own @ values.T - np.outer(values @ own, values @ own)
    return found


def batch_cost(batch, size=None, chain=None):
    """Total shots × summed variance of tapes with one basis each: true on `size` qubits, if given.

    The gradient is linear in the results. So its variance is the summed square of what each
    independent part of their noise does to it, and `combine` tells that.
    """
    tapes, combine = batch
    sums = [[mp.obs.pauli_rep for mp in tape.measurements] for tape in tapes]
    words = [[word for total in own for word in total] for own in sums]
    noise = covariances(tapes, words, size) if size else [np.eye(len(own)) for own in words]
    factors = []
    for tape, own, matrix in zip(tapes, sums, noise, strict=True):
        variances, axes = np.linalg.eigh(matrix / tape.shots.total_shots)
        weights = np.real([c for total in own for c in total.values()])
        starts = np.cumsum([0, *map(len, own[:-1])])
        factors.append(
            np.add.reduceat(weights[:, None] * axes * np.sqrt(variances.clip(0)), starts)
        )
    ends = np.cumsum([0, *(own.shape[1] for own in factors)])
    is_exact, rng, total = ends[-1] <= EXACT_RESULTS, np.random.default_rng(0), 0.0
    count = ends[-1] if is_exact else int(np.clip(PROBED_NUMBERS / ends[-1], 10, 4000))
    step = int(max(CHUNK_NUMBERS // ends[-1], 2))
    for start in range(0, count, step):
        shape = ends[-1], min(step, count - start)
        probes = np.eye(*shape, -start) if is_exact else rng.integers(2, size=shape) * 2.0 - 1
        results = [own @ probes[a:b] for own, a, b in zip(factors, ends, ends[1:], strict=False)]
        errors = combine([own[0] if len(own) == 1 else own for own in results])
        errors = np.array(np.broadcast_arrays(*errors))  # parameter-shift's zeros are scalars
        total += np.sum((errors if chain is None else chain @ errors) ** 2)
    return sum(tape.shots.total_shots for tape in tapes) * total / (1 if is_exact else count)


def cost(executions, variances):
    """Total shots × summed variance: the shots for a variance of 1."""
    shots = np.array([own.shots for own in executions])
    return shots.sum() * np.sum(variances / shots)


def sampled_cost(method, problem, shots, rounds):
    """The same, with its standard error, from gradients on `default.qubit`."""
    circuit, x = problem
    device = qml.device("default.qubit", seed=0)
    exact = qml.grad(qml.QNode(circuit, device))(x)
    node = qml.QNode(circuit, device, shots=[shots] * rounds, diff_method="parameter-shift")
    tapes, _ = method(tape_of(problem, shots))
    total = sum(
        t.shots.total_shots * len(qml.transforms.split_non_commuting(t, "qwc")[0]) for t in tapes
    )
    errors = total * np.sum((np.array(method(node)(x)) - exact).reshape(rounds, -1) ** 2, axis=1)
    return errors.mean(), errors.std(ddof=1) / np.sqrt(rounds)
