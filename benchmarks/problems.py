"""The circuits that several benchmarks share."""

from functools import cache

import networkx
import numpy as np
import pennylane as qml
from common import ising


def angles(*shape):
    return qml.numpy.array(np.random.default_rng(0).uniform(0, 2 * np.pi, shape))


def random_sum(size, wires, weight):
    rng, words = np.random.default_rng(size), set()
    while len(words) < size:
        places = rng.choice(wires, rng.integers(1, weight + 1), replace=False).tolist()
        words.add(qml.pauli.PauliWord({wire: str(rng.choice(list("XYZ"))) for wire in places}))
    ordered = sorted(words, key=str)
    return qml.dot(rng.lognormal(-3, 1, size), [word.operation() for word in ordered])


def heisenberg(size):
    return qml.sum(*(P(i) @ P(i + 1) for i in range(size - 1) for P in (qml.X, qml.Y, qml.Z)))


def layers(size, rotations=(qml.RY,), entangler=qml.CZ, observable=None, ladder=False):
    """Rotations on every wire, then twice a brick layer of the entangler and rotations."""
    observable = observable or ising(size, 0.8)
    bonds = range(size - 1) if ladder else [*range(0, size - 1, 2), *range(1, size - 1, 2)]

    def circuit(weights):
        for layer, own in enumerate(weights):
            for wire in bonds if layer else ():
                entangler([wire, wire + 1])
            for rotation, row in zip(rotations, own, strict=True):
                for wire, angle in enumerate(row):
                    rotation(angle, wire)
        return qml.expval(observable)

    return circuit, angles(3, len(rotations), size)


def entangling(size, depth):
    """`StronglyEntanglingLayers` with one output."""

    def circuit(weights):
        qml.StronglyEntanglingLayers(weights, range(size))
        return qml.expval(qml.Z(0))

    return circuit, angles(depth, size, 3)


def qaoa(nodes, depth, as_loops):
    """MaxCut on a random cubic graph."""
    edges = list(networkx.random_regular_graph(3, nodes, seed=0).edges)
    cut = qml.dot([0.5] * len(edges), [qml.Z(a) @ qml.Z(b) for a, b in edges])
    mixer = qml.qaoa.x_mixer(range(nodes))

    def circuit(x):
        for wire in range(nodes):
            qml.Hadamard(wire)
        for gamma, beta in x:
            if as_loops:
                for edge in edges:
                    qml.IsingZZ(gamma, edge)
                for wire in range(nodes):
                    qml.RX(2 * beta, wire)
            else:
                qml.qaoa.cost_layer(gamma, cut)
                qml.qaoa.mixer_layer(beta, mixer)
        return qml.expval(cut)

    return circuit, angles(depth, 2) / 8


# Symbols, positions in bohr, charge, active electrons and active orbitals.
CHAIN = [[0, 0, 1.8 * k] for k in range(6)]
TRIANGLE = [[0, 0, 0], [1.65, 0, 0], [0.825, 1.429, 0]]
MOLECULES = {
    "H₂": (["H"] * 2, [[0, 0, 0], [0, 0, 1.4]], 0, 2, 2),
    "H₃⁺": (["H"] * 3, TRIANGLE, 1, 2, 3),
    "H₄": (["H"] * 4, CHAIN[:4], 0, 4, 4),
    "LiH, 2 electrons in 5 orbitals": (["Li", "H"], [[0, 0, 0], [0, 0, 3.0]], 0, 2, 5),
    "LiH, all orbitals": (["Li", "H"], [[0, 0, 0], [0, 0, 3.0]], 0, 4, 6),
    "H₆": (["H"] * 6, CHAIN, 0, 6, 6),
}


@cache
def molecule(name):
    """The energy under `AllSinglesDoubles` at small random angles, in STO-3G."""
    symbols, positions, charge, electrons, orbitals = MOLECULES[name]
    hamiltonian, size = qml.qchem.molecular_hamiltonian(
        qml.qchem.Molecule(symbols, np.array(positions, dtype=float), charge=charge),
        active_electrons=electrons,
        active_orbitals=orbitals,
    )
    singles, doubles = qml.qchem.excitations(electrons, size)
    start = qml.qchem.hf_state(electrons, size)

    def circuit(x):
        qml.AllSinglesDoubles(x, range(size), start, singles, doubles)
        return qml.expval(hamiltonian)

    count = len(singles) + len(doubles)
    return circuit, qml.numpy.array(np.random.default_rng(0).normal(0, 0.05, count))
