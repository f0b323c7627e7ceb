"""The Pauli letters that a gate has on each wire, from which the planner finds its cone."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
from pennylane.operation import Operator
from pennylane.ops import Conditional, Controlled, MidMeasure

from pennylane_epsr._planner import OperatorSum, Wire
from pennylane_epsr._planner.records import BITS, UNKNOWN, Footprint, Letters

from ..known import is_layer, known
from ..operators.exponential import Exponential
from ..wrappers import WRAPPERS, is_built_in, work_wires_of
from .generators import generator_of, has_generator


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
