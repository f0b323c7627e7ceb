"""From a prepared tape to the planner's record of it."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import pennylane as qml
from pennylane.measurements import ExpectationMP, MeasurementProcess
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from pennylane_epsr._devices.mark import is_derivative
from pennylane_epsr._frameworks.values import Tensor, is_abstract, is_traced, scalar
from pennylane_epsr._gates.reading.natives import is_native
from pennylane_epsr._gates.reading.record import Detail, read_gates
from pennylane_epsr._gates.reading.samplings import (
    count_samplings,
    is_diagonalised,
    read_inner_sums,
)
from pennylane_epsr._gates.reading.usable import require_finite, require_real
from pennylane_epsr._gates.rewriting.observables import for_shifted_tapes
from pennylane_epsr._planner.records import (
    Entry,
    ParameterSlopes,
    ParameterValue,
    Problem,
    Variable,
)

from .averages import ReadMeasurements, read_measurements
from .call import Call
from .circuit import Circuit
from .joined_wires import CircuitProbe, JoinedWires
from .labels import sealed, sealed_label
from .readout import require_same_readout
from .variables import with_hessian_shifts

# For a second-order entry, the second derivative of each tape parameter that has one.
Curvatures = Mapping[Entry, ParameterSlopes]


class ReadTape(NamedTuple):
    """A problem for the planner, and the operators and values behind its records.

    Attributes:
        parts: the operators of each gate's parts, where reverse mode may be used.
        max_growth: the option, as far as it holds for this tape.
        joined: what the transforms on the device add to its cones.
        is_plain: whether its plan must have parameter-shift's own circuits and shots.
    """

    tape: QuantumScript
    problem: Problem
    circuit: Circuit
    measurements: ReadMeasurements
    parts: Sequence[Sequence[Operator]]
    max_growth: float
    joined: JoinedWires
    is_plain: bool


def read_tape(
    tape: QuantumScript,
    variables: Sequence[Variable],
    entries: Sequence[Entry],
    call: Call,
    curvatures: Curvatures | None = None,
    is_plain: bool = False,
) -> ReadTape:
    """The problem of finding the partial derivatives `entries`, in these variables."""
    with qml.QueuingManager.stop_recording():
        return _read(tape, variables, entries, call, curvatures or {}, is_plain)


def _read(
    tape: QuantumScript,
    variables: Sequence[Variable],
    entries: Sequence[Entry],
    call: Call,
    curvatures: Curvatures,
    is_plain: bool,
) -> ReadTape:
    used = {index for entry in entries for index in entry}
    variables = [v if index in used else Variable() for index, v in enumerate(variables)]
    variables = with_hessian_shifts(variables, entries, call.options)
    all_slopes = *(variable.slopes for variable in variables), *curvatures.values()
    moved = {parameter for slopes in all_slopes for parameter, _ in slopes}
    require_finite(tape)
    inner, device_wires = sealed(tape), list(map(sealed_label, call.target.device.wires))
    require_real(inner)
    settings = call.rule_settings(tape.shots, is_plain)
    circuit = Circuit.of(inner, moved, call.postselection_cones(settings), device_wires)

    angles = {m: slopes for m, slopes in circuit.angles.items() if not moved.isdisjoint(m)}
    moving = {angle.gate for slopes in angles.values() for angle in slopes}
    multiplied = {index for monomial in angles if len(monomial) > 1 for index in monomial}
    # A circuit that is itself part of a derivative may have grown already.
    max_growth = 1 if is_derivative(tape.shots) else call.options.max_growth
    if max_growth > 1 and any(map(is_native, circuit.ops)):
        max_growth = 1  # a circuit of native gates may run verbatim, and then takes no other gate
    detail = _detail(max_growth, entries, call)
    order = max(map(len, entries), default=0)
    has_batch, is_exact = circuit.batch is not None, call.target.device.has_exact_evolutions
    probe = None
    if call.target.joining is not None and moving:
        shifted = sorted({angle for slopes in angles.values() for angle in slopes})
        labels = *tape.wires, *call.target.device.wires
        probe = CircuitProbe(inner, circuit, shifted, labels, call.target.joining)
    has_noisy_parts = probe is not None and probe.splits_conditionals()
    gates = read_gates(circuit.ops, moving, order, has_batch, detail, is_exact, has_noisy_parts)
    # Sampled outcomes always sum to 1, even if a gate changes the norm.
    keeps_norm = bool(tape.shots) or all(gate.kind.is_local for gate in gates.records)
    is_sampled_apart = bool(tape.shots) and call.target.device.samples_sums_apart
    is_sampled_once = is_sampled_apart and is_diagonalised(inner.measurements)
    measured = _in_safe_form(inner, circuit) if is_sampled_once else inner.measurements
    measurements = read_measurements(measured, circuit, keeps_norm, is_sampled_once)
    for place in range(len(tape.measurements)):
        require_same_readout(tape, place, measurements.parts_of(place), call.target)
    joined = JoinedWires()
    has_cones = all(gate.kind.is_local for gate in gates.records)
    if probe is not None:
        if circuit.kept:
            probe.require_quiet_outcomes()
        if has_cones and not measurements.formulas.has_open_shape:
            joined = probe.joined_wires(gates.records, measurements.formulas.supports)
            if not settings.is_indivisible and probe.has_noise_by_basis():
                settings = settings._replace(cones="off", is_indivisible=True)
    if joined.reach and settings.cones == "commuting":
        settings = settings._replace(cones="wires")
    if joined.reach and not joined.is_by_folding:
        max_growth = 1  # the longer circuits would be built from the cones of the user's gates
    samplings = None
    is_whole = settings.is_indivisible or not has_cones or measurements.formulas.has_open_shape
    if is_whole and is_sampled_apart:
        samplings = count_samplings(measurements.wholes())
    inner_sums = None
    is_as_written = is_whole and bool(measurements.catalogue.written)
    if is_sampled_apart and _has_constant_observables(circuit) and not is_as_written:
        inner_sums = read_inner_sums(inner.measurements)
    problem = Problem(
        gates=gates.records,
        angles=tuple([(monomial, tuple(slopes.items())) for monomial, slopes in angles.items()]),
        formulas=measurements.formulas,
        variables=tuple(variables),
        entries=tuple(entries),
        settings=settings,
        added_reach=joined.reach,
        curvatures=tuple(curvatures.items()),
        stated=tuple(circuit.stated.items()),
        values=tuple(_value(index, circuit.values[index]) for index in sorted(multiplied)),
        samplings=samplings,
        inner_sums=inner_sums,
    )
    return ReadTape(tape, problem, circuit, measurements, gates.parts, max_growth, joined, is_plain)


def _in_safe_form(tape: QuantumScript, circuit: Circuit) -> Sequence[MeasurementProcess]:
    """The lone measurement of a tape that a simulator diagonalises."""
    (mp,) = tape.measurements
    if not (_has_constant_observables(circuit) and isinstance(mp, ExpectationMP)):
        return tape.measurements  # its formula is made of terms
    return [for_shifted_tapes(mp)]


def _has_constant_observables(circuit: Circuit) -> bool:
    """Whether the observables have no traced coefficient, and no postselection multiplies them."""
    return not circuit.kept and max(circuit.free, default=-1) < circuit.size


def _detail(max_growth: float, entries: Sequence[Entry], call: Call) -> Detail:
    """How much of each gate must be read for this growth and these entries.

    Reverse mode needs the gates' parts. It gives only first derivatives that are not differentiated
    again.
    """
    if max_growth == 1:
        return Detail.RULES
    is_first = all(len(entry) == 1 for entry in entries) and not call.may_nest
    return Detail.PARTS if is_first else Detail.COUNTS


def _value(index: int, value: Tensor) -> ParameterValue:
    number = None if is_abstract(value) else float(scalar(value, "A coefficient").real)
    return ParameterValue(index, number, is_traced(value))
