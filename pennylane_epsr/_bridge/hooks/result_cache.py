"""PennyLane's cache of results, under a key that tells all tapes apart that differ."""

from collections.abc import Callable, Hashable, MutableMapping, Sequence
from typing import Any

from pennylane.tape import QuantumScript

from ..devices.mark import stream_of
from ..frameworks.trees import Batch, Result
from ..gates.reading.hashing import overlooked


def through_program(program: Any, tapes: Sequence[QuantumScript]) -> Batch:
    """What a program makes of some tapes, with our keys in its cache if it has one."""
    if not len(program) or program[-1].tape_transform.__name__ != "_cache_transform":
        batch: Batch = program(tapes)
        return batch
    processed, finish = program[:-1](tapes)
    return _cached(processed, finish, program[-1])


def _cached(
    tapes: Sequence[QuantumScript], finish: Callable[[Sequence[Result]], Result], original: Any
) -> Batch:
    """Only results go into the cache. PennyLane notes tapes there, which an interrupt leaves."""
    cache: MutableMapping[Hashable, Result] = original.kwargs["cache"]
    keys = list(map(_key, tapes))
    known: dict[Hashable, Result] = {}
    missing: dict[Hashable, QuantumScript] = {}
    for key, tape in zip(keys, tapes, strict=True):
        if cache.get(key) is None:
            missing.setdefault(key, tape)
        elif key == tape.hash:  # PennyLane warns if this repeats shots
            known[key] = original(tape)[1](())
        else:
            known[key] = cache[key]

    def finished(results: Sequence[Result]) -> Result:
        new = dict(zip(missing, results, strict=True))
        cache.update(new)
        known.update(new)
        return finish(tuple(known[key] for key in keys))

    return list(missing.values()), finished


def _key(tape: QuantumScript) -> Hashable:
    observables = [mp.obs for mp in tape.measurements if mp.obs is not None]
    details = tuple(detail for op in (*tape.operations, *observables) for detail in overlooked(op))
    stream = stream_of(tape.shots)
    return (tape.hash, stream, hash(details)) if stream or details else tape.hash
