"""The device gets the bill that was planned: under its transforms, and in nested derivatives."""

import jax
import numpy as np
import pennylane as qml
import pytest
import torch
from generator.watching import executions_sent, watch
from numpy.testing import assert_allclose
from pennylane import X, Y, Z
from pennylane.devices.qubit import sampling
from standins import samplings
from support import FRAMEWORKS, jacobian, jacobian_of, nested_hessian, qnode, reference, tensor

import pennylane_epsr as pe

POINT = [0.4, 0.9]


def bill(calls):
    executions = executions_sent([tape for call in calls for tape in call])
    return len(executions), sum(executions)


def reported(report):
    forward = report.forward
    return report.num_executions + forward.num_executions, report.total_shots + forward.total_shots


def extrapolated(device):
    scales, noise = [1, 2, 3], qml.noise
    return noise.mitigate_with_zne(device, scales, noise.fold_global, noise.richardson_extrapolate)


DEVICES = {
    "folded": lambda: extrapolated(qml.device("default.qubit", seed=1)),
    "split": lambda: qml.transforms.split_non_commuting(qml.device("default.qubit", seed=1)),
    "by term": lambda: qml.transforms.split_non_commuting(
        qml.device("default.qubit", seed=1), grouping_strategy=None
    ),
}


def rotation(t):
    qml.RX(t, 0)
    return qml.expval(Z(0))


def uneven(x):
    """One basis has many heavy terms, and the other has one light term."""
    qml.RY(x[0], 0)
    qml.CRX(x[1], [0, 1])
    qml.CNOT([1, 2])
    return qml.expval(Z(0) + Z(1) + Z(2) + Z(0) @ Z(1) + Z(1) @ Z(2) + 0.2 * X(0) @ Y(1))


def test_a_budget_holds_under_noise_folding():
    node = qnode(rotation, DEVICES["folded"](), shots=100, budget=1000)
    calls, report = watch(node.device), pe.explain(node)(0.4)
    assert jacobian("autograd", node, 0.4) == pytest.approx(-np.sin(0.4))
    assert (report.total_shots, report.forward.total_shots) == (999, 300)
    assert (report.baseline.num_executions, report.baseline.total_shots) == (6, 600)
    assert bill(calls) == reported(report)


WAYS = {
    **{name: lambda node, name=name: jacobian(name, node, POINT) for name in FRAMEWORKS[:3]},
    "jit": lambda node: jax.jit(jax.value_and_grad(node))(jax.numpy.array(POINT))[1],
    "by_argument": lambda node: jacobian("autograd", pe.by_argument(node), POINT),
    "transform": lambda node: [node(POINT), pe.epsr(node)(qml.numpy.array(POINT))][1],
}


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("device", DEVICES)
def test_every_entry_keeps_its_budget_under_transforms(device, way):
    node = qnode(uneven, DEVICES[device](), shots=100, budget=6000)
    calls, report = watch(node.device), pe.explain(node)(qml.numpy.array(POINT))
    assert_allclose(WAYS[way](node), reference(uneven, POINT))
    assert 5500 < report.total_shots <= 6000
    assert bill(calls) == reported(report)


@pytest.mark.parametrize("device", DEVICES)
def test_without_a_budget_the_bill_is_at_most_parameter_shifts(device):
    bills = []
    for method in ("epsr", "parameter-shift"):
        node = qml.QNode(uneven, DEVICES[device](), diff_method=method, shots=100)
        calls = watch(node.device)
        assert_allclose(jacobian("autograd", node, POINT), reference(uneven, POINT))
        bills.append(bill(calls))
    assert np.less_equal(*bills).all()


def test_a_budget_that_the_transforms_make_too_small_is_refused():
    node = qnode(rotation, DEVICES["folded"](), shots=100, budget=2)
    calls = watch(node.device)
    with pytest.raises(ValueError, match=r"into up to 3\. .* at least 3 shots"):
        jacobian("autograd", node, 0.4)
    assert bill(calls) == (3, 300)  # the forward pass
    node = qnode(rotation, DEVICES["folded"](), shots=100, budget=3)
    calls = watch(node.device)
    jacobian("autograd", node, 0.4)
    assert bill(calls[1:]) == (3, 3)


def test_a_drawn_budget_holds_for_every_draw_and_is_unbiased():
    node = qnode(uneven, DEVICES["by term"](), shots=100, budget=20)
    calls, draws = watch(node.device), []
    for _ in range(150):
        draws.append(jacobian("autograd", node, POINT))
        assert bill(calls[-1:])[1] <= 20
    errors = abs(np.mean(draws, axis=0) - reference(uneven, POINT))
    assert (errors < 4 * np.std(draws, axis=0) / np.sqrt(150)).all()


def controlled(t):
    qml.Hadamard(0)
    qml.CRX(t, [0, 1])
    return qml.expval(Z(1))


def two_angles(x):
    qml.RY(x[0], 0)
    qml.CRX(x[1], [0, 1])
    return qml.expval(Z(1) @ X(0))


def uneven_gaps(t):
    qml.Hadamard(0)
    qml.OrbitalRotation(t, range(4))
    return qml.expval(Z(2))


@pytest.mark.parametrize("shots", [None, 1000])
@pytest.mark.parametrize("framework", FRAMEWORKS[:3])
@pytest.mark.parametrize(
    ("circuit", "x", "order"),
    [(controlled, 0.4, 2), (controlled, 0.4, 3), (two_angles, POINT, 2), (uneven_gaps, 0.4, 2)],
    ids=["second", "third", "two angles", "four frequencies"],
)
@pytest.mark.slow_for("jax|third-torch")
def test_a_nested_derivative_costs_no_more_than_parameter_shifts(
    circuit, x, order, framework, shots
):
    bills, values = [], []
    for method, count in [("epsr", shots), ("parameter-shift", shots), ("backprop", None)]:
        device = qml.device("default.qubit")
        calls = watch(device) if method != "backprop" else []
        derivative = qml.QNode(circuit, device, diff_method=method, shots=count, max_diff=order)
        for _ in range(order - 1):
            derivative = jacobian_of(framework, derivative)
        values.append(jacobian(framework, derivative, x))
        bills.append(bill(calls))
    assert_allclose(values[0], values[2], atol=1e-7)
    assert np.less_equal(*bills[:2]).all()


@pytest.mark.parametrize("shots", [None, 100])
@pytest.mark.parametrize("framework", ["autograd", "torch"])
def test_a_loss_that_needs_the_first_order_twice_pays_for_it_once(framework, shots):
    def circuit(x):
        qml.Rot(0.0, x[0], 0.6, 0)
        qml.RY(x[1], 0)
        return qml.expval(Z(0))

    bills, values = [], []
    for method, count in [("epsr", shots), ("parameter-shift", shots), ("backprop", None)]:
        device = qml.device("default.qubit")
        calls = watch(device) if method != "backprop" else []
        node = qml.QNode(circuit, device, diff_method=method, shots=count, max_diff=2)
        values.append(nested_hessian(framework, lambda x, f=node: x[0] * f(x), [0.4, 0.9]))
        bills.append(bill(calls))
    assert_allclose(values[0], values[2], atol=1e-9)
    assert np.less_equal(*bills[:2]).all()


def test_a_nested_derivative_of_a_wide_circuit_keeps_its_savings():
    def circuit(x):
        qml.AngleEmbedding(x, range(6), "Y")
        return qml.expval(qml.sum(*map(Z, range(6))))

    node, x = qnode(circuit, shots=100, max_diff=2), np.linspace(0.2, 1, 6)
    calls = watch(node.device)
    assert_allclose(nested_hessian("autograd", node, x), np.diag(-np.cos(x)), atol=1e-10)
    assert bill(calls)[0] <= 7  # parameter-shift takes 79


def residual(node, framework, order=1):
    """A loss with a function and its derivatives up to this order in the first parameter."""

    def loss(x):
        total, derivative = node(x), node
        if framework == "torch":
            value = total
            for _ in range(order):
                value = torch.autograd.grad(value, x, create_graph=True)[0][0]
                total = total + value
            return total**2
        for _ in range(order):
            derivative = lambda y, inner=derivative: jacobian_of(framework, inner)(y)[0]  # noqa: E731
            total = total + derivative(x)
        return total**2

    return loss


@pytest.mark.parametrize("cache", ["auto", False])
@pytest.mark.parametrize("budget", [5, 3000])
@pytest.mark.parametrize("order", [1, 2])
def test_a_torch_loss_with_derivatives_spends_one_budget_for_each_order(order, budget, cache):
    node = qnode(two_angles, shots=100, max_diff=order + 1, budget=budget).update(cache=cache)
    calls, x = watch(node.device), tensor("torch", POINT)
    residual(node, "torch", order)(x).backward()
    assert budget * order < bill(calls[1:])[1] <= budget * (order + 1)
    if budget > 5:  # nothing is drawn
        exact = residual(qml.QNode(two_angles, qml.device("default.qubit")), "torch", order)
        assert_allclose(x.grad, jacobian("torch", exact, POINT))


@pytest.mark.parametrize("cache", ["auto", False])
@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_a_hessian_spends_two_budgets(framework, cache):
    node = qnode(two_angles, shots=100, max_diff=2, budget=3000).update(cache=cache)
    calls = watch(node.device)
    hessian = nested_hessian(framework, lambda x: node(x) ** 2, POINT)
    exact = qml.QNode(two_angles, qml.device("default.qubit"))
    assert_allclose(hessian, nested_hessian("torch", lambda x: exact(x) ** 2, POINT), atol=1e-9)
    assert 3000 < bill(calls)[1] - 200 <= 6000


@pytest.mark.parametrize("options", [{}, {"budget": 3000}])
@pytest.mark.parametrize("framework", FRAMEWORKS[:3])
def test_explain_prices_a_loss_that_takes_derivatives(framework, options):
    node = qnode(two_angles, shots=100, max_diff=2, **options)
    calls, loss = watch(node.device), residual(node, framework)
    report = pe.explain(loss)(tensor(framework, POINT))
    assert not calls and report.saving is None
    assert "takes derivatives itself" in " ".join(str(report).split())
    jacobian(framework, loss, POINT)
    assert bill(calls) == reported(report)
    assert report.num_jobs + report.forward.num_jobs == len(calls)


SUMS = {
    "a sum and a word": lambda: [qml.expval(Z(0) + Z(1)), qml.expval(Z(0) @ Z(1))],
    "two sums": lambda: [qml.expval(Z(0) + X(1)), qml.expval(Z(0) @ Z(1) + X(0))],
    "offsets": lambda: [qml.expval(Z(0) + qml.I(0)), qml.expval(Z(1) + qml.I(1))],
    "nested": lambda: [qml.expval(qml.sum(*(0.5 * (Z(k) - qml.I(k)) for k in (0, 1))))],
    "shared terms": lambda: [qml.expval(0.5 * (Z(0) + X(1)) + 0.4 * (Z(0) + X(0) @ X(1)))],
    "a tiny multiple": lambda: [qml.expval(1e-7 * (X(0) @ X(1) + Z(0)))],
    "a matrix and an offset": lambda: [qml.expval(qml.Projector([1], 1) + 2 * qml.I(1))],
    "a multiple": lambda: [qml.expval(0.5 * (X(0) @ X(1) + Y(0) @ Y(1) + Z(0) @ Z(1)))],
    "a product": lambda: [qml.expval((X(0) + Z(0)) @ (X(1) + Z(1)))],
    "an adjoint": lambda: [qml.expval(qml.adjoint(X(0) @ X(1) + Z(0)))],
    "a variance": lambda: [qml.var(Z(0) + Z(1)), qml.expval(Z(0))],
    "a variance across bases": lambda: [qml.var(Z(0) + X(0) @ Z(1))],
}


@pytest.mark.parametrize("budget", [None, "match", 12_000])
@pytest.mark.parametrize("name", SUMS)
@pytest.mark.parametrize("case", ["readout noise", "all outcomes", "no noise"])
def test_a_simulator_draws_the_reported_shots_for_sums(case, name, budget, monkeypatch):
    device, draws, sample_state = qml.device("default.qubit", wires=2), [], sampling.sample_state
    if case == "readout noise":
        is_any = qml.noise.meas_eq(qml.expval) | qml.noise.meas_eq(qml.var)
        model = qml.NoiseModel({}, {is_any: qml.noise.partial_wires(qml.RX, 0.1)})
        device = qml.add_noise(device, model)

    def counting(state, shots, is_state_batched=False, **options):
        draws.extend([shots] * (len(state) if is_state_batched else 1))
        return sample_state(state, shots, is_state_batched, **options | {"rng": 1})

    def circuit(x):
        qml.RY(x[0], 0)
        qml.CNOT([0, 1])
        qml.RY(x[1], 1)
        return *SUMS[name](), *([qml.probs()] if case == "all outcomes" else [])

    def drawn(node):
        draws.clear()
        qml.grad(lambda x: qml.math.sum(qml.math.hstack(node(x)) ** 2))(x)
        return len(draws), sum(draws)

    monkeypatch.setattr(sampling, "sample_state", counting)
    x, options = qml.numpy.array(POINT), {"budget": budget}
    node = qml.QNode(circuit, device, diff_method="epsr", shots=1000, gradient_kwargs=options)
    report = pe.explain(node)(x)
    assert drawn(node) == reported(report)
    if budget == 12_000:
        assert 0.95 * budget < report.total_shots <= budget
    elif "variance" not in name:  # parameter-shift is wrong for the variance of a sum
        stock = drawn(qml.QNode(circuit, device, diff_method="parameter-shift", shots=1000))
        assert report.total_shots <= report.baseline.total_shots
        assert stock[1] - report.forward.total_shots == report.baseline.total_shots


@pytest.mark.parametrize("budget", [None, "match"])
def test_a_simulator_samples_each_circuit_once_for_a_square(budget):
    def circuit(x):
        qml.RY(x[0], 0)
        qml.CNOT([0, 1])
        qml.RY(x[1], 1)
        return qml.expval(qml.prod(*[Z(0) + X(0) @ X(1) + Z(1) + X(1)] * 2))

    x = qml.numpy.array(POINT)
    with samplings() as drawn:
        found = qml.grad(qnode(circuit, shots=50_000, budget=budget))(x)
    assert drawn == [50_000] * 5
    assert_allclose(found, qml.grad(qnode(circuit))(x), atol=0.05)


def test_a_product_of_many_small_sums_stays_one_term():
    def circuit(x):
        for wire, angle in enumerate(x):
            qml.RY(angle, wire)
        return qml.expval(qml.prod(*(0.5 * (qml.I(wire) + Z(wire)) for wire in range(8))))

    x, node = qml.numpy.linspace(0.2, 0.9, 8), qnode(circuit, shots=20_000)
    calls = watch(node.device)
    found = qml.grad(node)(x)
    assert_allclose(found, -np.tan(x / 2) * np.prod(np.cos(x / 2) ** 2), atol=0.02)
    assert {len(tape.measurements) for tapes in calls for tape in tapes} == {1}
    assert all(tape.measurements[0].obs.pauli_rep is None for tape in calls[-1])


@pytest.mark.parametrize("observable", [lambda: X(0) + Z(0), lambda: np.sqrt(2) * qml.H(0)])
def test_a_simulator_samples_each_circuit_once_for_a_variance_with_a_constant_square(observable):
    def circuit(t):
        qml.RY(t, 0)
        return qml.var(observable())

    with samplings() as drawn:
        found = qml.grad(qnode(circuit, shots=50_000))(qml.numpy.array(0.4))
    assert drawn == [50_000] * 4
    assert found == pytest.approx(-2 * np.cos(0.8), abs=0.05)


@pytest.mark.parametrize("budget", [None, "match"])
def test_terms_that_inner_sums_share_get_parameter_shifts_samples(budget):
    """The simulator samples each half anew, which doubles parameter-shift's shots for a word."""

    def circuit(t):
        qml.RY(t, 0)
        half = 0.5 * (X(0) + Z(0))
        return qml.expval(half + half)

    node, t = qnode(circuit, shots=1000, budget=budget), qml.numpy.array(0.4)
    with samplings() as drawn:
        pe.epsr(node)(t)
    assert drawn == [2000] * 4
    report = pe.explain(node)(t)
    assert report.baseline.total_shots == 8000
    assert report.baseline.noise == pytest.approx(np.sqrt(2 * 4 * 0.25**2 / 1000))
    assert report.noise == pytest.approx(report.baseline.noise)


def test_inner_sums_that_are_measured_as_written_help_both_methods_alike():
    def circuit(t):
        qml.RY(t, 0)
        half = 0.5 * (X(0) + Z(0))
        return qml.expval(half + half)

    readout = {qml.noise.meas_eq(qml.expval): qml.noise.partial_wires(qml.RX, 0.1)}
    device = qml.add_noise(qml.device("default.qubit", wires=1), qml.NoiseModel({}, readout))
    report = pe.explain(qnode(circuit, device, shots=1000))(qml.numpy.array(0.4))
    assert report.total_shots == report.baseline.total_shots == 8000
    assert report.noise == pytest.approx(report.baseline.noise)


def test_explain_takes_a_budget_that_only_its_advice_would_pass():
    def circuit(x):
        qml.RY(x[:, 0], 0)
        qml.CRX(x[:, 1], [0, 1])
        qml.RX(x[:, 2], 1)
        return qml.expval(Z(1))

    node = qml.transforms.broadcast_expand(qnode(circuit, DEVICES["by term"](), 100, budget=5))
    assert pe.explain(node)(qml.numpy.linspace(0.2, 1.4, 15).reshape(5, 3)).total_shots == 5


@pytest.mark.parametrize("scale", [1e-3, 100])
@pytest.mark.parametrize("is_postselected", [False, True], ids=["variance", "postselection"])
def test_the_scale_of_an_observable_changes_no_shots(is_postselected, scale):
    def shots_for(scale):
        def circuit(x):
            qml.RY(x, 0)
            if not is_postselected:
                return qml.var(scale * Z(0))
            qml.CRY(1.2, [0, 1])
            qml.measure(1, postselect=1)
            return qml.expval(scale * qml.Hermitian(np.array([[0.6, 0.8], [0.8, -0.6]]), 0))

        node = qnode(circuit, shots=1000, budget=3000)
        calls = watch(node.device)
        pe.epsr(node)(qml.numpy.array(0.4))
        return sorted(executions_sent(calls[-1]))

    assert_allclose(shots_for(scale), shots_for(1.0), atol=1)


def test_large_trainable_coefficients_leave_a_variances_means_their_share():
    def shots_of_means(scale):
        observable = qml.Hamiltonian([scale, 0.5 * scale], [Z(0), X(0)])
        tape = qml.tape.QuantumScript([qml.RY(0.4, 0)], [qml.var(observable)], shots=1000)
        tapes, _ = pe.epsr(tape, budget=10_000)
        return sum(each.shots.total_shots for each in tapes if each[0].data[0] == 0.4)

    assert shots_of_means(30.0) == pytest.approx(shots_of_means(1.0), rel=0.5)
