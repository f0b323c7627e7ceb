"""What the plugins submit: right numbers, few jobs, and no count outside a range."""

from functools import partial

import numpy as np
import pennylane as qml
import pytest
from braket.error_mitigation import Debias
from numpy.testing import assert_allclose
from pennylane import X, Y, Z
from providers import Refused, aqt, braket, ibm, ionq, iqm
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

import pennylane_epsr as pe

pytestmark = pytest.mark.filterwarnings("ignore")

H2, _ = qml.qchem.molecular_hamiltonian(
    qml.qchem.Molecule(["H", "H"], np.array([[0, 0, 0], [0, 0, 1.4]]))
)

WAYS = {
    "diff_method": lambda node: qml.grad(node),
    "transform": lambda node: pe.epsr(node),
    "by_argument": lambda node: qml.grad(pe.by_argument(node)),
}


def hydrogen(x):
    qml.AllSinglesDoubles(x, range(4), np.array([1, 1, 0, 0]), [[0, 2], [1, 3]], [[0, 1, 2, 3]])
    return qml.expval(H2)


def rotations(x):
    for index, angle in enumerate(x[:-1]):
        qml.RY(angle, index % 2)
        qml.CNOT([index % 2, 1 - index % 2])
    qml.CRX(x[-1], [0, 1])
    return qml.expval(Z(0) @ Z(1))


def excitation(t):
    X(0), X(1)
    qml.DoubleExcitation(t, range(4))
    return qml.expval(Z(0))


def evolution(t):
    qml.evolve(0.3 * X(0) + 0.7 * X(1) + 1.1 * X(0) @ X(1), t)
    return qml.expval(Z(0) + Z(1))


def point(size):
    return qml.numpy.array(np.random.default_rng(0).uniform(0.2, 1, size))


def exact(circuit, x):
    plain = qml.QNode(circuit, qml.device("default.qubit"), diff_method=None)
    x, steps = np.array(x), 1e-5 * np.eye(np.size(x)).reshape(-1, *np.shape(x))
    return np.reshape([(plain(x + step) - plain(x - step)) / 2e-5 for step in steps], x.shape)


def node(circuit, device, shots=1000, **options):
    return qml.QNode(circuit, device, diff_method="epsr", shots=shots, gradient_kwargs=options)


def assert_explained(qnode, x, ledger):
    report = pe.explain(qnode)(x)
    counts = ledger.counts
    assert (report.num_jobs, report.num_executions) == (len(ledger.jobs), len(counts))
    assert (report.total_shots, report.min_shots, report.max_shots) == (
        sum(counts),
        min(counts),
        max(counts),
    )


@pytest.mark.parametrize(
    ("provider", "way"), [(braket, "diff_method"), *((ionq, way) for way in WAYS)]
)
def test_a_molecule_takes_at_most_four_jobs(provider, way):
    with provider(4) as (device, ledger):
        found = WAYS[way](node(hydrogen, device))(point(3))
    jobs = ledger.jobs[way != "transform" :]  # without the forward pass
    assert_allclose(found, exact(hydrogen, point(3)), atol=0.03)
    assert 1 < len(jobs) <= 4
    assert sum(map(len, jobs)) <= 60 and sum(map(sum, jobs)) <= 60_000


@pytest.mark.parametrize("provider", [braket, ionq])
def test_one_job_where_weighting_gains_little(provider):
    with provider(2) as (device, ledger):
        found = pe.epsr(node(rotations, device))(point(21))
    assert ledger.jobs == [[1000] * 44]
    assert_explained(node(rotations, device), point(21), ledger)
    assert_allclose(found, exact(rotations, point(21)), atol=0.09)


@pytest.mark.parametrize(("total_shots", "sizes"), [(10**9, [5, 5, 2]), (40, [4, 4, 4])])
def test_batches_are_cut_to_program_sets(total_shots, sizes):
    with braket(2, executables=5, total_shots=total_shots) as (device, ledger):
        qnode = node(rotations, device, shots=10, cones="off", allocation="uniform")
        pe.epsr(qnode)(point(5))
    assert sorted(map(len, ledger.jobs), reverse=True) == sizes
    assert_explained(qnode, point(5), ledger)


def test_other_methods_batches_are_left_as_they_are():
    tapes = [qml.tape.QuantumScript([X(0)], [qml.expval(Z(0))], shots) for shots in (30, 10, 30)]
    with ionq(1) as (device, ledger):
        qml.execute(tapes, device, diff_method="parameter-shift")
    assert ledger.jobs == [[30], [10], [30]]


@pytest.mark.parametrize("executables", [100, None])
@pytest.mark.parametrize(
    ("circuit", "shots"), [(excitation, 200), (excitation, 4000), (evolution, 1000)]
)
def test_the_stated_range_holds(circuit, shots, executables):
    t = qml.numpy.array(0.4)
    with braket(4, (100, 5000), executables) as (device, ledger):
        found = pe.epsr(node(circuit, device, shots))(t)
    assert_explained(node(circuit, device, shots), t, ledger)
    assert (
        sum(ledger.counts)
        <= pe.explain(node(circuit, qml.device("default.qubit"), shots))(t).total_shots
    )
    assert found == pytest.approx(
        exact(circuit, t), abs=(7 if circuit is evolution else 2) / np.sqrt(shots)
    )


def test_a_budget_below_the_range_is_refused_before_the_forward_pass():
    with (
        braket(4, (100, 5000)) as (device, ledger),
        pytest.raises(ValueError, match=r"budget.*at least 100"),
    ):
        qml.grad(node(excitation, device, budget=99))(qml.numpy.array(0.4))
    assert not ledger.jobs


def test_a_small_budget_is_drawn_within_the_range():
    with braket(4, (100, 5000)) as (device, ledger):
        pe.epsr(node(hydrogen, device, budget=1050, seed=0))(point(3))
    assert sum(ledger.counts) == 1000 and len(ledger.jobs) <= 4


@pytest.mark.parametrize(("shots", "paid"), [(200, 0), (4000, 1)])
@pytest.mark.parametrize("provider", [partial(ionq, error_mitigation={"debiasing": False}), ibm])
def test_an_unknown_range_refuses_early_and_can_be_given(provider, shots, paid):
    t = qml.numpy.array(0.4)
    with provider(4, (100, 5000)) as (device, ledger):
        with pytest.raises(Refused, match="shot_range"):
            pe.epsr(node(excitation, device, shots))(t)
        assert len(ledger.jobs) == paid and max(ledger.counts, default=0) < shots
        ledger.jobs.clear()
        pe.epsr(node(excitation, device, shots, shot_range=(100, 5000)))(t)
    assert_explained(node(excitation, device, shots, shot_range=(100, 5000)), t, ledger)


@pytest.mark.parametrize("way", WAYS)
def test_qiskit_remote(way):
    def circuit(x):
        qml.RY(x[0], 0)
        qml.CRX(x[1], [0, 1])
        return qml.expval(Z(1) + 0.5 * Y(1) + 0.2 * Z(0))

    backend = AerSimulator.from_backend(FakeManilaV2(), noise_model=None, seed_simulator=1)
    with ibm(2, backend=backend) as (device, ledger):
        found = WAYS[way](node(circuit, device, 4000))(point(2))
    assert_allclose(found, exact(circuit, point(2)), atol=0.05)
    assert len(ledger.jobs) == 12 + 2 * (way != "transform")


@pytest.mark.parametrize("size", [4, 5, 18])
@pytest.mark.parametrize("is_trainable", [False, True])
def test_ionq_gets_an_evolution_as_one_gate(size, is_trainable):
    hamiltonian = qml.sum(*(0.5 * Z(i) @ Z(i + 1) for i in range(size - 1)), *map(X, range(size)))

    def circuit(t):
        qml.RY(t, 0)
        qml.evolve(hamiltonian, t if is_trainable else 0.3)
        return qml.expval(Z(0))

    t = qml.numpy.array(0.4)
    with ionq(size, simulates=size < 6) as (device, ledger):
        found = qml.grad(node(circuit, device, 4000 if size < 6 else 10))(t)
    assert {tuple(gate["gate"] for gate in own) for own in ledger.payloads} == {("ry", "pauliexp")}
    assert len(ledger.jobs) <= 1 + 4
    if size < 6:
        assert found == pytest.approx(exact(circuit, t), abs=0.15)


def test_ionq_gets_trainable_coefficients_as_one_gate():
    def circuit(c):
        qml.evolve(qml.dot([c, 0.9], [X(0), Z(0)]), 0.8)
        return qml.expval(Z(0))

    with ionq(1) as (device, ledger):
        found = qml.grad(node(circuit, device))(qml.numpy.array(0.4))
    assert {len(own) for own in ledger.payloads} == {1}
    assert found == pytest.approx(-0.799346, abs=0.04)


@pytest.mark.parametrize("shots", [None, 4000])
def test_a_controlled_product_formula_on_brakets_simulator(shots):
    def circuit(t):
        qml.Hadamard(0)
        qml.ctrl(qml.TrotterProduct(X(1) + 0.5 * Z(1) + qml.I(1), t), 0)
        return qml.expval(X(0) + Z(1))

    t = qml.numpy.array(0.4)
    found = qml.grad(node(circuit, qml.device("braket.local.qubit", wires=2), shots))(t)
    assert found == pytest.approx(exact(circuit, t), abs=0.1 if shots else 1e-8)


MEASURED = {
    "probs": lambda: (qml.expval(Z(0)), qml.probs([1])),
    "matrix": lambda: (qml.expval(Z(0) + X(1)), qml.expval(qml.Hermitian(np.ones((2, 2)), 0))),
    "var": lambda: (qml.var(Z(0)), qml.expval(Z(0) @ Z(1))),
}


@pytest.mark.parametrize(
    ("provider", "name"),
    [
        *((own, name) for own in (ibm, partial(braket, executables=None)) for name in MEASURED),
        (ionq, "probs"),
        (ionq, "var"),
    ],
)
def test_explain_and_budget_hold_for_mixed_measurements(provider, name):
    def circuit(t):
        qml.RY(t, 0)
        qml.CNOT([0, 1])
        return MEASURED[name]()

    t = qml.numpy.array(0.4)
    with provider(2) as (device, ledger):
        pe.epsr(node(circuit, device, budget=4000))(t)
    assert_explained(node(circuit, device, budget=4000), t, ledger)
    assert 3800 < sum(ledger.counts) <= 4000


TWIRLS = {
    "off": {},
    "by default": {"is_real": True},
    "gates": {"options": {"twirling": {"enable_gates": True}}},
    "blocks": {"twirling": {"enable_measure": True, "shots_per_randomization": 100}},
    "count": {"twirling": {"enable_gates": True, "num_randomizations": 48}},
}


@pytest.mark.parametrize("name", TWIRLS)
@pytest.mark.parametrize("options", [{}, {"budget": 7000}, {"budget": 1000}, {"budget": 200_001}])
def test_ibm_bills_no_more_than_was_planned(name, options):
    with ibm(4, simulates=False, **TWIRLS[name]) as (device, ledger):
        qnode = node(hydrogen, device, seed=0, **options)
        qml.gradients.param_shift(qnode.update(gradient_kwargs={}))(point(3))
        stock, ledger.jobs = sum(ledger.counts), []
        pe.epsr(qnode)(point(3))
    most = options.get("budget", stock)
    assert 0.9 * most < sum(ledger.counts) <= most
    assert_explained(qnode, point(3), ledger)
    assert f"{stock:,}" in str(pe.explain(qnode)(point(3)))


def test_a_budget_holds_at_one_fixed_count_that_ibm_rounds_up():
    with ibm(4, simulates=False, resilience_level=0) as (device, ledger):
        pe.epsr(node(excitation, device, budget=8000, shot_range=(1000, 1000)))(point(1)[0])
    assert ledger.counts == [1001] * 7


def test_braket_cuts_a_batch_itself():
    with braket(2, executables=10) as (device, ledger):
        found = pe.epsr(node(rotations, device))(point(21))
    assert len(ledger.jobs) == 5
    assert_explained(node(rotations, device), point(21), ledger)
    assert_allclose(found, exact(rotations, point(21)), atol=0.09)


def test_brakets_debiasing_gets_its_least_shots():
    t, chosen = qml.numpy.array(0.4), {"errorMitigation": Debias()}
    with braket(4, executables=None, device_parameters=chosen) as (device, ledger):
        with pytest.raises(ValueError, match=r"budget.*at least 2500"):
            qml.grad(node(excitation, device, 3000, budget=2000))(t)
        assert not ledger.jobs
        found = qml.grad(node(excitation, device, 3000))(t)
    assert min(ledger.counts) == 2500 and sum(ledger.counts) == 5 * 3000
    assert found == pytest.approx(np.sin(0.4), abs=0.05)


def test_a_budget_too_small_for_a_batch_is_refused_before_the_forward_pass():
    def circuit(t):
        qml.RX(np.array([0.1, 0.2, 0.3]), 0)
        qml.RY(t, 0)
        return qml.var(Z(0))

    with braket(1, (100, 5000)) as (device, ledger), pytest.raises(ValueError, match="least 600"):
        qml.jacobian(node(circuit, device, budget=500))(qml.numpy.array(0.4))
    assert not ledger.jobs


@pytest.mark.parametrize(
    ("shots", "debiasing", "least", "most"),
    [(400, None, 1, 499), (1000, None, 500, np.inf), (1000, True, 500, np.inf)],
)
@pytest.mark.parametrize("budget", [None, 5000, 100_000])
def test_ionq_treats_every_circuit_as_the_users_own(shots, debiasing, least, most, budget):
    chosen = None if debiasing is None else {"debiasing": debiasing}
    with ionq(4, simulates=False, error_mitigation=chosen) as (device, ledger):
        pe.epsr(node(hydrogen, device, shots, budget=budget, seed=0))(point(3))
    assert least <= min(ledger.counts) and max(ledger.counts) <= most
    assert sum(ledger.counts) <= (budget or 60 * shots) and len(ledger.jobs) <= 4


def test_without_debiasing_ionq_takes_any_count():
    with ionq(4, simulates=False, error_mitigation={"debiasing": False}) as (device, ledger):
        pe.epsr(node(hydrogen, device))(point(3))
    assert min(ledger.counts) < 500 < max(ledger.counts)


@pytest.mark.parametrize(
    ("name", "options", "is_noisy"),
    [
        ("qiskit.remote", {"backend": FakeManilaV2()}, True),
        ("qiskit.aer", {"backend": FakeManilaV2()}, True),
        ("qiskit.remote", {"backend": AerSimulator()}, False),
        (
            "qiskit.remote",
            {"backend": AerSimulator(), "options": {"simulator": {"noise_model": NoiseModel()}}},
            True,
        ),
    ],
)
def test_noisy_simulators_get_the_cones_of_wires(name, options, is_noisy):
    def circuit(x):
        qml.RY(x[0], 0)
        qml.RZ(x[1], 0)
        return qml.expval(Z(0))

    report = pe.explain(node(circuit, qml.device(name, wires=1, **options)))(point(2))
    assert report.num_executions == (4 if is_noisy else 2)


def commuting_layers(x):
    for wire in range(4):
        qml.RY(x[wire], wire)
    for wire in range(3):
        qml.IsingZZ(x[4 + wire], [wire, wire + 1])
    return qml.expval(Z(0) + 0.4 * Z(3) + 0.7 * X(1))


@pytest.mark.parametrize("provider", [braket, ionq, iqm, partial(ibm, is_real=True)])
def test_a_processor_gets_the_cones_of_wires(provider):
    with provider(4) as (device, _):
        report = pe.explain(node(commuting_layers, device))(point(7))
        bolder = pe.explain(node(commuting_layers, device, cones="commuting"))(point(7))
    assert (report.cones, bolder.cones) == ("wires", "commuting")
    assert f"needs {bolder.saving / report.saving:.3g} times fewer" in " ".join(str(report).split())
    assert 'With cones="commuting"' in str(report) and "With cones" not in str(bolder)


def test_the_plugins_simulators_without_noise_get_commuting_cones():
    with aqt(4) as (remote, _):
        devices = [
            remote,
            qml.device("braket.local.qubit", wires=4),
            qml.device("qiskit.aer", wires=4),
            qml.device("ionq.simulator", wires=4, api_key="none"),
        ]
        reports = [pe.explain(node(commuting_layers, device))(point(7)) for device in devices]
    assert {report.cones for report in reports} == {"commuting"}


@pytest.mark.parametrize("name", ["qiskit.remote", "epsr.ibm"])
@pytest.mark.parametrize(("shots", "budget"), [(1024, None), (1000, 20_000), (1000, None)])
def test_a_fake_backend_gets_the_plan_of_its_processor(name, shots, budget):
    reports = []
    for is_real in (True, False):
        with ibm(4, name=name, is_real=is_real) as (device, _):
            reports.append(
                pe.explain(node(commuting_layers, device, shots, budget=budget))(point(7))
            )
    real, fake = reports
    assert (real.num_executions, real.num_jobs) == (fake.num_executions, fake.num_jobs)
    assert [row.shifts for row in real.rows] == [row.shifts for row in fake.rows]
    # Only the processor rounds 1000 shots up to 1024, under every gradient method.
    is_rounded = shots % 64 and not budget
    assert fake.total_shots == pytest.approx(real.total_shots, rel=0.025 if is_rounded else 1e-3)


@pytest.mark.parametrize("provider", [braket, iqm, partial(ibm, is_real=True, name="epsr.ibm")])
def test_a_processor_refuses_a_dense_evolution_before_any_job(provider):
    def circuit(t):
        qml.evolve(qml.sum(*(Z(k) @ Z(k + 1) for k in range(3)), *map(X, range(4))), t)
        return qml.expval(Z(0))

    with provider(4) as (device, ledger), pytest.raises(ValueError, match="TrotterProduct"):
        qml.grad(node(circuit, device))(qml.numpy.array(0.3))
    assert not ledger.jobs


def test_ionqs_evolution_gets_a_rule_that_holds_for_a_product_formula():
    def circuit(t):
        qml.evolve(Z(0) @ Z(1) + 0.7 * X(0) + 0.4 * X(1), t)
        return qml.expval(Z(0))

    with ionq(2) as (device, _):
        (row,) = pe.explain(node(circuit, device))(0.3).rows
    assert (row.rule, row.bandwidth) == ("band", pytest.approx(4.2))


def deep(weights):
    qml.StronglyEntanglingLayers(weights, range(3))
    return qml.expval(Z(0))


PROVIDERS = {
    "braket": braket,
    "ionq": ionq,
    "ibm": partial(
        ibm, backend=AerSimulator.from_backend(FakeManilaV2(), noise_model=None, seed_simulator=1)
    ),
}


@pytest.mark.parametrize("provider", PROVIDERS)
@pytest.mark.parametrize(
    ("circuit", "x", "limit", "most"),
    [(deep, point(27).reshape(3, 3, 3), 2, 14), (hydrogen, point(3), 1.2, 24)],
    ids=["reverse", "commuting"],
)
def test_longer_circuits_run_on_each_provider(provider, circuit, x, limit, most):
    with PROVIDERS[provider](4) as (device, ledger):
        qnode = node(circuit, device, 4000, max_growth=limit)
        found = pe.epsr(qnode)(x)
    assert_explained(qnode, x, ledger)
    assert len(ledger.counts) <= most and (provider == "ibm" or len(ledger.jobs) <= 4)
    assert_allclose(found, exact(circuit, x), atol=4 / 4000**0.5)


@pytest.mark.parametrize("provider", [braket, ionq, partial(ibm, is_real=True)])
def test_a_training_step_is_explained_and_kept_within_its_budget(provider):
    def circuit(data, x):
        qml.RX(data, 0)
        return rotations(x)

    with provider(2) as (device, ledger):
        qnode = node(circuit, device, 640, budget=16_000, subsample=2, seed=0)
        qnode = qml.transforms.broadcast_expand(qnode)

        def loss(x):
            return qml.math.sum(qnode(np.linspace(0, 1, 5), x))

        report = pe.explain(loss)(point(2))
        assert not ledger.jobs
        qml.grad(loss)(point(2))
    for name, sent in [
        ("num_jobs", len(ledger.jobs)),
        ("num_executions", len(ledger.counts)),
        ("total_shots", sum(ledger.counts)),
    ]:
        assert getattr(report, name) + getattr(report.forward, name) == sent
    assert 15_000 < report.total_shots <= 16_000 and report.num_executions == 12
