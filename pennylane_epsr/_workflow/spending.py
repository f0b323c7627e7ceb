"""The plans of some tapes that share a budget."""

from collections.abc import Iterable, Sequence
from functools import partial

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript

from pennylane_epsr._frameworks.trees import unsqueezed
from pennylane_epsr._frameworks.values import Tensor, is_abstract, typical
from pennylane_epsr._planner import CoefficientSizes, Plan, ShotPolicy, Spending, Wire, WordMeansUse
from pennylane_epsr._tapes.call import Call
from pennylane_epsr._tapes.labels import sealed
from pennylane_epsr._tapes.options import Options
from pennylane_epsr._tapes.problems import ReadTape
from pennylane_epsr._tapes.results import result_shape
from pennylane_epsr._tapes.seeds import generator_for

from .tape_plan import TapePlan


def plans_within(budget: int | None, reads: Sequence[ReadTape], call: Call) -> list[TapePlan]:
    """A plan for each tape. Without a budget, each tape spends what the other options say."""
    pieces = min(call.target.pieces, len(reads))
    if budget is None or len(reads) <= 1:
        plans = [_plan(read, call, budget) for read in reads]
    else:
        plans = [_plan(read, call, call.options.budget, pieces) for read in reads]
        shares = _shares(budget, reads, plans)
        if sum(shares) > budget:
            call.target.warn_once(
                f"`budget` is {budget}, which all {len(reads)} tapes of this call must share. The "
                f"least that gives an unbiased result is {sum(shares)} shots, so epsr spends that."
            )
        triples = zip(reads, plans, shares, strict=True)
        plans = [_plan(read, call, share) if share else plan for read, plan, share in triples]
    return list(map(partial(_tape_plan, call), range(len(reads)), reads, plans))


def least_budget(plans: Sequence[TapePlan]) -> int:
    """The fewest shots that give an unbiased result for all these tapes."""
    return max(sum(_shares(0, [plan.read for plan in plans], [plan.plan for plan in plans])), 1)


def _plan(read: ReadTape, call: Call, budget: int | None, pieces: int = 1) -> Plan:
    tape, device = read.tape, call.target.device
    options = call.options.on_shots._replace(budget=budget)
    if read.circuit.discards_shots:  # an execution with few shots might keep none
        options = options._replace(allocation="uniform")
    samples = (read.circuit.batch or 1) * pieces
    spending = Spending(
        policy=ShotPolicy(tuple(tape.shots), samples, device, options, device.most_counts),
        sizes=_coefficient_sizes(tape, read, call),
        max_growth=read.max_growth,
        knows_unshifted=_takes_f0(tape, read, call),
        word_means=_word_means_use(read, call),
    )
    return Plan.of(read.problem, spending)


def _shares(budget: int, reads: Sequence[ReadTape], plans: Sequence[Plan]) -> list[int]:
    samples = [read.circuit.batch or 1 for read in reads]
    return Plan.shares(budget, plans, samples, [_bar_to_drawing(read) is None for read in reads])


def _tape_plan(call: Call, place: int, read: ReadTape, plan: Plan) -> TapePlan:
    if plan.is_drawn:
        if reason := _bar_to_drawing(read):
            name = "budget" if call.options.total_shots is None else "total_shots"
            given = f"`{name}` is {getattr(call.options, name)}"
            raise ValueError(f"{given}, too few for all circuits. {reason}")
        plan = plan.redrawn(generator_for(call, partial(_fingerprint, read, place)))
    return TapePlan(call, read, plan)


def _word_means_use(read: ReadTape, call: Call) -> WordMeansUse:
    """When a simulator measures the bases of a circuit by `WordMeans`, all in one tape.

    Such tapes cannot be differentiated again. With noise, each tape is dear to simulate.
    """
    device = call.target.device
    footprints = (footprint for gate in read.problem.gates for footprint in gate.kind.footprints)
    if (
        not (device.takes_word_means and read.problem.settings.with_shots)
        or read.circuit.is_traced
        or (call.target.is_nested and call.options.budget)  # its plans must all be alike
        or read.measurements.catalogue.opaque
        or any(footprint.is_measurement for footprint in footprints)
    ):
        return WordMeansUse.NEVER
    has_noise = device.adds_gates or device.amplitudes_per_wire > 2
    if has_noise and call.options.broadcast is None:
        return WordMeansUse.ALWAYS
    return WordMeansUse.WHERE_WORDS_ARE_MANY


def _coefficient_sizes(tape: QuantumScript, read: ReadTape, call: Call) -> CoefficientSizes:
    parameters = {index for part in read.problem.formulas.parts() for index in part.monomial}
    of_terms = call.target.coefficients
    return CoefficientSizes(
        tuple((index, abs(typical(read.circuit.values[index]))) for index in sorted(parameters)),
        tuple(of_terms.get(mp.obs) or 1.0 for mp in sealed(tape).measurements) if of_terms else (),
    )


def _takes_f0(tape: QuantumScript, read: ReadTape, call: Call) -> bool:
    """Whether `f0` holds the mean of each observable. It does not for a piece of a batch."""
    if call.options.f0 is None:
        return False
    written = [id(entry.measurement) for entry in read.measurements.catalogue.written]
    if written != list(map(id, tape.measurements)):
        return False
    first = f0_rows(tape, call.options)[0][0]
    shape = result_shape(tape.measurements[0], read.circuit.batch, len(tape.wires))
    return bool(qml.math.ndim(first) == len(shape))


def f0_rows(tape: QuantumScript, options: Options) -> list[Sequence[Tensor]]:
    """`f0`, for each portion of the shots and each measurement."""
    rows = unsqueezed(options.f0, max(tape.shots.num_copies, 1))
    return [unsqueezed(row, len(tape.measurements)) for row in rows]


def _bar_to_drawing(read: ReadTape) -> str | None:
    """Why a budget may not draw this tape's circuits at random, if it may not."""
    if read.circuit.kept or read.circuit.discards_shots:
        return (
            "But under postselection each of them needs shots, as the result is a share of those "
            "that are kept."
        )
    if any(map(is_abstract, read.circuit.values)):
        return (
            "They would be drawn at random, and a compiled function would repeat one draw at every "
            "call. Raise it, or take jax.grad of a QNode with diff_method='epsr', which draws anew."
        )
    return None


def _fingerprint(read: ReadTape, place: int) -> list[Tensor]:
    """A circuit's gates, terms and values, in a form that is the same in every process."""
    numbers: dict[Wire, int] = {}

    def numbered(wires: Iterable[Wire]) -> list[int]:
        return [numbers.setdefault(wire, len(numbers)) for wire in wires]

    gates = [(gate.kind.name, numbered(gate.wires)) for gate in read.problem.gates]
    words = (dict(term.word) for term in read.problem.formulas.terms)
    terms = [(numbered(word), list(word.values())) for word in words]
    weights = [observable.weights for observable in read.problem.formulas.observables]
    return [np.array(repr((place, gates, terms, weights))), *read.circuit.values]
