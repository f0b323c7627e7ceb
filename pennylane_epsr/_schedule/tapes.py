"""From executions and their shots to tapes."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np
from pennylane.ops import Evolution, MidMeasure
from pennylane.ops.qubit.attributes import supports_broadcasting
from pennylane.tape import QuantumScript

from .._calculus.observables import Catalogue
from .._circuit.circuit import Circuit, Move
from .._circuit.cones import members
from .._devices.record import Device
from .._devices.shots import Marked
from .._frameworks.values import is_traced
from .._operators.exponential import Exponential
from .layout import Layout
from .measurements import DENSE_WIRES, SPARSE_WIRES, Measured, WordMeans, of_column, of_term
from .shots import Allocation

# With more bases than this, a simulator gets all bases of a circuit that have equal shots in one
# tape, and so simulates it only once for each of these few shot counts.
MANY_BASES, PACKED_COUNTS = 8, 5


class Run(NamedTuple):
    """One run of an execution, with these shots for these entries of the shot vector."""

    execution: int
    entries: tuple[int, ...]
    shots: tuple[int, ...]
    repeat: int = 0


class Delivery(NamedTuple):
    """A tape and its runs.

    Attributes:
        picks: None if the runs are the entries of a broadcast, or there is only one. Otherwise
            each has one `WordMeans`, and these are the places in it of the run's reads.
    """

    tape: QuantumScript
    runs: list[Run]
    picks: list[Any] | None = None


def is_packed(layout: Layout, circuit: Circuit, catalogue: Catalogue, device: Device) -> bool:
    """Whether a circuit's bases share tapes. Such tapes cannot be differentiated again."""
    if not device.is_simulator or catalogue.opaque or layout.columns is not None:
        return False
    is_plain = not any(
        isinstance(op, MidMeasure) or any(map(is_traced, op.data)) for op in circuit.ops
    )
    return layout.groups > MANY_BASES and is_plain


def runs_of(allocations: Sequence[Allocation], with_shots: bool, is_bounded: bool) -> Iterator[Run]:
    """The runs. A shot vector is one run, unless the sum of its entries might leave a range."""
    counts, repeats = (np.array([own[field] for own in allocations]).T.tolist() for field in (0, 1))
    for execution, (shots, times) in enumerate(zip(counts, repeats, strict=True)):
        entries = tuple([entry for entry, own in enumerate(times) if own])
        if not with_shots:
            yield Run(execution, entries, ())
        elif max(times) > 1 or (is_bounded and len(entries) > 1):
            each = [entry for entry in entries for _ in range(times[entry])]
            yield from (
                Run(execution, (entry,), (shots[entry],), k) for k, entry in enumerate(each)
            )
        elif entries:
            yield Run(execution, entries, tuple([shots[entry] for entry in entries]))


def measurer(
    layout: Layout, catalogue: Catalogue, with_shots: bool, takes_sparse: bool
) -> Callable[[int], Measured]:
    """The measurement of each column. Under shots, devices split a user's sum too finely."""
    if (columns := layout.columns) is None:
        return cache(lambda term: of_term(catalogue, term))
    is_as_written = layout.demand.is_indivisible or not with_shots
    # A shared circuit's sums are many, and each is used too seldom to pay for a matrix.
    is_whole = all(len(own.shifts) == 1 for own in layout.executions)
    wires = 0 if with_shots or not is_whole else SPARSE_WIRES if takes_sparse else DENSE_WIRES
    return cache(lambda column: of_column(catalogue, columns[column], is_as_written, wires))


def separate(
    layout: Layout,
    runs: Sequence[Run],
    circuit: Circuit,
    measured: Callable[[int], Measured],
    broadcast: bool,
) -> list[Delivery]:
    """A tape for each run. With `broadcast`, one for those that differ only in their shifts."""
    build = _builder(layout, circuit)
    columns, starts = layout.cell_columns[layout.reads.indices], layout.reads.indptr.tolist()
    together = defaultdict(list)
    for index, run in enumerate(runs):
        moves = _moves(layout, run) if broadcast else ()
        key: Hashable = index
        if moves and all(_broadcasts(circuit, move) for move in moves):
            own = columns[starts[run.execution] : starts[run.execution + 1]]
            key = tuple(move.angle for move in moves), own.tobytes(), run[1:], _replica(layout, run)
        together[key].append(run)
    deliveries = []
    for group in together.values():
        own = columns[starts[group[0].execution] : starts[group[0].execution + 1]].tolist()
        deliveries.append(Delivery(build(group, [measured(c).measurement for c in own]), group))
    return deliveries


def packed(layout: Layout, runs: Sequence[Run], circuit: Circuit) -> list[Delivery]:
    """A tape for all bases of a circuit that have equal shots."""
    build = _builder(layout, circuit)
    columns, starts = layout.cell_columns[layout.reads.indices], layout.reads.indptr.tolist()
    means, covered = [], []
    for basis in layout.bases:
        terms = members(basis.covers)
        words = tuple(layout.demand.terms[term].word for term in terms)
        means.append(_word_means(tuple(basis.letters.items()), words))
        covered.append(np.array(terms))
    together = defaultdict(list)
    for run in runs:
        together[layout.executions[run.execution].shifts, run[1:]].append(run)
    deliveries = []
    for group in together.values():
        bases = [layout.executions[run.execution].basis for run in group]
        reads = [columns[starts[run.execution] : starts[run.execution + 1]] for run in group]
        picks = [covered[b].searchsorted(terms) for b, terms in zip(bases, reads, strict=True)]
        deliveries.append(Delivery(build(group[:1], [means[b] for b in bases]), group, picks))
    return deliveries


_word_means = lru_cache(maxsize=4096)(WordMeans)


def _builder(layout: Layout, circuit: Circuit) -> Callable[[list[Run], list[Any]], QuantumScript]:
    gates: dict[tuple[int, ...], list[Any]] = {}
    marked = cache(Marked)

    def build(runs: list[Run], measurements: list[Any]) -> QuantumScript:
        first, shifts = runs[0], layout.executions[runs[0].execution].shifts
        if len(runs) > 1:
            ops = circuit.moved(_stacked([_moves(layout, run) for run in runs]))
        elif (ops := gates.get(shifts, [])) == []:
            ops = circuit.moved(_moves(layout, first))
            if layout.groups > 1:  # the same circuit comes again, in other bases
                gates[shifts] = ops
        shots = marked(first.shots or None, 2 * first.repeat + _replica(layout, first))
        return QuantumScript(ops, measurements, shots, circuit.trainable)

    return build


def _moves(layout: Layout, run: Run) -> list[Move]:
    """Two shifts of a circuit can move the same angle, but only one that neither term feels."""
    shifts = layout.executions[run.execution].shifts
    return list(
        {m.angle: m for shift in shifts for m in layout.demand.shifts[shift].moves}.values()
    )


def _replica(layout: Layout, run: Run) -> int:
    return layout.demand.shifts[layout.executions[run.execution].shifts[0]].replica


def _broadcasts(circuit: Circuit, move: Move) -> bool:
    op = circuit.ops[move.angle.gate]
    if isinstance(op, Exponential):
        return move.scale == 1 and len(op.steps[0].exponent.monomials) == 1
    return move.scale == 1 and (isinstance(op, Evolution) or op in supports_broadcasting)


def _stacked(circuits: list[list[Move]]) -> list[Move]:
    shifts = np.array([[move.shift for move in moves] for moves in circuits])
    return [move._replace(shift=column) for move, column in zip(circuits[0], shifts.T, strict=True)]
