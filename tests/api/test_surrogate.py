"""`surrogate`, against backpropagation and closed forms."""

from functools import partial

import autograd
import jax
import numpy as np
import pennylane as qml
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pennylane import X, Y, Z
from pennylane import math as m
from support import tensor, to_numpy

import pennylane_epsr as pe
from pennylane_epsr._rules import interpolation

WEIGHTS = np.array([0.3, -0.8, 0.7, 0.7, 0.0])
POINTS = np.linspace(-0.8, 0.9, 5)
PAIRS = np.random.default_rng(0).uniform(-0.9, 0.9, (4, 2))


def node(circuit, device=None, **settings):
    device = device or qml.device("default.qubit", seed=1)
    return qml.QNode(circuit, device, **{"diff_method": "epsr"} | settings)


def layered(angles, measure=lambda: qml.expval(Z(0) @ X(1) + 0.5 * Y(0))):
    """A circuit with one rotation for each of the angles, or with the gates that they apply."""

    def circuit(x, w):
        qml.RY(w[0], 0)
        qml.RX(w[1], 1)
        for index, angle in enumerate(angles(x, w)):
            if not isinstance(angle, qml.operation.Operator):
                (qml.RX, qml.RY, qml.RZ)[index % 3](angle, index % 2)
                qml.CNOT([index % 2, 1 - index % 2])
        qml.RY(0.4, 0)
        return measure()

    return circuit


# Each encoding, with the nodes that it may take.
ENCODINGS = {
    "one angle four times": (lambda x, w: [x] * 4, 9),
    "offsets": (lambda x, w: [x + w[2], 2 * x - w[3], x], 9),
    "a tower": (lambda x, w: [k * m.arccos(x) for k in (1, 2, 3, 4)], 21),
    "trainable slopes": (lambda x, w: [w[k] * x + w[4] for k in range(5)], 23),
    "a network": (lambda x, w: [m.tanh(w[k] * x + w[k + 1]) for k in range(3)], 27),
    "a clip": (lambda x, w: [m.clip(x, -0.5, 0.5), x], 9),
    "a step": (lambda x, w: [x + 1.0 * (x > 0.7), x, 1.0 * (x > 0.2)], 27),
    "slopes that agree for now": (lambda x, w: [m.sin(w[2] * x), m.sin(w[3] * x)], 9),
    "a bend that is zero for now": (lambda x, w: [x + w[4] * x**2, x], 9),
    "slopes that are all zero": (lambda x, w: [w[4] * x * k for k in (1, 2, 3, 5)], 23),
    "no common period": (lambda x, w: [x, 2**0.5 * x, np.e * x], 27),
    "a generator": (lambda x, w: [qml.evolve(X(0) @ X(1) + 0.6 * Z(0) + 0.3 * Y(1), x**2)], 9),
    "a template": (lambda x, w: [qml.AngleEmbedding(m.stack([x, x**3], axis=-1), [0, 1])], 9),
    "no input": (lambda x, w: [], 1),
}


def by_torch(u, points, weights, order):
    """All derivatives up to an order along (1, 2, …), and the gradient of their squares."""
    x, w = (torch.tensor(each, requires_grad=True) for each in (points, weights))
    along = torch.arange(1, x.shape[1] + 1) if x.ndim > 1 else None
    values = [u(x, w) + 0 * (x**9).sum()]
    for _ in range(order):
        (slope,) = torch.autograd.grad(values[-1].sum(), x, create_graph=True)
        values.append(slope if along is None else (slope * along).sum(axis=1))
    loss = sum((value**2).sum() / 10**n for n, value in enumerate(values))
    return [*map(to_numpy, values), to_numpy(torch.autograd.grad(loss, w)[0])]


def by_nesting(grad, u):
    """The same up to the second order, for autograd and JAX."""

    def loss(w, x):
        slope = grad(lambda x: u(x, w).sum())
        values = u(x, w), slope(x), grad(lambda x: slope(x).sum())(x)
        return sum((value**2).sum() / 10**n for n, value in enumerate(values))

    return grad(loss)


def assert_as_backpropagation(circuit, points, order=4, device=None):
    ours = by_torch(pe.surrogate(node(circuit, device)), points, WEIGHTS, order)
    wanted = by_torch(node(circuit, device, diff_method="backprop"), points, WEIGHTS, order)
    for value, other in zip(ours, wanted, strict=True):
        assert_allclose(value, other, atol=1e-8 * max(1, np.abs(other).max()))


def executions(qnode, function):
    with qml.Tracker(qnode.device) as tracker:
        function()
    return tracker.totals.get("executions", 0)


@pytest.mark.parametrize("points", [POINTS, 0.0], ids=["batch", "zero"])
@pytest.mark.parametrize("name", ENCODINGS)
def test_up_to_order_four(name, points):
    assert_as_backpropagation(layered(ENCODINGS[name][0]), np.array(points))


@pytest.mark.parametrize("name", ENCODINGS)
def test_the_nodes_of_each_encoding(name):
    angles, most = ENCODINGS[name]
    qnode = node(layered(angles, lambda: qml.expval(Z(0))))
    x, w = (torch.tensor(each, requires_grad=True) for each in (POINTS, WEIGHTS))
    assert executions(qnode, lambda: pe.surrogate(qnode)(x, w)) <= most


@pytest.mark.parametrize(
    "angles",
    [
        lambda x, w: [x[:, 0], x[:, 1], x[:, 0] - 2 * x[:, 1], x[:, 0] + w[2], x[:, 1]],
        lambda x, w: [x[:, 0] * x[:, 1], m.arcsin(x[:, 1]), 2 * m.arcsin(x[:, 1])],
        lambda x, w: [w[k % 5] * x[:, k % 2] + 0.2 * k * x[:, 0] for k in range(7)],
        lambda x, w: [x[:, 0] - x[:, 0].mean(), x[:, 0], x[:, 1]],
        lambda x, w: [qml.AmplitudeEmbedding(x + 1, [2], normalize=True), qml.CNOT([2, 0])],
    ],
    ids=["linear", "products", "trainable", "coupled points", "amplitudes"],
)
def test_two_inputs(angles):
    assert_as_backpropagation(layered(angles), PAIRS)


@pytest.mark.parametrize("name", ["a tower", "trainable slopes"])
def test_a_batch_of_one(name):
    assert_as_backpropagation(layered(ENCODINGS[name][0]), np.array([0.3]))


def test_angles_that_agree_in_value_and_slope_at_the_only_point():
    assert_as_backpropagation(layered(lambda x, w: [x, x + x**2 + x**3]), np.array(0.0))


def test_a_narrow_bump_at_the_only_point():
    circuit = layered(lambda x, w: [x, x + x**2 * m.exp(-((x / 0.003) ** 2))])
    assert_as_backpropagation(circuit, np.array(0.0))


def test_angles_that_agree_only_in_value_at_all_points():
    circuit = layered(lambda x, w: [x, x + m.sin(np.pi * x)])
    assert_as_backpropagation(circuit, np.arange(4.0))


@pytest.mark.parametrize("framework", ["autograd", "jax", "jit"])
@pytest.mark.parametrize("name", ["offsets", "a tower", "trainable slopes", "a network"])
def test_autograd_and_jax(name, framework):
    circuit = layered(ENCODINGS[name][0])
    grad = partial(qml.grad, argnums=0) if framework == "autograd" else jax.grad
    gradient = by_nesting(grad, pe.surrogate(node(circuit)))
    gradient = jax.jit(gradient) if framework == "jit" else gradient
    wanted = by_torch(node(circuit, diff_method="backprop"), POINTS, WEIGHTS, 2)[-1]
    ours = gradient(tensor(framework, WEIGHTS), tensor(framework, POINTS))
    assert_allclose(to_numpy(ours), wanted, atol=1e-8)


def test_vmap_runs_the_nodes_once():
    circuit = layered(ENCODINGS["a tower"][0], lambda: qml.expval(Z(0)))
    qnode = node(circuit)
    curvature = jax.vmap(jax.grad(jax.grad(pe.surrogate(qnode))), (0, None))
    wanted = by_torch(node(circuit, diff_method="backprop"), POINTS, WEIGHTS, 2)[2]
    assert_allclose(curvature(POINTS, WEIGHTS), wanted, atol=1e-9)
    assert executions(qnode, lambda: curvature(POINTS, WEIGHTS)) == 21


@pytest.mark.parametrize("compiled", [jax.jit, jax.vmap])
def test_compiled_code_checks_the_real_points(compiled):
    u = pe.surrogate(node(layered(lambda x, w: [x, x + (x > 10)])))
    slope = compiled(jax.grad(lambda x: u(x, WEIGHTS).sum()))
    assert_allclose(slope(POINTS), by_torch(u, POINTS, WEIGHTS, 1)[1], atol=1e-10)
    with pytest.raises(Exception, match=r"The angle of RY on wires \[1\] does not follow"):
        np.asarray(slope(POINTS + 10))


def rounded(weight):
    return weight + (weight.round() - weight).detach()


@pytest.mark.parametrize(
    "angles",
    [
        lambda x, w: [rounded(w[2]) * x, rounded(w[3] + 1) * x],
        lambda x, w: [w[2].clamp(min=0.7) * x, w[3].clamp(min=0.7) * x],
        lambda x, w: [x, x + w[4].clamp(-1, 0) * x**2],
    ],
)
def test_weights_that_a_small_move_leaves_without_effect(angles):
    assert_as_backpropagation(layered(angles), POINTS, 2)


def test_compiled_code_checks_the_derivative_in_the_weights():
    u = pe.surrogate(node(layered(lambda x, w: [x, x + w[4] * jax.numpy.minimum(x, 0)])))
    with pytest.raises(Exception, match=r"The angle of RY on wires \[1\] does not follow"):
        np.asarray(jax.jit(jax.grad(lambda w, x: u(x, w).sum()))(WEIGHTS, POINTS))


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("name", ["offsets", "trainable slopes"])
def test_evaluation_takes_the_nodes_of_training(name, mode):
    def circuit(inputs, w):
        for angle in ENCODINGS[name][0](inputs[..., 0], w):
            qml.RY(angle, 0)
            qml.RX(0.3, 0)
        return qml.expval(Z(0))

    qnode, x = node(circuit), torch.tensor(POINTS[:, None])
    layer = qml.qnn.TorchLayer(pe.surrogate(qnode), {"w": 5}, {"w": torch.tensor(WEIGHTS)})
    with mode():
        assert executions(qnode, lambda: layer(x)) <= ENCODINGS[name][1]
        assert_allclose(layer(x), qnode(x, layer.w), atol=1e-6)


@pytest.mark.parametrize("framework", ["torch", "jax"])
def test_results_are_of_the_framework_of_the_input(framework):
    qnode = node(single(lambda x: qml.RY(x, 0)))
    x = torch.tensor(POINTS) if framework == "torch" else jax.numpy.array(POINTS)
    for u in (pe.surrogate(qnode), order_zero(qnode)):
        assert qml.math.get_interface(u(x)) == framework


@pytest.mark.parametrize(
    ("angles", "most"),
    [(lambda x, a: [x + a[k] for k in range(5)], 11), (lambda x, a: [x + a[4] * x**2, x], 9)],
)
def test_weights_that_the_function_closes_over_under_autograd(angles, most):
    def loss(wrap, held):
        circuit = layered(lambda x, w: angles(x, held), lambda: qml.expval(Z(0)))
        qnode = node(circuit, diff_method="backprop")
        with qml.Tracker(qnode.device) as tracker:
            value = (wrap(qnode)(POINTS, WEIGHTS) ** 2).sum()
        assert tracker.totals["executions"] <= most
        return value

    ours, wanted = (
        qml.grad(partial(loss, wrap))(qml.numpy.array(WEIGHTS))
        for wrap in (pe.surrogate, lambda qnode: qnode)
    )
    assert_allclose(ours, wanted, atol=1e-9)


@pytest.mark.parametrize("compile", [lambda function: function, jax.jit])
@pytest.mark.parametrize(
    ("angles", "most"),
    [
        (lambda x, a: [x + a[k] for k in range(5)], 11),
        (lambda x, a: [x + a[4] * x**2, x], 9),
        (lambda x, a: [m.sin(a[2] * x), m.sin(a[3] * x)], 9),
    ],
)
def test_weights_that_the_function_closes_over_under_jax(angles, most, compile):
    device = qml.device("default.qubit")

    def loss(wrap, held):
        circuit = layered(lambda x, w: angles(x, held), lambda: qml.expval(Z(0)))
        return (wrap(circuit)(jax.numpy.array(POINTS), WEIGHTS) ** 2).sum()

    ours = partial(loss, lambda circuit: pe.surrogate(node(circuit, device)))
    wanted = partial(loss, partial(node, diff_method="backprop"))
    held = jax.numpy.array(WEIGHTS)
    assert_allclose(compile(jax.grad(ours))(held), jax.grad(wanted)(held), atol=1e-9)
    with qml.Tracker(device) as tracker:
        compile(lambda at: jax.vjp(ours, at)[0])(held).block_until_ready()
    assert tracker.totals["executions"] <= 11 * most


def test_no_circuit_runs_for_a_derivative_in_what_stands_before_the_input():
    qnode = node(layered(ENCODINGS["offsets"][0]))
    scale, w = torch.tensor(0.7, requires_grad=True), torch.tensor(WEIGHTS, requires_grad=True)
    value = pe.surrogate(qnode)(torch.tanh(scale * torch.tensor(POINTS)), w).sum()
    assert executions(qnode, lambda: torch.autograd.grad(value, scale)) == 0


def test_a_weight_in_the_closure_that_comes_from_another_qnode_is_not_paid_for_twice():
    before = node(single(lambda t: qml.RX(t, 0)))

    def loss(wrap, t):
        held = before(t)
        circuit = layered(lambda x, w: [x + held, 2 * x], lambda: qml.expval(Z(0)))
        return (wrap(node(circuit, diff_method="backprop"))(POINTS, WEIGHTS) ** 2).sum()

    start = qml.numpy.array(0.4)
    assert executions(before, lambda: autograd.make_vjp(partial(loss, pe.surrogate))(start)) == 1
    ours, wanted = (qml.grad(partial(loss, wrap))(start) for wrap in (pe.surrogate, lambda q: q))
    assert_allclose(ours, wanted, atol=1e-9)


def test_a_torch_layer_between_classical_layers():
    def circuit(inputs, weights):
        qml.AngleEmbedding(inputs, range(2))
        qml.StronglyEntanglingLayers(weights, range(2))
        return [qml.expval(Z(0)), qml.expval(Z(1))]

    def gradients(qnode):
        torch.manual_seed(0)
        layer = qml.qnn.TorchLayer(qnode, {"weights": (1, 2, 3)})
        model = torch.nn.Sequential(torch.nn.Linear(1, 2), layer, torch.nn.Linear(2, 1)).double()
        x = torch.tensor(POINTS[:, None], requires_grad=True)
        (slope,) = torch.autograd.grad(model(x).sum(), x, create_graph=True)
        (bend,) = torch.autograd.grad(slope.sum(), x, create_graph=True)
        ((bend + model(x)) ** 2).sum().backward()
        return torch.cat([parameter.grad.ravel() for parameter in model.parameters()])

    wanted = gradients(node(circuit, diff_method="backprop"))
    assert_allclose(gradients(pe.surrogate(node(circuit))), wanted, atol=1e-9)


@pytest.mark.parametrize(
    ("angles", "most"),
    [
        (lambda x, a: [a[k] * x for k in range(5)], 23),
        (lambda x, a: [x + a[4] * x**2, x], 9),
        (lambda x, a: [torch.sin(a[2] * x), torch.sin(a[3] * x)], 9),
    ],
)
def test_weights_that_the_function_closes_over(angles, most):
    held = torch.tensor(WEIGHTS, requires_grad=True)
    circuit = layered(lambda x, w: angles(x, held), lambda: qml.expval(Z(0)))
    qnode, x = node(circuit), torch.tensor(POINTS)
    ours, wanted = (
        torch.autograd.grad(u(x, WEIGHTS).square().sum(), held)[0]
        for u in (pe.surrogate(qnode), node(circuit, diff_method="backprop"))
    )
    assert_allclose(ours, wanted, atol=1e-8)
    assert executions(qnode, lambda: pe.surrogate(qnode)(x, WEIGHTS)) <= most


class Clipped(qml.operation.Operation):
    num_wires, num_params = 1, 1

    @staticmethod
    def compute_decomposition(angle, wires):
        return [qml.RY(m.clip(angle, -1, 1), wires)]


def single(gate):
    def circuit(x):
        gate(x)
        return qml.expval(Z(0))

    return circuit


def order_zero(qnode):
    return lambda x: pe.input_derivatives(qnode, [0])(x)[0]


BOTH = pytest.mark.parametrize("wrap", [pe.surrogate, order_zero])


@BOTH
def test_a_gate_that_clips_its_angle(wrap):
    x = np.linspace(0, 0.9, 10)
    assert_allclose(wrap(node(single(lambda x: Clipped(x, 0))))(x), np.cos(x), atol=1e-12)


@BOTH
def test_a_far_step_under_jit(wrap):
    x, u = np.linspace(0, 12, 10), wrap(node(single(lambda x: qml.RY(x + (x > 10), 0))))
    assert_allclose(jax.jit(u)(x), np.cos(x + (x > 10)), atol=1e-12)


@BOTH
@pytest.mark.parametrize("size", [1e-6, 1e-2, 1.0, 1e4, 1e7])
@pytest.mark.parametrize("framework", ["torch", "jax", "jit"])
@pytest.mark.parametrize("name", ["bent", "scaled", "raw"])
def test_single_precision_inputs_of_every_size(wrap, size, framework, name):
    angle = {"bent": lambda x: m.tanh(x / size), "scaled": lambda x: x / size, "raw": lambda x: x}
    x = np.linspace(0, size, 10, dtype=np.float32)
    u = wrap(node(single(lambda x: [qml.RY(angle[name](x), 0) for _ in range(3)])))
    with jax.experimental.disable_x64():
        function = jax.jit(u) if framework == "jit" else u
        value = function(torch.tensor(x) if framework == "torch" else jax.numpy.array(x))
    assert_allclose(value, np.cos(3 * angle[name](x.astype(float))), atol=2e-5)


@BOTH
@pytest.mark.parametrize("error", [lambda angle: 0.05 * angle, lambda angle: 0.1 * (angle > 2)])
def test_noise_that_follows_an_angle_is_refused(wrap, error):
    noise = {qml.noise.op_eq(qml.RX): lambda op, **_: qml.RX(error(op.data[0]), op.wires)}
    qnode = node(single(lambda x: qml.RX(x, 0)))
    device = qml.add_noise(qml.device("default.mixed", wires=1), qml.NoiseModel(noise))
    x = np.linspace(0, 6, 10)
    with pytest.raises(ValueError, match=r"adds RX on wires \[0\], which depends on an encoding"):
        wrap(node(qnode.func, device))(x)
    on_qnode = qml.add_noise(qnode, qml.NoiseModel(noise))
    assert_allclose(pe.surrogate(on_qnode)(x), np.cos(x + error(x)), atol=1e-12)


@BOTH
@pytest.mark.parametrize("scales", [[1, 3], [1, 2, 4]])
@pytest.mark.parametrize("is_noisy", [False, True])
def test_extrapolation_on_the_device(wrap, scales, is_noisy):
    device = qml.device("default.mixed", wires=1)
    folding, extrapolation = qml.noise.fold_global, qml.noise.richardson_extrapolate
    device = qml.noise.mitigate_with_zne(device, scales, folding, extrapolation)
    if is_noisy:
        device = qml.noise.insert(device, qml.AmplitudeDamping, 0.1)
    qnode = node(single(lambda x: [qml.RY(x, 0), qml.RY(-x, 0), qml.RX(x, 0)]), device)
    assert_allclose(wrap(qnode)(POINTS), list(map(qnode, POINTS)), atol=1e-10)


def test_noise_between_gates_that_would_cancel():
    device = qml.noise.insert(qml.device("default.mixed", wires=2), qml.AmplitudeDamping, 0.2)
    circuit = layered(lambda x, w: [qml.RX(x, 0), qml.RX(-x, 0), qml.RY(x, 1)])
    assert_as_backpropagation(circuit, np.array(0.4), 2, device)


@pytest.mark.parametrize(
    "transform",
    [
        qml.transforms.split_non_commuting,
        qml.transforms.broadcast_expand,
        qml.transform(lambda tape: ([tape], lambda results: results[0] ** 2)),
    ],
)
def test_transforms_on_the_qnode(transform):
    circuit = layered(ENCODINGS["offsets"][0])
    wanted = by_torch(transform(node(circuit, diff_method="backprop")), POINTS, WEIGHTS, 2)
    for u in (pe.surrogate(transform(node(circuit))), transform(pe.surrogate(node(circuit)))):
        assert_allclose(by_torch(u, POINTS, WEIGHTS, 2), wanted, atol=1e-9)


@pytest.mark.parametrize(
    ("x", "shots"), [(0.4, None), ([0.4], None), (POINTS, None), (POINTS, (4000, 5000))]
)
def test_results_are_shaped_as_the_qnodes_own(x, shots):
    circuit = layered(lambda x, w: [x, x], lambda: [qml.probs([0, 1]), qml.expval(X(1))])
    qnode = node(circuit, shots=shots)
    theirs, ours = qnode(np.array(x), WEIGHTS), pe.surrogate(qnode)(x, WEIGHTS)
    assert jax.tree.structure(ours) == jax.tree.structure(theirs)
    for value, other in zip(*map(jax.tree.leaves, (ours, theirs)), strict=True):
        assert np.shape(value) == np.shape(other)
        assert_allclose(value, other, atol=0.07 if shots else 1e-12)


def test_plain_numpy_and_inference_mode():
    qnode = node(layered(lambda x, w: [np.arccos(x), np.asarray(x) * w[2]]))
    assert_allclose(pe.surrogate(qnode)(POINTS, WEIGHTS), qnode(POINTS, WEIGHTS), atol=1e-12)
    qnode = node(layered(ENCODINGS["trainable slopes"][0]))
    with torch.inference_mode():
        value = pe.surrogate(qnode)(torch.tensor(POINTS), w=torch.tensor(WEIGHTS))
    assert_allclose(value, qnode(POINTS, WEIGHTS), atol=1e-10)


def test_far_points_without_a_common_period_get_nodes_of_their_own():
    circuit = layered(lambda x, w: [qml.evolve(X(0) @ X(1) + 0.6 * Z(0) + 1e-5 * Y(1), x)])
    assert_as_backpropagation(circuit, np.array([-3e3, 0.4, 1e4]), 2)


def test_an_order_beyond_the_nodes_is_refused(monkeypatch):
    monkeypatch.setattr(interpolation, "HIGHEST_ORDER", 3)
    circuit = layered(ENCODINGS["trainable slopes"][0])
    u = pe.surrogate(node(circuit, gradient_kwargs={"tol": 1.234e-9}))
    with pytest.raises(ValueError, match="only up to the order 3"):
        by_torch(u, POINTS, WEIGHTS, 4)


@pytest.mark.parametrize("options", [{}, {"budget": 20_000}, {"max_growth": 3}])
def test_explain_prices_the_whole_loss(options):
    circuit = layered(ENCODINGS["a tower"][0], lambda: qml.expval(Z(1)))
    qnode = node(circuit, shots=500, gradient_kwargs=options)
    u, x = pe.surrogate(qnode), torch.tensor(POINTS, requires_grad=True)

    def loss(weights):
        value = u(x, weights)
        (slope,) = torch.autograd.grad(value.sum(), x, create_graph=True)
        return ((slope + value) ** 2).mean()

    weights = torch.tensor(WEIGHTS, requires_grad=True)
    with qml.Tracker(qnode.device) as tracker:
        report = pe.explain(loss)(weights)
        assert not tracker.totals
        loss(weights).backward()
    assert report.num_executions + report.forward.num_executions == tracker.totals["executions"]
    assert report.total_shots + report.forward.total_shots == tracker.totals["shots"]
    assert pe.explain(u)(x, weights).forward.num_executions == report.forward.num_executions


def postselected(x, w):
    qml.RX(x, 0)
    qml.measure(0, postselect=1)
    return []


@pytest.mark.parametrize(
    ("circuit", "options", "words"),
    [
        (layered(lambda x, w: [x], lambda: qml.var(Z(0))), {}, "qml.var"),
        (layered(lambda x, w: [x], qml.state), {}, "not an average"),
        (layered(postselected), {}, "postselection"),
        (layered(lambda x, w: [qml.BitFlip(x / 9, 0)]), {}, "BitFlip on wires"),
        (lambda x, w: qml.expval(qml.s_prod(x, Z(0))), {}, "enters the measurement"),
        (layered(lambda x, w: [m.arccos(x + 1)]), {}, r"RX on wires \[0\] is not finite"),
        (layered(lambda x, w: [x]), {"max_shift": 1.0}, "max_shift"),
        (layered(lambda x, w: [m.sin(k * x) for k in range(1, 10)]), {}, r"19,683 nodes.*RX on"),
    ],
)
def test_refusals(circuit, options, words):
    qnode = node(circuit, gradient_kwargs=options)
    with qml.Tracker(qnode.device) as tracker, pytest.raises(ValueError, match=words):
        pe.surrogate(qnode)(torch.tensor(0.4, requires_grad=True), WEIGHTS)
    assert not tracker.totals


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.lists(st.sampled_from([-2, -0.5, 0, 1, 1 + 1e-7, 2**0.5, 3]), min_size=2, max_size=4))
def test_any_multiples_of_one_angle(factors):
    circuit = layered(lambda x, w: [k * m.sin(w[2] * x) + w[3] for k in factors])
    assert_as_backpropagation(circuit, POINTS[:2], 2)
