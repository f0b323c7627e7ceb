"""From a gate to the planner's record of it."""

from collections.abc import Sequence, Set
from dataclasses import replace
from enum import Enum, auto
from typing import NamedTuple

from pennylane.operation import Operator, StatePrepBase

from pennylane_epsr._planner import Wire
from pennylane_epsr._planner.records import (
    AngleRules,
    Batching,
    Footprint,
    Gate,
    GateKind,
    GatePart,
    Generators,
)
from pennylane_epsr._rules.checks import real_array

from ..copying.batching import batch_size_of
from ..known import cliffords_of
from ..signatures import of_prototype, signature_of
from ..wrappers import core, describe, has_integer_powers, is_built_in, is_conditional
from .agreement import decomposition_fit
from .broadcasting import batching_of
from .channels import channel_rule, strengths_of
from .cnots import cnots, inverse_cnots
from .evolutions import formula_bandwidths, may_be_approximated
from .generators import Trust, declared_frequencies, generator_trust, generators_of, needed_fit
from .grad_recipes import is_channel, recipe_of, recipe_varies, unconditional
from .letters import footprints_of
from .locality import is_local
from .parts import Part, split


class Detail(Enum):
    """How much of a gate is read. Each level holds the ones before it, and takes longer."""

    RULES = auto()
    COUNTS = auto()  # its two-qubit gates, for `max_growth`
    PARTS = auto()  # its parts and their inverses, for reverse mode


class ReadGates(NamedTuple):
    """The record of each gate, and the operators behind the `parts` of each record."""

    records: tuple[Gate, ...]
    parts: Sequence[Sequence[Operator]]


def read_gates(
    ops: Sequence[Operator],
    moving: Set[int],
    order: int,
    has_batch: bool,
    detail: Detail,
    has_exact_evolutions: bool,
    has_noisy_parts: bool,
) -> ReadGates:
    """The records of a circuit's gates.

    Args:
        ops: the gates.
        moving: the positions of those that are shifted.
        order: the highest order of a derivative in them.
        has_batch: whether any of them holds a batch.
        detail: how much to read.
        has_exact_evolutions: whether the device is known to approximate no evolution.
        has_noisy_parts: whether the device adds noise between the parts of a gate. A conditional
            gate then runs as the parts of a controlled gate, which have more frequencies.
    """
    records, parts = [], []
    for position, op in enumerate(ops):
        highest = order if position in moving else None
        record = _record(op, highest, has_batch)
        if detail is not Detail.RULES:
            record = record._replace(cnots=cnots([op]))
        if detail is Detail.PARTS:
            pieces = list(split(op))
            parts.append([piece.op for piece in pieces])
            read = [_part(piece, record, highest, has_batch) for piece in pieces]
            record = record._replace(parts=tuple(read))
        is_split = has_noisy_parts and is_conditional(op)
        if is_split or (not has_exact_evolutions and may_be_approximated(op)):
            record = _approximated(op, record)
        if position == 0 and isinstance(op, StatePrepBase):
            record = _without_matrix(record)
        records.append(record)
    return ReadGates(tuple(records), parts)


def _approximated(op: Operator, record: Gate) -> Gate:
    """The record of a gate that may run as a product formula, which its inverse would not undo."""
    kind, generators = record.kind, record.kind.generators
    if generators is not None:
        bandwidths = formula_bandwidths(op, generators)
        generators = replace(
            generators, is_trusted=False, can_merge=False, formula_bandwidths=bandwidths
        )
    parts = tuple(part._replace(inverse_cnots=None) for part in record.parts)
    return record._replace(kind=replace(kind, generators=generators), parts=parts)


def _without_matrix(record: Gate) -> Gate:
    """The record of a state at the start of a circuit, for which no matrix is built.

    A simulator copies such a state. It decomposes only a later state into gates.
    """
    batching = record.kind.batching._replace(matrix_wires=0)
    return record._replace(kind=replace(record.kind, batching=batching))


def _part(part: Part, whole: Gate, order: int | None, has_batch: bool) -> GatePart:
    gate = whole
    if part.slopes is not None:
        gate = _record(part.op, order if part.slopes else None, has_batch)
        gate = gate._replace(cnots=cnots([part.op]))
    cliffords = None if gate.has_batch else cliffords_of(part.op)  # a batch of phases must stay
    undoing = inverse_cnots(part.op) if _runs_as_decomposed(part.op) else None
    return GatePart(gate, part.slopes, cliffords, undoing)


def _runs_as_decomposed(op: Operator) -> bool:
    """Whether a gate acts as its decomposition does, so that the inverse of that undoes it.

    A device may run the matrix of a user's gate, and that matrix can differ.
    """
    if is_built_in(core(op)):
        return True
    fit = decomposition_fit(core(op))
    return fit is None or fit >= needed_fit(op)


def _record(op: Operator, order: int | None, may_have_batch: bool) -> Gate:
    """One gate's record. `order` is the highest order in it, or None if it is not shifted."""
    has_batch = may_have_batch and batch_size_of(op) is not None
    is_usual = order is None or not any(getattr(op, "grad_recipe", None) or ())
    wires = op.wires.labels
    if is_usual and (signature := signature_of(op, len(wires))) is not None:
        return Gate(of_prototype(_usual_kind, signature), wires, (), has_batch)
    kind, other_wires = _kind(op, order)
    if has_batch and op.batch_size is None:  # a batch that a gate hides cannot be repeated
        kind = replace(kind, batching=Batching())
    return Gate(kind, wires, other_wires, has_batch)


def _usual_kind(op: Operator) -> GateKind:
    return _kind(op, order=1)[0]


def _kind(op: Operator, order: int | None) -> tuple[GateKind, tuple[Wire, ...]]:
    """A gate's kind, and the wires beyond its own that its footprints name."""
    places = {wire: place for place, wire in enumerate(op.wires.labels)}

    def place(wire: Wire) -> int:
        return places.setdefault(wire, len(places))

    footprints = tuple(
        Footprint(
            tuple([(place(wire), bits) for wire, bits in footprint.letters]),
            tuple(map(place, footprint.conditions)),
            footprint.is_measurement,
        )
        for footprint in footprints_of(op)
    )
    is_shifted = order is not None and bool(op.data)
    generators = generators_of(op) if is_shifted else None
    local, batching = is_local(op), batching_of(op)
    kind = GateKind(
        name=describe(op),
        footprints=footprints,
        generators=generators,
        angles=_angle_rules(op, generators, order or 0) if is_shifted else (),
        strengths=strengths_of(unconditional(op)) if is_shifted and _is_solved(op) else None,
        is_channel=is_shifted and is_channel(op),
        is_local=local,
        has_decomposition=is_shifted and generators is None and bool(core(op).has_decomposition),
        has_wrong_generator=is_shifted and generator_trust(op) is Trust.WRONG,
        batching=batching if local else batching._replace(acts_on_stack=_is_matrix(op)),
    )
    return kind, tuple(places)[len(op.wires) :]


def _is_matrix(op: Operator) -> bool:
    return bool(op.has_matrix) and batching_of(op).acts_on_stack


def _is_solved(op: Operator) -> bool:
    """Whether this is a channel with a parameter that no recipe covers."""
    return is_channel(op) and not all(recipe_of(op, slot) for slot in range(len(op.data)))


def _angle_rules(op: Operator, generators: Generators | None, order: int) -> tuple[AngleRules, ...]:
    is_known = generators is not None and is_built_in(core(op))
    declared = declared_frequencies(op) if has_integer_powers(op) and not is_known else None

    def rules(slot: int) -> AngleRules:
        frequencies, recipe = None, recipe_of(op, slot)
        if declared is not None:
            name = f"{op.name}.parameter_frequencies"
            frequencies = tuple(real_array(name, declared[slot]).tolist())
        orders = range(1, order + 1) if is_channel(op) and not recipe else ()
        return AngleRules(
            frequencies=frequencies,
            recipe=recipe,
            does_recipe_vary=recipe is not None and recipe_varies(op, slot),
            channel_rules=tuple(channel_rule(unconditional(op), slot, k) for k in orders),
        )

    return tuple(map(rules, range(len(op.data))))
