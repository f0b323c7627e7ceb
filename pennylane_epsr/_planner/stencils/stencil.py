"""A derivative as a weighted sum of shifted circuits."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from pennylane_epsr._rules.rule import ShiftRule

from ..bitsets import EVERYTHING, Terms, union
from ..records.gates import Direction, Move

# One circuit: its moves, in the order of their angles.
Moves = tuple[Move, ...]

# What is left of coefficients that cancel, relative to the largest one.
CANCELLED = 1e-15


class StencilPoint(NamedTuple):
    """A circuit, and the terms to read from it. The others would cancel."""

    moves: Moves
    reads: Terms


@dataclass(frozen=True)
class Stencil:
    """A derivative, as the coefficient of each point.

    Attributes:
        kind: the kind of rule behind the coefficients.
        error: that rule's error.
        held: the gates whose present parameters went into the rule. It holds for no others.
    """

    points: dict[StencilPoint, float] = field(default_factory=dict)
    kind: str = "none"
    error: float = 0.0
    held: frozenset[int] = frozenset()

    @classmethod
    def of(cls, rule: ShiftRule, direction: Direction, reads: Terms, kind: str) -> "Stencil":
        """A rule, applied along a direction."""
        slopes = sorted(direction.items())
        points = {}
        for shift, coefficient in zip(
            rule.shifts.tolist(), rule.coefficients.tolist(), strict=True
        ):
            moves = tuple([Move(angle, 1.0, slope * shift) for angle, slope in slopes if shift])
            points[StencilPoint(moves, reads)] = coefficient
        return cls(points, kind, rule.error)

    @classmethod
    def total(cls, parts: Iterable[tuple[float, "Stencil"]]) -> "Stencil":
        """Σ weight · stencil, with each distinct point once."""
        parts = [(weight, part) for weight, part in parts if weight and (part.points or part.held)]
        kind = "by term" if parts else "none"
        if len(parts) == 1:
            ((weight, only),) = parts
            if weight == 1:
                return only
            kind = only.kind
        held = frozenset(gate for _, part in parts for gate in part.held)
        weighted = (
            (point, weight * c) for weight, part in parts for point, c in part.points.items()
        )
        error = max((part.error for _, part in parts), default=0.0)
        return cls(_collected(weighted), kind, error, held)

    def __bool__(self) -> bool:
        return bool(self.points)

    def __len__(self) -> int:
        """The number of circuits, before any are shared."""
        return len({point.moves for point in self.points})

    def __matmul__(self, other: "Stencil") -> "Stencil":
        """One derivative after the other. It is zero for a term that only one of them reaches."""
        products = (
            (StencilPoint(_composed(first.moves, second.moves), first.reads & second.reads), a * b)
            for first, a in self.points.items()
            for second, b in other.points.items()
            if first.reads & second.reads
        )
        error, held = self.error + other.error, self.held | other.held
        return Stencil(_collected(products), "by term", error, held)

    @property
    def reads(self) -> Terms:
        """The terms that any point reads."""
        return union(point.reads for point in self.points)

    def circuits(self) -> dict[Moves, float]:
        """The coefficient of each circuit, for a term that all points read."""
        total: dict[Moves, float] = defaultdict(float)
        for point, coefficient in self.points.items():
            total[point.moves] += coefficient
        return total


UNSHIFTED = Stencil({StencilPoint((), EVERYTHING): 1.0}, "measured")


def _collected(weighted: Iterable[tuple[StencilPoint, float]]) -> dict[StencilPoint, float]:
    points: dict[StencilPoint, float] = defaultdict(float)
    for point, coefficient in weighted:
        points[point] += coefficient
    floor = CANCELLED * max(map(abs, points.values()), default=0.0)
    return {point: c for point, c in points.items() if abs(c) > floor}


def _composed(first: Moves, second: Moves) -> Moves:
    moves = {move.angle: move for move in first}
    for move in second:
        old = moves.get(move.angle, Move(move.angle, 1.0, 0.0))
        moves[move.angle] = Move(
            move.angle, move.scale * old.scale, move.scale * old.shift + move.shift
        )
    return tuple(move for move in sorted(moves.values()) if (move.scale, move.shift) != (1.0, 0.0))
