"""Shots for equal variance, beside parameter-shift."""

import numpy as np
import pennylane as qml
from common import DEVICE, cost, embedded, ising, sized, table

import pennylane_epsr as pe

METHODS = (qml.gradients.param_shift, pe.epsr)
GATES = {
    "`RX`": lambda t: qml.RX(t, 1),
    "`DoubleExcitation`": lambda t: qml.DoubleExcitation(t, range(4)),
    "`OrbitalRotation`": lambda t: qml.OrbitalRotation(t, range(4)),
    "`evolve`, 3-qubit Ising chain": lambda t: qml.evolve(ising(3), t),
    "`evolve`, 4-qubit Ising chain": lambda t: qml.evolve(ising(4), t),
}


def saving(gate, true_variances):
    """Their shots over ours, with the variances averaged over 20 random circuits of 6 qubits."""
    tapes = [embedded(gate, 6, seed) for seed in range(sized(20, 1))]
    theirs, ours = (sum(cost(m(t), true_variances=true_variances) for t in tapes) for m in METHODS)
    return f"{theirs / ours:.4g}"


def circuits(gate):
    return [len(method(embedded(gate, 6))[0]) for method in METHODS]


def sampled(method):
    rounds = sized(2000, 5)
    tapes, combine = batch = method(embedded(GATES["`OrbitalRotation`"], 6, shots=125))
    repeated = [tape.copy(shots=[tape.shots.total_shots] * rounds) for tape in tapes]
    draws = [combine(results) for results in zip(*qml.execute(repeated, DEVICE), strict=True)]
    variance = 1000 * np.var(draws, ddof=1)
    return (
        method.__name__,
        f"{cost(batch):.2f}",
        f"{variance:.2f} ± {variance * (2 / rounds) ** 0.5:.2f}",
    )


table(
    ["Gate", "Circuits: parameter-shift", "epsr", "Saving, true variances", "Equal variances"],
    (
        [name, *circuits(gate), saving(gate, True), saving(gate, False)]
        for name, gate in sized(GATES, {"`RX`": GATES["`RX`"]}).items()
    ),
)
table(["`OrbitalRotation`, 1000 shots", "N·Var computed", "N·Var sampled"], map(sampled, METHODS))
