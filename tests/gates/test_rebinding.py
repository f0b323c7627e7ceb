"""A gate that gets new parameters has the batch size of those, and not of its old ones."""

import numpy as np
import pennylane as qml
import pytest
from numpy.testing import assert_allclose
from pennylane import Y, Z
from support import jacobian, nested_hessian, qnode, reference, reference_hessian

DATA = np.array([[0.1, 0.7, 1.2], [0.9, 0.3, 0.5]])


def test_a_wide_multi_rz_with_no_effect():
    def circuit(x):
        qml.RX(x[0], 2)
        qml.RY(0.4, 0)
        qml.MultiRZ(x[1], [3, 0, 1, 2])
        qml.H(2)
        qml.S(0)
        return qml.expval(Z(2) @ Y(0))

    found = jacobian("autograd", qnode(circuit), [0.5, 0.9])
    assert_allclose(found, reference(circuit, [0.5, 0.9]), atol=1e-10)
    assert_allclose(found, 0, atol=1e-12)


def step(time, angle, wires):
    qml.MultiRZ(time * angle, wires)


WIDE_GATES = {
    "plain": lambda t: qml.MultiRZ(t, range(3)),
    "adjoint": lambda t: qml.adjoint(qml.MultiRZ(-t, range(3))),
    "trotterize": lambda t: qml.trotterize(step, n=2, order=1)(1.0, t, wires=range(3)),
}


@pytest.mark.parametrize("name", WIDE_GATES)
def test_a_wide_multi_rz(name):
    def circuit(x):
        qml.RY(x[0], 0)
        WIDE_GATES[name](x[1])
        qml.H(0)
        return qml.expval(Z(0))

    assert_allclose(
        jacobian("autograd", qnode(circuit), [0.5, 0.9]), [0.54551, -0.37555], atol=1e-5
    )


@pytest.mark.parametrize("setting", ["tracker", "cache", "max_diff"])
@pytest.mark.parametrize(
    "embed", [lambda: qml.MultiRZ(DATA[:, 0], range(3)), lambda: qml.IQPEmbedding(DATA, range(3))]
)
def test_a_batch_of_data(embed, setting):
    def circuit(x):
        qml.RY(x[0], 0)
        embed()
        qml.RX(x[1], 0)
        return qml.expval(Z(0))

    node = qnode(circuit, max_diff=1 + (setting == "max_diff")).update(cache=setting != "tracker")
    with qml.Tracker(node.device):
        found = jacobian("autograd", node, [0.5, 0.9])
    assert_allclose(found, reference(circuit, [0.5, 0.9]), atol=1e-10)


def test_a_trainable_batch_that_is_split():
    def circuit(angles):
        qml.RY(0.5, 0)
        qml.MultiRZ(angles, [0, 1])
        return qml.expval(qml.X(0))

    node, point = qnode(circuit, "default.mixed", max_diff=2), np.array([0.3, 0.9, 1.2, 2.0])
    assert_allclose(jacobian("autograd", node, point), np.diag(-np.sin(0.5) * np.sin(point)))
    found = nested_hessian("autograd", lambda x: node(x).sum(), point)
    assert_allclose(found, reference_hessian(circuit, point).sum(axis=0), atol=1e-7)
