"""`input_derivatives`, against backpropagation and closed forms."""

import warnings
from functools import partial

import jax
import numpy as np
import pennylane as qml
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pennylane import X, Y, Z
from support import tensor, to_numpy

import pennylane_epsr as pe
from pennylane_epsr._planner import choose_nodes
from pennylane_epsr._planner.records import Axis, Grid, NodeProblem

WEIGHTS = np.array([0.3, -0.8, 1.1, 0.0])
POINTS = np.linspace(-0.7, 2.0, 12)
PAIRS = np.random.default_rng(0).uniform(-1, 2, (7, 2))
FRAMEWORKS = ["autograd", "torch", "jax", "jit"]


def node(circuit, device="default.qubit", **settings):
    settings = {"diff_method": "epsr"} | settings
    return qml.QNode(circuit, qml.device(device, wires=4, seed=1), **settings)


def layered(encode, measure=lambda: qml.expval(Z(0) @ X(1) + 0.5 * Y(0))):
    def circuit(x, w):
        qml.RY(w[0], 0)
        qml.RX(w[1], 1)
        qml.RZ(w[3], 1)
        encode(x, w)
        qml.CNOT([0, 1])
        qml.RY(w[2], 1)
        qml.RX(0.4, 0)
        return measure()

    return circuit


def twice(x, w):
    qml.RX(x, 0)
    qml.CRY(2 * x + w[3], [0, 1])


def two_inputs(x, w):
    qml.RX(x[0] - x[1], 0)
    qml.IsingXY(0.7 * x[1] + w[0], [0, 1])
    qml.RY(2 * x[0], 1)


ENCODINGS = {
    "slopes and offsets": twice,
    "no common period": lambda x, w: [qml.RX(x, 0), qml.RY(2**0.5 * x, 1), qml.RZ(np.e * x, 0)],
    "close frequencies": lambda x, w: [qml.RX(x, 0), qml.RY((1 + 1e-7) * x, 1)],
    "sparse frequencies": lambda x, w: [qml.RX(x, 0), qml.RY(10 * x, 1)],
    "a generator": lambda x, w: qml.evolve(X(0) @ X(1) + 0.6 * Z(0) + 0.3 * Y(1), x),
    "a product formula": lambda x, w: qml.TrotterProduct(X(0) @ X(1) + 0.6 * Z(0), x, 2),
    "a coefficient": lambda x, w: qml.exp(qml.dot([x, 0.9], [X(0), Z(0)]), -0.8j),
    "a template": lambda x, w: qml.AngleEmbedding(qml.math.stack([x, 2 * x], axis=-1), [0, 1]),
    "several angles": lambda x, w: qml.Rot(x, w[0], -x, 0),
    "an unused input": lambda x, w: None,
}


def by_backpropagation(circuit, point, weights, counts):
    """The derivative at one point, as a tensor that torch can differentiate in the weights."""
    x = torch.tensor(point, dtype=torch.float64, requires_grad=True)
    value = node(circuit, diff_method="backprop")(x, weights)
    for axis, count in enumerate(np.atleast_1d(counts)):
        for _ in range(count):
            slope = torch.autograd.grad(value + 0 * (x**5).sum(), x, create_graph=True)[0]
            value = slope.reshape(-1)[axis]
    return value


def expected(circuit, points, orders):
    """All derivatives, and the gradient of the sum of their squares."""
    weights = torch.tensor(WEIGHTS, requires_grad=True)
    values = torch.stack(
        [torch.stack([by_backpropagation(circuit, p, weights, n) for p in points]) for n in orders]
    )
    loss = (values**2).sum() + 0 * weights.sum()
    return to_numpy(values), to_numpy(torch.autograd.grad(loss, weights)[0])


def measured(u, points, framework="autograd", traces_points=False):
    def loss(weights, x):
        results = u(x, weights)
        return sum(qml.math.sum(result**2) for result in results), results

    weights = tensor(framework, WEIGHTS)
    if framework == "autograd":
        return to_numpy(u(points, weights)), qml.grad(lambda w: loss(w, points)[0])(weights)
    if framework == "torch":
        total, results = loss(weights, torch.tensor(points))
        return to_numpy(torch.stack(results)), to_numpy(torch.autograd.grad(total, weights)[0])
    function = jax.grad(loss, has_aux=True)
    if framework == "jit":
        function = jax.jit(function) if traces_points else partial(_with_constants, function)
    gradient, results = function(weights, points)
    return np.array(results), np.array(gradient)


def _with_constants(function, weights, points):
    return jax.jit(lambda w: function(w, points))(weights)


def assert_right(circuit, points, orders, *how, **settings):
    u = pe.input_derivatives(node(circuit, **settings), orders)
    for value, wanted in zip(
        measured(u, points, *how), expected(circuit, points, orders), strict=True
    ):
        assert_allclose(value, wanted, atol=1e-7 * max(1, np.abs(wanted).max()))


def executions(qnode, function):
    with qml.Tracker(qnode.device) as tracker:
        function()
    return tracker.totals["executions"]


@pytest.mark.parametrize("points", [POINTS[::2], [-3e3, 0.4, 1e4]], ids=["near", "far apart"])
@pytest.mark.parametrize("name", ENCODINGS)
def test_up_to_order_four(name, points):
    points = np.array(points) / (300 if name == "a coefficient" and len(points) == 3 else 1)
    assert_right(layered(ENCODINGS[name]), points, (0, 1, 2, 3, 4))


@pytest.mark.parametrize("framework", FRAMEWORKS)
@pytest.mark.parametrize("name", ["slopes and offsets", "close frequencies"])
def test_each_framework(name, framework):
    assert_right(layered(ENCODINGS[name]), POINTS[:5], (0, 2), framework)


@pytest.mark.parametrize("name", ["slopes and offsets", "close frequencies"])
def test_points_that_have_no_values_yet(name):
    assert_right(layered(ENCODINGS[name]), np.array([0.3, 5e3]), (1, 2), "jit", True)


@pytest.mark.parametrize("count", [1, 2, 7])
@pytest.mark.parametrize("framework", ["autograd", "torch"])
def test_two_inputs(framework, count):
    orders = [(0, 0), (2, 0), (0, 2), (1, 1), (3, 1), (2, 2)]
    assert_right(layered(two_inputs), PAIRS[:count], orders, framework)


@pytest.mark.parametrize("device", ["lightning.qubit", "default.mixed"])
def test_other_devices(device):
    assert_right(layered(twice), POINTS[:4], (0, 1, 2), device=device)


def test_every_way_to_index_the_inputs():
    def results(split, x):
        circuit = layered(lambda x, w: two_inputs(split(x), w))
        return np.array(pe.input_derivatives(node(circuit), [(1, 0), (1, 1)])(x, WEIGHTS))

    for pairs in (PAIRS, PAIRS[:2]):
        plain = results(lambda x: x, pairs)
        for split in (
            lambda x: x.T,
            lambda x: [x[..., 0], x[..., 1]],
            lambda x: [x[:, 0], x[:, 1]],
        ):
            assert_allclose(results(split, pairs), plain, atol=1e-12)
    assert_allclose(results(lambda x: x, PAIRS[1]), plain[:, 1], atol=1e-12)


@pytest.mark.parametrize(
    ("x", "shots"),
    # PennyLane drops the axis of a batch of one under a shot vector, and keeps it otherwise.
    [(0.4, None), ([0.4], None), (POINTS, None), (0.4, (4000, 5000)), (POINTS, (4000, 5000))],
)
def test_results_are_shaped_as_the_qnodes_own(x, shots):
    qnode = node(layered(twice, lambda: [qml.probs([0, 1]), qml.expval(X(1))]), shots=shots)
    own = qnode(np.array(x), WEIGHTS)
    value, slope = pe.input_derivatives(qnode, (0, 1))(x, WEIGHTS)
    assert jax.tree.structure(value) == jax.tree.structure(slope) == jax.tree.structure(own)
    for ours, other, theirs in zip(*map(jax.tree.leaves, (value, slope, own)), strict=True):
        assert np.shape(ours) == np.shape(other) == np.shape(theirs)
        assert_allclose(ours, theirs, atol=0.07 if shots else 1e-12)


def test_input_as_people_type_it():
    circuit = layered(twice)
    u = pe.input_derivatives(node(circuit), 2)
    (wanted,) = u(np.array([0.0, 1.0]), WEIGHTS)
    swapped = pe.input_derivatives(node(lambda w, x: circuit(x, w)), np.array([2]), argnum=1)
    unmarked = pe.input_derivatives(node(circuit, diff_method="parameter-shift"), [2.0])
    for (result,) in [
        u([0, 1], WEIGHTS),
        u(x=(0.0, 1), w=WEIGHTS),
        u(qml.numpy.arange(2), WEIGHTS),
        u(torch.arange(2), WEIGHTS),
        u(np.arange(2.0), torch.tensor(WEIGHTS, dtype=torch.float32, requires_grad=True)),
        swapped(WEIGHTS, np.arange(2)),
        unmarked(jax.numpy.arange(2.0), WEIGHTS),
    ]:
        assert_allclose(to_numpy(result), wanted, atol=2e-5)


def test_single_precision():
    circuit = layered(lambda x, w: [qml.RX(0.1 * k * x + w[0], k % 2) for k in range(1, 5)])
    u = pe.input_derivatives(node(circuit), (0, 1, 2))
    results = u(torch.tensor(POINTS).float(), torch.tensor(WEIGHTS).float().requires_grad_())
    assert_allclose(
        to_numpy(torch.stack(results)), expected(circuit, POINTS, (0, 1, 2))[0], atol=3e-5
    )


@pytest.mark.parametrize("count", [1, 20, 500])
def test_the_cost_does_not_grow_with_the_points(count):
    qnode = node(layered(lambda x, w: [qml.RX(x, 0), qml.RY(x, 1)]), shots=100)
    u = pe.input_derivatives(qnode)
    gradient = qml.grad(lambda w: sum(map(qml.math.sum, u(np.linspace(0, 30, count), w))))
    assert executions(qnode, lambda: gradient(qml.numpy.array(WEIGHTS))) <= 5 * (1 + 2 * 4) * 2


def test_many_inputs_take_nodes_around_each_point():
    def circuit(x):
        for index in range(12):
            qml.RY(x[index], index % 4)
        return qml.expval(qml.prod(*map(Z, range(4))))

    qnode, points = node(circuit), np.random.default_rng(0).uniform(0, 1, (3, 12))
    u = pe.input_derivatives(qnode, 2 * np.eye(12, dtype=int))
    assert executions(qnode, lambda: u(points)) == 3 * 13
    assert_allclose(u(points), [-qnode(points.T)] * 12, atol=1e-12)
    with pytest.raises(ValueError, match=r"12,288 nodes.*RY on wires \[3\] in 12 independent"):
        pe.input_derivatives(qnode, [(1,) * 12])(points)


@pytest.mark.parametrize("options", [{}, {"budget": 20_000}, {"max_growth": 3}, {"max_shift": 2}])
@pytest.mark.parametrize("name", ["slopes and offsets", "a generator"])
def test_explain_prices_the_whole_loss(name, options):
    circuit = layered(ENCODINGS[name], lambda: qml.expval(Z(1)))
    qnode = node(circuit, shots=500, gradient_kwargs=options)
    u = pe.input_derivatives(qnode, (0, 1))

    def loss(weights):
        value, slope = u(POINTS, weights)
        return qml.math.mean((slope + value) ** 2)

    weights = qml.numpy.array(WEIGHTS)
    with qml.Tracker(qnode.device) as tracker, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        report = pe.explain(loss)(weights)
        assert not tracker.totals
        qml.grad(loss)(weights)
    assert report.num_executions + report.forward.num_executions == tracker.totals["executions"]
    assert report.total_shots + report.forward.total_shots == tracker.totals["shots"]
    assert report.total_shots <= options.get("budget", np.inf)


def slope_in_the_input(u, framework):
    x = tensor(framework, POINTS)
    if framework == "torch":
        return torch.autograd.grad(u(x, WEIGHTS)[0].sum(), x)[0]
    gradient = (qml.grad if framework == "autograd" else jax.grad)(lambda x: u(x, WEIGHTS)[0].sum())
    return (jax.jit(gradient) if framework == "jit" else gradient)(x)


@pytest.mark.parametrize("framework", FRAMEWORKS)
@pytest.mark.parametrize("name", ["slopes and offsets", "close frequencies"])
def test_a_result_can_be_differentiated_in_the_input_again(name, framework):
    u = pe.input_derivatives(node(layered(ENCODINGS[name])), (1, 2))
    assert_allclose(to_numpy(slope_in_the_input(u, framework)), u(POINTS, WEIGHTS)[1], atol=1e-9)


def test_a_slope_in_the_input_can_be_trained():
    circuit, weights = layered(twice), torch.tensor(WEIGHTS, requires_grad=True)
    x = torch.tensor(POINTS, requires_grad=True)
    (value,) = pe.input_derivatives(node(circuit), [0])(x, weights)
    (slope,) = torch.autograd.grad(value.sum(), x, create_graph=True)
    (slope**2).sum().backward()
    assert_allclose(weights.grad, expected(circuit, POINTS, [1])[1], atol=1e-10)


NOT_LINEAR = {
    "a tower": lambda x, w: [qml.RY(k * qml.math.arccos(x / 3), k % 2) for k in (1, 2, 3)],
    "a cube": lambda x, w: [qml.RX(x**3, 0), qml.RY(x, 1)],
    "a kink": lambda x, w: [qml.RX(qml.math.abs(x) + w[0], 0), qml.RY(x, 1)],
    "a jump": lambda x, w: qml.RX(x % 1 + w[0], 0),
    "trainable slopes": lambda x, w: [qml.RX(w[k] * x, k % 2) for k in range(4)],
    "a trainable bend": lambda x, w: [qml.RX(x + w[3] * x**2, 0), qml.RY(x, 1)],
    "trainable coefficients": lambda x, w: qml.evolve(qml.dot(w[:2], [X(0), Z(0)]), x),
    "a coefficient and the time": lambda x, w: qml.evolve(qml.dot([x, 1.0], [X(0), Z(0)]), x),
    "a function for one point": lambda x, w: qml.AngleEmbedding(torch.stack([x, x**2]), [0, 1]),
}


@pytest.mark.parametrize("name", NOT_LINEAR)
def test_encodings_that_are_not_linear(name):
    assert_right(layered(NOT_LINEAR[name]), POINTS[::3], (0, 1, 2, 3, 4), "torch")


@pytest.mark.parametrize("how", [["autograd"], ["jax"], ["jit"], ["jit", True]], ids=str)
@pytest.mark.parametrize("name", ["a tower", "trainable slopes"])
def test_such_encodings_in_each_framework(name, how):
    assert_right(layered(NOT_LINEAR[name]), POINTS[::4], (0, 2), *how)


@pytest.mark.parametrize("count", [1, 7])
def test_two_inputs_that_are_mixed(count):
    def encode(x, w):
        qml.RX(x[0] * x[1] + w[3] * x[0], 0)
        qml.RY(qml.math.sin(x[1]), 1)

    assert_right(layered(encode), PAIRS[:count], [(0, 0), (1, 1), (3, 1), (2, 2)], "torch")


@pytest.mark.parametrize("points", [[[0, 0.5], [0.5, 1]], [[0.3, 0.3], [0.3, 0.3]], np.eye(2)])
def test_points_that_form_a_symmetric_matrix(points):
    assert_right(layered(two_inputs), np.array(points, float), [(1, 0), (0, 1)])


def test_more_inputs_than_angles():
    mixture = np.random.default_rng(0).integers(1, 3, (10, 9)).astype(float)

    def circuit(x):
        for index in range(9):
            (qml.RX, qml.RY)[index % 2]((x @ mixture)[..., index], 0)
        return qml.expval(Z(0))

    qnode, points = node(circuit), np.random.default_rng(1).uniform(0, 1, (10, 10))
    u = pe.input_derivatives(qnode, [(4,) + (0,) * 9])
    assert executions(qnode, lambda: u(points)) <= 240


def test_a_weight_that_the_first_point_does_not_use():
    circuit = layered(lambda x, w: [qml.RY(x, 0), qml.RX(x if x < 0.4 else x + w[3], 0)])
    assert_right(circuit, POINTS[::3], (0, 1), "torch")


def test_a_function_for_one_point_with_an_evolution_and_a_measurement():
    def encode(x, w):
        qml.cond(qml.measure(2), qml.RX)(0.3, 0)
        qml.evolve(qml.s_prod(w[0], X(0)), x if x < 0.4 else 2 * x)

    assert_right(layered(encode), POINTS[::4], (0, 1), "torch")


def test_points_that_mix_only_at_the_real_values_under_jit():
    circuit = layered(lambda x, w: qml.RY(x + jax.nn.relu(x.mean() - 2), 0))
    u = pe.input_derivatives(node(circuit), [1])
    with pytest.raises(Exception, match="no derivatives of their own"):
        np.asarray(jax.jit(u)(np.array([2.0, 3, 5]), WEIGHTS))


def test_features_are_not_taken_for_points():
    def circuit(x):
        qml.AngleEmbedding(x, range(3))
        return qml.expval(Z(0))

    with pytest.raises(ValueError, match=r"shape \(3,\) counts as 3 points.*the shape \(\)"):
        pe.input_derivatives(node(circuit), [0])(np.array([0.1, 0.2, 0.3]))


def test_inference_mode():
    circuit = layered(NOT_LINEAR["trainable slopes"])
    wanted = expected(circuit, POINTS[:3], (0, 2))[0]
    with torch.inference_mode():
        u = pe.input_derivatives(node(circuit), (0, 2))
        results = u(torch.tensor(POINTS[:3]), torch.tensor(WEIGHTS))
    assert_allclose(torch.stack(results), wanted, atol=1e-9)


def postselected(x, w):
    twice(x, w)
    qml.measure(0, postselect=1)


@pytest.mark.parametrize(
    ("circuit", "words"),
    [
        (layered(lambda x, w: qml.RX(x, 0) if x < 1 else qml.RY(x, 0)), "other gates"),
        (layered(lambda x, w: qml.RX(x - x.mean(), 0)), "RX on wires"),
        (layered(lambda x, w: [qml.RX(x, 1), qml.RY(x.detach(), 0)]), "RY on wires"),
        (layered(lambda x, w: qml.PauliRot(x, "X" if x < 1 else "Z", 0)), "other gates"),
        (lambda x, w: qml.expval(Z(0) if x < 1 else X(0)), "or measurements"),
        (layered(lambda x, w: qml.RX(x / x.abs().max(), 0)), "RX on wires"),
        (layered(lambda x, w: qml.RX(x + torch.rand(()), 0)), "RX on wires"),
        (layered(lambda x, w: qml.RX(x + torch.ones(12), 0)), "another argument"),
        (layered(lambda x, w: qml.BitFlip(0.3 + 0.01 * x, 0)), "BitFlip"),
        (layered(twice, lambda: qml.var(Z(0))), "qml.var"),
        (layered(twice, qml.state), "not an average"),
        (layered(postselected), "postselection"),
        (lambda x, w: qml.expval(qml.s_prod(x, Z(0))), "enters the measurement"),
    ],
)
def test_other_refusals(circuit, words):
    with pytest.raises(ValueError, match=words):
        measured(pe.input_derivatives(node(circuit)), POINTS, "torch")


def test_a_slope_that_the_function_closes_over():
    scale = torch.tensor(0.7, requires_grad=True)
    u = pe.input_derivatives(node(layered(lambda x, w: [qml.RX(x, 1), qml.RZ(scale * x, 0)])))
    circuit = layered(lambda x, w: [qml.RX(x, 1), qml.RZ(scale * x, 0)])
    ours = u(torch.tensor(POINTS), torch.tensor(WEIGHTS))[2][5]
    wanted = by_backpropagation(circuit, POINTS[5], torch.tensor(WEIGHTS), 2)
    assert_allclose(*(torch.autograd.grad(each, scale)[0] for each in (ours, wanted)), atol=1e-5)


def test_an_offset_that_the_function_closes_over_under_jit():
    def slopes(bend, offset):
        circuit = layered(lambda x, w: [qml.RX(bend(x) + offset, 0), qml.RY(x, 1)])
        return pe.input_derivatives(node(circuit), [1])(POINTS, WEIGHTS)[0]

    for bend in (lambda x: 2 * x, qml.math.abs):
        assert_allclose(jax.jit(partial(slopes, bend))(0.3), slopes(bend, 0.3), atol=1e-10)


def test_transforms_on_the_qnode():
    circuit = layered(twice)
    wanted = expected(circuit, POINTS[:3], (0, 2))[0]
    for transform in (qml.transforms.split_non_commuting, qml.transforms.merge_rotations):
        u = pe.input_derivatives(transform(node(circuit)), (0, 2))
        assert_allclose(u(POINTS[:3], WEIGHTS), wanted, atol=1e-10)
    squared = qml.transform(lambda tape: ([tape], lambda results: results[0] ** 2))
    with pytest.raises(ValueError, match="non-linearly"):
        pe.input_derivatives(squared(node(circuit)))(POINTS, WEIGHTS)


@pytest.mark.parametrize(
    ("orders", "x", "words"),
    [
        ((), 0.1, "`orders`"),
        ((0, (1, 0)), 0.1, "`orders`"),
        ((-1,), 0.1, "`orders`"),
        ((0.5,), 0.1, "`orders`"),
        ((1,), np.ones((3, 2)), r"shape \(3, 2\)"),
        ([(1, 0)], np.ones(3), r"\(2,\) or \(B, 2\)"),
        ((1,), np.ones(0), "is empty"),
        ((1,), [0.1, np.nan], "finite"),
        ((1,), 0.1j, "real number"),
        ((1,), "0.1", "real number"),
    ],
)
def test_bad_input(orders, x, words):
    with pytest.raises(ValueError, match=words):
        pe.input_derivatives(node(layered(twice)), orders)(x, WEIGHTS)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    st.lists(
        st.sampled_from([0.5, 1, 1 + 1e-8, 1.001, 2**0.5, 2, 3, 7.3]), min_size=1, unique=True
    ),
    st.sampled_from([0.0, 1.0, 30.0, 1e5]),
    st.integers(0, 4),
)
def test_nodes_are_right_for_each_wave(frequencies, width, order):
    points, rates = np.linspace(2, 2 + width, 50), np.array([0, *frequencies])
    axis = Axis(max(frequencies), tuple(sorted(frequencies)), (2, 2 + width), None)
    plan = choose_nodes(NodeProblem((axis,), ((order,),), 50, 1e-10, False, False)).layout
    if isinstance(plan, Grid):
        ((centre, scale, fit),) = plan.axes
        weights = fit.weights((points - centre) * scale, order) * scale**order
        result = weights @ np.exp(1j * plan.nodes() * rates)
    else:
        result = plan.weights[0] @ np.exp(1j * (points[:, None, None] + plan.shifts) * rates)
    wanted = (1j * rates) ** order * np.exp(1j * np.outer(points, rates))
    assert_allclose(result, wanted, atol=2e-9 * max(frequencies) ** order)


def test_vmap_over_the_weights():
    u = pe.input_derivatives(node(layered(twice)), [1])
    batch = np.array([WEIGHTS, WEIGHTS + 0.2])
    mapped = jax.vmap(lambda weights: u(POINTS, weights)[0])(batch)
    assert_allclose(mapped, [u(POINTS, weights)[0] for weights in batch], atol=1e-12)


@pytest.mark.parametrize(
    "derivative",
    [
        lambda qnode: lambda x: pe.input_derivatives(qnode, [1])(x)[0],
        lambda qnode: qml.grad(pe.by_argument(qnode)),
        lambda qnode: pe.epsr_derivative(qnode, 1),
        pe.epsr,
        qml.grad,
    ],
)
def test_a_template_that_is_given_a_list_of_angles(derivative):
    def circuit(x):
        qml.AngleEmbedding([x, 2 * x, 0.0], range(3), "Y")
        qml.RX(x, 3)
        return qml.expval(qml.prod(*map(Z, range(4))))

    wanted = -np.sin(0.8) * np.cos(0.8) - 2 * np.cos(0.4) ** 2 * np.sin(0.8)
    assert derivative(node(circuit))(qml.numpy.array(0.4)) == pytest.approx(wanted)


def test_a_list_of_angles_alone_is_shifted_under_shots():
    def circuit(x):
        qml.BasicEntanglerLayers([[x, 0.0]], range(2))
        return qml.expval(Z(0))

    slope = qml.grad(node(circuit, shots=10_000))(qml.numpy.array(0.4))
    assert slope == pytest.approx(-np.sin(0.4), abs=0.03)


def norm(x):
    return qml.math.sqrt(qml.math.sum(x**2))


SQUARE, THREE = [[0.1, 0.2], [0.7, 0.9]], [[0.7, 0.9], [0.1, 0.2], [0.8, 0.6]]

# Functions for one point that take a transposed batch too, but then mean something else.
FOR_ONE_POINT = {
    "offsets of zero": (lambda x, w: x + w, [0.0, 0.0], SQUARE),
    "unequal scales": (lambda x, w: x * w, [1.0, 0.6], SQUARE),
    "a norm that is switched off": (lambda x, w: (x[0] + w[0] * norm(x), x[1]), [0.0, 1.0], THREE),
    "a unit vector": (lambda x, w: w[0] * x / norm(x), [1.0, 1.0], THREE),
    "a branch": (lambda x, w: (x[0] * w[0 if norm(x) < 0.5 else 1], x[1]), [1.0, 2.0], THREE),
}


def two_rotations(angles):
    def circuit(x, w):
        first, second = angles(x, w)
        qml.RY(first, 0)
        qml.RX(second, 1)
        return qml.expval(Z(0) @ Z(1))

    return circuit


@pytest.mark.parametrize("is_closed_over", [False, True])
@pytest.mark.parametrize("name", FOR_ONE_POINT)
def test_a_function_for_one_point_gets_each_points_own_angles(name, is_closed_over):
    angles, weights, points = FOR_ONE_POINT[name]
    w, x = torch.tensor(weights, dtype=float, requires_grad=True), torch.tensor(points, dtype=float)
    circuit = two_rotations(lambda x, given: angles(x, w if is_closed_over else given))
    (ours,) = pe.input_derivatives(node(circuit), [(0, 0)])(x, None if is_closed_over else w)
    wanted = torch.stack([node(circuit, diff_method="backprop")(point, w) for point in x])
    assert_allclose(ours.detach(), wanted.detach(), atol=1e-10)
    assert_allclose(*(torch.autograd.grad(each.sum(), w)[0] for each in (ours, wanted)), atol=1e-9)


def test_compiled_code_refuses_a_condition_on_all_points_at_once():
    circuit = two_rotations(lambda x, w: (jax.numpy.where(norm(x) < 5, 1, 2) * x[0], 0.0))
    u = jax.jit(lambda x: pe.input_derivatives(node(circuit), [(0, 0)])(x, None)[0])
    assert_allclose(u(np.array(THREE)), np.cos(THREE)[:, 0], atol=1e-10)
    with pytest.raises(Exception, match="In a batch, RY"):
        u(4 * np.array(THREE)).block_until_ready()


def test_an_offset_behind_relu_keeps_the_shared_nodes_under_jit():
    def executions(bend):
        qnode = node(layered(lambda x, w: [qml.RY(x + bend(w[0]), k % 2) for k in range(4)]))
        with qml.Tracker(qnode.device) as tracker:
            jax.block_until_ready(
                jax.jit(partial(pe.input_derivatives(qnode, [0]), POINTS))(WEIGHTS)
            )
        return tracker.totals["executions"]

    assert executions(jax.nn.relu) == executions(lambda offset: offset)


def test_a_condition_on_the_whole_batch_before_a_template_is_refused():
    def circuit(x):
        qml.AngleEmbedding(2 * x if norm(x) > 1 else x, range(2))
        return qml.expval(Z(0) @ Z(1))

    with pytest.raises(ValueError, match="In a batch, AngleEmbedding"):
        pe.input_derivatives(node(circuit), [(1, 0)])(np.array(THREE))
