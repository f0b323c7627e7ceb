"""One plan for every derivative of a tape: its problem, the planner's answer, and the packing."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript

from pennylane_epsr._planner import (
    BudgetClaim,
    CoefficientSizes,
    Packing,
    Plan,
    PlanCost,
    Problem,
    ShotPolicy,
    Spending,
    Wire,
    WordMeansUse,
    cost_of_plan,
    plan_problem,
    share_budget,
)

from ..circuit import Circuit
from ..devices.target import Target
from ..frameworks.trees import unsqueezed
from ..frameworks.values import Tensor, is_abstract, typical
from ..jobs.results import result_shape
from ..jobs.reversal import ReversalBuilder
from ..jobs.stacks import stacking_of
from ..options import Options, Request
from .labels import sealed
from .problems import ReadTape, read_tape
from .seeds import generator_for
from .variables import chosen_entries, tape_variables

REVERSE_UNDER_NOISE = (
    "`max_growth` lets this gradient use reverse mode, and the device is noisy. Reverse mode runs "
    "extra gates, whose noise biases the result: on noisy simulators it was 22 to 29% away from "
    "the gradient of the noisy circuit. Set max_growth=1 to avoid reverse mode."
)


@dataclass(frozen=True)
class TapePlan:
    """How some partial derivatives of a prepared tape's measurements are found."""

    request: Request
    read: ReadTape
    plan: Plan
    packing: Packing

    @property
    def tape(self) -> QuantumScript:
        return self.read.tape

    @property
    def problem(self) -> Problem:
        return self.read.problem

    @property
    def circuit(self) -> Circuit:
        return self.read.circuit

    @cached_property
    def cost(self) -> PlanCost:
        return cost_of_plan(self.plan)

    @cached_property
    def reversals(self) -> ReversalBuilder | None:
        """What builds the executions in reverse, if there are any."""
        reverse_pass = self.plan.reverse_pass
        return reverse_pass and ReversalBuilder(self.circuit, self.read.parts, reverse_pass)


def plans_of(reads: Sequence[ReadTape], request: Request) -> list[TapePlan]:
    """The plans for the tapes of one call, which share its budget."""
    pieces = min(request.target.pieces, len(reads))
    plans = [_plan(read, request, request.options.budget, pieces) for read in reads]
    if request.options.budget and len(reads) > 1:
        shares = _shares(request.options.budget, reads, plans, request.target)
        triples = zip(reads, plans, shares, strict=True)
        plans = [_plan(read, request, share) if share else plan for read, plan, share in triples]
    places = range(len(reads))
    return list(map(partial(_tape_plan, request), places, reads, plans))


def read_in_parameters(tape: QuantumScript, request: Request) -> ReadTape:
    """The problem of the derivatives in the trainable parameters of a prepared tape."""
    chosen, entries = chosen_entries(request, len(tape.trainable_params))
    return read_tape(*tape_variables(tape, chosen, request.options), entries, request)


def _plan(read: ReadTape, request: Request, budget: int | None, pieces: int = 1) -> Plan:
    tape, device = read.tape, request.target.device
    options = request.options.on_shots._replace(budget=budget)
    if read.circuit.discards_shots:  # an execution with few shots might keep none
        options = options._replace(allocation="uniform")
    samples = (read.circuit.batch or 1) * pieces
    spending = Spending(
        policy=ShotPolicy(tuple(tape.shots), samples, device, options, device.most_counts),
        sizes=_coefficient_sizes(tape, read, request),
        max_growth=read.max_growth,
        knows_unshifted=_takes_f0(tape, read, request),
        word_means=_word_means_use(read, request),
    )
    return plan_problem(read.problem, spending)


def _shares(
    budget: int, reads: Sequence[ReadTape], plans: Sequence[Plan], target: Target
) -> list[int]:
    claims = [
        BudgetClaim(plan, read.circuit.batch or 1, may_draw=_bar_to_drawing(read) is None)
        for read, plan in zip(reads, plans, strict=True)
    ]
    shares = share_budget(budget, claims)
    if sum(shares) > budget:
        target.warn_once(
            f"`budget` is {budget}, and is for all {len(reads)} tapes of this call together. The "
            f"least that gives an unbiased result is {sum(shares)} shots, so that is spent."
        )
    return shares


def _tape_plan(request: Request, place: int, read: ReadTape, plan: Plan) -> TapePlan:
    if plan.is_drawn:
        if reason := _bar_to_drawing(read):
            name = "budget" if request.options.total_shots is None else "total_shots"
            given = f"`{name}` is {getattr(request.options, name)}"
            raise ValueError(f"{given}, too few for all circuits. {reason}")
        plan = plan.redrawn(generator_for(request, partial(_fingerprint, read, place)))
    if plan.reverse_pass and request.target.device.is_noisy:
        request.target.warn_once(REVERSE_UNDER_NOISE)
    packing = plan.packed(stacking_of(read.tape, read.circuit, read.problem, request))
    return TapePlan(request, read, plan, packing)


def _word_means_use(read: ReadTape, request: Request) -> WordMeansUse:
    """When a simulator measures the bases of a circuit by `WordMeans`, all in one tape.

    Such tapes cannot be differentiated again. With noise, each tape is dear to simulate.
    """
    device = request.target.device
    footprints = (footprint for gate in read.problem.gates for footprint in gate.kind.footprints)
    if (
        not (device.takes_word_means and read.problem.settings.with_shots)
        or read.circuit.is_traced
        or read.measurements.catalogue.opaque
        or any(footprint.is_measurement for footprint in footprints)
    ):
        return WordMeansUse.NEVER
    has_noise = device.adds_gates or device.amplitudes_per_wire > 2
    if has_noise and request.options.broadcast is None:
        return WordMeansUse.ALWAYS
    return WordMeansUse.WHERE_WORDS_ARE_MANY


def _coefficient_sizes(tape: QuantumScript, read: ReadTape, request: Request) -> CoefficientSizes:
    parameters = {index for part in read.problem.formulas.parts() for index in part.monomial}
    of_terms = request.target.coefficients
    return CoefficientSizes(
        tuple((index, abs(typical(read.circuit.values[index]))) for index in sorted(parameters)),
        tuple(of_terms.get(mp.obs) or 1.0 for mp in sealed(tape).measurements) if of_terms else (),
    )


def _takes_f0(tape: QuantumScript, read: ReadTape, request: Request) -> bool:
    """Whether `f0` holds the mean of each observable. It does not for a piece of a batch."""
    if request.options.f0 is None:
        return False
    written = [id(entry.measurement) for entry in read.measurements.catalogue.written]
    if written != list(map(id, tape.measurements)):
        return False
    first = f0_rows(tape, request.options)[0][0]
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
