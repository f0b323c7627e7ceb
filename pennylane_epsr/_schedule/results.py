"""From the tapes' results to the outputs of a demand."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml
from scipy import sparse

from .._frameworks.values import Tensor, is_numpy, like
from .._rules.inputs import Floats
from .layout import Layout
from .shots import Allocation
from .tapes import Delivery


class Answer(NamedTuple):
    """The value of each read of an execution, in one run."""

    execution: int
    values: Sequence[Tensor]


def unpack(
    deliveries: Sequence[Delivery], results: Sequence[Any], entries: int
) -> list[list[Answer]]:
    """The answers for each entry of the shot vector."""
    if len(results) != len(deliveries):
        raise ValueError(f"Expected the results of {len(deliveries)} tapes, got {len(results)}.")
    answers: list[list[Answer]] = [[] for _ in range(entries)]
    for delivery, result in zip(deliveries, results, strict=True):
        own = delivery.runs[0].entries
        for entry, values in zip(own, result if len(own) > 1 else [result], strict=True):
            values = (values,) if len(delivery.tape.measurements) == 1 else values
            answers[entry] += _answers(delivery, values)
    return answers


def _answers(delivery: Delivery, values: Sequence[Tensor]) -> Iterator[Answer]:
    for place, run in enumerate(delivery.runs):
        if delivery.picks is not None:
            yield Answer(run.execution, np.asarray(values[place]).T[delivery.picks[place]])
        else:
            yield Answer(
                run.execution, [v[place] for v in values] if len(delivery.runs) > 1 else values
            )


def outputs_of(
    layout: Layout, allocation: Allocation, answers: Sequence[Answer], offsets: Floats | None
) -> list[Tensor | None]:
    """Each output, or None if none of its executions ran. `offsets` come off each column's reads.

    A read counts by its shots over those that its cell expects, which is unbiased under a draw too.
    """
    outputs: list[Tensor | None] = [None] * len(layout.demand.outputs)
    if not answers:
        return outputs
    executions = [answer.execution for answer in answers]
    read = layout.reads[executions]
    cells, shots = read.indices, np.repeat(allocation.counts[executions], np.diff(read.indptr))
    shares = shots / layout.cell_shots(allocation.expected)[cells]
    for places, stack in _stacks(answers, layout.cell_columns[cells]):
        shape = len(layout.cell_columns), len(places)
        means = sparse.csr_matrix((shares[places], (cells[places], np.arange(len(places)))), shape)
        if offsets is not None and (own := offsets[layout.cell_columns[cells[places]]]).any():
            stack = stack - like(own.reshape(-1, *[1] * (stack.ndim - 1)), stack)
        is_fed = np.diff(means.indptr) > 0
        rows = np.flatnonzero(abs(layout.weights) @ is_fed)
        for row, value in zip(
            rows.tolist(), _applied(layout.weights[rows], means, stack), strict=True
        ):
            outputs[row] = value
    return outputs


def _stacks(answers: Sequence[Answer], columns: Any) -> Iterator[tuple[Any, Tensor]]:
    """The places of all reads of one shape, and their values along a leading axis."""
    if all(type(answer.values) is np.ndarray for answer in answers):
        yield np.arange(len(columns)), np.concatenate([answer.values for answer in answers])
        return
    values = [value for answer in answers for value in answer.values]
    by_shape = defaultdict(list)
    for column, first in zip(*np.unique(columns, return_index=True), strict=True):
        by_shape[tuple(qml.math.shape(values[first]))].append(column)
    for own in by_shape.values():
        places = np.flatnonzero(np.isin(columns, own))
        picked = [values[place] for place in places.tolist()]
        yield places, np.array(picked) if all(map(is_numpy, picked)) else qml.math.stack(picked)


def _applied(weights: sparse.csr_matrix, means: sparse.csr_matrix, stack: Tensor) -> Tensor:
    """weights @ means @ stack. Frameworks take no sparse matrix, so their rows are padded."""
    if is_numpy(stack):
        return (weights @ (means @ stack.reshape(len(stack), -1))).reshape(-1, *stack.shape[1:])
    matrix = weights @ means
    sizes = np.diff(matrix.indptr)
    is_used = np.arange(sizes.max(initial=0)) < sizes[:, None]
    places, factors = np.zeros(is_used.shape, dtype=int), np.zeros(is_used.shape)
    places[is_used], factors[is_used] = matrix.indices, matrix.data
    return (
        stack[places] * like(factors.reshape(factors.shape + (1,) * (stack.ndim - 1)), stack)
    ).sum(1)
