"""Where an exponential or a product formula holds its numbers."""

import pennylane as qml
from pennylane.operation import Operator
from pennylane.ops import Evolution, Exp

from pennylane_epsr._frameworks.values import Tensor

from ..wrappers import core
from .exponential import Exponential

EXPONENTIALS = (Exp, qml.ApproxTimeEvolution, qml.CommutingEvolution, qml.TrotterProduct)


def all_data(op: Operator) -> tuple[Tensor, ...]:
    """A gate's parameters, then the coefficients that `qml.evolve` keeps off the tape."""
    gate = core(op)
    return (*op.data, *gate.base.data) if isinstance(gate, Evolution) else tuple(op.data)


def time_slot(gate: Operator) -> int:
    """Where an exponential or a product formula holds its time."""
    return 0 if isinstance(gate, (Exp, qml.CommutingEvolution)) else len(gate.data) - 1


def is_time(op: Operator, slot: int) -> bool:
    """Whether this parameter is the time of an exponential or a product formula."""
    return isinstance(core(op), EXPONENTIALS) and slot == time_slot(core(op))


def is_exponential(op: Operator) -> bool:
    """Whether this is a gate that only this package can differentiate rightly."""
    return isinstance(core(op), (Exponential, Exp))
