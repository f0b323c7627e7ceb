"""Whether an operator acts on its wires alone, as a unitary or a channel.

Every saving rests on that property. An operator is trusted to have it if it is of a known kind, or
if it decomposes into operators of known kinds.
"""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import pennylane as qml
from pennylane.operation import Channel, Operator, StatePrepBase
from pennylane.ops import Conditional, Evolution, Exp, MidMeasure, Prod, SProd, Sum

from pennylane_epsr._frameworks.values import Tensor, concrete, is_abstract, is_variable

from ..copying.batching import decomposition_of
from ..copying.checking import traced_leftovers
from ..copying.contents import settings_of
from ..copying.rebinding import rebound
from ..copying.settings import needs_copying
from ..known import NOTHING, known
from ..operators.exponential import Exponential
from ..operators.polynomials import evaluated
from ..wrappers import core, is_built_in, is_elementary, layers, work_wires_of
from .generators import Trust, generator_trust
from .natives import is_native

# On more wires than this, a decomposition is quicker to look through than a matrix.
MATRIX_WIRES = 4

# A matrix may change a norm by this share. It admits float32 rounding.
NORM_TOL = 1e-6

NOT_UNITARY = (Sum, SProd, qml.Hermitian, qml.Projector)


def is_local(op: Operator) -> bool:
    """Whether a gate is known to keep the norm, and to leave all other wires alone."""
    gate = core(op)
    if isinstance(gate, Exp) and not isinstance(gate, Evolution):
        return qml.math.is_abstract(gate.coeff) or is_unitary(gate)
    if isinstance(gate, Prod):
        return all(map(is_local, gate.operands))
    if isinstance(gate, Channel):
        return is_built_in(gate) or _keeps_norm(gate)
    if isinstance(gate, NOT_UNITARY):
        return False
    if _is_of_known_kind(gate) or generator_trust(gate) is Trust.FULL:
        return True
    is_narrow = len(gate.wires) <= MATRIX_WIRES or isinstance(gate, qml.QubitUnitary)
    if gate.has_decomposition and not (is_narrow and _has_matrix(gate)):
        parts = parts_if_known(gate)
        return parts is not None and _stay_inside(op, parts) and all(map(is_local, parts))
    return _has_matrix(gate) and _keeps_norm(gate)


def is_unitary(gate: Exp) -> bool:
    """Whether the exponent of `qml.exp` is i times a Hermitian operator."""
    exponent = (concrete(gate.coeff) * 1j).ravel()
    hamiltonian = evaluated(gate.base)
    return all((complex(scale) * hamiltonian).is_hermitian() for scale in exponent)


def hides_structure(op: Operator) -> bool:
    """Whether a gate holds a measurement or a condition, or uses wires that it does not name."""
    parts = list(_all_parts(core(op)))
    is_dynamic = any(
        isinstance(layer, (Conditional, MidMeasure, qml.Projector))
        for part in parts
        for layer in layers(part)
    )
    return is_dynamic or not _stay_inside(op, parts)


def closed_over(op: Operator) -> list[Tensor]:
    """The trainable numbers that a user's code holds, and has not given its gate as parameters."""
    gate = core(op)
    settings = list(gate.hyperparameters.values())
    if is_built_in(gate) and not any(map(callable, settings)):
        return []
    if needs_copying(gate):  # a copy would keep what the constructor made of the old parameters
        settings += settings_of(gate).values()
    held = [x for x in qml.pytrees.flatten(settings)[0] if hasattr(x, "dtype")]
    if not any(map(is_variable, gate.data)):
        held += [x for part in _all_parts(gate) for x in part.data]
    declared = set(map(id, gate.data))
    return [x for x in held if id(x) not in declared and is_variable(x)] or traced_leftovers(gate)


def _is_of_known_kind(gate: Operator) -> bool:
    if is_elementary(gate) or isinstance(gate, (Evolution, Exponential, MidMeasure, StatePrepBase)):
        return True
    return is_native(gate) or (known(gate) is not NOTHING and not known(gate).holds_gates)


def _has_matrix(gate: Operator) -> bool:
    return bool(gate.has_matrix or gate.has_sparse_matrix)


def _all_parts(gate: Operator) -> Iterator[Operator]:
    """The gates in a gate's decomposition at every depth, down to matrices and known kinds."""
    if _is_of_known_kind(gate) or isinstance(gate, Exp) or _has_matrix(gate):
        return
    for part in (gate.has_decomposition and parts_if_known(gate)) or ():
        yield part
        yield from _all_parts(core(part))


def parts_if_known(gate: Operator) -> list[Operator] | None:
    """A gate's decomposition, or None if that depends on a value that `jax.jit` hides."""
    try:
        return decomposition_of(gate)
    except TypeError:
        if any(map(is_abstract, gate.data)):
            return None
        raise


def _stay_inside(op: Operator, parts: list[Operator]) -> bool:
    if not parts:
        return True
    wires = {*op.wires, *(wire for layer in layers(op) for wire in work_wires_of(layer))}
    return all(wires.issuperset(part.wires) for part in parts)


def _keeps_norm(gate: Operator) -> bool:
    """Whether a gate keeps the norm of a random state.

    The gate is tested at generic angles, because the angle 0 would hide a damping.
    """
    if is_built_in(gate) and any(map(is_abstract, gate.data)):
        return True
    rng = np.random.default_rng(0)
    with suppress(Exception):  # a gate of the user's can raise in any way, and is then not trusted
        generic = [rng.uniform(0.1, 0.2) if is_variable(x) and not x.ndim else x for x in gate.data]
        gate = rebound(gate, generic) if any(map(is_variable, gate.data)) else gate
        if isinstance(gate, Channel):
            matrices = list(map(concrete, gate.kraus_matrices()))
        else:
            matrices = [concrete(gate.matrix() if gate.has_matrix else gate.sparse_matrix())]
        state = rng.normal(size=(matrices[0].shape[-1], 2)) @ [1, 1j]
        squares = sum((abs(matrix @ state) ** 2).sum(axis=-1) for matrix in matrices)
        return bool(np.allclose(np.sqrt(squares), np.linalg.norm(state), rtol=NORM_TOL, atol=0))
    return False
