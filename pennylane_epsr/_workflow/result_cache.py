"""PennyLane's cache of results, under a key that tells all tapes apart that differ."""

from collections.abc import Hashable, Iterable, MutableMapping, Sequence
from dataclasses import dataclass
from typing import Any

import pennylane as qml
from pennylane.tape import QuantumScript

from pennylane_epsr._devices.mark import mark_of
from pennylane_epsr._frameworks.trees import Result, Tapes
from pennylane_epsr._frameworks.values import plain
from pennylane_epsr._gates.copying.rebinding import rebound
from pennylane_epsr._gates.reading.hashing import overlooked

Cache = MutableMapping[Hashable, Result]


def cache_step(program: Any) -> Any:
    """The transform that ends a program if the QNode has a cache, and otherwise None."""
    has_cache = len(program) and program[-1].tape_transform.__name__ == "_cache_transform"
    return program[-1] if has_cache else None


@dataclass
class Lookup:
    """The results of some tapes, as far as they are known.

    Only results go into a cache. PennyLane notes tapes there too, which an interrupt leaves behind.

    Attributes:
        keys: the key of each tape. Tapes with equal keys run once.
        missing: the tapes that must run, by their keys.
    """

    cache: Cache | None
    keys: Sequence[Hashable]
    missing: dict[Hashable, QuantumScript]
    known: dict[Hashable, Result]

    @classmethod
    def of(cls, tapes: Tapes, cache: Cache | None, by_order: bool = False) -> "Lookup":
        """With `by_order`, tapes share a result only within one order of a derivative."""
        if cache is None:
            return cls(None, range(len(tapes)), dict(enumerate(tapes)), {})
        keys = list(map(_key_in_order if by_order else _key, tapes))
        lookup = cls(cache, keys, {}, {})
        for key, tape in zip(keys, tapes, strict=True):
            if (result := cache.get(key)) is None:
                lookup.missing.setdefault(key, tape)
            else:
                lookup.known[key] = result
        return lookup

    def store(self, results: Iterable[tuple[int, Result]]) -> None:
        """Keep the results of some missing tapes, which are given by their places among those."""
        keys = list(self.missing)
        for place, result in results:
            self.known[keys[place]] = result
            if self.cache is not None:
                self.cache[keys[place]] = result

    def results(self) -> tuple[Result, ...]:
        return tuple(self.known[key] for key in self.keys)


def warn_of_reused_shots(step: Any, tapes: Tapes, lookup: Lookup) -> None:
    """Let PennyLane warn of a reused result with shots, where its own cache would reuse it."""
    for key, tape in zip(lookup.keys, tapes, strict=True):
        if key in lookup.known and isinstance(key, int):
            step(tape)[1](())


def _key_in_order(tape: QuantumScript) -> Hashable:
    """A key that holds the order of the derivative, and ignores whether a tape was traced."""
    with qml.QueuingManager.stop_recording():
        gates = [
            op if all(type(x) is float for x in op.data) else rebound(op, list(map(plain, op.data)))
            for op in tape.operations
        ]
    return mark_of(tape.shots).order, _key(QuantumScript(gates, tape.measurements, tape.shots, []))


def _key(tape: QuantumScript) -> Hashable:
    observables = [mp.obs for mp in tape.measurements if mp.obs is not None]
    details = tuple(detail for op in (*tape.operations, *observables) for detail in overlooked(op))
    stream = mark_of(tape.shots).stream
    return (tape.hash, stream, hash(details)) if stream or details else tape.hash
