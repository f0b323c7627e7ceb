"""How a device can take the variants of a circuit in stacks."""

from collections.abc import Iterable

import pennylane as qml
from pennylane.tape import QuantumScript

from pennylane_epsr._planner import ByGates, BySize, NoStacks, StackableGate, Stacking
from pennylane_epsr._planner.records import Gate, Problem

from .call import Call
from .circuit import Circuit


def stacking_of(tape: QuantumScript, circuit: Circuit, problem: Problem, call: Call) -> Stacking:
    """How the variants of a tape's circuit are stacked."""
    choice, device, gates = call.options.broadcast, call.target.device, problem.gates
    moving = {angle.gate for _, slopes in problem.angles for angle, _ in slopes}
    if call.target.cuts_stacks:
        return NoStacks()
    # PennyLane cannot differentiate a stack again, and its cache merges no circuits in one.
    if call.is_nested:
        return NoStacks()
    is_open = not all(mp.wires for mp in tape.measurements)
    wires = len({*tape.wires, *(device.wires if is_open else ())})
    amplitudes = device.amplitudes_per_wire**wires

    def stackable(positions: Iterable[int]) -> frozenset[StackableGate]:
        return frozenset(StackableGate(k, _matrix_size(gates[k])) for k in positions)

    if choice and circuit.batch is None and not circuit.discards_shots:
        portable = (k for k in moving if gates[k].kind.batching.on_any_device)
        return ByGates(stackable(portable), amplitudes)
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
    largest = max([amplitudes, *(_matrix_size(gate) for gate in gates if gate.has_batch)])
    shifted = stackable(position for position in moving if takes_batch(gates[position]))
    return BySize(shifted, largest, wires, circuit.batch or 1)


def _matrix_size(gate: Gate) -> int:
    return int(4**gate.kind.batching.matrix_wires)
