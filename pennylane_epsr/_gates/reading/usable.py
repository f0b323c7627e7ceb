"""Numbers that no derivative can use are refused, before anything is planned or paid for."""

import cmath
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.tape import QuantumScript
from scipy.sparse import issparse

from pennylane_epsr._frameworks.values import (
    Tensor,
    concrete,
    is_abstract,
    is_complex,
    is_trainable,
)

from ..operators.slots import all_data, is_exponential
from ..wrappers import describe, is_elementary
from .generators import has_spectrum
from .grad_recipes import is_noise
from .terms import has_skew_total, weighted_terms

# An imaginary part of this share is rounding, also in float32.
REAL_TOL = 1e-6


def require_finite(tape: QuantumScript) -> None:
    """Refuse a parameter or a coefficient that is NaN or infinite."""
    for op in tape.operations:
        for value in op.data if is_elementary(op) else all_data(op):
            if not _is_finite(value) and not _is_endless_time(op, value):
                raise _parameter_error(op, value)
    for obs in _observables(tape):
        if not all(map(_is_finite, obs.data)):
            raise _coefficient_error(obs)


def require_real(tape: QuantumScript) -> None:
    """Refuse a complex angle, and an observable whose mean can be complex."""
    for op in tape.operations:
        for value in op.data:
            if _imaginary_size(value) > REAL_TOL and has_spectrum(op):
                raise ValueError(
                    f"A parameter of {describe(op)} on wires {op.wires.tolist()} is "
                    f"{concrete(value)}, but an angle must be real. Pass its real part."
                )
    for obs in _observables(tape):
        sizes = {word: _imaginary_size(value) for word, value in (obs.pauli_rep or {}).items()}
        if any(sizes.values()) and max(sizes.values()) > REAL_TOL * _largest(obs):
            word = max(sizes, key=sizes.__getitem__)
            raise ValueError(
                f"The coefficient of {word} in an observable is {concrete(obs.pauli_rep[word])}, "
                "so the observable is not Hermitian. Measure its real and its imaginary part "
                "separately."
            )


def require_hermitian_product(obs: Operator | None) -> None:
    """Refuse a product of matrices that is not Hermitian. Only its real part would be measured."""
    if obs is not None and obs.pauli_rep is None and has_skew_total(obs):
        raise ValueError(
            f"The observable on wires {obs.wires.tolist()} is not Hermitian. A product of factors "
            "that do not commute is one cause. Measure its real and its imaginary part "
            "separately, as in `0.5 * (A @ B + B @ A)`."
        )


def _observables(tape: QuantumScript) -> list[Operator]:
    return [mp.obs for mp in tape.measurements if mp.obs is not None]


def _is_finite(value: Any) -> bool:
    if isinstance(value, (float, complex)):
        return cmath.isfinite(value)
    if issparse(value):
        return bool(np.isfinite(value.tocsr().data).all())
    if not hasattr(value, "dtype") or is_abstract(value):
        return True
    array = concrete(value)
    return array.dtype.kind not in "fc" or bool(np.isfinite(array).all())


def _is_endless_time(op: Operator, value: Tensor) -> bool:
    """Whether this is an infinite relaxation time of a channel, which is a valid value."""
    return is_noise(op) and not is_trainable(value) and not np.isnan(concrete(value)).any()


def _imaginary_size(value: Any) -> float:
    if isinstance(value, (float, int, complex)):
        return abs(value.imag)
    if not is_complex(value) or issparse(value) or is_abstract(value):
        return 0.0
    return float(np.abs(concrete(value).imag).max())


def _largest(obs: Operator) -> float:
    known = [value for value in obs.pauli_rep.values() if not is_abstract(value)]
    return max(float(np.abs(concrete(value)).max()) for value in known)


def _parameter_error(op: Operator, value: Tensor) -> ValueError:
    shown = "an array with such an entry" if np.size(concrete(value)) > 8 else concrete(value)
    # Compiled code cannot refuse a value while it is traced, so it puts a NaN in that value's
    # place.
    is_stand_in = is_exponential(op) and qml.math.get_interface(value) == "jax"
    return ValueError(
        f"A parameter of {describe(op)} on wires {op.wires.tolist()} is not finite: it is {shown}. "
        + ("Under jax.jit, that can stand for a real exponent in qml.exp." * is_stand_in)
        + ("Look for an overflow or a division by zero before the circuit." * (not is_stand_in))
    )


def _coefficient_error(obs: Operator) -> ValueError:
    with qml.QueuingManager.stop_recording():
        terms = weighted_terms(obs)
    for value, term in terms:
        if not _is_finite(value):
            return ValueError(
                f"The coefficient of {term} in an observable is {concrete(value)}, which is not "
                "finite. Look for an overflow or a division by zero where it is computed."
            )
    return ValueError(
        f"The observable {obs.name} on wires {obs.wires.tolist()} has a coefficient or an entry "
        "that is not finite. Look for an overflow or a division by zero where it is computed."
    )
