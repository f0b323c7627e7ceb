"""A derivative as a weighted sum of shifted circuits."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from .._rules.rule import ShiftRule, variance
from .._spectra.gates import Direction, Knob

# One circuit: each knob that is changed, from x to scale · x + shift, in the order of the knobs.
Moves = tuple[tuple[Knob, float, float], ...]

# What is left of coefficients that cancel, relative to the largest one.
CANCELLED = 1e-15


@dataclass(frozen=True)
class Stencil:
    """The coefficient of each circuit, the kind of rule behind them, and that rule's error."""

    terms: dict[Moves, float] = field(default_factory=dict)
    kind: str = "none"
    error: float = 0.0

    @classmethod
    def of(cls, rule: ShiftRule, direction: Direction, kind: str) -> "Stencil":
        """A rule, applied along a direction."""
        slopes = sorted(direction.items())
        pairs = zip(rule.shifts.tolist(), rule.coefficients.tolist(), strict=True)
        terms = {tuple((knob, 1.0, slope * s) for knob, slope in slopes if s): c for s, c in pairs}
        return cls(terms, kind, rule.error)

    @classmethod
    def total(cls, parts: Iterable[tuple[float, "Stencil"]]) -> "Stencil":
        """Σ weight · stencil, with each distinct circuit once."""
        parts = [(weight, part) for weight, part in parts if weight and part.terms]
        if len(parts) == 1 and parts[0][0] == 1:
            return parts[0][1]
        terms: dict[Moves, float] = defaultdict(float)
        for weight, part in parts:
            for moves, coefficient in part.terms.items():
                terms[moves] += weight * coefficient
        floor = CANCELLED * max(map(abs, terms.values()), default=0.0)
        kind = "by term" if len(parts) > 1 else parts[0][1].kind if parts else "none"
        error = max((part.error for _, part in parts), default=0.0)
        return cls({moves: c for moves, c in terms.items() if abs(c) > floor}, kind, error)

    def __len__(self) -> int:
        return len(self.terms)

    def __matmul__(self, other: "Stencil") -> "Stencil":
        """One derivative after the other."""
        products = (
            (a * b, Stencil({_composed(first, second): 1.0}, error=self.error + other.error))
            for first, a in self.terms.items()
            for second, b in other.terms.items()
        )
        return Stencil.total(products)

    def variance(self, allocation: str) -> float:
        """N·Var/σ² of the sum."""
        return variance(np.array(list(self.terms.values())), allocation)


UNSHIFTED = Stencil({(): 1.0}, "measured")


def _composed(first: Moves, second: Moves) -> Moves:
    moves = {knob: (scale, shift) for knob, scale, shift in first}
    for knob, scale, shift in second:
        old_scale, old_shift = moves.get(knob, (1.0, 0.0))
        moves[knob] = (scale * old_scale, scale * old_shift + shift)
    return tuple((knob, *move) for knob, move in sorted(moves.items()) if move != (1.0, 0.0))
