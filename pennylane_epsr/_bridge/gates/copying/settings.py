"""The settings that a user's gate keeps in its attributes.

PennyLane gives a gate new parameters by calling its constructor with those parameters, its wires
and its hyperparameters. Any other argument of the constructor then falls back to its default. Such
a gate must be copied instead.
"""

from collections.abc import Sequence
from copy import deepcopy
from functools import cache
from typing import Any

import pennylane as qml
from pennylane.operation import Operator
from pennylane.ops.functions import bind_new_parameters

from ...frameworks.values import Tensor
from ...versions import SECOND_GENERATION, recheck_batch_size, users_gate_with
from ..wrappers import WRAPPERS, core, is_built_in, with_base
from .contents import fingerprint, held_objects, settings_key, settings_of


class KeepsSettings:
    """Joins the class of a user's gate, so that PennyLane copies the gate to rebind it."""

    def __reduce_ex__(self, _: Any) -> tuple[Any, ...]:
        return _blank_gate, (type(self).__bases__[1],), vars(self)


def needs_copying(gate: Operator) -> bool:
    """Whether this is a user's gate that its constructor would not make again."""
    if is_built_in(gate) or isinstance(gate, SECOND_GENERATION) or not gate.data:
        return False
    if isinstance(gate, KeepsSettings):
        return True
    return not (_has_own_rebinding(gate) or is_rebuilt_by_constructor(gate))


def is_rebuilt_by_constructor(gate: Operator) -> bool:
    """Whether PennyLane calls the gate's constructor to rebind it, and gets the same gate."""
    if _has_own_rebinding(gate) or (again := constructed(gate, gate.data)) is None:
        return False
    has_same_data = fingerprint(again.data) == fingerprint(gate.data)
    return has_same_data and settings_key(again) == settings_key(gate)


def constructed(gate: Operator, data: Sequence[Tensor]) -> Operator | None:
    """What the constructor makes of the arguments that PennyLane passes, or None if it raises."""
    try:
        with qml.QueuingManager.stop_recording():
            return type(gate)(*data, wires=gate.wires, **gate.hyperparameters)
    except Exception:  # a user's constructor can raise in any way
        return None


def copy_of(gate: Operator, data: Sequence[Tensor]) -> Operator:
    """A copy of a user's gate with other parameters, also wherever its settings repeat them."""
    twin = users_gate_with(gate, data)
    pairs = zip(gate.data, data, strict=True)
    replacements = {id(old): new for old, new in pairs if not isinstance(old, int)}
    replacements[id(gate)] = twin
    for name, value in settings_of(gate).items():
        held = list(held_objects(value, holders=(id(gate),)))
        if any(id(item) in replacements for item in held):
            # The other arrays are shared, because a framework may not allow a copy of them.
            arrays = {id(item): item for item in held if hasattr(item, "dtype")}
            vars(twin)[name] = deepcopy(value, arrays | replacements)
    recheck_batch_size(twin)
    return twin


def _has_own_rebinding(gate: Operator) -> bool:
    """Whether PennyLane has been told how to give gates of this class new parameters."""
    return bind_new_parameters.dispatch(type(gate)) is not bind_new_parameters.dispatch(object)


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
