"""Never worse than parameter-shift: the same gates, and no more executions, shots or noise."""

from functools import cache, partial

import jax
import numpy as np
import pennylane as qml
import pytest
from cases import CASES, POINT, STOCK_CASES
from numpy.testing import assert_allclose
from pennylane import X, Y, Z
from pennylane.gradients import param_shift, param_shift_hessian
from standins import Noiseless, gates_of, model_variance
from support import (
    FRAMEWORKS,
    count_circuits,
    gate_counts,
    ising,
    jacobian,
    nested_hessian,
    qnode,
    reference,
    tape_of,
    tensor,
)

import pennylane_epsr as pe

TABLE = CASES | STOCK_CASES
del TABLE["expval-sparse"]  # it takes no shots

# The exceptions in docs/limits.md: the bases in which the unshifted circuit runs as well.
UNSHIFTED_TOO = {("expval-coefficients", "jit"): 2}

# `param_shift(qnode)` leaves the coefficients' derivatives out, and their noise with them.
OTHER_NOISE = {"expval-coefficients"}


# Where parameter-shift raises an error. Any other error fails the test.
ALWAYS_FAILS = """
    evolve evolve-band evolve-matrices evolve-coefficients evolve-hidden evolve-in-product exp
    exp-coefficients exp-time-and-coefficient exp-commuting ctrl ctrl-coefficients adjoint pow root
    custom-other trotter trotter-words trotter-coefficients trotter-wrapped conditional
    postselected postselected-reused postselected-probs postselected-var-sum
    postselected-expval-coefficients var-coefficients
"""
FAILS = dict.fromkeys(ALWAYS_FAILS.split(), FRAMEWORKS) | {
    "special-unitary": ("autograd", "jit"),
    "evolve-words": ("jit",),
    "evolve-wrapped": ("torch", "jax", "jit"),
}

# Where it gives a wrong number.
WRONG = {"commuting", "var-sum"}

# Where `param_shift(qnode)`, which shows the noise, fails though the `diff_method` works. It does
# not see into these decompositions. The other frameworks compare their noise.
TRANSFORM_FAILS = {
    *((name, "jax") for name in ("template", "approx", "approx-adjoint", "special-unitary")),
    *(("unitary", "autograd"), ("unitary", "jax"), ("state", "jax")),
}


@cache
def gradient(name):
    return reference(TABLE[name], POINT)


def sent(method, name, framework):
    """The gradient, and the executions behind it. The forward pass is the first."""
    device = Noiseless()
    options = {"mcm_method": "deferred", "gradient_kwargs": {"fallback_fn": None}}
    node = qml.QNode(TABLE[name], device, diff_method=method, shots=1000, **options)
    return jacobian(framework, node, POINT), device.executions


@pytest.mark.parametrize(
    ("name", "framework"),
    [
        (name, framework)
        for name in TABLE
        for framework in FRAMEWORKS
        if framework not in FAILS.get(name, ()) and name not in WRONG
    ],
)
@pytest.mark.slow
def test_wherever_parameter_shift_is_right(name, framework):
    expected = gradient(name)
    (stock, theirs), (found, ours) = (sent(m, name, framework) for m in ("parameter-shift", "epsr"))
    assert_allclose(stock, expected, atol=1e-6)
    assert_allclose(found, expected, atol=1e-3)
    assert {own.gates for own in ours} <= {own.gates for own in theirs}
    most = len(theirs) + UNSHIFTED_TOO.get((name, framework), 0)
    assert len(ours) <= most and sum(own.shots for own in ours) <= 1000 * most
    point = tensor(framework, POINT)
    # jax.jit takes no shot vector
    if framework != "jit" and name not in OTHER_NOISE and (name, framework) not in TRANSFORM_FAILS:
        their_noise = model_variance(param_shift, TABLE[name], point)
        assert model_variance(pe.epsr, TABLE[name], point) <= 1.001 * their_noise
    if framework == "autograd":
        assert pe.explain(qnode(TABLE[name], shots=1000))(point).saving > 0.999


@pytest.mark.parametrize("name", [*FAILS, *sorted(WRONG)])
@pytest.mark.slow
def test_the_lists_of_exceptions_are_true(name):
    if name in WRONG:
        found, _ = sent("parameter-shift", name, "autograd")
        assert np.abs(found - reference(TABLE[name], POINT)).max() > 1e-4
    for framework in FAILS.get(name, ()):
        with pytest.raises(Exception):  # noqa: B017  (PennyLane and the frameworks raise many kinds)
            sent("parameter-shift", name, framework)
    if name in WRONG or FAILS[name] == FRAMEWORKS:
        assert pe.explain(qnode(TABLE[name], shots=1000))(tensor("autograd", POINT)).saving is None


def then_z(gate):
    def circuit(t):
        gate(t)
        return qml.expval(Z(0))

    return circuit


@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_an_evolution_meets_the_noise_of_its_decomposition(framework):
    damping = qml.noise.partial_wires(qml.AmplitudeDamping, 0.3)
    device = qml.add_noise(
        qml.device("default.mixed"), qml.NoiseModel({qml.noise.op_eq(qml.RX): damping})
    )
    node = qnode(then_z(lambda t: qml.evolve(X(0), t)), device)
    assert node(tensor(framework, 0.6)).item() == pytest.approx(0.553650, abs=1e-6)
    assert jacobian(framework, node, 0.6) == pytest.approx(-1.304855, abs=1e-6)


@pytest.mark.parametrize(
    "constant",
    [
        qml.evolve(ising(3, 0.7), 0.3),
        qml.exp(X(0) + Z(1), -0.3j),
        qml.TrotterProduct(ising(2, 0.7), 0.3),
        qml.ApproxTimeEvolution(ising(2, 0.7), 0.3, 2),
        qml.ctrl(qml.evolve(0.5 * X(1), 0.3), 0),
        qml.prod(qml.evolve(0.5 * X(1), 0.3), Y(0)),
    ],
    ids=lambda op: op.name,
)
def test_constant_gates_stay_untouched(constant):
    tape = qml.tape.QuantumScript(
        [qml.RY(0.4, 0), constant], [qml.expval(Z(0))], trainable_params=[0]
    )
    tapes, _ = pe.epsr(tape)
    assert len(tapes) == 2
    for own in tapes:
        assert own.operations[1].name == constant.name
        qml.assert_equal(constant, own.operations[1])
    device = Noiseless()
    jacobian("autograd", qnode(then_z(lambda t: [qml.RY(t, 0), qml.apply(constant)]), device), 0.4)
    stock = device.preprocess_transforms()([tape])[0][0]
    assert {own.gates for own in device.executions} == {gates_of(stock)}


@pytest.mark.parametrize(
    ("gate", "name"),
    [
        (lambda t: qml.evolve(0.7 * X(0) + Z(0), t), "Evolution"),
        (lambda t: qml.exp(X(0) + Z(0), -1j * t), "Evolution"),
        (lambda t: qml.ApproxTimeEvolution(X(0) * t + Z(0), t, 2), "ApproxTimeEvolution"),
    ],
)
def test_specs_show_pennylanes_gates(gate, name):
    specs = qml.specs(qnode(then_z(gate)), level="gradient")(qml.numpy.array(0.4))
    assert list(gate_counts(specs)) == [name]


def test_specs_show_a_product_formula_as_under_parameter_shift():
    """PennyLane takes it apart into evolutions before 0.46, and then keeps it whole."""
    node = qnode(then_z(lambda t: qml.TrotterProduct(0.7 * X(0) + Z(0), t)))
    ours, stock = (
        gate_counts(qml.specs(each, level="gradient")(qml.numpy.array(0.4)))
        for each in (node, node.update(diff_method="parameter-shift"))
    )
    assert list(ours) == list(stock)


def test_trainable_coefficients_reach_the_device_as_an_evolution():
    device = Noiseless()
    jacobian("autograd", qnode(then_z(lambda c: qml.evolve(X(0) * c + Z(0), 0.8)), device), 0.4)
    assert {own.gates for own in device.executions} == {(("Evolution", (0,)),)}


def test_a_wide_evolution_of_commuting_words_needs_no_matrix():
    def circuit(t):
        qml.evolve(qml.sum(*(X(i) @ X(i + 1) for i in range(15))), 0.2)
        qml.RY(t, 0)
        return qml.expval(Z(0))

    assert jacobian("autograd", qnode(circuit), 0.4) == pytest.approx(-np.cos(0.4) * np.sin(0.4))


@pytest.mark.slow
def test_an_embedding_under_jit_is_turned_only_if_it_must_be():
    def circuit(x):
        qml.AmplitudeEmbedding(x, [0, 1], normalize=True)
        return qml.expval(Z(0) @ Z(1))

    def noise(method):
        node = qml.QNode(
            circuit, qml.device("default.qubit", seed=1), diff_method=method, shots=100
        )
        gradient, x = jax.jit(jax.grad(node)), jax.numpy.array([0.4, 0.5, 0.1, 0.3])
        return np.var([gradient(x) for _ in range(100)], axis=0).sum()

    assert noise("epsr") < 1.5 * noise("parameter-shift")
    zeros = [0.6, 0.0, 0.8, 0.0]
    assert_allclose(jacobian("jit", qnode(circuit), zeros), reference(circuit, zeros), atol=1e-8)


def embedded(weight, data):
    qml.RY(data, 0)
    qml.RX(weight, 0)
    return qml.expval(Z(0)), qml.probs(0)


@pytest.mark.parametrize("jit_inside", [False, True])
def test_a_batch_of_data_under_jit_stays_one_tape(jit_inside):
    node, data = qnode(embedded, broadcast=False), jax.numpy.linspace(0, 1, 64)

    def loss(weight, data):
        mean, probs = node(weight, data)
        return (mean * data).sum() + probs[:, 0].sum()

    def exact(weight, data):
        mean = jax.numpy.cos(weight) * jax.numpy.cos(data)
        return (mean * data).sum() + (1 + mean).sum() / 2

    for argnums, tapes in [(0, 3), ((0, 1), 5)]:
        gradient = (
            jax.grad(jax.jit(loss), argnums) if jit_inside else jax.jit(jax.grad(loss, argnums))
        )
        with qml.Tracker(node.device) as tracker:
            found = np.hstack(jax.tree.leaves(gradient(0.4, data)))
        assert_allclose(
            found, np.hstack(jax.tree.leaves(jax.grad(exact, argnums)(0.4, data))), atol=1e-12
        )
        assert tracker.totals["simulations"] == tapes


@pytest.mark.parametrize("observable", [Z(0), qml.prod(*map(Z, range(6)))], ids=["local", "global"])
@pytest.mark.slow
def test_a_product_formula_is_no_noisier_at_the_same_shots(observable):
    def circuit(t):
        qml.ApproxTimeEvolution(ising(6, 0.7), t, 5)
        qml.StronglyEntanglingLayers(np.ones((2, 6, 3)), range(6))
        return qml.expval(observable)

    t = qml.numpy.array(0.4)
    assert model_variance(pe.epsr, circuit, t) <= 1.001 * model_variance(param_shift, circuit, t)
    assert pe.explain(qnode(circuit, shots=1000))(t).total_shots <= 110 * 1000


@pytest.mark.parametrize("order", [1, 2])
def test_whole_arguments_get_the_shots_to_match(order):
    def circuit(t):
        for _ in range(6):
            qml.RX(t, 0)
        return qml.expval(Z(0))

    t, device = qml.numpy.array(0.3), Noiseless()
    tapes, combine = (param_shift, param_shift_hessian)[order - 1](tape_of(circuit, t))
    theirs = (
        sum(np.sum(combine(list(map(np.array, unit)))) ** 2 for unit in np.eye(len(tapes))) / 1000
    )
    ours = partial(pe.epsr_derivative, order=order)
    # At order 2 the estimate of theirs is cautious: it takes the unshifted circuit as independent.
    assert (0.99, 0.7)[order - 1] * theirs < model_variance(ours, circuit, t) < 1.001 * theirs
    ours(qnode(circuit, device, shots=1000))(t)
    assert len(device.executions) == 2
    assert 2000 < sum(own.shots for own in device.executions) <= 1000 * len(tapes)


@pytest.mark.parametrize("framework", FRAMEWORKS[:3])
def test_a_nested_hessian_meets_the_cache(framework):
    def circuit(x):
        qml.RY(x[0], 0)
        qml.SingleExcitation(x[1], [0, 1])
        return qml.expval(Z(0))

    def circuits(method):
        node = qml.QNode(circuit, qml.device("default.qubit"), diff_method=method, max_diff=2)
        return count_circuits(nested_hessian, node.device, framework, node, [0.4, 0.9])

    assert circuits("epsr") <= circuits("parameter-shift")


def test_a_channels_rule_is_solved_once(monkeypatch):
    from pennylane_epsr._gates.reading import channels

    def circuit(p):
        for wire in range(3):
            X(wire)
            qml.AmplitudeDamping(p, wire)
        return qml.expval(Z(0) + Z(1) + Z(2))

    solved, solve = [], channels.least_absolute
    monkeypatch.setattr(channels, "least_absolute", lambda *a: solved.append(a) or solve(*a))
    for _ in range(2):
        assert jacobian("autograd", qnode(circuit, "default.mixed"), 0.2718) == pytest.approx(6)
    assert len(solved) == 1
