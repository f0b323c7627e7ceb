"""From the tapes' results to the outputs of a demand."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import pennylane as qml
from scipy import sparse

from .._frameworks.trees import Result, unbared
from .._frameworks.values import Tensor, is_numpy, like
from .._observables.jets import total
from .._rules.checks import Integers
from .measurements import Meter
from .parcels import Packing, Parcel

# Some reads, and their values along a leading axis.
Answer = tuple[Integers, Tensor]


def outputs_of(
    packing: Packing, meter: Meter, batch: int | None, results: Sequence[Result]
) -> list[list[Tensor | None]]:
    """Each output for each portion of the shots, or None if none of its executions ran."""
    schedule, offsets = packing.schedule, meter.offsets()
    is_ragged = meter.has_arrays or batch == 1  # some results drop the axis of a batch of one
    if len(results) != len(packing.parcels):
        raise ValueError(
            f"Expected the results of {len(packing.parcels)} tapes, got {len(results)}."
        )
    by_shape: list[dict[tuple[int, ...], list[Answer]]] = [defaultdict(list) for _ in schedule.maps]
    for parcel, result in zip(packing.parcels, results, strict=True):
        portions = schedule.executions[parcel.execution].portions
        for portion, own in zip(portions, unbared(result, len(portions)), strict=True):
            for reads, block in _answers(parcel, own, packing.by_means, is_ragged):
                if len(parcel.circuits) > 1:  # a stack and the user's batch share one axis
                    block = block.reshape(reads.size, *([batch] if batch else []), *block.shape[2:])
                by_shape[portion][tuple(block.shape[1:])].append((reads.ravel(), block))

    found = []
    for weights, answers in zip(schedule.maps, by_shape, strict=True):
        outputs: list[Tensor | None] = [None] * weights.shape[0]
        for alike in answers.values():
            reads, values = np.concatenate([a[0] for a in alike]), _joined([a[1] for a in alike])
            if not (is_read := reads >= 0).all():
                reads, values = reads[is_read], values[np.flatnonzero(is_read)]
            if (own := offsets[packing.read_columns[reads]]).any():
                values = values - like(own.reshape(-1, *[1] * (values.ndim - 1)), values)
            part = sparse.csr_matrix(weights[:, reads])
            part.data *= packing.read_signs[reads][part.indices]
            rows = np.flatnonzero(np.diff(part.indptr))
            for row, value in zip(rows.tolist(), _applied(part[rows], values), strict=True):
                outputs[row] = total([outputs[row], value])
        found.append(outputs)
    return found


def _answers(parcel: Parcel, result: Result, by_means: bool, is_ragged: bool) -> list[Answer]:
    """The values of a tape's reads, in blocks of one shape."""
    values = unbared(result, len(parcel.columns if by_means else parcel.reads))
    if by_means:
        return [(parcel.reads, np.concatenate([np.asarray(own).T for own in values]))]
    if is_ragged:
        return [(own, _stacked([v])) for own, v in zip(parcel.reads, values, strict=True)]
    return [(parcel.reads, _stacked(values))]


def _stacked(values: Sequence[Tensor]) -> Tensor:
    return np.array(values) if all(map(is_numpy, values)) else qml.math.stack(list(values))


def _joined(blocks: list[Tensor]) -> Tensor:
    return np.concatenate(blocks) if all(map(is_numpy, blocks)) else qml.math.concatenate(blocks)


def _applied(matrix: sparse.csr_matrix, values: Tensor) -> Tensor:
    """matrix @ values. Frameworks take no sparse matrix, so their rows are padded."""
    if is_numpy(values):
        return (matrix @ values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])
    sizes = np.diff(matrix.indptr)
    is_used = np.arange(sizes.max(initial=0)) < sizes[:, None]
    places, factors = np.zeros(is_used.shape, dtype=int), np.zeros(is_used.shape)
    places[is_used], factors[is_used] = matrix.indices, matrix.data
    factors = factors.reshape(factors.shape + (1,) * (values.ndim - 1))
    return (values[places] * like(factors, values)).sum(1)
