"""An observable as a weighted sum of Hermitian terms, whose coefficients a framework may trace."""

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, product

import numpy as np
import pennylane as qml
from pennylane.operation import Operation, Operator
from pennylane.ops import Adjoint, Exp, Pow, Prod, SProd, Sum

from pennylane_epsr._frameworks.values import (
    Tensor,
    concrete,
    is_abstract,
    is_complex,
    is_traced,
    is_trainable,
)
from pennylane_epsr._planner import DENSE_QUBITS, OperatorSum

from ..operators.conversion import operator_of, word_operator
from ..operators.polynomials import evaluated, polynomial
from .powers import has_matrix_power, with_matrix_powers


def may_be_skew(obs: Operator | None) -> bool:
    """Whether an observable has parts or addends that need not be Hermitian."""
    return has_skew_parts(obs) or has_skew_addend(obs)


def has_skew_parts(obs: Operator | None) -> bool:
    """Whether an observable is built from parts that need not be Hermitian.

    Such a part is a product on shared wires, a gate, or an imaginary multiple of a sum or of a
    matrix. An imaginary multiple of a Pauli word counts only if the observable is not a sum of
    Pauli words.
    """
    if not isinstance(obs, (Sum, Prod, SProd, Pow, Adjoint, Exp)):
        return False
    parts = obs.operands if isinstance(obs, (Sum, Prod)) else [obs.base]
    if isinstance(obs, Prod) and obs.has_overlapping_wires:
        return True
    if isinstance(obs, SProd) and _is_imaginary(obs.scalar) and len(obs.pauli_rep or ()) != 1:
        return True
    if obs.pauli_rep is None and any(map(_is_skew_gate, parts)):
        return True
    is_skew = _is_skew_factor if isinstance(obs, Prod) else has_imaginary_coefficient
    if obs.pauli_rep is None and any(map(is_skew, parts)):
        return True
    return any(map(has_skew_parts, parts))


def _is_skew_gate(op: Operator) -> bool:
    """Whether this is a gate, such as an evolution, whose matrix is not known to be Hermitian."""
    is_gate = isinstance(op, Operation) and not isinstance(op, (Adjoint, Pow)) and op.has_matrix
    return is_gate and not any(map(is_abstract, op.data)) and not op.is_verified_hermitian


def has_skew_addend(obs: Operator | None) -> bool:
    """Whether a sum holds an adjoint or a power that is not Hermitian, as `A + adjoint(A)` does.

    A simulator does not open such an addend, and so samples it in wrong eigenvectors.
    """
    if isinstance(obs, Sum):
        return any(map(has_skew_addend, obs.operands))
    if isinstance(obs, SProd):
        return has_skew_addend(obs.base)
    return isinstance(obs, (Adjoint, Pow)) and _is_skew_factor(obs)


def _is_skew_factor(factor: Operator) -> bool:
    """Whether a factor has imaginary coefficients that are not seen to cancel within it."""
    if not has_imaginary_coefficient(factor):
        return False
    return any(map(is_abstract, factor.data)) or not factor.is_verified_hermitian


def has_imaginary_coefficient(obs: Operator) -> bool:
    """Whether a constant in an observable is imaginary, apart from the entries of its matrices."""
    return any(not is_traced(x) and qml.math.ndim(x) == 0 and _is_imaginary(x) for x in obs.data)


def _is_imaginary(value: Tensor) -> bool:
    """Whether a coefficient has an imaginary part, or may get one as it is trained."""
    return is_complex(value) and (is_traced(value) or bool(concrete(value).imag.any()))


def has_skew_total(obs: Operator) -> bool:
    """Whether an observable's skew parts are seen not to cancel, so that it is not Hermitian."""
    if not may_be_skew(obs) or any(map(is_abstract, obs.data)):
        return False
    with qml.QueuingManager.stop_recording():
        return not evaluated(_split_off_free_factors(obs)[0]).has_hermitian_total()


def has_imaginary_words(obs: Operator) -> bool:
    """Whether an observable is a sum of Pauli words whose skew parts do not cancel."""
    return obs.pauli_rep is not None and has_skew_total(obs)


def _split_off_free_factors(obs: Operator) -> tuple[Operator, list[Operator]]:
    """A product without the plain Hermitian factors that share no wire, and those factors."""
    if not isinstance(obs, Prod):
        return obs, []
    alone = [group[0] for group in obs.overlapping_ops if len(group) == 1]
    free = [op for op in alone if not op.arithmetic_depth and op.is_verified_hermitian]
    rest = [op for op in obs.operands if not any(op is factor for factor in free)]
    return qml.prod(*rest), free


def as_one_term(obs: Operator) -> Operator:
    """An observable's Hermitian part, as one Pauli word or with one matrix for its skew parts."""
    if len(obs.pauli_rep or ()) == 1:
        ((coefficient, word),) = weighted_terms(obs)
        return qml.s_prod(coefficient, word)
    if isinstance(obs, SProd) and not _is_imaginary(obs.scalar):
        return qml.s_prod(obs.scalar, as_one_term(obs.base))
    rest, free = _split_off_free_factors(obs)
    matrix = qml.matrix(rest, rest.wires)
    hermitian = (matrix + qml.math.conj(qml.math.T(matrix))) / 2
    return qml.prod(qml.Hermitian(hermitian, rest.wires), *free)


def weighted_terms(obs: Operator | None) -> list[tuple[Tensor, Operator]]:
    """The coefficients and terms of an observable that is a sum, a product or a multiple."""
    is_skew = may_be_skew(obs)
    if not (is_skew or isinstance(obs, (qml.ops.CompositeOp, SProd))):
        return []
    terms = _coefficients(obs).items()
    if is_skew:  # its Pauli words can have imaginary coefficients that cancel
        return [(qml.math.real(c) if is_complex(c) else c, term) for term, c in terms]
    return [(coefficient, term) for term, coefficient in terms]


def weighted_sum(terms: Sequence[tuple[Tensor, Operator]]) -> Operator:
    """The Hamiltonian with these coefficients and terms."""
    # Torch would take Python's own numbers in single precision.
    coefficients = [np.asarray(c) if np.isscalar(c) else c for c, _ in terms]
    return qml.Hamiltonian(qml.math.stack(coefficients), [term for _, term in terms])


def _coefficients(obs: Operator) -> dict[Operator, Tensor]:
    """Each term's coefficient.

    Where a term is no Pauli word, PennyLane's `terms` drops a coefficient of 0 or 1 and a tiny one,
    and cuts a torch tensor off from its graph.
    """
    if obs.pauli_rep:
        return {word.operation(obs.wires[:1]): c for word, c in obs.pauli_rep.items()}
    if isinstance(obs, Sum):
        return _added(chain.from_iterable(_coefficients(op).items() for op in obs.operands))
    if isinstance(obs, SProd) and not _is_imaginary(obs.scalar):
        return {term: obs.scalar * c for term, c in _coefficients(obs.base).items()}
    if isinstance(obs, Adjoint) and has_skew_parts(obs):
        return _coefficients(obs.base)  # the two have the same Hermitian part
    if has_skew_parts(obs) or _is_skew_gate(obs):
        rest, free = _split_off_free_factors(obs)
        factors = [(factor, 1.0) for factor in free]
        return _added(_product([term, *factors]) for term in _hermitian_terms(rest))
    if isinstance(obs, Prod):
        operands = (_without_zeros(_coefficients(operand)) for operand in obs.operands)
        return _added(map(_product, product(*operands)))
    if has_matrix_power(obs):
        return _coefficients(with_matrix_powers(obs))
    if isinstance(obs, Pow) and (not obs.data or isinstance(obs.base, qml.Projector)):
        simple = qml.simplify(obs)  # it can be a product on shared wires, which must be opened
        return {simple: 1.0} if isinstance(simple, Pow) else _coefficients(simple)
    return {qml.simplify(obs) if isinstance(obs, Adjoint) and not obs.data else obs: 1.0}


def _without_zeros(coefficients: dict[Operator, Tensor]) -> list[tuple[Operator, Tensor]]:
    """The terms whose coefficient is not a constant 0, or else the first term."""
    terms = list(coefficients.items())
    return [(term, c) for term, c in terms if may_be_nonzero(c)] or terms[:1]


def may_be_nonzero(coefficient: Tensor) -> bool:
    """Whether a term must be kept. A trainable 0 still has a derivative."""
    return is_trainable(coefficient) or bool(coefficient != 0)


def _added(terms: Iterable[tuple[Operator, Tensor]]) -> dict[Operator, Tensor]:
    total: dict[Operator, Tensor] = {}
    for term, coefficient in terms:
        total[term] = total[term] + coefficient if term in total else coefficient
    return total


def _product(factors: Sequence[tuple[Operator, Tensor]]) -> tuple[Operator, Tensor]:
    """One term of a product of sums on separate wires, with its coefficient."""
    terms, coefficients = zip(*factors, strict=True)
    kept = [term for term in terms if not isinstance(term, qml.Identity)] or terms[:1]
    return kept[0] if len(kept) == 1 else qml.prod(*kept, lazy=False), math.prod(coefficients)


def _hermitian_terms(part: Operator) -> Iterator[tuple[Operator, Tensor]]:
    """The terms of the Hermitian part of an operator. The other parts cancel in an observable."""
    traced = {index for index, value in enumerate(part.data) if is_traced(value)}
    try:
        by_monomial = polynomial(part, traced)
    except ValueError:  # a traced matrix has no place in a polynomial, so the part stays whole
        yield part, 1.0
        return
    for monomial, operator in by_monomial.items():
        factor = math.prod((part.data[index] for index in monomial), start=1.0)
        weighted = [(factor, operator)]
        if is_complex(factor):
            weighted = [(qml.math.real(factor), operator), (qml.math.imag(factor), 1j * operator)]
        for weight, addend in weighted:
            hermitian = addend.hermitian_part()
            for word, coefficient in hermitian.words.items():
                yield word_operator(word, part.wires[0]), weight * coefficient
            for matrix, wires in hermitian.blocks:
                if len(wires) > DENSE_QUBITS:  # a device cannot sample a sparse matrix
                    yield qml.Hermitian(matrix.toarray(), wires), weight
                else:
                    yield operator_of(OperatorSum(blocks=((matrix, wires),))), weight
