"""The spare wire that keeps a postselected outcome, if its own wire is used again."""

import numpy as np
import pennylane as qml
import pytest
from numpy.testing import assert_allclose
from support import jacobian, qnode, reference

import pennylane_epsr as pe

POINT = [0.4, 0.9]


def reused(a, b):
    def circuit(x):
        qml.RY(x[0], a)
        qml.CRY(1.0 + x[1], [a, b])
        qml.RX(0.7, b)
        qml.measure(b, postselect=1)
        qml.CRY(x[1], [a, b])
        return qml.expval(qml.Z(a) + qml.X(b))

    return circuit


@pytest.mark.parametrize(
    ("labels", "wires"),
    [
        (np.arange(2), None),
        (np.arange(2)[::-1], None),
        ((np.int64(1), 0), None),
        (("a", 0), None),
        (("a", "b"), ["a", "b", "c"]),
        (("a", "c"), ["a", "b", "c"]),
        ((1, 2), 3),
    ],
)
def test_it_is_no_wire_of_the_circuits(labels, wires):
    node = qnode(reused(*labels), qml.device("default.qubit", wires=wires))
    node, expected = node.update(mcm_method="tree-traversal"), reference(reused(0, 1), POINT)
    assert np.abs(expected).min() > 0.01
    assert_allclose(jacobian("autograd", node, POINT), expected, atol=1e-9)
    assert_allclose(pe.epsr(node)(qml.numpy.array(POINT)), expected, atol=1e-9)


def test_with_no_wire_free_nothing_is_paid_for():
    device = qml.device("default.qubit", wires=["a", "b"])
    node = qnode(reused("a", "b"), device).update(mcm_method="tree-traversal")
    with qml.Tracker(device) as tracker, pytest.raises(ValueError, match=r"'b'.*spare wire"):
        jacobian("autograd", node, POINT)
    assert not tracker.totals
    assert np.isfinite(node(POINT))
