"""Which devices can run a gate with a batch of parameters."""

import pennylane as qml
from pennylane.operation import Operator
from pennylane.ops import Adjoint, MidMeasure
from pennylane.ops.qubit.attributes import supports_broadcasting

from pennylane_epsr._planner.records import Batching

from ..known import is_postselection, known
from ..operators.evolution import MATRIX_WIRES
from ..operators.exponential import Exponential
from ..operators.polynomials import evaluated
from ..wrappers import core, is_built_in, is_elementary

# Gates that take one state at a time, or whose parameters are no angles to shift.
NOT_IN_STACKS = (MidMeasure, qml.Projector, qml.Snapshot, qml.pulse.ParametrizedEvolution)


def batching_of(op: Operator) -> Batching:
    """The devices on which a batch of this gate is known to run.

    Many gates that take a batch fail on one under `qml.ctrl`.
    """
    facts = known(op)
    if isinstance(op, Adjoint):
        on_simulators = is_elementary(op.base) and _broadcasts(op.base)
    elif facts.takes_batch is not None:
        on_simulators = facts.takes_batch
    else:
        on_simulators = is_built_in(op) and _broadcasts(op)
    return Batching(
        on_any_device=_broadcasts(op) and facts.fails_on != "decomposition",
        on_state_vectors=on_simulators,
        on_density_matrices=on_simulators and facts.fails_on != "density matrices",
        acts_on_stack=not isinstance(op, NOT_IN_STACKS),
        matrix_wires=_matrix_wires(op) if on_simulators or _broadcasts(op) else 0,
    )


def _matrix_wires(op: Operator) -> int:
    """The wires of the widest matrix among the gates that a simulator runs for this one."""
    if known(op).is_layer:
        return 2  # the layers that take a batch hold no wider gates
    if isinstance(op, Exponential):
        (hamiltonian,) = op.steps[0].exponent.generators
    elif isinstance(op, qml.ops.Evolution):
        hamiltonian = evaluated(op.base)
    else:
        return len(op.wires)
    if len(op.wires) <= MATRIX_WIRES or not hamiltonian.is_commuting():
        return len(op.wires)
    return max(map(len, hamiltonian.words), default=0)


def needs_scalars(op: Operator) -> bool:
    """Whether a circuit with this gate must run one sample at a time."""
    return is_postselection(op) if op.batch_size is None else isinstance(core(op), Exponential)


def _broadcasts(op: Operator) -> bool:
    if isinstance(op, Exponential):
        return len(op.steps[0].exponent.monomials) == 1
    return isinstance(op, qml.ops.Evolution) or op in supports_broadcasting
