"""What a direction does to the terms: which it reaches, with what frequencies, at what cost."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import cache, partial, reduce
from typing import NamedTuple

from pennylane.operation import Operator

from .._circuit.colouring import colours
from .._circuit.cones import Cones, Terms, members
from .._rules.inputs import Floats
from .._spectra.gates import Angle, Direction, has_spectrum, spectrum_along, spectrum_of
from .._spectra.levels import DIAGONAL_QUBITS
from .._spectra.spectrum import CONSTANT, Spectrum
from .stencil import Moves, Stencil


class Estimate(NamedTuple):
    """A stencil's circuits once they are shared, and N·Var in units of the observables' own."""

    circuits: int
    variance: float


class Reach:
    """The cones of a circuit's terms, whose squared weights are `squares`.

    `merges` says that gates that commute can be taken as one: no noise comes between them.
    """

    def __init__(
        self, ops: Sequence[Operator], cones: Cones, merges: bool, squares: Floats
    ) -> None:
        self.ops, self.cones, self._merges, self._squares = ops, cones, merges, squares
        self._all = (1 << len(squares)) - 1
        self.share = cache(self._share_of)

    def terms(self, angles: Iterable[Angle]) -> Terms:
        """The terms that any of these angles reaches."""
        total = 0
        for angle in angles:
            total |= self.cones.reach[angle.gate]
        return total & self._all

    def disturbed(self, moves: Moves) -> Terms:
        """The terms that these moves can change. The unshifted circuit is kept to itself."""
        return self.terms([move.angle for move in moves]) if moves else self._all

    def felt(self, direction: Direction) -> Direction:
        """The direction without the angles that reach no term."""
        return {angle: slope for angle, slope in direction.items() if self.cones.reach[angle.gate]}

    def spectrum(self, direction: Direction, limit: int) -> Spectrum:
        """The frequencies of all terms, each of which feels only the gates in its cone."""
        if len(felt := self.felt(direction)) == 1:
            ((angle, slope),) = felt.items()
            return spectrum_of(self.ops[angle.gate], angle.slot, limit).scaled(slope)
        groups = self._alike({self.terms([angle]) for angle in felt})
        spectra = {self._within(felt, terms, limit) for terms in groups}
        found = reduce(partial(Spectrum.union, limit=limit), spectra or [CONSTANT])
        # A whole layer can lack frequencies that its parts have, as a ring of ZZ gates does.
        gates = [self.ops[angle.gate] for angle in direction]
        is_small = len({wire for op in gates for wire in op.wires.labels}) <= DIAGONAL_QUBITS
        if felt and self._merges and is_small and all(map(has_spectrum, gates)):
            return found.intersection(self._within(direction, None, limit))
        return found

    def _within(self, direction: Direction, terms: Terms | None, limit: int) -> Spectrum:
        """The spectrum of the gates in the cones of `terms`, or with None of all gates."""

        def is_inside(gate: int) -> bool:
            return terms is None or bool(self.cones.reach[gate] & terms)

        own = {angle: slope for angle, slope in direction.items() if is_inside(angle.gate)}
        span = range(min(own).gate, max(own).gate + 1)
        return spectrum_along(
            {g: self.ops[g] for g in span if is_inside(g)}, own, limit, self._merges
        )

    def estimate(self, stencil: Stencil, allocation: str) -> Estimate:
        """What a stencil costs on its own, if all terms had one basis."""
        reads: dict[Moves, Terms] = defaultdict(int)
        squares: dict[Moves, float] = defaultdict(float)
        for point, coefficient in stencil.points.items():
            reads[point.moves] |= point.reads
            squares[point.moves] += coefficient**2 * self.share(point.reads)
        disturbed = [self.disturbed(moves) | own for moves, own in reads.items()]
        circuits: dict[int, float] = defaultdict(float)
        for colour, square in zip(
            colours(list(reads.values()), disturbed), squares.values(), strict=True
        ):
            circuits[colour] += square
        if allocation == "uniform":
            return Estimate(len(circuits), len(circuits) * sum(circuits.values()))
        return Estimate(len(circuits), sum(map(math.sqrt, circuits.values())) ** 2)

    def _share_of(self, terms: Terms) -> float:
        """These terms' part of the variance of all."""
        return float(self._squares[members(terms & self._all)].sum() / (self._squares.sum() or 1))

    @staticmethod
    def _alike(sets: Iterable[Terms]) -> Iterable[Terms]:
        """The terms of these sets, grouped by which of the sets hold them."""
        holders = defaultdict(list)
        for index, terms in enumerate(sets):
            for term in members(terms):
                holders[term].append(index)
        groups: dict[tuple[int, ...], Terms] = defaultdict(int)
        for term, indices in holders.items():
            groups[tuple(indices)] |= 1 << term
        return groups.values()
