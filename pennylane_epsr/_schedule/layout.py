"""The executions of a demand: which shifts run together, in which basis, and what is read there.

A *cell* is one column under one shift. A column is a term or, where that serves as well, a whole
observable. Each output is a weighted sum of cells, and each cell the mean of its *reads*: one for
each execution that measures it.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from threading import Lock
from typing import NamedTuple

import numpy as np
from cachetools import LRUCache, cached
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._calculus.demand import Demand, Observable
from .._circuit.cones import EVERYTHING, Terms, members, set_of
from .._rules.inputs import Floats
from .bases import Basis, find_bases
from .sharing import Candidate, share

Integers = NDArray[np.int64]

# The cache holds layouts of this many reads in all, which is about 200 MB, or the latest one.
CACHED_READS = 8_000_000

# The shares stop changing once a step lowers the variance by less than this.
CONVERGED, MAX_STEPS = 1e-4, 200


class Execution(NamedTuple):
    """The shifts of one circuit, and the index of its basis."""

    shifts: tuple[int, ...]
    basis: int = 0


class Column(NamedTuple):
    """The terms `reads` of an observable, measured as one."""

    observable: int
    reads: Terms


@dataclass(frozen=True)
class Layout:
    """Executions, and the linear map from their reads to a demand's outputs.

    Attributes:
        bases: the bases. There are none where the columns are observables.
        executions: the executions.
        columns: the columns, or None if they are the demand's terms.
        cell_columns: the column of each cell.
        weights: the weight of each cell (a column of this matrix) in each output (a row).
        squares: each cell's variance at one shot, as it counts in the summed variance.
        reads: which cells (columns) each execution (a row) measures.
        groups: the number of bases that PennyLane would measure all terms in.
        bases_each: the bases that the device runs for each execution.
    """

    demand: Demand
    bases: Sequence[Basis]
    executions: Sequence[Execution]
    columns: Sequence[Column] | None
    cell_columns: Integers
    weights: sparse.csr_matrix
    squares: Floats
    reads: sparse.csr_matrix
    groups: int
    bases_each: int

    def cell_shots(self, shots: Floats) -> Floats:
        """The shots behind each cell, from those of each execution."""
        return np.asarray(self.reads.T @ shots)

    def variance(self, shots: Floats) -> float:
        """The summed model variance of the outputs."""
        return float(np.sum(self.squares / self.cell_shots(shots)))

    @cached_property
    def shares(self) -> Floats:
        """The shots of least variance, up to a factor. The problem is convex."""
        shots, variance = np.ones(len(self.executions)), math.inf
        for _ in range(MAX_STEPS):
            shots = shots * np.sqrt(self.reads @ (self.squares / self.cell_shots(shots) ** 2))
            previous, variance = variance, shots.sum() * self.variance(shots)
            if previous - variance <= CONVERGED * variance:
                break
        return shots

    @cached_property
    def components(self) -> tuple[Integers, Integers]:
        """A label for each execution and each group of outputs, equal for those that are linked."""
        size, groups = len(self.executions), max(output.group for output in self.demand.outputs) + 1
        shifts = size + groups
        links = [
            (index, shifts + s) for index, own in enumerate(self.executions) for s in own.shifts
        ]
        sums = {(output.group, id(output.summands)): output for output in self.demand.outputs}
        links += [(size + o.group, shifts + s.shift) for o in sums.values() for s in o.summands]
        nodes = shifts + len(self.demand.shifts)
        graph = sparse.coo_matrix((np.ones(len(links)), tuple(np.array(links).T)), (nodes, nodes))
        labels = connected_components(graph, directed=False)[1]
        return labels[:size], labels[size:shifts]


def _size(layout: Layout) -> int:
    return min(layout.reads.nnz + 100 * len(layout.executions) + 1000, CACHED_READS)


@cached(LRUCache(CACHED_READS, _size), lock=Lock())
def lay_out(demand: Demand, with_shots: bool, joins_outcomes: bool) -> Layout:
    """The executions of a demand. A training loop asks for the same ones at each step."""
    terms = [set_of(observable.terms) for observable in demand.observables]
    needed = [0] * len(demand.shifts)
    for output in demand.outputs:
        for summand in output.summands:
            needed[summand.shift] |= summand.reads & terms[output.observable]
    found = find_bases(demand.terms, joins_outcomes) if with_shots else None
    if found is None or demand.is_indivisible:
        return _by_observable(demand, terms, needed, found.groups if found else 1)
    if len(terms) == len(found.bases) == 1 and set(needed) == {terms[0]}:
        return _by_observable(demand, terms, needed, 1)
    return _by_term(demand, terms, needed, found.bases, found.groups)


def _by_term(
    demand: Demand, terms: list[Terms], needed: list[Terms], bases: Sequence[Basis], groups: int
) -> Layout:
    """Each basis has circuits of its own, and reads every term that it covers."""
    size = len(demand.terms)
    parts: dict[Column, tuple[Integers, Floats]] = {}
    rows = []
    for index, output in enumerate(demand.outputs):
        for weight, shift, reads in output.summands:
            column = Column(output.observable, reads & terms[output.observable])
            if column not in parts:
                own = restricted(demand.observables[column.observable], column.reads)
                parts[column] = np.array(own.terms, dtype=np.int64), np.array(own.weights)
            rows.append((index, weight, shift, *parts[column]))
    weights, cells = _weights(rows, len(demand.outputs), size)
    cell_shifts, cell_terms = np.divmod(cells, size)
    squares = _squares(demand, weights)
    by_term = sparse.csc_matrix(
        (np.arange(1, len(cells) + 1), (cell_shifts, cell_terms)), (len(needed), size)
    )

    executions: list[Execution] = []
    readers, read = [], []
    for number, basis in enumerate(bases):
        covered = by_term[:, members(basis.covers)].data - 1
        heaviness = np.bincount(cell_shifts[covered], squares[covered], len(needed)).astype(float)
        execution_of = np.full(len(needed), -1)
        for shifts in _circuits(demand, needed, basis.owns, basis.covers, heaviness):
            execution_of[list(shifts)] = len(executions)
            executions.append(Execution(shifts, number))
        owners = execution_of[cell_shifts[covered]]
        readers.append(owners[owners >= 0].astype(np.int32))
        read.append(covered[owners >= 0].astype(np.int32))
    reads = _reads(readers, read, len(executions), len(cells))
    return Layout(demand, bases, executions, None, cell_terms, weights, squares, reads, groups, 1)


def _by_observable(demand: Demand, terms: list[Terms], needed: list[Terms], groups: int) -> Layout:
    """Sums are measured as one. Unless circuits are shared, each measures the whole observables."""
    circuits = list(_circuits(demand, needed, EVERYTHING, EVERYTHING, np.ones(len(needed))))
    is_shared = any(len(shifts) > 1 for shifts in circuits)
    whole = [Column(k, own) for k, own in enumerate(terms) if own or demand.is_indivisible]
    columns = {} if is_shared else {column: index for index, column in enumerate(whole)}
    entries = []
    for index, output in enumerate(demand.outputs):
        for weight, shift, reads in output.summands:
            if own := reads & terms[output.observable]:
                column = Column(output.observable, own if is_shared else terms[output.observable])
                entries.append((index, weight, shift, columns.setdefault(column, len(columns))))
    table = np.array(entries).reshape(-1, 4)
    outputs, shifts_of, columns_of = table[:, [0, 2, 3]].T.astype(np.int64)
    used = shifts_of * len(columns) + columns_of
    every = np.add.outer(
        np.flatnonzero(list(map(bool, needed))) * len(columns), np.arange(len(columns))
    )
    cells = np.unique(used) if is_shared else every.ravel()
    shape = len(demand.outputs), len(cells)
    weights = sparse.csr_matrix((table[:, 1], (outputs, np.searchsorted(cells, used))), shape)
    cell_shifts, cell_columns = np.divmod(cells, max(len(columns), 1))
    norms = np.array([math.hypot(*demand.observables[c.observable].weights) for c in columns])

    execution_of = np.zeros(len(needed), dtype=np.int64)
    for index, shifts in enumerate(circuits):
        execution_of[list(shifts)] = index
    reads = _reads([execution_of[cell_shifts]], [np.arange(len(cells))], len(circuits), len(cells))
    squares = _squares(demand, weights) * norms[cell_columns] ** 2
    executions = [Execution(shifts) for shifts in circuits]
    return Layout(
        demand, (), executions, list(columns), cell_columns, weights, squares, reads, groups, groups
    )


def restricted(observable: Observable, reads: Terms) -> Observable:
    """An observable with only some of its terms."""
    kept = set(members(reads))
    pairs = [pair for pair in zip(*observable, strict=True) if pair[0] in kept]
    return Observable(tuple(term for term, _ in pairs), tuple(weight for _, weight in pairs))


def _circuits(
    demand: Demand, needed: list[Terms], owns: Terms, covers: Terms, squares: Floats
) -> Iterator[tuple[int, ...]]:
    """The shifts of each circuit in a basis. A shift that needs none of its own terms skips it."""
    heaviness = squares.tolist()
    for replica in sorted({shift.replica for shift in demand.shifts}):
        own = [
            i
            for i, shift in enumerate(demand.shifts)
            if shift.replica == replica and needed[i] & owns
        ]
        candidates = [
            Candidate(
                needed[i] & covers, (demand.shifts[i].disturbs | needed[i]) & covers, heaviness[i]
            )
            for i in own
        ]
        yield from (
            tuple([own[place] for place in circuit]) for circuit in share(tuple(candidates))
        )


def _weights(
    rows: list[tuple[int, float, int, Integers, Floats]], outputs: int, terms: int
) -> tuple[sparse.csr_matrix, Integers]:
    """The outputs' weights over the cells, and each cell as shift · `terms` + term."""
    if not rows:
        return sparse.csr_matrix((outputs, 0)), np.zeros(0, dtype=np.int64)
    indices, factors, shifts, own_terms, own_weights = zip(*rows, strict=True)
    sizes = list(map(len, own_terms))
    keys = np.repeat(shifts, sizes) * terms + np.concatenate(own_terms)
    cells, columns = np.unique(keys, return_inverse=True)
    values = np.repeat(factors, sizes) * np.concatenate(own_weights)
    places = np.repeat(indices, sizes), columns
    return sparse.csr_matrix((values, places), (outputs, len(cells))), cells


def _squares(demand: Demand, weights: sparse.csr_matrix) -> Floats:
    importances = np.array([output.importance for output in demand.outputs])
    squares = np.asarray(weights.power(2).T @ importances**2)
    # A cell whose weights cancel or underflow still gets a share, so that none is divided by zero.
    return np.maximum(squares, 1e-30 * squares.max(initial=0.0) or 1.0)


def _reads(
    readers: list[Integers], cells: list[Integers], executions: int, size: int
) -> sparse.csr_matrix:
    rows, columns = (np.concatenate([np.zeros(0, np.int32), *own]) for own in (readers, cells))
    return sparse.csr_matrix((np.ones(len(rows)), (rows, columns)), (executions, size))
