"""Derivatives as formulas in outputs, which are weighted sums of shifted terms."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._circuit.circuit import Circuit
from .._circuit.cones import find_cones
from .._frameworks.values import Tensor
from .._options import Options
from .baseline import Baseline
from .chain import Chain, Curvatures, typical
from .chooser import Chooser
from .demand import Demand, Output, Shift, Summand
from .importance import scales, squares, support_scales
from .jets import Entry, factorial, scaled, total
from .needs import Group, Need, cheapest_needs, monomial_jets
from .reach import Reach
from .readout import Readout
from .stencil import Moves, Stencil
from .variables import Variable


class Use(NamedTuple):
    """factor · the output of this index"""

    factor: Tensor
    output: int


@dataclass(frozen=True)
class Expansion:
    """Some derivatives of a circuit's measurements.

    Attributes:
        demand: the outputs that they are made of.
        needs: what each group of those outputs is.
        uses: the outputs that sum to each group's derivative of each observable.
        baseline_variance: the summed model variance under parameter-shift, at one shot.
    """

    entries: Sequence[Entry]
    chain: Chain
    readout: Readout
    demand: Demand
    needs: Mapping[Group, Need]
    uses: Mapping[tuple[Group, int], list[Use]]
    baseline_variance: float

    def stencil(self, entry: Entry) -> Stencil:
        """The circuits behind one entry, with plain numbers as coefficients."""
        need = self.needs.get(Group(0, entry), Need([], {}))
        return Stencil.total((typical(factor), stencil) for factor, stencil in need.stencils)

    def derivatives(self, outputs: Sequence[Tensor | None]) -> list[list[Tensor | None]]:
        """For each measurement, its derivative for each entry. None is a zero."""

        def source(observable: int, replica: int, entry: Entry) -> Tensor | None:
            group = Group(replica if self.chain.chooser.with_shots else 0, entry)
            if (uses := self.uses.get((group, observable))) is None:
                return None
            return total(
                scaled(factor / factorial(entry), outputs[index]) for factor, index in uses
            )

        found = []
        jets = self.readout.jets(source, monomial_jets(self.chain))
        for jet, formula in zip(jets, self.readout.formulas, strict=True):
            values = [scaled(factorial(entry), jet(entry)) for entry in self.entries]
            select = formula.select
            found.append([v if v is None or select is None else select(v) for v in values])
        return found


def expand(
    circuit: Circuit,
    readout: Readout,
    variables: Sequence[Variable],
    curvatures: Curvatures,
    entries: Sequence[Entry],
    options: Options,
    with_shots: bool,
) -> Expansion:
    """The derivatives `entries` of a readout, in these variables."""
    order = max(map(len, entries), default=0)
    chain = chain_of(circuit, readout, variables, curvatures, order, options, with_shots)
    needs = cheapest_needs(readout, chain, entries)
    if readout.has_open_shape and entries and not needs:  # only the device knows that of the zeros
        everything = dict.fromkeys(range(len(readout.catalogue.observables)))
        needs = {Group(0, ()): Need(chain.stencils(()), everything)}
    is_indivisible = chain.chooser.reach.cones.is_global or options.target.device.reads_measurements
    return _expansion(entries, chain, readout, needs, is_indivisible)


def chain_of(
    circuit: Circuit,
    readout: Readout,
    variables: Sequence[Variable],
    curvatures: Curvatures,
    order: int,
    options: Options,
    with_shots: bool,
) -> Chain:
    """The chain rule for a readout's terms, within their cones."""
    device = options.target.device
    setting = options.cones or ("wires" if device.is_noisy else "commuting")
    supports = None if readout.has_open_shape else readout.catalogue.supports
    cones = find_cones(circuit.ops, supports, "off" if device.reads_measurements else setting)
    merges = setting == "commuting" or (setting == "off" and not device.is_noisy)
    reach = Reach(circuit.ops, cones, merges, squares(readout, scales(readout, circuit)))
    chooser = Chooser(reach, Baseline(circuit), options, with_shots)
    return Chain.of(circuit, chooser, variables, curvatures, order)


def _expansion(
    entries: Sequence[Entry],
    chain: Chain,
    readout: Readout,
    needs: dict[Group, Need],
    is_indivisible: bool,
) -> Expansion:
    """Number the shifts and the outputs, and weigh each output."""
    catalogue, sizes = readout.catalogue, scales(readout, chain.circuit)
    norms = np.array([math.hypot(*observable.weights) for observable in catalogue.observables])
    wanted = {Group(0, entry) for entry in entries if entry}
    supports = support_scales(needs, wanted, norms * sizes, readout.is_linear)
    noise = float(np.sum((norms * sizes) ** 2))
    shifts: dict[tuple[Moves, int], int] = {}
    outputs: list[Output] = []
    uses: dict[tuple[Group, int], list[Use]] = defaultdict(list)
    variances = []
    for index, (group, need) in enumerate(needs.items()):
        weights = {k: supports.get(group) or float(sizes[k]) for k in need.observables}
        for factor, stencil in need.stencils:
            summands = tuple(
                [
                    Summand(
                        c, shifts.setdefault((point.moves, group.replica), len(shifts)), point.reads
                    )
                    for point, c in stencil.points.items()
                ]
            )
            for observable, weight in weights.items():
                uses[group, observable].append(Use(factor, len(outputs)))
                outputs.append(Output(observable, summands, index, abs(typical(factor)) * weight))
        own_noise = (
            noise if group in wanted else sum((norms[k] * w) ** 2 for k, w in weights.items())
        )
        variances.append(float(own_noise * chain.baseline_variance(group.entry)))

    reach, baseline = chain.chooser.reach, chain.chooser.baseline
    circuits = baseline.circuits(chain.moved_angles(), chain.order) if chain.order in (1, 2) else 0
    unshifted = sum(not group.entry for group in needs)
    demand = Demand(
        tuple(catalogue.terms),
        tuple(catalogue.observables),
        tuple([Shift(moves, reach.disturbed(moves), replica) for moves, replica in shifts]),
        tuple(outputs),
        tuple(variances),
        circuits + unshifted,
        is_indivisible,
    )
    # Parameter-shift also measures the derivatives that are zero.
    zeros = [group.entry for group in wanted if group not in needs] if chain.order == 1 else []
    variance = sum(variances) + noise * sum(map(chain.baseline_variance, zeros))
    return Expansion(entries, chain, readout, demand, needs, dict(uses), variance)
