"""Shots over a Hamiltonian's bases, budgets and ranges."""

from functools import cache

import numpy as np
import pennylane as qml
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pennylane import X, Y, Z
from pennylane.gradients import param_shift
from scipy.optimize import minimize
from standins import Noiseless, model_variance, samplings
from support import FRAMEWORKS, ising, jacobian, qnode, reference, tape_of, without_noise

import pennylane_epsr as pe
from pennylane_epsr._planner.calculus.demand import Demand, Output, Shift, Summand
from pennylane_epsr._planner.records.measurements import Observable, Term
from pennylane_epsr._planner.schedule.bases import find_bases
from pennylane_epsr._planner.schedule.layout import lay_out
from pennylane_epsr._planner.schedule.model import VarianceModel
from pennylane_epsr._planner.schedule.shots import ShotLimits, within


@cache
def hydrogen(atoms):
    positions = np.array([[0, 0, (1.4 if atoms == 2 else 1.8) * k] for k in range(atoms)])
    return qml.qchem.molecular_hamiltonian(qml.qchem.Molecule(["H"] * atoms, positions))[0]


def energy(measure, atoms=2, excitations=None):
    singles, doubles = qml.qchem.excitations(atoms, 2 * atoms)
    singles, doubles = singles[:excitations], doubles[:excitations]

    def circuit(x):
        start = qml.qchem.hf_state(atoms, 2 * atoms)
        qml.AllSinglesDoubles(x, range(2 * atoms), start, singles, doubles)
        return measure(x)

    return circuit, qml.numpy.array(np.linspace(0.1, 0.5, len(singles) + len(doubles)))


def terms():
    return hydrogen(2).terms()


FORMS = {
    "sum": lambda x: qml.expval(hydrogen(2)),
    "hamiltonian": lambda x: qml.expval(qml.Hamiltonian(*terms())),
    "grouped": lambda x: qml.expval(qml.dot(*terms(), grouping_type="qwc", method="rlf")),
}


@pytest.mark.parametrize("name", FORMS)
def test_however_it_is_written(name):
    circuit, x = energy(FORMS[name])
    report = pe.explain(qnode(circuit, shots=1000))(x)
    with samplings() as drawn:
        found = pe.epsr(qnode(circuit, shots=1000))(x)
    assert (report.num_executions, report.total_shots) == (len(drawn), sum(drawn)) == (60, 60_000)
    assert (report.min_shots, report.max_shots) == (min(drawn), max(drawn))
    assert report.saving == pytest.approx(5.18, abs=0.01)
    assert_allclose(found, reference(circuit, x), atol=0.02)


@pytest.mark.parametrize(
    ("device", "executions", "saving"), [("reference.qubit", 60, 5.18), ("default.qubit", 12, 1)]
)
def test_a_multiple_runs_in_its_bases_unless_the_device_samples_it_once(device, executions, saving):
    circuit, x = energy(lambda x: qml.expval(0.5 * (hydrogen(2) + hydrogen(2))))
    node = qnode(circuit, device, shots=1000)
    report = pe.explain(node)(x)
    assert report.num_executions == report.baseline.num_executions == executions
    assert report.total_shots == 1000 * executions
    assert report.saving == pytest.approx(saving, abs=0.01)
    with samplings() as drawn:
        assert_allclose(pe.epsr(node)(x), reference(circuit, x), atol=0.02)
    if device == "default.qubit":
        assert drawn == [1000] * executions and report.min_shots == report.max_shots == 1000


def test_explains_saving_is_the_measured_one():
    circuit, x = energy(FORMS["sum"])
    ours, theirs = (model_variance(way, circuit, x) for way in (pe.epsr, param_shift))
    assert pe.explain(qnode(circuit, shots=1000))(x).saving == pytest.approx(theirs / ours)


def tapered(x):
    generators = qml.symmetry_generators(hydrogen(2))
    sector = qml.qchem.optimal_sector(hydrogen(2), generators, 2)
    return qml.expval(qml.taper(hydrogen(2), generators, qml.paulix_ops(generators, 4), sector))


MIXED = {
    "tapered": tapered,
    "list": lambda x: (qml.expval(hydrogen(2)), qml.expval(Z(0) @ Z(1) + X(0) @ X(2))),
    "coefficients": lambda x: qml.expval(
        qml.dot([x[0], x[1] ** 2, 0.3], [Z(0), X(0) @ X(2), Z(3)])
    ),
    "var": lambda x: qml.var(Z(0) + 0.2 * X(0) @ X(2) + Z(3)),
    "matrix": lambda x: qml.expval(
        Z(0) + 0.1 * qml.Hermitian(np.ones((4, 4)), [0, 2]) + Y(0) @ Y(2)
    ),
}


@pytest.mark.parametrize("framework", FRAMEWORKS)
@pytest.mark.parametrize("name", MIXED)
@pytest.mark.slow
def test_it_is_unbiased(name, framework):
    circuit, x = energy(MIXED[name])
    node = qnode(circuit, Noiseless(), shots=50)
    function = (lambda x: qml.math.stack(node(x))) if name == "list" else node
    assert_allclose(jacobian(framework, function, x.tolist()), reference(circuit, x), atol=1e-9)


def test_after_the_users_own_split():
    circuit, x = energy(FORMS["sum"])
    for distribution in (None, "weighted"):
        node = qnode(circuit, Noiseless(), shots=1000)
        node = qml.transforms.split_non_commuting(node, shot_dist=distribution)
        assert_allclose(qml.grad(node)(x), reference(circuit, x), atol=1e-9)
        assert len(node.device.executions) == 5 + 60


@pytest.mark.parametrize("device", ["default.qubit", "default.mixed", "lightning.qubit"])
def test_many_bases_share_tapes_on_a_simulator(device):
    rng, labels = np.random.default_rng(0), ["c", 4, "a", 0]
    words = [
        qml.prod(*(rng.choice([X, Y, Z])(labels[w]) for w in rng.permutation(4)[:3]))
        for _ in range(30)
    ]
    observable = qml.dot(rng.normal(size=30) / 5, words)

    def circuit(x):
        qml.RY(np.array([0.2, 1.3]), 0)
        qml.StronglyEntanglingLayers(np.ones((1, 4, 3)), labels)
        qml.CRX(x[0], ["a", 4])
        qml.RY(x[1], "c")
        return qml.expval(observable)

    node = qnode(circuit, qml.device(device, wires=[0, "a", "c", 4], seed=1), shots=[4000, 5000])
    x = qml.numpy.array([0.4, 0.9])
    report = pe.explain(node)(x)
    assert report.num_circuits < report.num_executions / 2 / 2
    assert_allclose(pe.epsr(node)(x), [reference(circuit, x)] * 2, atol=0.03)


def test_h4():
    circuit, x = energy(lambda x: qml.expval(hydrogen(4)), 4, 1)
    node = qnode(circuit, shots=100)
    with samplings() as drawn:
        found = pe.epsr(node)(x)
    report = pe.explain(node)(x)
    assert (report.num_executions, report.total_shots) == (len(drawn), sum(drawn))
    assert len(drawn) <= 8 * 68 and sum(drawn) <= 8 * 68 * 100 and report.saving > 6.5
    assert_allclose(found, reference(circuit, x), atol=0.05)


def test_a_negligible_term_still_gets_a_shot():
    def circuit(t):
        qml.RY(t, 0)
        return qml.expval(Z(0) + 1e-9 * X(0))

    batch = pe.epsr(tape_of(circuit, 0.0, shots=100))
    assert sorted(tape.shots.total_shots for tape in batch[0]) == [1, 1, 199, 199]
    assert without_noise(batch) == pytest.approx(1e-9, rel=1e-5)


def test_uniform_shots_are_equal_everywhere():
    circuit, x = energy(FORMS["sum"])
    tapes, _ = pe.epsr(tape_of(circuit, x, shots=77), allocation="uniform")
    assert [tape.shots.total_shots for tape in tapes] == [77] * 60


@pytest.mark.parametrize("framework", FRAMEWORKS)
@pytest.mark.parametrize("is_trainable", [False, True])
@pytest.mark.parametrize("budget", [9, 1000])
def test_a_budget_counts_every_basis_and_batch_entry(framework, is_trainable, budget):
    def circuit(x):
        qml.RX(x if is_trainable else np.array([0.1, 0.2, 0.3]), 0)
        qml.CRY(x[0], [0, 1])
        return qml.expval(qml.Hamiltonian([1.0, 0.5, 0.2], [Z(1), X(1), Y(0) @ Z(1)]))

    node = qnode(circuit, shots=10**4, budget=budget, seed=0)
    with samplings() as drawn:
        jacobian(framework, lambda x: node(x).sum(), [0.4, 0.5, 0.6])
    assert sum(shots for shots in drawn if shots != 10**4) == budget // 3 * 3


@pytest.mark.parametrize("shot_range", [None, (3, 4)])
@pytest.mark.slow
def test_a_draw_over_overlapping_bases_is_unbiased(shot_range):
    def circuit(t):
        qml.RY(t, 0)
        qml.CRX(1.0, [0, 1])
        return qml.expval(Z(0) + 0.5 * Z(0) @ Y(1) + 0.4 * Z(0) @ Z(1) + 0.3 * X(0))

    tape, budget = tape_of(circuit, 0.4, shots=5), 4 if shot_range is None else 13
    draws = [
        without_noise(pe.epsr(tape, budget=budget, shot_range=shot_range, seed=k))
        for k in range(300)
    ]
    assert abs(np.mean(draws) - reference(circuit, 0.4)) < 4 * np.std(draws) / np.sqrt(300) > 0.01


def excitation(t):
    X(0), X(1)
    qml.DoubleExcitation(t, range(4))
    return qml.expval(Z(0))


@pytest.mark.parametrize(
    ("shots", "options", "counts"),
    [
        (200, {"shot_range": (100, 5000)}, [300, 300, 100, 100]),
        (4000, {"shot_range": [100, 5e3]}, [3414] * 4 + [1172] * 2),
        (200, {"shot_range": (200, 200)}, [200] * 4),
        (200, {"shot_range": (200, 200), "budget": 2100}, [200] * 10),
        (200, {"shot_range": (100, None), "budget": 250, "seed": 0}, [100] * 2),
        ([200, 4000], {"shot_range": (100, 5000)}, [300, 3414, 3414] * 2 + [100, 1172] * 2),
    ],
)
def test_a_range_on_a_bare_tape(shots, options, counts):
    batch = pe.epsr(tape_of(excitation, 0.4, shots=shots), **options)
    assert [tape.shots.total_shots for tape in batch[0]] == counts
    if len(counts) > 2:
        assert_allclose(without_noise(batch), np.sin(0.4))


def test_repeats_stay_independent_with_the_cache_on():
    node = qnode(excitation, shots=10, shot_range=(10, 10), budget=200).update(cache=True)
    with samplings() as drawn:
        qml.grad(node)(qml.numpy.array(0.4))
        pe.epsr(node)(qml.numpy.array(0.4))
        tapes, _ = pe.epsr(tape_of(excitation, 0.4, shots=10), shot_range=(10, 10), budget=200)
        qml.execute(tapes, node.device, cache=True)
    assert drawn == [10] * (1 + 3 * 20)


def test_the_factors_of_a_variance_stay_independent_with_the_cache_on():
    def circuit(t):
        qml.RY(t, 0)
        return qml.var(Z(0))

    tapes, _ = pe.epsr_hessian(tape_of(circuit, 0.4, shots=10), allocation="uniform")
    with samplings() as drawn:
        qml.execute(tapes, qml.device("default.qubit"), cache=True)
    assert len(drawn) == len(tapes) > len({tuple(tape.get_parameters()) for tape in tapes})


@pytest.mark.parametrize("name", ["molecule", "band"])
def test_a_device_that_batches_equal_shots_loses_little(name):
    def band(t):
        qml.evolve(ising(5), t[0])
        return qml.expval(Z(0))

    circuit, x = (
        energy(lambda x: qml.expval(hydrogen(4)), 4) if name == "molecule" else (band, [0.4])
    )
    aer, free = (
        pe.explain(qnode(circuit, own, 1000))(x)
        for own in (qml.device("qiskit.aer", wires=8), Noiseless())
    )
    assert aer.num_jobs <= 4 and aer.total_shots <= free.total_shots
    assert free.saving / 1.15 < aer.saving <= free.saving


WORDS = st.lists(
    st.text("IXYZ", min_size=4, max_size=4).filter(lambda w: w != "IIII"),
    min_size=1,
    max_size=25,
    unique=True,
)


def as_terms(words):
    return tuple(Term(tuple((w, p) for w, p in enumerate(word) if p != "I")) for word in words)


@given(WORDS)
def test_bases_cover_all_terms_in_no_more_groups_than_pennylanes(words):
    found = find_bases(as_terms(words), True)
    theirs = qml.pauli.compute_partition_indices(list(map(qml.pauli.string_to_pauli_word, words)))
    assert len(found.bases) <= found.groups == len(theirs)
    assert sum(basis.owns for basis in found.bases) == 2 ** len(words) - 1
    for basis in found.bases:
        fits = [all(basis.letters[w] == p for w, p in term.word) for term in as_terms(words)]
        assert [bool(basis.covers >> k & 1) for k in range(len(words))] == fits
        assert not basis.owns & ~basis.covers


def model_of(words, seed):
    weights = tuple(np.random.default_rng(seed).uniform(0.05, 1, len(words)).tolist())
    observable = Observable(tuple(range(len(words))), weights)
    output = Output(0, (Summand(0.8, 0), Summand(-0.2, 1)))
    demand = Demand(as_terms(words), (observable,), (Shift((), -1),) * 2, (output,))
    layout = lay_out(demand, True, True)
    return VarianceModel(layout, layout.cells.squares(np.ones(1))), weights


@given(WORDS, st.integers(0, 99))
def test_the_shares_are_the_optimum(words, seed):
    model, weights = model_of(words, seed)
    covers = np.array(
        [
            [b.covers >> k & 1 for b in find_bases(as_terms(words), True).bases]
            for k in range(len(words))
        ]
    )

    def cost(logs):
        return np.exp(logs).sum() * np.sum(np.square(weights) / (covers @ np.exp(logs)))

    best = minimize(cost, np.zeros(covers.shape[1])).fun * (0.8 + 0.2) ** 2
    assert model.shares.sum() * model.variance(model.shares) == pytest.approx(best, rel=2e-3)


@given(
    WORDS,
    st.integers(1, 50),
    st.integers(0, 200),
    st.integers(50, 5000),
    st.sampled_from([None, 1, 4]),
)
def test_no_limit_is_ever_passed(words, least, width, total, distinct):
    model, _ = model_of(words, total)
    limits = ShotLimits(least, least + width, distinct)
    counts, repeats, expected, *_ = within(model, total, limits, lambda: np.random.default_rng(0))
    used = counts[repeats > 0]
    assert total / 3 < (counts * repeats).sum() <= total
    assert least <= used.min() and used.max() <= least + width
    assert len(set(used)) <= (distinct or len(used))
    assert (model.layout.cell_shots(expected) > 0).all()


@pytest.mark.parametrize("framework", FRAMEWORKS[:3])
def test_trainable_coefficients_weight_the_bases_and_cost_no_circuit(framework):
    def circuit(x):
        qml.RY(x[0], 0)
        return qml.expval(qml.dot(x[1:], [Z(0), X(0)]))

    node, point = qnode(circuit, Noiseless(), shots=100), [0.4, 0.9, 0.1]
    assert_allclose(jacobian(framework, node, point), reference(circuit, point), atol=1e-9)
    assert sorted(own.shots for own in node.device.executions) == [20, 20, 100, 100, 180, 180]
    report = pe.explain(node)(np.array(point))
    assert [row.rule for row in report.rows] == ["exact", "measured", "measured"]
    assert (report.num_executions, report.max_shots) == (4, 180)
