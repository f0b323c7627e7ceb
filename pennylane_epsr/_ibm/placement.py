"""Transpiling each structure once, and all structures of a call onto the same physical qubits.

The two sides of a difference must meet the same noise, or that noise enters the derivative.
"""

from collections import Counter, deque
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import rustworkx
from cachetools import LRUCache
from qiskit import transpile
from qiskit.circuit import QuantumCircuit
from qiskit.exceptions import QiskitError
from qiskit.transpiler import Target

from pennylane_epsr._planner.records import USUAL_LENGTH

from .structures import Edge, Structure, qiskit_circuit

# How many placements a device remembers, and how many transpiled structures for each.
KEPT_PLACEMENTS, KEPT_TEMPLATES = 256, 1024

# With any of these settings, the user describes the hardware to the transpiler in our place.
HARDWARE_SETTINGS = ("basis_gates", "coupling_map", "target")

# Estimates of the control system's instructions for each qubit of a gate, and for starting a shot.
ONE_QUBIT_COST, TWO_QUBIT_COST, READOUT_COST, START_COST = 2, 5, 17, 70


class Template(NamedTuple):
    """A transpiled structure.

    Attributes:
        columns: the place among the structure's angles of each of the circuit's parameters.
        load: the control system's instructions for the busiest qubit, in one run of the circuit.
        length: the seconds of that run, with the reset before it and the readout after it.
    """

    circuit: QuantumCircuit
    columns: list[int]
    load: int
    length: float
    two_qubit_gates: int


@dataclass(eq=False)
class Placement:
    """Where the wires lie on the backend.

    Attributes:
        origins: the user's circuits that it was chosen for.
        layout: the physical qubit of each wire at the start, or None if all qubits are alike.
        qubits: those qubits, and any others that routing passes through.
    """

    origins: frozenset[Hashable]
    layout: list[int] | None
    qubits: frozenset[int]
    templates: LRUCache[Structure, Template] = field(
        default_factory=lambda: LRUCache(KEPT_TEMPLATES)
    )


@dataclass
class Transpiler:
    """The user's transpiler settings for one backend, and what it has transpiled so far.

    Attributes:
        calibration: a key for the backend's target at the time of those placements.
    """

    backend: Any
    settings: Mapping[str, Any]
    width: int
    placements: deque[Placement] = field(default_factory=lambda: deque(maxlen=KEPT_PLACEMENTS))
    calibration: Hashable = None

    def templates(
        self, structures: Collection[Structure], origins: frozenset[Hashable], is_derivative: bool
    ) -> dict[Structure, Template]:
        """The template of each structure of one call, whose tapes come from these circuits."""
        target = self.backend.target
        if (calibration := _calibration_of(target)) != self.calibration:
            self.placements.clear()
            self.calibration = calibration
        placement, templates = self._placement(structures, origins, is_derivative), {}
        for structure in structures:
            if structure not in placement.templates:
                circuit = self._transpiled(qiskit_circuit(structure, self.width), placement)
                placement.templates[structure] = _template(circuit, target)
            templates[structure] = placement.templates[structure]
        return templates

    def _placement(
        self, structures: Collection[Structure], origins: frozenset[Hashable], is_derivative: bool
    ) -> Placement:
        """The placement for one call. Only one that was chosen for the same circuits is reused.

        So a gradient keeps the qubits of its forward pass, even if its circuits have more gates.
        """
        edges = frozenset(edge for structure in structures for edge in structure.edges)
        newest_first = list(reversed(self.placements))
        candidates = [placement for placement in newest_first if placement.origins == origins]
        if is_derivative:  # a gradient may need only some of the circuits of its forward pass
            candidates += [placement for placement in newest_first if placement.origins > origins]
        for placement in candidates:
            if self._connects(placement, edges):
                self.placements.remove(placement)
                self.placements.append(placement)
                return placement
        largest = max(structures, key=lambda structure: len(structure.edges))
        circuit = qiskit_circuit(largest, self.width)
        transpiled = self._transpiled(circuit, None)
        placement = _placement_of(transpiled, origins)
        if self._connects(placement, edges):
            placement.templates[largest] = _template(transpiled, self.backend.target)
        else:  # the other structures join wires that the largest leaves apart
            for edge in sorted(edges):
                circuit.barrier()
                circuit.cz(*edge)
            placement = _placement_of(self._transpiled(circuit, None), origins)
        self.placements.append(placement)
        return placement

    def _connects(self, placement: Placement, edges: Collection[Edge]) -> bool:
        """Whether each of these pairs of wires can be joined within the placement's qubits."""
        coupling = self.backend.target.build_coupling_map()
        if coupling is None or placement.layout is None:
            return True
        graph = rustworkx.PyGraph()
        graph.add_nodes_from(range(self.backend.num_qubits))
        graph.add_edges_from_no_data([e for e in coupling if placement.qubits.issuperset(e)])
        parts = rustworkx.connected_components(graph)
        part_of = {qubit: number for number, part in enumerate(parts) for qubit in part}
        return all(part_of[placement.layout[a]] == part_of[placement.layout[b]] for a, b in edges)

    def _transpiled(self, circuit: QuantumCircuit, placement: Placement | None) -> QuantumCircuit:
        settings, target = dict(self.settings), self.backend.target
        if placement is not None and placement.layout is not None:
            settings["initial_layout"] = placement.layout
        is_described = any(settings.get(name) is not None for name in HARDWARE_SETTINGS)
        if not is_described and target.build_coupling_map() is not None:
            qubits = range(target.num_qubits) if placement is None else placement.qubits
            settings["target"] = _restricted(target, frozenset(qubits))
        return transpile(circuit, backend=self.backend, **settings)


def _restricted(target: Target, qubits: frozenset[int]) -> Target:
    """The target with two-qubit gates only among these qubits.

    It also lacks a native RZZ, which takes only angles from 0 to π/2, and so cannot be shifted.
    """
    timings = ("dt", "granularity", "min_length", "pulse_alignment", "acquire_alignment")
    restricted = Target(
        num_qubits=target.num_qubits,
        qubit_properties=target.qubit_properties,
        **{name: getattr(target, name) for name in timings},
    )
    for name, by_qubits in target.items():
        operation = target.operation_from_name(name)
        kept = {
            on: properties
            for on, properties in by_qubits.items()
            if on is None or len(on) < 2 or qubits.issuperset(on)
        }
        if isinstance(operation, type):  # control flow, which takes any qubits
            restricted.add_instruction(operation, name=name)
        elif kept and name != "rzz":
            restricted.add_instruction(operation, kept, name=name)
    return restricted


def _placement_of(circuit: QuantumCircuit, origins: frozenset[Hashable]) -> Placement:
    if circuit.layout is None:
        return Placement(origins, None, frozenset(range(circuit.num_qubits)))
    layout = circuit.layout.initial_index_layout(filter_ancillas=True)
    joined = (qubit for qubits in _gate_qubits(circuit) if len(qubits) > 1 for qubit in qubits)
    return Placement(origins, layout, frozenset([*layout, *joined]))


def _calibration_of(target: Target) -> Hashable:
    """A key that changes with the gates that a target has, and with their errors and durations."""
    return frozenset(
        (name, qubits, getattr(properties, "error", None), getattr(properties, "duration", None))
        for name, by_qubits in target.items()
        for qubits, properties in by_qubits.items()
    )


def _template(circuit: QuantumCircuit, target: Target) -> Template:
    loads, gates = Counter[int](), _gate_qubits(circuit)
    for qubits in gates:
        loads.update(dict.fromkeys(qubits, TWO_QUBIT_COST if len(qubits) > 1 else ONE_QUBIT_COST))
    load = max(loads.values(), default=0) + READOUT_COST + START_COST
    columns = [parameter.index for parameter in circuit.parameters]
    pairs = sum(len(qubits) > 1 for qubits in gates)
    return Template(circuit, columns, load, _length(circuit, target), pairs)


def _length(circuit: QuantumCircuit, target: Target) -> float:
    """The seconds of one shot. A backend that states no durations gets IBM's rule of thumb."""
    try:
        gates = circuit.estimate_duration(target)
    except QiskitError:
        return USUAL_LENGTH
    # The Estimator's circuits do not hold their readout yet.
    steps = ("reset",) if circuit.clbits else ("reset", "measure")
    durations = (
        [getattr(each, "duration", None) or 0.0 for each in target[name].values()]
        for name in steps
        if name in target
    )
    return float(gates + sum(map(max, durations)))


def _gate_qubits(circuit: QuantumCircuit) -> Sequence[list[int]]:
    gates = (gate for gate in circuit.data if gate.name != "barrier")
    return [[circuit.find_bit(qubit).index for qubit in gate.qubits] for gate in gates]
