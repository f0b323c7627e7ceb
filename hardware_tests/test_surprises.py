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


@pytest.mark.parametrize("settings", [{"is_real": True}, {}])
@pytest.mark.parametrize("options", [{}, {"budget": 40_000}])
def test_ibm_gets_no_more_than_its_randomisations_hold(settings, options):
    sizes = {"num_randomizations": 16, "shots_per_randomization": 64}
    twirling = sizes if settings else {"enable_gates": True, **sizes}
    with ibm(2, simulates=False, twirling=twirling, **settings) as (device, ledger):
        qnode = node(controlled, device, 1024, **options)
        pe.epsr(qnode)(POINT)
    assert max(ledger.counts) <= 1024 and sum(ledger.counts) <= options.get("budget", 6 * 1024)
    assert_explained(qnode, POINT, ledger)


@pytest.mark.parametrize(
    "scheme", [Debias(), Debias().dict(), {"type": Debias.Type.debias.value}], ids=repr
)
def test_brakets_debiasing_in_the_forms_of_its_schema(scheme):
    with braket(2, device_parameters={"errorMitigation": [scheme]}) as (device, ledger):
        qml.grad(node(controlled, device, 4000))(POINT)
    assert min(ledger.counts) >= 2500


def mixed_counts(x):
    qml.RY(x[0], 0)
    qml.RY(x[1], 1)
    for index in range(6):
        qml.CRX(x[2 + index], [index % 2, 1 - index % 2])
    return qml.expval(Z(0) @ Z(1))


@pytest.mark.parametrize("failing", [[0], [1], [1, 1, 1]])
def test_a_failed_set_that_is_a_call_of_its_own_runs_again(failing):
    with braket(2, executables=20, failing=failing) as (device, ledger):
        found = pe.epsr(node(mixed_counts, device))(point(8))
    assert ledger.calls == [1] * (2 + len(failing))
    assert_explained(node(mixed_counts, device), point(8), ledger)
    assert_allclose(found, exact(mixed_counts, point(8)), atol=0.09)


@pytest.mark.parametrize("retries", [0, 2])
def test_retries_end_at_the_plugins_limit(retries):
    with (
        braket(2, executables=20, failing=[1] * 3, max_retries=retries) as (device, ledger),
        pytest.raises(RuntimeError, match=f"after {retries} retries.*max_retries"),
    ):
        pe.epsr(node(mixed_counts, device))(point(8))
    assert len(ledger.calls) == 2 + retries


def test_one_circuit_of_a_molecule_gets_several_times_the_shots_unless_a_range_is_given():
    device = qml.device("default.qubit")
    assert pe.explain(node(hydrogen, device))(point(3)).max_shots > 5000
    assert pe.explain(node(hydrogen, device, shot_range=(1, 1000)))(point(3)).max_shots <= 1000
