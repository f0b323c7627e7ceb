"""`qml.dot`, which leaves out a coefficient of exactly 1 even while a framework is tracing it.

The coefficient then reaches no tape, so every gradient method gives it the derivative 0.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.pauli import PauliSentence, PauliWord

from pennylane_epsr._frameworks.values import Tensor, concrete, is_abstract, is_traced

from .hooks import Passed


def dot_keeping_ones(original: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """`qml.dot`, with each traced 1 multiplied into its operator beforehand."""
    given = dict(zip(("coeffs", "ops", "pauli"), args, strict=False)) | kwargs
    coeffs, ops = given.get("coeffs", ()), given.get("ops", ())
    if given.get("pauli") or not _has_traced_one(coeffs, ops):
        return original(*args, **kwargs)
    factors, operators = [], []
    for coefficient, operator in zip(coeffs, ops, strict=True):
        if _is_traced_one(coefficient):
            is_pauli = isinstance(operator, (PauliSentence, PauliWord))
            operator = qml.s_prod(coefficient, operator.operation() if is_pauli else operator)
            coefficient = 1
        factors.append(coefficient)
        operators.append(operator)
    return Passed(args, kwargs).replaced(coeffs, factors).replaced(ops, operators).to(original)


def _has_traced_one(coeffs: Any, ops: Any) -> bool:
    """False for a pulse's functions, and for arguments that PennyLane will refuse."""
    holds_objects = isinstance(coeffs, np.ndarray) and coeffs.dtype == object
    if not (isinstance(coeffs, Sequence) or holds_objects or is_traced(coeffs)):
        return False
    if isinstance(ops, (Operator, PauliSentence, PauliWord)):
        return False
    if len(coeffs) != len(ops) or any(map(callable, coeffs)):
        return False
    return any(map(_is_traced_one, coeffs))


def _is_traced_one(coefficient: Tensor) -> bool:
    if not is_traced(coefficient) or is_abstract(coefficient):
        return False
    return bool((concrete(coefficient) == 1).all())
