import gc
import itertools

import numpy as np
import pennylane as qml
import pytest
from cachetools import LRUCache
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pennylane import X, Y, Z
from scipy.sparse import issparse
from scipy.sparse.linalg import eigsh
from support import ising, qnode

import pennylane_epsr as pe
from pennylane_epsr._planner import caching


def bandwidth(hamiltonian):
    def circuit(t):
        qml.evolve(hamiltonian, t)
        return qml.expval(Z(hamiltonian.wires[0]))

    return pe.explain(qnode(circuit))(0.4).rows[0].bandwidth or 0


def true_width(hamiltonian):
    matrix = hamiltonian.sparse_matrix()
    if matrix.shape[0] <= 256:
        return np.ptp(np.linalg.eigvalsh(matrix.toarray()))
    start = np.random.default_rng(5).normal(size=matrix.shape[0])
    return (
        eigsh(matrix, 1, which="LA", v0=start)[0][0] - eigsh(matrix, 1, which="SA", v0=start)[0][0]
    )


@st.composite
def pauli_sums(draw, size):
    words = st.dictionaries(
        st.integers(0, size - 1), st.sampled_from("XYZ"), min_size=1, max_size=4
    )
    weights = st.integers(-20, 20).filter(bool).map(lambda k: k / 7)
    terms = draw(st.lists(st.tuples(weights, words), min_size=2, max_size=14))
    return qml.dot([c for c, _ in terms], [qml.pauli.PauliWord(w).operation() for _, w in terms])


@given(pauli_sums(4))
def test_frequencies_are_the_eigenvalue_gaps(hamiltonian):
    values = np.linalg.eigvalsh(qml.matrix(hamiltonian))
    gaps = np.abs(np.subtract.outer(values, values)).ravel()
    found = np.append(0, pe.frequencies(hamiltonian))
    distances = np.abs(np.subtract.outer(found, gaps))
    assert distances.min(axis=0).max() < 1e-8 and distances.min(axis=1).max() < 1e-8
    assert (np.diff(found) > 1e-12).all()


@pytest.mark.parametrize("scale", [1e-12, 1, 1e9])
def test_nothing_is_rounded_at_any_scale(scale):
    found = pe.frequencies(scale * (np.pi * Z(0) + 2**0.5 * X("a") + 1e3 * qml.I(0)))
    expected = 2 * scale * np.array([2**0.5, np.pi - 2**0.5, np.pi, np.pi + 2**0.5])
    assert_allclose(found, expected, rtol=1e-12)


def test_matrices_operators_and_wide_words():
    matrix = qml.matrix(ising(3))
    sparse = qml.SparseHamiltonian(ising(3).sparse_matrix(), range(3))
    for form in (matrix, matrix.tolist(), sparse, sparse.H, qml.Hermitian(matrix, range(3))):
        assert_allclose(pe.frequencies(form), pe.frequencies(ising(3)))
    assert len(pe.frequencies(matrix)) == 13
    assert_allclose(pe.frequencies(np.diag([0, 1, 3])), [1, 2, 3])
    assert_allclose(pe.frequencies(qml.prod(*map(X, range(50)))), [2])
    assert pe.frequencies(qml.I(0)).size == 0


@pytest.mark.parametrize(
    ("generator", "message"),
    [
        (np.array([[0, 1], [0, 0]]), "not Hermitian"),
        (1j * X(0), "not Hermitian"),
        (np.diag([1, np.nan]), "not finite"),
        (np.ones(3), "square matrix"),
        (ising(30), "band_rule"),
    ],
)
def test_bad_generators(generator, message):
    with pytest.raises(ValueError, match=message):
        pe.frequencies(generator)


@given(pauli_sums(12))
@pytest.mark.slow
def test_bandwidth_is_a_tight_upper_bound(hamiltonian):
    width = true_width(hamiltonian)
    assert width - 1e-9 <= bandwidth(hamiltonian) <= 1.01 * width + 1e-9


@pytest.mark.parametrize("seed", range(3))
def test_cluster_bound_is_an_upper_bound(seed):
    rng = np.random.default_rng(seed)
    pairs = [(i, i + 1) for i in range(14)] + [
        rng.choice(15, 2, replace=False).tolist() for _ in range(6)
    ]
    words = [(X, Z)[rng.integers(2)](a) @ (X, Z)[rng.integers(2)](b) for a, b in pairs]
    weights = rng.normal(size=len(words))
    hamiltonian = qml.dot(weights, words)
    assert (
        true_width(hamiltonian) <= bandwidth(hamiltonian) + 1e-9 <= 2 * np.abs(weights).sum() + 1e-8
    )


def test_lanczos_and_diagonal_bounds_are_within_a_percent():
    assert 1 <= bandwidth(ising(14, 0.7)) / true_width(ising(14, 0.7)) < 1.01
    edges = list(itertools.combinations(range(20), 2))
    assert bandwidth(qml.sum(*(Z(a) @ Z(b) for a, b in edges))) == pytest.approx(200)


def test_long_chains_are_within_ten_percent():
    # The open Ising chain is solved by free fermions; the Heisenberg one by the Bethe ansatz.
    modes = np.linalg.svd(np.eye(60) + np.eye(60, k=1), compute_uv=False)
    assert 1 <= bandwidth(ising(60)) / (2 * modes.sum()) < 1.1
    labels = np.random.default_rng(0).permutation(200).tolist()
    terms = [P(a) @ P(b) for P in (X, Y, Z) for a, b in itertools.pairwise(labels)]
    assert 1 <= bandwidth(qml.sum(*sorted(terms, key=str))) / (199 * 4 * np.log(2)) < 1.1


def test_a_changed_coefficient_meets_no_stale_spectrum():
    matrix = np.diag([0.0, 1.0])
    assert pe.frequencies(matrix) == [1]
    matrix[1, 1] += 1e-13
    assert pe.frequencies(matrix) == [1 + 1e-13]
    assert bandwidth(X(0) * (1 + 1e-13)) > bandwidth(X(0) * 1.0)


def test_the_caches_let_go_of_old_matrices(monkeypatch):
    cache = LRUCache(300_000, caching._known.getsizeof)
    monkeypatch.setattr(caching, "_known", cache)

    def live_matrices():
        gc.collect()
        return sum(issparse(x) and x.nnz == 4**7 for x in gc.get_objects())

    before = live_matrices()
    for seed in range(20):
        matrix = np.random.default_rng(seed).normal(size=(2**7, 2**7))
        gate = qml.evolve(qml.Hermitian(matrix + matrix.T, range(7)), 0.3)
        pe.epsr(qml.tape.QuantumScript([gate], [qml.expval(qml.Z(0))], trainable_params=[0]))
    assert 0 < (live_matrices() - before) * 4**7 < cache.maxsize
