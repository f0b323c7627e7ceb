"""No circuit is left to chance, and no job is refused or lost after others are paid for."""

import numpy as np
import pennylane as qml
import pytest
from braket.device_schema.error_mitigation import Debias
from numpy.testing import assert_allclose
from pennylane import X, Y, Z
from providers import aqt, braket, ibm, ionq, iqm
from test_providers import assert_explained, exact, hydrogen, node, point

import pennylane_epsr as pe

pytestmark = pytest.mark.filterwarnings("ignore")

POINT = qml.numpy.array([1, 0.4])


def controlled(x):
    qml.RY(x[0], 0)
    qml.CRX(x[1], [0, 1])
    return qml.expval(Z(1) + 0.2 * X(0))


@pytest.mark.parametrize(
    ("shots", "least", "most"),
    [((300, 300), 500, np.inf), ((100, 450), 500, np.inf), ((200, 200), 1, 499)],
)
def test_ionq_sees_the_sum_of_a_shot_vector(shots, least, most):
    with ionq(2, samples=True) as (device, ledger):
        qnode = node(controlled, device, shots)
        gradients = np.array([pe.epsr(qnode)(POINT) for _ in range(10)])
        ledger.jobs.clear()
        pe.epsr(qnode)(POINT)
    assert_explained(qnode, POINT, ledger)
    assert least <= min(ledger.counts) and max(ledger.counts) <= most
    assert sum(ledger.counts) <= 6 * sum(shots) and len(ledger.jobs) <= 4
    errors = gradients - exact(controlled, POINT)
    assert np.sqrt(np.mean(errors**2)) < 0.7 / np.sqrt(min(shots))


def test_braket_takes_no_shot_vector_and_gets_each_portion_in_its_range():
    with braket(2, (100, 5000)) as (device, ledger):
        qnode = node(controlled, device, (60, 60))
        found = pe.epsr(qnode)(POINT)
    assert_explained(qnode, POINT, ledger)
    assert sum(ledger.counts) == 12 * 100
    assert_allclose(found, [exact(controlled, POINT)] * 2, atol=0.25)


def test_iqm_gets_at_most_four_jobs():
    rng = np.random.default_rng(0)
    words = [qml.prod(*(rng.choice([X, Y, Z])(wire) for wire in range(3))) for _ in range(20)]
    observable = qml.dot(rng.lognormal(size=20), words)

    def circuit(x):
        for index in range(7):
            qml.CRY(x[index], [index % 3, (index + 1) % 3])
            qml.Hadamard(index % 3)
        return qml.expval(observable)

    with iqm(3) as (device, ledger):
        pe.epsr(node(circuit, device, 200))(point(7))
    assert 1 < len(ledger.jobs) <= 4
    assert_explained(node(circuit, device, 200), point(7), ledger)


def test_aqt_takes_a_job_for_each_circuit_within_a_given_range():
    with aqt(2) as (device, ledger):
        qnode = node(controlled, device, shot_range=(1, 2000))
        pe.epsr(qnode)(POINT)
    assert {len(job) for job in ledger.jobs} == {1}
    assert_explained(qnode, POINT, ledger)


SIZES = {"num_randomizations": 32, "shots_per_randomization": 128}


@pytest.mark.parametrize(
    "settings", [{"is_real": True}, {"is_real": True, "obeys_shots": True}, {}]
)
@pytest.mark.parametrize("shots", [100, 4096, 10_000])
@pytest.mark.parametrize("budget", [None, 20_000, 300_000])
def test_ibm_with_both_sizes_is_asked_for_the_users_shots(settings, shots, budget):
    twirling = SIZES if settings else {"enable_gates": True, **SIZES}
    with ibm(4, simulates=False, twirling=twirling, **settings) as (device, ledger):
        qnode = node(hydrogen, device, shots, budget=budget, seed=0)
        pe.epsr(qnode)(point(3))
    report, counted = pe.explain(qnode)(point(3)), max(4096, shots)
    asked = {round(1 / pub.precision**2) for job in ledger.payloads for pub in job["pubs"]}
    assert asked == {shots}
    assert set(ledger.counts) <= ({shots, shots + 1} if settings.get("obeys_shots") else {4096})
    assert report.num_jobs == len(ledger.jobs) and report.max_shots - counted in (0, 1)
    assert sum(ledger.counts) <= report.total_shots <= (budget or report.baseline.total_shots)
    assert report.total_shots > (budget or 0) - report.max_shots
    assert (
        budget or report.saving < 10
    )  # the shots that may not run are not taken to lower the noise


NO_TWIRLING = {"twirling": {"enable_measure": False, "enable_gates": False}}


@pytest.mark.parametrize("name", ["qiskit.remote", "epsr.ibm"])
@pytest.mark.parametrize("budget", [None, 10_000])
def test_ibm_twirls_at_level_one_even_if_it_is_told_not_to(name, budget):
    with ibm(2, is_real=True, name=name, **NO_TWIRLING) as (device, ledger):
        qnode = node(controlled, device, budget=budget)
        pe.epsr(qnode)(POINT)
    assert sum(ledger.counts) == pe.explain(qnode)(POINT).total_shots <= (budget or np.inf)


@pytest.mark.parametrize("off", [{}, NO_TWIRLING])
def test_ibms_sizes_do_not_matter_without_twirling(off):
    def jobs(sizes):
        options = {"resilience_level": 0, "twirling": off.get("twirling", {}) | sizes}
        with ibm(2, is_real=True, **options) as (device, ledger):
            pe.epsr(node(controlled, device, 5000))(POINT)
        return ledger.jobs

    assert jobs(SIZES) == jobs({})
    assert max(jobs(SIZES))[0] > 4096


@pytest.mark.parametrize(
    "scheme", [Debias(), Debias().dict(), {"type": Debias.Type.debias.value}], ids=repr
)
def test_brakets_debiasing_in_the_forms_of_its_schema(scheme):
    chosen = {"errorMitigation": [scheme]}
    with braket(2, executables=None, device_parameters=chosen) as (device, ledger):
        qml.grad(node(controlled, device, 4000))(POINT)
    assert min(ledger.counts) >= 2500


def test_program_sets_go_without_debiasing_and_keep_their_shots():
    with braket(2, device_parameters={"errorMitigation": [Debias()]}) as (device, ledger):
        pe.epsr(node(controlled, device, 100))(POINT)
    assert sum(ledger.counts) <= 600
    assert_explained(node(controlled, device, 100), POINT, ledger)


@pytest.mark.parametrize("budget", [None, 200_000])
def test_a_shot_vector_whose_sum_is_beyond_the_range_takes_four_jobs(budget):
    with ionq(4, simulates=False, error_mitigation={"debiasing": False}) as (device, ledger):
        qnode = node(hydrogen, device, (1000, 1001), shot_range=(1, 1500), budget=budget)
        pe.epsr(qnode)(point(3))
    assert len(ledger.jobs) <= 4 and max(ledger.counts) <= 1500
    assert_explained(qnode, point(3), ledger)


def test_one_circuit_of_a_molecule_gets_several_times_the_shots_unless_a_range_is_given():
    device = qml.device("default.qubit")
    assert pe.explain(node(hydrogen, device))(point(3)).max_shots > 5000
    assert pe.explain(node(hydrogen, device, shot_range=(1, 1000)))(point(3)).max_shots <= 1000
