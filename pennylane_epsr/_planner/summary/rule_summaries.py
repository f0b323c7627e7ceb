"""What a plan does for each derivative."""

import math
from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..calculus.chain import Chain
from ..calculus.demand import Demand, Output, Reversal
from ..calculus.needs import Quantity, QuantityRule
from ..records.gates import Angle, Move
from ..records.problem import Entry
from ..schedule.model import draw_variances
from ..scheduling import Scheduled
from ..spectra.directions import spectrum_along
from ..spectra.spectrum import Spectrum
from ..stencils.stencil import Moves, Stencil

# For each variant, its shots and the numbers of the circuits that hold it.
Spent = dict[Moves | Reversal, int]
Holders = dict[Moves | Reversal, set[int]]


# The present value of an angle.
AngleValue = Callable[[Angle], float]


class RuleSummary(NamedTuple):
    """One derivative's rule. `shifts`, `coefficients` and `shots` have an entry for each shift.

    Attributes:
        circuits: the numbers of the plan's circuits that it runs in.
        noise: the root of its model variance, for one sample.
    """

    rule: str
    frequencies: tuple[float, ...] | None
    bandwidth: float | None
    shifts: tuple[float, ...]
    coefficients: tuple[float, ...]
    shots: tuple[int, ...] | None
    error: float
    variance_ratio: float | None
    circuits: tuple[int, ...]
    noise: float = 0.0


def rules_of_plan(plan: Scheduled, value_of: AngleValue) -> list[RuleSummary]:
    """A summary for each entry of a plan."""
    layout, problem = plan.schedule.layout, plan.expansion.problem
    numbers: dict[tuple[int, ...], int] = {}
    shots: Spent = defaultdict(int)
    circuits: Holders = defaultdict(set)
    spent = sum(allocation.counts * allocation.repeats for allocation in plan.schedule.allocations)
    for setting, count in zip(layout.settings, np.atleast_1d(spent).tolist(), strict=True):
        number = numbers.setdefault(setting.variants, len(numbers))
        for variant in map(layout.demand.variants.__getitem__, setting.variants):
            if variant.replica == 0:
                name = variant if isinstance(variant, Reversal) else variant.moves
                shots[name] += count
                circuits[name].add(number)
    chain, reversed_outputs, summaries = Chain.of(problem), _reversed_outputs(plan), []
    for entry, noise in zip(problem.entries, entry_noises(plan), strict=True):
        row = _row(plan, chain, entry, value_of, shots, circuits)
        if entry in reversed_outputs:
            row = _in_reverse(row, reversed_outputs[entry], layout.demand, shots, circuits)
        summaries.append(row._replace(noise=noise))
    return summaries


def baseline_variances(plan: Scheduled) -> list[float]:
    """Parameter-shift's model variance in each entry, up to one factor for all entries."""
    expansion, noise = plan.expansion, plan.noise
    entries, variances = expansion.problem.entries, expansion.baseline.variances
    of_quantities = dict(zip(expansion.rules.each, noise.baseline_variances.tolist(), strict=True))
    direct = [of_quantities.pop(Quantity(0, entry), None) for entry in entries]
    shared = sum(of_quantities.values()) / max(len(entries), 1)
    # It also pays for the entries that we know to be zero, and gets noise in them.
    zeros = [variances[entry] for entry, each in zip(entries, direct, strict=True) if each is None]
    of_zeros = (noise.baseline_total - noise.baseline_variances.sum()) / (sum(zeros) or 1)
    return [
        shared + (of_zeros * variances[entry] if each is None else each)
        for entry, each in zip(entries, direct, strict=True)
    ]


def entry_noises(plan: Scheduled) -> list[float]:
    """Each entry's model noise. What serves many, as the mean in a variance does, is shared out."""
    layout, importances = plan.schedule.layout, plan.noise.importances
    entries, quantities = plan.expansion.problem.entries, list(plan.expansion.rules.each)
    of_outputs, squares = np.zeros(len(importances)), layout.cells.weights.power(2)
    for allocation in plan.schedule.allocations if layout.settings else ():
        expected, drawn = allocation.expected, allocation.drawn_shots
        of_outputs += importances**2 * (
            squares @ (layout.cells.norms / layout.cell_shots(expected))
        )
        of_outputs += draw_variances(layout, importances, expected, drawn) if drawn else 0
    variances, shared = dict.fromkeys(entries, 0.0), 0.0
    for output, variance in zip(layout.demand.outputs, of_outputs.tolist(), strict=True):
        if (entry := quantities[output.quantity].entry) in variances:
            variances[entry] += variance
        else:
            shared += variance / len(entries)
    portions = len(plan.schedule.allocations)
    return [plan.noise.unit * math.sqrt((variances[e] + shared) / portions) for e in entries]


def _row(
    plan: Scheduled,
    chain: Chain,
    entry: Entry,
    value_of: AngleValue,
    spent: Spent,
    circuits: Holders,
) -> RuleSummary:
    need = plan.expansion.rules.each.get(Quantity(0, entry), QuantityRule([], {}))
    stencil = Stencil.total((addend.factor.typical, addend.stencil) for addend in need.stencils)
    points = stencil.circuits()
    coefficients = np.array(list(points.values()))
    shots = np.array([spent[moves] for moves in points], dtype=int)
    if plan.policy.shots and shots.all() and stencil.kind != "by term":
        variance = float(shots.sum() * (coefficients**2 / shots).sum())
    else:
        reach = chain.chooser.reach
        variance = reach.cost(stencil, chain.chooser.settings.allocation).variance / (
            reach.share(stencil.reads) or 1
        )
    spectrum = _spectrum(chain, entry[:1]) if len(set(entry)) == 1 else None
    slopes = chain.variables[entry[0]].slopes
    monomials = (part.monomial for part in plan.expansion.problem.formulas.parts())
    in_observable = not dict(slopes).keys().isdisjoint(k for m in monomials for k in m)
    return RuleSummary(
        rule="measured" if in_observable and not points and () in circuits else stencil.kind,
        frequencies=None if spectrum is None else spectrum.frequencies,
        bandwidth=None if spectrum is None else spectrum.bandwidth,
        shifts=tuple(_shift(value_of, moves) for moves in points),
        coefficients=tuple(coefficients.tolist()),
        shots=tuple(shots.tolist()) if plan.policy.shots else None,
        error=stencil.error,
        variance_ratio=variance / spectrum.bandwidth ** (2 * len(entry))
        if spectrum and spectrum.bandwidth
        else None,
        circuits=tuple(sorted({number for moves in points for number in circuits.get(moves, ())})),
    )


def _reversed_outputs(plan: Scheduled) -> dict[Entry, list[Output]]:
    """The outputs of each entry that is read in reverse."""
    quantities, by_entry = list(plan.expansion.rules.each), defaultdict(list)
    for output in plan.schedule.layout.demand.outputs:
        if output.observable >= len(plan.expansion.demand.observables):
            by_entry[quantities[output.quantity].entry].append(output)
    return by_entry


def _in_reverse(
    row: RuleSummary, outputs: list[Output], demand: Demand, spent: Spent, circuits: Holders
) -> RuleSummary:
    """The shifts are now the turns about a term, and the coefficients those of the generator."""
    indices = {summand.variant for output in outputs for summand in output.summands}
    turns = [v for v in map(demand.variants.__getitem__, indices) if isinstance(v, Reversal)]
    size = sum(map(abs, demand.observables[outputs[0].observable].weights))
    shots = tuple(sum(spent[turn] for turn in turns if turn.angle * s > 0) for s in (1, -1))
    return row._replace(
        rule="reverse" if turns else "none",
        shifts=(np.pi / 2, -np.pi / 2) if turns else (),
        coefficients=(size, -size) if turns else (),
        shots=None if row.shots is None else shots if turns else (),
        error=0.0,
        variance_ratio=None,
        circuits=tuple(sorted({number for turn in turns for number in circuits.get(turn, ())})),
    )


def _spectrum(chain: Chain, entry: Entry) -> Spectrum | None:
    """The spectrum that reaches the terms or, if none does, that of the gates."""
    reach, direction = chain.chooser.reach, chain.direction(entry)
    if reach.terms(direction) or not all(map(reach.has_spectrum, direction)):
        return chain.chooser.spectrum(direction, chain.variables[entry[0]].choices)
    positions = range(len(reach.gates)) if len(direction) > 1 else [a.gate for a in direction]
    gates = {position: reach.gates[position] for position in positions}
    return spectrum_along(gates, direction, chain.chooser.settings.frequency_limit, merge=True)


def _shift(value_of: AngleValue, moves: Moves) -> float:
    """The largest change to a gate's parameter in one circuit."""

    def change(move: Move) -> float:
        if move.scale == 1:
            return float(move.shift)
        return float(move.shift + (move.scale - 1) * value_of(move.angle))

    return max(map(change, moves), key=abs, default=0.0)
