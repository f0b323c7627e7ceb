"""A power of a matrix or of a sum in an observable, as one matrix.

With shots, PennyLane's simulators simplify such a power to a product on shared wires, which they
can misread. They also fail to sample a power that stands alone.
"""

from numbers import Integral

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.ops import Exp, LinearCombination, Pow, Prod, SProd, Sum

from pennylane_epsr._frameworks.values import concrete, is_trainable

# A sum inside a product or a power becomes a matrix on up to this many wires. Otherwise a product
# of n sums would have 2ⁿ terms or more.
FACTOR_WIRES = 4

# Entries that differ by this share are equal, apart from rounding errors.
ROUNDING = 1e-14


def has_matrix_power(obs: Operator | None) -> bool:
    """Whether `with_matrix_powers` would change this observable."""
    if obs is None or obs.pauli_rep is not None:
        return False
    if isinstance(obs, (Sum, Prod)):
        return any(map(has_matrix_power, obs.operands))
    if isinstance(obs, SProd) or type(obs) is Exp:
        return has_matrix_power(obs.base)
    if not isinstance(obs, Pow) or any(map(is_trainable, obs.data)):
        return False
    if not isinstance(obs.z, Integral):  # PennyLane takes even the root of Z + H for Hermitian
        return False
    base = obs.base
    is_dense = type(base) is qml.Hermitian or getattr(base, "has_overlapping_wires", False)
    is_small = base.arithmetic_depth > 0 and len(base.wires) <= FACTOR_WIRES
    return (is_dense or is_small) and obs.is_verified_hermitian


def with_matrix_powers(obs: Operator) -> Operator:
    """An equal observable, with the same sums and products around its powers."""
    if not has_matrix_power(obs):
        return obs
    if isinstance(obs, LinearCombination):
        return qml.Hamiltonian(obs.coeffs, list(map(with_matrix_powers, obs.ops)))
    if isinstance(obs, (Sum, Prod)):
        return type(obs)(*map(with_matrix_powers, obs.operands))
    if isinstance(obs, SProd):
        return qml.s_prod(obs.scalar, with_matrix_powers(obs.base))
    if isinstance(obs, Exp):
        return qml.exp(with_matrix_powers(obs.base), obs.coeff)
    matrix = concrete(qml.matrix(obs))
    corner = matrix[0, 0].real
    if np.allclose(matrix, corner * np.eye(len(matrix)), rtol=0, atol=ROUNDING * abs(corner)):
        return qml.s_prod(corner, qml.Identity(obs.wires))  # a constant needs no circuit
    return qml.Hermitian(matrix, obs.wires)
