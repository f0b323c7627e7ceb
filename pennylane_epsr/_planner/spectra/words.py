"""A gate's generator as a sum of Pauli words."""

from functools import lru_cache

import pennylane as qml
from pennylane.operation import Operator
from pennylane.ops import Controlled
from pennylane.pauli import PauliWord

from pennylane_epsr._bridge.gates.exponential import Exponential
from pennylane_epsr._bridge.gates.wrappers import by_class, core, is_built_in, layers

from ..paulis.sums import OperatorSum, Word, projector
from .directions import declared_frequencies, generator_along, has_generator, has_spectrum

# A matrix or a control on more wires than this has too many words to be worth reading.
MOST_WIRES = 4

# What is left of a coefficient that should have cancelled.
ROUNDED_ZERO = 1e-14


def pauli_generator(op: Operator, slot: int) -> list[tuple[Word, float]] | None:
    """The words of G, if a step s in this parameter multiplies the gate by exp(i·s·G).

    The identity is left out. None says that there is no such G, or none that can be trusted.
    """
    if (by_places := _by_places(op, slot)) is None:
        return None
    wires = op.wires.labels
    return [(tuple([(wires[place], p) for place, p in word]), c) for word, c in by_places]


@by_class
def _by_places(op: Operator, slot: int) -> list[tuple[tuple[tuple[int, str], ...], float]] | None:
    gate = core(op)
    # A subclass may change its matrix, and still inherit a generator.
    is_trusted = is_built_in(gate) or (
        "generator" in vars(type(gate)) and declared_frequencies(op) is None
    )
    is_generated = isinstance(gate, Exponential) or has_generator(gate)
    if not (is_trusted and is_generated and has_spectrum(op)):
        return None
    generator, scale, commutes = generator_along(op, {slot: 1.0})
    controls = {
        wire: int(value)
        for layer in layers(op)
        if isinstance(layer, Controlled)
        for wire, value in zip(layer.control_wires, layer.control_values, strict=True)
    }
    widest = max([len(controls), *(len(wires) for _, wires in generator.blocks)])
    if not commutes or widest > MOST_WIRES or any(m.shape[0] % 2 for m, _ in generator.blocks):
        return None
    wires = list(gate.wires)
    if isinstance(gate, Exponential):
        wires = [wires[position] for position in gate.steps[0].positions]
    total = projector(controls) @ _in_words(generator).on(dict(enumerate(wires)))
    places = {wire: place for place, wire in enumerate(op.wires)}
    largest = max(map(abs, total.words.values()), default=0.0)
    return [
        (tuple((places[wire], letter) for wire, letter in word.items()), float(scale * c.real))
        for word, c in total.words.items()
        if word and abs(c) > ROUNDED_ZERO * largest
    ]


@lru_cache(maxsize=256)
def _in_words(operator: OperatorSum) -> OperatorSum:
    blocks = (
        OperatorSum(dict(qml.pauli_decompose(matrix.toarray(), wire_order=wires, pauli=True)))
        for matrix, wires in operator.blocks
    )
    words: dict[PauliWord, complex] = dict(operator.words)
    return OperatorSum.total((1, own) for own in (OperatorSum(words), *blocks))
