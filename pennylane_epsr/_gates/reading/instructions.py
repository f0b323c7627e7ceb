"""A gate that a device runs as it is, with its angles taken out."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field

import numpy as np
from pennylane.operation import Operator

from pennylane_epsr._frameworks.values import Tensor, concrete
from pennylane_epsr._planner import Wire

# No measurement can see these gates.
INVISIBLE = ("Adjoint(GlobalPhase)", "GlobalPhase", "Identity")


@dataclass(frozen=True)
class Instruction:
    """All of a gate but its angles.

    Attributes:
        qubits: the numbers of its wires.
        angles: how many angles it has.
        arrays: the parameters that are no angles, such as a matrix. They are compared by `content`.
    """

    name: str
    qubits: tuple[int, ...]
    angles: int
    content: Hashable = ()
    arrays: tuple[Tensor, ...] = field(default=(), compare=False)


def instruction_of(
    op: Operator, numbers: Mapping[Wire, int]
) -> tuple[Instruction | None, list[float]]:
    """A gate's instruction, or None if it has no effect, and the values of its angles."""
    if op.name in INVISIBLE:
        return None, []
    qubits = tuple([numbers[wire] for wire in op.wires.labels])
    values = [x if isinstance(x, float) else concrete(x) for x in op.data]
    if not any(isinstance(x, np.ndarray) and x.ndim for x in values):
        return Instruction(op.name, qubits, len(values)), [float(x.real) for x in values]
    content = tuple(np.asarray(x, complex).tobytes() for x in values)
    return Instruction(op.name, qubits, 0, content, tuple(values)), []
