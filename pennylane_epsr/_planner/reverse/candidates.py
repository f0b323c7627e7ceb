"""Which parameters are worth reading in reverse."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping

import numpy as np

from pennylane_epsr._rules.checks import Floats

from ..bitsets import members, set_of, union
from ..calculus.demand import Demand
from ..records.gates import AngleSlopes
from ..records.measurements import PAULI
from ..schedule.layout import Layout
from ..schedule.model import VarianceModel
from .cuts import CutTable, cover
from .readings import WordWeights, in_reverse

# For each output, the slopes of the angles that it is the first derivative along, or none.
Directions = tuple[AngleSlopes, ...]

# A basis may take this many times the executions of its shifts, as other bases may make up for it.
SLACK = 2

# Reading a parameter in reverse must be cheaper by more than the error of the optimal shares.
CHEAPER = 0.999


def reverse_layouts(
    shifted: Layout,
    directions: Directions,
    table: CutTable,
    most: float,
    lay_out: Callable[[Demand], Layout],
) -> Iterator[Layout]:
    """Yield up to two layouts.

    The first reads every eligible parameter in reverse. The second does so only where that saves
    shots.
    """
    demand = shifted.demand
    readings = _within_executions(_readings(demand, directions, table), shifted, table)

    def laid_out(chosen: Mapping[int, WordWeights]) -> Layout:
        groups = cover(table.cuts, union(map(set_of, chosen.values())))
        return lay_out(in_reverse(demand, table, chosen, groups, most))

    if readings:
        yield (whole := laid_out(readings))
        is_cheaper = _costs(whole) < CHEAPER * _costs(shifted)
        kept = {
            k: reading for k, reading in readings.items() if is_cheaper[demand.outputs[k].quantity]
        }
        if 0 < len(kept) < len(readings):
            yield laid_out(kept)


def _readings(demand: Demand, directions: Directions, table: CutTable) -> dict[int, WordWeights]:
    """The outputs that can be read in reverse.

    If one output of a derivative cannot be read in reverse, that derivative needs shifted circuits.
    Its other outputs are then read from those circuits too.
    """
    is_pauli = [
        all(demand.terms[k].kind == PAULI for k in observable.terms)
        for observable in demand.observables
    ]
    readings: dict[int, WordWeights] = {}
    shifted = set()
    for index, (output, direction) in enumerate(zip(demand.outputs, directions, strict=True)):
        is_readable = direction and all(angle in table.of_angle for angle, _ in direction)
        if is_readable and is_pauli[output.observable]:
            words = ((k, slope) for angle, slope in direction for k in table.of_angle[angle])
            readings[index] = {k: slope * table.words[k].coefficient for k, slope in words}
        else:
            shifted.add(output.quantity)
    return _without(readings, demand, shifted)


def _within_executions(
    readings: dict[int, WordWeights], shifted: Layout, table: CutTable
) -> dict[int, WordWeights]:
    """Leave out each basis that would take more executions than its words now do.

    That is quick to see, and spares a molecule the layout of two executions for each of its terms.
    """
    demand, now = shifted.demand, np.zeros(len(shifted.demand.variants))
    for setting in shifted.settings:
        now[list(setting.variants)] += 1 / len(setting.variants)
    words: dict[int, set[int]] = defaultdict(set)
    variants_of: dict[int, set[int]] = defaultdict(set)
    for index, reading in readings.items():
        output = demand.outputs[index]
        words[output.quantity].update(reading)
        variants_of[output.quantity].update(summand.variant for summand in output.summands)
    spent = np.zeros(len(table.words))
    for quantity, numbers_read in words.items():
        spent[list(numbers_read)] += now[list(variants_of[quantity])].sum() / max(
            len(numbers_read), 1
        )
    costly: set[int] = set()
    for _, together in cover(table.cuts, union(map(set_of, words.values()))):
        numbers = members(together)
        least = 2 * max(table.words[number].reach.bit_count() for number in numbers)
        if least > SLACK * spent[numbers].sum():
            costly.update(numbers)
    return _without(
        readings, demand, {q for q, read in words.items() if not costly.isdisjoint(read)}
    )


def _without(
    readings: dict[int, WordWeights], demand: Demand, quantities: set[int]
) -> dict[int, WordWeights]:
    return {
        k: reading
        for k, reading in readings.items()
        if demand.outputs[k].quantity not in quantities
    }


def _costs(layout: Layout) -> Floats:
    """Each quantity's part of √(shots · variance), under the best shares. These parts add up."""
    cells, outputs = layout.cells, layout.demand.outputs
    shares = VarianceModel(layout, cells.squares(np.ones(len(outputs)))).shares
    parts = cells.weights.power(2) @ (cells.norms / layout.cell_shots(shares))
    return np.bincount([output.quantity for output in outputs], parts).astype(float)
