"""The settings that a user's gate keeps in its attributes.

PennyLane gives a gate new parameters by calling its constructor with those parameters, its wires
and its hyperparameters. Any other argument of the constructor then falls back to its default. Such
a gate must be copied instead.
"""

from collections.abc import Mapping, Sequence
from functools import cache, cached_property
from numbers import Number
from typing import Any

import pennylane as qml
from pennylane.operation import Operator
from pennylane.ops.functions import bind_new_parameters
from scipy.sparse import issparse

from ...frameworks.values import Tensor, concrete, is_abstract
from ...versions import SECOND_GENERATION, recheck_batch_size, users_gate_with
from ..wrappers import WRAPPERS, core, is_built_in, with_base

# These are a gate's parameters, and what PennyLane works out from them.
NOT_SETTINGS = frozenset(["data", "_data", "_batch_size", "_ndim_params", "_num_params"])

# Objects inside a setting are compared down to this depth.
DEPTH = 5


class KeepsSettings:
    """Joins the class of a user's gate, so that PennyLane copies the gate to rebind it."""

    def __reduce_ex__(self, _: Any) -> tuple[Any, ...]:
        return _blank_gate, (type(self).__bases__[1],), vars(self)


def settings_of(gate: Operator) -> dict[str, Any]:
    """A gate's attributes, without its parameters and without cached properties."""
    return {
        name: value
        for name, value in vars(gate).items()
        if name not in NOT_SETTINGS
        and not isinstance(getattr(type(gate), name, None), cached_property)
    }


def settings_key(gate: Operator) -> Any:
    """A value that two gates share if they differ only in their parameters."""
    settings = {name: value for name, value in settings_of(gate).items() if value is not None}
    # PennyLane makes the empty dictionary of hyperparameters when it is first asked for it.
    return _fingerprint(settings | {"_hyperparameters": gate.hyperparameters}, DEPTH)


def needs_copying(gate: Operator) -> bool:
    """Whether this is a user's gate that its constructor would not make again."""
    if is_built_in(gate) or isinstance(gate, SECOND_GENERATION) or not gate.data:
        return False
    if isinstance(gate, KeepsSettings):
        return True
    if bind_new_parameters.dispatch(type(gate)) is not bind_new_parameters.dispatch(object):
        return False  # its author has told PennyLane how to rebind it
    try:
        with qml.QueuingManager.stop_recording():
            again = type(gate)(*gate.data, wires=gate.wires, **gate.hyperparameters)
    except Exception:  # a user's constructor can raise in any way
        return True
    has_same_data = _fingerprint(again.data, DEPTH) == _fingerprint(gate.data, DEPTH)
    return not has_same_data or settings_key(again) != settings_key(gate)


def copy_of(gate: Operator, data: Sequence[Tensor]) -> Operator:
    """A copy of a user's gate with other parameters, also in attributes that repeat them."""
    twin = users_gate_with(gate, data)
    new_values = dict(zip(map(id, gate.data), data, strict=True))
    for name, value in settings_of(gate).items():
        if id(value) in new_values and not isinstance(value, int):
            setattr(twin, name, new_values[id(value)])
    recheck_batch_size(twin)
    return twin


def keeping_settings(op: Operator) -> Operator:
    """The same gate, in a form whose settings survive when PennyLane gives it new parameters."""
    if isinstance(core(op), KeepsSettings) or not needs_copying(core(op)):
        return op
    if isinstance(op, WRAPPERS):
        return with_base(op, keeping_settings(op.base))
    twin = _blank_gate(type(op))
    vars(twin).update(vars(op))
    return twin


bind_new_parameters.register(KeepsSettings, copy_of)


def _blank_gate(kind: type) -> Operator:
    return object.__new__(_keeping_class(kind))


@cache
def _keeping_class(kind: Any) -> Any:
    return type(kind)(kind.__name__, (KeepsSettings, kind), {"__module__": kind.__module__})


def _fingerprint(value: Any, depth: int) -> Any:
    """A hashable stand-in for any value, which is equal for a value and its deep copy."""
    if value is None or isinstance(value, (str, bytes, Number, type, qml.wires.Wires)):
        return value
    if isinstance(value, Operator):
        return hash(value)
    if hasattr(value, "dtype"):
        if is_abstract(value):
            return id(value)
        array = concrete(value)
        return (array.toarray() if issparse(array) else array).tobytes()
    if depth == 0:
        return type(value)
    if isinstance(value, Mapping):
        return frozenset((key, _fingerprint(item, depth - 1)) for key, item in value.items())
    if isinstance(value, (list, tuple)):
        return tuple(_fingerprint(item, depth - 1) for item in value)
    if hasattr(value, "__code__"):
        held = [cell.cell_contents for cell in value.__closure__ or ()]
        return value.__code__, _fingerprint([held, value.__defaults__], depth - 1)
    if attributes := getattr(value, "__dict__", None):
        return type(value), _fingerprint(attributes, depth - 1)
    return repr(value)
