"""What cannot be read off PennyLane's gates. A new gate that needs any of it gets one row here.

A gate with no row is still differentiated rightly. A row lets it save more, and says that the gate
is a unitary or a channel on its wires, unless it holds other gates.
"""

from typing import NamedTuple

import pennylane as qml
from pennylane.operation import Operator
from pennylane.ops import MidMeasure, PauliMeasure

from pennylane_epsr._frameworks.values import is_abstract, is_boolean
from pennylane_epsr._planner import Clifford

from .wrappers import is_built_in


class Known(NamedTuple):
    """What is known of one gate.

    Attributes:
        letter: for a gate with no generator, the one letter that it has on each wire. "I" is none.
        cliffords: for a Clifford gate, its steps up to a phase: H, S or CNOT, with their places.
        is_layer: whether it is cheap to take apart. Whole, it would join all its wires' cones.
        has_rotations: whether it decomposes into rotations whose angles are linear in its own.
        is_state: whether its parameter is a state vector.
        is_smooth: whether its decomposition carries the derivative at all values. That of a layer
            or of rotations does too. Any other is tested at each call.
        holds_gates: whether it is made of gates that the user gives it, which may be of any kind.
        takes_batch: whether a simulator runs a batch of it, where PennyLane's own list is wrong.
        fails_on: where a batch of it fails all the same: on "density matrices", or in its
            "decomposition", which another device may need.
    """

    letter: str | None = None
    cliffords: str | None = None
    is_layer: bool = False
    has_rotations: bool = False
    is_state: bool = False
    is_smooth: bool = False
    holds_gates: bool = False
    takes_batch: bool | None = None
    fails_on: str | None = None


NOTHING = Known()
IDLE = Known(letter="I", cliffords="")
LAYER = Known(is_layer=True)
ROTATIONS = Known(has_rotations=True)
STATE = Known(is_state=True)
SMOOTH = Known(is_smooth=True)
HOLDER = Known(is_smooth=True, holds_gates=True)
UNITARY = Known()

KNOWN = {
    "Adjoint(S)": Known(cliffords="S0 S0 S0"),
    "AllSinglesDoubles": LAYER,
    "AmplitudeAmplification": HOLDER,
    "AmplitudeEmbedding": STATE,
    "AngleEmbedding": LAYER,
    "ApproxTimeEvolution": LAYER,
    "ArbitraryStatePreparation": SMOOTH,
    "ArbitraryUnitary": SMOOTH,
    "Barrier": IDLE,
    "BasicEntanglerLayers": LAYER,
    "BasisEmbedding": LAYER,
    "BasisRotation": UNITARY,
    "BasisState": LAYER,
    "BitFlip": Known(letter="X"),
    "CNOT": Known(cliffords="CNOT01"),
    "CRot": ROTATIONS,
    "CY": Known(cliffords="S1 S1 S1 CNOT01 S1"),
    "CZ": Known(cliffords="H1 CNOT01 H1"),
    "ChangeOpBasis": HOLDER,
    "CommutingEvolution": LAYER,
    "ControlledSequence": HOLDER,
    "DiagonalQubitUnitary": Known(letter="Z", is_smooth=True),
    "FermionicDoubleExcitation": SMOOTH,
    "FermionicSWAP": Known(fails_on="decomposition"),
    "FermionicSingleExcitation": SMOOTH,
    "GQSP": HOLDER,
    "GateFabric": SMOOTH,
    "GlobalPhase": IDLE,
    "Hadamard": Known(cliffords="H0"),
    "HilbertSchmidt": HOLDER,
    "IQPEmbedding": LAYER,
    "ISWAP": Known(cliffords="S0 S1 H0 CNOT01 CNOT10 H1"),
    "Identity": IDLE,
    "LocalHilbertSchmidt": HOLDER,
    "MottonenStatePreparation": STATE,
    "MultiRZ": Known(fails_on="density matrices"),
    "MultiplexerStatePreparation": STATE,
    "PCPhase": Known(takes_batch=False),
    "ParametrizedEvolution": UNITARY,
    "ParticleConservingU1": SMOOTH,
    "ParticleConservingU2": SMOOTH,
    "PauliX": Known(letter="X", cliffords="H0 S0 S0 H0"),
    "PauliY": Known(letter="Y", cliffords="S0 S0 H0 S0 S0 H0"),
    "PauliZ": Known(letter="Z", cliffords="S0 S0"),
    "PhaseDamping": Known(letter="Z"),
    "PhaseFlip": Known(letter="Z"),
    "Prod": Known(is_layer=True, holds_gates=True),
    "QAOAEmbedding": LAYER,
    "QDrift": SMOOTH,
    "QFT": UNITARY,
    "QSVT": HOLDER,
    "QuantumPhaseEstimation": HOLDER,
    "QubitDensityMatrix": UNITARY,
    "Qubitization": HOLDER,
    "RandomLayers": SMOOTH,
    "Reflection": HOLDER,
    "Rot": ROTATIONS,
    "S": Known(letter="Z", cliffords="S0"),
    "SWAP": Known(cliffords="CNOT01 CNOT10 CNOT01"),
    "SX": Known(letter="X", cliffords="H0 S0 H0"),
    "Select": HOLDER,
    "SimplifiedTwoDesign": LAYER,
    "Snapshot": Known(letter="I"),
    "StatePrep": STATE,
    "StronglyEntanglingLayers": Known(is_layer=True, takes_batch=True),
    "T": Known(letter="Z"),
    "TrotterProduct": LAYER,
    "U2": ROTATIONS,
    "U3": ROTATIONS,
    "UCCSD": SMOOTH,
    "WireCut": IDLE,
    "kUpCCGSD": SMOOTH,
}


def known(op: Operator) -> Known:
    """A gate's row. A class of the user's has none, whatever its name."""
    return KNOWN.get(op.name, NOTHING) if is_built_in(op) else NOTHING


def is_layer(op: Operator) -> bool:
    """Whether the cones are read from a gate's parts.

    A basis state has parts only if the values of its bits are known.
    """
    return known(op).is_layer and not any(is_boolean(x) and is_abstract(x) for x in op.data)


def cliffords_of(op: Operator) -> tuple[Clifford, ...] | None:
    """A gate as H, S and CNOT, or None if it is not known to be a Clifford gate."""
    if (steps := known(op).cliffords) is None:
        return None
    wires = op.wires.labels
    return tuple(
        Clifford(step.rstrip("01"), tuple([wires[int(place)] for place in step.lstrip("HSCNOT")]))
        for step in steps.split()
    )


def is_postselection(op: Operator) -> bool:
    """Whether this gate discards shots, before or after `qml.defer_measurements`."""
    return isinstance(op, (qml.Projector, MidMeasure, PauliMeasure)) and (
        getattr(op, "postselect", True) is not None
    )
