"""What a plan does for each parameter."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from pennylane_epsr._bridge.tapes.planning import TapePlan
from pennylane_epsr._planner.calculus.chain import Chain
from pennylane_epsr._planner.calculus.demand import Demand, Output, Reversal
from pennylane_epsr._planner.calculus.needs import Quantity, QuantityRule
from pennylane_epsr._planner.records.gates import Move
from pennylane_epsr._planner.records.problem import Entry
from pennylane_epsr._planner.spectra.directions import spectrum_along
from pennylane_epsr._planner.spectra.spectrum import Spectrum
from pennylane_epsr._planner.stencils.stencil import Moves, Stencil

# For each variant, its shots and the numbers of the circuits that hold it.
Spent = dict[Moves | Reversal, int]
Holders = dict[Moves | Reversal, set[int]]


@dataclass(frozen=True)
class Row:
    """One parameter's rule. `shifts`, `coefficients` and `shots` have an entry for each shift."""

    parameter: str
    rule: str
    frequencies: tuple[float, ...] | None
    bandwidth: float | None
    shifts: tuple[float, ...]
    coefficients: tuple[float, ...]
    shots: tuple[int, ...] | None
    error: float
    variance_ratio: float | None
    _circuits: tuple[int, ...] = field(default=(), repr=False)  # the numbers of those it runs in


def rows_of(plans: list[TapePlan], names: list[list[str]]) -> Iterator[Row]:
    """A row for each entry of some gradients' plans, whose variables have these names."""
    numbers: dict[tuple[int, tuple[int, ...]], int] = {}
    for index, (plan, labels) in enumerate(zip(plans, names, strict=True)):
        layout, circuits = plan.schedule.layout, defaultdict(set)
        shots: Spent = defaultdict(int)
        spent = sum(
            allocation.counts * allocation.repeats for allocation in plan.schedule.allocations
        )
        for setting, count in zip(layout.settings, np.atleast_1d(spent).tolist(), strict=True):
            number = numbers.setdefault((index, setting.variants), len(numbers))
            for variant in map(layout.demand.variants.__getitem__, setting.variants):
                if variant.replica == 0:
                    name = variant if isinstance(variant, Reversal) else variant.moves
                    shots[name] += count
                    circuits[name].add(number)
        chain = Chain.of(plan.problem)
        reversed_outputs = _reversed_outputs(plan)
        for entry in plan.problem.entries:
            row = _row(plan, chain, entry, labels[entry[0]], shots, circuits)
            if entry in reversed_outputs:
                row = _in_reverse(row, reversed_outputs[entry], layout.demand, shots, circuits)
            yield row
        for label in labels[len(chain.variables) :]:  # left to the forward pass
            yield Row(
                label, "measured", (), 0.0, (), (), () if plan.tape.shots else None, 0.0, None
            )


def _row(
    plan: TapePlan,
    chain: Chain,
    entry: Entry,
    name: str,
    spent: Spent,
    circuits: Holders,
) -> Row:
    need = plan.expansion.rules.each.get(Quantity(0, entry), QuantityRule([], {}))
    stencil = Stencil.total((addend.factor.typical, addend.stencil) for addend in need.stencils)
    points = stencil.circuits()
    coefficients = np.array(list(points.values()))
    shots = np.array([spent[moves] for moves in points], dtype=int)
    if plan.tape.shots and shots.all() and stencil.kind != "by term":
        variance = float(shots.sum() * (coefficients**2 / shots).sum())
    else:
        reach = chain.chooser.reach
        variance = reach.cost(stencil, plan.request.options.allocation).variance / (
            reach.share(stencil.reads) or 1
        )
    spectrum = _spectrum(chain, entry)
    slopes = chain.variables[entry[0]].slopes
    in_observable = any(parameter >= plan.circuit.size for parameter, _ in slopes)
    return Row(
        parameter=name,
        rule="measured" if in_observable and not points and () in circuits else stencil.kind,
        frequencies=None if spectrum is None else spectrum.frequencies,
        bandwidth=None if spectrum is None else spectrum.bandwidth,
        shifts=tuple(_shift(plan, moves) for moves in points),
        coefficients=tuple(coefficients.tolist()),
        shots=tuple(shots.tolist()) if plan.tape.shots else None,
        error=stencil.error,
        variance_ratio=variance / spectrum.bandwidth**2
        if spectrum and spectrum.bandwidth
        else None,
        _circuits=tuple(sorted({number for moves in points for number in circuits.get(moves, ())})),
    )


def _reversed_outputs(plan: TapePlan) -> dict[Entry, list[Output]]:
    """The outputs of each entry that is read in reverse."""
    quantities, by_entry = list(plan.expansion.rules.each), defaultdict(list)
    for output in plan.schedule.layout.demand.outputs:
        if output.observable >= len(plan.expansion.demand.observables):
            by_entry[quantities[output.quantity].entry].append(output)
    return by_entry


def _in_reverse(
    row: Row, outputs: list[Output], demand: Demand, spent: Spent, circuits: Holders
) -> Row:
    """The shifts are now the turns about a term, and the coefficients those of the generator."""
    indices = {summand.variant for output in outputs for summand in output.summands}
    turns = [v for v in map(demand.variants.__getitem__, indices) if isinstance(v, Reversal)]
    size = sum(map(abs, demand.observables[outputs[0].observable].weights))
    shots = tuple(sum(spent[turn] for turn in turns if turn.angle * s > 0) for s in (1, -1))
    return replace(
        row,
        rule="reverse" if turns else "none",
        shifts=(np.pi / 2, -np.pi / 2) if turns else (),
        coefficients=(size, -size) if turns else (),
        shots=None if row.shots is None else shots if turns else (),
        error=0.0,
        variance_ratio=None,
        _circuits=tuple(sorted({number for turn in turns for number in circuits.get(turn, ())})),
    )


def _spectrum(chain: Chain, entry: Entry) -> Spectrum | None:
    """The spectrum that the terms feel or, if they feel none, that of the gates."""
    reach, direction = chain.chooser.reach, chain.direction(entry)
    if reach.terms(direction) or not all(map(reach.has_spectrum, direction)):
        return chain.chooser.spectrum(direction, chain.variables[entry[0]].choices)
    positions = range(len(reach.gates)) if len(direction) > 1 else [a.gate for a in direction]
    gates = {position: reach.gates[position] for position in positions}
    return spectrum_along(gates, direction, chain.chooser.settings.frequency_limit, merge=True)


def _shift(plan: TapePlan, moves: Moves) -> float:
    """The largest change to a gate's parameter in one circuit."""

    def change(move: Move) -> float:
        if move.scale == 1:
            return float(move.shift)
        value = float(plan.circuit.ops[move.angle.gate].data[move.angle.slot])
        return float(move.shift + (move.scale - 1) * value)

    return max(map(change, moves), key=abs, default=0.0)
