"""Which circuits run as the entries of one broadcast tape."""

import math
from collections import defaultdict
from collections.abc import Hashable, Sequence
from functools import partial
from typing import NamedTuple

import pennylane as qml
from pennylane.operation import Operator
from pennylane.ops import Adjoint, Evolution, MidMeasure
from pennylane.ops.qubit.attributes import supports_broadcasting
from pennylane.tape import QuantumScript

from pennylane_epsr._rules.checks import Integers

from ..devices.mark import is_derivative
from ..gates.batching import batch_size_of
from ..gates.exponential import Exponential
from ..gates.wrappers import is_built_in, is_plain
from ..options import Request
from ..tapes.circuit import Circuit, Move

# A stack's states take at most this many bytes, and so do its samples, unless it holds one circuit.
# Larger states leave the processor's cache, and are slower in a stack than alone.
STATE_BYTES, SAMPLE_BYTES = 2**22, 2**25

# With more bits in the shots of one circuit, sampling is all the work, and a stack only slows it.
MOST_BITS = 100_000

# Each shifted gate holds an angle for every entry, so the entries are bounded too.
MOST_ENTRIES = 4096

# A stack measures all that its circuits need: up to twice as much as one does, or this much.
FEW_COLUMNS = 16

# Gates that take one state at a time, or whose parameters are no angles to shift.
NOT_IN_STACKS = (MidMeasure, qml.Projector, qml.Snapshot, qml.pulse.ParametrizedEvolution)


class Stackable(NamedTuple):
    """A circuit, as far as stacks go: its moves, and the columns that it measures."""

    moves: Sequence[Move]
    columns: Integers


class NoStacks(NamedTuple):
    """Each circuit has a tape of its own."""


class ByGates(NamedTuple):
    """Circuits that shift the same gates share a tape, if these are among `gates`."""

    gates: frozenset[int]

    def stacks(self, circuits: Sequence[Stackable], shots: int) -> list[list[int]]:
        """The places of the circuits in each tape. They have the same bases and these shots."""
        found: dict[Hashable, list[int]] = defaultdict(list)
        for place, (moves, columns) in enumerate(circuits):
            key = tuple(move.angle for move in moves), columns.tobytes()
            found[key if moves and _can_stack(moves, self.gates) else place].append(place)
        return list(found.values())


class BySize(NamedTuple):
    """As many circuits as fit share a tape, if they shift only `gates`.

    Attributes:
        amplitudes: the numbers in one state.
        wires: the bits in one shot.
        batch: the size of the user's batch, which each circuit runs whole.
    """

    gates: frozenset[int]
    amplitudes: int
    wires: int
    batch: int

    def stacks(self, circuits: Sequence[Stackable], shots: int) -> list[list[int]]:
        most = self._most(len(circuits), shots)
        fits = [_can_stack(own.moves, self.gates) for own in circuits]
        # The gates before a stack's first shift run once, so those that start alike go together.
        order = sorted(
            (place for place, own in enumerate(fits) if own),
            key=lambda place: min((m.angle.gate for m in circuits[place].moves), default=math.inf),
        )
        widest = max(FEW_COLUMNS, 2 * max(len(own.columns) for own in circuits))
        found, measured = [[place] for place, own in enumerate(fits) if not own], set[int]()
        for count, place in enumerate(order):
            measured.update(circuits[place].columns.tolist())
            if not count or len(found[-1]) == most or len(measured) > widest:
                found.append([])
                measured = set(circuits[place].columns.tolist())
            found[-1].append(place)
        return found

    def _most(self, count: int, shots: int) -> int:
        """The circuits in one stack, if so many in all are cut evenly."""
        if self.wires * shots > MOST_BITS:
            return 1
        by_state = STATE_BYTES // (16 * self.amplitudes)
        by_samples = SAMPLE_BYTES // (8 * max(self.wires * shots, 1))
        most = min(by_state, by_samples, MOST_ENTRIES) // self.batch
        return math.ceil(count / math.ceil(count / max(most, 1)))


Stacking = NoStacks | ByGates | BySize


def stacking_of(tape: QuantumScript, circuit: Circuit, request: Request) -> Stacking:
    """How the variants of a tape's circuit are stacked."""
    choice, device = request.options.broadcast, request.target.device
    moving = {angle.gate for own in circuit.angles.values() for angle in own}
    if choice and circuit.batch is None:
        return ByGates(
            frozenset(gate for gate in moving if _broadcasts_anywhere(circuit.ops[gate]))
        )
    if choice is not None or not device.amplitudes_per_wire or _is_cached(tape, circuit, request):
        return NoStacks()
    # A shadow has one seed for all that it measures.
    has_shadow = any(isinstance(mp, qml.measurements.ShadowExpvalMP) for mp in tape.measurements)
    takes_batch = partial(_takes_batch, is_mixed=device.amplitudes_per_wire > 2)
    are_fit = (takes_batch(op) if op.batch_size else _acts_on_stack(op) for op in circuit.ops)
    if has_shadow or not all(are_fit):
        return NoStacks()
    is_open = not all(mp.wires for mp in tape.measurements)
    wires = len({*tape.wires, *(device.wires if is_open else ())})
    gates = frozenset(gate for gate in moving if takes_batch(circuit.ops[gate]))
    return BySize(gates, device.amplitudes_per_wire**wires, wires, circuit.batch or 1)


def _is_cached(tape: QuantumScript, circuit: Circuit, request: Request) -> bool:
    """In a nested derivative, PennyLane's cache merges circuits, and it sees none in a stack."""
    if circuit.is_traced or not request.target.is_nested:
        return circuit.is_traced
    # JAX also asks for the inner derivative at plain values, and nothing marks that call.
    return is_derivative(tape.shots) or qml.math.get_interface(*tape.get_parameters()) == "jax"


def _can_stack(moves: Sequence[Move], gates: frozenset[int]) -> bool:
    return all(move.scale == 1 and move.angle.gate in gates for move in moves)


def _broadcasts(op: Operator) -> bool:
    if isinstance(op, Exponential):
        return len(op.steps[0].exponent.monomials) == 1
    return isinstance(op, Evolution) or op in supports_broadcasting


def _broadcasts_anywhere(op: Operator) -> bool:
    """A device may have to decompose the gate, which this one cannot do with a batch."""
    return _broadcasts(op) and op.name != "FermionicSWAP"


def _takes_batch(op: Operator, is_mixed: bool) -> bool:
    """Whether a simulator is known to run a batch of this gate. Under `qml.ctrl`, many fail."""
    if isinstance(op, Adjoint):
        return is_plain(op.base) and _broadcasts(op.base)
    # PCPhase does not report its batch, and `default.mixed` fails on MultiRZ's eigenvalues.
    if op.name == "PCPhase" or (is_mixed and op.name == "MultiRZ"):
        return False
    return is_built_in(op) and (_broadcasts(op) or op.name == "StronglyEntanglingLayers")


def _acts_on_stack(op: Operator) -> bool:
    """Whether a gate with no batch of its own can act on many states. Some hold one unawares."""
    if is_plain(op):
        return True
    return not isinstance(op, NOT_IN_STACKS) and batch_size_of(op) is None
