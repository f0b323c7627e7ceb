"""PennyLane's cache of results, under a key that tells all tapes apart that differ."""

from collections.abc import MutableMapping, Sequence
from typing import Any

import pennylane as qml
from pennylane.tape import QuantumScript

from ..devices.mark import stream_of
from ..frameworks.trees import Batch, Result
from ..gates.hashing import overlooked


def with_exact_cache(program: Any) -> Any:
    """The program, with our keys in its cache if it has one."""
    if not len(program) or program[-1].tape_transform.__name__ != "_cache_transform":
        return program
    rest = program[:-1]
    rest.add_transform(_cached, cache=program[-1].kwargs["cache"], original=program[-1])
    return rest


@qml.transform
def _cached(tape: QuantumScript, cache: MutableMapping[Any, Result], original: Any) -> Batch:
    observables = [mp.obs for mp in tape.measurements if mp.obs is not None]
    details = tuple(detail for op in (*tape.operations, *observables) for detail in overlooked(op))
    stream = stream_of(tape.shots)
    if not stream and not details:
        return original(tape)
    key = tape.hash, stream, hash(details)
    if key in cache:
        return [], lambda _: cache[key]
    cache[key] = None  # an equal tape may follow in this batch

    def kept(results: Sequence[Result]) -> Result:
        cache[key] = results[0]
        return results[0]

    return [tape], kept
