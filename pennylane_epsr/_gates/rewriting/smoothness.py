"""Whether an unknown decomposition carries the derivative.

A decomposition can leave out a gate whose angle is zero. It can also read its angles off a matrix,
so that they jump or bend at special values. The circuit is then right, but its derivative is not.
Both faults show in the decompositions on the two sides of the present values.
"""

from collections.abc import Callable, Hashable, Iterable, Sequence
from contextlib import suppress
from itertools import product

import numpy as np
import pennylane as qml
from pennylane.operation import Operator

from pennylane_epsr._compat.versions import copied_with
from pennylane_epsr._frameworks.values import (
    Tensor,
    concrete,
    is_abstract,
    is_complex,
    is_torch,
    is_variable,
)

from ..copying.batching import decomposition_of
from ..copying.rebinding import rebound
from ..known import known
from ..wrappers import core

# The first step is far beyond what counts as zero in a decomposition. A steep curve looks straight
# only at one of the shorter steps, while a kink or a jump looks the same at all of them.
STEPS = (1e-4, 1e-5, 1e-6, 1e-7)

# The slopes on the two sides of a kink differ by more than this share.
KINK = 0.1

# Moves an array by a step in each entry.
Nudge = Callable[[Tensor, Tensor], Tensor]


def carries_derivative(op: Operator, parts: Sequence[Operator]) -> bool:
    """Whether a gate's decomposition has the same gates nearby, at angles that move smoothly."""
    facts = known(core(op))
    if facts.is_smooth or facts.is_layer or facts.has_rotations:
        return True
    if any(map(is_abstract, op.data)):  # then no value can choose its gates
        return True
    for step in STEPS:
        # The sides are unequally far, so that a jump from −1 over 0 to 1 does not look straight.
        nearby = _decompositions(op, (0, step, -step / 2))
        if nearby is None:
            continue
        if any(_gates(gates) != _gates(parts) for gates in nearby):
            return False
        if _is_straight(step, *map(_numbers, (parts, *nearby))):
            return True
    return False


def _decompositions(op: Operator, steps: Sequence[float]) -> list[list[Operator]] | None:
    """The decomposition after each step, in double precision. None if the gate refuses a step."""
    # A gate that holds a tensor of torch's among its settings takes no NumPy array.
    kinds = [qml.numpy.array, *[_torch_variable] * any(map(is_torch, op.data))]
    for kind, nudge in product(kinds, (_added, _added_at_equal_norm, _turned)):
        # A gate may demand a norm of its parameters, and can raise in any way if it lacks it.
        with suppress(Exception), np.errstate(invalid="ignore"):
            return [decomposition_of(_nudged(op, nudge, step, kind)) for step in steps]
    return None


def _nudged(op: Operator, nudge: Nudge, step: float, kind: Callable[[Tensor], Tensor]) -> Operator:
    rng, data = np.random.default_rng(0), []
    for value in op.data:
        if is_variable(value):
            array = concrete(value).astype(complex if is_complex(value) else float)
            value = kind(nudge(array, step * rng.uniform(1, 2, array.shape)))
        data.append(value)
    try:
        return rebound(op, data)
    except RuntimeError:  # PennyLane copies it deeply, which a traced setting does not allow
        return copied_with(op, data)


def _torch_variable(array: Tensor) -> Tensor:
    return qml.math.asarray(array, like="torch").requires_grad_()


def _added(array: Tensor, step: Tensor) -> Tensor:
    return array + step


def _added_at_equal_norm(array: Tensor, step: Tensor) -> Tensor:
    return (array + step) * np.linalg.norm(array) / np.linalg.norm(array + step)


def _turned(array: Tensor, step: Tensor) -> Tensor:
    """A unitary matrix with a small phase on each row, which keeps it unitary."""
    phases = np.exp(1j * (step[..., :1] if array.ndim > 1 else step))
    return array * phases if is_complex(array) else array + step


def _gates(parts: Iterable[Operator]) -> list[Hashable]:
    return [(part.name, part.wires.labels) for part in parts]


def _numbers(parts: Iterable[Operator]) -> Tensor:
    return np.concatenate([[0], *(np.ravel(concrete(x)) for part in parts for x in part.data)])


def _is_straight(step: float, given: Tensor, here: Tensor, ahead: Tensor, behind: Tensor) -> bool:
    """Whether some angles have the same slope on both sides.

    `given` holds the angles that will run, which may be in single precision. `here` holds the same
    angles in double precision.
    """
    forward, backward = _within_a_turn(ahead - here), _within_a_turn(2 * (here - behind))
    allowed = KINK * (step + np.minimum(abs(forward), abs(backward)))
    rounding = 4 * np.finfo(np.float32).eps * abs(here)
    has_no_kink = abs(_within_a_turn(forward - backward)) <= allowed + rounding * (step == STEPS[0])
    is_accurate = abs(_within_a_turn(given - here)) <= allowed + rounding
    return bool((has_no_kink & is_accurate).all())


def _within_a_turn(change: Tensor) -> Tensor:
    """An angle that jumps by a multiple of 2π still counts as smooth."""
    return change - 2 * np.pi * np.round(change.real / (2 * np.pi))
