"""The linear results that some derivatives are made of, and the circuits behind them."""

import math
from collections.abc import Sequence
from functools import cache

from .._frameworks import concrete, is_abstract, is_traced
from .chain import Chain, Terms
from .jets import Entry
from .readout import Reading, Readout
from .stencil import Moves, Stencil

# An entry of a result that is linear in the state, after the independent copy to take it from.
Request = tuple[int, Entry]
Requests = dict[Request, Terms]

# The number of each distinct circuit, by its copy and its moves.
Circuits = dict[tuple[int, Moves], int]


def cheapest_requests(
    readout: Readout, chain: Chain, entries: Sequence[Entry], with_shots: bool
) -> Requests:
    """What the measurements' derivatives ask for. Without shots, all copies are copy 0."""
    requests = _requests(readout, chain, entries, with_shots, by_gate=False)
    # Arguments that share gates can also share the circuits of a gate-by-gate Hessian.
    if chain.order == 2 and chain.shares_knobs():
        size, knobs = len(numbered(requests)), sum(map(len, chain.circuit.knobs.values()))
        if knobs < size and math.comb(knobs, 2) < size * len(entries):
            by_gate = _requests(readout, chain, entries, with_shots, by_gate=True)
            return by_gate if len(numbered(by_gate)) < size else requests
    return requests


def numbered(requests: Requests) -> Circuits:
    """The distinct circuits of these requests."""
    keys = ((copy, m) for (copy, _), terms in requests.items() for _, s in terms for m in s.terms)
    return {key: index for index, key in enumerate(dict.fromkeys(keys))}


def merged(terms: Terms) -> Stencil:
    """One stencil for the terms. A factor that is unknown, or zero only for now, counts as 1."""
    return Stencil.total(
        (1.0 if is_abstract(f) else float(concrete(f)) or 1.0, s) for f, s in terms
    )


def _requests(
    readout: Readout, chain: Chain, entries: Sequence[Entry], with_shots: bool, by_gate: bool
) -> Requests:
    """Walk through the measurements' formulas, and note each linear result that they use."""
    requests: Requests = {}

    @cache
    def terms(entry: Entry) -> Terms:
        return [(f, s) for f, s in chain.terms(entry, by_gate) if s and (is_traced(f) or f)]

    def note(_: Reading, copy: int, entry: Entry) -> float | None:
        if not terms(entry):
            return None
        requests[copy if with_shots else 0, entry] = terms(entry)
        return 1.0

    for jet in readout.jets(note, lambda monomial: chain.jet(monomial).get):
        for entry in entries:
            jet(entry)
    return requests
