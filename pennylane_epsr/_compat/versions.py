"""What differs between the versions of PennyLane that the package supports.

In 0.46, most gates derive from `Operator2`. They have wrappers of their own, their parameters are
read-only, and their frequencies are registered and not stated. Qutrits and CV gates are gone.
"""

import copy
import warnings
from collections.abc import Callable, Sequence
from operator import attrgetter
from typing import Any

import pennylane as qml
from packaging.version import Version
from pennylane.operation import Operation, Operator
from pennylane.ops import Adjoint, ControlledOp, Pow

NEWEST_TESTED = "0.46.0.dev81"

# From 0.45 on, a batch of states has a decomposition, which ends in a batch of global phases.
DECOMPOSES_BATCHES_OF_STATES = Version(qml.__version__).release >= (0, 45)

# Classes for `isinstance`, of which a version may have none.
SECOND_GENERATION = getattr(qml.operation, "Operator2", ())
CONTINUOUS_VARIABLE = getattr(qml.operation, "CV", ())
SUBROUTINE = getattr(qml.templates, "SubroutineOp", ())


def warn_if_untested() -> None:
    """Say that PennyLane is newer than any that the tests have run on."""
    if Version(qml.__version__) > Version(NEWEST_TESTED):
        warnings.warn(
            f"pennylane-epsr is tested up to PennyLane {NEWEST_TESTED}, and this is "
            f"{qml.__version__}. Check a gradient against another method, or upgrade the package.",
            stacklevel=3,
        )


def pipeline(qnode: qml.QNode) -> Any:
    """The transforms on a QNode. PennyLane 0.45 renamed the attribute."""
    return qnode.compile_pipeline if hasattr(qnode, "compile_pipeline") else qnode.transform_program


def adjoint_class(base: Operator) -> Any:
    """The wrapper that `qml.adjoint` puts around this gate."""
    return qml.ops.Adjoint2 if isinstance(base, SECOND_GENERATION) else Adjoint


def controlled_class(base: Operator) -> Any:
    """The general wrapper that `qml.ctrl` puts around this gate."""
    return qml.ops.ControlledOp2 if isinstance(base, SECOND_GENERATION) else ControlledOp


def power_class(base: Operator) -> Any:
    """The wrapper that `qml.pow` puts around this gate."""
    return qml.ops.op_math.pow2.Pow2 if isinstance(base, SECOND_GENERATION) else Pow


def copied_with(op: Operator, data: Sequence[Any]) -> Operator:
    """A copy of a gate with other parameters, or an AttributeError if those cannot be set."""
    twin = copy.copy(op)
    try:
        twin.data = tuple(data)
    except AttributeError:  # the parameters are read-only in 0.46
        if isinstance(op, SECOND_GENERATION) or "_data" not in vars(twin):
            raise
        twin._data = tuple(data)
    return twin


def recheck_batch_size(op: Operator) -> None:
    """Make a new gate report the batch that it holds.

    A copy remembers the batch of its original. And in 0.46, a wrapper does not ask its base.
    """
    if isinstance(op, SECOND_GENERATION) and hasattr(op, "base"):
        op._batch_size, op._ndim_params = op.base.batch_size, op.base.ndim_params
    elif isinstance(vars(op).get("_batch_size", ...), int | None):
        op._check_batching()


def rebinds_controls(op: qml.ControlledQubitUnitary) -> bool:
    """Before 0.46, rebinding turns a control on |0⟩ into one on |1⟩. In 0.46, it raises."""
    return not isinstance(op, SECOND_GENERATION) and all(op.control_values)


def undeclared_parameters(op: Operator) -> tuple[Any, ...]:
    """The parameters of a gate's inner gate, where PennyLane keeps them off the tape.

    0.44 does so for a phase estimation, and 0.46.0.dev46 for a wrapper of an `Operator2`.
    """
    if type(op) is qml.QuantumPhaseEstimation:
        inner = None if op.data else op.hyperparameters["unitary"]
    elif isinstance(op, SECOND_GENERATION) and not op.data:
        inner = getattr(op, "base", None)
    else:
        return ()
    return () if inner is None else tuple(inner.data) or undeclared_parameters(inner)


def is_broken_phase(op: Operator) -> bool:
    """Whether this is a batch of global phases, which 0.44 cannot run and 0.46 does not report."""
    is_batch = isinstance(op, qml.GlobalPhase) and qml.math.ndim(*op.data) > 0
    return is_batch and (op.batch_size is None or not DECOMPOSES_BATCHES_OF_STATES)


def has_fixed_width(kind: type) -> bool:
    """Whether all gates of a class have the same number of wires."""
    return isinstance(getattr(kind, "num_wires", None), int)


def declares_shapes(kind: Any) -> bool:
    """Whether a class says how many axes its parameters have, and so can tell a batch."""
    bases = [Operator, SECOND_GENERATION] if SECOND_GENERATION else [Operator]
    return all(kind.ndim_params is not base.ndim_params for base in bases)


def frequency_getter(kind: Any) -> Callable[[Operator], Any] | None:
    """What gives a class's frequencies, unless PennyLane would derive them from its generator."""
    derived = None, Operation.parameter_frequencies, ControlledOp.parameter_frequencies
    if all(getattr(kind, "parameter_frequencies", None) is not other for other in derived):
        return attrgetter("parameter_frequencies")
    if not issubclass(kind, SECOND_GENERATION):
        return None
    handler_of = qml.gradients.parameter_frequencies.dispatch
    return None if handler_of(kind) is handler_of(SECOND_GENERATION) else handler_of(kind)


class HashAsAttribute:
    """Before 0.46, PennyLane asks a gate or a measurement for `hash`, and not for `hash(...)`."""

    @property
    def hash(self) -> int:
        return hash(self)


class ProgramStandIn:
    """PennyLane 0.44 asks a program whether it holds the transform of its cache."""

    program: Any

    def __contains__(self, transform: Any) -> bool:
        return transform in self.program
