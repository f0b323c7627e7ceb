"""Which derivatives of which observables the measurements' formulas use."""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

from .._circuit.cones import set_of
from .._frameworks.values import is_traced
from .._operators.terms import Monomial
from .chain import Chain, Scaled
from .jets import Entry, Jet
from .readout import Readout


class Group(NamedTuple):
    """One derivative of the observables, and the replica whose shots it is estimated from."""

    replica: int
    entry: Entry


class Need(NamedTuple):
    """The stencils of a group, and the observables that they are applied to."""

    stencils: list[Scaled]
    observables: dict[int, None]  # a set that keeps its order


def cheapest_needs(readout: Readout, chain: Chain, entries: Sequence[Entry]) -> dict[Group, Need]:
    def size(needs: dict[Group, Need]) -> int:
        stencils = ((group, own.stencil) for group, need in needs.items() for own in need.stencils)
        return len(
            {(group.replica, p.moves) for group, stencil in stencils for p in stencil.points}
        )

    needs = _needs(readout, chain, entries, by_gate=False)
    # Arguments that share gates can also share the circuits of a gate-by-gate Hessian.
    if chain.order == 2 and chain.shares_angles():
        whole, angles = size(needs), len(chain.moved_angles())
        if angles < whole and math.comb(angles, 2) < whole * len(entries):
            by_gate = _needs(readout, chain, entries, by_gate=True)
            return by_gate if size(by_gate) < whole else needs
    return needs


def _needs(
    readout: Readout, chain: Chain, entries: Sequence[Entry], by_gate: bool
) -> dict[Group, Need]:
    """Walk through the measurements' formulas, and note each linear result that they use."""
    needs: dict[Group, Need] = {}
    terms = [set_of(observable.terms) for observable in readout.catalogue.observables]

    @cache
    def derivative(entry: Entry) -> tuple[list[Scaled], int]:
        stencils = [
            own
            for own in chain.stencils(entry, by_gate)
            if own.stencil and (is_traced(own.factor) or own.factor)
        ]
        reads = 0
        for own in stencils:
            reads |= own.stencil.reads
        return stencils, reads

    def note(observable: int, replica: int, entry: Entry) -> float | None:
        stencils, reads = derivative(entry)
        if not reads & terms[observable]:
            return None
        group = Group(replica if chain.chooser.with_shots else 0, entry)
        needs.setdefault(group, Need(stencils, {})).observables[observable] = None
        return 1.0

    for jet in readout.jets(note, monomial_jets(chain)):
        for entry in entries:
            jet(entry)
    return needs


def monomial_jets(chain: Chain) -> Callable[[Monomial], Jet]:
    return lambda monomial: chain.jet(monomial).get
