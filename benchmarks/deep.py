"""Deep circuits with one output: reverse mode's executions, shots and planning, and its noise."""

from functools import partial

import numpy as np
import pennylane as qml
from common import seconds, sized, table
from problems import angles, entangling
from variances import batch_cost, tape_of

import pennylane_epsr as pe

METHODS = [
    qml.gradients.param_shift,
    pe.epsr,
    partial(qml.gradients.hadamard_grad, mode="reversed-direct"),
    partial(pe.epsr, max_growth=2),
]


def basic(weights):
    qml.BasicEntanglerLayers(weights, range(10))
    return qml.expval(qml.Z(0))


def parity(weights):
    for layer in weights:
        for wire, (tilt, turn) in enumerate(layer):
            qml.RY(tilt, wire)
            qml.RZ(turn, wire)
        for wire in range(9):
            qml.CNOT([wire, wire + 1])
    return qml.expval(qml.prod(*map(qml.Z, range(10))))


def report_of(problem, **options):
    circuit, x = problem
    return pe.explain(qml.QNode(circuit, qml.devices.NullQubit(), shots=1000), **options)(x)


def row(name, problem):
    tape = tape_of(problem)
    batches = [method(tape) for method in METHODS]
    stock, *costs = (batch_cost(batch, len(tape.wires)) for batch in batches)
    pairs = zip(batches[1:], costs, strict=True)
    cells = (f"{len(tapes)}, {stock / cost:.3g}" for (tapes, _), cost in pairs)
    return name, len(batches[0][0]), *cells, f"{report_of(problem, max_growth=2).growth:.2f}"


def model_row(name, problem):
    reports = [report_of(problem, max_growth=limit) for limit in (1, 2)]
    stock = reports[0].baseline.num_executions
    default, grown = (f"{own.num_executions}, {own.saving:.3g}" for own in reports)
    return name, stock, default, "", grown, f"{reports[1].growth:.2f}"


def rows():
    for size, depth in sized([(4, 6), (8, 4), (12, 6)], [(2, 2)]):
        yield row(f"`StronglyEntanglingLayers`, {size} × {depth}", entangling(size, depth))
    yield row("`BasicEntanglerLayers`, 10 × 6", (basic, angles(sized(6, 1), 10)))
    yield row("RY, RZ and CNOT, parity, 10 × 4", (parity, angles(sized(4, 1), 10, 2)))
    large = entangling(*sized((100, 10), (4, 2)))
    yield model_row("`StronglyEntanglingLayers`, 100 × 10, model variance", large)


def planning(size, depth):
    tape = tape_of(entangling(size, depth), 1000)
    first, later = (seconds(lambda: pe.epsr(tape, max_growth=2), 1) for _ in range(2))
    return f"{size} × {depth}", f"{first:.2f} s", f"{later:.2f} s"


def on_each(channel, strength):
    return lambda wires: [channel(strength, wire) for wire in wires]


def coherent(angle):
    return lambda wires: [qml.IsingZZ(angle, wires)]


def twirled(angle):
    return lambda wires: [qml.PauliError("ZZ", np.sin(angle / 2) ** 2, wires)]


NOISES = {
    "Depolarising, 1%": [on_each(qml.DepolarizingChannel, 0.01)],
    "Depolarising, 3%": [on_each(qml.DepolarizingChannel, 0.03)],
    "Amplitude damping, 1%": [on_each(qml.AmplitudeDamping, 0.01)],
    "Coherent ZZ, 0.05": [coherent(0.05)],
    "Coherent ZZ, 0.1": [coherent(0.1)],
    "Coherent ZZ, 0.1, twirled": [twirled(0.1)],
    "Depolarising, 2%, and coherent ZZ, 0.05": [
        on_each(qml.DepolarizingChannel, 0.02),
        coherent(0.05),
    ],
}


def with_noise(tape, errors):
    """The tape, with these errors after each CNOT."""
    gates = []
    for op in tape.operations:
        gates += [op, *(gate for own in errors if op.name == "CNOT" for gate in own(op.wires))]
    return tape.copy(operations=gates)


def under_noise(problem, errors):
    """The cosine and the ratio of lengths between reverse mode and the noisy cost's gradient."""
    (circuit, x), device = problem, qml.device("default.mixed")

    def cost(x):
        tape = qml.tape.make_qscript(circuit)(x)
        rotations = qml.tape.QuantumScript(tape[0].decomposition(), tape.measurements)
        return qml.execute([with_noise(rotations, errors)], device, "backprop")[0]

    true = qml.grad(cost)(x).ravel()
    tapes, combine = pe.epsr(tape_of(problem, None), max_growth=2)
    found = np.array(combine(qml.execute([with_noise(own, errors) for own in tapes], device)))
    lengths = np.linalg.norm(found), np.linalg.norm(true)
    return f"{found @ true / np.prod(lengths):.3f}", f"{lengths[0] / lengths[1]:.2f}"


# These are timed before anything else can leave their plans in the cache.
pe.epsr(tape_of(entangling(2, 1)), max_growth=2)  # loads what is imported on first use
PLANNINGS = [planning(*shape) for shape in sized([(100, 10), (100, 20), (200, 10)], [(4, 2)])]
table(
    ["Executions, saving", "parameter-shift", "epsr", "`hadamard`", "`max_growth=2`", "Growth"],
    rows(),
)
table(["Building the tapes, qubits × layers", "First call", "Later calls"], PLANNINGS)
PROBLEMS = [entangling(*shape) for shape in sized([(4, 6), (6, 6)], [(2, 1)] * 2)]
table(
    ["Noise after each CNOT", "4 × 6: cosine", "length", "6 × 6: cosine", "length"],
    (
        [name, *(cell for own in PROBLEMS for cell in under_noise(own, errors))]
        for name, errors in NOISES.items()
    ),
)
