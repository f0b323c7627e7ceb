"""One plan for every derivative of a tape: circuit, demand, schedule and jobs, in order."""

import zlib
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pennylane as qml
from pennylane.measurements import MeasurementProcess
from pennylane.ops import MidMeasure
from pennylane.tape import QuantumScript

from pennylane_epsr._planner.caching import remembered
from pennylane_epsr._planner.calculus.chain import Curvatures, Problem
from pennylane_epsr._planner.calculus.demand import Demand
from pennylane_epsr._planner.calculus.expansion import Expansion, expand
from pennylane_epsr._planner.calculus.formulas import Formulas
from pennylane_epsr._planner.calculus.jets import Entry
from pennylane_epsr._planner.calculus.noise import NoiseWeights, noise_weights
from pennylane_epsr._planner.calculus.sizes import scales
from pennylane_epsr._planner.calculus.unshifted import WithoutUnshifted, without_unshifted
from pennylane_epsr._planner.growth import allowance_of, cheapest_layout
from pennylane_epsr._planner.schedule.bases import find_bases
from pennylane_epsr._planner.schedule.policy import ShotPolicy
from pennylane_epsr._planner.schedule.schedule import Schedule, schedule

from ..frameworks.trees import unbared
from ..frameworks.values import Tensor, concrete, is_abstract
from ..jobs.packing import MANY_BASES, PACKED_COUNTS, Packing, pack
from ..jobs.reversal import ReversalBuilder
from ..jobs.stacks import stacking_of
from ..options import Options, Request
from .circuit import Circuit
from .outline import outline
from .variables import Variable, chosen_entries, tape_variables, with_hessian_shifts


@dataclass(frozen=True)
class Plan:
    """How some partial derivatives of a prepared tape's measurements are found."""

    tape: QuantumScript
    request: Request
    problem: Problem
    expansion: Expansion
    given: WithoutUnshifted | None
    noise: NoiseWeights
    reversals: ReversalBuilder
    packing: Packing

    @property
    def schedule(self) -> Schedule:
        return self.packing.schedule


def make_plan(
    tape: QuantumScript,
    variables: Sequence[Variable],
    entries: Sequence[Entry],
    request: Request,
    curvatures: Curvatures | None = None,
) -> Plan:
    """The plan for the partial derivatives `entries` of a prepared tape, in these variables."""
    with qml.QueuingManager.stop_recording():
        problem = problem_of(tape, variables, entries, request, curvatures)
        key = _key(problem, request)
        expansion = remembered(key, lambda: expand(problem, request))
        circuit, formulas = problem.circuit, problem.formulas
        given = without_unshifted(expansion.demand) if _takes_f0(tape, formulas, request) else None
        known = request.target.coefficients
        coefficients = [known.get(mp.obs) or 1.0 for mp in tape.measurements] if known else []
        sizes = scales(formulas, circuit.values, coefficients)
        noise = noise_weights(expansion, sizes, formulas.is_linear)

        limit, anatomy = allowance_of(problem, tape.shots, request)
        reversals = ReversalBuilder(circuit, anatomy, expansion.demand.terms, request.cones)
        policy, by_means = _spend(tape, problem, expansion.demand, request)
        stacking = stacking_of(tape, circuit, request)

        def packed() -> Packing:
            demand, rng = (given or expansion).demand, partial(_generator, circuit, request.options)
            layout = cheapest_layout(
                problem, demand, expansion, noise, policy, limit, request.cones
            )
            return pack(schedule(layout, noise, policy, rng), by_means, stacking)

        # Trainable coefficients weigh the shots anew at each step, over a layout that is kept.
        is_weighed = bool(known) or any(part.monomial for part in formulas.parts())
        rest = policy.shots, policy.batch, by_means, stacking, limit
        key = None if key is None or given or is_weighed else (key, rest)
        packing = remembered(key, packed, is_kept=lambda own: not own.schedule.is_drawn)
    return Plan(tape, request, problem, expansion, given, noise, reversals, packing)


def tape_plan(tape: QuantumScript, request: Request) -> Plan:
    """The plan for derivatives in the trainable parameters of a prepared tape."""
    chosen, entries = chosen_entries(request, len(tape.trainable_params))
    return make_plan(*tape_variables(tape, chosen, request.options), entries, request)


def problem_of(
    tape: QuantumScript,
    variables: Sequence[Variable],
    entries: Sequence[Entry],
    request: Request,
    curvatures: Curvatures | None = None,
) -> Problem:
    """The circuit and the formulas of a prepared tape, with what is asked of them."""
    curvatures = curvatures or {}
    used = {index for entry in entries for index in entry}
    variables = [own if index in used else Variable({}) for index, own in enumerate(variables)]
    variables = with_hessian_shifts(variables, entries, request.options)
    moved = {i for slopes in (*(v.slopes for v in variables), *curvatures.values()) for i in slopes}
    circuit = Circuit.of(tape, moved, request.target.device.wires)
    formulas = Formulas.of(tape.measurements, circuit)
    return Problem(circuit, formulas, variables, entries, curvatures, bool(tape.shots))


def _key(problem: Problem, request: Request) -> Hashable | None:
    """All that a plan depends on but for its shots. None if that includes a parameter's value.

    Rules that the user has constrained are made anew too, as they may come with a warning.
    """
    circuit, formulas, variables, entries, curvatures, with_shots = problem
    options = request.options
    is_automatic = all(own.choices.is_automatic for own in variables) and not options.max_shift
    if curvatures or not is_automatic or (gates := outline(circuit)) is None:
        return None
    slopes = tuple([(own.choices.is_argument, *own.slopes.items()) for own in variables])
    asked = slopes, tuple(entries), with_shots
    return gates, formulas.outline, asked, options.outline, request.target.device


def _spend(
    tape: QuantumScript, problem: Problem, demand: Demand, request: Request
) -> tuple[ShotPolicy, bool]:
    """What may be spent, and whether a simulator measures all bases of a circuit in one tape."""
    circuit, device = problem.circuit, request.target.device
    # Tapes that measure by `WordMeans` cannot be differentiated again.
    by_means = (
        device.is_simulator
        and problem.with_shots
        and not (demand.is_indivisible or problem.formulas.catalogue.opaque or circuit.is_traced)
        and find_bases(demand.terms, device.joins_outcomes).groups > MANY_BASES
        and not any(isinstance(op, MidMeasure) for op in circuit.ops)
    )
    batch = (circuit.batch or 1) * request.target.pieces
    counts = device.most_counts or (PACKED_COUNTS if by_means else None)
    return ShotPolicy(tuple(tape.shots), batch, request.options, device, counts), by_means


def _takes_f0(tape: QuantumScript, formulas: Formulas, request: Request) -> bool:
    """Whether `f0` holds the mean of each observable. It does not for a piece of a batch."""
    written = [id(own.measurement) for own in formulas.catalogue.written]
    if request.options.f0 is None or written != list(map(id, tape.measurements)):
        return False
    first = f0_rows(tape, request.options)[0][0]
    return bool(
        qml.math.ndim(first) == len(result_shape(tape, tape.batch_size, tape.measurements[0]))
    )


def f0_rows(tape: QuantumScript, options: Options) -> list[Sequence[Tensor]]:
    """`f0`, for each portion of the shots and each measurement."""
    rows = unbared(options.f0, max(tape.shots.num_copies, 1))
    return [unbared(row, len(tape.measurements)) for row in rows]


def result_shape(tape: QuantumScript, batch: int | None, mp: MeasurementProcess) -> tuple[int, ...]:
    """The shape of a measurement's result, as far as the tape shows it."""
    return ((batch,) if batch else ()) + tuple(mp.shape(1, len(mp.wires or tape.wires)))


def _generator(circuit: Circuit, options: Options) -> np.random.Generator:
    """The random generator for drawing circuits under a small budget."""
    name = "budget" if options.total_shots is None else "total_shots"
    given = f"`{name}` is {getattr(options, name)}"
    if circuit.flags:
        raise ValueError(
            f"{given}, too few for all circuits. But under postselection each of them needs shots, "
            "as the result is a quotient."
        )
    values = [circuit.values[index] for index in sorted(circuit.free)]
    if any(map(is_abstract, values)):
        raise ValueError(
            f"{given}, so circuits are drawn at random, and a compiled function would repeat one "
            f"draw at every call. Raise `{name}`, or take jax.grad of a QNode with "
            "diff_method='epsr', which draws anew."
        )
    if not isinstance(options.seed, int):
        return np.random.default_rng(options.seed)
    # With the parameters in the seed, a training loop does not draw the same circuits forever.
    known = b"".join(concrete(value).tobytes() for value in values)
    return np.random.default_rng([options.seed, zlib.crc32(known)])
