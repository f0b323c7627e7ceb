"""From the tapes' results to the outputs of a demand."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pennylane as qml
from pennylane.measurements import MeasurementProcess, ProbabilityMP
from scipy import sparse

from pennylane_epsr._frameworks.trees import Result, unsqueezed
from pennylane_epsr._frameworks.values import Tensor, is_numpy, like
from pennylane_epsr._planner import PackedTape, Packing
from pennylane_epsr._rules.checks import Integers

from .columns import ColumnMeasurer

Shape = tuple[int, ...]


class Block(NamedTuple):
    """The indices of some reads, and their values along a leading axis. −1 marks one to skip."""

    reads: Integers
    values: Tensor


def outputs_of(
    packing: Packing, measurer: ColumnMeasurer, samples: Shape, results: Sequence[Result]
) -> list[list[Tensor | None]]:
    """Each output for each portion of the shots, or None if none of its executions ran.

    An output has the axes `samples`, which are the batch's, and then the shape of its outcome.
    """
    offsets, outcomes = measurer.offsets(), measurer.outcome_shapes()
    if len(results) != len(packing.tapes):
        raise ValueError(f"Expected the results of {len(packing.tapes)} tapes, got {len(results)}.")
    by_shape: list[dict[Shape, list[Block]]] = [defaultdict(list) for _ in packing.maps]
    for packed, result in zip(packing.tapes, results, strict=True):
        portions = packed.portions
        for portion, values in zip(portions, unsqueezed(result, len(portions)), strict=True):
            for block in _blocks(packed, values, packing.uses_word_means, samples, outcomes):
                by_shape[portion][tuple(block.values.shape[1:])].append(block)
    return [
        _summed(weights, list(blocks.values()), packing, offsets)
        for weights, blocks in zip(packing.maps, by_shape, strict=True)
    ]


def sample_axes(batch: int | None) -> Shape:
    """The axes that every result has before those of its outcome."""
    return (batch,) if batch else ()


def result_shape(mp: MeasurementProcess, batch: int | None, wires: int, levels: int = 2) -> Shape:
    """The shape of a measurement's result. One that names no wires acts on `wires` of them."""
    count = len(mp.wires) or wires
    outcome = (levels**count,) if isinstance(mp, ProbabilityMP) else mp.shape(1, count)
    return (*sample_axes(batch), *outcome)


def declared(value: Tensor, shape: Shape) -> Tensor:
    """A device's result in the shape that the plan declares. An axis of −1 takes what is left.

    Devices drop the axis of a batch of one for some measurements and not for others, and a stack
    shares its axis with the batch. So only the number of entries is checked.
    """
    if isinstance(value, (tuple, list)):  # zero-noise extrapolation returns an array as a tuple
        value = _stacked(value)
    try:
        return np.asarray(value).reshape(shape) if is_numpy(value) else value.reshape(shape)
    except (RuntimeError, TypeError, ValueError) as error:
        raise ValueError(
            f"The device returned a result of the shape {tuple(qml.math.shape(value))}, where the "
            f"circuit calls for {shape}. Give each gate that takes a batch `ndim_params`."
        ) from error


def _blocks(
    packed: PackedTape,
    result: Result,
    uses_word_means: bool,
    samples: Shape,
    outcomes: dict[int, Shape],
) -> Iterator[Block]:
    """The values of a tape's reads. `outcomes` has the shapes of the columns that are arrays."""
    stack = len(packed.circuits)
    if uses_word_means:
        pairs = zip(packed.columns.values(), unsqueezed(result, len(packed.columns)), strict=True)
        rows = stack * math.prod(samples)
        means = np.concatenate([declared(mean, (rows, len(words))).T for words, mean in pairs])
        yield Block(packed.reads.ravel(), means.reshape(-1, *samples))
        return
    values = unsqueezed(result, len(packed.reads))
    if outcomes or samples == (1,):
        (columns,) = packed.columns.values()
        for column, reads, value in zip(columns.tolist(), packed.reads, values, strict=True):
            yield Block(reads, declared(value, (stack, *samples, *outcomes.get(column, ()))))
    else:  # all have one shape, and there may be thousands
        yield Block(packed.reads.ravel(), declared(_stacked(values), (packed.reads.size, *samples)))


def _summed(
    weights: sparse.csc_matrix, groups: list[list[Block]], packing: Packing, offsets: Tensor
) -> list[Tensor | None]:
    """The outputs, from the weight of each read and the blocks of each shape."""
    outputs: list[Tensor | None] = [None] * weights.shape[0]
    for blocks in groups:
        reads = np.concatenate([block.reads for block in blocks])
        values = _joined([block.values for block in blocks])
        if not (is_read := reads >= 0).all():
            reads, values = reads[is_read], values[np.flatnonzero(is_read)]
        if (constants := offsets[packing.read_columns[reads]]).any():
            values = values - like(constants.reshape(-1, *[1] * (values.ndim - 1)), values)
        part = sparse.csr_matrix(weights[:, reads])
        part.data *= packing.read_signs[reads][part.indices]
        rows = np.flatnonzero(np.diff(part.indptr))
        for row, value in zip(rows.tolist(), _applied(part[rows], values), strict=True):
            outputs[row] = value if outputs[row] is None else outputs[row] + value
    return outputs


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
