"""A tape as a structure, which many tapes share, and the angles that are its own."""

from collections.abc import Mapping
from itertools import combinations
from types import SimpleNamespace
from typing import NamedTuple

import pennylane as qml
from pennylane.tape import QuantumScript
from pennylane_qiskit.converter import operation_to_qiskit
from qiskit.circuit import ClassicalRegister, ParameterVector, QuantumCircuit, QuantumRegister

from pennylane_epsr._gates.reading.instructions import Instruction, instruction_of
from pennylane_epsr._planner import Wire

from .splitting import is_estimated

Edge = tuple[int, int]


class Structure(NamedTuple):
    """A circuit without its angles. Only a circuit for the Sampler has `measured` qubits."""

    instructions: tuple[Instruction, ...]
    measured: tuple[int, ...]

    @property
    def edges(self) -> list[Edge]:
        """The pairs of qubits that a gate joins, once for each such gate."""
        gates = (gate for gate in self.instructions if gate.name != "Barrier")
        return [edge for gate in gates for edge in combinations(sorted(gate.qubits), 2)]


def structure_of(tape: QuantumScript, numbers: Mapping[Wire, int]) -> tuple[Structure, list[float]]:
    """A tape's structure, and the value of each angle in it."""
    gates, measured = tape.operations, set()
    if not all(map(is_estimated, tape.measurements)):
        with qml.QueuingManager.stop_recording():
            gates = [*gates, *tape.diagonalizing_gates]
        measured = {numbers[wire] for mp in tape.measurements for wire in mp.wires or numbers}
    instructions, angles = [], []
    for op in gates:
        instruction, values = instruction_of(op, numbers)
        if instruction is not None:
            instructions.append(instruction)
            angles += values
    if not angles:  # rows need an angle to be repeated. IBM applies an RZ at no cost.
        instructions, angles = [*instructions, Instruction("RZ", (0,), 1)], [0.0]
    return Structure(tuple(instructions), tuple(sorted(measured))), angles


def qiskit_circuit(structure: Structure, width: int) -> QuantumCircuit:
    """The circuit, with a parameter for each angle. So no transpiler can drop an angle of zero."""
    register = QuantumRegister(width)
    circuit = QuantumCircuit(register)
    size = sum(gate.angles for gate in structure.instructions)
    angles = iter(ParameterVector("angle", size))
    for gate in structure.instructions:
        if gate.name == "Barrier":  # the plugin's conversion fails on it
            circuit.barrier(*gate.qubits)
            continue
        parameters = [*gate.arrays, *(next(angles) for _ in range(gate.angles))]
        wires = qml.wires.Wires(gate.qubits)
        described = SimpleNamespace(name=gate.name, wires=wires, parameters=parameters)
        for converted in operation_to_qiskit(described, register).data:
            circuit.append(converted)
    if structure.measured:
        bits = ClassicalRegister(len(structure.measured), "bits")
        circuit.add_register(bits)
        circuit.measure(structure.measured, bits)
    return circuit
