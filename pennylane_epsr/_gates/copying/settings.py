"""The settings that a user's gate keeps in its attributes.

PennyLane gives a gate new parameters by calling its constructor with those parameters, its wires
and its hyperparameters. Any other argument of the constructor then falls back to its default. Such
a gate must be copied instead.
"""

from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from copy import deepcopy
from functools import cache
from typing import Any

import pennylane as qml
from pennylane.operation import Operator
from pennylane.ops.functions import bind_new_parameters

from pennylane_epsr._compat.versions import SECOND_GENERATION, copied_with, recheck_batch_size
from pennylane_epsr._frameworks.values import Tensor, is_numpy, plain

from ..wrappers import WRAPPERS, core, is_built_in, with_base
from .contents import fingerprint, have_equal_settings, held_objects, settings_of

# This lies beyond any range that a constructor is likely to keep an angle in.
FAR_ANGLE = 101.3


class KeepsSettings:
    """A base class that is added to a user's gate, so that PennyLane copies that gate."""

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
    return has_same_data and have_equal_settings(again, gate) and takes_values(gate, constructed)


def takes_values(
    gate: Operator, rebind: Callable[[Operator, Sequence[Tensor]], Operator | None]
) -> bool:
    """Whether `rebind` gives a gate the very angles that it is asked for, on the same wires.

    A constructor that scales, clips or reorders its angles can leave the present ones as they are.
    """
    for sign in (1, -1):
        data = [
            value if isinstance(value, int) or rank else sign * (FAR_ANGLE + slot)
            for slot, (value, rank) in enumerate(zip(gate.data, gate.ndim_params, strict=False))
        ]
        new = rebind(gate, data)
        if new is None or new.wires != gate.wires or _numbers(new.data) != _numbers(data):
            return False
    return True


def _numbers(data: Sequence[Tensor]) -> Hashable:
    """A key for some parameters, under which a number equals an array that holds only it."""
    return fingerprint([plain(x) if is_numpy(x) else x for x in data])


def constructed(
    gate: Operator, data: Sequence[Tensor], others: Mapping[str, Any] | None = None
) -> Operator | None:
    """What the constructor makes of PennyLane's arguments and any `others`. None if it raises."""
    try:
        with qml.QueuingManager.stop_recording():
            return type(gate)(*data, wires=gate.wires, **gate.hyperparameters, **(others or {}))
    except Exception:  # a user's constructor can raise in any way
        return None


def copy_of(gate: Operator, data: Sequence[Tensor]) -> Operator:
    """A copy of a user's gate with other parameters, also in the settings that repeat them."""
    twin = copied_with(gate, data)
    pairs = zip(gate.data, data, strict=True)
    replacements = {id(old): new for old, new in pairs if not isinstance(old, int)}
    replacements[id(gate)] = twin
    for name in _repeating_settings(gate, data):
        held = list(held_objects(vars(gate)[name], closed=[id(gate)]))
        changed = {key for item in held if id(item.value) in replacements for key in item.holders}
        shared = {id(item.value): item.value for item in held if id(item.value) not in changed}
        vars(twin)[name] = deepcopy(vars(gate)[name], shared | replacements)
    recheck_batch_size(twin)
    return twin


def _repeating_settings(gate: Operator, data: Sequence[Tensor]) -> list[str]:
    """The names of the settings that hold a parameter because the constructor put it there.

    A setting can also hold the same object by chance, if the user has passed that object twice.
    """
    settings = settings_of(gate)
    if (again := constructed(gate, data)) is None:
        counts = {name: _repeats(gate, value, ()) for name, value in settings.items()}
        is_clear = sum(counts.values()) <= len(data)
        return [name for name, count in counts.items() if count and is_clear]
    passed = set(map(id, gate.hyperparameters.values()))
    counts = {name: _repeats(again, value, passed) for name, value in settings_of(again).items()}
    return [
        name
        for name, count in counts.items()
        if count and 0 < _repeats(gate, settings.get(name), passed) <= count
    ]


def _repeats(gate: Operator, setting: Any, closed: Collection[int]) -> int:
    """How often a setting holds one of the gate's parameters, or the gate itself."""
    wanted = {id(gate), *(id(value) for value in gate.data if not isinstance(value, int))}
    return sum(id(item.value) in wanted for item in held_objects(setting, {id(gate), *closed}))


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
