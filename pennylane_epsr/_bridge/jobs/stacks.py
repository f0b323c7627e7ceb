"""Which circuits run as the entries of one broadcast tape."""

import math
from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import pennylane as qml
from pennylane.tape import QuantumScript

from pennylane_epsr._planner.records.gates import Gate, Move
from pennylane_epsr._planner.records.problem import Problem
from pennylane_epsr._rules.checks import Integers

from ..devices.mark import is_derivative
from ..options import Request
from ..tapes.circuit import Circuit

# A stack's states take at most this many bytes, and so do its samples, unless it holds one circuit.
# Larger states leave the processor's cache, and are slower in a stack than alone.
STATE_BYTES, SAMPLE_BYTES = 2**22, 2**25

# With more bits in the shots of one circuit, sampling is all the work, and a stack only slows it.
MOST_BITS = 100_000

# Each shifted gate holds an angle for every entry, so the entries are bounded too.
MOST_ENTRIES = 4096

# A stack measures all that its circuits need: up to twice as much as one does, or this much.
FEW_COLUMNS = 16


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
        stacks: dict[Hashable, list[int]] = defaultdict(list)
        for place, circuit in enumerate(circuits):
            key = tuple(move.angle for move in circuit.moves), circuit.columns.tobytes()
            is_stacked = circuit.moves and _can_stack(circuit.moves, self.gates)
            stacks[key if is_stacked else place].append(place)
        return list(stacks.values())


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
        fits = [_can_stack(circuit.moves, self.gates) for circuit in circuits]
        # The gates before a stack's first shift run once, so those that start alike go together.
        order = sorted(
            (place for place, does_fit in enumerate(fits) if does_fit),
            key=lambda place: min((m.angle.gate for m in circuits[place].moves), default=math.inf),
        )
        widest = max(FEW_COLUMNS, 2 * max(len(circuit.columns) for circuit in circuits))
        stacks, measured = (
            [[place] for place, does_fit in enumerate(fits) if not does_fit],
            set[int](),
        )
        for count, place in enumerate(order):
            measured.update(circuits[place].columns.tolist())
            if not count or len(stacks[-1]) == most or len(measured) > widest:
                stacks.append([])
                measured = set(circuits[place].columns.tolist())
            stacks[-1].append(place)
        return stacks

    def _most(self, count: int, shots: int) -> int:
        """The circuits in one stack, if so many in all are cut evenly."""
        if self.wires * shots > MOST_BITS:
            return 1
        by_state = STATE_BYTES // (16 * self.amplitudes)
        by_samples = SAMPLE_BYTES // (8 * max(self.wires * shots, 1))
        most = min(by_state, by_samples, MOST_ENTRIES) // self.batch
        return math.ceil(count / math.ceil(count / max(most, 1)))


Stacking = NoStacks | ByGates | BySize


def stacking_of(
    tape: QuantumScript, circuit: Circuit, problem: Problem, request: Request
) -> Stacking:
    """How the variants of a tape's circuit are stacked."""
    choice, device, gates = request.options.broadcast, request.target.device, problem.gates
    moving = {angle.gate for _, slopes in problem.angles for angle, _ in slopes}
    if request.target.is_nested and _is_in_nested_derivative(tape, circuit):
        return NoStacks()
    if choice and circuit.batch is None and not circuit.discards_shots:
        return ByGates(frozenset(k for k in moving if gates[k].kind.batching.on_any_device))
    if choice is not None or not device.amplitudes_per_wire or circuit.is_traced:
        return NoStacks()

    def takes_batch(gate: Gate) -> bool:
        batching, is_mixed = gate.kind.batching, device.amplitudes_per_wire > 2
        return batching.on_density_matrices if is_mixed else batching.on_state_vectors

    def fits(gate: Gate) -> bool:
        return takes_batch(gate) if gate.has_batch else gate.kind.batching.acts_on_stack

    # A shadow has one seed for all that it measures.
    has_shadow = any(isinstance(mp, qml.measurements.ShadowExpvalMP) for mp in tape.measurements)
    if has_shadow or not all(map(fits, gates)):
        return NoStacks()
    is_open = not all(mp.wires for mp in tape.measurements)
    wires = len({*tape.wires, *(device.wires if is_open else ())})
    stackable = frozenset(position for position in moving if takes_batch(gates[position]))
    return BySize(stackable, device.amplitudes_per_wire**wires, wires, circuit.batch or 1)


def _is_in_nested_derivative(tape: QuantumScript, circuit: Circuit) -> bool:
    """PennyLane cannot differentiate a stack again, and its cache merges no circuits in one."""
    if circuit.is_traced or is_derivative(tape.shots):
        return True
    # JAX also asks for the inner derivative at plain values, and nothing marks that call.
    return bool(qml.math.get_interface(*tape.get_parameters()) == "jax")


def _can_stack(moves: Sequence[Move], gates: frozenset[int]) -> bool:
    return all(move.scale == 1 and move.angle.gate in gates for move in moves)
