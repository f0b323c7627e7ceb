"""Observables that a device could misread, such as `H @ H`, are measured as sums of terms."""

from collections.abc import Sequence
from itertools import starmap

import numpy as np
import pennylane as qml
from pennylane.measurements import ExpectationMP, MeasurementProcess, VarianceMP
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from pennylane_epsr._devices.target import Target
from pennylane_epsr._frameworks.values import Tensor, is_complex, is_trainable
from pennylane_epsr._gates.reading.observables import has_skew_parts, weighted_terms

from .labels import sealed, unsealed
from .prepare import marked_by_framework
from .readout import require_same_readout


def in_hermitian_terms(
    tape: QuantumScript, target: Target, keep_numbering: bool = False
) -> QuantumScript:
    """The tape, with a sum of Hermitian terms in the place of each observable with skew parts.

    With `keep_numbering`, options refer to the trainable parameters by their position. An
    observable that has such parameters then stays as it is.
    """

    def is_rewritten(mp: MeasurementProcess) -> bool:
        if not (isinstance(mp, (ExpectationMP, VarianceMP)) and has_skew_parts(mp.obs)):
            return False
        return not (keep_numbering and any(map(is_trainable, mp.obs.data)))

    def rewritten(place: int, mp: MeasurementProcess) -> MeasurementProcess:
        if not is_rewritten(mp):
            return mp
        terms = weighted_terms(mp.obs) or [(0.0, qml.Identity(mp.wires[:1]))]
        real = [(qml.math.real(c) if is_complex(c) else c, term) for c, term in terms]
        summed = type(mp)(obs=weighted_sum(real))
        require_same_readout(tape, place, [summed], target)
        return summed

    if not any(map(is_rewritten, tape.measurements)):
        return tape
    inner = sealed(tape)
    with qml.QueuingManager.stop_recording():
        measurements = list(starmap(rewritten, enumerate(inner.measurements)))
    (sent,) = unsealed([QuantumScript(inner.operations, measurements, tape.shots)], tape.wires)
    return marked_by_framework(sent)


def weighted_sum(terms: Sequence[tuple[Tensor, Operator]]) -> Operator:
    """The sum of some terms with their coefficients, which a framework may be tracing."""
    if len(terms) == 1:  # beside a Hamiltonian of one word, the simulators lose other results
        return qml.s_prod(*terms[0])
    # Torch would take Python's own numbers in single precision.
    coefficients = [np.asarray(c) if np.isscalar(c) else c for c, _ in terms]
    return qml.Hamiltonian(qml.math.stack(coefficients), [term for _, term in terms])
