"""The gate that holds an exponential's trainable numbers, where PennyLane's own cannot."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pennylane as qml
from autograd.tracer import isbox
from pennylane.operation import Operation, Operator
from pennylane.ops.functions import bind_new_parameters

from pennylane_epsr._compat.versions import HashAsAttribute
from pennylane_epsr._frameworks.values import Tensor, concrete, is_abstract, is_traced, like
from pennylane_epsr._planner import OperatorSum
from pennylane_epsr._planner.records import Monomial

from .conversion import operator_of
from .evolution import Evolution, autograd_guard, require_dense_limit, rotations

# PennyLane runs the steps of these as Pauli rotations, and those of all others as evolutions.
AS_ROTATIONS = ("ApproxTimeEvolution", "CommutingEvolution")


@dataclass(frozen=True)
class Exponent:
    """Σ monomial · generator, on the wires 0 to `size` − 1."""

    monomials: tuple[Monomial, ...]
    generators: tuple[OperatorSum, ...]
    size: int

    def __deepcopy__(self, memo: Any) -> "Exponent":
        return self


@dataclass(frozen=True)
class Step:
    """exp(−i · weight · exponent), on the gate's wires at `positions`."""

    weight: float
    exponent: Exponent
    positions: tuple[int, ...]


class Exponential(HashAsAttribute, Operation):
    """A product of steps exp(−i Σ monomial · generator), with monomials of real parameters.

    PennyLane's own gates of this kind hide coefficients or hold complex parameters. This one holds
    every trainable number as real data, and all else as constants. It reaches no device: each step
    decomposes into the evolution or the rotation that its `origin` stands for.
    """

    grad_method = None
    has_decomposition = True

    def __init__(self, *data: Tensor, wires: Any, steps: tuple[Step, ...], origin: str) -> None:
        super().__init__(*data, wires=wires)
        self.hyperparameters.update(steps=steps, origin=origin)
        # Devices recognise gates by name, so this gate must not take the name of the gate that it
        # replaces.
        self.steps, self.origin, self.name = steps, origin, f"Trainable{origin}"

    @property
    def ndim_params(self) -> tuple[int, ...]:
        return (0,) * len(self.data)

    def __hash__(self) -> int:
        values = tuple(id(x) if is_abstract(x) else concrete(x).tobytes() for x in self.data)
        return hash((self.wires, self.steps, values))

    def __repr__(self) -> str:
        return f"{self.origin}({', '.join(map(str, self.data))}, wires={self.wires.tolist()})"

    def label(self, decimals: Any = None, base_label: Any = None, cache: Any = None) -> str:
        return super().label(decimals, base_label or self.origin, cache)

    def raised(self, z: float) -> "Exponential":
        """The gate to the power z."""
        steps: tuple[Step, ...]
        if len(self.steps) == 1:
            steps = (replace(self.steps[0], weight=z * self.steps[0].weight),)
        elif z == int(z):
            inverse = tuple(replace(step, weight=-step.weight) for step in reversed(self.steps))
            steps = (self.steps if z > 0 else inverse) * abs(int(z))
        else:
            raise ValueError(f"{self.origin} to the power {z} has no circuit. Scale its time.")
        return Exponential(*self.data, wires=self.wires, steps=steps, origin=self.origin)

    def decomposition(self) -> list[Operator]:
        return [gate for step in self.steps for gate in self._gates(step)]

    def as_evolution(self) -> Operator:
        """The evolution with the same parameters if one exists, and otherwise this gate."""
        if len(self.steps) != 1 or self.steps[0].exponent.monomials not in (((),), ((0,),)):
            return self
        (step,) = self.steps
        wires = [self.wires[position] for position in step.positions]
        hamiltonian = step.weight * step.exponent.generators[0].on(dict(enumerate(wires)))
        return Evolution(operator_of(hamiltonian, self.wires), *self.data)

    def _gates(self, step: Step) -> list[Operator]:
        wires = [self.wires[position] for position in step.positions]
        generators = [g.on(dict(enumerate(wires))) for g in step.exponent.generators]
        angles = self._angles(step)
        if self.origin in AS_ROTATIONS:  # its generators are multiples of one word
            ((word, _),) = generators[0].words.items()
            angle = sum(a * g.words[word] for a, g in zip(angles, generators, strict=True))
            return rotations(OperatorSum({word: 1.0}), angle)
        order = self.wires if len(self.steps) == 1 else wires
        if len(angles) == 1:
            return [Evolution(operator_of(generators[0], order), angles[0])]
        if self.batch_size or any(is_traced(angle) and not isbox(angle) for angle in angles):
            return _traceable(angles, generators, wires)
        total = OperatorSum.total(zip(map(float, map(concrete, angles)), generators, strict=True))
        return [Evolution(operator_of(total, order), 1.0 + autograd_guard(self.data))]

    def _angles(self, step: Step) -> list[Tensor]:
        data = [x if is_traced(x) else concrete(x).astype(float) for x in self.data]
        if any(not is_traced(x) and np.isnan(x).any() for x in data):
            raise ValueError(
                f"A parameter of {self.origin} is NaN, or its exponent is not imaginary."
            )
        monomials = step.exponent.monomials
        return [math.prod((data[index] for index in m), start=step.weight) for m in monomials]


def _traceable(angles: list[Tensor], generators: list[OperatorSum], wires: Any) -> list[Operator]:
    """exp(−i Σ angle · generator), in gates through which torch and JAX follow each angle."""
    if OperatorSum.total((1, generator) for generator in generators).is_commuting():
        return [gate for gates in map(rotations, generators, angles) for gate in gates]
    require_dense_limit(len(wires))
    tensor = next(filter(is_traced, angles), None)
    exponent = sum(
        (angle if is_traced(angle) else like(np.asarray(angle), tensor))[..., None, None]
        * like(-1j * g.matrix(wires).toarray(), tensor)
        for angle, g in zip(angles, generators, strict=True)
    )
    return [qml.QubitUnitary(qml.math.expm(exponent), wires)]


@bind_new_parameters.register
def _(op: Exponential, params: Sequence[Tensor]) -> Exponential:
    return Exponential(*params, wires=op.wires, **op.hyperparameters)
