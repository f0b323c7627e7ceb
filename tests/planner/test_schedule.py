"""Any schedule against its demand, with no circuit run."""

from itertools import permutations

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from pennylane_epsr._planner.calculus.demand import Demand, Output, Shift, Summand
from pennylane_epsr._planner.calculus.noise import NoiseWeights
from pennylane_epsr._planner.records.device import Device, ShotRounding
from pennylane_epsr._planner.records.gates import Angle, Move
from pennylane_epsr._planner.records.measurements import Observable, Term
from pennylane_epsr._planner.schedule.layout import lay_out
from pennylane_epsr._planner.schedule.policy import ShotOptions, ShotPolicy
from pennylane_epsr._planner.schedule.schedule import schedule


def random_demand(rng):
    spelled = {"".join(rng.choice(list("IIXYZ"), 4)) for _ in range(rng.integers(1, 9))} - {"IIII"}
    words = [tuple((w, p) for w, p in enumerate(own) if p != "I") for own in sorted(spelled)]
    terms = tuple(map(Term, words or [((0, "Z"),)]))

    def some_terms():
        return rng.permutation(len(terms))[: rng.integers(1, min(len(terms), 4) + 1)].tolist()

    chosen = [some_terms() for _ in range(rng.integers(1, 4))]
    observables = [Observable(tuple(own), tuple(rng.normal(size=len(own)))) for own in chosen]
    variants, outputs = [], []
    for gate in range(rng.integers(1, 6)):
        own = int(rng.integers(len(observables)))
        cone = sum(1 << k for k in {*some_terms(), observables[own].terms[0]})
        replica, shifts = int(rng.random() < 0.2), rng.normal(size=rng.integers(1, 4))
        summands = [Summand(rng.normal(), len(variants) + k, cone) for k in range(len(shifts))]
        variants += [Shift((Move(Angle(gate, 0), 1.0, s),), cone, replica) for s in shifts]
        outputs.append(Output(own, tuple(summands), gate))
    return Demand(terms, tuple(observables), tuple(variants), tuple(outputs))


def random_spend(rng):
    device = [
        Device(),
        Device(most_counts=4, shot_range=(10, 300)),
        Device(most_counts=4, threshold=500),
        Device(mean_rounding=ShotRounding(by_precision=True, block=64, most_blocks=32)),
    ][rng.integers(4)]
    shots = [(), (1000,), (200,), (600, 900)][rng.integers(4)]
    budget = int(rng.integers(6000, 90_000)) if shots and rng.random() < 0.6 else None
    return ShotPolicy(
        shots, int(rng.integers(1, 4)), device, ShotOptions(budget), device.most_counts
    )


def check_circuits(layout):
    """Each cell is read, in a basis that covers it, and no other variant there disturbs it."""
    demand, cells = layout.demand, layout.cells
    assert (layout.cell_shots(np.ones(len(layout.settings))) > 0).all()
    needed = [0] * len(demand.variants)
    for output in demand.outputs:
        for _, variant, reads in output.summands:
            needed[variant] |= reads & sum(1 << k for k in demand.observables[output.observable][0])
    for index, (variants, basis) in enumerate(layout.settings):
        basis, read = layout.bases[basis], dict.fromkeys(variants, 0)
        for cell in layout.cells_in(index):
            for term in cells.columns[cells.places[cell]].terms:
                read[cells.variants[cell]] |= 1 << term
                assert basis.covers >> term & 1
                assert all(basis.letters.get(w, p) == p for w, p in demand.terms[term].word)
        assert len({demand.variants[own].replica for own in variants}) == 1
        for one, other in permutations(variants, 2):
            assert not read[one] & needed[one] & demand.variants[other].disturbs


def check_weights(found, rng):
    """With a made-up value for each term in each variant, the reads sum to the outputs."""
    layout = found.layout
    demand, cells = layout.demand, layout.cells
    values = rng.normal(size=(len(demand.variants), len(demand.terms)))
    for index, own in enumerate(demand.variants):  # what a shift does not disturb is as it was
        values[index] *= [own.disturbs >> term & 1 for term in range(len(demand.terms))]

    def value(variant, observable):
        return values[variant, list(observable.terms)] @ observable.weights

    reads = [
        value(cells.variants[cell], cells.columns[cells.places[cell]])
        for execution in found.executions
        for cell in layout.cells_in(execution.setting)
    ]
    expected = [
        sum(weight * value(variant, demand.observables[own]) for weight, variant, _ in summands)
        for own, summands, _ in demand.outputs
    ]
    for weights in found.maps:
        assert_allclose(weights @ reads, expected, atol=1e-10)


def check_shots(found, spend):
    least, most = spend.device.shot_range or (1, np.inf)
    if spend.device.threshold:
        least, most = (500, np.inf) if sum(spend.shots) >= 500 else (1, 499)
    billed = 0
    for execution in found.executions:
        assert least <= sum(execution.shots) <= most
        asked = sum(execution.shots)
        if spend.device.mean_rounding.by_precision:
            asked = int(np.ceil(1 / np.sqrt(1 / asked) ** 2))
            block = max(64, -(-asked // 32))
            asked = block * -(-asked // block)
        assert execution.billed == asked
        billed += asked * found.layout.multiplicity * spend.batch
    assert billed <= (spend.options.budget or np.inf)
    for portion in range(len(spend.shots)):
        counts = {e.shots[e.portions.index(portion)] for e in found.executions if portion in e[1]}
        assert len(counts) <= (spend.counts or np.inf)


@settings(max_examples=300)
@given(st.integers(0, 10**6))
def test_a_schedule_meets_its_demand(seed):
    rng = np.random.default_rng(seed)
    demand, spend = random_demand(rng), random_spend(rng)
    size = len(demand.outputs)
    noise = NoiseWeights(rng.uniform(0.2, 2, size), rng.uniform(0.1, 2, size), 4 * size, 1.0)
    found = schedule(lay_out(demand, bool(spend.shots), True), noise, spend, lambda: rng)
    check_circuits(found.layout)
    if not found.is_drawn:  # a draw is right on average, which test_bases.py checks
        check_weights(found, rng)
    if spend.shots:
        check_shots(found, spend)
    assert len(repr(found).splitlines()) == 1 + len(found.executions)
