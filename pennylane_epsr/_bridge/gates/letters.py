"""The Pauli letters that a gate has on each wire, from which the planner finds its cone."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.ops import Conditional, Controlled, Exp, MidMeasure, Prod, SProd, Sum

from pennylane_epsr._planner.paulis.sums import OperatorSum, Wire
from pennylane_epsr._planner.records.gates import BITS, UNKNOWN, Footprint, Letters

from ..frameworks.values import concrete
from .evolution import Evolution
from .exponential import Exponential
from .generators import generator_of, has_generator
from .known import is_layer, known
from .polynomials import evaluated
from .wrappers import WRAPPERS, core, is_built_in, work_wires_of


def footprints_of(op: Operator) -> Iterator[Footprint]:
    """The footprint of a gate on its wires, or those of its parts if it is a layer."""
    if is_layer(op):
        for part in op.decomposition():
            yield from footprints_of(part)
        return
    conditions: tuple[Wire, ...] = ()
    while isinstance(op, Conditional):
        conditions, op = (*conditions, *op.meas_val.wires), op.base
    yield Footprint(_letters(op), conditions, isinstance(op, MidMeasure))


def keeps_trace(op: Operator) -> bool:
    """Whether a gate is known not to change the norm, through which it would reach every term."""
    gate = core(op)
    if isinstance(gate, Evolution):  # it is made only of Hermitian generators
        return True
    if isinstance(gate, Prod):
        return all(map(keeps_trace, gate.operands))
    if isinstance(gate, Exp):
        return qml.math.is_abstract(gate.coeff) or is_unitary(gate)
    return not isinstance(gate, (Sum, SProd, qml.Hermitian, qml.Projector))


def is_unitary(gate: Exp) -> bool:
    """Whether the exponent of `qml.exp` is i times a Hermitian operator."""
    exponent = (concrete(gate.coeff) * 1j).ravel()
    hamiltonian = evaluated(gate.base)
    return all((complex(scale) * hamiltonian).is_hermitian() for scale in exponent)


def _letters(op: Operator) -> Letters:
    wires = op.wires.labels
    if not is_built_in(op):
        return tuple((wire, UNKNOWN) for wire in wires)
    if isinstance(op, Controlled):
        controls = ((wire, BITS["Z"]) for wire in op.control_wires.labels)
        return (*controls, *((wire, UNKNOWN) for wire in op.work_wires.labels), *_letters(op.base))
    if isinstance(op, WRAPPERS):
        return _letters(op.base)
    if (letter := known(op).letter) is not None:
        return () if letter == "I" else tuple((wire, BITS[letter]) for wire in wires)
    if isinstance(op, Exponential):
        return tuple(
            (wires[step.positions[place]], bits)
            for step in op.steps
            for generator in step.exponent.generators
            for place, bits in _letters_of(generator).items()
        )
    if has_generator(op):
        return tuple((wires[place], bits) for place, bits in _letters_of(generator_of(op)).items())
    return tuple((wire, UNKNOWN) for wire in (*wires, *work_wires_of(op)))


def _letters_of(operator: OperatorSum) -> dict[Any, int]:
    """The letters of an operator on the wires 0, 1, ..., with an entry for each wire it names."""
    letters: dict[Any, int] = defaultdict(int)
    for word in operator.words:
        for place, letter in word.items():
            letters[place] |= BITS[letter]
    for matrix, places in operator.blocks:
        is_diagonal = matrix.count_nonzero() == np.count_nonzero(matrix.diagonal())
        for place in places:
            letters[place] |= BITS["Z"] if is_diagonal else UNKNOWN
    return letters
