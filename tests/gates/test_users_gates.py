"""What a user's gate says about itself is checked, and what it keeps in attributes survives."""

import pickle

import numpy as np
import pennylane as qml
import pytest
from generator.helpers import OLD_STYLES, Mislabelled, Turn, TurnByMatrix
from numpy.testing import assert_allclose
from pennylane import X, Y, Z
from support import FRAMEWORKS, evaluate, jacobian, nested_hessian, qnode, reference, slope

import pennylane_epsr as pe


def turned(gate):
    def circuit(t):
        gate(t, 0, word="Y")
        return qml.expval(X(0))

    return circuit


@pytest.mark.parametrize("framework", FRAMEWORKS)
@pytest.mark.parametrize("gate", [Turn, TurnByMatrix])
def test_a_setting_in_an_attribute(gate, framework):
    def square(t):  # this needs the forward pass too
        return qnode(turned(gate))(t) ** 2

    assert jacobian(framework, qnode(turned(gate)), 0.5) == pytest.approx(np.cos(0.5))
    assert jacobian(framework, square, 0.5) == pytest.approx(np.sin(1.0))


@pytest.mark.parametrize("gate", [Turn, TurnByMatrix])
def test_a_setting_survives_in_every_entry(gate):
    tape = qml.tape.make_qscript(turned(gate))(0.5)
    node, t = qnode(turned(gate)), qml.numpy.array(0.5)
    slopes = evaluate(pe.epsr(tape)), pe.epsr(node)(t), qml.grad(pe.by_argument(node))(t)
    assert_allclose(slopes, np.cos(0.5))
    assert pe.epsr_hessian(node)(t) == pytest.approx(-np.sin(0.5))
    assert nested_hessian("jax", node.update(max_diff=2), 0.5) == pytest.approx(-np.sin(0.5))


@pytest.mark.parametrize("framework", FRAMEWORKS)
@pytest.mark.parametrize("wrap", [qml.adjoint, lambda gate: qml.ctrl(gate, 1)])
def test_a_setting_survives_under_a_wrapper(wrap, framework):
    def circuit(t, gate):
        X(1)
        wrap(gate(t))
        return qml.expval(X(0))

    ours = jacobian(framework, qnode(lambda t: circuit(t, lambda t: Turn(t, 0, "Y"))), 0.5)
    assert ours == pytest.approx(reference(lambda t: circuit(t, lambda t: qml.RY(t, 0)), 0.5))


def test_gates_that_differ_in_a_setting_are_apart_in_the_cache():
    def circuit(t, word):
        TurnByMatrix(t, 0, word)
        return qml.expval(X(0))

    node = qnode(circuit).update(cache={})
    slopes = [qml.grad(node)(qml.numpy.array(0.5), word) for word in "XY"]
    assert_allclose(slopes, [0, np.cos(0.5)], atol=1e-12)


def test_shifted_tapes_with_a_setting_pickle():
    (shifted, _) = qml.workflow.construct_batch(pe.epsr(qnode(turned(TurnByMatrix))))(
        qml.numpy.array(0.5)
    )
    (gate,) = pickle.loads(pickle.dumps(shifted[0].operations))
    assert_allclose(gate.matrix(), qml.RY(0.5 + np.pi / 2, 0).matrix())


class Remembering(qml.operation.Operation):
    """It reads its angle from an attribute, which its constructor has worked out."""

    num_wires = 1
    parameter_frequencies = ((1,),)

    def __init__(self, t, wires, word="X", share=1):
        self.word, self.angle = word, t if share == 1 else share * t
        super().__init__(t, wires=wires)

    def decomposition(self):
        return [qml.PauliRot(self.angle, self.word, self.wires)]


class Halving(qml.operation.Operation):
    """Its constructor would halve a shifted angle once more."""

    num_wires = 1
    parameter_frequencies = ((1,),)

    def __init__(self, t, wires):
        super().__init__(t / 2, wires=wires)

    @staticmethod
    def compute_decomposition(t, wires):
        return [qml.RX(t, wires)]


@pytest.mark.parametrize("framework", FRAMEWORKS)
@pytest.mark.parametrize(
    ("gate", "share"),
    [
        (lambda t: Remembering(t, 0), 1),
        (lambda t: Remembering(t, 0, "Y"), 1),
        (lambda t: Remembering(t, 0, "Y", share=0.5), 0.5),
        (lambda t: Halving(t, 0), 0.5),
    ],
)
def test_what_a_constructor_makes_of_the_angle(gate, share, framework):
    node = qnode(lambda t: [gate(t), qml.expval(Z(0))][1])
    assert jacobian(framework, node, 0.5) == pytest.approx(-share * np.sin(share * 0.5))


def chain(gate):
    def circuit(x):
        for wire in range(3):
            gate(x[wire], wire)
        qml.CNOT([0, 1])
        qml.CNOT([1, 2])
        return qml.expval(Z(2))

    return circuit


@pytest.mark.parametrize("options", [{}, {"max_growth": 2}, {"max_growth": np.inf}])
@pytest.mark.parametrize(("factor", "word"), [(0.5, "X"), (-0.5, "Y"), (-1, "X"), (-0.25, "X")])
def test_a_wrong_generator_gives_way_to_the_decomposition(factor, word, options):
    node = qnode(chain(lambda t, wire: Mislabelled(t, wire, factor, word)), **options)
    assert_allclose(jacobian("autograd", node, [0.5] * 3), -np.sin(0.5) * np.cos(0.5) ** 2)


def test_a_right_generator_is_still_read_in_reverse():
    node = qnode(chain(lambda t, wire: Mislabelled(t, wire, -0.5, "X")), max_growth=np.inf)
    rows = pe.explain(node)(np.full(3, 0.5)).rows
    assert {(row.rule, "Mislabelled" in row.parameter) for row in rows} == {("reverse", True)}


def gate_class(matrix=None, decomposition=None, generator=lambda wire: -0.5 * X(wire)):
    """A one-wire gate in whichever forms are given, each as a function of the angle."""
    members = {"num_wires": 1, "generator": lambda self: generator(self.wires[0])}
    if matrix:
        members["compute_matrix"] = staticmethod(lambda t: matrix(t, 0).matrix())
    if decomposition:
        members["compute_decomposition"] = staticmethod(lambda t, wires: [decomposition(t, wires)])
    return type("Homemade", (qml.operation.Operation,), members)


def thrice(t, wires):
    return qml.RX(3 * t, wires)


@pytest.mark.parametrize("forms", [{"matrix": qml.RY}, {"matrix": thrice, "decomposition": qml.RX}])
def test_a_wrong_generator_with_no_way_out_is_refused_by_name(forms):
    with pytest.raises(ValueError, match=r"(generator|matrix) of Homemade on wires \[0\]"):
        jacobian("autograd", qnode(chain(gate_class(**forms))), [0.5] * 3)


@pytest.mark.parametrize(("device", "runs"), [("default.qubit", qml.RX), ("default.mixed", thrice)])
def test_the_form_that_the_device_runs_counts(device, runs):
    circuit = chain(gate_class(matrix=qml.RX, decomposition=thrice))
    gradient = jacobian("autograd", qnode(circuit, device, max_growth=np.inf), [0.5] * 3)
    assert_allclose(gradient, reference(chain(runs), [0.5] * 3))


def test_a_constant_gate_is_not_undone_by_a_decomposition_that_it_does_not_run():
    def circuit(x, constant=gate_class(matrix=qml.RX, decomposition=thrice)):  # noqa: B008
        qml.StronglyEntanglingLayers(x, range(2))
        constant(0.4, 0)
        return qml.expval(Z(0))

    x = np.random.default_rng(0).uniform(0, 3, (2, 2, 3))
    gradient = jacobian("autograd", qnode(circuit, max_growth=np.inf), x)
    assert_allclose(gradient, reference(lambda x: circuit(x, qml.RX), x), atol=1e-9)


@pytest.mark.parametrize("is_controlled", [False, True])
def test_a_global_phase_counts_only_under_a_control(is_controlled):
    phase = gate_class(decomposition=qml.RZ, generator=lambda wire: qml.Projector([1], wire))

    def circuit(t, gate=phase):
        qml.Hadamard(0)
        qml.RY(0.7, 1)
        qml.ctrl(gate(t, 1), 0) if is_controlled else gate(t, 1)
        return qml.expval(X(0) + Y(1))

    expected = reference(lambda t: circuit(t, qml.RZ), 0.5)
    assert jacobian("autograd", qnode(circuit), 0.5) == pytest.approx(expected)
    (row,) = pe.explain(qnode(circuit))(0.5).rows
    assert ("Homemade" in row.parameter) != is_controlled


def test_a_gate_too_large_to_compare_saves_nothing_by_its_generator():
    class Wide(qml.operation.Operation):
        def generator(self):
            return 0.5 * X(self.wires[0])  # the sign is wrong

        @staticmethod
        def compute_decomposition(t, wires):
            return [qml.RX(t, wires[0])]

    circuit = chain(lambda t, wire: Wide(t, [wire, *range(3, 11)]))
    gradient = jacobian("autograd", qnode(circuit, max_growth=np.inf), [0.5] * 3)
    assert_allclose(gradient, -np.sin(0.5) * np.cos(0.5) ** 2)


@pytest.mark.parametrize("options", [{}, {"max_growth": 2}])
@pytest.mark.parametrize("framework", FRAMEWORKS)
@pytest.mark.parametrize("style", OLD_STYLES)
def test_the_generators_of_older_tutorials(style, framework, options):
    node = qnode(lambda t: [OLD_STYLES[style](t, 0), qml.expval(Z(0))][1], **options)
    assert jacobian(framework, node, 0.5) == pytest.approx(-np.sin(0.5))


def with_angle(angle):
    class Bent(qml.operation.Operation):
        @staticmethod
        def compute_decomposition(q, wires):
            return [qml.RY(angle(q), wires)]

    return qnode(lambda q: [Bent(q, 0), qml.expval(Z(0))][1])


@pytest.mark.parametrize("framework", FRAMEWORKS[:3])
@pytest.mark.parametrize("q", [0.9995, -0.9995, 0.99999])
def test_a_steep_angle_is_smooth(q, framework):
    assert jacobian(framework, with_angle(qml.math.arccos), q) == pytest.approx(1)


def test_a_steep_angle_in_single_precision():
    import torch

    q = torch.tensor(0.9995, requires_grad=True)
    with_angle(qml.math.arccos)(q).backward()
    assert q.grad.item() == pytest.approx(1, abs=1e-3)


def test_a_fast_oscillation_is_smooth():
    expected = slope(lambda q: np.cos(np.sin(3000 * q)), 0.3, step=1e-5)
    node = with_angle(lambda q: qml.math.sin(3000 * q))
    assert jacobian("autograd", node, 0.3) == pytest.approx(expected)


@pytest.mark.parametrize(
    "angle",
    [
        lambda q: 1 + qml.math.abs(q - 0.5),
        lambda q: 1 + 1e3 * qml.math.abs(q - 0.5),
        lambda q: q + qml.math.floor(2 * q),
        lambda q: q + qml.math.sign(q - 0.5),
        lambda q: qml.math.arccos(qml.math.cos(q - 0.5)),
        lambda q: qml.math.arccos(2 * q),
    ],
    ids=["kink", "steep kink", "jump", "even jump", "folded", "end of the domain"],
)
def test_a_kink_or_a_jump_is_still_refused(angle):
    with pytest.raises(ValueError, match=r"Bent on wires \[0\] has no shift rule"):
        jacobian("autograd", with_angle(angle), 0.5)
