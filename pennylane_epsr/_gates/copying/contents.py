"""Everything that a setting of a user's gate holds, read the way that `pickle` reads an object."""

from collections.abc import Container, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Number
from types import FunctionType, ModuleType
from typing import Any, NamedTuple

import pennylane as qml
from pennylane.operation import Operator
from scipy.sparse import issparse

from pennylane_epsr._frameworks.values import concrete, is_abstract

from ..wrappers import is_built_in

# These are a gate's parameters, and what PennyLane works out from them.
NOT_SETTINGS = frozenset(["data", "_data", "_batch_size", "_ndim_params", "_num_params"])

# An object that lies deeper than this in a setting equals only itself.
DEPTH = 12

ATOMS = (type(None), str, bytes, Number, type, ModuleType, qml.wires.Wires)


@dataclass(frozen=True, eq=False)
class OnlyItself:
    """Stands for an object whose contents cannot be read."""

    value: Any

    def __eq__(self, other: object) -> bool:
        return isinstance(other, OnlyItself) and other.value is self.value

    def __hash__(self) -> int:
        return id(self.value)


class OpenedValue(NamedTuple):
    """The values that an object holds directly, and a key for all else about the object."""

    key: Hashable
    members: Sequence[Any] = ()


def settings_of(gate: Operator) -> dict[str, Any]:
    """A gate's attributes, without its parameters and without cached properties."""
    return {
        name: value
        for name, value in vars(gate).items()
        if name not in NOT_SETTINGS
        and not isinstance(getattr(type(gate), name, None), cached_property)
    }


def settings_key(gate: Operator) -> Hashable:
    """A value that two gates share only if they differ in nothing but their parameters."""
    return fingerprint(sorted(_compared_settings(gate).items()), (id(gate),))


def have_equal_settings(first: Operator, second: Operator) -> bool:
    """Whether two gates have the same `settings_key`. A large setting is seldom read whole."""
    one, other = (sorted(_compared_settings(gate).items()) for gate in (first, second))
    return _are_equal(one, other, holders=((id(first), id(second)),))


def _compared_settings(gate: Operator) -> dict[str, Any]:
    settings = {name: value for name, value in settings_of(gate).items() if value is not None}
    # PennyLane makes the empty dictionary of hyperparameters when it is first asked for it.
    return settings | {"_hyperparameters": gate.hyperparameters}


def _are_equal(first: Any, second: Any, holders: tuple[tuple[int, int], ...]) -> bool:
    pair = id(first), id(second)
    if first is second or pair in holders:
        return True
    if isinstance(first, ATOMS) or isinstance(second, ATOMS):
        return isinstance(first, ATOMS) and isinstance(second, ATOMS) and bool(first == second)
    if len(holders) > DEPTH or getattr(first, "shape", None) != getattr(second, "shape", None):
        return False
    one, other = _opened(first), _opened(second)
    if one.key != other.key or len(one.members) != len(other.members):
        return False
    members = zip(one.members, other.members, strict=True)
    return all(_are_equal(a, b, (*holders, pair)) for a, b in members)


def fingerprint(value: Any, holders: tuple[int, ...] = ()) -> Hashable:
    """A key that two values share only if all their contents are equal.

    `holders` has the `id` of each object that the value lies in, as the value may refer to one.
    """
    if isinstance(value, ATOMS):
        return value
    if id(value) in holders:
        return "holder", holders.index(id(value))
    if len(holders) > DEPTH:
        return OnlyItself(value)
    key, members = _opened(value)
    return key, tuple([fingerprint(member, (*holders, id(value))) for member in members])


class HeldObject(NamedTuple):
    """An object inside a setting, and the `id` of each object that it lies in."""

    value: Any
    holders: tuple[int, ...]


def held_objects(
    value: Any, closed: Container[int], holders: tuple[int, ...] = ()
) -> Iterator[HeldObject]:
    """Yield a value and all objects inside it, at any depth.

    An object whose `id` is in `closed` is yielded, but is not looked into.
    """
    yield HeldObject(value, holders)
    is_leaf = isinstance(value, ATOMS) or hasattr(value, "dtype") or id(value) in closed
    if not (is_leaf or id(value) in holders or len(holders) > DEPTH):
        for member in _opened(value).members:
            yield from held_objects(member, closed, (*holders, id(value)))


def _opened(value: Any) -> OpenedValue:
    if isinstance(value, (list, tuple)):
        return OpenedValue(type(value), value)
    if isinstance(value, Mapping):
        return OpenedValue(type(value), [*value.keys(), *value.values()])
    if isinstance(value, Operator):
        key: Any = hash(value) if is_built_in(value) else type(value)
        settings = {} if is_built_in(value) else settings_of(value)
        return OpenedValue(key, [*value.data, settings])
    if hasattr(value, "dtype") and hasattr(value, "shape"):
        if is_abstract(value):
            return OpenedValue(id(value))
        array = concrete(value)
        array = array.toarray() if issparse(array) else array
        return OpenedValue((array.shape, array.tobytes()))
    try:
        return _opened_object(value)
    except Exception:  # an object that cannot be pickled may raise in any way
        return OpenedValue(OnlyItself(value))


def _opened_object(value: Any) -> OpenedValue:
    if isinstance(value, FunctionType):
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        key = value.__code__, id(value.__globals__)
        return OpenedValue(key, [*cells, value.__defaults__, value.__kwdefaults__])
    reduced = value.__reduce_ex__(4)
    if isinstance(reduced, str):  # the name of an object that exists only once
        return OpenedValue(OnlyItself(value))
    constructor, *contents = reduced
    members = [list(part) if isinstance(part, Iterator) else part for part in contents]
    return OpenedValue(constructor, members)
