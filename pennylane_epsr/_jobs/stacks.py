"""Which circuits run as the entries of one broadcast tape."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from functools import partial

from pennylane.operation import Operator
from pennylane.ops import Evolution
from pennylane.ops.qubit.attributes import supports_broadcasting

from .._calculus.demand import Variant
from .._circuit.circuit import Circuit, Move
from .._operators.exponential import Exponential

# From the demand's variants, and the variants, the columns and the shots of circuits in one basis,
# to the places of those in each stack.
Stacker = Callable[
    [Sequence[Variant], Sequence[tuple[int, ...]], Sequence[Sequence[int]], int], list[list[int]]
]


def stacker_of(circuit: Circuit, is_asked_for: bool) -> Stacker:
    """How a circuit's variants are stacked."""
    return partial(_by_gates, circuit) if is_asked_for else _apart


def moves_of(variants: Sequence[Variant], circuit: Sequence[int]) -> list[Move]:
    """Two shifts of a circuit can move the same angle, but only one that neither term feels."""
    return list({move.angle: move for index in circuit for move in variants[index].moves}.values())


def _apart(
    _: Sequence[Variant], circuits: Sequence[tuple[int, ...]], *__: object
) -> list[list[int]]:
    return [[place] for place in range(len(circuits))]


def _by_gates(
    circuit: Circuit,
    variants: Sequence[Variant],
    circuits: Sequence[tuple[int, ...]],
    columns: Sequence[Sequence[int]],
    _: int,
) -> list[list[int]]:
    """Under `broadcast=True`, circuits that shift the same gates share a tape."""
    stacks: dict[Hashable, list[int]] = defaultdict(list)
    for place, own in enumerate(circuits):
        moves = moves_of(variants, own)
        fits = moves and all(m.scale == 1 and _broadcasts(circuit.ops[m.angle.gate]) for m in moves)
        key = tuple(move.angle for move in moves), tuple(columns[place])
        stacks[key if fits else place].append(place)
    return list(stacks.values())


def _broadcasts(op: Operator) -> bool:
    if isinstance(op, Exponential):
        return len(op.steps[0].exponent.monomials) == 1
    return isinstance(op, Evolution) or op in supports_broadcasting
