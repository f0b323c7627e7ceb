"""The one cache of plans and their parts, so that a training loop plans once."""

from collections.abc import Callable, Hashable
from threading import Lock
from typing import Any, Protocol, TypeVar

from cachetools import LRUCache

# The cache holds about this many numbers in all, some 300 MB.
CAPACITY = 12_000_000

# The values of one plan always fit: its expansion, up to three of layouts, itself and its packing.
VALUES_OF_PLAN = 6


class Sized(Protocol):
    @property
    def size(self) -> int: ...


Value = TypeVar("Value", bound=Sized)

_known: LRUCache[Hashable, Any] = LRUCache(
    CAPACITY, lambda value: min(value.size + 5000, CAPACITY // VALUES_OF_PLAN)
)
_lock = Lock()


def cached_call(
    function: Callable[..., Value],
    *arguments: Hashable,
    is_kept: Callable[[Value], bool] = lambda _: True,
) -> Value:
    """`function(*arguments)`, or what that gave before. The key is the function's whole input."""
    key = function, *arguments
    with _lock:
        value: Value | None = _known.get(key)
    if value is None:
        value = function(*arguments)
        if is_kept(value):
            with _lock:
                _known[key] = value
    return value
