"""Gates that differ only in their wires and angles, so that one of them can answer for all.

Asking a gate about itself takes longer than shifting it.
"""

from collections.abc import Callable
from functools import lru_cache, wraps
from typing import Any, NamedTuple, TypeVar

import pennylane as qml
from pennylane.operation import Operator

from .wrappers import is_elementary

Answer = TypeVar("Answer")


class Signature(NamedTuple):
    """All that is needed to construct a gate, apart from its wires and angles."""

    kind: Any
    angles: int
    width: int
    pauli_word: str | None = None

    def prototype(self) -> Operator:
        """The gate on the wires 0, 1, ..., at angles that are in no way special."""
        word = [self.pauli_word] if self.pauli_word else []
        return self.kind(*[1.0] * self.angles, *word, wires=list(range(self.width)))


def signature_of(op: Operator, width: int) -> Signature | None:
    """A gate's signature, if it has one. A controlled gate is slow to tell its `width`."""
    kind = op.__class__
    if is_elementary(op):
        return Signature(kind, len(op.data), width)
    if kind in (qml.MultiRZ, qml.PauliRot) and "parameter_frequencies" not in vars(op):
        return Signature(kind, 1, width, op.hyperparameters.get("pauli_word"))
    return None


def by_signature(function: Callable[[Operator], Answer]) -> Callable[[Operator], Answer]:
    """Cache a function whose answer depends on no wire's label and on no angle.

    It is asked of a new gate that is made from the key, so nothing else can enter the answer.
    """

    @wraps(function)
    def of_gate(op: Operator) -> Answer:
        signature = signature_of(op, len(op.wires))
        return function(op) if signature is None else of_prototype(function, signature)

    return of_gate


def of_prototype(function: Callable[[Operator], Answer], signature: Signature) -> Answer:
    """The cached answer of such a function, for a caller that already has the signature."""
    answer: Answer = _answer(function, signature)
    return answer


@lru_cache(maxsize=2**14)
def _answer(function: Callable[[Operator], Any], signature: Signature) -> Any:
    with qml.QueuingManager.stop_recording():
        return function(signature.prototype())
