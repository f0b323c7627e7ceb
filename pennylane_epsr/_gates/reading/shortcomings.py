"""The gates and observables on which parameter-shift fails or is wrong."""

import pennylane as qml
from autograd.tracer import isbox
from pennylane.operation import Operator
from pennylane.ops import Evolution, Exp

from ..operators.slots import all_data
from ..wrappers import core
from .natives import is_native

SQUARED_OBSERVABLES = ("Hermitian", "Projector")


def shortcoming(op: Operator) -> str | None:
    """What parameter-shift does with this trainable gate, as in "fails on", or None."""
    gate = core(op)
    if isinstance(gate, Evolution):
        return "fails on the coefficients in" if len(all_data(op)) > 1 else None
    if isinstance(gate, Exp):
        return "fails on"
    if isinstance(gate, qml.SpecialUnitary):
        return "fails under autograd on" if isbox(gate.data[0]) else None
    if getattr(gate, "grad_method", None) == "F":
        return "takes finite differences for"
    return "fails on" if is_native(gate) else None


def is_squared_rightly(obs: Operator | None) -> bool:
    """Whether parameter-shift finds the right square of this observable for a variance.

    It squares two kinds of observable, and assumes that all others square to a constant.
    """
    if isinstance(obs, qml.ops.Prod):
        return all(map(is_squared_rightly, obs.operands))
    if isinstance(obs, qml.ops.SProd):
        return is_squared_rightly(obs.base) and not has_measured_square(obs.base)
    return obs is not None and (
        obs.name in (*SQUARED_OBSERVABLES, "Hadamard") or len(obs.pauli_rep or ()) == 1
    )


def has_measured_square(obs: Operator | None) -> bool:
    """Whether parameter-shift runs further circuits for the square of this observable."""
    factors = obs.operands if isinstance(obs, qml.ops.Prod) else [obs]
    return any(getattr(factor, "name", None) in SQUARED_OBSERVABLES for factor in factors)
