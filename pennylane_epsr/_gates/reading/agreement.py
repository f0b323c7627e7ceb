"""Whether the ways in which a user's gate describes itself agree with each other.

A device runs a gate's matrix or its decomposition. Nothing in PennyLane compares those two with
each other or with the generator, so people's code holds gates in which they differ.
"""

from collections.abc import Callable
from enum import IntEnum
from threading import Lock
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml
from cachetools import LRUCache, cached
from pennylane.operation import Operator
from scipy.linalg import expm

from pennylane_epsr._frameworks.values import Tensor, concrete, is_abstract
from pennylane_epsr._planner import OperatorSum

from ..copying.batching import decomposition_of, samples_of
from ..copying.contents import settings_key
from ..copying.rebinding import rebound

# The matrices of a gate on more wires than this take too long to compare.
COMPARED_WIRES = 8

# The angles at which a generator is tested, in units of one over the generator's size.
GENERIC_ANGLES = (0.7366, -1.9173)

# Matrices that differ by less than this are equal. It admits constants in single precision.
EQUAL_TOL = 1e-6


class Fit(IntEnum):
    """How well two descriptions of a gate agree, from the worst to the best."""

    WRONG = 0
    UP_TO_PHASE = 1
    EXACT = 2


class GeneratorFit(NamedTuple):
    """How a generator fits the gate's two other forms. None says that it was not compared."""

    matrix: Fit | None = None
    decomposition: Fit | None = None


def _key(gate: Operator, generator: OperatorSum) -> tuple[Any, ...]:
    return type(gate), settings_key(gate), generator.content


@cached(LRUCache(4096), _key, Lock())
def generator_fit(gate: Operator, generator: OperatorSum) -> GeneratorFit:
    """Compare exp(i·angle·generator) with the gate. The generator is on the gate's own wires."""
    if not set(generator.wires) <= set(gate.wires) or not generator.is_hermitian():
        return GeneratorFit(Fit.WRONG, Fit.WRONG)
    if len(gate.wires) > COMPARED_WIRES:
        return GeneratorFit()
    if any(matrix.shape[0] != 2 ** len(wires) for matrix, wires in generator.blocks):
        return GeneratorFit()  # it acts on qutrits
    exponent = generator.matrix(gate.wires).toarray()
    size = np.linalg.norm(exponent, 2) or 1.0

    def fit_of(form: Callable[[Operator], Tensor | None]) -> Fit | None:
        fits = []
        for angle in np.divide(GENERIC_ANGLES, size).tolist():
            matrix = _if_possible(form, gate, [angle])
            if matrix is None:
                return None
            fits.append(_fit(matrix, expm(1j * angle * exponent)))
        return min(fits)

    return GeneratorFit(fit_of(_matrix), fit_of(_decomposed))


def decomposition_fit(gate: Operator) -> Fit | None:
    """Compare a gate's decomposition with its matrix, at its present and at generic angles."""
    if not (gate.has_matrix and gate.has_decomposition) or len(gate.wires) > COMPARED_WIRES:
        return None
    gate = gate if gate.batch_size is None else samples_of(gate)[0]
    generic = [np.full(np.shape(x), GENERIC_ANGLES[0])[()] for x in gate.data]
    present = generic if any(map(is_abstract, gate.data)) else [concrete(x)[()] for x in gate.data]
    fits = []
    for data in (present, generic):
        matrix, decomposed = (_if_possible(form, gate, data) for form in (_matrix, _decomposed))
        if matrix is not None and decomposed is not None:
            fits.append(_fit(matrix, decomposed))
    return min(fits, default=None)


def _if_possible(
    form: Callable[[Operator], Tensor | None], gate: Operator, data: list[Tensor]
) -> Tensor | None:
    try:
        with qml.QueuingManager.stop_recording():
            matrix = form(rebound(gate, data) if data else gate)
        return None if matrix is None else concrete(matrix)
    except Exception:  # a user's gate can raise in any way, and is then not compared
        return None


def _matrix(gate: Operator) -> Tensor | None:
    return gate.matrix() if gate.has_matrix else None


def _decomposed(gate: Operator) -> Tensor | None:
    if not gate.has_decomposition:
        return None
    gates = [qml.Identity(gate.wires), *decomposition_of(gate)]
    return qml.matrix(qml.tape.QuantumScript(gates), wire_order=gate.wires)


def _fit(first: Tensor, second: Tensor) -> Fit:
    if first.shape != second.shape:
        return Fit.WRONG
    if np.allclose(first, second, rtol=0, atol=EQUAL_TOL):
        return Fit.EXACT
    phase = np.exp(1j * np.angle(np.vdot(second, first)))
    is_equal = np.allclose(first, phase * second, rtol=0, atol=EQUAL_TOL)
    return Fit.UP_TO_PHASE if is_equal else Fit.WRONG
