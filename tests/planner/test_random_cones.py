"""A wrong cone is a silent wrong number: sparse random circuits of every gate and measurement."""

import numpy as np
import pennylane as qml
import pytest
from cases import WithFrequencies, WithGenerator, WithRecipe
from generator.shipped import GATES
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pennylane import X, Y, Z
from support import tape_of

import pennylane_epsr as pe
from pennylane_epsr._planner.bitsets import members
from pennylane_epsr._planner.cones.colouring import colours
from pennylane_epsr._planner.cones.sweep import find_cones
from pennylane_epsr._planner.records.gates import Move
from pennylane_epsr._tapes.call import Call
from pennylane_epsr._tapes.problems import read_tape
from pennylane_epsr._tapes.variables import parameter_variable

WIRES = 5
PAULIS = (X, Y, Z)


def shipped(name):
    count, size, make = GATES[name]
    return lambda t, w: make([t + 0.3 * k for k in range(count)], w[:size])


def conditional(t, w):
    qml.cond(qml.measure(w[0]), qml.RY, qml.RZ)(t, w[1])


TRAINABLE = [
    *map(shipped, GATES),
    lambda t, w: qml.ctrl(qml.RZ(t, w[0]), w[1:3], [0, 1]),
    lambda t, w: qml.ctrl(qml.GlobalPhase(t), w[0]),
    lambda t, w: qml.adjoint(qml.IsingZZ(t, w[:2])),
    lambda t, w: qml.pow(qml.RX(t, w[0]), 3),
    lambda t, w: qml.evolve(0.7 * X(w[0]) + Z(w[1]) @ X(w[0]), t),
    lambda t, w: qml.evolve(qml.Hermitian(np.diag([1.0, -0.5]), w[0]), t),
    lambda t, w: qml.exp(Z(w[0]) * t + Z(w[0]) @ Y(w[1]), -0.6j),
    lambda t, w: qml.TrotterProduct(X(w[0]) + 0.5 * Z(w[0]) @ Z(w[1]), t, n=2),
    lambda t, w: qml.ApproxTimeEvolution(
        Z(w[0]) @ Z(w[1]) + 0.5 * Z(w[1]) @ Z(w[2]) + X(w[3]), t, 1
    ),
    lambda t, w: qml.BasicEntanglerLayers(qml.math.stack([qml.math.stack([t, 2 * t])]), w[:2]),
    lambda t, w: WithGenerator(t, w[0]),
    lambda t, w: WithFrequencies(t, w[0]),
    lambda t, w: WithRecipe(t, w[0]),
]
CONSTANT = [
    *(lambda w, gate=gate: gate(w[0]) for gate in (X, Y, Z, qml.H, qml.S, qml.T, qml.SX, qml.I)),
    *(lambda w, gate=gate: gate(w[:2]) for gate in (qml.CNOT, qml.CZ, qml.CY, qml.SWAP, qml.ISWAP)),
    *(lambda w, gate=gate: gate(w[:3]) for gate in (qml.Toffoli, qml.CCZ, qml.CSWAP, qml.QFT)),
    lambda w: qml.Barrier(w),
    lambda w: qml.AngleEmbedding([0.3, 0.5, 0.7], w[:3], "Z"),
    lambda w: qml.prod(qml.RX(0.4, w[0]), qml.CZ(w[:2]), qml.S(w[2])),
    lambda w: qml.DiagonalQubitUnitary(np.exp(1j * np.arange(4) ** 2), w[:2]),
    lambda w: qml.QubitUnitary(qml.Rot.compute_matrix(0.1, 0.9, 0.4), w[0]),
    lambda w: qml.TrotterProduct(X(w[0]) + Z(w[0]) @ Z(w[1]), 0.4),
]
CHANNELS = [
    lambda t, w, channel=channel: channel(0.1 + 0.1 * t, w[0])
    for channel in (
        qml.BitFlip,
        qml.PhaseFlip,
        qml.PhaseDamping,
        qml.AmplitudeDamping,
        qml.DepolarizingChannel,
    )
]
KINDS = ("unitary", "unitary", "unitary", "channels", "measured", "postselected")


def random_circuit(seed):
    """A function of four parameters, and the device for it."""
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]

    def wires():
        return rng.permutation(WIRES).tolist()

    def pick(items):
        return items[rng.integers(len(items))]

    def word():
        return qml.prod(*(pick(PAULIS)(wire) for wire in wires()[: rng.integers(1, 3)]))

    extra = {"channels": CHANNELS, "measured": [conditional]}.get(kind, TRAINABLE)
    pools = [
        [TRAINABLE[seed % len(TRAINABLE)]],
        TRAINABLE,
        extra,
        TRAINABLE[::-1][:13] + [shipped(n) for n in ("RX", "RZ", "IsingZZ")] * 5,
    ]
    steps = [(index, pick(pool), wires()) for index, pool in enumerate(pools)]
    steps += [(None, pick(CONSTANT), wires()) for _ in range(4)]
    steps += [(0, shipped("RY"), wires())]
    steps = [steps[index] for index in rng.permutation(len(steps))]
    start, places, words = rng.uniform(0, 3, (WIRES, 3)), wires(), [word() for _ in range(6)]

    def circuit(x):
        for wire, angles in enumerate(start):
            qml.Rot(*angles, wire)
        for index, gate, own in steps:
            gate(own) if index is None else gate(x[index], own)
        if kind == "postselected":
            qml.measure(places[0], postselect=1)
        outcomes = [qml.measure(places[0], reset=True)] if kind == "measured" else []
        return (
            qml.expval(qml.dot([0.5, -1.0, 0.3, 0.8], words[:4])),
            qml.var(words[4] + 0.5 * words[5]),
            qml.probs(places[1:3]),
            qml.expval(qml.Hermitian(np.array([[1, 2j], [-2j, 0]]), places[3])),
            *map(qml.expval, outcomes),
        )

    return circuit, qml.device("default.mixed" if kind == "channels" else "default.qubit")


def flat(results):
    return np.hstack([np.ravel(result) for result in results])


@pytest.mark.parametrize("seed", range(len(TRAINABLE)))
def test_a_gate_outside_a_cone_never_changes_its_term(seed):
    circuit, device = random_circuit(seed + 1000)
    (tape,), _ = pe.epsr.expand_transform(tape_of(circuit, [0.4, 0.9, 0.6, 1.3]))
    variables = list(map(parameter_variable, tape.trainable_params))
    entries = [(index,) for index in range(len(variables))]
    read = read_tape(tape, variables, entries, Call.gradient())
    laid, catalogue = read.circuit, read.measurements.catalogue
    reach = find_cones(read.problem.gates, read.problem.formulas.supports, "commuting").reach
    terms = [
        catalogue.opaque.get(index) or qml.expval(qml.pauli.PauliWord(dict(term.word)).operation())
        for index, term in enumerate(catalogue.terms)
    ]
    angles = [angle for own in laid.angles.values() for angle in own]
    moves = [[], *([Move(angle, 1.0, 0.21)] for angle in angles)]
    tapes = [qml.tape.QuantumScript(laid.moved(own), terms) for own in moves]
    before, *after = qml.execute(tapes, device)
    outside = [
        (before[term], moved[term])
        for angle, moved in zip(angles, after, strict=True)
        for term in range(len(terms))
        if not reach[angle.gate] >> term & 1
    ]
    assert outside
    assert_allclose(*map(flat, zip(*outside, strict=True)), atol=1e-10)


@given(st.lists(st.tuples(st.integers(1, 255), st.integers(0, 255)), max_size=30))
def test_no_colour_holds_shifts_that_disturb_each_other(pairs):
    reads, disturbs = [a for a, _ in pairs], [a | b for a, b in pairs]
    found = colours(zip(map(members, reads), map(members, disturbs), strict=True))
    for i, colour in enumerate(found):
        clashing = {found[j] for j in range(i) if reads[i] & disturbs[j] or disturbs[i] & reads[j]}
        assert colour == min(set(range(len(found))) - clashing)
