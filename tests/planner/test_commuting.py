"""Commuting bases: a few Clifford gates before the measurement."""

import math

import numpy as np
import pennylane as qml
import pytest
import stim
from cachetools import LRUCache
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pennylane import X, Y, Z
from standins import Noiseless, count_cnots, samplings
from support import (
    FRAMEWORKS,
    jacobian,
    qnode,
    reference,
    reference_hessian,
    tape_of,
    without_noise,
)
from test_bases import energy, hydrogen

import pennylane_epsr as pe
from pennylane_epsr._gates.known import KNOWN, cliffords_of
from pennylane_epsr._gates.operators.conversion import clifford_operator
from pennylane_epsr._planner import caching
from pennylane_epsr._planner.paulis.tableau import Tableau
from pennylane_epsr._planner.records.measurements import Term
from pennylane_epsr._planner.schedule.commuting import commuting_bases, diagonalising


def as_word(text):
    return tuple((wire, letter) for wire, letter in enumerate(text) if letter not in "I_")


def as_stim(word, size):
    return stim.PauliString("".join(dict(word).get(wire, "_") for wire in range(size)))


def stim_circuit(gates, size):
    return stim.Circuit(
        "\n".join([f"I {size - 1}", *(f"{n} {' '.join(map(str, w))}" for n, w in gates)])
    )


def dense(word, size):
    return qml.pauli.PauliWord(dict(word)).to_mat(range(size))


def commuting_group(rng, size):
    """Products of Z's, turned by a random Clifford circuit."""
    gates = [
        (name, rng.permutation(size)[: 1 + (name == "CNOT")].tolist())
        for name in rng.choice(["H", "S", "CNOT"], 12 * size)
    ]
    texts = {"".join(rng.choice(["_", "Z"], size)) for _ in range(rng.integers(1, 2 * size))}
    turned = (stim.PauliString(text).after(stim_circuit(gates, size)) for text in sorted(texts))
    return [word for own in turned if (word := as_word(str(own)[1:]))] or [((0, "Y"),)]


@given(st.integers(0, 10**6), st.sampled_from([2, 3, 5, 8, 30]))
def test_a_groups_circuit_against_stim_and_matrices(seed, size):
    words = commuting_group(np.random.default_rng(seed), size)
    gates = diagonalising(words, math.inf)
    images = Tableau.of(words).apply(gates).words(2 ** len(words) - 1)
    letters = {pair for _, word in images.values() for pair in word}
    assert len(letters) == len(dict(letters))
    for word, (sign, image) in zip(words, images.values(), strict=True):
        assert as_stim(word, size).after(stim_circuit(gates, size)) == sign * as_stim(image, size)
    if size <= 5 and gates:
        turn = qml.matrix(qml.tape.QuantumScript(map(clifford_operator, gates)), range(size))
        for word, (sign, image) in zip(words, images.values(), strict=True):
            assert_allclose(
                turn @ dense(word, size) @ turn.conj().T, sign * dense(image, size), atol=1e-12
            )


@pytest.mark.parametrize("name", [name for name, row in KNOWN.items() if row.cliffords])
def test_the_spelling_of_each_clifford_gate(name):
    kind = qml.adjoint(qml.S) if name == "Adjoint(S)" else getattr(qml, name)
    gate = kind(wires=[0, 1][: getattr(kind, "num_wires", 1)])
    spelled = qml.tape.QuantumScript(map(clifford_operator, cliffords_of(gate)))
    overlap = np.trace(qml.matrix(spelled, [0, 1]).conj().T @ qml.matrix(gate, [0, 1]))
    assert abs(overlap) == pytest.approx(4)


@given(st.integers(0, 10**6), st.sampled_from([1, 2, 4, math.inf]))
def test_bases_cover_all_terms_within_the_limit(seed, most):
    rng = np.random.default_rng(seed)
    texts = sorted({"".join(rng.choice(list("IXYZ"), 5)) for _ in range(40)} - {"IIIII"})
    words = list(map(as_word, texts))
    bases = commuting_bases(tuple(map(Term, words)), tuple(rng.random(len(words))), most, True)
    assert sum(basis.owns for basis in bases) == 2 ** len(words) - 1
    for basis in bases:
        assert sum(gate.name == "CNOT" for gate in basis.readout.gates) <= most
        for index, word in enumerate(words):
            turned = as_stim(word, 5).after(stim_circuit(basis.readout.gates, 5))
            fits = all(basis.letters[wire] == p for wire, p in as_word(str(turned)[1:]))
            assert fits == bool(basis.covers >> index & 1)
            if fits and basis.readout.gates:
                sign, image = basis.readout.images[index]
                assert turned == sign * as_stim(image, 5)


@pytest.mark.slow
def test_h4():
    circuit, x = energy(lambda x: qml.expval(hydrogen(4)), 4)
    default, grown = (pe.explain(qnode(circuit, shots=100), max_growth=own)(x) for own in (1, 1.1))
    assert default.num_executions >= 6.5 * grown.num_executions
    assert grown.saving >= 1.35 * default.saving
    assert f"max_growth=1.1, epsr needs {grown.saving:.3g} times fewer" in str(default)
    tape = tape_of(circuit, x, shots=100)
    tapes, _ = pe.epsr(tape, max_growth=1.1, argnum=0)
    assert 1 < max(map(count_cnots, tapes)) / count_cnots(tape) == grown.growth <= 1.1
    with samplings() as drawn:
        found = pe.epsr(qnode(circuit, shots=100, max_growth=1.1))(x)
    assert (len(drawn), sum(drawn)) == (grown.num_executions, grown.total_shots)
    assert_allclose(found, qml.grad(qml.QNode(circuit, qml.device("default.qubit")))(x), atol=0.15)


LABELS = ["b", 7, "a", 0]
TERMS = [
    qml.prod(*(getattr(qml, p)(w) for p, w in zip(text, LABELS, strict=True) if p != "I"))
    for text in [
        "XXII",
        "YYII",
        "ZZII",
        "XYXY",
        "YXXY",
        "ZZXY",
        "IIXX",
        "IIYY",
        "IIZZ",
        "XXYY",
        "YYYY",
    ]
]
WEIGHTS = np.random.default_rng(0).uniform(0.5, 1, len(TERMS)) * (-1) ** np.arange(len(TERMS))
MEASURED = {
    "sum": lambda x: qml.expval(qml.dot(WEIGHTS, TERMS)),
    "several": lambda x: [qml.expval(qml.dot(WEIGHTS[k::2], TERMS[k::2])) for k in (0, 1)],
    "with probs": lambda x: [qml.expval(qml.dot(WEIGHTS, TERMS)), qml.probs("a")],
    "coefficients": lambda x: qml.expval(qml.dot([x[0], x[1] ** 2, *WEIGHTS[2:]], TERMS)),
    "var": lambda x: qml.var(qml.dot(WEIGHTS[:5], TERMS[:5])),
}


def ansatz(measure):
    def circuit(x):
        qml.StronglyEntanglingLayers(np.ones((1, 4, 3)), LABELS)
        qml.CRX(x[0], ["b", "a"])
        qml.DoubleExcitation(x[1], LABELS)
        qml.BasicEntanglerLayers(np.ones((1, 4)), LABELS)
        return measure(x)

    return circuit


def flat(result):
    return result[0] + qml.math.sum(result[1] ** 2) if isinstance(result, list) else result


@pytest.mark.parametrize("framework", FRAMEWORKS)
@pytest.mark.parametrize("name", MEASURED)
@pytest.mark.slow
def test_it_is_unbiased(name, framework):
    circuit, sent = ansatz(MEASURED[name]), []
    plain = qml.QNode(circuit, qml.device("default.qubit"))
    expected = jacobian("torch", lambda x: flat(plain(x)), [0.4, 0.9])
    for limit in (1, 1.2):
        node = qnode(circuit, Noiseless(), 1000, max_growth=limit)
        found = jacobian(framework, lambda x, node=node: flat(node(x)), [0.4, 0.9])
        assert_allclose(found, expected, atol=1e-10)
        sent.append(len(node.device.executions))
    assert sent[1] < sent[0]


@pytest.mark.parametrize("options", [{}, {"budget": 200_000}, {"shot_range": (5000, 20_000)}])
@pytest.mark.parametrize("device", ["default.qubit", "default.mixed", "lightning.qubit"])
@pytest.mark.slow
def test_sampled_on_each_simulator(device, options):
    circuit = ansatz(MEASURED["sum"])
    device = qml.device(device, wires=[0, "a", "b", 7], seed=1)
    node = qnode(circuit, device, 10_000, max_growth=1.2, **options)
    assert_allclose(
        jacobian("autograd", node, [0.4, 0.9]), reference(circuit, [0.4, 0.9]), atol=0.05
    )
    report = pe.explain(node)([0.4, 0.9])
    assert 1 < report.growth <= 1.2 and report.total_shots <= options.get("budget", math.inf)


def test_a_hessian():
    circuit = ansatz(MEASURED["sum"])
    tape = tape_of(circuit, [0.4, 0.9], shots=1000)
    batch = pe.epsr_hessian(tape, max_growth=1.2)
    assert len(batch[0]) < len(pe.epsr_hessian(tape)[0]) / 2
    assert_allclose(without_noise(batch), reference_hessian(circuit, [0.4, 0.9]), atol=1e-7)


def test_qubit_wise_bases_stay_where_they_are_as_good():
    circuit = ansatz(lambda x: qml.expval(qml.sum(*map(Z, LABELS), *map(X, LABELS))))
    tape = tape_of(circuit, [0.4, 0.9], shots=1000)
    for own, same in zip(pe.epsr(tape)[0], pe.epsr(tape, max_growth=1.2)[0], strict=True):
        qml.assert_equal(own, same)


def pairs(x):
    for wire in range(4):
        qml.RY(x[wire], wire), qml.RZ(0.4 + wire, wire)
    qml.CNOT([4, 5]), qml.CNOT([4, 5])
    bells = [P(a) @ P(a + 1) for a in (0, 2) for P in (X, Y, Z)]
    return qml.expval(qml.sum(*bells))


@pytest.mark.parametrize("cones", ["commuting", "wires"])
def test_shifts_share_a_circuit_only_if_the_added_gates_keep_them_apart(cones):
    x = np.array([0.3, 0.6, 0.9, 1.2])
    tapes, combine = pe.epsr(tape_of(pairs, x, shots=100), max_growth=2, cones=cones, argnum=[0, 2])
    assert len(tapes) == 2 and count_cnots(tapes[0]) == 4
    assert_allclose(without_noise((tapes, combine))[::2], reference(pairs, x)[::2], atol=1e-9)


def test_a_readout_that_joins_two_cones_separates_their_shifts():
    def circuit(x):
        qml.RY(x[0], 0), qml.RY(x[1], 2), qml.H(1), qml.H(3)
        for _ in range(4):
            qml.CZ([4, 5])
        words = [X(0) @ X(1), Z(0) @ Z(1), Y(0) @ Y(1), X(1) @ X(2) @ X(3), Y(1) @ Y(2) @ X(3)]
        return qml.expval(qml.sum(*words, Z(0) @ Z(1) @ Z(2) @ Z(3), X(2) @ X(3), Y(2) @ Y(3)))

    x, noise = np.array([0.3, 0.8]), qml.noise.insert
    tape = tape_of(circuit, x, shots=100)
    tapes, combine = pe.epsr(tape, max_growth=1.5, cones="wires")

    def under_noise(tapes):
        noisy = [noise(own.copy(shots=None), qml.RX, 0.3)[0][0] for own in tapes]
        return qml.execute(noisy, qml.device("default.qubit"))

    assert max(map(count_cnots, tapes)) > count_cnots(tape)
    # Moving the other parameter back must not change what is read for this one.
    for index in range(2):
        places = tapes[0].trainable_params
        alone = [own.bind_new_parameters([x[1 - index]], [places[1 - index]]) for own in tapes]
        assert combine(under_noise(alone))[index] == pytest.approx(
            combine(under_noise(tapes))[index]
        )


def test_a_plan_with_growth_is_kept_however_large_its_parts(monkeypatch):
    """Each value counts as the largest that the cache holds."""
    size = caching.CAPACITY // caching.VALUES_OF_PLAN
    monkeypatch.setattr(caching, "_known", LRUCache(caching.CAPACITY, lambda _: size))
    words = [letter(0) @ letter(1) for letter in (qml.X, qml.Y, qml.Z)]
    gates = [qml.RY(0.4, 0), qml.RX(0.3, 1), qml.CNOT([0, 1])]
    for shots in (100, None):
        tape = qml.tape.QuantumScript(gates, [qml.expval(qml.sum(*words))], shots)
        pe.epsr(tape, max_growth=np.inf)
        kept = set(caching._known)
        pe.epsr(tape, max_growth=np.inf)
        assert set(caching._known) == kept
