"""How often PennyLane's own simulators sample a state, for the measurements of one tape.

Hardware runs each basis once. These simulators draw new samples for each sum, also for a sum inside
a sum. And they diagonalise a variance, or a lone multiple or product of sums, and sample it once.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import pennylane as qml
from pennylane.measurements import ExpectationMP, MeasurementProcess, ShadowExpvalMP, VarianceMP
from pennylane.operation import Operator
from pennylane.ops import LinearCombination, Prod, SProd, Sum
from pennylane.pauli import PauliWord

from pennylane_epsr._frameworks.values import concrete
from pennylane_epsr._planner import find_bases
from pennylane_epsr._planner.records import InnerSums, Term

from .observables import deviation_of
from .terms import weighted_terms


class Observed(NamedTuple):
    """An observable, and whether its mean is all that is measured."""

    obs: Operator
    is_mean: bool = True


def count_samplings(measurements: Sequence[MeasurementProcess]) -> int:
    """The samplings for some measurements, whose wire labels are sealed."""
    shadows = sum(isinstance(mp, ShadowExpvalMP) for mp in measurements)
    has_outcomes = sum(mp.obs is None for mp in measurements) > shadows
    observed = [
        Observed(mp.obs, isinstance(mp, ExpectationMP)) for mp in measurements if mp.obs is not None
    ]
    with qml.QueuingManager.stop_recording():
        return shadows + has_outcomes + _samplings(observed, are_simplified=len(measurements) > 1)


def is_diagonalised(measurements: Sequence[MeasurementProcess]) -> bool:
    """Whether a simulator samples a lone observable such as `-H` in eigenvectors of its sums."""
    if len(measurements) != 1 or not isinstance(measurements[0], (ExpectationMP, VarianceMP)):
        return False
    obs = measurements[0].obs
    if isinstance(obs, Sum):
        return isinstance(measurements[0], VarianceMP)
    return obs is not None and obs.arithmetic_depth > 0 and len(obs.pauli_rep or ()) != 1


def read_inner_sums(measurements: Sequence[MeasurementProcess]) -> InnerSums | None:
    """What a lone sum gains from the samples of its inner sums, if those share some terms."""
    if len(measurements) != 1 or not isinstance(measurements[0], ExpectationMP):
        return None
    obs = measurements[0].obs
    if not isinstance(obs, Sum) or isinstance(obs, LinearCombination):
        return None
    are_words = [len(op.pauli_rep or ()) == 1 for op in obs.operands]
    if all(are_words):
        return None
    noises: dict[Operator, dict[int | None, float]] = defaultdict(lambda: defaultdict(float))
    for place, (op, is_word) in enumerate(zip(obs.operands, are_words, strict=True)):
        draw = None if is_word else place  # equal words outside the inner sums share their samples
        for coefficient, term in weighted_terms(op) or [(1.0, op)]:
            if not isinstance(term, qml.Identity):
                noises[term][draw] += float(concrete(coefficient).real) * deviation_of(term)
    apart = math.hypot(*(noise for by_draw in noises.values() for noise in by_draw.values()))
    added_up = math.hypot(*(sum(by_draw.values()) for by_draw in noises.values()))
    if apart >= added_up:
        return None
    return InnerSums(count_samplings(measurements), (apart / added_up) ** 2)


def _samplings(observed: Sequence[Observed], are_simplified: bool) -> int:
    """The simulators simplify observables that come together, which opens all their sums."""
    words: list[PauliWord] = []
    count = 0
    for obs, is_mean in observed:
        is_simplified = are_simplified and isinstance(obs, (Sum, SProd, Prod))
        is_opened = is_mean and (is_simplified or isinstance(obs, LinearCombination))
        if len(obs.pauli_rep or ()) == 1:
            words.extend(obs.pauli_rep)
        elif is_opened and obs.pauli_rep:
            count += _groups(obs.pauli_rep)
        elif is_opened and len(terms := weighted_terms(obs)) > 1:
            count += _samplings([Observed(term) for _, term in terms], are_simplified=True)
        elif is_mean and isinstance(obs, Sum) and not is_opened:
            count += _samplings(list(map(Observed, obs.operands)), are_simplified=True)
        else:
            count += 1
    return count + (_groups(words) if words else 0)


def _groups(words: Iterable[PauliWord]) -> int:
    """PennyLane's groups of these words. Even the identity alone is sampled."""
    terms = tuple(Term(tuple(word.items())) for word in dict.fromkeys(words) if word)
    return find_bases(terms, joins_outcomes=True).groups or 1
