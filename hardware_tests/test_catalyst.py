from pathlib import Path

import jax
import numpy as np
import pennylane as qml
import pytest
from numpy.testing import assert_allclose

import pennylane_epsr as pe

POINT = np.array([0.9, 0.4])
EXACT = [-np.sin(0.9) * (1 - np.cos(0.4)) / 2, -(np.sin(0.45) ** 2) * np.sin(0.4)]


def node(shots):
    @qml.qnode(qml.device("lightning.qubit", wires=2, seed=1), shots=shots)
    def circuit(x):
        qml.RY(x[0], 0)
        qml.CRX(x[1], [0, 1])
        return qml.expval(qml.Z(1))

    return circuit


def compiled_shots(function):
    """The shots that the compiled program starts its device with, once for each circuit."""

    def walk(jaxpr):
        for equation in jaxpr.eqns:
            if equation.primitive.name == "device_init":
                yield int(equation.invars[0].val)
            for value in equation.params.values():
                if hasattr(inner := getattr(value, "jaxpr", value), "eqns"):
                    yield from walk(inner)

    return list(walk(function.jaxpr.jaxpr))


def test_without_shots():
    assert_allclose(qml.qjit(pe.epsr(node(None)))(POINT), EXACT, atol=1e-12)


@pytest.mark.parametrize(
    ("options", "each"),
    [
        ({}, 1000),
        ({"budget": 40}, 6),
        ({"budget": 6000 + 5}, 1000),
        ({"budget": 60_000}, 10_000),
    ],
)
def test_it_spends_no_more_than_was_asked(options, each):
    compiled = qml.qjit(pe.epsr(node(1000), **options), seed=1)
    found = compiled(POINT)
    assert set(compiled_shots(compiled)) == {each}
    assert_allclose(found, EXACT, atol=3 / np.sqrt(each))


def test_a_draw_of_circuits_is_refused():
    with pytest.raises(ValueError, match=r"`budget` is 3.*compiled function"):
        qml.qjit(pe.epsr(node(1000), budget=3))(POINT)


def test_the_hessian():
    expected = pe.epsr_hessian(node(None))(POINT)
    assert_allclose(qml.qjit(pe.epsr_hessian(node(None)))(POINT), expected, atol=1e-12)


def test_catalysts_own_gradient_refuses_the_method_by_name():
    with pytest.raises(Exception, match="epsr"):
        qml.qjit(qml.grad(node(None).update(diff_method="epsr")))(POINT)


def test_the_manual_quotes_catalysts_error_beside_the_way_out():
    with pytest.raises(ValueError) as caught:
        jax.grad(qml.qjit(node(None).update(diff_method="epsr")))(POINT)
    limits = (Path(__file__).parents[1] / "docs/limits.md").read_text("utf-8")
    (row,) = (line for line in limits.splitlines() if str(caught.value) in line)
    assert "qml.qjit(pe.epsr(qnode))" in row
