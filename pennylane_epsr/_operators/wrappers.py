"""Seeing through `qml.ctrl`, `qml.adjoint`, `qml.pow` and `qml.cond`."""

from collections.abc import Callable, Iterator

from pennylane.operation import Operator
from pennylane.ops import Adjoint, Conditional, Controlled, ControlledOp, Pow

WRAPPERS = (Adjoint, Conditional, Controlled, Pow)


def layers(op: Operator) -> Iterator[Operator]:
    """The operator and each one that it wraps, outermost first."""
    yield op
    while isinstance(op, WRAPPERS):
        op = op.base
        yield op


def core(op: Operator) -> Operator:
    """The gate inside all wrappers."""
    while isinstance(op, WRAPPERS):
        op = op.base
    return op


def power(op: Operator) -> float:
    """The power to which this one layer raises its base."""
    return -1 if isinstance(op, Adjoint) else op.z if isinstance(op, Pow) else 1


def with_base(op: Conditional | Controlled, base: Operator) -> Operator:
    """Another gate under the same condition or controls."""
    if isinstance(op, Conditional):
        return Conditional(op.meas_val, base)
    return ControlledOp(base, op.control_wires, op.control_values, op.work_wires, op.work_wire_type)


def rewrapped(op: Operator, change: Callable[[Operator], Operator]) -> Operator:
    """`op`, with `change` applied to the gate under all its conditions and controls."""
    if isinstance(op, (Conditional, Controlled)):
        return with_base(op, rewrapped(op.base, change))
    return change(op)


def describe(op: Operator) -> str:
    """A gate's name as its user knows it."""
    gate = core(op)
    return str(op.name).replace(gate.name, getattr(gate, "source", gate.name))
