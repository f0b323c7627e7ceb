"""What a program's text may name, beside NumPy and PennyLane."""

from typing import ClassVar

import numpy as np
import pennylane as qml
from cases import WithFrequencies, WithGenerator, WithOnlyDecomposition, WithRecipe
from scipy.stats import unitary_group

__all__ = [
    "WithFrequencies",
    "WithGenerator",
    "WithOnlyDecomposition",
    "WithRecipe",
    "hermitian",
    "legacy_device",
    "long_sum",
    "multi_rz_step",
    "unitary",
]


def unitary(size, seed):
    return unitary_group.rvs(2**size, random_state=seed)


def hermitian(size, seed):
    matrix = unitary(size, seed)
    return (matrix + matrix.conj().T) / 2


def long_sum(count, wires, scale):
    """Distinct words on these wires. `scale` multiplies only one, on the matrix's inner entries."""
    rng = np.random.default_rng(count)
    numbers = rng.permutation(np.arange(1, 4 ** len(wires)))[:count]
    words = [
        {wire: "IXYZ"[number // 4**place % 4] for place, wire in enumerate(wires)}
        for number in numbers
    ]
    words.append(dict(zip(wires, "IIXYZ", strict=False)))
    operators = [qml.pauli.PauliWord(word).operation(list(wires)) for word in words]
    return qml.dot([*rng.uniform(-0.3, 0.3, len(numbers)).tolist(), scale], operators)


def multi_rz_step(time, angle, wires):
    qml.MultiRZ(time * angle, wires)
    qml.RX(time, wires[0])


class LegacyStandIn(qml.devices.QubitDevice):
    """A device of the old interface, as most plugins are. It takes few gates, and no batch."""

    name = short_name = "legacy.standin"
    pennylane_requires, version, author = ">=0.44", "1", ""
    operations: ClassVar = {
        *("PauliX", "PauliY", "PauliZ", "Hadamard", "S", "T", "RX", "RY", "RZ", "PhaseShift"),
        *("CNOT", "CZ", "CRX", "IsingZZ", "MultiRZ", "Toffoli", "QubitUnitary", "GlobalPhase"),
        "Identity",
    }
    observables: ClassVar = {
        *("PauliX", "PauliY", "PauliZ", "Identity", "Hermitian", "Projector", "Prod")
    }

    def apply(self, operations, rotations=(), **_):
        state = np.eye(2**self.num_wires, 1, dtype=complex)[:, 0]
        for gate in (*operations, *rotations):
            state = gate.matrix(self.wires) @ state
        self.amplitudes = state

    def analytic_probability(self, wires=None):
        return self.marginal_prob(np.abs(self.amplitudes) ** 2, wires)


def legacy_device(wires):
    return qml.devices.LegacyDeviceFacade(LegacyStandIn(list(wires)))
