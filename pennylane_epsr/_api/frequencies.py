"""The frequencies of a generator, for the user."""

import reprlib
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from scipy import sparse

from pennylane_epsr._bridge.frameworks.values import concrete
from pennylane_epsr._bridge.gates.generators import is_rotation
from pennylane_epsr._bridge.gates.polynomials import evaluated
from pennylane_epsr._planner.paulis.sums import DENSE_QUBITS, OperatorSum
from pennylane_epsr._planner.spectra.levels import DIAGONAL_QUBITS, MAX_LEVELS, levels
from pennylane_epsr._planner.spectra.spectrum import hermitian
from pennylane_epsr._rules.checks import Floats, distinct_positive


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
    eigenvalues = levels(hermitian(operator, name))
    if eigenvalues.values is None:
        width = eigenvalues.high - eigenvalues.low
        raise ValueError(
            f"{name} is too large to list its frequencies: that takes connected parts of at most "
            f"{DENSE_QUBITS} qubits ({DIAGONAL_QUBITS} if diagonal) and at most {MAX_LEVELS} "
            f"distinct eigenvalues. Use band_rule({width:.12g}), or `epsr`."
        )
    return distinct_positive(np.subtract.outer(eigenvalues.values, eigenvalues.values))
