"""Each gate in a form that can be shifted.

A gate stays as it is wherever PennyLane can run it and give it new parameters.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pennylane as qml
from autograd.tracer import isbox
from pennylane.measurements import MeasurementProcess
from pennylane.operation import Operator, StatePrepBase
from pennylane.ops import Adjoint, CompositeOp, LinearCombination, Pow, SProd
from pennylane.ops.qubit.special_unitary import TmpPauliRot

from pennylane_epsr._compat.versions import is_broken_phase, undeclared_parameters
from pennylane_epsr._frameworks.guards import derivative_guard
from pennylane_epsr._frameworks.values import (
    Tensor,
    concrete,
    is_abstract,
    is_numpy,
    is_traced,
    is_trainable,
    is_variable,
)
from pennylane_epsr._planner import Wire
from pennylane_epsr._planner.records import Device

from ..copying.batching import hides_batch
from ..copying.checking import changes_on_rebinding, has_true_copies
from ..copying.rebinding import loses_controls, rebound
from ..copying.settings import keeping_settings
from ..operators.carrier import Arguments
from ..operators.evolution import runnable
from ..operators.exponential import Exponential
from ..operators.slots import EXPONENTIALS, all_data
from ..reading.agreement import decomposition_fit
from ..reading.generators import Trust, generator_trust, has_spectrum, needed_fit
from ..reading.grad_recipes import has_recipe
from ..reading.locality import closed_over, hides_structure
from ..wrappers import core, describe, is_conditional, is_elementary, layers, rewrapped, with_base
from .decompose import parts_of
from .exponents import is_exponential_in_disguise, rewrite
from .forms import (
    ExponentialForm,
    beyond_reach,
    form_of,
    hidden_in,
    is_batch,
    is_lacking,
    require_short_circuit,
)

# Each repeat of a SpecialUnitary has its own tangents. With more repeats, a band rule is cheaper.
MOST_REPEATS = 8

FIRST_ORDER_ONLY = (
    "This derivative of SpecialUnitary cannot be differentiated again. Raise the QNode's "
    "`max_diff`, or use epsr_hessian."
)


class WithTrainable(NamedTuple):
    """A gate or a measurement, and which of its parameters are trainable."""

    item: Any
    flags: list[bool]


@dataclass
class UsedWires:
    """The wires of the gates so far. They are slow to read, and seldom needed."""

    _wires: set[Wire] = field(default_factory=set)
    _unread: list[Operator] = field(default_factory=list)

    def append(self, op: Operator) -> None:
        self._unread.append(op)

    @property
    def is_empty(self) -> bool:
        return not (self._wires or self._unread)

    def leave_out(self, op: Operator) -> bool:
        """Whether no earlier gate has used a wire of this gate."""
        while self._unread:
            self._wires.update(self._unread.pop().wires.labels)
        return self._wires.isdisjoint(op.wires)


@dataclass(frozen=True)
class Preparer:
    """What is known of a tape before its gates are looked at.

    Attributes:
        is_first_order: whether a gate may take a form that is right only for a first derivative.
        has_tensors: whether a framework marks any of the tape's parameters as trainable.
        has_jax: whether any is JAX's. Under jax.jit, PennyLane rebinds even constant gates.
        freeze: whether trainable values that autograd does not follow become constants.
        has_sealed_labels: whether the user's labels are such that a device would misread them
            when it takes a template apart.
    """

    device: Device
    is_first_order: bool = False
    with_shots: bool = False
    has_tensors: bool = False
    has_jax: bool = False
    freeze: bool = False
    has_sealed_labels: bool = False

    def gates(self, items: Iterable[WithTrainable], earlier: UsedWires) -> Iterator[WithTrainable]:
        """Yield the gates in forms that can be shifted, and add their wires to `earlier`."""
        for entry in items:
            op, flags = entry.item, entry.flags
            if any(map(is_trainable, undeclared_parameters(op))) and core(op) is not op:
                raise ValueError(
                    f"PennyLane {qml.__version__} hides the trainable parameters of {op.name} on "
                    f"wires {op.wires.tolist()}. Upgrade it, or write the gate without its wrapper."
                )
            if isinstance(op, Arguments):
                yield entry
            elif is_elementary(op) and (not op.data or has_spectrum(op)):
                yield self._frozen(op, flags)
            elif isinstance(core(op), EXPONENTIALS):
                exponential = self._exponential(op, flags)
                require_short_circuit(exponential.item, self.device, self.with_shots)
                yield exponential
            else:
                yield from self._other(op, flags, earlier)
            earlier.append(op)

    def measurement(self, mp: MeasurementProcess, flags: list[bool]) -> WithTrainable:
        if mp.obs is None:
            return WithTrainable(mp, [])
        frozen = self._frozen(_with_scalar_coefficients(mp.obs), flags)
        return WithTrainable(
            mp if frozen.item is mp.obs else type(mp)(obs=frozen.item), frozen.flags
        )

    def _other(
        self, op: Operator, flags: list[bool], earlier: UsedWires
    ) -> Iterator[WithTrainable]:
        trainable = any(map(is_variable, op.data))
        if self._is_rebound(op.data):
            op = keeping_settings(op)
        is_silent_wrapper = op.batch_size is None and core(op).batch_size is not None
        if is_silent_wrapper or (loses_controls(op) and self._is_rebound(op.data)):
            op = rebound(op, op.data)
            flags = flags[: len(op.data)]  # in 0.46, the values of the controls were parameters
        if self._has_tangents(op):
            yield from _wrapped_tangents(op)
            return
        rewritable = (trainable or any(flags)) and is_exponential_in_disguise(op)
        # A trainable power that has a decomposition means that decomposition, as on the devices.
        is_power = not isinstance(core(op), qml.SpecialUnitary)
        if rewritable and not (trainable and is_power and parts_of(op) is not None):
            yield self._rewritten(op, flags)
            return
        hidden = hidden_in(op)
        cannot_rebind = hidden and (any(flags) or self._is_rebound((*op.data, *hidden)))
        has_no_rule = trainable and not self._has_rule(op)
        stuck = rewritable or cannot_rebind or has_no_rule or is_lacking(op, self.device)
        stuck = stuck or (not op.has_matrix and hides_batch(op))  # its parts report the batch
        stuck = stuck or hides_structure(op)
        stuck = stuck or (self.has_sealed_labels and _is_taken_apart(op, earlier))
        parts = parts_of(op, earlier.leave_out(op)) if stuck else None
        slots = [slot for slot, x in enumerate(core(op).data) if flags[slot] or is_variable(x)]
        is_changed = (bool(slots) or self._is_rebound(op.data)) and changes_on_rebinding(op)
        is_miscopied = parts is None and (is_changed or not has_true_copies(core(op), slots))
        if is_miscopied and (trainable or not slots):  # a framework follows the gate into its parts
            parts = parts_of(op, earlier.leave_out(op))
        if parts is not None:
            _check_still_traced(op, parts)
            is_marked = any(flags) or not op.data or any(map(is_traced, hidden))
            flagged = (
                WithTrainable(part, [is_marked and is_trainable(x) for x in part.data])
                for part in parts
                if not is_broken_phase(part)  # no measurement sees it
            )
            yield from self.gates(flagged, earlier)
        elif any(map(is_traced, hidden)):
            raise _not_a_parameter(op) if closed_over(op) else beyond_reach()
        elif is_miscopied:
            raise _no_true_copy(op)
        else:
            yield self._frozen(op, flags)

    def _has_rule(self, op: Operator) -> bool:
        """Whether a trainable gate can be shifted whole, in the form that the device runs."""
        has_rule = has_spectrum(op) or has_recipe(op)
        trust = generator_trust(op)
        if trust in (Trust.ABSENT, Trust.FULL):
            return has_rule
        fit = decomposition_fit(core(op))
        if fit is None or fit >= needed_fit(op):
            return has_rule
        if not self.device.runs_matrices:
            return False
        if not has_rule:
            raise ValueError(
                f"The matrix of {describe(op)} on wires {op.wires.tolist()} agrees neither with "
                "its generator nor with its decomposition, so it has no shift rule. Make all "
                "three describe the same gate."
            )
        return True

    def _exponential(self, op: Operator, flags: list[bool]) -> WithTrainable:
        is_rebound = self._is_rebound(all_data(op))
        form = form_of(op, self._free(op, flags), is_rebound, self.device)
        if form is ExponentialForm.REWRITTEN:
            return self._rewritten(op, flags)
        if form is ExponentialForm.SUBCLASS:
            op = rewrapped(op, lambda gate: runnable(gate, gate.data))
        return self._frozen(op, flags)

    def _is_rebound(self, data: Sequence[Tensor]) -> bool:
        """Whether PennyLane will give a gate with these parameters new ones, to run it."""
        return self.has_jax or not all(map(is_numpy, data))

    def _has_tangents(self, gate: Operator) -> bool:
        """Whether PennyLane's two-term rule for SpecialUnitary works here, and is enough."""
        if not (isinstance(core(gate), qml.SpecialUnitary) and self.is_first_order):
            return False
        powers = [layer.z for layer in layers(gate) if isinstance(layer, Pow)]
        if is_conditional(gate) or not all(isinstance(z, int) and z > 0 for z in powers):
            return False
        if math.prod(powers) > MOST_REPEATS:
            return False
        (angles,) = core(gate).data
        is_eager = is_traced(angles) and not is_abstract(angles)
        return is_eager and angles.ndim == 1 and not isbox(angles)

    def _is_idle(self, value: Tensor) -> bool:
        return self.freeze and not isbox(value) and is_trainable(value)

    def _frozen(self, op: Operator, flags: list[bool]) -> WithTrainable:
        idle = list(map(self._is_idle, op.data)) if self.freeze else []
        if not any(idle):
            return WithTrainable(op, flags)
        data = [concrete(x) if off else x for x, off in zip(op.data, idle, strict=True)]
        kept = [flag and not off for flag, off in zip(flags, idle, strict=True)]
        return WithTrainable(rebound(op, data), kept)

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

    def _rewritten(self, op: Operator, flags: list[bool]) -> WithTrainable:
        data, marked = all_data(op), self._marked(op, flags)
        batches = {index for index, x in enumerate(data) if is_batch(x)}
        try:
            gate, origins = rewrite(op, self._free(op, flags) | batches)
        except ValueError:
            if any(map(is_traced, data)):
                raise
            # The forward pass may still work. Planning raises this error again if the gate must be
            # shifted.
            return WithTrainable(op, flags)
        plain = rewrapped(gate, Exponential.as_evolution)
        return WithTrainable(
            plain, [marked[index] for index in origins] or [False] * len(plain.data)
        )


def _is_taken_apart(op: Operator, earlier: UsedWires) -> bool:
    """Whether even a simulator decomposes a gate. It takes a state whole only at the start."""
    if isinstance(core(op), TmpPauliRot):  # it opens by its angle, which jax.jit hides
        return False
    is_first_state = isinstance(op, StatePrepBase) and earlier.is_empty
    return not (core(op).has_matrix or is_first_state)


def _wrapped_tangents(op: Operator) -> list[WithTrainable]:
    """The tangents of a SpecialUnitary, under its controls, adjoints and positive whole powers."""
    if core(op) is op:
        return list(_tangents(op))
    parts = _wrapped_tangents(op.base)
    if isinstance(op, Pow):
        return parts * op.z
    ordered = reversed(parts) if isinstance(op, Adjoint) else parts
    return [part._replace(item=with_base(op, part.item)) for part in ordered]


def _tangents(gate: Operator) -> Iterator[WithTrainable]:
    """SpecialUnitary as a constant, after rotations by zero that carry its first derivative."""
    (angles,) = gate.data
    guarded = qml.SpecialUnitary(
        angles + derivative_guard([angles], 1, FIRST_ORDER_ONLY), gate.wires
    )
    for rotation in guarded.decomposition()[:-1]:
        # Under torch, these rotations reach the device even at the angle zero. So they must also
        # reach it when their angles are plain numbers.
        is_torch = qml.math.get_interface(angles) == "torch"
        yield WithTrainable(rotation.decomposition()[0] if is_torch else rotation, [True])
    yield WithTrainable(qml.SpecialUnitary(concrete(angles), gate.wires), [False])


def _with_scalar_coefficients(obs: Operator) -> Operator:
    """A coefficient that is an array of one number, as a slice gives it, is that number."""
    if not any(getattr(x, "shape", None) == (1,) for x in obs.data):
        return obs
    if isinstance(obs, SProd):
        is_array = getattr(obs.scalar, "shape", None) == (1,)
        return SProd(obs.scalar[0] if is_array else obs.scalar, _with_scalar_coefficients(obs.base))
    if isinstance(obs, LinearCombination):
        coefficients = [c[0] if getattr(c, "shape", None) == (1,) else c for c in obs.coeffs]
        return LinearCombination(coefficients, list(map(_with_scalar_coefficients, obs.ops)))
    if isinstance(obs, CompositeOp):
        return type(obs)(*map(_with_scalar_coefficients, obs.operands))
    return obs  # the basis state of a Projector


def _is_constant_matrix(value: Tensor) -> bool:
    return len(getattr(value, "shape", ())) > 1 and not is_trainable(value)


def _not_a_parameter(op: Operator) -> ValueError:
    return ValueError(
        f"{describe(op)} on wires {op.wires.tolist()} holds a trainable number that is not among "
        "its parameters. Pass it to the constructor of its base class, or give it a decomposition."
    )


def _no_true_copy(op: Operator) -> ValueError:
    return ValueError(
        f"{describe(op)} on wires {op.wires.tolist()} cannot be shifted, because a copy of the "
        "gate with another parameter does not act as the gate would. Make its matrix and its "
        "decomposition read the parameters from `self.data`, and keep each other argument of its "
        "constructor in `self.hyperparameters`."
    )


def _check_still_traced(op: Operator, parts: list[Operator]) -> None:
    data = [x for part in parts for x in (*part.data, *hidden_in(part))]
    if data and any(map(is_traced, op.data)) and not any(map(is_traced, data)):
        raise ValueError(
            f"{describe(op)} on wires {op.wires.tolist()} is trainable, but its decomposition "
            "turns its parameters into constants. Write it with gates that have generators."
        )
