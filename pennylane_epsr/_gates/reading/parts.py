"""A gate in the parts between which reverse mode can cut."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from pennylane.operation import Operator
from pennylane.ops import Adjoint, Controlled

from pennylane_epsr._planner.records import Generators

from ..known import is_layer, known
from ..signatures import by_signature
from ..wrappers import layers, with_base


class Part(NamedTuple):
    """One part of a gate. `slopes` has the meaning that it has in a `GatePart`."""

    op: Operator
    slopes: tuple[tuple[int, float], ...] | None


def split(op: Operator) -> Iterator[Part]:
    """A layer's gates, the rotations of a gate of several angles, or else the gate itself."""
    if is_layer(op):
        for gate in op.decomposition():
            yield from (Part(part.op, ()) for part in split(gate))
    elif known(op).has_rotations:
        yield from map(Part, _rotations(op), _slopes(op))
    elif _is_wrapped_rotation(op):
        parts = [Part(with_base(op, part.op), part.slopes) for part in split(op.base)]
        yield from reversed(parts) if isinstance(op, Adjoint) else parts
    else:
        yield Part(op, None)


def _is_wrapped_rotation(op: Operator) -> bool:
    """Whether this is a gate of several angles under `qml.adjoint`, or under few controls."""
    *wrappers, gate = layers(op)
    is_narrow = len(op.wires) <= Generators.MOST_WIRES  # so that its parts have words
    is_simple = all(isinstance(layer, (Adjoint, Controlled)) for layer in wrappers)
    return known(gate).has_rotations and is_simple and is_narrow


def _rotations(op: Operator) -> list[Operator]:
    if len(op.data) < 2:
        return [op]
    return [rotation for part in op.decomposition() for rotation in _rotations(part)]


@by_signature
def _slopes(op: Operator) -> list[tuple[tuple[int, float], ...]]:
    def angles(point: Iterable[float]) -> list[float]:
        return [float(sum(part.data)) for part in _rotations(type(op)(*point, wires=op.wires))]

    units = np.eye(len(op.data))
    table = np.array(list(map(angles, units))) - angles(0 * units[0])
    return [
        tuple((slot, slope) for slot, slope in enumerate(slopes) if slope)
        for slopes in table.T.tolist()
    ]
