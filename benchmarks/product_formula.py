"""What a narrower band would save on a product formula, and the error that it would bring."""

import numpy as np
import pennylane as qml
from common import cost, embedded, ising, table
from scipy.linalg import expm

import pennylane_epsr as pe

QUBITS, STEPS, FIELD = 6, 5, 0.7
TERMS = ising(QUBITS, FIELD).operands
BONDS = qml.matrix(qml.sum(*TERMS[: QUBITS - 1]), range(QUBITS))
FIELDS = qml.matrix(qml.sum(*TERMS[QUBITS - 1 :]), range(QUBITS))

# Parameter-shift runs two circuits for each rotation, with these coefficients and equal shots.
SLOPES = np.repeat([1.0] * (QUBITS - 1) + [FIELD] * QUBITS, 2 * STEPS) / STEPS
TRUE_BAND, THEIR_VARIANCE = SLOPES.sum(), SLOPES.size * np.sum(SLOPES**2)


def formula(t):
    step = expm(-1j * t * FIELDS / STEPS) @ expm(-1j * t * BONDS / STEPS)
    return np.linalg.matrix_power(step, STEPS)


def worst_error(rule, t):
    """The rule's error at its worst state and observable of norm 1, by improving each in turn."""
    exact = pe.band_rule(TRUE_BAND)
    weights = [*rule.coefficients, *-exact.coefficients]
    terms = list(zip(weights, map(formula, t + np.append(rule.shifts, exact.shifts)), strict=True))
    state = np.random.default_rng(0).normal(size=2**QUBITS)
    for _ in range(30):
        miss = sum(c * np.outer(u @ state, np.conj(u @ state)) for c, u in terms)
        values, vectors = np.linalg.eigh(miss)
        observable = (vectors * np.sign(values)) @ vectors.conj().T
        values, vectors = np.linalg.eigh(sum(c * u.conj().T @ observable @ u for c, u in terms))
        state = vectors[:, -1]
    return values[-1] / TRUE_BAND


def row(name, bandwidth):
    rule = pe.band_rule(bandwidth, tol=1e-5)
    worst = max(worst_error(rule, t) for t in np.arange(0.4, 16))
    return name, f"{bandwidth:.2f}", f"{THEIR_VARIANCE / rule.variance():.2f}", f"{worst:.1e}"


table(
    ["Band", "Width", "Saving", "Worst error ÷ true band"],
    [
        row("The formula's own", TRUE_BAND),
        row("Cut to save 1.5", 14),
        row("The Hamiltonian's", np.ptp(np.linalg.eigvalsh(BONDS + FIELDS))),
    ],
)
print(f"No exact rule can save more than {THEIR_VARIANCE / TRUE_BAND**2:.2f}.")
tape = embedded(lambda t: qml.ApproxTimeEvolution(ising(QUBITS, FIELD), t, STEPS), QUBITS)
batch = pe.epsr(tape, tol=0)
saving = THEIR_VARIANCE / cost(batch, true_variances=False)
print(f"With tol=0, {len(batch[0])} circuits save {saving:.2f}.")
