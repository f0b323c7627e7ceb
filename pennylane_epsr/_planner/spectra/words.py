"""A gate's generator as a sum of Pauli words."""

from ..paulis.sums import OperatorSum
from ..paulis.tableau import Word
from ..records.gates import Generators
from .directions import generator_along

# What is left of a coefficient that should have cancelled.
ROUNDED_ZERO = 1e-14

# A sum of Pauli words, each with its coefficient.
WeightedWords = tuple[tuple[Word, float], ...]


def pauli_generator(generators: Generators | None, slot: int) -> WeightedWords | None:
    """The words of G on a gate's places, if a step s in this slot multiplies it by exp(i·s·G).

    The identity is left out. None says that there is no such G, or none that can be trusted.
    """
    if generators is None or not generators.is_trusted:
        return None
    generator = generator_along(generators, {slot: 1.0})
    blocks = generator.operator.blocks
    widest = max([len(generators.controls), *(len(wires) for _, wires in blocks)])
    is_on_qutrits = any(matrix.shape[0] % 2 for matrix, _ in blocks)
    if not generator.commutes or widest > Generators.MOST_WIRES or is_on_qutrits:
        return None
    on_places = generator.operator.in_words().on(dict(enumerate(generators.places)))
    words = (OperatorSum.projector(dict(generators.controls)) @ on_places).words
    largest = max(map(abs, words.values()), default=0.0)
    return tuple(
        (tuple(word.items()), float(generator.scale * c.real))
        for word, c in words.items()
        if word and abs(c) > ROUNDED_ZERO * largest
    )
