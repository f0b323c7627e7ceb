"""One plan for every derivative of a tape: its problem, the planner's answer, and the packing."""

import zlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript
from scipy.sparse import issparse

from pennylane_epsr._planner import (
    CoefficientSizes,
    Device,
    Entry,
    Packing,
    Plan,
    PlanCost,
    Problem,
    ShotPolicy,
    Spending,
    Variable,
    Wire,
    cost_of_plan,
    plan_problem,
)

from ..circuit import Circuit
from ..frameworks.trees import unsqueezed
from ..frameworks.values import Tensor, concrete, is_abstract, typical
from ..jobs.results import result_shape
from ..jobs.reversal import ReversalBuilder
from ..jobs.stacks import stacking_of
from ..options import Options, Request
from .labels import sealed
from .problems import Curvatures, ReadTape, read_tape
from .variables import chosen_entries, tape_variables


@dataclass(frozen=True)
class TapePlan:
    """How some partial derivatives of a prepared tape's measurements are found."""

    tape: QuantumScript
    request: Request
    read: ReadTape
    plan: Plan
    packing: Packing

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


def make_plan(
    tape: QuantumScript,
    variables: Sequence[Variable],
    entries: Sequence[Entry],
    request: Request,
    curvatures: Curvatures | None = None,
) -> TapePlan:
    """The plan for the partial derivatives `entries` of a prepared tape, in these variables."""
    with qml.QueuingManager.stop_recording():
        read = read_tape(tape, variables, entries, request, curvatures)
    device = request.target.device
    options = request.options.on_shots
    if read.circuit.discards_shots:  # an execution with few shots might keep none
        options = options._replace(allocation="uniform")
    policy = ShotPolicy(
        shots=tuple(tape.shots),
        batch=(read.circuit.batch or 1) * request.target.pieces,
        device=device,
        options=options,
        counts=device.most_counts,
    )
    sizes = _coefficient_sizes(tape, read, request)
    takes_f0, allows_means = _takes_f0(tape, read, request), _allows_word_means(read, device)
    plan = plan_problem(
        read.problem, Spending(policy, sizes, read.max_growth, takes_f0, allows_means)
    )
    if plan.is_drawn:
        plan = plan.redrawn(_generator(read, request))
    packing = plan.packed(stacking_of(tape, read.circuit, read.problem, request))
    return TapePlan(tape, request, read, plan, packing)


def tape_plan(tape: QuantumScript, request: Request) -> TapePlan:
    """The plan for derivatives in the trainable parameters of a prepared tape."""
    chosen, entries = chosen_entries(request, len(tape.trainable_params))
    return make_plan(*tape_variables(tape, chosen, request.options), entries, request)


def _allows_word_means(read: ReadTape, device: Device) -> bool:
    """Whether a simulator may measure all bases of a circuit in one tape, by `WordMeans`.

    Such tapes cannot be differentiated again.
    """
    if not (device.is_simulator and read.problem.settings.with_shots) or read.circuit.is_traced:
        return False
    if read.measurements.catalogue.opaque:
        return False
    footprints = (footprint for gate in read.problem.gates for footprint in gate.kind.footprints)
    return not any(footprint.is_measurement for footprint in footprints)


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


def _generator(read: ReadTape, request: Request) -> np.random.Generator:
    """The random generator for drawing circuits under a small budget."""
    circuit, options = read.circuit, request.options
    name = "budget" if options.total_shots is None else "total_shots"
    given = f"`{name}` is {getattr(options, name)}"
    if circuit.kept or circuit.discards_shots:
        raise ValueError(
            f"{given}, too few for all circuits. But under postselection each of them needs shots, "
            "as the result is a share of those that are kept."
        )
    if any(map(is_abstract, circuit.values)):
        raise ValueError(
            f"{given}, so circuits are drawn at random, and a compiled function would repeat one "
            f"draw at every call. Raise `{name}`, or take jax.grad of a QNode with "
            "diff_method='epsr', which draws anew."
        )
    seed = request.target.seed if options.seed is None else options.seed
    if not isinstance(seed, int):
        return np.random.default_rng(seed)
    # With the circuit in the seed, no two steps and no two samples of a loop share a draw.
    return np.random.default_rng([seed, _fingerprint(read)])


def _fingerprint(read: ReadTape) -> int:
    """A number for a circuit's values, gates and terms that is the same in every process."""
    places: dict[Wire, int] = {}

    def numbered(wires: Iterable[Wire]) -> list[int]:
        return [places.setdefault(wire, len(places)) for wire in wires]

    gates = [(gate.kind.name, numbered(gate.wires)) for gate in read.problem.gates]
    words = (dict(term.word) for term in read.problem.formulas.terms)
    terms = [(numbered(word), list(word.values())) for word in words]
    weights = [observable.weights for observable in read.problem.formulas.observables]
    checksum = zlib.crc32(repr((gates, terms, weights)).encode())
    for value in map(concrete, read.circuit.values):
        checksum = zlib.crc32((value.data if issparse(value) else value).tobytes(), checksum)
    return checksum
