"""Which variants run together, in which basis, and which cells are read there."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pennylane_epsr._rules.checks import Floats, Integers

from ..bitsets import EVERYTHING, Terms, members, union
from ..caching import cached_call
from ..calculus.demand import Demand, Reversal, Shift
from .bases import Basis, Grouping, find_bases
from .cells import Cells, ColumnKind, cells_of, needed_terms
from .commuting import commuting_bases
from .sharing import VariantCones, share


class CircuitInBasis(NamedTuple):
    """The variants that share one circuit, and a basis, by their indices."""

    variants: tuple[int, ...]
    basis: int


@dataclass(frozen=True)
class Layout:
    """The settings of a demand. It depends on no shot count, and on no output's importance.

    Attributes:
        reads: which cells (columns of this matrix) each setting (a row) measures.
        groups: the number of bases that PennyLane would measure the user's terms in.
    """

    demand: Demand
    cells: Cells
    bases: Sequence[Basis]
    settings: Sequence[CircuitInBasis]
    reads: sparse.csr_matrix
    groups: int

    @property
    def multiplicity(self) -> int:
        """The executions that the device makes of each setting."""
        return max((basis.multiplicity for basis in self.bases), default=1)

    @property
    def size(self) -> int:
        """About how many numbers it holds."""
        return int(self.reads.nnz) + 100 * len(self.settings)

    def cell_shots(self, shots: Floats) -> Floats:
        """The shots behind each cell, from those of each setting."""
        return np.asarray(self.reads.T @ shots)

    def cells_in(self, setting: int) -> Integers:
        """The cells that a setting reads."""
        return self.reads.indices[self.reads.indptr[setting] : self.reads.indptr[setting + 1]]

    @cached_property
    def replicas(self) -> Integers:
        """The replica of each setting."""
        return np.array(
            [self.demand.variants[setting.variants[0]].replica for setting in self.settings]
        )

    @cached_property
    def components(self) -> tuple[Integers, Integers]:
        """A label for each setting and each quantity, equal for those that are linked."""
        size, outputs = len(self.settings), self.demand.outputs
        start = size + max(output.quantity for output in outputs) + 1
        links = [
            (index, start + v)
            for index, setting in enumerate(self.settings)
            for v in setting.variants
        ]
        sums = {(output.quantity, id(output.summands)): output for output in outputs}
        links += [(size + o.quantity, start + s.variant) for o in sums.values() for s in o.summands]
        nodes = start + len(self.demand.variants)
        graph = sparse.coo_matrix((np.ones(len(links)), tuple(np.array(links).T)), (nodes, nodes))
        labels = connected_components(graph, directed=False)[1]
        return labels[:size], labels[size:start]


def lay_out(demand: Demand, with_shots: bool, joins_outcomes: bool) -> Layout:
    """The layout of a demand in its default bases, from the cache."""
    return cached_call(new_layout, demand, with_shots, joins_outcomes)


def new_layout(demand: Demand, with_shots: bool, joins_outcomes: bool, spare: float = 0) -> Layout:
    """The layout of a demand, with up to `spare` CNOTs in the readout of the user's terms."""
    needed = needed_terms(demand)
    grouping = _bases(demand, joins_outcomes, spare) if with_shots else Grouping((), 1)
    bases, groups = grouping.bases, demand.samplings or grouping.groups
    is_one_sum = len(demand.observables) == len(bases) == 1 and set(needed) == {bases[0].owns}
    is_one_sum = is_one_sum and not bases[0].readout.gates
    column_kind = ColumnKind.TERMS
    if not with_shots or demand.is_indivisible or is_one_sum:
        # The device gets sums, and finds their bases itself. So one basis covers them all.
        bases = (Basis({}, EVERYTHING, EVERYTHING, groups),)
        alike = dict.fromkeys(range(len(needed)), 1.0)
        is_shared = any(len(circuit) > 1 for circuit in _circuits(demand, needed, bases[0], alike))
        column_kind = ColumnKind.PARTS if is_shared or demand.at_cuts else ColumnKind.WHOLES
    cells = cells_of(demand, column_kind)
    squares = cells.squares(np.ones(len(demand.outputs)))
    by_column = sparse.csc_matrix(
        (np.arange(1, len(squares) + 1), (cells.variants, cells.places)),
        (len(needed), len(cells.columns)),
    )

    settings: list[CircuitInBasis] = []
    readers, read = [np.zeros(0, np.int32)], [np.zeros(0, np.int32)]
    for number, basis in enumerate(bases):
        covered = by_column[:, members(basis.covers & (1 << len(cells.columns)) - 1)].data - 1
        variants, owners = np.unique(cells.variants[covered], return_inverse=True)
        totals = (
            np.bincount(owners, squares[covered])
            if column_kind is ColumnKind.TERMS
            else 1 + 0 * variants
        )
        heaviness = dict(zip(variants.tolist(), totals.tolist(), strict=True))
        setting_of = dict.fromkeys(heaviness, -1)
        for circuit in _circuits(demand, needed, basis, heaviness):
            setting_of.update(dict.fromkeys(circuit, len(settings)))
            settings.append(CircuitInBasis(circuit, number))
        reader = np.array(list(setting_of.values()), dtype=np.int32)[owners]
        readers.append(reader[reader >= 0])
        read.append(covered[reader >= 0].astype(np.int32))
    where = np.concatenate(readers), np.concatenate(read)
    reads = sparse.csr_matrix((np.ones(len(where[0])), where), (len(settings), len(squares)))
    return Layout(demand, cells, bases, settings, reads, groups)


def _bases(demand: Demand, joins_outcomes: bool, spare: float) -> Grouping:
    """The bases of the user's terms, and then those at each cut."""
    grouping = find_bases(demand.user_terms, joins_outcomes)
    bases = grouping.bases
    if spare:
        sizes = np.zeros(len(demand.terms))
        for observable in demand.observables:
            sizes[list(observable.terms)] += np.square(observable.noises)
        of_terms = tuple(sizes[: len(demand.user_terms)].tolist())
        bases = commuting_bases(demand.user_terms, of_terms, spare, joins_outcomes)
    at_cuts = (
        Basis(basis.letters, basis.owns << span.start, basis.covers << span.start)
        for span in demand.at_cuts
        for basis in find_bases(demand.terms[span.start : span.stop], joins_outcomes).bases
    )
    return Grouping((*bases, *at_cuts), grouping.groups)


def _circuits(
    demand: Demand, needed: list[Terms], basis: Basis, heaviness: Mapping[int, float]
) -> Iterator[tuple[int, ...]]:
    """The variants of each circuit in a basis. One that needs none of its own terms skips it."""
    families = defaultdict(list)
    for index in heaviness:
        if needed[index] & basis.owns:
            families[demand.variants[index].family].append(index)

    def candidate(index: int) -> VariantCones:
        variant, noise_cones = demand.variants[index], basis.readout.noise_cones
        disturbs = variant.disturbs | needed[index]
        if noise_cones and isinstance(variant, Shift):
            disturbs |= union(noise_cones.get(wire, 0) for wire in variant.wires)
        load = variant.load if isinstance(variant, Reversal) else 0.0
        return VariantCones(
            needed[index] & basis.covers, disturbs & basis.covers, heaviness[index], load
        )

    for _, family in sorted(families.items()):
        for circuit in share(tuple(map(candidate, family))):
            yield tuple([family[place] for place in circuit])
