"""Every way to take a derivative, on every circuit of the shared table."""

from functools import cache
from itertools import product

import numpy as np
import pytest
from cases import CASES, POINT
from numpy.testing import assert_allclose
from support import (
    FRAMEWORKS,
    call,
    jacobian,
    nested_hessian,
    qnode,
    reference,
    reference_hessian,
    simulated,
)

import pennylane_epsr as pe

# These run in every framework. The other cases take turns, which keeps the suite short.
IN_EVERY_FRAMEWORK = ("non-linear", "evolve-hidden", "exp-time-and-coefficient", "var-coefficients")


def cases(frameworks=FRAMEWORKS, turn=None, everywhere=IN_EVERY_FRAMEWORK):
    pairs = [
        (name, framework)
        for (row, name), (column, framework) in product(enumerate(CASES), enumerate(frameworks))
        if turn is None or name in everywhere or (row + turn) % len(frameworks) == column
        # PennyLane cannot pass a sparse observable through jax.jit, whatever the gradient method.
        if (name, framework) != ("expval-sparse", "jit")
    ]
    return pytest.mark.parametrize(("name", "framework"), pairs)


@cache
def gradient(name):
    expected = reference(CASES[name], POINT)
    assert np.abs(expected).max() > 1e-3
    return expected


@cache
def hessian(name):
    return reference_hessian(CASES[name], POINT)


@cases()
@pytest.mark.slow_for("special-unitary-j")
@pytest.mark.needs("traced coefficients in TrotterProduct", cases="trotter-coefficients-jit")
def test_diff_method(name, framework):
    circuit = qnode(CASES[name])
    assert_allclose(call(framework, circuit, POINT), simulated(CASES[name])(np.array(POINT)))
    assert_allclose(jacobian(framework, circuit, POINT), gradient(name), atol=1e-8)


@cases(turn=0)
@pytest.mark.slow
def test_transform_of_a_qnode(name, framework):
    assert_allclose(call(framework, pe.epsr(qnode(CASES[name])), POINT), gradient(name), atol=1e-8)


@cases(turn=1)
@pytest.mark.slow
def test_by_argument(name, framework):
    circuit = pe.by_argument(qnode(CASES[name]))
    assert_allclose(jacobian(framework, circuit, POINT), gradient(name), atol=1e-8)


@cases(turn=2)
@pytest.mark.needs("traced coefficients in TrotterProduct", cases="trotter-coefficients-jit")
@pytest.mark.slow
def test_hessian(name, framework):
    found = call(framework, pe.epsr_hessian(qnode(CASES[name])), POINT)
    assert_allclose(np.moveaxis(found, (0, 1), (-2, -1)), hessian(name), atol=1e-7)


@cases(turn=3)
@pytest.mark.slow
def test_pure_second_derivatives(name, framework):
    found = call(framework, pe.epsr_derivative(qnode(CASES[name]), 2), POINT)
    assert_allclose(found, np.diagonal(hessian(name), axis1=-2, axis2=-1), atol=1e-7)


# Two band rules in a row take a thousand circuits, so those cases take turns too.
@cases(FRAMEWORKS[:3], turn=0, everywhere=("non-linear", "var-coefficients"))
@pytest.mark.slow
def test_nested_differentiation(name, framework):
    found = nested_hessian(framework, qnode(CASES[name], max_diff=2), POINT)
    assert_allclose(found, hessian(name), atol=1e-7)
