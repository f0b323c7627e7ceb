"""One budget for a call, a report for a model, and samples drawn by the loss."""

import copy
import warnings

import jax
import numpy as np
import pennylane as qml
import pytest
import torch
from generator.watching import shots_spent, watch
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pennylane import X, Z
from support import FRAMEWORKS, jacobian, nested_hessian, qnode, tensor, to_numpy

import pennylane_epsr as pe
from pennylane_epsr._rules.apportion import sample_weights

DATA = np.random.default_rng(0).uniform(0, 2, (8, 2))
WEIGHTS = np.array([0.3, 0.9, -0.4])
SIZES = np.array([3, 0.1, 0.2, 1, 0.5, 0, 0.3, 0.7])


def classifier(inputs, weights):
    qml.AngleEmbedding(inputs, range(2), "Y")
    qml.RX(weights[0], 0)
    qml.CNOT([0, 1])
    qml.RY(weights[1], 1)
    qml.RX(weights[2], 1)
    return qml.expval(Z(1))


BACKPROP = qml.QNode(classifier, qml.device("default.qubit"))


def loss_of(node, sizes=SIZES, data=DATA):
    def loss(weights):
        outputs = node(data, weights)
        return qml.math.sum(outputs * qml.math.convert_like(sizes, outputs))

    return loss


def executions(calls):
    return sum(tape.batch_size or 1 for call in calls for tape in call)


def spent(calls):
    return shots_spent([tape for call in calls for tape in call])


@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_the_tapes_of_a_call_share_its_budget(framework):
    node = qml.transforms.broadcast_expand(qnode(classifier, shots=10, budget=4800))
    calls, sizes = watch(node.device), np.ones(8)
    gradient = jacobian(framework, loss_of(node, sizes), WEIGHTS)
    assert spent(calls) == 4800 + 80
    assert_allclose(gradient, jacobian("torch", loss_of(BACKPROP, sizes), WEIGHTS))
    assert pe.explain(node)(DATA, qml.numpy.array(WEIGHTS)).total_shots == 4800


@pytest.mark.parametrize("gradient", [qml.jacobian, pe.epsr])
def test_a_tape_gets_its_share_by_its_variance(gradient):
    def circuit(x):
        qml.RY(x, 0)
        return qml.expval(Z(0) + 3 * X(0))

    @qml.transform
    def apart(tape):
        return [
            tape.copy(measurements=[qml.expval(term)]) for term in tape.measurements[0].obs
        ], sum

    node = apart(qnode(circuit, shots=10, budget=800))
    calls = watch(node.device)
    assert gradient(node)(qml.numpy.array(0.4)) == pytest.approx(3 * np.cos(0.4) - np.sin(0.4))
    assert [shots_spent([tape]) for tape in calls[-1]] == [200, 600]


def test_a_budget_too_small_for_all_tapes_is_refused():
    node = qml.transforms.broadcast_expand(qnode(classifier, shots=10, budget=7))
    calls = watch(node.device)
    with pytest.raises(ValueError, match="needs at least 8 shots"):
        jacobian("autograd", loss_of(node), WEIGHTS)
    assert len(calls) == 1  # the forward pass
    node = qml.transforms.broadcast_expand(qnode(classifier, shots=10, budget=8))
    calls = watch(node.device)
    jacobian("autograd", loss_of(node), WEIGHTS)
    assert spent(calls[1:]) == 8


def test_bare_tapes_share_no_budget():
    tape = qml.tape.make_qscript(classifier, shots=10)(DATA[0], WEIGHTS)
    tape.trainable_params = [1, 2, 3]
    assert shots_spent(pe.epsr([tape, tape], budget=600)[0]) == 1200


def dressed(**options):
    torch.manual_seed(0)
    node = qnode(classifier, shots=100, **options)
    layers = [qml.qnn.TorchLayer(node, {"weights": 3}) for _ in range(2)]
    nn = torch.nn
    front = [nn.Linear(2, 2), nn.BatchNorm1d(2), nn.Dropout(0.1), layers[0]]
    model = nn.Sequential(*front, nn.Unflatten(0, (-1, 1)), nn.Linear(1, 2), layers[1])
    return model.double(), node.device  # PennyLane 0.44 cannot sample a state in float32


@pytest.mark.parametrize("options", [{}, {"budget": 4000}, {"subsample": 3}, {"max_growth": 2}])
@pytest.mark.parametrize("is_function", [False, True])
def test_explain_counts_a_torch_model_and_leaves_it_alone(options, is_function):
    (model, device), data = dressed(**options), torch.tensor(DATA)
    calls, before, state = watch(device), copy.deepcopy(model.state_dict()), torch.get_rng_state()
    report = pe.explain((lambda x: model(x).square().sum()) if is_function else model)(data)
    assert not calls and all(weights.grad is None for weights in model.parameters())
    assert all(map(torch.equal, before.values(), model.state_dict().values()))
    assert torch.equal(state, torch.get_rng_state())
    model(data).square().sum().backward()
    for bill, sent in ((report.forward, calls[:2]), (report, calls[2:])):
        assert (bill.num_executions, bill.total_shots) == (executions(sent), spent(sent))
        assert bill.num_jobs == 2


@pytest.mark.parametrize("framework", [*FRAMEWORKS, "vmap"])
def test_explain_counts_a_loss_function(framework):
    node = qnode(classifier, shots=100)
    calls = watch(node.device)

    def constant():
        return float(node(DATA[1], WEIGHTS))

    def loss(weights):
        if framework == "vmap":
            return jax.vmap(node, (0, None))(DATA[:3], weights).sum()
        return node(DATA[0], weights) * node(DATA[:2], 2 * weights)[1] + constant()

    function = jax.jit(loss) if framework == "jit" else loss
    way = "jax" if framework == "vmap" else framework
    report = pe.explain(function)(tensor(way, WEIGHTS))
    assert not calls
    gradient = jacobian(way, function, WEIGHTS)
    assert report.total_shots + report.forward.total_shots == spent(calls)
    assert report.num_jobs + report.forward.num_jobs == len(calls)
    node = qml.set_shots(BACKPROP, None)
    assert_allclose(gradient, jacobian("jax", loss, WEIGHTS))


def test_explain_runs_no_qnode_of_any_method_and_fills_no_cache():
    cache, device = {}, qml.device("default.qubit")
    nodes = [qml.QNode(classifier, device, diff_method=m, cache=cache) for m in ("backprop", None)]
    with qml.Tracker(device) as tracker:
        report = pe.explain(lambda w: nodes[0](DATA[0], w) + nodes[1](DATA[0], WEIGHTS))([0.1] * 3)
    assert (report.num_executions, report.forward.num_executions) == (6, 2)
    assert not tracker.totals and not cache


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (lambda x: x.sum(), "no call of a QNode"),
        (lambda x: qnode(classifier)(DATA[0], x).item(), "could not find a tensor"),
    ],
)
def test_a_model_that_cannot_be_explained(model, words):
    with pytest.raises(ValueError, match=words):
        pe.explain(model)(tensor("torch", WEIGHTS))
    assert np.isfinite(qnode(classifier)(DATA[0], WEIGHTS))


@pytest.mark.parametrize("options", [{}, {"budget": 40}, {"max_growth": 2}])
@pytest.mark.parametrize("measure", [qml.expval, qml.var])
def test_the_noise_is_that_of_the_rows(measure, options):
    def circuit(data, weights):
        qml.StronglyEntanglingLayers(weights, range(2))
        qml.RX(data, 0)
        return measure(Z(0) @ X(1))

    node = qnode(circuit, shots=100, **options)
    report = pe.explain(node)(DATA[:2, 0], qml.numpy.ones((2, 2, 3)))
    assert report.noise == pytest.approx(np.linalg.norm([row.noise for row in report.rows]))
    ratio = report.baseline.total_shots / report.total_shots
    assert report.saving == pytest.approx(ratio * (report.baseline.noise / report.noise) ** 2)
    assert f"{report.noise:.3g}" in str(report)


def test_the_noise_of_trainable_coefficients_is_counted():
    def circuit(x):
        qml.RY(x[0], 0)  # at π/2, each of these terms has the variance 1
        return qml.expval(qml.Hamiltonian([3 * x[1], x[1] + 1], [Z(0), X(1)]))

    node, x = qnode(circuit, shots=100, budget=10**5), qml.numpy.array([np.pi / 2, 0.2])
    spread = np.linalg.norm(np.std([qml.grad(node)(x) for _ in range(150)], axis=0))
    report = pe.explain(node)(x)
    assert report.noise == pytest.approx(spread, rel=0.15)
    assert "Raise the QNode's shots" in " ".join(str(report).split())


def test_explain_reports_a_hessian():
    node, weights = qnode(lambda w: classifier(DATA[0], w), shots=100), qml.numpy.array(WEIGHTS)
    calls, report = watch(node.device), pe.explain(node, order=2)(weights)
    pe.epsr_hessian(node)(weights)
    assert (report.total_shots, report.forward.total_shots) == (spent(calls), 0)
    assert [row.parameter for row in report.rows[:2]] == ["w[0], w[0]", "w[0], w[1]"]
    calls.clear()
    qml.gradients.param_shift_hessian(node)(weights)
    assert report.baseline.num_executions == executions(calls)


@given(st.lists(st.floats(0, 1e3), min_size=2, max_size=12), st.integers(1, 6))
def test_a_draw_takes_its_count_by_size(sizes, count):
    sizes = np.where(np.array(sizes) > 1e-9, sizes, 0)
    weights = sample_weights(sizes, count, np.random.default_rng(0))
    assert np.count_nonzero(weights) == min(count, np.count_nonzero(sizes))
    uncertain = (weights * sizes)[weights > 1 + 1e-9]
    assert_allclose(uncertain, uncertain[:1].repeat(len(uncertain)))
    assert weights @ sizes == pytest.approx(sizes.sum())


@pytest.mark.parametrize("expands", [False, True])
@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_subsample_is_unbiased_also_in_the_inputs(framework, expands):
    node = qnode(classifier, subsample=3)
    node = qml.transforms.broadcast_expand(node) if expands else node
    calls = watch(node.device)

    def gradient_of(node):
        def loss(x):
            return loss_of(node, data=x[3:].reshape(8, 2))(x[:3])

        if framework == "jit":
            return jax.jit(jax.grad(loss))
        return lambda x: jacobian(framework, loss, x)

    x, gradient = np.append(WEIGHTS, DATA), gradient_of(node)
    draws = np.array([gradient(x) for _ in range(20 if expands else 50)])
    forward = 0 if framework == "jit" else 8  # a linear loss needs no results
    assert executions(calls) == len(draws) * (forward + 3 * 10)
    errors = abs(draws.mean(axis=0) - to_numpy(gradient_of(BACKPROP)(x)))
    # An entry that is seldom drawn has no spread to go by, and so gets that of its chance.
    spread = np.maximum(draws.std(axis=0), 0.3)
    assert draws.std(axis=0).max() > 0.05 and (errors < 4 * spread / len(draws) ** 0.5).all()


@pytest.mark.parametrize("options", [{}, {"max_growth": 2, "shots": 100, "budget": 1200}])
@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_subsample_is_exact_where_few_samples_count(framework, options):
    node, sizes = qnode(classifier, subsample=3, **options), SIZES * (SIZES > 0.9)
    calls = watch(node.device)
    gradient = jacobian(framework, loss_of(node, sizes), WEIGHTS)
    assert_allclose(gradient, jacobian("torch", loss_of(BACKPROP, sizes), WEIGHTS))
    assert spent(calls[-1:]) == 1200 if options else executions(calls[-1:]) == 2 * 6


def test_torch_skips_the_samples_without_a_cotangent():
    node = qnode(classifier)
    calls = watch(node.device)
    gradient = jacobian("torch", lambda weights: node(DATA, weights)[5], WEIGHTS)
    assert executions(calls) == 8 + 6
    assert_allclose(gradient, jacobian("torch", lambda w: BACKPROP(DATA[5], w), WEIGHTS))


def test_subsample_follows_the_seed():
    def gradient(seed):
        node = qml.QNode(classifier, qml.device("default.qubit"), diff_method="epsr")
        node = node.update(gradient_kwargs={"subsample": 2, "seed": seed})
        return tuple(jacobian("torch", loss_of(node), WEIGHTS))

    assert gradient(1) == gradient(1) and len(set(map(gradient, range(6)))) > 1


WITHOUT_ONE_COTANGENT = {
    "autograd": lambda node: jacobian("autograd", lambda w: node(DATA, w), WEIGHTS),
    "torch": lambda node: jacobian("torch", lambda w: node(DATA, w), WEIGHTS),
    "jacrev": lambda node: jax.jacrev(lambda w: node(DATA, w) * node(DATA, w).sum())(WEIGHTS),
    "jit": lambda node: jacobian("jit", lambda w: node(DATA, w), WEIGHTS),
    "jacfwd": lambda node: jax.jacfwd(jax.jit(loss_of(node)))(WEIGHTS),
    "jvp": lambda node: jax.jvp(loss_of(node), (WEIGHTS,), (WEIGHTS,))[1],
    "vmap": lambda node: jax.grad(lambda w: jax.vmap(node, (0, None))(DATA, w).sum())(WEIGHTS),
    "vmap of batches": lambda node: jax.grad(
        lambda w: jax.vmap(node, (0, None))(DATA.reshape(2, 4, 2), w).sum()
    )(WEIGHTS),
    "hessian": lambda node: nested_hessian("torch", loss_of(node.update(max_diff=2)), WEIGHTS),
}


@pytest.mark.parametrize("way", WITHOUT_ONE_COTANGENT)
def test_without_a_single_cotangent_the_result_is_exact(way):
    with pytest.warns(UserWarning, match="`subsample` saves nothing") as caught:
        result = WITHOUT_ONE_COTANGENT[way](qnode(classifier, subsample=2))
    (message,) = [str(own.message) for own in caught if "subsample" in str(own.message)]
    assert "first row" not in message
    assert_allclose(result, WITHOUT_ONE_COTANGENT[way](BACKPROP), atol=1e-9)


@pytest.mark.parametrize("framework", ["autograd", "torch"])
def test_a_jacobian_says_that_its_first_row_was_drawn(framework):
    def rows(node):
        losses = [loss_of(lambda _, outputs: outputs, sizes) for sizes in (SIZES, SIZES[::-1] + 1)]

        def both(weights):
            outputs = node(DATA, weights)
            return qml.math.stack([loss(outputs) for loss in losses])

        return jacobian(framework, both, WEIGHTS)

    with pytest.warns(UserWarning, match="first row came from a draw"):
        first, second = rows(qnode(classifier, subsample=2, seed=0))
    exact = rows(BACKPROP)
    assert_allclose(second, exact[1])
    assert not np.allclose(first, exact[0])


def test_nothing_is_drawn_for_a_backward_pass_that_is_differentiated():
    weights = tensor("torch", WEIGHTS)
    slopes = [
        torch.autograd.functional.jvp(lambda w, node=node: node(DATA, w), weights, weights)[1]
        for node in (qnode(classifier, subsample=2), BACKPROP)
    ]
    assert_allclose(*slopes)


def test_jax_refuses_a_second_derivative_beyond_max_diff():
    with pytest.raises(ValueError, match=r"max_diff|do not support JVP"):
        jax.hessian(loss_of(qnode(classifier, subsample=2)))(WEIGHTS)


def test_explain_counts_the_drawn_samples():
    with warnings.catch_warnings(action="error"):
        report = pe.explain(qnode(classifier, shots=10, subsample=3))(
            DATA, qml.numpy.array(WEIGHTS)
        )
    assert (report.num_executions, report.baseline.num_executions) == (18, 48)
    assert "noise that depends on the loss" in " ".join(str(report).split())


def test_the_verdict_does_not_deny_what_subsample_saves():
    node = qnode(lambda data, x: [qml.RX(data, 0), qml.RY(x, 0), qml.expval(Z(0))][-1], shots=10)
    whole, drawn = (
        str(pe.explain(node, subsample=count)(DATA[:, 0], qml.numpy.array(0.4)))
        for count in (None, 2)
    )
    assert whole.startswith("Nothing to gain") and drawn.startswith("For each sample")


@pytest.mark.parametrize("value", [0, -1, 2.5, True, "3", [2, 3]])
def test_subsample_must_be_a_positive_integer(value):
    with pytest.raises(ValueError, match="`subsample` must be a positive integer"):
        qnode(classifier, subsample=value)(DATA, WEIGHTS)


@pytest.mark.parametrize("create_graph", [False, True])
def test_the_rows_of_a_jacobian_share_one_budget(create_graph):
    node, weights = qnode(classifier, shots=10, budget=960), tensor("torch", WEIGHTS)
    calls = watch(node.device)
    rows = torch.autograd.functional.jacobian(lambda w: node(DATA, w), weights, create_graph)
    assert spent(calls) == 80 + 960
    assert_allclose(to_numpy(rows), jacobian("torch", lambda w: BACKPROP(DATA, w), WEIGHTS))


def two_pulls(function, weights):
    _, pull = jax.vjp(function, weights)
    return pull(np.ones(8)), pull(SIZES)


@pytest.mark.filterwarnings("ignore:`subsample` saves nothing")
@pytest.mark.parametrize(
    "rows",
    [
        lambda function: jacobian("torch", function, WEIGHTS),
        lambda function: jacobian("autograd", function, WEIGHTS),
        lambda function: two_pulls(function, WEIGHTS),
        lambda function: jax.jit(lambda weights: two_pulls(function, weights))(WEIGHTS),
    ],
)
def test_a_second_row_under_subsample_is_refused_when_the_budget_is_spent(rows):
    node = qnode(classifier, shots=10, budget=960, subsample=2)
    calls = watch(node.device)
    with pytest.raises(ValueError, match="has spent its `budget`"):
        rows(lambda weights: node(DATA, weights))
    assert spent(calls) <= 80 + 960


def test_a_linearised_function_spends_one_budget():
    node = qnode(classifier, shots=10, budget=960, subsample=2)
    calls = watch(node.device)
    with pytest.warns(UserWarning, match="saves nothing"):
        _, push = jax.linearize(lambda weights: node(DATA, weights), WEIGHTS)
        push(WEIGHTS), push(2 * WEIGHTS)
    assert spent(calls) == 80 + 960


def test_a_quantum_layer_between_classical_layers_is_compared_sample_by_sample():
    def circuit(inputs, weights):
        qml.AngleEmbedding(inputs, range(2))
        qml.StronglyEntanglingLayers(weights, range(2))
        return [qml.expval(Z(0)), qml.expval(Z(1))]

    def model_with(method):
        node = qml.QNode(circuit, qml.device("default.qubit"), diff_method=method, shots=10)
        layer = qml.qnn.TorchLayer(node, {"weights": (4, 2, 3)})
        model = torch.nn.Sequential(torch.nn.Linear(2, 2), layer, torch.nn.Linear(2, 1))
        return model.double(), node.device

    data = torch.tensor(DATA[:3])
    report = pe.explain(model_with("epsr")[0])(data)
    stock, device = model_with("parameter-shift")
    loss, calls = sum(stock(sample).sum() for sample in data), watch(device)
    loss.backward()
    assert report.baseline[:3] == (executions(calls), len(calls), spent(calls))
    text = " ".join(str(report).split())
    assert "one sample at a time" in text and "With max_growth=" in text
