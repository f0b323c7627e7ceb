"""The values that a demand needs, as cells: one column in one variant.

A column is what is measured as one: a single term, the part of an observable that a variant
reads, or a whole observable. Each output is a weighted sum of cells.
"""

from collections.abc import Callable, Sequence
from enum import Enum, auto
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pennylane_epsr._rules.checks import Floats, Integers

from ..bitsets import Terms, members, set_of
from ..calculus.demand import Demand
from ..records.measurements import Observable

# A column, after the index of the term or the observable that it comes from.
NumberedColumn = tuple[int, Observable]


class ColumnKind(Enum):
    """How finely observables are cut into columns."""

    TERMS = auto()
    PARTS = auto()
    WHOLES = auto()


class Cells(NamedTuple):
    """The cells of a demand, sorted by variant and then by column.

    Attributes:
        column_kind: how finely the observables were cut into columns.
        columns: the columns.
        variants: the index of each cell's variant.
        places: the index of each cell's column.
        weights: the weight of each cell in each output, which is a row of this matrix.
    """

    column_kind: ColumnKind
    columns: Sequence[Observable]
    variants: Integers
    places: Integers
    weights: sparse.csr_matrix

    @property
    def norms(self) -> Floats:
        """Each cell's model variance at one shot."""
        of_columns = [sum(noise * noise for noise in column.noises) for column in self.columns]
        return np.array(of_columns)[self.places]

    def squares(self, importances: Floats) -> Floats:
        """The same, as it counts in outputs of these importances."""
        squares = np.asarray(self.weights.power(2).T @ importances**2)
        # A cell whose weights cancel or underflow still gets a share, so that none is divided by 0.
        return np.maximum(squares, 1e-30 * squares.max(initial=0.0) or 1.0) * self.norms


def needed_terms(demand: Demand) -> list[Terms]:
    """The terms that are read in each variant."""
    terms = [set_of(observable.terms) for observable in demand.observables]
    needed = [0] * len(demand.variants)
    for output in demand.outputs:
        for summand in output.summands:
            needed[summand.variant] |= summand.reads & terms[output.observable]
    return needed


def cells_of(demand: Demand, column_kind: ColumnKind) -> Cells:
    """The cells at one grain. Every circuit measures all whole observables, as the user's does."""
    first: list[NumberedColumn] = []
    if column_kind is ColumnKind.TERMS:
        deviations = {
            term: (deviation,)
            for observable in demand.observables
            for term, deviation in zip(observable.terms, observable.deviations, strict=False)
        }
        first = [
            (term, Observable((term,), (1.0,), deviations=deviations.get(term, ())))
            for term in range(len(demand.terms))
        ]
    elif column_kind is ColumnKind.WHOLES:
        first = [
            (index, observable)
            for index, observable in enumerate(demand.observables)
            if observable.terms or (demand.is_indivisible and observable.written is not None)
        ]
    columns = {column: place for place, column in enumerate(first)}
    split = _splitter(demand, column_kind, lambda column: columns.setdefault(column, len(columns)))
    rows = [
        (index, summand.weight, summand.variant, *split(output.observable, summand.reads))
        for index, output in enumerate(demand.outputs)
        for summand in output.summands
    ]
    outputs, factors, variants, places, weights = zip(*rows, _NO_ROW, strict=True)
    sizes, width = list(map(len, places)), max(len(columns), 1)
    keys = np.repeat(variants, sizes) * width + np.concatenate(places)
    cells = np.unique(keys)
    if column_kind is ColumnKind.WHOLES:
        cells = np.add.outer(np.unique(keys // width) * width, np.arange(width)).ravel()
    values = np.repeat(factors, sizes) * np.concatenate(weights)
    where = np.repeat(outputs, sizes), cells.searchsorted(keys)
    matrix = sparse.csr_matrix((values, where), (len(demand.outputs), len(cells)))
    return Cells(column_kind, [column for _, column in columns], *np.divmod(cells, width), matrix)


_NO_ROW = 0, 0.0, 0, np.zeros(0, dtype=np.int64), np.zeros(0)


def _splitter(
    demand: Demand, column_kind: ColumnKind, place_of: Callable[[NumberedColumn], int]
) -> Callable[[int, Terms], tuple[Integers, Floats]]:
    """From an observable and the terms that are read of it to some columns, and their weights."""
    sets = [set_of(observable.terms) for observable in demand.observables]
    ranks = [
        {term: rank for rank, term in enumerate(observable.terms)}
        for observable in demand.observables
    ]

    @cache
    def split(index: int, reads: Terms) -> tuple[Integers, Floats]:
        part = whole = demand.observables[index]
        if not reads & sets[index]:
            return _NO_ROW[3:]
        if column_kind is not ColumnKind.WHOLES and sets[index] & ~reads:
            kept = sorted(map(ranks[index].__getitem__, members(reads & sets[index])))
            terms = tuple(whole.terms[rank] for rank in kept)
            deviations = whole.deviations and tuple(whole.deviations[rank] for rank in kept)
            part = Observable(terms, tuple(whole.weights[rank] for rank in kept), None, deviations)
        if column_kind is ColumnKind.TERMS:
            return np.array(part.terms), np.array(part.weights)
        return np.array([place_of((index, part))]), np.ones(1)

    return split
