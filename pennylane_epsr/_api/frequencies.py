"""The frequencies of a generator, for the user."""

import reprlib
from typing import Any

import pennylane as qml
from pennylane.operation import Operator
from scipy import sparse

from pennylane_epsr._frameworks.values import concrete
from pennylane_epsr._gates.operators.polynomials import evaluated
from pennylane_epsr._gates.reading.generators import is_rotation
from pennylane_epsr._planner import OperatorSum, frequencies_of
from pennylane_epsr._rules.checks import Floats


def frequencies(generator: Any) -> Floats:
    """The frequencies of exp(i·x·generator): the positive gaps between its eigenvalues.

    Args:
        generator: a Hermitian PennyLane operator, or a dense or sparse Hermitian matrix.

    Returns:
        The distinct gaps, sorted. Gaps within 1e-10 of the largest count as equal.

    Example:
        >>> pe.frequencies(1.5 * qml.Z(0) + qml.Z(1))
        array([1., 2., 3., 5.])
    """
    name = f"`generator` {reprlib.repr(generator)}"
    if isinstance(generator, Operator):
        if is_rotation(generator):
            raise ValueError(
                f"{name} is a gate. Pass its generator: frequencies(gate.generator())."
            )
        with qml.QueuingManager.stop_recording():
            operator = evaluated(generator)
    else:
        matrix = concrete(generator, name)
        if matrix.ndim != 2 or not 0 < matrix.shape[0] == matrix.shape[1]:
            raise ValueError(f"{name} must be an operator or a square matrix.")
        operator = OperatorSum(blocks=((sparse.csr_matrix(matrix, dtype=complex), (0,)),))
    return frequencies_of(operator, name)
