"""What a direction does to the terms: which it reaches, with what frequencies, at what cost."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache, partial, reduce
from typing import NamedTuple

from pennylane_epsr._rules.checks import Floats

from ..bitsets import Terms, members, union
from ..cones.colouring import colours
from ..cones.sweep import Cones
from ..records.gates import Angle, Direction, Gate
from ..spectra.directions import spectrum_along, spectrum_of
from ..spectra.levels import DIAGONAL_QUBITS
from ..spectra.spectrum import CONSTANT, Spectrum
from .stencil import Moves, Stencil


class StencilCost(NamedTuple):
    """A stencil's circuits once they are shared, and N·Var in units of the observables' own."""

    circuits: int
    variance: float


@dataclass(frozen=True)
class TermReach:
    """The cones of a circuit's terms.

    Attributes:
        merges: whether gates that commute can be taken as one, as no noise comes between them.
        squares: the squared weight of each term.
    """

    gates: Sequence[Gate]
    cones: Cones
    merges: bool
    squares: Floats

    @property
    def _all(self) -> Terms:
        return (1 << len(self.squares)) - 1

    def terms(self, angles: Iterable[Angle]) -> Terms:
        """The terms that any of these angles reaches."""
        return union(self.cones.reach[angle.gate] for angle in angles) & self._all

    def disturbed(self, moves: Moves) -> Terms:
        """The terms that these moves can change. The unshifted circuit is kept to itself."""
        return self.terms([move.angle for move in moves]) if moves else self._all

    def reaching(self, direction: Direction) -> Direction:
        """The direction without the angles that reach no term."""
        return {angle: slope for angle, slope in direction.items() if self.cones.reach[angle.gate]}

    def spectrum(self, direction: Direction, limit: int) -> Spectrum:
        """The frequencies of all terms, each of which depends only on the gates in its cone."""
        if len(reaching := self.reaching(direction)) == 1:
            ((angle, slope),) = reaching.items()
            return spectrum_of(self.gates[angle.gate].kind, angle.slot, limit).scaled(slope)
        groups = self._alike({self.terms([angle]) for angle in reaching})
        spectra = {self._within(reaching, terms, limit) for terms in groups}
        of_terms = reduce(partial(Spectrum.union, limit=limit), spectra or [CONSTANT])
        # A whole layer can lack frequencies that its parts have, as a ring of ZZ gates does.
        gates = [self.gates[angle.gate] for angle in direction]
        is_small = len({wire for gate in gates for wire in gate.wires}) <= DIAGONAL_QUBITS
        if reaching and self.merges and is_small and all(gate.kind.has_spectrum for gate in gates):
            return of_terms.intersection(self._within(direction, None, limit))
        return of_terms

    def has_spectrum(self, angle: Angle) -> bool:
        """Whether the frequencies of this angle's gate can be found."""
        return self.gates[angle.gate].kind.has_spectrum

    def _within(self, direction: Direction, terms: Terms | None, limit: int) -> Spectrum:
        """The spectrum of the gates in the cones of `terms`, or with None of all gates."""

        def is_inside(gate: int) -> bool:
            return terms is None or bool(self.cones.reach[gate] & terms)

        inside = {angle: slope for angle, slope in direction.items() if is_inside(angle.gate)}
        span = range(min(inside).gate, max(inside).gate + 1)
        gates = {position: self.gates[position] for position in span if is_inside(position)}
        return spectrum_along(gates, inside, limit, self.merges)

    def cost(self, stencil: Stencil, allocation: str) -> StencilCost:
        """What a stencil costs on its own, if all terms had one basis."""
        reads: dict[Moves, Terms] = defaultdict(int)
        squares: dict[Moves, float] = defaultdict(float)
        shares = {terms: self.share(terms) for terms in {point.reads for point in stencil.points}}
        for point, coefficient in stencil.points.items():
            reads[point.moves] |= point.reads
            squares[point.moves] += coefficient**2 * shares[point.reads]
        listed = cache(lambda terms: members(terms & self._all))
        cones = [
            (listed(terms), listed(self.disturbed(moves) | terms)) for moves, terms in reads.items()
        ]
        circuits: dict[int, float] = defaultdict(float)
        for colour, square in zip(colours(cones), squares.values(), strict=True):
            circuits[colour] += square
        if allocation == "uniform":
            return StencilCost(len(circuits), len(circuits) * sum(circuits.values()))
        return StencilCost(len(circuits), sum(map(math.sqrt, circuits.values())) ** 2)

    def share(self, terms: Terms) -> float:
        """These terms' part of the variance of all."""
        return float(self.squares[members(terms & self._all)].sum() / (self.squares.sum() or 1))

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
