"""Seeing through `qml.ctrl`, `qml.adjoint`, `qml.pow` and `qml.cond`."""

from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

import pennylane as qml
from pennylane.operation import Operator
from pennylane.ops import Adjoint, Conditional, Controlled, Pow

from pennylane_epsr._compat.versions import (
    SUBROUTINE,
    adjoint_class,
    controlled_class,
    has_fixed_width,
    power_class,
)
from pennylane_epsr._planner import Wire

WRAPPERS = (Adjoint, Conditional, Controlled, Pow)


# The gates of these modules that have a fixed number of wires differ only in wires and parameters.
ELEMENTARY_MODULES = ("pennylane.ops.qubit.", "pennylane.ops.op_math.controlled_ops")


def is_elementary(op: Operator) -> bool:
    """Whether a gate's class determines everything about it except its wires and parameters."""
    return _is_elementary(op.__class__) and "parameter_frequencies" not in vars(op)


@cache
def _is_elementary(kind: Any) -> bool:
    return kind.__module__.startswith(ELEMENTARY_MODULES) and has_fixed_width(kind)


@cache
def _wraps(kind: Any) -> bool:
    return issubclass(kind, WRAPPERS)


def layers(op: Operator) -> Iterator[Operator]:
    """The operator and each one that it wraps, outermost first."""
    yield op
    while _wraps(op.__class__):
        op = op.base
        yield op


def core(op: Operator) -> Operator:
    """The gate inside all wrappers."""
    while _wraps(op.__class__):
        op = op.base
    return op


def power(op: Operator) -> float:
    """The power to which this one layer raises its base."""
    return -1 if isinstance(op, Adjoint) else op.z if isinstance(op, Pow) else 1


def with_base(op: Operator, base: Operator) -> Operator:
    """Another gate under the same condition, controls, adjoint or power."""
    if isinstance(op, Pow):
        return power_class(base)(base, op.z)
    if isinstance(op, Adjoint):
        return adjoint_class(base)(base)
    if isinstance(op, Conditional):
        return Conditional(op.meas_val, base)
    values = [bool(value) for value in op.control_values]
    return controlled_class(base)(base, op.control_wires, values, op.work_wires, op.work_wire_type)


def rewrapped(op: Operator, change: Callable[[Operator], Operator]) -> Operator:
    """`op`, with `change` applied to the gate under all its conditions, controls and adjoints."""
    if isinstance(op, (Conditional, Controlled, Adjoint)):
        return with_base(op, rewrapped(op.base, change))
    return change(op)


def describe(op: Operator) -> str:
    """A gate's name as its user knows it."""
    gate = core(op)
    return str(op.name).replace(gate.name, getattr(gate, "origin", gate.name))


def is_built_in(gate: Operator) -> bool:
    """Whether the gate's class is PennyLane's or this package's, so that it is what it says.

    A subroutine's class is PennyLane's, but its name and its gates are the user's.
    """
    return _is_built_in(gate.__class__)


@cache
def _is_built_in(kind: type) -> bool:
    is_shipped = kind.__module__.startswith(("pennylane.", "pennylane_epsr."))
    return is_shipped and not issubclass(kind, SUBROUTINE)


def is_switched_off(gate: Operator, attribute: str) -> bool:
    """Whether a subclass inherits this attribute, but voids it by `grad_method = None`."""
    for kind in type(gate).__mro__:
        if attribute in vars(kind) or attribute in vars(gate):
            return False
        if "grad_method" in vars(kind):
            return gate.grad_method is None and not is_built_in(gate)
    return False


def work_wires_of(op: Operator) -> tuple[Wire, ...]:
    """The wires that a gate may borrow."""
    stated = op.hyperparameters.get("work_wires") or getattr(op, "work_wires", None)
    return tuple(qml.wires.Wires(stated or ()).labels)


def has_integer_powers(op: Operator) -> bool:
    """Whether no layer takes a root."""
    return all(power(layer) == int(power(layer)) for layer in layers(op))


def is_conditional(op: Operator) -> bool:
    """Whether the outcome of a mid-circuit measurement decides if this gate runs."""
    return any(isinstance(layer, Conditional) for layer in layers(op))
