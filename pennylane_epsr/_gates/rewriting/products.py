"""An observable such as `H @ H`, in a form that PennyLane's simulators read rightly.

They would diagonalise such a product with eigenvectors that need not be orthogonal, and so return
a wrong value. Without shots, Lightning also drops the imaginary coefficients of a commutator.
"""

import pennylane as qml
from pennylane.measurements import ExpectationMP, MeasurementProcess, VarianceMP
from pennylane.ops import Sum

from ..reading.terms import (
    as_one_term,
    has_imaginary_words,
    has_skew_parts,
    weighted_sum,
    weighted_terms,
)


def for_simulator(mp: MeasurementProcess, with_shots: bool, is_alone: bool) -> MeasurementProcess:
    """The measurement with Hermitian parts only. The simulator samples it as often as before."""
    is_moment = isinstance(mp, (ExpectationMP, VarianceMP))
    if not (is_moment and has_skew_parts(mp.obs)) or has_imaginary_words(mp.obs):
        return mp
    if with_shots:
        is_opened = isinstance(mp, ExpectationMP) and (not is_alone or isinstance(mp.obs, Sum))
        if not is_opened:
            return type(mp)(obs=as_one_term(mp.obs))
        if mp.obs.pauli_rep:  # the simulator finds its words without an eigenvector
            return mp
    terms = weighted_terms(mp.obs)
    if not (is_alone and terms):
        # A device without fixed wires finds them on the tape, and `probs()` takes them all.
        used = {wire for _, term in terms for wire in term.wires}
        terms += [(0.0, qml.Identity([wire])) for wire in mp.wires if wire not in used]
    if with_shots:  # the simulator fails on a Hamiltonian that it has simplified to one term
        return qml.expval(qml.dot(*zip(*terms, strict=True)))
    return type(mp)(obs=weighted_sum(terms))
