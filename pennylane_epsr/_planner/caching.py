"""The one cache of plans and their parts, so that a training loop plans once."""

from collections.abc import Callable, Hashable
from threading import Lock
from typing import Any, Protocol, TypeVar

from cachetools import LRUCache

# The cache holds about this many numbers in all, some 300 MB. Its three latest values always fit.
CAPACITY = 12_000_000


class Sized(Protocol):
    @property
    def size(self) -> int: ...


Value = TypeVar("Value", bound=Sized)

_known: LRUCache[Hashable, Any] = LRUCache(
    CAPACITY, lambda own: min(own.size + 5000, CAPACITY // 3)
)
_lock = Lock()


def remembered(
    key: Hashable | None, make: Callable[[], Value], is_kept: Callable[[Value], bool] = bool
) -> Value:
    """`make()`, or what it gave for this key before. Without a key, it is made anew."""
    if key is None:
        return make()
    with _lock:
        value: Value | None = _known.get(key)
    if value is None:
        value = make()
        if is_kept(value):
            with _lock:
                _known[key] = value
    return value
