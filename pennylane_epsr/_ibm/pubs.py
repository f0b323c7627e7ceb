"""The executions of one primitive as IBM's PUBs: a circuit each, with rows of angles.

All rows of a job have the same shots. An execution with more shots gets more rows.
"""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml
from pennylane.measurements import CountsMP, SampleMP
from pennylane.pauli import PauliWord
from pennylane.tape import QuantumScript
from pennylane_qiskit.converter import mp_to_pauli

from pennylane_epsr._frameworks.trees import Result, squeezed
from pennylane_epsr._frameworks.values import Tensor, concrete
from pennylane_epsr._planner import Wire

from .placement import Template
from .structures import Structure

# IBM allows a job this many instructions of the control system for each qubit.
MOST_INSTRUCTIONS = 26_800_000


class TapeRun(NamedTuple):
    """One tape's execution. For the Estimator, `words` are those that its means are made of."""

    tape: QuantumScript
    structure: Structure
    angles: list[float]
    words: tuple[PauliWord, ...]


class Pub(NamedTuple):
    """Rows that share a circuit and its observables. `owners` has the run behind each row."""

    template: Template
    words: tuple[PauliWord, ...]
    owners: list[int]


def words_of(tape: QuantumScript, numbers: Mapping[Wire, int]) -> tuple[PauliWord, ...]:
    """The words in a tape's observables, on numbered wires."""
    words = {word.map_wires(numbers) for mp in tape.measurements for word in mp.obs.pauli_rep}
    return tuple(sorted(words, key=lambda word: sorted(word.items())))


def jobs_of(
    runs: Sequence[TapeRun],
    repeats: Sequence[int],
    templates: Mapping[Structure, Template],
    most_rows: float,
    circuits_per_row: int,
) -> Iterator[list[Pub]]:
    """The PUBs of each job. There is one job, unless the rows pass one of IBM's limits."""
    groups: dict[Hashable, list[int]] = defaultdict(list)
    for place, (run, count) in enumerate(zip(runs, repeats, strict=True)):
        if count:
            groups[id(templates[run.structure]), run.words] += [place] * count
    pubs: list[Pub] = []
    rows = load = 0
    for owners in groups.values():
        template, words = templates[runs[owners[0]].structure], runs[owners[0]].words
        row_load = template.load * circuits_per_row
        while owners:
            room = int(min(most_rows - rows, (MOST_INSTRUCTIONS - load) // row_load))
            if room < 1 and pubs:
                yield pubs
                pubs, rows, load = [], 0, 0
                continue
            taken, owners = owners[: max(room, 1)], owners[max(room, 1) :]
            pubs.append(Pub(template, words, taken))
            rows, load = rows + len(taken), load + len(taken) * row_load
    yield pubs


def as_qiskit_pub(pub: Pub, runs: Sequence[TapeRun], width: int) -> tuple[Any, ...]:
    """For the Estimator, each row is measured in every word."""
    circuit = pub.template.circuit
    values = np.array([runs[owner].angles for owner in pub.owners])[:, pub.template.columns]
    if not pub.words:
        return circuit, values
    with qml.QueuingManager.stop_recording():
        means = [qml.expval(word.operation(wire_order=[0])) for word in pub.words]
    observables = [mp_to_pauli(mp, width).apply_layout(circuit.layout) for mp in means]
    return circuit, observables, values[:, None, :]


def precision_for(shots: int) -> float:
    """The Estimator runs ⌈1/precision²⌉ shots, which rounding can make one too many."""
    precision = 1 / math.sqrt(shots)
    while math.ceil(1 / precision**2) > shots:
        precision = math.nextafter(precision, 1)
    return precision


def rows_of_result(pub: Pub, result: Any) -> Tensor:
    """For each row, the mean of each word or the bits of each shot."""
    if pub.words:
        return np.reshape(result.data.evs, (len(pub.owners), len(pub.words)))
    return result.data.bits.to_bool_array(order="little").astype(int)


def result_of(run: TapeRun, rows: Sequence[Tensor], wires: qml.wires.Wires, shots: int) -> Result:
    """A tape's result, from all its rows."""
    if run.words:
        numbers = {wire: number for number, wire in enumerate(wires)}
        mean_of = dict(zip(run.words, np.mean(rows, axis=0), strict=True))
        sums = (mp.obs.pauli_rep.items() for mp in run.tape.measurements)
        return squeezed(
            [
                np.real(sum(concrete(c) * mean_of[word.map_wires(numbers)] for word, c in terms))
                for terms in sums
            ]
        )
    bits, measured = np.concatenate(rows), wires.subset(run.structure.measured)
    # Whole rows can hold more shots than were asked for. An average uses them all, and so is less
    # noisy.
    return squeezed(
        [
            mp.process_samples(
                bits[:shots] if isinstance(mp, (CountsMP, SampleMP)) else bits, measured
            )
            for mp in run.tape.measurements
        ]
    )
