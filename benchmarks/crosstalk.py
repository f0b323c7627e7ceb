"""How far shared circuits move a gradient under noise that epsr cannot see.

Each circuit is routed onto `FakeJakartaV2`, and simulated as an exact density matrix under that
backend's noise. Crosstalk is a ZZ rotation between each qubit of a CNOT and its other neighbours.
"""

import numpy as np
import pennylane as qml
from common import sized, table
from problems import angles, layers
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import ParameterVector
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel
from qiskit_ibm_runtime.fake_provider import FakeJakartaV2
from variances import in_arguments, tape_of

import pennylane_epsr as pe

BACKEND, WIRES, CROSSTALK = FakeJakartaV2(), sized(7, 3), 0.02
SIMULATOR = AerSimulator(method="density_matrix", noise_model=NoiseModel.from_backend(BACKEND))
QISKIT_NAMES = {"Hadamard": "h", "RX": "rx", "RY": "ry", "CZ": "cz", "IsingZZ": "rzz"}


def qaoa_on_ring(size):
    edges = [(wire, (wire + 1) % size) for wire in range(size)]

    def circuit(x):
        for wire in range(size):
            qml.Hadamard(wire)
        for edge in edges:
            qml.IsingZZ(x[0], edge)
        for wire in range(size):
            qml.RX(2 * x[1], wire)
        return qml.expval(qml.sum(*(qml.Z(a) @ qml.Z(b) for a, b in edges)))

    return circuit, angles(2) / 8


def routed(tape, crosstalk):
    """The tape on the backend's qubits, with its angles as parameters. It saves its state."""
    circuit, parameters = QuantumCircuit(WIRES), iter(ParameterVector("x", tape.num_params))
    for op in tape.operations:
        getattr(circuit, QISKIT_NAMES[op.name])(*(next(parameters) for _ in op.data), *op.wires)
    compiled = transpile(circuit, BACKEND, optimization_level=1, seed_transpiler=0)
    noisy = QuantumCircuit(*compiled.qregs)
    for instruction in compiled.data:
        noisy.append(instruction)
        if crosstalk and instruction.name == "cx":
            pair = [compiled.find_bit(qubit).index for qubit in instruction.qubits]
            for qubit in pair:
                for neighbour in set(BACKEND.coupling_map.neighbors(qubit)) - set(pair):
                    noisy.rzz(crosstalk, qubit, neighbour)
    noisy.save_density_matrix(compiled.layout.final_index_layout()[::-1])
    return noisy


def noisy_gradient(batch, circuit):
    tapes, combine = batch
    results = []
    for tape in tapes:
        values = [float(value) for op in tape.operations for value in op.data]
        state = SIMULATOR.run(circuit.assign_parameters(values)).result().data()["density_matrix"]
        matrices = [qml.matrix(mp.obs, range(WIRES)) for mp in tape.measurements]
        means = tuple(np.trace(state.data @ matrix).real for matrix in matrices)
        results.append(means if len(means) > 1 else means[0])
    return np.array(combine(results))


def distance(gradient, reference):
    return f"{np.linalg.norm(gradient - reference) / np.linalg.norm(reference):.2%}"


def row(name, problem, crosstalk):
    tape, chain = tape_of(problem, None), in_arguments(pe.epsr, problem)
    circuit = routed(tape, crosstalk)
    ideal = qml.grad(qml.QNode(problem[0], qml.device("default.qubit")))(problem[1]).ravel()
    # Each angle enters the routed circuit once, so parameter-shift is exact for the noisy cost.
    stock = chain @ noisy_gradient(qml.gradients.param_shift(tape), circuit)
    shared = [
        chain @ noisy_gradient(pe.epsr(tape, cones=cones), circuit)
        for cones in ("commuting", "wires")
    ]
    from_noisy = [distance(gradient, stock) for gradient in shared]
    return name, *from_noisy, *(distance(gradient, ideal) for gradient in (*shared, stock))


table(
    [
        "Relative distance",
        'From the noisy cost\'s gradient: `"commuting"`',
        '`"wires"`',
        'From the ideal gradient: `"commuting"`',
        '`"wires"`',
        "parameter-shift",
    ],
    [
        row("Ising layers", layers(WIRES), 0),
        row("The same, with crosstalk", layers(WIRES), CROSSTALK),
        row("QAOA on a ring", qaoa_on_ring(WIRES), 0),
        row("The same, with crosstalk", qaoa_on_ring(WIRES), CROSSTALK),
    ],
)
