"""Derivatives of products and quotients, as arithmetic on Taylor coefficients."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache
from itertools import product
from typing import Any, TypeAlias

from ..records.problem import Entry

# A number or an array. It may be a framework's: the planner only adds, multiplies and divides it.
Number: TypeAlias = Any

# A function's Taylor coefficient for each entry. None is a zero that costs no circuit.
Jet = Callable[[Entry], Number | None]


def factorial(entry: Entry) -> int:
    """The derivative divided by the Taylor coefficient."""
    return math.prod(map(math.factorial, Counter(entry).values()))


def splits(entry: Entry) -> tuple[tuple[Entry, Entry], ...]:
    """Every way to share an entry's variables between two factors."""
    counts = Counter(entry)
    shares = product(*(range(count + 1) for count in counts.values()))
    lefts = (Counter(dict(zip(counts, share, strict=True))) for share in shares)
    return tuple((tuple(left.elements()), tuple((counts - left).elements())) for left in lefts)


def total(values: Iterable[Number | None]) -> Number | None:
    """The sum of the values that are not None."""
    present = [value for value in values if value is not None]
    return sum(present[1:], present[0]) if present else None


def scaled(factor: Number, value: Number | None) -> Number | None:
    """factor · value, with no operation for a framework to trace if the factor is 1."""
    is_one = isinstance(factor, (int, float)) and factor == 1
    return value if value is None or is_one else factor * value


def term(f: Jet, first: Entry, g: Jet, second: Entry) -> Number | None:
    """f(first) · g(second), without asking `g` if `f` is zero."""
    if (left := f(first)) is None or (right := g(second)) is None:
        return None
    return left * right


def times(f: Jet, g: Jet) -> Jet:
    """The jet of f · g."""
    return lambda entry: total(term(f, first, g, second) for first, second in splits(entry))


def quotient(f: Jet, g: Jet) -> Jet:
    """The jet of f / g, from f = (f / g) · g."""

    @cache
    def jet(entry: Entry) -> Number | None:
        rest = total(term(g, first, jet, second) for first, second in splits(entry) if first)
        value = total([f(entry), None if rest is None else -rest])
        return None if value is None else value / g(())

    return jet


def expanded(factors: Sequence[Mapping[Entry, Number]], order: int) -> dict[Entry, Number]:
    """The non-zero Taylor coefficients of a product, up to `order`, from those of its factors."""
    result: dict[Entry, Number] = dict(factors[0]) if factors else {(): 1.0}
    for factor in factors[1:]:
        previous, result = result, {}
        for (first, a), (second, b) in product(previous.items(), factor.items()):
            if len(entry := tuple(sorted(first + second))) <= order:
                result[entry] = total([result.get(entry), a * b])
    return result
