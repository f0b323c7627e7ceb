"""`budget="match"`: the fewest shots at which no entry is noisier than under parameter-shift."""

import jax
import numpy as np
import pennylane as qml
import pytest
from generator.watching import shots_spent, watch
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pennylane import X, Y, Z
from scipy.optimize import minimize
from support import FRAMEWORKS, jacobian, nested_hessian, qnode, reference, tape_of

import pennylane_epsr as pe

POINT = [0.4, 0.9, -0.3]


def with_terms(*sizes):
    def circuit(x):
        qml.RY(x[0], 0)
        qml.CRX(x[1], [0, 1])
        qml.RY(x[2], 1)
        return qml.expval(qml.dot(sizes, [Z(1), X(1), Y(1)]))

    return circuit


uneven = with_terms(1.0, 0.2, 0.05)


def entry_variances(batch, size=np.ravel):
    """Each entry's model variance, from what each word of each tape adds to that entry."""
    tapes, combine = batch
    zeros = [np.zeros(len(tape.measurements)) for tape in tapes]
    total = 0.0
    for place, tape in enumerate(tapes):
        for index, mp in enumerate(tape.measurements):
            results = [each.copy() for each in zeros]
            results[place][index] = np.linalg.norm(list(mp.obs.pauli_rep.values()))
            moved = combine([tuple(each) if len(each) > 1 else each[0] for each in results])
            total += size(np.array(moved)) ** 2 / tape.shots.total_shots
    return total


def stock_shots(tape, method=qml.gradients.param_shift):
    return shots_spent(method(tape)[0])


LIMITS = st.sampled_from([{}, {"allocation": "uniform"}, {"shot_range": (40, 300)}])


@given(st.tuples(*[st.floats(0.01, 3)] * 3), st.integers(50, 5000), LIMITS)
def test_no_entry_is_noisier_and_the_bill_is_no_larger(sizes, shots, options):
    tape = tape_of(with_terms(*sizes), POINT, shots=shots)
    batch = pe.epsr(tape, budget="match", **options)
    ours, theirs = entry_variances(batch), entry_variances(qml.gradients.param_shift(tape))
    assert shots_spent(batch[0]) <= stock_shots(tape)
    if shots_spent(batch[0]) < shots_spent(pe.epsr(tape, **options)[0]):
        assert (ours <= theirs * (1 + 1e-8)).all()


def test_the_shots_are_the_least_that_an_optimiser_finds():
    def circuit(x):  # the shifts of the three gates share circuits
        qml.RY(x[0], 0)
        qml.CRX(x[1], [2, 1])
        qml.RY(x[2], 3)
        return qml.expval(Z(0) + 0.3 * X(0) + 2 * Z(1) + 0.5 * X(1) + X(3))

    tape = tape_of(circuit, POINT, shots=10**6)
    tapes, combine = pe.epsr(tape, budget="match")
    theirs = entry_variances(qml.gradients.param_shift(tape))

    def slack(logs):
        moved = [t.copy(shots=int(n)) for t, n in zip(tapes, counts * np.exp(logs), strict=True)]
        return 1 - entry_variances((moved, combine)) / theirs

    counts = np.array([each.shots.total_shots for each in tapes], dtype=float)
    assert slack(0 * counts).min() == pytest.approx(0, abs=1e-3)
    best = minimize(
        lambda logs: counts @ np.exp(logs) / counts.sum(),
        0 * counts,
        bounds=[(-3, 3)] * len(counts),
        constraints={"type": "ineq", "fun": slack},
        options={"eps": 1e-2},
    )
    assert best.fun > 0.98


def test_the_closed_form_for_two_bases():
    """Each shift needs (Σ|c|)² / Σc² times the shots in all, where parameter-shift takes 2."""

    def circuit(t):
        qml.RY(t, 0)
        return qml.expval(3 * Z(0) + X(0))

    tapes, _ = pe.epsr(tape_of(circuit, 0.4, shots=1000), budget="match")
    assert sorted(tape.shots.total_shots for tape in tapes) == [400, 400, 1200, 1200]


def test_each_of_several_measurements_is_matched():
    def circuit(t):
        qml.RY(t, 0)
        return qml.expval(100 * Z(0)), qml.expval(X(0))

    tape = tape_of(circuit, 0.4, shots=1000)
    assert_allclose(entry_variances(pe.epsr(tape, budget="match")), [5, 5e-4])


def test_a_hessian():
    tape = tape_of(uneven, POINT, shots=1000)
    batch = pe.epsr_hessian(tape, budget="match")
    theirs = entry_variances(qml.gradients.param_shift_hessian(tape))
    assert (entry_variances(batch) <= theirs * (1 + 1e-8)).all()
    assert 2 * shots_spent(batch[0]) < stock_shots(tape, qml.gradients.param_shift_hessian)


def noisy():
    return qml.noise.insert(qml.device("default.mixed", seed=1), qml.PhaseDamping, 0.0)


@pytest.mark.parametrize("framework", FRAMEWORKS)
@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"max_growth": 2},
        {"shot_range": (100, 400)},
        {"device": noisy},
        {"device": lambda: qml.transforms.split_non_commuting(qml.device("default.qubit"))},
    ],
)
def test_it_is_right_and_smaller_in_each_framework(settings, framework):
    settings = {key: value() if callable(value) else value for key, value in settings.items()}
    node = qnode(uneven, shots=1000, budget="match", **settings)
    calls = watch(node.device)
    assert_allclose(jacobian(framework, node, POINT), reference(uneven, POINT), atol=1e-6)
    spent = shots_spent([tape for call in calls for tape in call]) - 3000
    assert spent == pe.explain(node)(qml.numpy.array(POINT)).total_shots < 24_000 / 1.7


def test_a_batch_a_shot_vector_and_subsample():
    def circuit(data, x):
        qml.RX(data, 1)
        return uneven(x)

    def shots_of(data, shots=1000, **options):
        node = qnode(circuit, shots=shots, budget="match", **options)
        return pe.explain(node)(data, qml.numpy.array(POINT)).total_shots

    one = shots_of(0.3)
    assert shots_of(np.arange(1.0, 6)) == 5 * one
    assert shots_of(np.arange(1.0, 6), subsample=2) == 2 * one
    assert shots_of(0.3, [1000, 2000]) == pytest.approx(3 * one, rel=0.01)


@pytest.mark.parametrize("framework", FRAMEWORKS[:2])  # parameter-shift fails here under JAX
def test_a_nested_derivative_costs_no_more_than_parameter_shifts(framework):
    def bill(node):
        calls = watch(node.device)
        return nested_hessian(framework, node, POINT), sum(map(shots_spent, calls))

    stock = qml.QNode(uneven, qml.device("default.qubit"), diff_method="parameter-shift")
    theirs = bill(qml.set_shots(stock.update(max_diff=2), 100))
    ours = bill(qnode(uneven, shots=100, max_diff=2, budget="match"))
    assert_allclose(ours[0], theirs[0], atol=1e-9)
    assert ours[1] <= theirs[1]


def test_nothing_is_drawn_even_at_one_shot():
    node = qnode(uneven, shots=1, budget="match")
    watch(node.device)
    assert_allclose(jax.jit(pe.epsr(node))(np.array(POINT)), reference(uneven, POINT), atol=1e-9)


def test_without_shots_it_changes_nothing():
    tape = tape_of(uneven, POINT)
    ours, default = (pe.epsr(tape, budget=budget)[0] for budget in ("match", None))
    assert all(map(qml.equal, ours, default)) and len(ours) == len(default)


def test_without_a_rule_of_parameter_shifts_the_default_stays():
    def circuit(t):
        qml.RX(t, 0)
        return qml.expval(Z(0) + 0.1 * Y(0))

    tape = tape_of(circuit, 0.4, shots=100)
    ours, default = (pe.epsr_derivative(tape, 3, budget=budget)[0] for budget in ("match", None))
    assert shots_spent(ours) == shots_spent(default)

    def evolved(t):
        qml.evolve(qml.dot(np.sqrt(range(2, 12)), [Z(k) @ Z(k + 1) for k in range(10)]), t)
        return qml.expval(qml.prod(*map(X, range(0, 11, 2))))

    node = qnode(evolved, shots=100)
    report = pe.explain(node, budget="match")(0.4)
    assert report.total_shots == pe.explain(node)(0.4).total_shots
    assert "keeps the default shots" in " ".join(str(report).split())


def test_the_verdict_says_what_it_would_spend():
    node, x = qnode(uneven, shots=1000, budget=5000), qml.numpy.array(POINT)
    shots = pe.explain(node, budget="match")(x).total_shots
    assert f'budget="match" would spend {shots:,} shots' in str(pe.explain(node)(x))
    matching = qnode(uneven, shots=1000, budget="match")
    assert pe.explain(matching, budget=5000)(x).total_shots == 5000
