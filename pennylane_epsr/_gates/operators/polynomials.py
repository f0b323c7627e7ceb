"""An operator as a polynomial in its trainable coefficients."""

from collections import defaultdict
from collections.abc import Callable, Container, Iterable, Iterator
from itertools import product

from pennylane.operation import Operator
from pennylane.ops import Adjoint, Prod, SProd, Sum

from pennylane_epsr._frameworks.values import Tensor, is_complex, scalar
from pennylane_epsr._planner import OperatorSum
from pennylane_epsr._planner.records import Monomial

from .conversion import sum_of

Polynomial = dict[Monomial, OperatorSum]
Addend = tuple[Monomial, complex, OperatorSum]


def polynomial(op: Operator, free: Container[int], start: int = 0) -> Polynomial:
    """`op` as Σ monomial · constant operator.

    Args:
        op: the operator, whose parameters are numbered from `start`.
        free: the parameters to keep as symbols. The values of the others go into the constants.
        start: the index of `op.data[0]`.
    """
    return collect(_addends(op, free, start))


def evaluated(op: Operator) -> OperatorSum:
    """`op` at the present values of all its parameters."""
    return polynomial(op, ()).get((), OperatorSum())


def written_terms(op: Operator) -> list[OperatorSum]:
    """The addends of `op` at the present values, before those of one Pauli word are added up."""
    return [weight * operator for _, weight, operator in _addends(op, (), 0)]


def collect(terms: Iterable[Addend]) -> Polynomial:
    """Add up the weighted operators that share a monomial."""
    groups = defaultdict(list)
    for monomial, weight, operator in terms:
        groups[monomial].append((weight, operator))
    return {monomial: OperatorSum.total(group) for monomial, group in groups.items()}


def multiplied(left: Polynomial, right: Polynomial) -> Polynomial:
    """The operator product."""
    return collect(
        (tuple(sorted(first + second)), 1, a @ b)
        for (first, a), (second, b) in product(left.items(), right.items())
    )


def substituted(
    terms: Polynomial, replace: Callable[[int], tuple[complex, Monomial]]
) -> Polynomial:
    """The polynomial with each parameter replaced by a number times other parameters."""

    def term(monomial: Monomial, operator: OperatorSum) -> Addend:
        weight = complex(1)
        factors: Monomial = ()
        for scale, symbols in map(replace, monomial):
            weight, factors = weight * scale, factors + symbols
        return factors, weight if weight.imag else weight.real, operator

    return collect(term(*item) for item in terms.items())


def _addends(op: Operator, free: Container[int], start: int) -> Iterator[Addend]:
    if isinstance(op, SProd):
        symbol = (start,) if start in free else ()
        scale = 1 if symbol else complex(scalar(op.scalar, f"A coefficient of {op.base.name}"))
        for monomial, weight, operator in _addends(op.base, free, start + 1):
            yield symbol + monomial, scale * weight, operator
    elif isinstance(op, Sum):
        for operand in op.operands:
            yield from _addends(operand, free, start)
            start += len(operand.data)
    elif isinstance(op, Prod) and op.data:
        result = polynomial(op.operands[0], free, start)
        for previous, operand in zip(op.operands, op.operands[1:], strict=False):
            start += len(previous.data)
            result = multiplied(result, polynomial(operand, free, start))
        yield from ((monomial, 1, operator) for monomial, operator in result.items())
    elif isinstance(op, Adjoint) and not any(map(is_complex, _free_values(op, free, start))):
        for monomial, operator in polynomial(op.base, free, start).items():
            yield monomial, 1, operator.adjoint()
    elif _free_values(op, free, start):
        raise ValueError(
            f"The parameters of {op.name} on wires {op.wires.tolist()} are trainable or traced, "
            "but in a generator or an observable only scalar coefficients can be. Make it a NumPy "
            "constant, or write it as qml.dot(coefficients, operators)."
        )
    else:
        yield (), 1, sum_of(op)


def _free_values(op: Operator, free: Container[int], start: int) -> list[Tensor]:
    return [value for index, value in enumerate(op.data, start) if index in free]
