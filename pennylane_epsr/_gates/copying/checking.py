"""Whether a copy of a user's gate differs from the gate in its parameters alone.

The copies are judged by what a device would get from them: their matrix and their decomposition.
"""

import inspect
from collections.abc import Hashable, Iterator, Sequence
from functools import reduce
from itertools import islice, product
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml
from pennylane.operation import Channel, Operator

from pennylane_epsr._compat.versions import SECOND_GENERATION, copied_with
from pennylane_epsr._frameworks.values import (
    Tensor,
    concrete,
    eagerly,
    is_abstract,
    is_traced,
    plain,
)

from ..operators.slots import all_data
from ..wrappers import core, is_built_in, layers
from .batching import decomposition_of
from .contents import fingerprint, have_equal_settings, held_objects, settings_of
from .rebinding import rebound
from .settings import (
    KeepsSettings,
    constructed,
    copy_of,
    is_rebuilt_by_constructor,
    needs_copying,
    takes_values,
)

# The first number stands in for a value that `jax.jit` hides. The second is about how far a
# parameter is moved to test a copy.
STAND_IN, STEP = 0.3683, 0.0173

# Two forms that differ by less than this are equal. It admits single precision.
EQUAL_TOL = 1e-5

# At these values, a product or a power of a parameter does not show its other factor.
UNREVEALING = (0.0, 1.0, -1.0)

# The matrix of a wider gate is built only if the gate has no decomposition.
MATRIX_WIRES = 8

# The search for a constructor's other arguments tries at most so many sets of values.
MAX_GUESSES = 256

# Stands for an argument that keeps its default in such a set.
LEFT_OUT = object()


class DeviceForm(NamedTuple):
    """What a device can get from a gate: the parts without their numbers, and those numbers."""

    parts: list[Hashable]
    numbers: list[Tensor]


def traced_leftovers(gate: Operator) -> list[Tensor]:
    """The traced numbers that a device would still get from a copy with plain parameters."""
    if is_built_in(gate):
        return []
    try:
        with qml.QueuingManager.stop_recording(), eagerly():
            copy = rebound(gate, _plain_values(gate)) if any(map(is_traced, gate.data)) else gate
            return list(filter(is_traced, _form(copy).numbers))
    except Exception:  # a user's gate can raise in any way, and `has_true_copies` then says so
        return []


def changes_on_rebinding(op: Operator) -> bool:
    """Whether this is a user's subclass of a gate such as CRX, whose constructor changes its input.

    PennyLane always rebinds such a gate through its constructor.
    """
    subclasses = [layer for layer in layers(op) if not is_built_in(layer) and layer is not core(op)]
    return not all(takes_values(layer, _rebound_if_possible) for layer in subclasses)


def has_true_copies(gate: Operator, slots: Sequence[int]) -> bool:
    """Whether a copy is shown to be the same gate, in which a change of each slot takes effect."""
    if is_built_in(gate) or isinstance(gate, SECOND_GENERATION) or any(gate.ndim_params):
        # PennyLane rebuilds its own gates and those of the second generation from all their
        # arguments. A parameter that is an array is never shifted.
        return True
    if not (slots := [slot for slot in slots if not isinstance(gate.data[slot], int)]):
        return True
    with qml.QueuingManager.stop_recording(), eagerly():
        present = _plain_values(gate)
        generic = reduce(_moved, slots, present)
        try:
            if is_rebuilt_by_constructor(gate):
                return _is_rebuilt_truly(gate, present, generic, slots)
            return _is_copied_truly(gate, present, generic, slots)
        except Exception:  # a user's gate can raise in any way, and is then not trusted
            return False


def _rebound_if_possible(gate: Operator, data: Sequence[Tensor]) -> Operator | None:
    try:
        with qml.QueuingManager.stop_recording():
            return rebound(gate, data)
    except Exception:  # a user's constructor can raise in any way
        return None


def _is_rebuilt_truly(
    gate: Operator, present: list[Tensor], generic: list[Tensor], slots: Sequence[int]
) -> bool:
    """Whether the copies are true, for a gate that its constructor makes again."""
    # A hyperparameter may hand the old value back. A traced one would be among the leftovers.
    may_be_stale = bool(gate.hyperparameters) and not any(map(is_traced, gate.data))
    if may_be_stale and not _shows_each_slot(gate, generic, slots):
        return False
    # A setting may come from a parameter and from an argument that the constructor no longer gets.
    is_unrevealing = any(np.isin(present[slot], UNREVEALING).all() for slot in slots)
    if is_unrevealing and _other_arguments(gate):
        return _keeps_settings(gate, present) and _derives_nothing(gate, present, generic)
    return True


def _is_copied_truly(
    gate: Operator, present: list[Tensor], generic: list[Tensor], slots: Sequence[int]
) -> bool:
    """Whether the copies are true, for a gate that we copy or that has its own rebinding."""
    if not _keeps_settings(gate, present):
        return False
    if not needs_copying(gate):
        return takes_values(gate, rebound) and _shows_each_slot(gate, generic, slots)
    if (by_default := constructed(gate, present)) is None:
        return _shows_each_slot(gate, generic, slots) and _reads_one_place(gate, present, generic)
    # No framework shows which of these numbers were computed from a parameter.
    is_unwatched = not (isinstance(gate, KeepsSettings) or any(map(is_traced, gate.data)))
    if is_unwatched and _has_other_numbers(gate, by_default):
        return _follows_its_constructor(gate, by_default, generic)
    # A setting may switch a parameter off. The same class with its defaults then shows the slot.
    is_shown = any(_shows_each_slot(each, generic, slots) for each in (gate, by_default))
    return is_shown and _derives_nothing(gate, present, generic)


def _other_settings(gate: Operator, by_default: Operator) -> list[Any]:
    """The settings in which a gate differs from one with the constructor's default arguments."""
    defaults = settings_of(by_default)
    return [
        value
        for name, value in settings_of(gate).items()
        if fingerprint(value, (id(gate),)) != fingerprint(defaults.get(name), (id(by_default),))
    ]


def _has_other_numbers(gate: Operator, by_default: Operator) -> bool:
    """Whether those settings hold a number that is no integer and no parameter of the gate."""
    held = (item.value for item in held_objects(_other_settings(gate, by_default), {id(gate)}))
    numbers = (x for x in held if isinstance(x, (float, complex)) or hasattr(x, "dtype"))
    return any(all(number is not value for value in gate.data) for number in numbers)


def _follows_its_constructor(gate: Operator, by_default: Operator, generic: list[Tensor]) -> bool:
    """Whether the constructor makes this gate from its settings, and then agrees with a copy."""
    names = _other_arguments(gate)
    settings = _other_settings(gate, by_default)
    for values in islice(product([LEFT_OUT, *settings], repeat=len(names)), MAX_GUESSES):
        given = {name: x for name, x in zip(names, values, strict=True) if x is not LEFT_OUT}
        again = constructed(gate, gate.data, given)
        if again is not None and have_equal_settings(again, gate):
            moved = constructed(gate, generic, given)
            return moved is not None and _are_equal(
                _form(copy_of(gate, moved.data)), _form(moved), EQUAL_TOL
            )
    return False


def _reads_one_place(gate: Operator, present: list[Tensor], generic: list[Tensor]) -> bool:
    """Whether the gate reads its parameters or the settings that repeat them, but not both."""
    copy = copy_of(gate, present)
    only_parameters = _form(copied_with(copy, generic))
    both = _form(copy_of(copy, generic))
    return _are_equal(only_parameters, both, 0) or _are_equal(only_parameters, _form(copy), 0)


def _keeps_settings(gate: Operator, present: list[Tensor]) -> bool:
    """Whether a new gate with the same parameters acts as one that has all of the attributes."""
    with_attributes = _form(copy_of(gate, present))
    if any(map(is_traced, with_attributes.numbers)):
        return False
    return _are_equal(_form(rebound(gate, present)), with_attributes, EQUAL_TOL)


def _shows_each_slot(gate: Operator, generic: list[Tensor], slots: Sequence[int]) -> bool:
    """Whether the device sees a change in each slot, also in a copy of a copy."""
    copy = rebound(gate, generic)
    if not (form := _form(copy)).parts:
        return True  # only the gate's own plugin can run it, and reads its parameters
    moved = (rebound(copy, _moved(generic, slot)) for slot in slots)
    return not any(_are_equal(form, _form(other), 0) for other in moved)


def _derives_nothing(gate: Operator, present: list[Tensor], generic: list[Tensor]) -> bool:
    """Whether copying a new gate of this class does all that its constructor does."""
    first, second = constructed(gate, present), constructed(gate, generic)
    if first is None or second is None:
        return True
    return _are_equal(_form(copy_of(first, second.data)), _form(second), EQUAL_TOL)


def _other_arguments(gate: Operator) -> list[str]:
    """The names of the constructor's arguments that PennyLane does not pass to it."""
    signature = inspect.signature(type(gate).__init__)
    passed = signature.bind(gate, *gate.data, wires=gate.wires, **gate.hyperparameters).arguments
    return [name for name in signature.parameters if name not in passed and name != "id"]


def _plain_values(gate: Operator) -> list[Tensor]:
    values = [np.full(x.shape, STAND_IN, x.dtype) if is_abstract(x) else x for x in gate.data]
    return [plain(x) if hasattr(x, "dtype") else x for x in values]


def _moved(values: list[Tensor], slot: int) -> list[Tensor]:
    """The values, with a step in one slot. It leads towards 0.5, to keep a probability valid."""
    moved = list(values)
    step = STEP * (1 + slot / 7)
    moved[slot] = plain(values[slot] + np.where(np.real(values[slot]) < 0.5, step, -step / 2))
    return moved


def _form(gate: Operator) -> DeviceForm:
    form = DeviceForm([], [])
    for part, numbers in _described(gate):
        form.parts.append(part)
        form.numbers.extend(numbers)
    return form


def _described(gate: Operator) -> Iterator[tuple[Hashable, Sequence[Tensor]]]:
    if isinstance(gate, Channel):
        yield "channel", gate.kraus_matrices()
    if gate.has_matrix and (len(gate.wires) <= MATRIX_WIRES or not gate.has_decomposition):
        yield "matrix", [gate.matrix()]
    for part in decomposition_of(gate) if gate.has_decomposition else ():
        settings = [x for x in part.hyperparameters.values() if isinstance(x, (str, int))]
        yield (part.name, part.wires, *settings), all_data(part)
        if not is_built_in(core(part)):
            yield from _described(core(part))


def _are_equal(first: DeviceForm, second: DeviceForm, tol: float) -> bool:
    if first.parts != second.parts or len(first.numbers) != len(second.numbers):
        return False
    pairs = zip(map(concrete, first.numbers), map(concrete, second.numbers), strict=True)
    return all(np.allclose(a, b, rtol=tol, atol=tol, equal_nan=True) for a, b in pairs)
