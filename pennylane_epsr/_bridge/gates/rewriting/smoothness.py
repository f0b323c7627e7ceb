"""Whether a decomposition that nothing is known of carries the derivative.

One can leave out a gate whose angle is zero, or read its angles off a matrix, where they jump or
bend at special values. The circuit is then right, but its derivative is not. Either shows in the
decompositions on both sides of the present values.
"""

from collections.abc import Callable, Hashable, Iterable, Sequence
from contextlib import suppress

import numpy as np
import pennylane as qml
from pennylane.operation import Operator

from ...frameworks.values import Tensor, concrete, is_abstract, is_complex, is_variable
from ...versions import copied_with
from ..copying.batching import decomposition_of
from ..copying.rebinding import rebound
from ..known import known
from ..wrappers import core

# Far beyond what counts as zero in a decomposition, and too near for a smooth curve to bend.
STEP = 1e-4

# A second difference of this share of a first one is a kink.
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
    for nudge in (_added, _added_at_equal_norm, _turned):
        # A gate may demand a norm of its parameters, and can raise in any way if it lacks it.
        with suppress(Exception):
            sides = [decomposition_of(_nudged(op, nudge, sign)) for sign in (1, -1)]
            has_same_gates = all(_gates(side) == _gates(parts) for side in sides)
            return has_same_gates and _is_straight(*map(_numbers, (parts, *sides)))
    return False


def _nudged(op: Operator, nudge: Nudge, sign: int) -> Operator:
    rng, data = np.random.default_rng(0), []
    for value in op.data:
        if is_variable(value):
            array = concrete(value).astype(complex if is_complex(value) else float)
            step = sign * STEP * rng.uniform(1, 2, array.shape)
            value = qml.numpy.array(nudge(array, step))
        data.append(value)
    try:
        return rebound(op, data)
    except RuntimeError:  # PennyLane copies it deeply, which a traced setting does not allow
        return copied_with(op, data)


def _added(array: Tensor, step: Tensor) -> Tensor:
    return array + step


def _added_at_equal_norm(array: Tensor, step: Tensor) -> Tensor:
    return (array + step) * np.linalg.norm(array) / np.linalg.norm(array + step)


def _turned(array: Tensor, step: Tensor) -> Tensor:
    """A phase on each row keeps a matrix unitary."""
    phases = np.exp(1j * (step[..., :1] if array.ndim > 1 else step))
    return array * phases if is_complex(array) else array + step


def _gates(parts: Iterable[Operator]) -> list[Hashable]:
    return [(part.name, part.wires.labels) for part in parts]


def _numbers(parts: Iterable[Operator]) -> Tensor:
    return np.concatenate([[0], *(np.ravel(concrete(x)) for part in parts for x in part.data)])


def _is_straight(here: Tensor, ahead: Tensor, behind: Tensor) -> bool:
    """A jump by a whole turn is none. The present values may be in single precision."""
    forward, backward = (
        step - 2 * np.pi * np.round(step.real / (2 * np.pi))
        for step in (ahead - here, here - behind)
    )
    slopes = np.minimum(abs(forward), abs(backward))
    allowed = KINK * (STEP + slopes) + 4 * np.finfo(np.float32).eps * abs(here)
    return bool((abs(forward - backward) <= allowed).all())
