"""`qml.evolve`, `qml.exp` and `qml.TrotterProduct`, where PennyLane cannot run its own.

PennyLane cannot give an evolution a new time if its generator has coefficients, and it decomposes
only that of a single Pauli word. These subclasses can do both. They keep the names, so a device
that takes the gate natively still gets it.
"""

import copy
from collections.abc import Sequence
from threading import Lock
from typing import Any

import numpy as np
import pennylane as qml
from autograd.tracer import isbox
from cachetools import LRUCache, cached
from pennylane.operation import Operator
from pennylane.ops.functions import bind_new_parameters

from pennylane_epsr._frameworks.guards import derivative_guard
from pennylane_epsr._frameworks.values import Tensor, concrete, is_torch, is_traced, like, scalar
from pennylane_epsr._planner import DENSE_QUBITS, OperatorSum

from .conversion import operator_of
from .polynomials import evaluated

# Past this many wires, a simulator should apply commuting Pauli words one by one, as rotations.
MATRIX_WIRES = 6

# The most wires of an evolution that runs as a dense matrix. A processor needs about a hundred
# CNOTs for four wires, and a simulator needs over 16 GB for fourteen.
MOST_DENSE_WIRES, MOST_DENSE_WIRES_ON_HARDWARE = 13, 3

# The cache holds eigenvectors up to this total size. It always holds the latest ones.
CACHED_BYTES = 2**26


class Evolution(qml.ops.Evolution):
    """exp(−i·t·H) for a constant H."""

    has_generator = True
    has_sparse_matrix = False
    ndim_params = (0,)

    def __deepcopy__(self, memo: Any) -> "Evolution":
        # Under `ctrl` or `adjoint`, PennyLane deep-copies the gate, and that fails on a traced
        # time.
        return copy.copy(self)

    def generator(self) -> Operator:
        return -1 * self.base

    @property
    def is_rotations(self) -> bool:
        """Whether the generator is made of Pauli words that commute."""
        return self._hamiltonian().is_commuting()

    @property
    def has_matrix(self) -> bool:
        return len(self.wires) <= MATRIX_WIRES or not self.is_rotations

    def matrix(self, wire_order: Any = None) -> Tensor:
        require_dense_limit(len(self.wires))
        values, vectors = _eigensystem(self._hamiltonian(), tuple(self.wires))
        time = self._time()
        phases = qml.math.exp(time[..., None] * like(-1j * values, time))
        unitary = (phases[..., None, :] * like(vectors, time)) @ like(vectors.conj().T, time)
        return qml.math.expand_matrix(unitary, self.wires, wire_order or self.wires)

    @property
    def has_decomposition(self) -> bool:
        return True

    def decomposition(self) -> list[Operator]:
        hamiltonian, time = self._hamiltonian(), self._time()
        is_rotations = hamiltonian.is_commuting()
        # `qml.ctrl` does not accept a matrix that autograd traces.
        if not is_rotations and isbox(time):
            unitary = Evolution(self.base, concrete(time)).matrix()
            return [qml.QubitUnitary(unitary, self.wires), qml.GlobalPhase(autograd_guard([time]))]
        if not is_rotations:
            return [qml.QubitUnitary(self.matrix(), self.wires)]
        if len(hamiltonian.words) == 1 and hamiltonian.wires and not qml.math.is_abstract(time):
            if not is_torch(self.param):
                return list(super().decomposition())
            # PennyLane cannot decompose an evolution whose time is a torch tensor. The angles are
            # linear in the time, so they can be scaled afterwards.
            at_one = qml.ops.Evolution(self.base, 1.0).decomposition()
            return [bind_new_parameters(op, [float(op.data[0]) * time]) for op in at_one]
        return rotations(hamiltonian, time)

    def _hamiltonian(self) -> OperatorSum:
        return evaluated(self.base).hermitian_part()

    def _time(self) -> Tensor:
        if is_traced(self.param):
            return self.param
        if np.isnan(time := concrete(self.param).astype(float)).any():
            raise ValueError("The time of an evolution is NaN, or its exponent is not imaginary.")
        return time


class TrotterProduct(qml.TrotterProduct):
    """A product formula whose steps are the evolutions above."""

    def decomposition(self) -> list[Operator]:
        return [Evolution(step.base, step.param) for step in super().decomposition()]


class Exp(qml.ops.Exp):
    """A constant unitary exp(c·H), which decomposes into the evolution above."""

    has_decomposition = True
    has_sparse_matrix = False

    @property
    def has_matrix(self) -> bool:
        return len(self.wires) <= DENSE_QUBITS

    def decomposition(self) -> list[Operator]:
        hamiltonian = 1j * scalar(self.coeff, "The exponent") * evaluated(self.base)
        return [Evolution(operator_of(hamiltonian.hermitian_part(), self.wires), 1.0)]


RUNNABLE = (Evolution, Exp, TrotterProduct)


def runnable(op: Operator, data: Sequence[Tensor]) -> Operator:
    """Our subclass of an evolution, an exponential or a product formula, with these parameters."""
    if isinstance(op, qml.ops.Evolution):
        return Evolution(op.base, data[0])
    if isinstance(op, qml.ops.Exp):
        return Exp(bind_new_parameters(op.base, data[1:]), data[0])
    settings = op.hyperparameters
    hamiltonian = bind_new_parameters(settings["base"], list(map(concrete, data[:-1])))
    return TrotterProduct(hamiltonian, data[-1], settings["n"], settings["order"], False)


for kind in RUNNABLE:
    bind_new_parameters.register(kind, runnable)


def require_dense_limit(width: int, is_on_hardware: bool = False) -> None:
    """Refuse an evolution that would run as a dense matrix on too many wires."""
    limit = MOST_DENSE_WIRES_ON_HARDWARE if is_on_hardware else MOST_DENSE_WIRES
    if width > limit:
        raise ValueError(
            f"An evolution on {width} wires would run as one dense matrix, because its terms are "
            f"not Pauli words that all commute. The limit for that is {limit} wires on "
            f"{'hardware' if is_on_hardware else 'a simulator'}. Write the evolution as a product "
            "formula: qml.TrotterProduct(H, -t, n=steps) approximates qml.evolve(H, t)."
        )


def autograd_guard(values: Sequence[Tensor]) -> Tensor:
    """A zero that raises if autograd differentiates it in these values.

    The values were used as plain numbers, so that derivative would be wrong.
    """
    boxes = [x for x in values if isbox(x) and is_traced(x)]
    message = "Autograd cannot backpropagate through this exponential. Use diff_method='epsr'."
    return derivative_guard(boxes, 0, message) if boxes else 0.0


def rotations(hamiltonian: OperatorSum, time: Tensor) -> list[Operator]:
    """exp(−i·time·H) for an H of commuting Pauli words."""
    return [
        qml.PauliRot(2 * c * time, "".join(word.values()), list(word))
        if word
        else qml.GlobalPhase(c * time)
        for word, c in hamiltonian.words.items()
    ]


@cached(
    LRUCache(CACHED_BYTES, lambda system: min(system.eigenvectors.nbytes + 2**16, CACHED_BYTES)),
    lock=Lock(),
)
def _eigensystem(hamiltonian: OperatorSum, wires: tuple[Any, ...]) -> Any:
    return np.linalg.eigh(hamiltonian.matrix(wires).toarray())
