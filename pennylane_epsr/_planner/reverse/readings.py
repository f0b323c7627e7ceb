"""A demand in which some first derivatives are read in reverse.

For a gate exp(i·θ·Σ g·W) and an observable Σ h·P, let m(s) be the mean of the word W after the
circuit has run, turned by s about P, and run back to the cut. Then

    ∂/∂θ = Σ g · h · [m(π/2) − m(−π/2)].
"""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence

from ..bitsets import Terms, members, set_of
from ..calculus.demand import Demand, Output, Reversal, Summand
from ..paulis.tableau import Tableau
from ..records.measurements import Observable, Term
from .cuts import CutTable, Words

# An output as the derivative along a direction: the weight of each word, by the word's number.
WordWeights = Mapping[int, float]


def in_reverse(
    demand: Demand,
    table: CutTable,
    readings: Mapping[int, WordWeights],
    groups: Sequence[tuple[int, Words]],
    most: float,
) -> Demand:
    """The demand with the outputs `readings` read at the cuts of `groups`, within `most` CNOTs."""
    terms, spans = list(demand.terms), []
    places: dict[int, tuple[int, int, int]] = {}  # each word's cut, term and sign
    for cut in sorted({cut for cut, _ in groups}):
        known: dict[Term, int] = {}
        for words in (words for index, words in groups if index == cut):
            for number, (sign, word) in table.cuts[cut].tableau.words(words).items():
                places[number] = cut, known.setdefault(Term(word), len(terms) + len(known)), sign
        spans.append(range(len(terms), len(terms) + len(known)))
        terms += known

    # A turn about a term changes the words whose gates reach that term.
    changed: dict[tuple[int, int], Terms] = defaultdict(int)
    at_cut: dict[int, Terms] = defaultdict(int)
    for number, (cut, term, _) in places.items():
        at_cut[cut] |= 1 << term
        for turned in members(table.words[number].reach):
            changed[cut, turned] |= 1 << term
    tableau = Tableau.of(word for _, word in table.turned.values())

    def reversals(cut: int, turned: int) -> list[Reversal]:
        sign, word = table.turned[turned]
        # Turns about words that do not commute would change each other's effect.
        disturbs = changed[cut, turned]
        for rival in members(tableau.anticommuting(word)):
            if disturbs == at_cut[cut]:
                break
            disturbs |= changed.get((cut, rival), 0)
        added = int(table.cuts[cut].after[turned])
        load = added and added / (most - table.cuts[cut].before)
        return [Reversal(cut, turned, sign * s * math.pi / 2, disturbs, load) for s in (1, -1)]

    variants, observables = list(demand.variants), list(demand.observables)
    outputs, firsts = list(demand.outputs), {}
    for index, reading in readings.items():
        weights: dict[int, float] = defaultdict(float)
        reads: dict[tuple[int, int], Terms] = defaultdict(int)
        observable = demand.observables[outputs[index].observable]
        sizes, of_observable = (
            dict(zip(observable.terms, observable.weights, strict=True)),
            set_of(observable.terms),
        )
        for number, weight in reading.items():
            cut, term, sign = places[number]
            weights[term] += sign * weight
            for turned in members(table.words[number].reach & of_observable):
                reads[cut, turned] |= 1 << term
        summands = []
        for (cut, turned), read in reads.items():
            if (cut, turned) not in firsts:
                firsts[cut, turned] = len(variants)
                variants += reversals(cut, turned)
            first = firsts[cut, turned]
            summands += [
                Summand(sizes[turned], first, read),
                Summand(-sizes[turned], first + 1, read),
            ]
        outputs[index] = Output(len(observables), tuple(summands), outputs[index].quantity)
        observables.append(Observable(tuple(weights), tuple(weights.values())))
    return Demand(
        tuple(terms), tuple(observables), tuple(variants), tuple(outputs), False, tuple(spans)
    )
