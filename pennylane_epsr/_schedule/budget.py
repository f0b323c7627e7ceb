"""How many shots each circuit of a plan gets."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._calculus.jets import Entry
from .._calculus.requests import Circuits, Requests, merged
from .._options import Options
from .._rules.inputs import Floats
from .._rules.shots import apportion, sample

Integers = NDArray[np.int64]


def importance(
    requests: Requests, circuits: Circuits, entries: Sequence[Entry]
) -> sparse.csr_matrix:
    """The coefficient of each circuit (a column) in each request (a row), scaled by its use.

    A supporting value, such as the mean in a variance, multiplies the wanted derivatives. Its
    weight depends on results that are not known yet, so it gets half of their joint size.
    """
    stencils = {request: merged(terms) for request, terms in requests.items()}
    sizes = {r: sum(map(abs, stencil.terms.values())) for r, stencil in stencils.items()}
    wanted = {(0, entry) for entry in entries}
    support = [request for request in sizes if request not in wanted]
    joint = math.hypot(*(sizes[request] for request in wanted if request in sizes)) or 1.0
    scales = {r: joint / (2 * math.sqrt(len(support)) * (sizes[r] or 1.0)) for r in support}
    cells = [
        (row, circuits[request[0], moves], scales.get(request, 1.0) * coefficient)
        for row, (request, stencil) in enumerate(stencils.items())
        for moves, coefficient in stencil.terms.items()
    ]
    rows, columns, values = zip(*cells, strict=True)
    return sparse.csr_matrix((values, (rows, columns)), (len(stencils), len(circuits)))


def budget(
    matrix: sparse.csr_matrix, copies: Integers, shots: list[int], options: Options, rng: Any
) -> tuple[Integers, Floats]:
    """The shots of each circuit, and the factor on its result, for each entry of a shot vector.

    Args:
        matrix: the circuits' `importance`.
        copies: for each circuit, the one of two independent estimates that it belongs to.
        shots: the entries of the tape's shot vector.
        options: `allocation` and `total_shots` count here.
        rng: makes the random generator, which is needed only if circuits must be sampled.
    """
    weights = np.sqrt(np.asarray(matrix.power(2).sum(axis=0))).ravel()
    if options.allocation == "uniform":
        weights = np.ones_like(weights)
    counts = np.zeros((len(shots), weights.size), dtype=np.int64)
    factors = np.ones(counts.shape)
    if options.total_shots is None:
        for group in _groups(_sharing(matrix)):
            shape = tuple(weights[group].tolist())
            counts[:, group] = [_apportioned(shape, entry * len(group)) for entry in shots]
        return counts, factors
    groups = _groups(copies)
    if options.total_shots < len(shots) * len(groups):
        raise ValueError(
            f"`total_shots` is {options.total_shots}, but an unbiased result needs at least "
            f"{len(shots) * len(groups)}: one for each entry of the shot vector, and two for a "
            "variance."
        )
    generator = None
    totals = _at_least(len(groups), np.array(shots, float), options.total_shots)
    for entry, total in enumerate(totals):
        if total >= weights.size:
            counts[entry] = apportion(weights, total)
            continue
        generator = generator or rng()
        shares = apportion(np.array([weights[group].sum() for group in groups]), total)
        for group, share in zip(groups, shares, strict=True):
            counts[entry, group], factors[entry, group] = sample(weights[group], share, generator)
    return counts, factors


def _at_least(minimum: int, weights: Floats, total: int) -> list[int]:
    """Shares of `total` in proportion to `weights`, none of them below `minimum`."""
    reserved = minimum - 1
    return [share + reserved for share in apportion(weights, total - reserved * len(weights))]


@lru_cache(maxsize=1024)
def _apportioned(weights: tuple[float, ...], total: int) -> list[int]:
    return apportion(np.array(weights), total)


def _sharing(matrix: sparse.csr_matrix) -> Integers:
    """A label for each circuit, equal for those that are linked through the outputs they feed."""
    graph = sparse.bmat([[None, matrix.T], [matrix, None]])
    return connected_components(graph, directed=False)[1][: matrix.shape[1]]


def _groups(labels: Integers) -> list[Integers]:
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)
