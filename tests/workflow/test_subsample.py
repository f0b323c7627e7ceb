"""`subsample` warns where it can save nothing, and keeps no tapes of earlier steps."""

import gc

import jax
import numpy as np
import pennylane as qml
import pytest
import torch
from pennylane import Z
from support import FRAMEWORKS, jacobian, qnode, tensor

DATA = np.linspace(0.2, 1.4, 6)


def rotation(t):
    qml.RX(t, 0)
    return qml.expval(Z(0))


def classifier(data, t):
    qml.RY(data, 0)
    return rotation(t)


@pytest.mark.parametrize("framework", [*FRAMEWORKS[:3], "jax.grad"])
def test_training_keeps_no_tapes_alive(framework):
    def loss(t):
        return (node(DATA, t) ** 2).sum()

    def tapes_after(steps):
        for step in range(steps):
            t = 0.3 + step / 100
            jax.grad(loss)(t) if framework == "jax.grad" else jacobian(framework, loss, t)
        gc.collect()
        return sum(type(item) is qml.tape.QuantumScript for item in gc.get_objects())

    node = qnode(classifier, subsample=2)
    before = tapes_after(3)
    assert tapes_after(10) <= before


def test_subsample_warns_under_create_graph():
    t = tensor("torch", 0.4)
    loss = qnode(classifier, subsample=2)(DATA, t).sum()
    with pytest.warns(UserWarning, match="`subsample` saves nothing.*itself differentiated"):
        (gradient,) = torch.autograd.grad(loss, t, create_graph=True)
    assert gradient.item() == pytest.approx(-np.sin(0.4) * np.cos(DATA).sum())


@pytest.mark.parametrize("compiled", [lambda function: function, jax.jit])
def test_subsample_warns_of_several_rows_through_one_vjp(compiled):
    node = qnode(classifier, subsample=2)

    def rows(t):
        _, pull = jax.vjp(lambda t: node(DATA, t), t)
        return pull(np.ones(6))[0], pull(DATA)[0]

    with pytest.warns(UserWarning, match="`subsample` saves nothing.*Jacobian"):
        _, second = compiled(rows)(0.4)
    assert second == pytest.approx(-np.sin(0.4) * np.cos(DATA) @ DATA)
