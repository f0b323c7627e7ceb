"""Random circuits over every parametrised gate that PennyLane ships, found by inspection."""

import inspect

import numpy as np
import pennylane as qml
import pytest
from numpy.testing import assert_allclose
from support import FRAMEWORKS, jacobian, qnode, slope

import pennylane_epsr as pe

WIRES = 6
OTHER_KINDS = (qml.operation.Channel, qml.operation.CV, qml.operation.StatePrepBase)

# Values for the constructor arguments, other than angles and wires, that a gate may require.
SETTINGS = {"pauli_word": "XY", "dim": 3}


def maker(cls):
    """The number of a gate's angles and wires and a function that builds it, or None."""
    required = [
        p.name for p in inspect.signature(cls.__init__).parameters.values() if p.default is p.empty
    ]
    settings = {name: SETTINGS[name] for name in required if name in SETTINGS}
    count = len(set(required) - {"self", "wires", "args", "kwargs", *settings})
    for size in [cls.num_wires] if isinstance(cls.num_wires, int) else [2, 3]:

        def make(angles, wires):
            return cls(*angles, wires=wires, **settings)

        try:
            gate = make([0.3] * count, list(range(size)))
            scalars = not any(map(np.ndim, gate.data))
            if scalars and len(gate.data) == count > 0 and qml.matrix(gate).shape == (2**size,) * 2:
                return count, size, make
        except Exception:  # it takes matrices, operators or the like
            continue
    return None


def shipped_gates():
    classes = {cls for _, cls in inspect.getmembers(qml, inspect.isclass)}
    gates = [
        c
        for c in classes
        if issubclass(c, qml.operation.Operation) and not issubclass(c, OTHER_KINDS)
    ]
    makers = {cls.__name__: maker(cls) for cls in gates}
    return {name: makers[name] for name in sorted(makers) if makers[name]}


GATES = shipped_gates()


def test_inspection_finds_the_gates():
    assert {"RX", "CRot", "PauliRot", "PCPhase", "PSWAP", "OrbitalRotation", "U3"} <= set(GATES)
    assert len(GATES) >= 34


def random_gate(name, rng):
    count, size, make = GATES[name]
    wires = rng.permutation(WIRES).tolist()
    mixing, offsets = rng.normal(size=(count, 2)), rng.uniform(-3, 3, count)
    z, value = int(rng.choice([-1, 2, 3])), int(rng.integers(2))
    on = np.diag(qml.matrix(qml.Projector([value], wires[-1]), range(WIRES)))[:, None]
    wrappers = [  # each on an operator and on its matrix
        (qml.adjoint, lambda u: u.conj().T),
        (lambda op: qml.pow(op, z), lambda u: np.linalg.matrix_power(u, z)),
        (lambda op: qml.ctrl(op, wires[-1], [value]), lambda u: on * u + (1 - on) * np.eye(len(u))),
    ]
    chosen = [wrappers[index] for index in rng.permutation(3)[: rng.integers(4)]]

    def gate(x, as_matrix=False):
        angles = [a * x[0] + b * x[1] + c for (a, b), c in zip(mixing, offsets, strict=True)]
        op = make(angles, wires[:size])
        op = qml.matrix(op, range(WIRES)) if as_matrix else op
        for forms in chosen:
            op = forms[as_matrix](op)
        return op

    return gate


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", GATES)
def test_random_circuit(name, seed):
    rng = np.random.default_rng([seed, *name.encode()])
    gates = [random_gate(own, rng) for own in rng.permutation([name, rng.choice(list(GATES))])]
    state = rng.normal(size=2**WIRES) + 1j * rng.normal(size=2**WIRES)
    state /= np.linalg.norm(state)
    letters = [rng.choice([qml.X, qml.Y, qml.Z])(wire) for wire in range(WIRES)]
    observable = qml.prod(*letters[:4]) + 0.5 * qml.prod(*letters[3:]) + 0.3 * qml.Y(1)
    matrix, kind = qml.matrix(observable, range(WIRES)), rng.integers(3)

    def circuit(x):
        qml.StatePrep(state, range(WIRES))
        for gate in gates:
            gate(x)
        return (
            qml.probs([0, 1])
            if kind == 2
            else (qml.expval, qml.var)[kind](qml.simplify(observable))
        )

    def by_matrices(x):
        final = state
        for gate in gates:
            final = gate(x, as_matrix=True) @ final
        mean, square = ((final.conj() @ m @ final).real for m in (matrix, matrix @ matrix))
        return (mean, square - mean**2, (abs(final) ** 2).reshape(4, -1).sum(axis=1))[kind]

    node = pe.by_argument(qnode(circuit)) if seed == 2 else qnode(circuit)
    point = rng.normal(size=2)
    found = jacobian(FRAMEWORKS[rng.integers(4)], node, point)
    assert_allclose(found, slope(by_matrices, point), atol=1e-7)
