"""Each gate in a form that can be shifted.

A gate stays as it is wherever PennyLane can run it and give it new parameters.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pennylane as qml
from autograd.tracer import isbox
from pennylane.operation import Operator
from pennylane.ops import Evolution, Exp, Pow
from pennylane.ops.functions import bind_new_parameters
from pennylane.tape import QuantumScript

from .._devices.record import Target
from .._frameworks.tripwires import tripwire
from .._frameworks.values import (
    Tensor,
    concrete,
    is_abstract,
    is_complex,
    is_numpy,
    is_traced,
    is_trainable,
)
from .._operators.arguments import Arguments
from .._operators.decompose import parts_of
from .._operators.evolution import RUNNABLE, runnable
from .._operators.exponential import Exponential
from .._operators.rewrite import EXPONENTIALS, all_data, needs_rewrite, rewrite, time_slot
from .._operators.sums import DENSE_QUBITS, OperatorSum
from .._operators.terms import polynomial
from .._operators.wrappers import core, describe, is_plain, layers, rewrapped
from .._spectra.gates import has_spectrum
from .recipes import has_recipe

FIRST_ORDER_ONLY = (
    "This derivative of SpecialUnitary cannot be differentiated again. Raise the QNode's "
    "`max_diff`, or use epsr_hessian."
)


class Flagged(NamedTuple):
    """A gate or a measurement, and which of its parameters are trainable."""

    item: Any
    flags: list[bool]


def hidden_coefficients(tape: QuantumScript) -> list[Tensor]:
    """The traced coefficients inside `qml.evolve`, which are no parameters of the tape."""
    return [x for op in tape.operations for x in _hidden(op) if is_traced(x)]


def _hidden(op: Operator) -> Iterator[Tensor]:
    return (x for own in _exponentials(op) if isinstance(own, Evolution) for x in own.base.data)


def _exponentials(op: Operator) -> Iterator[Operator]:
    """The exponentials that a gate is or holds, at any depth."""
    if isinstance(op, (Exp, qml.TrotterProduct)):
        yield op
    elif op.data:
        for value in (*op.hyperparameters.values(), getattr(op, "operands", ())):
            for inner in value if isinstance(value, (list, tuple)) else [value]:
                if isinstance(inner, Operator):
                    yield from _exponentials(inner)


def beyond_reach() -> ValueError:
    """The refusal of coefficients that cannot be brought onto the tape."""
    return ValueError(
        "The coefficients of the Hamiltonian in qml.evolve are trainable, but PennyLane hides them "
        "from this execution. Write qml.exp(H, -1j * t) in place of qml.evolve(H, t)."
    )


@dataclass
class Preparer:
    """Goes through a tape's gates in order.

    Attributes:
        has_tensors: whether a framework marks any of the tape's parameters as trainable.
        has_jax: whether any is JAX's. Under jax.jit, PennyLane rebinds even constant gates.
        freeze: whether trainable values that autograd does not follow become constants.
        used: the wires that earlier gates act on.
    """

    target: Target
    has_tensors: bool = False
    has_jax: bool = False
    freeze: bool = False
    used: set[Any] = field(default_factory=set)

    def gate(self, op: Operator, flags: list[bool]) -> Iterator[Flagged]:
        yield from self._shiftable(op, flags)
        self.used.update(op.wires.labels)

    def measurement(self, mp: Any, all_flags: Iterator[bool]) -> Flagged:
        if mp.obs is None:
            return Flagged(mp, [])
        obs, flags = self._frozen(mp.obs, [next(all_flags) for _ in mp.obs.data])
        return Flagged(mp if obs is mp.obs else type(mp)(obs=obs), flags)

    def is_lacking(self, op: Operator) -> bool:
        """Whether a gate is or holds an exponential that the device cannot run."""
        return not all(map(self._runs, _exponentials(op)))

    def _shiftable(self, op: Operator, flags: list[bool]) -> Iterator[Flagged]:
        if not op.data or isinstance(op, Arguments):
            yield Flagged(op, flags)
            return
        if is_plain(op) and has_spectrum(op):
            yield self._frozen(op, flags)
            return
        gate, trainable = core(op), any(map(is_trainable, op.data))
        if isinstance(gate, EXPONENTIALS):
            yield self._exponential(op, flags)
            return
        if op is gate and self._has_tangents(gate):
            yield from _tangents(gate)
            return
        rewritable = needs_rewrite(op, trainable or any(flags))
        # A trainable power that has a decomposition means that decomposition, as on the devices.
        is_power = not isinstance(gate, qml.SpecialUnitary)
        if rewritable and not (trainable and is_power and parts_of(op) is not None):
            yield self._rewritten(op, flags)
            return
        hidden = list(_hidden(op))
        cannot_rebind = hidden and (any(flags) or self._is_rebound(all_data(op) + tuple(hidden)))
        has_no_rule = trainable and not (has_spectrum(op) or has_recipe(op))
        stuck = rewritable or cannot_rebind or has_no_rule or self.is_lacking(op)
        if stuck and (parts := parts_of(op, self.used.isdisjoint(op.wires))) is not None:
            _check_still_traced(op, parts)
            for part in parts:
                yield from self.gate(part, [any(flags) and is_trainable(x) for x in part.data])
        elif any(map(is_traced, hidden)):
            raise beyond_reach()
        else:
            yield self._frozen(op, flags)

    def _exponential(self, op: Operator, flags: list[bool]) -> Flagged:
        """The gate as it is, or else as our subclass of it, or else rewritten."""
        gate, data, free = core(op), all_data(op), self._free(op, flags)
        has_steps = isinstance(gate, (Evolution, qml.TrotterProduct))
        # PennyLane cannot rebind an evolution that has coefficients, a wrapper or a batch.
        is_fragile = len(data) > 1 or op is not gate or op.batch_size is not None
        is_mended = has_steps and is_fragile and (bool(free) or self._is_rebound(data))
        if not (free or is_mended) and self._runs(gate):
            return self._frozen(op, flags)
        coefficients = data[1:] if isinstance(gate, Evolution) else data  # only its time batches
        is_kept = not (
            any(isinstance(layer, Pow) for layer in layers(op))
            or any(is_complex(data[index]) for index in free)
            or any(map(_is_batch, coefficients))
        )
        if is_mended and isinstance(gate, qml.TrotterProduct):
            is_kept = is_kept and not qml.decomposition.enabled_graph()  # which goes by the name
        if has_steps:
            is_kept = is_kept and free <= {time_slot(gate)} and _is_unitary_on_qubits(gate)
        if not is_kept or (isinstance(gate, Exp) and not has_steps):
            return self._rewritten(op, flags)
        # Shifted bare tapes could go to any device, so they must be able to decompose.
        if has_steps and (is_mended or not self._runs(gate) or (free and not _is_of_words(gate))):
            op = rewrapped(op, lambda own: runnable(own, own.data))
        return self._frozen(op, flags)

    def _runs(self, gate: Operator) -> bool:
        """Whether the device can run this exponential as it is."""
        if isinstance(gate, RUNNABLE) or _is_of_words(gate):
            return True
        device = self.target.device
        name = "Evolution" if isinstance(gate, qml.TrotterProduct) else gate.name
        too_wide = device.is_simulator and len(gate.wires) > DENSE_QUBITS
        return name in device.exponentials and not too_wide

    def _is_rebound(self, data: Sequence[Tensor]) -> bool:
        """Whether PennyLane will give a gate with these parameters new ones, to run it."""
        return self.has_jax or not all(map(is_numpy, data))

    def _has_tangents(self, gate: Operator) -> bool:
        """Whether PennyLane's two-term rule for SpecialUnitary works here, and is enough."""
        if not (isinstance(gate, qml.SpecialUnitary) and self.target.is_first_order):
            return False
        (angles,) = gate.data
        is_eager = is_traced(angles) and not is_abstract(angles)
        return is_eager and angles.ndim == 1 and not isbox(angles)

    def _is_idle(self, value: Tensor) -> bool:
        return self.freeze and not isbox(value) and is_trainable(value)

    def _frozen(self, op: Operator, flags: list[bool]) -> Flagged:
        idle = list(map(self._is_idle, op.data))
        if not any(idle):
            return Flagged(op, flags)
        data = [concrete(x) if off else x for x, off in zip(op.data, idle, strict=True)]
        kept = [flag and not off for flag, off in zip(flags, idle, strict=True)]
        return Flagged(bind_new_parameters(op, data), kept)

    def _marked(self, op: Operator, flags: list[bool]) -> list[bool]:
        """Which of `all_data(op)` are trainable."""
        data = all_data(op)
        return [
            flag and not self._is_idle(x) and not (self.has_tensors and _is_constant_matrix(x))
            for flag, x in zip(flags, data, strict=False)
        ] + [is_traced(x) for x in data[len(flags) :]]

    def _free(self, op: Operator, flags: list[bool]) -> set[int]:
        """The indices in `all_data(op)` that must stay parameters."""
        pairs = zip(self._marked(op, flags), all_data(op), strict=True)
        return {index for index, (marked, x) in enumerate(pairs) if marked or is_traced(x)}

    def _rewritten(self, op: Operator, flags: list[bool]) -> Flagged:
        data, marked = all_data(op), self._marked(op, flags)
        batches = {index for index, x in enumerate(data) if _is_batch(x)}
        try:
            gate, origins = rewrite(op, self._free(op, flags) | batches)
        except ValueError:
            if any(map(is_traced, data)):
                raise
            # It may still run. The plan raises this again if it must shift it.
            return Flagged(op, flags)
        plain = rewrapped(gate, Exponential.as_evolution)
        return Flagged(plain, [marked[index] for index in origins] or [False] * len(plain.data))


def _tangents(gate: Operator) -> Iterator[Flagged]:
    """SpecialUnitary as a constant, after rotations by zero that carry its first derivative."""
    (angles,) = gate.data
    guarded = qml.SpecialUnitary(angles + tripwire([angles], 1, FIRST_ORDER_ONLY), gate.wires)
    for rotation in guarded.decomposition()[:-1]:
        # Under torch they reach the device even at zero. So they must once they are plain numbers.
        is_torch = qml.math.get_interface(angles) == "torch"
        yield Flagged(rotation.decomposition()[0] if is_torch else rotation, [True])
    yield Flagged(qml.SpecialUnitary(concrete(angles), gate.wires), [False])


def _is_of_words(gate: Operator) -> bool:
    """Whether PennyLane decomposes this exponential into rotations."""
    if isinstance(gate, qml.TrotterProduct):
        return all(map(qml.pauli.is_pauli_word, gate.hyperparameters["base"].operands))
    return not isinstance(gate, Exp) or len(gate.base.pauli_rep or ()) == 1


def _is_unitary_on_qubits(gate: Operator) -> bool:
    hamiltonian = polynomial(gate.hyperparameters["base"], ()).get((), OperatorSum())
    sizes = [matrix.shape[0] == 2 ** len(wires) for matrix, wires in hamiltonian.blocks]
    return all(sizes) and hamiltonian.is_hermitian()


def _is_constant_matrix(value: Tensor) -> bool:
    return len(getattr(value, "shape", ())) > 1 and not is_trainable(value)


def _is_batch(value: Tensor) -> bool:
    return len(getattr(value, "shape", ())) == 1 and "int" not in str(value.dtype)


def _check_still_traced(op: Operator, parts: list[Operator]) -> None:
    data = [x for part in parts for x in (*part.data, *_hidden(part))]
    if data and any(map(is_traced, op.data)) and not any(map(is_traced, data)):
        raise ValueError(
            f"{describe(op)} on wires {op.wires.tolist()} is trainable, but its decomposition "
            "turns its parameters into constants. Write it with gates that have generators."
        )
