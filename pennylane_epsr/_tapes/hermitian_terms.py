"""PennyLane's simulators get observables such as `H @ H` as Hermitian terms.

They would diagonalise such a product with eigenvectors that need not be orthogonal, and so return
a wrong value. Without shots, Lightning drops the imaginary coefficients of a commutator.
"""

import pennylane as qml
from pennylane.measurements import ExpectationMP, MeasurementProcess, VarianceMP
from pennylane.operation import Operator
from pennylane.ops import Sum
from pennylane.tape import QuantumScript

from pennylane_epsr._devices.attributes import is_a
from pennylane_epsr._devices.mark import is_derivative
from pennylane_epsr._devices.providers import SIMULATORS
from pennylane_epsr._gates.reading.terms import (
    as_one_term,
    has_skew_parts,
    has_skew_total,
    weighted_sum,
    weighted_terms,
)

from .labels import sealed, unsealed


def in_hermitian_terms(tape: QuantumScript, device: qml.devices.Device) -> QuantumScript:
    """A tape that has passed a device's transforms, in a form that the device reads rightly."""
    if is_derivative(tape.shots) or not any(has_skew_parts(mp.obs) for mp in tape.measurements):
        return tape  # a shifted tape measures terms already
    if not any(is_a(device, name) for name in SIMULATORS):
        return tape

    def rewritten(mp: MeasurementProcess) -> MeasurementProcess:
        is_moment = isinstance(mp, (ExpectationMP, VarianceMP))
        if not (is_moment and has_skew_parts(mp.obs)) or has_skew_total(mp.obs):
            return mp
        if not tape.shots:
            return type(mp)(obs=_in_terms(mp.obs))
        # With shots, the simulator must sample the new form as often as the user's.
        is_opened = len(tape.measurements) > 1 or isinstance(mp.obs, Sum)
        if isinstance(mp, VarianceMP) or not is_opened:
            return type(mp)(obs=as_one_term(mp.obs))
        return mp if mp.obs.pauli_rep else qml.expval(_in_terms(mp.obs))

    with qml.QueuingManager.stop_recording():
        measured = sealed(QuantumScript([], tape.measurements)).measurements
        (restored,) = unsealed([QuantumScript([], map(rewritten, measured))], tape.wires)
    return tape.copy(measurements=restored.measurements, trainable_params=[])


def _in_terms(obs: Operator) -> Operator:
    """A device without fixed wires finds its wires on the tape, so the sum keeps all of them."""
    terms = weighted_terms(obs)
    used = {wire for _, term in terms for wire in term.wires}
    idle = [(0.0, qml.Identity([wire])) for wire in obs.wires if wire not in used]
    return weighted_sum([*terms, *idle])
