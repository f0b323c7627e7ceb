"""A tape's gates, laid out so that each thing that can be shifted is one plain parameter."""

import copy
import math
from collections import defaultdict
from collections.abc import Iterable, Set
from functools import partial
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.ops import Conditional, Exp
from pennylane.ops.functions import bind_new_parameters
from pennylane.tape import QuantumScript

from .._frameworks import Tensor, concrete, is_numpy, is_traced, like, widened
from .._operators.exponential import Exponent, Exponential, Step
from .._operators.rewrite import needs_rewrite, rewrite
from .._operators.terms import Monomial, substituted
from .._operators.wrappers import core, describe, rewrapped
from .._spectra.gates import Knob
from .postselection import deferred

# These gates take longer to check their wires than a shift takes in all, and derive nothing from
# their parameters. So a copy with new data stands in for a new gate.
COPIED = (qml.CRX, qml.CRY, qml.CRZ, qml.CRot, qml.ControlledPhaseShift)


class Circuit:
    """The gates of a prepared tape, with each product formula as its steps.

    Attributes:
        values: the tape's parameters.
        free: the indices of those that must stay symbols, as they are differentiated or traced.
        ops: the gates.
        knobs: for each product of free parameters, the gate parameters that equal it. Those that
            cannot affect a measurement are left out.
        flags: what is left of any postselection.
    """

    def __init__(self, tape: QuantumScript, moved: Set[int]) -> None:
        self.values = tape.get_parameters(trainable_only=False)
        self.free = {*moved, *(i for i, value in enumerate(self.values) if is_traced(value))}
        self.ops: list[Operator] = []
        self._monomials: dict[Knob, Monomial] = {}
        replaced, self.flags = deferred(tape)
        self.size = 0  # the number of tape parameters that belong to gates
        for original, gates in zip(tape.operations, replaced, strict=True):
            for gate in gates:
                self._add(gate, moved)
            self.size += len(original.data)
        cone = self._light_cone(tape.measurements)
        self.knobs: dict[Monomial, list[Knob]] = defaultdict(list)
        for knob, monomial in self._monomials.items():
            if knob[0] in cone:
                self.knobs[monomial].append(knob)
        self.trainable = self._indices(self._monomials)

    def value(self, monomial: Monomial) -> Tensor:
        """The product of these tape parameters."""
        first, *rest = (widened(self.values[index]) for index in monomial)
        return math.prod(rest, start=first)

    def moved(self, moves: Iterable[tuple[Knob, float, Any]]) -> list[Operator]:
        """The gates, with each knob's value x changed to scale · x + shift."""
        changed: dict[int, list[Tensor]] = {}
        for (position, slot), scale, shift in moves:
            data = changed.setdefault(position, list(self.ops[position].data))
            value = widened(data[slot])
            shift = shift if isinstance(shift, float) else like(shift, value)
            data[slot] = (value if scale == 1 else scale * value) + shift if scale else shift
        ops = list(self.ops)
        for position, data in changed.items():
            ops[position] = _rebound(ops[position], data)
        return ops

    def _add(self, op: Operator, moved: Set[int]) -> None:
        slots = [slot for slot in range(len(op.data)) if self.size + slot in self.free]
        for slot in slots:
            _check_finite(op, op.data[slot])
        if slots and isinstance(core(op), qml.operation.CV):
            raise ValueError(
                f"{describe(op)} is a continuous-variable gate, whose shift rule depends on the "
                "observable. Use diff_method='parameter-shift' for this circuit."
            )
        if slots and isinstance(core(op), Exponential):
            self._add_steps(op)
            return
        if needs_rewrite(op, False) and (own := {s for s in slots if self.size + s in moved}):
            rewrite(op, own)  # `prepare` could not, and this says why
        for slot in slots:
            self._monomials[len(self.ops), slot] = (self.size + slot,)
        if any(not is_numpy(x) and not is_traced(x) for x in op.data):
            # Once here, and not once more for each circuit on its way to the device.
            op = bind_new_parameters(op, [x if is_traced(x) else concrete(x) for x in op.data])
        self.ops.append(op)

    def _add_steps(self, op: Operator) -> None:
        gate = core(op)
        linear: dict[int, tuple[list[Monomial], list[Tensor], Exponent]] = {}
        for step in gate.steps:
            if id(step.exponent) not in linear:
                linear[id(step.exponent)] = self._linearised(step.exponent)
            monomials, data, exponent = linear[id(step.exponent)]
            for slot, monomial in enumerate(monomials):
                self._monomials[len(self.ops), slot] = monomial
            wires = gate.wires if len(gate.steps) == 1 else gate.wires.subset(step.positions)
            positions = step.positions if len(gate.steps) == 1 else tuple(range(len(wires)))
            steps = (Step(step.weight, exponent, positions),)
            new = Exponential(*data, wires=wires, steps=steps, source=gate.source)
            self.ops.append(rewrapped(op, partial(_instead, new)))

    def _linearised(self, exponent: Exponent) -> tuple[list[Monomial], list[Tensor], Exponent]:
        """The exponent with one parameter for each product of free tape parameters."""

        def symbol(slot: int) -> tuple[complex, Monomial]:
            index = self.size + slot
            return (1, (index,)) if index in self.free else (widened(self.values[index]), ())

        terms = substituted(dict(zip(exponent.monomials, exponent.generators, strict=True)), symbol)
        monomials = [monomial for monomial in terms if monomial]
        slots = {monomial: (slot,) for slot, monomial in enumerate(monomials)}
        linear = Exponent(
            tuple(slots.get(m, ()) for m in terms), tuple(terms.values()), exponent.size
        )
        return monomials, list(map(self.value, monomials)), linear

    def _light_cone(self, measurements: list[Any]) -> set[int]:
        """The positions of the gates that can affect a measurement."""
        # A leftover `Exp` may not be unitary, and then any gate can change the norm.
        leftover = any(isinstance(core(op), Exp) for op in self.ops)
        if leftover or not all(mp.wires for mp in measurements):
            return set(range(len(self.ops)))
        wires = {wire for mp in measurements for wire in mp.wires}.union(self.flags)
        cone = set()
        for position in reversed(range(len(self.ops))):
            op = self.ops[position]
            if not wires.isdisjoint(op.wires.labels):
                cone.add(position)
                wires.update(op.wires.labels)
                while isinstance(op, Conditional):
                    wires.update(op.meas_val.wires)
                    op = op.base
        return cone

    def _indices(self, knobs: Iterable[Knob]) -> list[int]:
        starts = np.cumsum([0, *(len(op.data) for op in self.ops)]).tolist()
        return [starts[position] + slot for position, slot in knobs]


def _rebound(op: Operator, data: list[Tensor]) -> Operator:
    if type(op) not in COPIED or not all(type(x) is float for x in data):
        return bind_new_parameters(op, data)
    op = copy.copy(op)
    op.data = tuple(data)
    return op


def _instead(new: Operator, _: Operator) -> Operator:
    return new


def _check_finite(op: Operator, value: Tensor) -> None:
    if is_traced(value) or getattr(value, "ndim", 0) > 1:
        return
    if not np.isfinite(concrete(value)).all():
        raise ValueError(
            f"A parameter of {describe(op)} on wires {op.wires.tolist()} is {concrete(value)}, "
            "which is not finite. Under jax.jit, that also stands for a real exponent in qml.exp."
        )
