"""Each execution of a gradient with its weights, and the true or the model variance of them all."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
import pennylane as qml
from common import SHOTS, marked
from scipy import sparse

import pennylane_epsr as pe
from pennylane_epsr._options import Wanted
from pennylane_epsr._plan import tape_plan

TO_Z = {"X": qml.H.compute_matrix(), "Y": qml.H.compute_matrix() @ np.diag([1, -1j])}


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


def plan_of(tape, **options):
    return tape_plan(pe.epsr.expand_transform(tape)[0][0], Wanted.gradient(**options))


def ours(plan, chain=None):
    """Our executions. There are too many results to find their weights by trying each."""
    layout, (allocation,) = plan.schedule.layout, plan.schedule.allocations
    weights = layout.weights @ sparse.diags(1 / layout.cell_shots(allocation.expected))
    if chain is not None:
        parameters = [group.entry[0] for group in plan.expansion.needs]
        weights = sparse.csr_matrix(chain[:, parameters]) @ weights
    weights, executions = sparse.csc_matrix(weights), []
    for tape, (run,), _ in plan.schedule.deliveries:
        own = weights[:, layout.reads[run.execution].indices].toarray() * run.shots[0]
        sums = [mp.obs.pauli_rep for mp in tape.measurements]
        own = np.hstack(
            [np.outer(c, np.real(list(s.values()))) for c, s in zip(own.T, sums, strict=True)]
        )
        words = [word for total in sums for word in total]
        executions.append(Execution(tape, run.shots[0], words, own[own.any(axis=1)]))
    return executions


def model_variances(executions):
    """Each execution's summed variance at one shot, if every word had variance 1."""
    return np.array([np.sum(own.weights**2) for own in executions])


def true_variances(executions, size):
    """The same from each circuit's state."""
    device, states, by_basis = qml.device("lightning.qubit", wires=size), {}, defaultdict(list)
    for index, own in enumerate(executions):
        key = np.hstack([x for op in own.tape.operations for x in op.data]).tobytes()
        if key not in states:
            states[key] = qml.execute(
                [qml.tape.QuantumScript(own.tape.operations, [qml.state()])], device
            )[0]
        basis = frozenset(pair for word in own.words for pair in word.items() if pair[1] != "Z")
        by_basis[basis].append((index, states[key]))
    bits = 1.0 - 2 * (np.arange(2**size) >> np.arange(size)[::-1, None] & 1)
    variances = np.zeros(len(executions))
    for basis, members in by_basis.items():
        turned, signs = np.array([state for _, state in members]), {}
        for wire, letter in basis:
            turned = TO_Z[letter] @ turned.reshape(-1, 2, 2 ** (size - wire - 1))
        for (index, _), chances in zip(
            members, np.abs(turned.reshape(len(members), -1)) ** 2, strict=True
        ):
            for word in set(executions[index].words) - signs.keys():
                signs[word] = bits[list(word)].prod(axis=0)
            values = executions[index].weights @ np.array(
                [signs[w] for w in executions[index].words]
            )
            variances[index] = np.sum(values**2 @ chances - (values @ chances) ** 2)
    return variances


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
