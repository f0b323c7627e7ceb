"""Decompositions that keep the derivative.

PennyLane turns a state or a matrix into angles that are singular at special values, such as the
identity or a zero amplitude, and it leaves out gates whose angle is zero. The circuit is right, but
its derivative is zero or NaN. So at such values a trainable array is first turned to a generic one
by a fixed rotation, which constant gates undo. Where that is not possible, it is refused. A control
is put on each part of its base, and any decomposition that is not known to be smooth is tested.
"""

from typing import Any

import numpy as np
import pennylane as qml
from autograd.tracer import isbox
from pennylane.operation import Operator
from pennylane.ops import Conditional, Controlled, Pow
from pennylane.ops.qubit.special_unitary import TmpPauliRot
from scipy.stats import unitary_group

from pennylane_epsr._compat.versions import SECOND_GENERATION
from pennylane_epsr._frameworks.values import (
    Tensor,
    as_input,
    concrete,
    detached,
    is_abstract,
    is_complex,
    is_traced,
    is_variable,
)

from ..copying.batching import decomposition_of
from ..copying.rebinding import rebound
from ..known import KNOWN, NOTHING
from ..reading.generators import has_spectrum
from ..wrappers import WRAPPERS, core, is_built_in, is_elementary, layers, power, with_base
from .smoothness import carries_derivative

# PennyLane takes an arccosine for these angles, which leaves half the digits near zero.
SINGULAR_SINE = 1e-6

# In float32, an amplitude 3e-4 times its neighbour is already lost. This keeps a margin.
SMALL_AMPLITUDE = 1e-2


def parts_of(op: Operator, fresh: bool = False, is_wrapped: bool = False) -> list[Operator] | None:
    """The gate's decomposition, or None if it has none that carries the derivative.

    `fresh` says that its wires are still in |0⟩.
    """
    is_state = KNOWN.get(core(op).name, NOTHING).is_state
    is_guarded = is_state or core(op).name in MATRICES
    if is_guarded and any(map(is_traced, op.data)):
        if isinstance(op, WRAPPERS):
            return _unwrapped(op)
        return _of_state(op, fresh) if is_state else MATRICES[op.name](op, is_wrapped)
    is_moving = any(map(is_variable, op.data))
    if _is_controlled_beyond_autograd(op) and (parts := _unwrapped(op)) is not None:
        return parts
    if is_moving and any(map(_is_controlled_as_matrix, layers(op))):
        return _unwrapped(op) or _of_controlled_matrix(op)
    if not isinstance(op, Conditional) and op.has_decomposition:
        parts = decomposition_of(op)
        is_trusted = is_guarded or (is_built_in(core(op)) and has_spectrum(op))
        if not is_moving or is_trusted or carries_derivative(op, parts):
            return parts
    # PennyLane has no decomposition for conditions and negative powers.
    return _unwrapped(op) if isinstance(op, WRAPPERS) else None


def _is_controlled_beyond_autograd(op: Operator) -> bool:
    """Whether PennyLane takes this control apart in a way that autograd cannot follow."""
    if not isinstance(op, Controlled):
        return False
    is_users = isinstance(core(op), SECOND_GENERATION) and not is_built_in(core(op))
    is_diagonal = isinstance(core(op), qml.DiagonalQubitUnitary) and isbox(core(op).data[0])
    return is_users or is_diagonal or any(isinstance(layer, Pow) for layer in layers(op))


def _is_controlled_as_matrix(op: Operator) -> bool:
    """Whether PennyLane would decompose this controlled gate by reading its matrix.

    PennyLane does so for a gate on one qubit whose determinant is 1.
    """
    if not isinstance(op, Controlled) or is_elementary(op):
        return False
    if len(op.base.wires) != 1 or not op.base.has_matrix:
        return False
    if op.base.batch_size is not None:  # it would take that for one matrix
        return True
    if any(map(is_abstract, op.data)):
        return False
    matrix = concrete(rebound(op.base, list(map(concrete, op.base.data))).matrix())
    return bool(np.isclose(np.linalg.det(matrix), 1, atol=1e-3))


def _of_controlled_matrix(op: Operator) -> list[Operator] | None:
    """The parts of a controlled gate that has only a matrix, as for a trainable unitary."""
    if not isinstance(op, Controlled) or not any(map(is_traced, op.data)):
        return None
    unitary = qml.QubitUnitary(op.base.matrix(), op.base.wires)
    if not is_traced(unitary.data[0]):
        return None
    return [with_base(op, part) for part in _of_unitary(unitary, is_wrapped=True)]


def _unwrapped(op: Operator) -> list[Operator] | None:
    if power(op) != int(power(op)) or (parts := parts_of(op.base, is_wrapped=True)) is None:
        return None
    if isinstance(op, (Conditional, Controlled)):
        return [with_base(op, part) for part in parts]
    inverse = [qml.adjoint(part) for part in reversed(parts)]
    return (parts if power(op) > 0 else inverse) * abs(int(power(op)))


def _of_state(op: Operator, fresh: bool) -> list[Operator]:
    (state,) = op.data
    if "int" in str(state.dtype):  # jax.jit traces it, but it has no derivative
        return list(type(op)(1.0 * state, op.wires).decomposition())
    if fresh and (is_abstract(state) or _has_small_amplitude(state)):
        return _of_turned_state(state, op.wires)
    if not fresh and not is_abstract(state) and _has_singular_angle(state):
        raise ValueError(
            f"{op.name} on wires {op.wires.tolist()} has a trainable state with a zero amplitude, "
            "or one too small for its precision. Its decomposition has no derivative there on "
            "used wires, under ctrl or adjoint, or inside PrepSelPrep. Prepare the state first, "
            "or write it with rotations."
        )
    parts = decomposition_of(op)
    if is_complex(state) and parts[-1].name == "SelectPauliRot":  # the zero phases were left out
        parts.append(qml.DiagonalQubitUnitary(state / qml.math.abs(state), op.wires))
    return parts


def _of_turned_state(state: Tensor, wires: qml.wires.Wires) -> list[Operator]:
    # Equal angles would leave the Bell states as they are.
    angles = np.random.default_rng(0).uniform(0.6, 1, len(wires))
    turns, undo = _turns(angles, wires, _has_small_amplitude(state), state)
    shape = state.shape
    for turn in turns[::-1]:  # turn the last wire, then move it to the front
        state = qml.math.reshape(state, (-1, shape[-1] // 2, 2))
        state = qml.math.transpose(state @ turn, (0, 2, 1))
    turned = qml.MottonenStatePreparation(qml.math.reshape(state, shape), wires)
    return [*decomposition_of(turned), *undo]


def _turns(
    angles: Any, wires: Any, is_needed: Any, array: Tensor
) -> tuple[list[Tensor], list[Operator]]:
    """The matrices and the gates of Y rotations.

    Under jax.jit, whether they are needed shows only at run time. If they are not, their angles
    are 0, and the gates vanish on the way to the device.
    """
    if is_abstract(array):
        angles = detached(is_needed * angles)
        gates = [TmpPauliRot(angle, "Y", wire) for angle, wire in zip(angles, wires, strict=True)]
    else:
        gates = list(map(qml.RY, angles, wires))
    return [as_input(qml.RY.compute_matrix(angle).real, array) for angle in angles], gates


def _of_unitary(op: Operator, is_wrapped: bool) -> list[Operator]:
    matrix = op.data[0] + 0j
    if len(op.wires) == 1 and not is_wrapped:  # a control would show the phase that is left out
        is_singular = _has_small_amplitude(matrix)
        if not is_abstract(matrix) and not is_singular:
            return list(op.decomposition())
        (turn,), undo = _turns(np.array([0.8]), op.wires, is_singular, matrix)
        return [*qml.QubitUnitary(turn.T @ matrix, op.wires).decomposition(), *undo]
    refusal = _no_derivative(op, "in this framework", "qml.exp or qml.SpecialUnitary")
    if len(op.wires) > 1 and qml.math.get_interface(matrix) != "jax":
        raise refusal
    turn = unitary_group.rvs(2 ** len(op.wires), random_state=0)
    turned = qml.QubitUnitary(matrix @ as_input(turn.conj().T, matrix), op.wires)
    try:
        return [qml.QubitUnitary(turn, op.wires), *turned.decomposition()]
    except (NotImplementedError, RuntimeError, TypeError, ValueError) as error:
        raise refusal from error


def _of_basis_rotation(op: Operator, _: bool) -> list[Operator]:
    """The parts of a `BasisRotation`, whose matrix cannot be moved off a singular point.

    PennyLane's real and complex rotations do not compose in the same way.
    """
    if is_abstract(op.data[0]):
        raise _no_derivative(op, "under jax.jit or jax.vmap", "qml.SingleExcitation")
    parts, size = list(op.decomposition()), len(op.wires)
    angles = [concrete(part.data[0]) for part in parts if part.name == "SingleExcitation"]
    needed = size**2 if is_complex(op.data[0]) else size * (size - 1) // 2
    least = _least_sine(op.data[0]) if is_complex(op.data[0]) else SINGULAR_SINE
    if len(parts) < needed or np.isclose(np.sin(angles), 0, atol=least).any():
        raise _no_derivative(op, "at this value", "qml.SingleExcitation")
    return parts


def _of_fable(op: Operator, _: bool) -> list[Operator]:
    """The parts of `FABLE`. A negative tolerance keeps the rotations whose angle is zero."""
    return op.compute_decomposition(*op.data, op.wires, op.hyperparameters["tol"] or -1)


def _of_prep_sel_prep(op: Operator, _: bool) -> list[Operator]:
    """The parts of `PrepSelPrep`, in a form that carries the derivative.

    PennyLane pads the amplitudes with zeros, and its angles have no derivative there.
    """
    control = op.hyperparameters["control"]
    weights = qml.math.abs(qml.math.stack(op.hyperparameters["lcu"].terms()[0]))
    if len(weights) == 2 ** len(control) or not (is_abstract(weights) or concrete(weights).all()):
        return list(op.decomposition())
    prepare = []
    for depth, target in enumerate(control):
        half = 2 ** (len(control) - depth - 1)
        angles = [0 * weights[0]] * 2**depth
        for block, middle in enumerate(range(half, len(weights), 2 * half)):
            first, second = weights[middle - half : middle], weights[middle : middle + half]
            angles[block] = 2 * qml.math.arctan(qml.math.sqrt(second.sum() / first.sum()))
        prepare += qml.SelectPauliRot(
            qml.math.stack(angles), control[:depth], target, "Y"
        ).decomposition()
    select = op.decomposition()[0].decomposition()[1]
    return [*prepare, select, *(qml.adjoint(gate, lazy=False) for gate in reversed(prepare))]


MATRICES = {
    "BasisRotation": _of_basis_rotation,
    "FABLE": _of_fable,
    "PrepSelPrep": _of_prep_sel_prep,
    "QubitUnitary": _of_unitary,
}


def _no_derivative(op: Operator, where: str, way_out: str) -> ValueError:
    return ValueError(
        f"{op.name} on wires {op.wires.tolist()} has a trainable matrix, and PennyLane's "
        f"decomposition of it cannot be differentiated {where}. Write it with {way_out}."
    )


def _has_small_amplitude(state: Tensor) -> Any:
    sizes = abs(detached(state) if is_abstract(state) else concrete(state))
    return sizes.min() < SMALL_AMPLITUDE * sizes.max()


def _has_singular_angle(state: Tensor) -> bool:
    """Whether preparing this state needs an angle that has no accurate derivative.

    Each angle splits a block of amplitudes in two, and is singular if one half is empty. The angle
    is an arcsine of the second half's share, so a small first half also costs digits.
    """
    sizes, least = np.abs(concrete(state)), [_least_sine(state), SINGULAR_SINE]
    while sizes.shape[-1] > 1:
        halves = sizes.reshape(*sizes.shape[:-1], -1, 2)
        sizes = np.linalg.norm(halves, axis=-1)
        if (halves <= least * sizes[..., None]).any():
            return True
    return False


def _least_sine(array: Tensor) -> float:
    """The smallest sine that can be recovered from its cosine, in this array's precision."""
    return SMALL_AMPLITUDE if np.finfo(concrete(array).dtype).bits == 32 else SINGULAR_SINE
