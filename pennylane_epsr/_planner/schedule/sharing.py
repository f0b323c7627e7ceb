"""Which variants run in one circuit."""

import math
from collections import defaultdict
from functools import cache, reduce
from operator import and_
from typing import NamedTuple

from ..bitsets import EVERYTHING, Terms, members
from ..cones.colouring import colours

# A colouring is redone this often, from its own circuits. That never adds one.
ROUNDS = 4


class VariantCones(NamedTuple):
    """A variant in one basis: the terms that it reads and disturbs, and their squared weight.

    The loads in one circuit add up to no more than 1.
    """

    reads: Terms
    disturbs: Terms
    square: float
    load: float = 0.0


def share(variants: tuple[VariantCones, ...]) -> list[list[int]]:
    """The indices of the variants in each circuit, for few circuits of a low variance."""
    if reduce(and_, (variant.reads for variant in variants), EVERYTHING):  # as in a deep circuit
        return [[index] for index in range(len(variants))]
    listed = cache(members)
    cones = [(listed(variant.reads), listed(variant.disturbs)) for variant in variants]

    def coloured(order: list[int]) -> list[list[int]]:
        assigned = colours(cones[index] for index in order)
        circuits: dict[int, list[int]] = defaultdict(list)
        full, loads = [], [0.0] * len(order)
        for index, colour in zip(order, assigned, strict=True):
            if loads[colour] + variants[index].load > 1 + 1e-9:
                full.append(circuits.pop(colour))
                loads[colour] = 0.0
            circuits[colour].append(index)
            loads[colour] += variants[index].load
        return [*full, *circuits.values()]

    def weight(circuit: list[int]) -> float:
        return math.sqrt(sum(variants[index].square for index in circuit))

    def cost(circuits: list[list[int]]) -> float:
        return len(circuits) * sum(map(weight, circuits)) ** 2

    indices = list(range(len(variants)))
    # In a chain, the order of the first terms is that along the chain, where first fit is optimal.
    along = sorted(indices, key=lambda i: cones[i][0][:1])
    tries = [coloured(along)]
    if len(tries[0]) < len(variants):
        # Heavy variants first puts those of similar weight together.
        tries += [
            coloured(sorted(along, key=lambda i: -round(variants[i].square, 9))),
            coloured(indices),
        ]
        latest = min(tries, key=cost)
        for turn in range(ROUNDS):
            ordered = sorted(latest, key=weight, reverse=True) if turn % 2 else latest[::-1]
            latest = coloured([index for circuit in ordered for index in circuit])
            tries.append(latest)
    return sorted(map(sorted, min(tries, key=cost)))
