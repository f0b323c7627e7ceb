import jax
import numpy as np
import pennylane as qml
import pytest
import torch
from numpy.testing import assert_allclose
from pennylane import X, Z
from support import (
    FRAMEWORKS,
    XXZ_ANGLES,
    circuits_run,
    count_circuits,
    jacobian,
    nested_hessian,
    qaoa_loops,
    qnode,
    reference,
    tensor,
    xxz,
)

import pennylane_epsr as pe

ANGLES = [0.3, 0.5, 0.7, 0.2]


@pytest.mark.parametrize("framework", FRAMEWORKS)
@pytest.mark.parametrize(("shots", "tolerance"), [(None, 1e-7), (20_000, 0.15)])
@pytest.mark.slow
def test_qaoa_loops(framework, shots, tolerance):
    circuit = qaoa_loops(7)
    node = qml.set_shots(
        pe.by_argument(qml.QNode(circuit, qml.device("default.qubit", seed=1))), shots
    )
    with circuits_run(node.device) as sizes:
        found = jacobian(framework, node, ANGLES)
    assert_allclose(found, reference(circuit, ANGLES), atol=tolerance)
    assert sum(sizes) == 1 + 2 * 32 + 14 + 4  # a term feels 2 gates of the last mixer


def test_gate_by_gate_is_kept_where_cheaper():
    def circuit(t):
        qml.RX(t, 0)
        qml.RY(2**0.5 * t, 0)
        return qml.expval(Z(0))

    node = pe.by_argument(qnode(circuit))
    assert count_circuits(qml.grad(node), node.device, tensor("autograd", 0.4)) == 1 + 4


def test_the_cap_holds_with_a_tight_tol_and_options_survive_update():
    node = pe.by_argument(qnode(qaoa_loops(7), shots=10, tol=1e-10))
    node = node.update(gradient_kwargs={"budget": 5000})
    with qml.Tracker(node.device) as tracker, circuits_run(node.device) as sizes:
        qml.grad(node)(tensor("autograd", ANGLES[:2]))
    assert (sum(sizes), tracker.totals["shots"]) == (1 + 32 + 4, 10 + 5000)


@pytest.mark.parametrize("optimiser", [qml.GradientDescentOptimizer, qml.AdamOptimizer])
def test_optimisers(optimiser):
    circuit, steps = qaoa_loops(4), []
    for node in (pe.by_argument(qnode(circuit)), qml.QNode(circuit, qml.device("default.qubit"))):
        steps.append(np.append(*optimiser(0.1).step_and_cost(node, tensor("autograd", ANGLES))))
    assert_allclose(*steps, atol=1e-8)


def mixed(pair, data, *, scale):
    qml.RX(data, 0)
    for k in range(3):
        qml.RY(scale * pair["a"] / (k + 1), 0)
        qml.CRX(pair["b"][0] * pair["a"], [0, 1])
    return {"z": qml.expval(Z(1)), "x": qml.expval(X(0))}


@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_containers_keywords_and_closures(framework):
    def through(wrap):
        def cost(x):
            node = wrap(qnode(lambda pair, *, scale: mixed(pair, x[3], scale=scale)))
            result = node({"a": x[0], "b": [x[1]]}, scale=x[2])
            return result["z"] + result["x"]

        return jacobian(framework, cost, ANGLES)

    assert_allclose(through(pe.by_argument), through(lambda node: node), atol=1e-8)


def test_data_arguments_cost_nothing_under_jit():
    def circuit(t, data):
        qml.RX(data, 0)
        qml.RY(t, 0)
        return qml.expval(Z(0))

    node = pe.by_argument(qnode(circuit))
    assert count_circuits(lambda: float(jax.jit(jax.grad(node))(0.4, 0.3)), node.device) == 3


@pytest.mark.parametrize("framework", FRAMEWORKS)
@pytest.mark.parametrize("max_diff", [1, 2])
def test_second_derivatives_are_refused(framework, max_diff):
    with pytest.raises(ValueError, match="epsr_hessian"):
        nested_hessian(
            framework, pe.by_argument(qnode(qaoa_loops(3), max_diff=max_diff)), ANGLES[:2]
        )


@pytest.mark.parametrize("start", [np.zeros(8), torch.zeros(8, requires_grad=True)])
@pytest.mark.slow
def test_effective_frequencies_of_xxz(start):
    node = qnode(xxz, shots=10)
    with qml.Tracker(node.device) as tracker:
        found = pe.effective_frequencies(node)(start)
    assert found == [(1, 2), (1, 2, 3, 4)] * 3 + [(1, 2), (1, 2, 4)]
    assert not tracker.totals

    node = pe.by_argument(qnode(xxz), found)
    assert len(pe.explain(node)(XXZ_ANGLES).rows[-1].shifts) == 6
    with circuits_run(node.device) as sizes:
        gradient = jacobian("autograd", node, XXZ_ANGLES)
    assert sum(sizes) == 1 + 4 * 4 + 3 * 8 + 6
    assert_allclose(gradient, reference(xxz, XXZ_ANGLES), atol=1e-8)


def test_effective_frequencies_of_idle_non_linear_and_variance_arguments():
    def circuit(x):
        qml.RZ(x[0], 0)
        qml.RX(x[1] ** 2, 0)
        qml.RY(x[2] * np.pi, 0)
        qml.RY(x[2] * np.pi, 1)
        return qml.var(Z(0) + Z(1))

    found = pe.effective_frequencies(qnode(circuit))(jax.numpy.zeros(3))
    assert found == [(), None, pytest.approx((np.pi, 2 * np.pi))]
    node = pe.by_argument(qnode(circuit), found)
    assert_allclose(jacobian("jit", node, ANGLES[:3]), reference(circuit, ANGLES[:3]), atol=1e-9)


def test_bad_input():
    with pytest.raises(TypeError, match="takes a QNode"):
        pe.by_argument(xxz)
    with pytest.raises(ValueError, match=r"frequencies.*8 trainable.*got 2"):
        jacobian("autograd", pe.by_argument(qnode(xxz), [[1], [2]]), XXZ_ANGLES)
