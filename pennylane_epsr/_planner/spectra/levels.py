"""The eigenvalues of a Hermitian sum where they are cheap, and bounds on them everywhere."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from threading import Lock
from typing import Any

import numpy as np
from cachetools import LRUCache, cached
from pennylane.pauli import PauliWord
from scipy import sparse
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee
from scipy.sparse.linalg import eigsh

from pennylane_epsr._rules.checks import MERGE_TOL, Floats, merge

from ..paulis.sums import DENSE_QUBITS, OperatorSum

# The largest connected parts, in qubits, for the methods that need no dense matrix.
LANCZOS_QUBITS, DIAGONAL_QUBITS = 14, 20

# Clusters of this many qubits bound a long Ising or Heisenberg chain within 5%.
CLUSTER_QUBITS = 7

# Lanczos values lie inside the spectrum. They converge to a thousandth of this share of its width.
LANCZOS_MARGIN = 1e-3

# Past this many distinct eigenvalues only the bounds are kept: the gaps would number millions.
MAX_LEVELS = 2048

# The error of an eigenvalue solver, relative to the largest eigenvalue.
SOLVER_NOISE = 1e-14


@dataclass(frozen=True)
class Levels:
    """Bounds on an operator's eigenvalues, and the distinct eigenvalues if they are known."""

    low: float
    high: float
    values: Floats | None = None

    @classmethod
    def of(cls, eigenvalues: Floats) -> "Levels":
        low, high = float(eigenvalues.min()), float(eigenvalues.max())
        values = merge(eigenvalues, max(MERGE_TOL * (high - low), SOLVER_NOISE * max(-low, high)))
        return cls(low, high, values if values.size <= MAX_LEVELS else None)

    def __add__(self, other: "Levels") -> "Levels":
        """The levels of a sum of operators on separate wires."""
        if self.values is None or other.values is None:
            return Levels(self.low + other.low, self.high + other.high)
        return Levels.of(np.add.outer(self.values, other.values))

    def controlled(self) -> "Levels":
        """The levels under a control, which adds the eigenvalue 0."""
        if self.values is None:
            return Levels(min(self.low, 0.0), max(self.high, 0.0))
        return Levels.of(np.append(self.values, 0.0))


@cached(LRUCache(512), lambda operator: operator.content, Lock())  # that holds no matrix
def levels(operator: OperatorSum) -> Levels:
    """The levels of a Hermitian sum, cached by its content."""
    terms = [OperatorSum({word: c}) for word, c in operator.words.items() if word and c]
    terms += [OperatorSum(blocks=(block,)) for block in operator.blocks]
    total = Levels.of(np.zeros(1))
    for part in _connected_parts(terms):
        total += _part_levels(part)
    # The identity term comes last, so that a large one rounds no gap away.
    offset = operator.words.get(PauliWord({}), 0.0)
    values = None if total.values is None else total.values + offset
    return Levels(total.low + offset, total.high + offset, values)


def _joined(terms: list[OperatorSum]) -> OperatorSum:
    return OperatorSum.total((1, term) for term in terms).numbered()


def _wire_graph(terms: list[OperatorSum]) -> tuple[list[list[int]], sparse.csr_matrix]:
    """Each term's wires as numbers, and the graph that links the wires of each term."""
    index: dict[Any, int] = {}
    supports = [[index.setdefault(wire, len(index)) for wire in term.wires] for term in terms]
    rows, columns = np.array([(s[0], wire) for s in supports for wire in s]).T
    graph = sparse.csr_matrix((np.ones(rows.size), (rows, columns)), shape=(len(index),) * 2)
    return supports, graph + graph.T


def _connected_parts(terms: list[OperatorSum]) -> list[list[OperatorSum]]:
    if len(terms) < 2:
        return [terms] if terms else []
    supports, graph = _wire_graph(terms)
    labels = connected_components(graph)[1]
    parts = defaultdict(list)
    for term, support in zip(terms, supports, strict=True):
        parts[labels[support[0]]].append(term)
    return list(parts.values())


def _part_levels(terms: list[OperatorSum]) -> Levels:
    solved = _solved(_joined(terms))
    if solved is not None and (solved.values is not None or len(terms) == 1):
        return solved
    if solved is not None:  # the Lanczos margin may overshoot the sum of the terms' own bounds
        bounds = [levels(term) for term in terms]
        low, high = sum(b.low for b in bounds), sum(b.high for b in bounds)
        return Levels(max(solved.low, low), min(solved.high, high))
    bounds = [levels(_joined(cluster)) for cluster in _clusters(terms)]
    return Levels(sum(b.low for b in bounds), sum(b.high for b in bounds))


def _solved(part: OperatorSum) -> Levels | None:
    """The levels of a connected operator, or None if it is too large to treat whole."""
    if (diagonal := _diagonal(part)) is not None:
        return Levels.of(diagonal)
    if len(part.wires) > LANCZOS_QUBITS and (part.words or len(part.blocks) > 1):
        return None
    matrix = part.matrix(part.wires)
    if not matrix.data.imag.any():
        matrix = matrix.real
    if matrix.count_nonzero() == np.count_nonzero(matrix.diagonal()):
        return Levels.of(matrix.diagonal().real.astype(float))
    matrix = matrix.astype(np.result_type(matrix.dtype, float))
    if matrix.shape[0] <= 2**DENSE_QUBITS:
        return Levels.of(np.linalg.eigvalsh(matrix.toarray()))
    return _lanczos(matrix)


def _diagonal(part: OperatorSum) -> Floats | None:
    """The eigenvalues of Pauli words that agree on each wire, if few of them are independent."""
    letters: dict[Any, str] = {}
    pairs = (pair for word in part.words for pair in word.items())
    if part.blocks or any(letters.setdefault(wire, letter) != letter for wire, letter in pairs):
        return None
    basis: list[int] = []  # each word is a product of these, so its sign is a product of theirs
    coordinates = []
    for word in part.words:
        mask, coordinate = sum(1 << wire for wire in word), 0
        for bit, vector in enumerate(basis):
            if mask ^ vector < mask:
                mask, coordinate = mask ^ vector, coordinate | 1 << bit
        if mask:
            coordinate |= 1 << len(basis)
            basis.append(mask)
        if len(basis) > DIAGONAL_QUBITS:
            return None
        coordinates.append(coordinate)
    values = np.zeros(2 ** len(basis))
    values[coordinates] = list(part.words.values())
    for _ in basis:  # the Walsh–Hadamard transform
        even, odd = values[::2], values[1::2]
        values = np.concatenate([even + odd, even - odd])
    return values


def _lanczos(matrix: sparse.csr_matrix) -> Levels:
    size = matrix.shape[0]
    centre = matrix.diagonal().real.mean()  # removed, as the solver's tolerance is relative
    centred = matrix - centre * sparse.identity(size, format="csr")
    scale = abs(centred).max()
    start = np.random.default_rng(0).normal(size=size)
    options = {"k": 1, "v0": start, "tol": LANCZOS_MARGIN**2, "return_eigenvectors": False}
    low, high = (scale * eigsh(centred / scale, which=end, **options)[0] for end in ("SA", "LA"))
    margin = LANCZOS_MARGIN * (high - low)
    return Levels(float(centre + low - margin), float(centre + high + margin))


def _clusters(terms: list[OperatorSum]) -> Iterator[list[OperatorSum]]:
    """Groups of neighbouring terms on few wires. The extremes of a sum lie within their sums."""
    supports, graph = _wire_graph(terms)
    rank = np.argsort(reverse_cuthill_mckee(graph, symmetric_mode=True)).tolist()
    spans = [sorted((rank[wire] for wire in support), reverse=True) for support in supports]
    cluster: list[OperatorSum] = []
    wires: set[int] = set()
    for index in sorted(range(len(terms)), key=lambda index: (spans[index][0], spans[index][-1])):
        if cluster and len(wires.union(spans[index])) > CLUSTER_QUBITS:
            yield cluster
            cluster, wires = [], set()
        cluster.append(terms[index])
        wires.update(spans[index])
    yield cluster
