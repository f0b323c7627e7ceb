"""A trainable coefficient of exactly 1 keeps its derivative in `qml.dot`."""

import inspect
import pickle

import numpy as np
import pennylane as qml
import pytest
import torch
from numpy.testing import assert_allclose
from pennylane import X, Z
from pennylane.pauli import PauliWord
from scipy.linalg import expm
from support import FRAMEWORKS, call, jacobian, qnode, reference, slope

import pennylane_epsr as pe

START = [1.0, 0.5]
UNWRAPPED = qml.dot.without_epsr


def evolution(c):
    qml.evolve(qml.dot(c, [X(0), Z(0)]), 0.7)
    return qml.expval(Z(0))


@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_a_coefficient_of_one_moves(framework):
    def value(c):
        state = expm(-0.7j * np.array([[c[1], c[0]], [c[0], -c[1]]]))[:, 0]
        return abs(state[0]) ** 2 - abs(state[1]) ** 2

    expected = slope(value, START)
    assert_allclose(expected, [-1.320, 0.1356], atol=5e-4)
    assert_allclose(jacobian(framework, qnode(evolution), START), expected, atol=1e-8)
    assert_allclose(call(framework, pe.epsr(qnode(evolution)), START), expected, atol=1e-8)


USES = {
    "list": lambda c: qml.exp(qml.dot([c[0], c[1]], [X(0), Z(0)]), -0.7j),
    "array of objects": lambda c: qml.evolve(qml.dot(np.array([*c]), [X(0), Z(0)]), 0.7),
    "one term": lambda c: qml.evolve(qml.dot(c[:1], [X(0)]), 0.7),
    "words": lambda c: qml.evolve(qml.dot(c, [PauliWord({0: "X"}), PauliWord({0: "Z"})]), 0.7),
    "inside PennyLane": lambda c: qml.TrotterProduct(qml.Hamiltonian(c, [X(0), Z(0)]), 0.7),
}


@pytest.mark.parametrize("name", USES)
def test_each_way_to_write_the_sum(name):
    def circuit(c):
        USES[name](c)
        return qml.expval(Z(0))

    assert_allclose(
        jacobian("autograd", qnode(circuit), START), reference(circuit, START), atol=1e-8
    )


def test_a_coefficient_of_an_observable():
    def circuit(c):
        qml.RY(0.4, 0)
        return qml.expval(qml.dot(c, [X(0), Z(0)], grouping_type="qwc"))

    assert_allclose(jacobian("torch", qnode(circuit), START), [np.sin(0.4), np.cos(0.4)])


@pytest.mark.parametrize("kind", [list, np.array, qml.numpy.array, torch.tensor])
@pytest.mark.parametrize("options", [{}, {"pauli": True}, {"grouping_type": "qwc"}])
def test_numbers_that_nothing_traces_give_pennylanes_own_sum(kind, options):
    ours, theirs = (dot(kind(START), [X(0), Z(0)], **options) for dot in (qml.dot, UNWRAPPED))
    assert repr(ours) == repr(theirs)


def test_bad_arguments_get_pennylanes_own_errors():
    ones = torch.ones(2, requires_grad=True)
    with pytest.raises(ValueError, match="Number of coefficients"):
        qml.dot(ones, [X(0)])
    with pytest.raises(ValueError, match="must be an Iterable"):
        qml.dot(ones, X(0) + Z(0))


def test_the_wrapper_passes_for_the_function():
    assert inspect.signature(qml.dot) == inspect.signature(UNWRAPPED)
    assert pickle.loads(pickle.dumps(qml.dot)) is qml.dot
