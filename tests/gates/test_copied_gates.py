"""A copy of a user's gate differs from it in the parameter alone, or the gate is refused."""

from collections import deque
from functools import partial
from operator import mul
from threading import Lock
from types import SimpleNamespace

import jax
import numpy as np
import pennylane as qml
import pytest
from generator.helpers import AnglesInDict, Calibrated, Scale
from numpy.testing import assert_allclose
from pennylane import Z
from support import FRAMEWORKS, evaluate, jacobian, nested_hessian, qnode, reference

import pennylane_epsr as pe


def measured(gate):
    def circuit(t):
        gate(t)
        return qml.expval(Z(0))

    return circuit


def on_bare_tape(gate, t):
    return evaluate(pe.epsr(qml.tape.make_qscript(measured(gate))(t)))


@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_an_angle_in_a_dictionary(framework):
    node = qnode(measured(lambda t: AnglesInDict(t, 0, "Y")))
    assert jacobian(framework, node, 0.5) == pytest.approx(-0.4794, abs=1e-4)


def test_an_angle_in_a_dictionary_on_a_bare_tape_and_at_the_second_order():
    def gate(t):
        return AnglesInDict(t, 0, "Y")

    assert on_bare_tape(gate, 0.5) == pytest.approx(-np.sin(0.5))
    hessian = nested_hessian("torch", qnode(measured(gate), max_diff=2), 0.5)
    assert hessian == pytest.approx(-np.cos(0.5))


@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_a_bound_method_as_a_setting(framework):
    node = qnode(measured(lambda t: Calibrated(t, 0, Scale(2.0).of)))
    assert jacobian(framework, node, 0.5) == pytest.approx(-1.6829, abs=1e-4)


class Slotted:
    __slots__ = ("factor",)

    def __init__(self, factor):
        self.factor = factor

    def __call__(self, t):
        return self.factor * t


def nested(factor, depth):
    inner = nested(factor, depth - 1) if depth else Slotted(factor)
    return lambda t: inner(t)


FUNCTIONS = {
    "slots": Slotted,
    "partial": lambda factor: partial(mul, factor),
    "keyword default": lambda factor: lambda t, *, by=factor: by * t,
    "method of a number": lambda factor: np.array(factor).__mul__,
    "deep": lambda factor: nested(factor, 20),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_setting_that_looks_like_its_default(name):
    default = FUNCTIONS[name](1.0)

    class WithDefault(Calibrated):
        def __init__(self, t, wires, angle=default):
            super().__init__(t, wires, angle)

    def gate(t):
        return WithDefault(t, 0, FUNCTIONS[name](2.0))

    assert on_bare_tape(gate, 0.5) == pytest.approx(-2 * np.sin(1.0))


def keeping(store, read, form):
    """A gate that keeps `store(t, scale)` in an attribute, and turns by what `read` finds there."""

    class Base(qml.operation.Operation):
        num_wires = 1
        parameter_frequencies = ((1, 2),)

        def __init__(self, t, wires, scale=1):
            self.kept = store(t, scale)
            super().__init__(t, wires=wires)

    methods = {
        "matrix": lambda self, wire_order=None: qml.RY.compute_matrix(read(self)),
        "decomposition": lambda self: [qml.RY(read(self), self.wires)],
    }
    kind = type("Keeping", (Base,), {form: methods[form]})
    return lambda t: kind(t, 0, scale=2)


ALIASES = {
    "list": (lambda t, scale: [[scale, t]], lambda gate: mul(*gate.kept[0])),
    "deque": (lambda t, scale: deque([scale, t]), lambda gate: mul(*gate.kept)),
    "object": (
        lambda t, scale: SimpleNamespace(t=t, scale=scale),
        lambda gate: gate.kept.scale * gate.kept.t,
    ),
    "partial": (lambda t, scale: partial(mul, t, scale), lambda gate: gate.kept()),
}
DERIVED = {
    "product": (lambda t, scale: scale * t, lambda gate: gate.kept),
    "closure": (lambda t, scale: lambda: scale * t, lambda gate: gate.kept()),
    "object": (lambda t, scale: Scale(scale * t), lambda gate: gate.kept.factor),
    "half of the angle": (
        lambda t, scale: Scale((scale - 1) * t),
        lambda gate: gate.data[0] + gate.kept.factor,
    ),
}


@pytest.mark.parametrize("form", ["matrix", "decomposition"])
@pytest.mark.parametrize("name", ALIASES)
def test_the_parameter_is_replaced_wherever_a_setting_holds_it(name, form):
    gate = keeping(*ALIASES[name], form)
    slopes = [jacobian(framework, qnode(measured(gate)), 0.5) for framework in FRAMEWORKS]
    assert_allclose([*slopes, on_bare_tape(gate, 0.5)], -2 * np.sin(1.0))


@pytest.mark.parametrize("t", [0.5, 0.0])
@pytest.mark.parametrize("framework", FRAMEWORKS)
@pytest.mark.parametrize("name", DERIVED)
def test_a_gate_with_a_derived_setting_is_decomposed_or_refused(name, framework, t):
    def circuit(t, form):
        qml.RY(0.3, 0)
        return measured(keeping(*DERIVED[name], form))(t)

    node = qnode(partial(circuit, form="decomposition"))
    assert jacobian(framework, node, t) == pytest.approx(-2 * np.sin(0.3 + 2 * t))
    with pytest.raises(ValueError, match=r"Keeping on wires \[0\]"):
        jacobian(framework, qnode(partial(circuit, form="matrix")), t)


@pytest.mark.parametrize("t", [0.5, 0.0])
@pytest.mark.parametrize("name", ["product", "closure", "object"])
def test_a_derived_setting_is_refused_on_a_tape_of_plain_numbers(name, t):
    with pytest.raises(ValueError, match=r"Keeping on wires \[0\] cannot be shifted"):
        on_bare_tape(keeping(*DERIVED[name], "decomposition"), t)


@pytest.mark.parametrize(
    ("angle", "is_derived"),
    [
        (lambda t, factor: t if factor is None else factor * t, True),
        (lambda t, factor: None if factor is None else factor * t, True),
        (lambda t, factor: factor, False),
    ],
)
def test_a_setting_that_only_another_argument_derives_on_a_tape_of_plain_numbers(angle, is_derived):
    class Echoed(qml.operation.Operation):
        num_wires = 1
        parameter_frequencies = ((1, 2, 3),)

        def __init__(self, t, wires, factor=None, id=None):
            self.echo = angle(t, factor)
            super().__init__(t, wires=wires)

        def decomposition(self):
            return [qml.RX(self.data[0] + (self.echo or 0), self.wires)]

    def gate(t):
        return Echoed(t, 0, 2.0)

    if is_derived:
        with pytest.raises(ValueError, match=r"Echoed on wires \[0\] cannot be shifted"):
            on_bare_tape(gate, 0.5)
    else:
        assert on_bare_tape(gate, 0.5) == pytest.approx(-np.sin(2.5))


@pytest.mark.parametrize("framework", FRAMEWORKS[:3])
def test_a_constructor_that_gets_all_its_arguments_may_derive_a_setting(framework):
    class Halved(qml.operation.Operation):
        num_wires = 1
        parameter_frequencies = ((0.5,),)

        def __init__(self, t, wires, id=None):
            self.half = t / 2
            super().__init__(t, wires=wires)

        def matrix(self, wire_order=None):
            return qml.RY.compute_matrix(self.half + 0.3)

    node = qnode(measured(lambda t: Halved(t, 0)))
    assert jacobian(framework, node, 0.0) == pytest.approx(-np.sin(0.3) / 2)


@pytest.mark.parametrize("framework", FRAMEWORKS[:3])
def test_a_trainable_number_inside_a_setting(framework):
    node = qnode(measured(lambda x: Calibrated(x[0], 0, Scale(x[1]).of)))
    assert_allclose(jacobian(framework, node, [0.5, 2.0]), -np.sin(1.0) * np.array([2.0, 0.5]))


def test_a_matrix_that_is_written_in_jax_is_shifted_under_jit():
    class InJax(qml.operation.Operation):
        num_wires = 1
        parameter_frequencies = ((1,),)

        @staticmethod
        def compute_matrix(t):
            cos, sin = jax.numpy.cos(t / 2), jax.numpy.sin(t / 2)
            return jax.numpy.array([[cos, -sin], [sin, cos]])

    node = qnode(measured(lambda t: InJax(t, 0)))
    assert jacobian("jit", node, 0.5) == pytest.approx(-np.sin(0.5))


def test_a_rebinding_that_the_author_has_registered_is_checked_too():
    class Forgetful(Calibrated):
        generator = None
        parameter_frequencies = ((2,),)

    qml.ops.functions.bind_new_parameters.register(
        Forgetful, lambda gate, data: Forgetful(*data, gate.wires)
    )
    node = qnode(measured(lambda t: Forgetful(t, 0, Scale(2.0).of)))
    with pytest.raises(ValueError, match=r"Forgetful on wires \[0\] cannot be shifted"):
        jacobian("autograd", node, 0.5)


def tilted(has_default):
    """The user may pass the parameter's own object as the setting too."""

    class Tilted(qml.operation.Operation):
        num_wires = 1
        parameter_frequencies = ((1,),)

        def __init__(self, t, wires, tilts):
            self.tilts = tilts
            super().__init__(t, wires=wires)

        def decomposition(self):
            return [qml.RX(self.data[0], self.wires), qml.RY(self.tilts[0], self.wires)]

    Tilted.__init__.__defaults__ = ((0.0,),) if has_default else None
    return lambda t: Tilted(t, 0, [t])


@pytest.mark.parametrize("framework", FRAMEWORKS)
@pytest.mark.parametrize("has_default", [True, False])
def test_a_setting_that_is_given_the_parameter_too(has_default, framework):
    node = qnode(measured(tilted(has_default)))
    assert jacobian(framework, node, 0.5) == pytest.approx(-np.sin(1.0))


def test_a_constant_setting_that_is_the_same_object_as_the_parameter():
    assert on_bare_tape(tilted(True), 0.5) == pytest.approx(-np.sin(1.0) / 2)
    with pytest.raises(ValueError, match=r"Tilted on wires \[0\] cannot be shifted"):
        on_bare_tape(tilted(False), 0.5)


def test_a_hyperparameter_that_hands_the_old_angle_back():
    class Stale(qml.operation.Operation):
        parameter_frequencies = ((1,),)

        def __init__(self, t, wires, angles=None):
            super().__init__(t, wires=wires)
            self.hyperparameters["angles"] = angles or {"Y": t}

        @staticmethod
        def compute_decomposition(t, wires, angles):
            return [qml.RY(angles["Y"], wires)]

    node = qnode(measured(lambda t: Stale(t, 0)))
    assert jacobian("autograd", node, 0.5) == pytest.approx(-np.sin(0.5))
    with pytest.raises(ValueError, match=r"Stale on wires \[0\] cannot be shifted"):
        on_bare_tape(lambda t: Stale(t, 0), 0.5)


@pytest.mark.parametrize("framework", FRAMEWORKS)
@pytest.mark.parametrize("is_on", [True, False])
def test_a_switch_and_an_object_that_cannot_be_copied(is_on, framework):
    class Switched(qml.operation.Operation):
        num_wires = 1
        parameter_frequencies = ((1,),)

        def __init__(self, t, wires, is_on=True):
            self.is_on, self.notes = is_on, {"lock": Lock(), "angle": t}
            super().__init__(t, wires=wires)

        def matrix(self, wire_order=None):
            return qml.RX.compute_matrix(self.data[0] * self.is_on)

    node = qnode(measured(lambda t: Switched(t, 0, is_on)))
    assert jacobian(framework, node, 0.5) == pytest.approx(-np.sin(0.5) * is_on)


def subclass(base, change):
    """A subclass whose constructor changes its angles and its wires."""

    class Changing(base):
        def __init__(self, *angles, wires, id=None):
            angles, wires = change(angles, wires)
            super().__init__(*angles, wires=wires)

    return Changing


CHANGES = {
    "degrees": (qml.RY, lambda angles, wires: ([angles[0] * np.pi / 180], wires), [0.0]),
    "clip": (qml.RX, lambda angles, wires: ([qml.math.clip(angles[0], -1.0, 1.0)], wires), [0.5]),
    "modulo": (qml.CRX, lambda angles, wires: ([angles[0] % (2 * np.pi)], wires), [0.5]),
    "reversed angles": (qml.Rot, lambda angles, wires: (angles[::-1], wires), [0.5] * 3),
    "reversed wires": (qml.CRX, lambda angles, wires: (angles, list(wires)[::-1]), [0.5]),
}


@pytest.mark.parametrize("framework", FRAMEWORKS)
@pytest.mark.parametrize("name", CHANGES)
def test_a_constructor_that_leaves_only_the_present_values_as_they_are(name, framework):
    base, change, point = CHANGES[name]
    gate = subclass(base, change)

    def circuit(x):
        qml.RY(0.9, 0)
        qml.RY(0.4, 1)
        gate(*x, wires=range(base.num_wires))
        return qml.expval(qml.X(0) + 0.5 * qml.Y(0) + 0.7 * Z(0))

    assert_allclose(
        jacobian(framework, qnode(circuit), point), reference(circuit, point), atol=1e-9
    )
