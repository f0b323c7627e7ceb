"""PennyLane's cache of results, under a key that tells all tapes apart that differ."""

import math
from collections.abc import Hashable, Iterator, MutableMapping, Sequence
from typing import Any

import pennylane as qml
from pennylane.operation import Operator
from pennylane.ops import Controlled
from pennylane.tape import QuantumScript
from scipy.sparse import issparse

from ..devices.mark import stream_of
from ..frameworks.trees import Batch, Result
from ..frameworks.values import concrete, is_traced
from ..gates.rewrite import all_data
from ..gates.wrappers import is_plain, layers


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


def overlooked(op: Operator) -> Iterator[Hashable]:
    """What PennyLane's hash of an operator can miss.

    It knows an array by its text, which is rounded and leaves out the middle of a long one. And it
    can take a rotation's angle modulo 2π under a control, where the period is 4π.
    """
    is_controlled = not is_plain(op) and any(isinstance(layer, Controlled) for layer in layers(op))
    for value in all_data(op):
        if issparse(value):
            matrix = value.tocsr()
            yield from (array.tobytes() for array in (matrix.data, matrix.indices, matrix.indptr))
        elif is_traced(value):
            continue
        elif getattr(value, "ndim", 0):
            yield concrete(value).tobytes()
        elif is_controlled:
            yield round(float(concrete(value).real) % (4 * math.pi), 10)
