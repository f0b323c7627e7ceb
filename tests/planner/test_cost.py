"""The circuits and the shots that reach the device."""

import itertools

import jax
import numpy as np
import pennylane as qml
import pytest
from numpy.testing import assert_allclose
from pennylane import X, Z
from standins import samplings
from support import (
    FRAMEWORKS,
    count_circuits,
    evaluate,
    ising,
    jacobian,
    qnode,
    reference,
    tape_of,
    without_noise,
)

import pennylane_epsr as pe

POINT = [0.9, 0.4]


def controlled(x):
    qml.RY(x[0], 0)
    qml.CRX(x[1], [0, 1])
    return qml.expval(Z(1))


def layer(gate, wires=6):
    def circuit(t):
        for wire in range(wires):
            qml.RY(0.3 + wire, wire)
        gate(t)
        return qml.expval(qml.sum(*map(X, range(wires))))

    return circuit


def shots_of(tapes):
    return [tape.shots.total_shots for tape in tapes]


@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_weighted_shots_reach_the_device(framework):
    circuit = qnode(controlled, shots=1000)
    with samplings() as drawn:
        found = jacobian(framework, circuit, POINT)
    assert drawn == [1000, 1000, 1000, 1707, 1707, 293, 293]
    assert_allclose(found, reference(controlled, POINT), atol=0.06)


def test_a_shot_vector_is_weighted_in_every_entry():
    batch = pe.epsr(tape_of(controlled, POINT, shots=[1000, 1000, 100_000]))
    assert list(batch[0][2].shots) == [1707, 1707, 170711]
    assert list(batch[0][5].shots) == [293, 293, 29289]
    found = np.array(evaluate(batch))
    assert_allclose(found[:2], [reference(controlled, POINT)] * 2, atol=0.06)
    assert_allclose(found[2], reference(controlled, POINT), atol=0.006)


@pytest.mark.parametrize("framework", FRAMEWORKS[:3])
def test_a_shot_vector_in_each_framework(framework):
    circuit = qnode(controlled, shots=[5000, 9000])
    found = jacobian(framework, lambda x: qml.math.stack(circuit(x)), POINT)
    assert_allclose(found, [reference(controlled, POINT)] * 2, atol=0.04)


def test_a_budget_follows_the_coefficients_of_all_parameters():
    tapes, _ = pe.epsr(tape_of(controlled, POINT, shots=7), budget=4000)
    assert shots_of(tapes) == [1000, 1000, 854, 854, 146, 146]
    tapes, _ = pe.epsr(tape_of(controlled, POINT, shots=7), budget=600, allocation="uniform")
    assert shots_of(tapes) == [100] * 6


@pytest.mark.parametrize("shots", [10, [10, 1000]])
@pytest.mark.parametrize("total", [2, 5, 6, 13, 999])
def test_a_budget_is_spent_exactly(shots, total):
    batch = pe.epsr(tape_of(controlled, POINT, shots=shots), budget=total, seed=0)
    assert sum(shots_of(batch[0])) == total
    assert np.shape(evaluate(batch)) == (*np.shape(shots), 2)


def test_a_budget_below_the_number_of_circuits_is_unbiased():
    tape = tape_of(controlled, POINT, shots=1)
    draws = np.array([without_noise(pe.epsr(tape, budget=3, seed=seed)) for seed in range(400)])
    error = draws.std(axis=0) / 20
    assert (error > 0).all()
    assert (np.abs(draws.mean(axis=0) - reference(controlled, POINT)) < 4 * error).all()
    assert_allclose(without_noise(pe.epsr(tape, budget=3, seed=7)), draws[7])


def test_jit_never_freezes_a_draw_of_circuits():
    def circuit(x):
        qml.RX(x[0], 0)
        qml.RX(x[1], 0)
        return qml.expval(Z(0))

    node = qnode(circuit, shots=1, budget=1, seed=np.random.default_rng(0))
    x, gradient = jax.numpy.array([0.3, 0.4]), jax.jit(jax.grad(node))
    assert {np.abs(gradient(x)).argmax() for _ in range(20)} == {0, 1}
    with pytest.raises(ValueError, match="repeat one draw"):
        jax.jit(pe.epsr(node))(x)


def test_a_fixed_seed_samples_other_circuits_as_training_moves():
    tapes = [tape_of(controlled, [x, 0.4], shots=1) for x in np.linspace(0, 1, 12)]
    drawn = {pe.epsr(tape, budget=1, seed=0)[0][0].get_parameters()[1] + 0.0 for tape in tapes}
    assert len(drawn) > 1


@pytest.mark.parametrize(
    ("transform", "options"), [(pe.epsr, {}), (pe.epsr, {"budget": 3}), (pe.epsr_hessian, {})]
)
@pytest.mark.slow
def test_variance_is_unbiased_at_one_shot(transform, options):
    def circuit(t):
        qml.RY(t, 0)
        return qml.var(Z(0) + 1)

    tapes, combine = transform(tape_of(circuit, 0.7, shots=1), **options)
    rng = np.random.default_rng(0)
    exact = [np.cos(tape.get_parameters()[0]) for tape in tapes]
    shots = np.array(shots_of(tapes))
    draws = [
        combine(list(2 * rng.binomial(shots, (1 + np.array(exact)) / 2) / shots - 1))
        for _ in range(4000)
    ]
    expected = np.sin(1.4) if transform is pe.epsr else 2 * np.cos(1.4)
    assert abs(np.mean(draws) - expected) < 4 * np.std(draws) / np.sqrt(4000) < 0.2


@pytest.mark.parametrize(("shots", "count"), [(None, 2), (1000, 3)])
def test_broadcast_keeps_the_weighted_allocation(shots, count):
    batch = pe.epsr(tape_of(controlled, POINT, shots=shots), broadcast=True)
    assert len(batch[0]) == count
    assert shots is None or shots_of(batch[0]) == [1000, 1707, 293]
    assert_allclose(without_noise(batch), reference(controlled, POINT), atol=1e-9)


@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_broadcast_of_an_evolution(framework):
    circuit = layer(lambda t: qml.evolve(ising(4, 0.7), t), 4)
    node = qnode(circuit, broadcast=True)
    assert_allclose(jacobian(framework, node, 0.4), reference(circuit, 0.4), atol=1e-8)
    assert len(pe.epsr(tape_of(circuit, 0.4), broadcast=True)[0]) == 1


def test_gates_outside_the_light_cone_cost_nothing():
    def circuit(x):
        qml.CRX(x[0], [2, 3])
        qml.CNOT([0, 1])
        qml.RX(x[1], 1)
        return qml.var(Z(0)), qml.probs(0)

    batch = pe.epsr(tape_of(circuit, POINT, shots=10))
    assert batch[0] == []
    variance, probs = evaluate(batch)
    assert np.array_equal(variance, [0, 0]) and np.array_equal(probs, np.zeros((2, 2)))


def test_constants_from_pennylane_numpy_cost_nothing():
    data = qml.numpy.array([0.1, 0.2, 0.3])

    def circuit(t):
        qml.AngleEmbedding(data, range(3))
        qml.evolve(qml.dot(data, [X(0), X(1), X(2)]), 0.3)
        qml.RY(t, 0)
        return qml.expval(qml.dot(data, [Z(0), Z(1), Z(2)]))

    node = qnode(circuit)
    assert count_circuits(qml.grad(node), node.device, qml.numpy.array(0.4)) == 3


def cost_layer(nodes, weights=None):
    edges = list(itertools.combinations(range(nodes), 2))
    weights = np.full(len(edges), 0.5) if weights is None else weights
    hamiltonian = qml.dot(weights, [Z(a) @ Z(b) for a, b in edges])
    return lambda t: qml.qaoa.cost_layer(t, hamiltonian)


@pytest.mark.parametrize(
    ("gate", "analytic", "with_shots"),
    [
        (lambda t: qml.evolve(ising(3), t), 26, 26),
        (lambda t: qml.evolve(ising(6), t), 32, 32),
        (cost_layer(6), 8, 8),
        (cost_layer(6, np.random.default_rng(0).uniform(0.5, 1, 15)), 12, 12),
        (lambda t: qml.ApproxTimeEvolution(ising(6, 0.7), t, 5), 32, 32),
        (lambda t: qml.ApproxTimeEvolution(0.3 * X(0) + 0.7 * Z(0) + 1.1 * qml.Y(0), t, 1), 6, 6),
        (lambda t: qml.TrotterProduct(ising(3, 0.7), t, n=2, order=4), 32, 32),
        (lambda t: qml.TrotterProduct(ising(2, 0.7), t, order=6), 32, 32),
        (lambda t: qml.exp(qml.dot([t, 0.9], [X(0), Z(0)]), -0.8j), 32, 32),
    ],
)
def test_composite_gates_take_the_cheaper_way(gate, analytic, with_shots):
    circuit = layer(gate)
    expected = reference(circuit, 0.4)
    for shots, count, tolerance in [(None, analytic, 1e-7), (100, with_shots, 2e-3)]:
        batch = pe.epsr(tape_of(circuit, 0.4, shots=shots))
        assert len(batch[0]) == count
        assert without_noise(batch) == pytest.approx(expected, abs=tolerance)


def test_terms_get_shots_by_their_coefficients():
    gate = layer(lambda t: qml.ApproxTimeEvolution(0.1 * X(0) + 0.9 * Z(0), t, 1))
    assert shots_of(pe.epsr(tape_of(gate, 0.4, shots=50))[0]) == [10, 10, 90, 90]


def test_tol_zero_keeps_the_exact_rule_or_refuses():
    circuit = layer(lambda t: qml.evolve(ising(4, 0.7), t), 4)
    (row,) = pe.explain(qnode(circuit), tol=0)(0.4).rows
    assert row.rule == "exact" and len(row.frequencies) > 16
    assert evaluate(pe.epsr(tape_of(circuit, 0.4), tol=0)) == pytest.approx(reference(circuit, 0.4))
    with pytest.raises(ValueError, match=r"tol=0.*1024 frequencies.*band rule"):
        pe.epsr(tape_of(layer(lambda t: qml.evolve(ising(40), t)), 0.4), tol=0)


@pytest.mark.parametrize(
    "gate", [lambda t: qml.evolve(ising(4, 0.7), t), lambda t: qml.CRX(t, [0, 1])]
)
def test_max_shift_limits_every_circuit(gate):
    circuit = layer(gate, 4)
    batch = pe.epsr(tape_of(circuit, 0.4), max_shift=1.0)
    assert max(abs(tape.get_parameters()[0] - 0.4) for tape in batch[0]) <= 1 + 1e-12
    assert evaluate(batch) == pytest.approx(reference(circuit, 0.4), abs=1e-8)


def test_a_long_chain_needs_no_matrix():
    tapes, _ = pe.epsr(tape_of(layer(lambda t: qml.evolve(ising(60), t)), 0.4))
    assert len(tapes) == 32
    assert {len(tape.operations) for tape in tapes} == {7}
