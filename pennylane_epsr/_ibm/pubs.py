"""The executions of one primitive as IBM's jobs. Each PUB is a circuit with rows of angles.

All rows of a job have the same shots. An execution with more shots gets more rows.
"""

import math
import sys
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator, Mapping, Sequence
from hashlib import sha256
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml
from pennylane.measurements import CountsMP, MeasurementProcess, ProbabilityMP, SampleMP
from pennylane.pauli import PauliWord
from pennylane.tape import QuantumScript
from pennylane_qiskit.converter import mp_to_pauli

from pennylane_epsr._frameworks.trees import Result, Tapes, squeezed
from pennylane_epsr._frameworks.values import Tensor, concrete
from pennylane_epsr._planner import Wire
from pennylane_epsr._planner.records import BilledJob, Device

from .placement import Template
from .rows import Rows
from .splitting import is_estimated
from .structures import Structure

# IBM allows a job this many instructions of the control system for each qubit, and a job of its
# Sampler this many shots.
MOST_INSTRUCTIONS, MOST_SAMPLER_SHOTS = 26_800_000, 10_000_000

# So many numbers take 4 GiB.
MOST_NUMBERS = 2**29

# An entry of `qml.counts` takes the memory of so many numbers.
NUMBERS_PER_COUNT = 32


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


class Job(NamedTuple):
    """One job that is ready to be sent.

    Attributes:
        shots: the shots that each row asks for.
        billed: the shots that IBM runs for each row.
        seconds: the estimate of its usage.
    """

    pubs: list[Pub]
    shots: int
    billed: int
    seconds: float

    @property
    def is_sampled(self) -> bool:
        """Whether the job is the Sampler's."""
        return not self.pubs[0].words

    def bill(self) -> BilledJob:
        rows = Counter(owner for pub in self.pubs for owner in pub.owners)
        shots = {owner: count * self.billed for owner, count in rows.items()}
        gates = max(pub.template.two_qubit_gates for pub in self.pubs)
        return BilledJob(shots, self.is_sampled, self.seconds, gates)

    def key(self, runs: Sequence[TapeRun]) -> Hashable:
        """A value that two jobs share only if they have the same rows, on whatever qubits."""

        def of_pub(pub: Pub) -> Hashable:
            angles = np.array([runs[owner].angles for owner in pub.owners])
            return runs[pub.owners[0]].structure, pub.words, sha256(angles.tobytes()).digest()

        return self.shots, *map(of_pub, self.pubs)


def words_of(tape: QuantumScript, numbers: Mapping[Wire, int]) -> tuple[PauliWord, ...]:
    """The words in a tape's observables, on numbered wires."""
    words = {word.map_wires(numbers) for mp in tape.measurements for word in mp.obs.pauli_rep}
    return tuple(sorted(words, key=lambda word: sorted(word.items())))


def jobs_of(
    runs: Sequence[TapeRun], templates: Sequence[Template], rows: Rows, device: Device
) -> Iterator[Job]:
    """The jobs for one group of rows. There is one, unless the rows pass one of IBM's limits."""
    assert device.usage is not None
    groups: dict[Hashable, list[int]] = defaultdict(list)
    for place, count in rows.counts.items():
        groups[id(templates[place]), runs[place].words] += [place] * count
    is_sampled = not runs[next(iter(rows.counts))].words
    rounding = device.sample_rounding if is_sampled else device.mean_rounding
    billed, fixed = rounding.billed(rows.shots), device.usage.of_job(is_sampled)
    # A job is limited in its seconds, its instructions and its shots, in this order.
    most_shots = MOST_SAMPLER_SHOTS if is_sampled else sys.maxsize
    limits = np.array([device.usage.most_per_job - fixed, MOST_INSTRUCTIONS, most_shots], float)
    pubs: list[Pub] = []
    used = np.zeros(3)
    for owners in groups.values():
        template, words = templates[owners[0]], runs[owners[0]].words
        seconds = billed * device.usage.of_shot(is_sampled, template.length)
        if seconds > limits[0]:
            raise ValueError(
                f"One row of {billed:,} shots needs a job of about {fixed + seconds:,.1f} s, but a "
                f"job may take only {device.usage.most_per_job:,.1f} s to stay safely below IBM's "
                "time limit. Nothing was sent. Lower the shots, or raise `max_execution_time`."
            )
        of_row = np.array([seconds, template.load * rounding.blocks(rows.shots), billed])
        while owners:
            room = int(np.min((limits - used) / of_row))
            if room < 1 and pubs:
                yield Job(pubs, rows.shots, billed, float(fixed + used[0]))
                pubs, used = [], np.zeros(3)
                continue
            taken, owners = owners[: max(room, 1)], owners[max(room, 1) :]
            pubs.append(Pub(template, words, taken))
            used = used + len(taken) * of_row
    yield Job(pubs, rows.shots, billed, float(fixed + used[0]))


def require_room_for_results(tapes: Tapes, width: int) -> None:
    """Refuse results that need a number for each of too many outcomes."""

    def numbers(mp: MeasurementProcess) -> int:
        outcomes = int(2 ** (len(mp.wires) or width))
        if getattr(mp, "all_outcomes", False):
            return NUMBERS_PER_COUNT * outcomes
        has_eigenvalues = mp.obs is not None and not is_estimated(mp)
        return outcomes if isinstance(mp, ProbabilityMP) or has_eigenvalues else 0

    if (total := sum(numbers(mp) for tape in tapes for mp in tape.measurements)) > MOST_NUMBERS:
        raise ValueError(
            f"The results of this call list every outcome, which would take {total / 2**27:,.0f} "
            "GiB of memory. The limit is 4 GiB, so nothing was sent. Measure fewer wires, or use "
            "`qml.sample` or `qml.counts` of wires."
        )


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
