"""The gate that stands in for PennyLane's exponentials and product formulas."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pennylane as qml
from autograd.tracer import getval, isbox
from pennylane.operation import Operation, Operator
from pennylane.ops.functions import bind_new_parameters

from .._frameworks import Tensor, concrete, is_abstract, is_traced, like, tripwire
from .sums import OperatorSum, WordSet
from .terms import Monomial

# Up to this many wires, a simulator applies one matrix faster than several Pauli rotations.
SMALL_GATE = 3


@dataclass(frozen=True)
class Exponent:
    """Σ monomial · generator, on the wires 0 to `size` − 1."""

    monomials: tuple[Monomial, ...]
    generators: tuple[OperatorSum, ...]
    size: int

    @cached_property
    def is_rotations(self) -> bool:
        """Whether it is a sum of commuting Pauli words, so a product of rotations."""
        words = [word for generator in self.generators for word in generator.words]
        return not any(g.blocks for g in self.generators) and WordSet(words).commutes_with(words)

    @cached_property
    def matrices(self) -> list[Any]:
        return [generator.matrix(range(self.size)).toarray() for generator in self.generators]

    @cached_property
    def eigensystem(self) -> Any:
        return np.linalg.eigh(self.matrices[0])

    def __deepcopy__(self, memo: Any) -> "Exponent":
        return self


@dataclass(frozen=True)
class Step:
    """exp(−i · weight · exponent), on the gate's wires at `positions`."""

    weight: float
    exponent: Exponent
    positions: tuple[int, ...]


class Exponential(Operation):
    """A product of steps exp(−i Σ monomial · generator), with monomials of real parameters.

    PennyLane's own gates of this kind hide parameters, hold complex ones, or cannot be rebound.
    This one holds every trainable number as real data, and all else as constants. A device that
    takes no matrix gets Pauli rotations, or a `QubitUnitary` if the terms do not commute.
    """

    grad_method = None

    def __init__(self, *data: Tensor, wires: Any, steps: tuple[Step, ...], source: str) -> None:
        super().__init__(*data, wires=wires)
        self.hyperparameters.update(steps=steps, source=source)
        self.steps, self.source = steps, source

    @property
    def ndim_params(self) -> tuple[int, ...]:
        return (0,) * len(self.data)

    @property
    def hash(self) -> int:
        values = tuple(id(x) if is_abstract(x) else concrete(x).tobytes() for x in self.data)
        return hash((self.wires, self.steps, values))

    def __repr__(self) -> str:
        return f"{self.source}({', '.join(map(str, self.data))}, wires={self.wires.tolist()})"

    def label(self, decimals: Any = None, base_label: Any = None, cache: Any = None) -> str:
        return super().label(decimals, base_label or self.source, cache)

    def raised(self, z: float) -> "Exponential":
        """The gate to the power z."""
        steps: tuple[Step, ...]
        if len(self.steps) == 1:
            steps = (replace(self.steps[0], weight=z * self.steps[0].weight),)
        elif z == int(z):
            inverse = tuple(replace(step, weight=-step.weight) for step in reversed(self.steps))
            steps = (self.steps if z > 0 else inverse) * abs(int(z))
        else:
            raise ValueError(f"{self.source} to the power {z} has no circuit. Scale its time.")
        return Exponential(*self.data, wires=self.wires, steps=steps, source=self.source)

    @property
    def has_matrix(self) -> bool:
        if len(self.steps) != 1:
            return False
        return len(self.wires) <= SMALL_GATE or not self.steps[0].exponent.is_rotations

    def matrix(self, wire_order: Any = None) -> Tensor:
        if not self.has_matrix:
            circuit = qml.tape.QuantumScript([qml.Identity(self.wires), *self.decomposition()])
            return qml.matrix(circuit, wire_order=wire_order or self.wires)
        step = self.steps[0]
        unitary = sum(self._autograd_guard(), start=self._unitary(step))
        return qml.math.expand_matrix(unitary, self._wires_of(step), wire_order or self.wires)

    @property
    def has_decomposition(self) -> bool:
        return True

    def decomposition(self) -> list[Operator]:
        gates = [gate for step in self.steps for gate in self._gates(step)]
        # A device without fixed wires orders its results by the wires' first use.
        used = qml.wires.Wires.all_wires([gate.wires for gate in gates])
        if len(self.steps) == 1 and used != self.wires:
            gates[:0] = [qml.Identity(wire) for wire in self.wires]
        return gates

    def _wires_of(self, step: Step) -> list[Hashable]:
        return [self.wires[position] for position in step.positions]

    def _angles(self, step: Step) -> list[Tensor]:
        data = [x if is_traced(x) else concrete(x).astype(float) for x in self.data]
        if any(not is_traced(x) and np.isnan(x).any() for x in data):
            raise ValueError(
                f"A parameter of {self.source} is NaN, or its exponent is not imaginary."
            )
        monomials = step.exponent.monomials
        return [math.prod((data[index] for index in m), start=step.weight) for m in monomials]

    def _gates(self, step: Step) -> list[Operator]:
        wires = self._wires_of(step)
        if not step.exponent.is_rotations:
            guards = map(qml.GlobalPhase, self._autograd_guard())
            return [qml.QubitUnitary(self._unitary(step), wires), *guards]
        return [
            qml.PauliRot(2 * c * angle, "".join(word.values()), [wires[w] for w in word])
            if word
            else qml.GlobalPhase(c * angle)
            for angle, generator in zip(self._angles(step), step.exponent.generators, strict=True)
            for word, c in generator.words.items()
        ]

    def _autograd_guard(self) -> list[Tensor]:
        """Autograd cannot follow a matrix exponential: a zero that says so if it is asked to."""
        boxes = [x for x in self.data if isbox(x) and is_traced(x)]
        message = f"Autograd cannot backpropagate through {self.source}. Use diff_method='epsr'."
        return [tripwire(boxes, 0, message)] if boxes else []

    def _unitary(self, step: Step) -> Tensor:
        angles = list(map(getval, self._angles(step)))
        tensor = next(filter(is_traced, angles), None)

        def times(angle: Tensor, array: Any) -> Tensor:
            angle = angle if is_traced(angle) else like(np.asarray(angle), tensor)
            return angle[(..., *[None] * array.ndim)] * like(-1j * array, tensor)

        if len(angles) > 1:
            return qml.math.expm(sum(map(times, angles, step.exponent.matrices)))
        values, vectors = step.exponent.eigensystem
        phases = qml.math.exp(times(angles[0], values))
        return (phases[..., None, :] * like(vectors, tensor)) @ like(vectors.conj().T, tensor)


@bind_new_parameters.register
def _(op: Exponential, params: Sequence[Tensor]) -> Exponential:
    return Exponential(*params, wires=op.wires, **op.hyperparameters)
