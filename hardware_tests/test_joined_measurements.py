"""Measurements that a plugin joins in one basis or one job cost no more than parameter-shift."""

from functools import partial

import jax
import numpy as np
import pennylane as qml
import pytest
from ibm_service import exact_result
from numpy.testing import assert_allclose
from pennylane import X, Y, Z
from providers import braket, ibm, ionq
from qiskit_ibm_runtime.fake_provider import FakeManilaV2
from test_providers import exact, node, point

import pennylane_epsr as pe

pytestmark = pytest.mark.filterwarnings("ignore")

remote = partial(ibm, is_real=True, backend=FakeManilaV2())
one_job = partial(remote, name="epsr.ibm")

MATRIX = np.array([[1, 0.5], [0.5, -0.3]])
MEASUREMENTS = {
    "projectors": lambda: [qml.expval(qml.Projector([0], wire)) for wire in (0, 1)],
    "sum": lambda: [qml.expval(qml.Hermitian(MATRIX, 0) + qml.Hermitian(MATRIX, 1))],
    "beside probs": lambda: [qml.expval(qml.Hermitian(MATRIX, 0)), qml.probs(1)],
    "hadamards": lambda: [qml.expval(qml.Hadamard(wire)) for wire in (0, 1)],
    "variances": lambda: [qml.var(qml.Hadamard(wire)) for wire in (0, 1)],
    "a multiple's variance": lambda: [qml.var(2 * qml.Hadamard(0))],
    "rotated probs": lambda: [qml.probs(op=X(wire)) for wire in (0, 1)],
    "rotated probs and a mean": lambda: [qml.probs(op=X(0)), qml.expval(X(0)), qml.probs(1)],
}


def entangled(x):
    qml.RY(x[0], 0)
    qml.RX(x[1], 1)
    qml.CNOT([0, 1])
    qml.RY(0.3, 0)
    qml.CNOT([1, 0])


def billed(provider, circuit, method, **options):
    """The gradient of the first result, the report of it, and the provider's ledger."""
    with provider(2) as (device, ledger):
        qnode = qml.QNode(circuit, device, diff_method=method, shots=1024, gradient_kwargs=options)
        report = pe.explain(qnode)(point(2))
        gradient = qml.grad(lambda x: qml.math.hstack(qnode(x))[0])(point(2))
    return gradient, report, ledger


def assert_same_bill(provider, circuit, **options):
    gradient, report, ours = billed(provider, circuit, "epsr", **options)
    *_, theirs = billed(provider, circuit, "parameter-shift")
    assert ours.jobs == theirs.jobs
    for bill in (report, report.baseline):
        assert report.forward.num_jobs + bill.num_jobs == len(ours.jobs)
        assert report.forward.total_shots + bill.total_shots == sum(ours.counts)
    return gradient


@pytest.mark.parametrize("name", MEASUREMENTS)
@pytest.mark.parametrize("provider", [remote, one_job], ids=["remote", "epsr.ibm"])
def test_observables_on_separate_wires_share_their_shots_on_ibm(provider, name):
    assert_same_bill(provider, lambda x: entangled(x) or MEASUREMENTS[name]())


@pytest.mark.parametrize("name", ["hadamards", "variances", "rotated probs"])
@pytest.mark.parametrize("provider", [braket, ionq])
def test_observables_on_separate_wires_share_their_shots(provider, name):
    def circuit(x):
        entangled(x)
        return MEASUREMENTS[name]()

    gradient = assert_same_bill(provider, circuit)
    plain = qml.QNode(circuit, qml.device("default.qubit"), diff_method="backprop")
    expected = qml.grad(lambda x: qml.math.hstack(plain(x))[0])(point(2))
    assert_allclose(gradient, expected, atol=0.1)


BOTH_PRIMITIVES = {
    "a mean and probs": lambda: [qml.expval(Z(0)), qml.probs([0, 1])],
    "a mean and rotated probs": lambda: [qml.expval(Z(1)), qml.probs(op=X(0))],
    "a mean and all outcomes": lambda: [qml.expval(Z(0)), qml.probs()],
    "all outcomes and a mean": lambda: [qml.probs(), qml.expval(Z(0))],
}
VARIANCES = {
    "a variance": lambda: [qml.var(Z(0))],
    "a variance and a mean": lambda: [qml.var(Z(0)), qml.expval(X(0))],
    "probs and a variance": lambda: [qml.probs(0), qml.var(X(0))],
}
TWIRLING = {
    "remote": remote,
    "epsr.ibm": one_job,
    "extrapolated": partial(one_job, resilience_level=2),
    "fixed": partial(one_job, twirling={"num_randomizations": 8, "shots_per_randomization": 200}),
}


@pytest.mark.parametrize("shots", [10, 500])
@pytest.mark.parametrize("name", BOTH_PRIMITIVES | VARIANCES)
@pytest.mark.parametrize("provider", TWIRLING)
def test_neither_blocks_of_shots_nor_a_cache_favour_parameter_shift(provider, name, shots):
    def circuit(x):
        entangled(x)
        return (BOTH_PRIMITIVES | VARIANCES)[name]()

    def bill(method, **options):
        with TWIRLING[provider](2) as (device, ledger):
            settings = {"shots": shots, "cache": name in VARIANCES, "gradient_kwargs": options}
            qnode = qml.QNode(circuit, device, diff_method=method, **settings)
            qml.grad(lambda x: qml.math.sum((1 + qml.math.hstack(qnode(x))) ** 2))(point(2))
        return np.array([len(ledger.jobs), sum(ledger.counts)])

    stock = bill("parameter-shift")
    assert all(bill("epsr") <= stock) and all(bill("epsr", budget="match") <= stock)


@pytest.mark.parametrize("options", [{}, {"budget": "match"}])
@pytest.mark.parametrize("provider", [remote, one_job], ids=["remote", "epsr.ibm"])
def test_blocks_of_shots_take_none_away_from_probs(provider, options):
    def circuit(x):
        qml.RY(x[0], 0)
        qml.RY(x[1], 1)
        qml.CNOT([0, 1])
        return qml.expval(Z(0)), qml.probs([0, 1])

    with provider(2) as (device, ledger):
        qnode = node(circuit, device, 100, **options)
        report = pe.explain(qnode)(point(2))
        pe.epsr(qnode)(point(2))
    assert sorted(ledger.counts) == [100] * 4 + [128] * 4
    assert report.saving == pytest.approx(1)
    assert report.noise == pytest.approx(report.baseline.noise)


@pytest.mark.parametrize(("name", "rows"), [("a mean and probs", 20), ("a variance", 10)])
def test_a_plain_plan_takes_a_shot_vector_under_extrapolation(name, rows):
    def circuit(x):
        entangled(x)
        return (BOTH_PRIMITIVES | VARIANCES)[name]()

    with one_job(2, resilience_level=2) as (device, ledger):
        settings = {"shots": (500, 500), "cache": name in VARIANCES}
        qnode = qml.QNode(circuit, device, diff_method="epsr", **settings)
        qml.grad(lambda x: sum(map(qml.math.sum, qml.pytrees.flatten(qnode(x))[0])))(point(2))
    assert len(ledger.counts) == rows and min(ledger.counts) >= 500


@pytest.mark.parametrize(("shots", "budget"), [(100, None), (100, "match"), (1000, 10_000)])
def test_each_primitive_has_a_row_of_its_own(shots, budget):
    def circuit(x):
        entangled(x)
        return qml.expval(qml.Projector([0], 0)), qml.expval(X(0)), qml.expval(Y(0))

    def spent(method, **options):
        with one_job(2) as (device, ledger):
            qnode = qml.QNode(circuit, device, "auto", method, shots=shots, gradient_kwargs=options)
            qnode = qml.transforms.split_non_commuting(qnode)
            qml.grad(lambda x: sum(qnode(x)))(point(2))
        return sum(map(sum, ledger.jobs[2:]))  # the first two jobs are the forward pass

    most = budget if budget == 10_000 else spent("parameter-shift")
    assert most / 2 < spent("epsr", budget=budget) <= most


@pytest.mark.parametrize("level", [1, 2])
def test_plain_tapes_are_not_rounded_up_to_the_rows_of_other_tapes(level):
    def circuit(x):
        qml.RY(x[0], 0)
        qml.CRY(x[1], [0, 1])
        qml.RX(x[2], 1)
        qml.CNOT([1, 0])
        return qml.expval(Z(0)), qml.expval(X(0)), qml.probs(1), qml.probs(0)

    def spent(method):
        with one_job(2, resilience_level=level) as (device, ledger):
            qnode = qml.QNode(circuit, device, diff_method=method, shots=100)
            qnode = qml.transforms.split_non_commuting(qnode)
            qml.grad(lambda x: qml.math.sum(qml.math.hstack(qnode(x))))(point(3))
        return sum(ledger.counts)

    assert spent("epsr") <= spent("parameter-shift")


@pytest.mark.parametrize("settings", [{"cache": True}, {"max_diff": 2}], ids=str)
@pytest.mark.parametrize("gate", [qml.IsingXX, qml.CRY])
def test_a_variance_that_reuses_the_forward_pass_is_right(gate, settings):
    def circuit(x):
        qml.RY(x[0], 0)
        gate(x[1], [0, 1])
        qml.CNOT([1, 0])
        return qml.var(Z(0))

    with one_job(2, answer=exact_result) as (device, ledger):
        qnode = qml.QNode(circuit, device, diff_method="epsr", shots=1024, **settings)
        assert_allclose(qml.grad(qnode)(point(2)), exact(circuit, point(2)), atol=1e-6)
    assert ledger.jobs == [[1024], [1024] * (6 if gate is qml.CRY else 4)]


def test_rounding_to_blocks_leaves_no_more_noise_than_parameter_shifts():
    def circuit(x):
        entangled(x)
        return qml.var(Z(0)), qml.probs(1)

    with one_job(2, twirling={"num_randomizations": 30}) as (device, _):
        for shots in (100, 500, 5000):
            report = pe.explain(node(circuit, device, shots))(point(2))
            assert report.noise <= report.baseline.noise * (1 + 1e-9)
            assert report.total_shots <= report.baseline.total_shots


def test_the_baseline_rounds_each_entry_of_a_shot_vector():
    def circuit(x):
        entangled(x)
        return qml.expval(Z(0))

    with one_job(2) as (device, ledger):
        qnode = qml.QNode(circuit, device, diff_method="parameter-shift", shots=(100, 130))
        report = pe.explain(qnode)(point(2))
        qml.gradients.param_shift(qnode)(point(2))
    assert report.baseline.total_shots == sum(ledger.counts) == 4 * (128 + 192)


def commuting_sum(wires):
    words = [letter(k) @ letter(k + 1) for k in wires for letter in (X, Y, Z)]
    weights = np.linspace(1, 2, len(words))
    return qml.expval(qml.Hamiltonian(weights, words, grouping_type="commuting"))


@pytest.mark.parametrize("options", [{}, {"budget": "match"}])
def test_a_commuting_group_stays_one_job_on_qiskit_remote(options):
    def circuit(x):
        entangled(x)
        return (commuting_sum([0]),)

    gradient = assert_same_bill(partial(remote, answer=exact_result), circuit, **options)
    assert_allclose(gradient, exact(lambda x: circuit(x)[0], point(2)), atol=1e-6)


def test_a_plan_that_is_cheaper_than_the_shared_jobs_is_kept():
    def pairs(x):
        for wire, angle in enumerate(x):
            qml.RY(angle, wire)
        return commuting_sum(range(0, 12, 2))

    with ibm(12, is_real=True) as (device, ledger):
        report = pe.explain(node(pairs, device, 1024))(point(12))
        pe.epsr(node(pairs, device, 1024))(point(12))
    assert len(ledger.jobs) == report.num_jobs < report.baseline.num_jobs == 24
    assert report.usage < report.baseline.usage / 2


def test_a_plugin_gets_the_terms_of_a_commuting_group_in_their_own_bases():
    def circuit(x):
        entangled(x)
        return commuting_sum([0])

    expected = qml.QNode(circuit, qml.device("default.qubit"))(point(2))
    with ionq(2) as (device, _):
        assert_allclose(node(circuit, device, 10_000)(point(2)), expected, atol=0.08)


def variance_of_a_sum(x):
    entangled(x)
    return qml.var(qml.Projector([1], 0) + qml.Projector([1], 1))


def postselected(x):
    entangled(x)
    qml.measure(1, postselect=0)
    return qml.expval(qml.Projector([1], 0))


def weighted(x):
    entangled(x)
    return qml.expval(qml.Hadamard(0) * x[0] + qml.Hadamard(1) * x[1])


@pytest.mark.parametrize("circuit", [variance_of_a_sum, postselected, weighted])
def test_a_tape_that_the_plugin_cannot_take_as_written_is_not_priced(circuit):
    device = qml.device("qiskit.aer", wires=3, seed_simulator=1)
    found = jax.jit(pe.epsr(node(circuit, device, 20_000)))(jax.numpy.array(point(2)))
    assert_allclose(found, exact(circuit, point(2)), atol=0.03)


@pytest.mark.parametrize("settings", [{"cache": True}, {"max_diff": 2}], ids=str)
@pytest.mark.parametrize("method", ["epsr", "parameter-shift"])
@pytest.mark.parametrize("measure", [qml.expval, qml.var])
def test_a_cache_gives_equal_entries_of_a_shot_vector_their_own_samples(measure, method, settings):
    def circuit(x):
        qml.RY(x[0], 0)
        return measure(Z(0))

    with one_job(1) as (device, ledger):
        qnode = qml.QNode(circuit, device, diff_method=method, shots=[(1024, 3)], **settings)
        qml.grad(lambda x: sum(qnode(x)))(point(1))
    assert list(map(sum, ledger.jobs)) == [3 * 1024, 6 * 1024]


def in_three_tapes(x):
    entangled(x)
    return qml.expval(Z(0) + 0.1 * X(0) + 3 * Z(0) @ Z(1)), qml.probs([0, 1]), qml.expval(Z(0))


def test_a_row_of_other_tapes_makes_no_tape_noisier_than_parameter_shift():
    with one_job(2, twirling={"num_randomizations": 30}) as (device, _):
        qnode = node(in_three_tapes, device, 4096, budget="match")
        report = pe.explain(qml.transforms.split_non_commuting(qnode))(point(2))
    assert report.noise <= report.baseline.noise * (1 + 1e-9)
    assert report.total_shots <= report.baseline.total_shots


def test_fixed_twirling_keeps_all_samples_of_a_call_in_one_job():
    def circuit(x):
        entangled(x)
        return qml.probs(1), qml.expval(Y(0) @ Z(1)), qml.probs([0, 1])

    twirling = {"num_randomizations": 8, "shots_per_randomization": 200}
    with one_job(2, twirling=twirling) as (device, ledger):
        qnode = qml.transforms.split_non_commuting(node(circuit, device, 1000, budget=50_000))
        qml.grad(lambda x: qml.math.sum((1 + qml.math.hstack(qnode(x))) ** 2))(point(2))
    _, _, *of_gradient = ledger.jobs
    assert len(of_gradient) == 2 and sum(map(sum, of_gradient)) <= 50_000
