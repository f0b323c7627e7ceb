"""Which terms each gate can reach.

The sweep goes backwards, and keeps for each wire and Pauli letter the set of terms in which that
letter can occur there. A gate commutes with a term unless one of its letters meets a different one.
No parameter's value is used, and no letter cancels. docs/method.md has the proof.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from ..bitsets import EVERYTHING, Terms, union
from ..paulis.tableau import Wire
from ..records.gates import UNKNOWN, Footprint, Gate, Letters
from ..records.measurements import Support


class Cones(NamedTuple):
    """The cones of some terms, gate by gate.

    Attributes:
        reach: for each gate, the terms whose cone holds it.
        is_linked: for each gate, whether wires lead from it to any term. Parameter-shift shifts
            all those gates.
        is_global: whether every gate reaches every term, and even a constant in an observable.
    """

    reach: tuple[Terms, ...]
    is_linked: tuple[bool, ...]
    is_global: bool = False

    def widened(self, added: Sequence[tuple[int, Terms]], setting: str) -> "Cones":
        """These cones, if the gates at some positions reach further terms too."""
        reach, is_linked = list(self.reach), list(self.is_linked)
        for position, terms in added:
            reach[position] |= EVERYTHING if setting == "off" else terms
            is_linked[position] = True
        return self._replace(reach=tuple(reach), is_linked=tuple(is_linked))


def find_cones(gates: tuple[Gate, ...], terms: tuple[Support, ...] | None, setting: str) -> Cones:
    """The cones under one setting of the option `cones`. Without `terms`, they hold every gate."""
    if terms is None or not all(gate.kind.is_local for gate in gates):
        return Cones((EVERYTHING,) * len(gates), (True,) * len(gates), is_global=True)
    return cones_of([gate.footprints() for gate in gates], terms, setting)


def cones_of(
    footprints: Sequence[Sequence[Footprint]], terms: Sequence[Support], setting: str
) -> Cones:
    """The same, from the footprints of each gate."""
    reach = _swept(footprints, terms, commute=False)
    is_linked = tuple(map(bool, reach))
    if setting == "commuting":
        reach = _swept(footprints, terms, commute=True)
    elif setting == "off":
        reach = tuple(EVERYTHING if reached else 0 for reached in reach)
    return Cones(reach, is_linked)


def _swept(
    footprints: Sequence[Sequence[Footprint]], terms: Sequence[Support], commute: bool
) -> tuple[Terms, ...]:
    on_wire: dict[Wire, list[Terms]] = defaultdict(lambda: [0, 0, 0])  # by X, Y and Z
    reading: dict[Wire, Terms] = defaultdict(int)  # the terms that depend on a wire's outcomes

    def add(letters: Letters, outcomes: tuple[Wire, ...], inside: Terms) -> None:
        for wire, bits in letters:
            for place in range(3):
                if bits >> place & 1:
                    on_wire[wire][place] |= inside
        for wire in outcomes:
            reading[wire] |= inside

    def passed(footprint: Footprint) -> Terms:
        """The terms that a gate reaches. Its letters then count as theirs."""
        letters, inside = footprint.letters, 0
        if not commute:
            letters = tuple([(wire, UNKNOWN) for wire, _ in letters])
        for wire, bits in letters:
            for place, holders in enumerate(on_wire[wire]):
                if bits & ~(1 << place):
                    inside |= holders
            if footprint.is_measurement:
                inside |= reading[wire]
        add(letters, footprint.conditions, inside)
        return inside

    for index, term in enumerate(terms):
        add(term.letters, term.outcomes, 1 << index)
    backwards = [union(map(passed, reversed(of_gate))) for of_gate in reversed(footprints)]
    return tuple(reversed(backwards))
