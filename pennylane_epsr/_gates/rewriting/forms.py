"""How each of PennyLane's exponentials and product formulas is treated. It is decided only here."""

from collections.abc import Iterator, Set
from enum import Enum, auto

import pennylane as qml
from pennylane.operation import Operator
from pennylane.ops import Evolution, Exp, Pow
from pennylane.tape import QuantumScript

from pennylane_epsr._compat.versions import undeclared_parameters
from pennylane_epsr._frameworks.values import Tensor, is_complex, is_torch, is_traced
from pennylane_epsr._planner import DENSE_QUBITS, OperatorSum
from pennylane_epsr._planner.records import Device, Machine

from ..copying.rebinding import inner_gates
from ..operators.evolution import RUNNABLE, require_dense_limit
from ..operators.exponential import Exponential
from ..operators.polynomials import evaluated
from ..operators.slots import EXPONENTIALS, all_data, time_slot
from ..reading.evolutions import dense_width
from ..reading.locality import closed_over, is_unitary
from ..wrappers import core, is_elementary, layers

PRODUCT_FORMULAS = (qml.ApproxTimeEvolution, qml.CommutingEvolution, qml.TrotterProduct)


class ExponentialForm(Enum):
    """The form that a gate gets before the forward pass."""

    AS_IT_IS = auto()
    SUBCLASS = auto()  # ours of the same name, which can take new parameters and decompose
    REWRITTEN = auto()  # an `Exponential`, which holds each trainable number as a real parameter


def form_of(op: Operator, free: Set[int], is_rebound: bool, device: Device) -> ExponentialForm:
    """The least change that lets an exponential run and move.

    Args:
        op: the gate, which may be wrapped.
        free: the indices in `all_data(op)` that must stay parameters.
        is_rebound: whether PennyLane will give it new parameters, to run it.
        device: where it runs.
    """
    gate, data, runs = core(op), all_data(op), _runs(core(op), device)
    evolves = isinstance(gate, (Evolution, qml.TrotterProduct))
    # PennyLane cannot rebind an evolution that has coefficients, a wrapper or a batch.
    is_fragile = len(data) > 1 or op is not gate or op.batch_size is not None
    # Nor can it decompose an evolution whose time is a torch tensor.
    is_fragile = is_fragile or (is_torch(data[0]) and gate.name not in device.exponentials)
    is_mended = evolves and is_fragile and (bool(free) or is_rebound)
    if runs and not (free or is_mended):
        return ExponentialForm.AS_IT_IS
    coefficients = data[1:] if isinstance(gate, Evolution) else data  # only its time batches
    if (
        any(isinstance(layer, Pow) for layer in layers(op))
        or any(is_complex(data[index]) for index in free)
        or any(map(is_batch, coefficients))
    ):
        return ExponentialForm.REWRITTEN
    if not evolves:
        if not isinstance(gate, Exp):
            return ExponentialForm.AS_IT_IS
        if free or is_rebound or not is_unitary(gate):
            return ExponentialForm.REWRITTEN
        return (
            ExponentialForm.SUBCLASS
            if _is_on_qubits(_hamiltonian(gate))
            else ExponentialForm.REWRITTEN
        )
    if is_mended and isinstance(gate, qml.TrotterProduct) and qml.decomposition.enabled_graph():
        return ExponentialForm.REWRITTEN  # the graph goes by the name
    if free - {time_slot(gate)}:
        return ExponentialForm.REWRITTEN
    hamiltonian = _hamiltonian(gate)
    if not (_is_on_qubits(hamiltonian) and hamiltonian.is_hermitian()):
        return ExponentialForm.REWRITTEN
    return (
        ExponentialForm.SUBCLASS
        if is_mended or not (runs and _is_of_words(gate))
        else ExponentialForm.AS_IT_IS
    )


def require_short_circuit(op: Operator, device: Device, with_shots: bool) -> None:
    """Refuse a prepared exponential that hardware would have to compile from a large matrix."""
    if device.machine is Machine.UNKNOWN:
        # Shots may be paid for, and a device that states no gates may take the evolution whole.
        is_hardware = with_shots and device.has_exact_evolutions
    else:
        is_hardware = device.machine is Machine.PROCESSOR
    is_taken_whole = "Evolution" in device.exponentials and op is core(op)
    if is_hardware and not is_taken_whole:
        require_dense_limit(dense_width(op), is_on_hardware=True)


def has_steps(op: Operator, is_moved: bool) -> bool:
    """Whether a prepared gate with free parameters is shifted in its steps, and not as a whole."""
    if isinstance(core(op), (Exponential, *PRODUCT_FORMULAS)):
        return True
    return is_moved and isinstance(core(op), EXPONENTIALS) and not isinstance(core(op), Evolution)


def is_lacking(op: Operator, device: Device) -> bool:
    """Whether a gate is or holds an exponential that the device cannot run."""
    return not all(_runs(gate, device) for gate in _exponentials(op))


def is_batch(value: Tensor) -> bool:
    """Whether a parameter of an exponential holds a batch."""
    return len(getattr(value, "shape", ())) == 1 and "int" not in str(value.dtype)


def hidden_coefficients(tape: QuantumScript) -> list[Tensor]:
    """The traced numbers that are no parameters of the tape, such as those in `qml.evolve`."""
    with qml.QueuingManager.stop_recording():
        return [x for op in tape.operations for x in hidden_in(op) if is_traced(x)]


def hidden_in(op: Operator) -> list[Tensor]:
    """A gate's numbers that are not on the tape, such as the coefficients of its evolutions."""
    if is_elementary(op):
        return []
    evolutions = (gate for gate in _exponentials(op) if isinstance(gate, Evolution))
    coefficients = [x for gate in evolutions for x in gate.base.data]
    return [*undeclared_parameters(op), *closed_over(op), *coefficients]


def _exponentials(op: Operator) -> Iterator[Operator]:
    """The exponentials that a gate is or holds, at any depth."""
    if isinstance(op, (Exp, qml.TrotterProduct)):
        yield op
    elif op.data or undeclared_parameters(op):
        for inner in inner_gates(op):
            yield from _exponentials(inner)


def beyond_reach() -> ValueError:
    """The error for trainable coefficients that cannot be made parameters of the tape."""
    return ValueError(
        "The coefficients of the Hamiltonian in qml.evolve are trainable, but PennyLane hides them "
        "from this execution. Write qml.exp(H, -1j * t) in place of qml.evolve(H, t)."
    )


def _runs(gate: Operator, device: Device) -> bool:
    """Whether the device can run this exponential as it is."""
    if isinstance(gate, RUNNABLE) or _is_of_words(gate):
        return True
    name = "Evolution" if isinstance(gate, qml.TrotterProduct) else gate.name
    too_wide = device.runs_matrices and len(gate.wires) > DENSE_QUBITS
    return name in device.exponentials and not too_wide


def _is_of_words(gate: Operator) -> bool:
    """Whether PennyLane decomposes this exponential into rotations."""
    if isinstance(gate, qml.TrotterProduct):
        return all(map(qml.pauli.is_pauli_word, gate.hyperparameters["base"].operands))
    return not isinstance(gate, Exp) or len(gate.base.pauli_rep or ()) == 1


def _hamiltonian(gate: Operator) -> OperatorSum:
    return evaluated(gate.hyperparameters["base"])


def _is_on_qubits(hamiltonian: OperatorSum) -> bool:
    return all(matrix.shape[0] == 2 ** len(wires) for matrix, wires in hamiltonian.blocks)
