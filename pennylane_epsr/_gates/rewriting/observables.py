"""An observable such as `H @ H` or `-H`, in a form that PennyLane's simulators read rightly.

They would diagonalise a product with eigenvectors that need not be orthogonal, and so return a
wrong value. Without shots, Lightning also drops the imaginary coefficients of a commutator.
"""

from collections.abc import Sequence

import pennylane as qml
from pennylane.measurements import ExpectationMP, MeasurementProcess, VarianceMP
from pennylane.operation import Operator
from pennylane.ops import Adjoint, Exp, Pow, Prod, SProd, Sum
from pennylane.wires import Wires

from pennylane_epsr._frameworks.values import Tensor
from pennylane_epsr._planner import DENSE_QUBITS

from ..reading.powers import FACTOR_WIRES, has_matrix_power, with_matrix_powers
from ..reading.samplings import is_diagonalised
from ..reading.terms import (
    as_one_term,
    has_imaginary_coefficient,
    has_imaginary_words,
    has_skew_addend,
    has_skew_parts,
    may_be_nonzero,
    weighted_sum,
    weighted_terms,
)


def for_simulator(mp: MeasurementProcess, with_shots: bool, is_alone: bool) -> MeasurementProcess:
    """The measurement in a safe form. The simulator samples it as often as before."""
    is_moment = isinstance(mp, (ExpectationMP, VarianceMP))
    if with_shots and is_moment and has_matrix_power(mp.obs):
        mp = type(mp)(obs=with_matrix_powers(mp.obs))
    if with_shots and is_alone and is_diagonalised([mp]) and not has_skew_parts(mp.obs):
        obs = _with_matrix_factors(mp.obs) if isinstance(mp, ExpectationMP) else mp.obs
        return type(mp)(obs=_with_wire_order(obs))
    is_misread = with_shots and isinstance(mp, ExpectationMP) and has_skew_addend(mp.obs)
    if not (is_misread or (is_moment and has_skew_parts(mp.obs))) or has_imaginary_words(mp.obs):
        return mp
    if with_shots:
        is_opened = isinstance(mp, ExpectationMP) and (not is_alone or isinstance(mp.obs, Sum))
        if not is_opened:
            return type(mp)(obs=as_one_term(mp.obs))
        if mp.obs.pauli_rep and not is_misread:
            return mp  # the simulator finds its words without an eigenvector
    terms = weighted_terms(mp.obs)
    if with_shots or mp.obs.pauli_rep is None:  # a term that has cancelled would cost an execution
        terms = [(c, term) for c, term in terms if may_be_nonzero(c)]
    if not (is_alone and terms):
        # A device without fixed wires finds them on the tape, and `probs()` takes them all.
        used = {wire for _, term in terms for wire in term.wires}
        terms += [(0.0, qml.Identity([wire])) for wire in mp.wires if wire not in used]
    if with_shots:  # the simulator fails on a Hamiltonian that it has simplified to one term
        return qml.expval(qml.dot(*zip(*terms, strict=True)))
    return type(mp)(obs=measurable_sum(terms))


def measurable_sum(terms: Sequence[tuple[Tensor, Operator]]) -> Operator:
    """A Hamiltonian, with any sparse matrices added to it and their coefficients taken inside.

    `default.qubit` cannot measure the multiple of a sparse matrix that a Hamiltonian would hold.
    """
    matrices = [term * float(c) for c, term in terms if isinstance(term, qml.SparseHamiltonian)]
    others = [(c, term) for c, term in terms if not isinstance(term, qml.SparseHamiltonian)]
    parts = [weighted_sum(others), *matrices] if others else matrices
    return qml.sum(*parts) if len(parts) > 1 else parts[0]


def for_shifted_tapes(mp: ExpectationMP) -> MeasurementProcess:
    """A lone mean with constant coefficients, in a safe form that a plan can take whole."""
    if has_skew_parts(mp.obs):
        return for_simulator(mp, with_shots=True, is_alone=True)
    obs = _with_matrix_factors(with_matrix_powers(mp.obs))
    if obs.is_verified_hermitian and not has_imaginary_coefficient(obs):
        return qml.expval(_with_wire_order(obs))
    # A simulator diagonalises each factor alone, and a ladder operator has too few eigenvectors.
    if terms := [(qml.math.real(c), term) for c, term in weighted_terms(obs)]:
        return in_one_sampling(terms)
    return qml.expval(_with_wire_order(obs))


def in_one_sampling(terms: Sequence[tuple[Tensor, Operator]]) -> MeasurementProcess:
    """The mean of a sum with real coefficients, in a form that a simulator diagonalises.

    A sum on many wires is sampled in the bases of its terms, which is far quicker there.
    """
    total = qml.dot(*zip(*terms, strict=True))
    if len(terms) == 1:
        return qml.expval(_with_wire_order(total))
    if len(total.wires) > DENSE_QUBITS or not total.is_verified_hermitian:
        return qml.expval(weighted_sum(terms))
    return qml.expval(qml.s_prod(1.0, _with_wire_order(total)))


def _with_matrix_factors(obs: Operator) -> Operator:
    """Turn a product's small Hermitian sums into matrices, so that it stays one term."""
    if isinstance(obs, SProd):
        return qml.s_prod(obs.scalar, _with_matrix_factors(obs.base))
    if not isinstance(obs, Prod):
        return obs
    return qml.prod(*(as_one_term(op) if _is_small_sum(op) else op for op in obs.operands))


def _is_small_sum(obs: Operator) -> bool:
    is_small = len(obs.wires) <= FACTOR_WIRES
    return is_small and obs.is_verified_hermitian and len(weighted_terms(obs)) > 1


def _with_wire_order(obs: Operator) -> Operator:
    """An equal observable, whose sums have the order of their wires in their hashes.

    PennyLane caches a sum's eigenvectors by a hash that ignores the order of its terms. But the
    order of the wires follows that of the terms. So each group of terms that are diagonalised
    together starts with a zero on its wires.
    """
    if isinstance(obs, SProd):
        return qml.s_prod(obs.scalar, _with_wire_order(obs.base))
    if isinstance(obs, Pow):
        return qml.pow(_with_wire_order(obs.base), obs.z)
    if isinstance(obs, Adjoint):
        return qml.adjoint(_with_wire_order(obs.base))
    if isinstance(obs, Exp):
        return qml.exp(_with_wire_order(obs.base), obs.coeff)
    if isinstance(obs, Prod):
        return qml.prod(*map(_with_wire_order, obs.operands))
    if not isinstance(obs, Sum):
        return obs
    terms: list[Operator] = []
    for group in obs.overlapping_ops:
        wires = Wires.all_wires([op.wires for op in group])
        if len(group) == 1 or len(wires) == 1:
            terms += map(_with_wire_order, group)
        else:
            terms += [qml.s_prod(0.0, qml.Identity(wires)), *group]
    return qml.sum(*terms)
