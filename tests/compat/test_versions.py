"""PennyLane's versions: the warning, and gates of its second generation."""

import numpy as np
import pennylane as qml
import pytest
from numpy.testing import assert_allclose
from support import FRAMEWORKS, jacobian, nested_hessian, qnode, reference, reference_hessian

import pennylane_epsr as pe
from pennylane_epsr._compat import versions


@pytest.mark.parametrize(
    ("version", "warns"),
    [("0.44.1", 0), ("0.45.9", 0), (versions.NEWEST_TESTED, 0), ("0.46.0.dev82", 1), ("0.46.0", 1)],
)
def test_a_version_newer_than_those_tested_warns(version, warns, monkeypatch, recwarn):
    monkeypatch.setattr(qml, "__version__", version)
    versions.warn_if_untested()
    assert [version in str(warning.message) for warning in recwarn] == [True] * warns


@pytest.mark.parametrize("framework", FRAMEWORKS[:3])
def test_the_cache_tells_a_controlled_rotation_from_the_one_a_full_turn_on(framework):
    """From 0.46 on, PennyLane's hash does not."""

    def circuit(t):
        qml.Hadamard(1), qml.Hadamard(2)
        qml.ctrl(qml.RY(t, 0), [1, 2], [0, 1])
        return qml.expval(qml.X(1))

    found = nested_hessian(framework, qnode(circuit, max_diff=2), 0.4)
    assert found == pytest.approx(-np.cos(0.2) / 8)


def second_generation(name):
    """A gate of the user's, which can be defined only where `Operator2` exists."""

    class Rotation(qml.operation.Operator2):
        dynamic_argnames = ("angle",)

        def __init__(self, angle, wires):
            super().__init__(angle, wires)

        @staticmethod
        def compute_matrix(angle, wires):
            return qml.RX.compute_matrix(3 * angle)

        @staticmethod
        def compute_decomposition(angle, wires):
            return [qml.RX(angle, wires), qml.RX(2 * angle, wires)]

    class Generated(Rotation):
        def generator(self):
            return -1.5 * qml.X(self.wires)

    class Registered(Rotation):
        pass

    class Stated(Rotation):
        parameter_frequencies = ((3,),)

    class WithRecipe(Rotation):
        grad_recipe = ([[1.5, 1, np.pi / 6], [-1.5, 1, -np.pi / 6]],)

    qml.gradients.parameter_frequencies.register(Registered, lambda _: [(3,)])
    kinds = {"decomposition": Rotation, "generator": Generated, "registered": Registered}
    return {**kinds, "stated": Stated, "recipe": WithRecipe}[name]


@pytest.mark.needs("Operator2")
@pytest.mark.parametrize("name", ["decomposition", "generator", "registered", "stated", "recipe"])
@pytest.mark.parametrize(
    "wrap", [lambda op: op, qml.adjoint, lambda op: qml.ctrl(op, 1), lambda op: qml.pow(op, 2)]
)
@pytest.mark.needs("wrappers of Operator2", cases="adjoint|<lambda>1")
def test_a_gate_of_the_users_that_derives_from_operator2(name, wrap):
    kind = second_generation(name)

    def circuit(x):
        qml.RY(x[0], 0)
        qml.Hadamard(1)
        wrap(kind(x[1], 0))
        return qml.expval(qml.Z(0) + qml.X(1))

    point = [0.4, 0.9]
    for framework, limit in zip(FRAMEWORKS, (1, 3, 1, 1), strict=True):
        found = jacobian(framework, qnode(circuit, max_growth=limit), point)
        assert_allclose(found, reference(circuit, point), atol=1e-8)
    hessian = pe.epsr_hessian(qnode(circuit))(point)
    assert_allclose(hessian, reference_hessian(circuit, point), atol=1e-5)


@pytest.mark.needs("Operator2")
@pytest.mark.parametrize("name", ["generator", "registered", "stated", "recipe"])
def test_such_a_gate_is_shifted_whole(name):
    kind = second_generation(name)
    node = qnode(lambda t: [kind(t, 0), qml.expval(qml.Z(0))][1])
    assert pe.explain(node)(qml.numpy.array(0.4)).num_executions == 2


@pytest.mark.needs("wrappers that hide parameters")
@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_a_wrapper_that_hides_its_parameters_is_refused(framework):
    kind = second_generation("generator")
    node = qnode(lambda t: [qml.adjoint(kind(t, 0)), qml.expval(qml.Z(0))][1])
    with pytest.raises(ValueError, match="hides the trainable parameters"):
        jacobian(framework, node, 0.4)
