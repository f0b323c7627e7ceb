"""The derivatives of each measurement, from those of its observables."""

from collections.abc import Callable, Sequence
from functools import partial

from ..records.measurements import Formula, Formulas, Monomial, ObservablePart
from ..records.problem import Entry
from . import jets
from .jets import Jet, Number

# An observable's Taylor coefficient, by its index, the replica and the entry.
Lookup = Callable[[int, int, Entry], Number | None]


def measurement_jets(
    formulas: Formulas,
    lookup: Lookup,
    monomial_jet: Callable[[Monomial], Jet],
    checked: Callable[[Jet], Jet] = lambda jet: jet,
) -> list[Jet]:
    """The jet of each measurement. `checked` sees the share of kept shots before it divides."""

    def read(part: ObservablePart, replica: int, entry: Entry) -> Number | None:
        value = jets.scaled(part.unit, lookup(part.observable, replica, entry))
        return jets.total([value, part.offset]) if part.offset and not entry else value

    def of_part(part: ObservablePart, replica: int) -> Jet:
        jet = partial(read, part, replica)
        return jets.times(monomial_jet(part.monomial), jet) if part.monomial else jet

    def linear(parts: Sequence[ObservablePart], replica: int) -> Jet:
        addends = [of_part(part, replica) for part in parts]
        if len(addends) == 1:
            return addends[0]
        return lambda entry: jets.total(jet(entry) for jet in addends)

    def mean(parts: Sequence[ObservablePart], replica: int) -> Jet:
        if formulas.kept is None:
            return linear(parts, replica)
        return jets.quotient(linear(parts, replica), checked(linear(formulas.kept, replica)))

    def of_formula(formula: Formula) -> Jet:
        if formula.square is None:
            return mean(formula.mean, 0)
        factors = mean(formula.mean, 0), mean(formula.mean, 1)
        return partial(_variance, mean(formula.square, 0), *factors)

    return list(map(of_formula, formulas.each))


def _variance(square: Jet, mean: Jet, other_mean: Jet, entry: Entry) -> Number | None:
    """⟨O²⟩ − ⟨O⟩², with the two factors from separate shots, so that the product has no bias."""
    ordered = (sorted(split, key=len, reverse=True) for split in jets.splits(entry))
    product = jets.total(jets.term(mean, high, other_mean, low) for high, low in ordered)
    return jets.total([square(entry), None if product is None else -product])
