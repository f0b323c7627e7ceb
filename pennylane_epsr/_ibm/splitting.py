"""From any tape to tapes that are one execution each: one circuit, one basis and one primitive."""

from collections.abc import Sequence
from operator import itemgetter

import pennylane as qml
from pennylane.measurements import ExpectationMP, MeasurementProcess, VarianceMP
from pennylane.tape import QuantumScript

from pennylane_epsr._devices.mark import MarkedShots, mark_of
from pennylane_epsr._frameworks.trees import Batch, Result, squeezed, unsqueezed
from pennylane_epsr._gates.reading.hashing import origin_of
from pennylane_epsr._gates.reading.observables import in_single_bases
from pennylane_epsr._planner import Wire, branch_of_portion
from pennylane_epsr._tapes.labels import sealed, unsealed


def is_estimated(mp: MeasurementProcess) -> bool:
    """Whether the Estimator takes this measurement. The Sampler takes all others."""
    return isinstance(mp, (ExpectationMP, VarianceMP)) and bool(getattr(mp.obs, "pauli_rep", None))


@qml.transform
def mark_origin(tape: QuantumScript) -> Batch:
    """Note which circuit a tape comes from, before any decomposition hides that."""
    shots = MarkedShots(tape.shots, mark_of(tape.shots)._replace(origin=origin_of(tape)))
    return [QuantumScript(tape.operations, tape.measurements, shots)], itemgetter(0)


@qml.transform
def forget_groups(tape: QuantumScript) -> Batch:
    """Drop a user's groups of terms that need several bases, because IBM groups wire by wire."""
    return [in_single_bases(tape)], itemgetter(0)


@qml.transform
def seal_labels(tape: QuantumScript) -> Batch:
    """PennyLane's decompositions would take a tuple for several wires."""
    return [sealed(tape)], itemgetter(0)


@qml.transform
def unseal_labels(tape: QuantumScript, wires: Sequence[Wire]) -> Batch:
    return unsealed([tape], wires), itemgetter(0)


@qml.transform
def split_shot_vector(tape: QuantumScript) -> Batch:
    """A tape for each entry of a shot vector. Each later entry gets a stream of its own."""
    if not tape.shots.has_partitioned_shots:
        return [tape], itemgetter(0)
    mark, total = mark_of(tape.shots), tape.shots.total_shots
    users_shots = mark.users_shots or 0  # each entry stands for its share of those
    tapes = []
    for place, count in enumerate(tape.shots):
        stream = (*mark.stream, branch_of_portion(place)) if place else mark.stream
        of_entry = mark._replace(stream=stream, users_shots=users_shots * count // total or None)
        tapes.append(
            QuantumScript(tape.operations, tape.measurements, MarkedShots(count, of_entry))
        )
    return tapes, tuple


@qml.transform
def show_stream_to_cache(tape: QuantumScript) -> Batch:
    """Keep PennyLane's own cache from giving one result to equal entries of a shot vector.

    That cache sees no mark. But its key holds `trainable_params`, which the device does not read.
    """
    stream = list(mark_of(tape.shots).stream)
    if min(stream, default=0) >= 0:
        return [tape], itemgetter(0)
    return [QuantumScript(tape.operations, tape.measurements, tape.shots, stream)], itemgetter(0)


@qml.transform
def split_primitives(tape: QuantumScript) -> Batch:
    """One tape of means for the Estimator, and one of all other measurements for the Sampler.

    A variance becomes ⟨O²⟩ − ⟨O⟩², so that error mitigation acts on both of its parts.
    """
    means, sampled = [], []
    for mp in tape.measurements:
        if not is_estimated(mp):
            sampled.append(mp)
        elif isinstance(mp, VarianceMP):
            square = mp.obs.pauli_rep @ mp.obs.pauli_rep
            square.simplify(0)
            means += [qml.expval(mp.obs), qml.expval(square.operation(mp.obs.wires))]
        else:
            means.append(mp)
    groups = [group for group in (means, sampled) if group]
    are_estimated = list(map(is_estimated, tape.measurements))
    are_variances = [isinstance(mp, VarianceMP) for mp in tape.measurements]

    def join(results: Sequence[Result]) -> Result:
        of_means = iter(unsqueezed(results[0], len(means)) if means else ())
        of_sampled = iter(unsqueezed(results[-1], len(sampled)) if sampled else ())
        values = []
        for estimated, is_variance in zip(are_estimated, are_variances, strict=True):
            value = next(of_means if estimated else of_sampled)
            values.append(
                qml.math.real(next(of_means)) - value**2 if estimated and is_variance else value
            )
        return squeezed(values)

    return [QuantumScript(tape.operations, group, tape.shots) for group in groups], join
