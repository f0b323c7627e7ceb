"""`f0`: the user's result of the unshifted circuit, in place of running it."""

from collections.abc import Sequence
from typing import NamedTuple

from ..bitsets import set_of
from .demand import Demand
from .jets import Number, total


class WithoutUnshifted(NamedTuple):
    """A demand without its unshifted circuit, and that circuit's weight in each output."""

    demand: Demand
    weights: Sequence[float]

    def completed(
        self, outputs: Sequence[Number | None], means: Sequence[Number]
    ) -> list[Number | None]:
        """The whole demand's outputs, from those of the rest and each observable's mean."""
        triples = zip(outputs, self.weights, self.demand.outputs, strict=True)
        return [
            total([value, weight * means[output.observable] if weight else None])
            for value, weight, output in triples
        ]


def without_unshifted(demand: Demand) -> WithoutUnshifted | None:
    """None if no output needs that circuit, or one needs only a part of a measurement from it."""
    unshifted = {i for i, variant in enumerate(demand.variants) if not variant.moves}
    outputs, weights = [], []
    for output in demand.outputs:
        terms = set_of(demand.observables[output.observable].terms)
        here = [s for s in output.summands if s.variant in unshifted and s.reads & terms]
        if any(terms & ~summand.reads for summand in here):
            return None
        weights.append(sum(summand.weight for summand in here))
        outputs.append(output._replace(summands=tuple(s for s in output.summands if s not in here)))
    return (
        WithoutUnshifted(demand._replace(outputs=tuple(outputs)), weights) if any(weights) else None
    )
