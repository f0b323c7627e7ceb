"""The classical cost: building tapes, bounding bandwidths and fitting band rules."""

import tracemalloc

import numpy as np
import pennylane as qml
from common import alternating, ising, marked, seconds, sized, spread, table

import pennylane_epsr as pe

rng = np.random.default_rng(0)


def build_and_combine(method, make, size):
    ops = []
    for index, angle in enumerate(rng.normal(size=size)):
        ops += make(angle, index % 10, (index + 1) % 10)
    measurement = qml.expval(qml.prod(*map(qml.Z, range(10))))

    def run():
        tapes, combine = method(qml.tape.QuantumScript(ops, [measurement], shots=1000))
        combine(tuple(np.array(0.5) for _ in tapes))

    return run


def timings(name, make, size):
    methods = qml.gradients.param_shift, pe.epsr
    runs = [build_and_combine(method, make, sized(size, 10)) for method in methods]
    stock, ours = (seconds(run, 1) for run in runs)
    yield f"{size:,} {name}, first call", f"{stock:.2g} s", f"{stock / ours:.1f}"
    if size <= 1000:
        stock, ours = alternating(runs, 5)
        yield f"{size:,} {name}, later calls", f"{np.median(stock):.2g} s", spread(stock / ours)


def controlled(angle, a, b):
    return [qml.CRX(angle, [a, b])]


def entangled(angle, a, b):
    return [qml.RY(angle, a), qml.CNOT([a, b])]


def chain_tape(size):
    """A chain with fresh random weights, so that no cached spectrum helps."""
    terms = ising(size).operands
    evolution = qml.evolve(qml.dot(rng.uniform(0.5, 1.5, len(terms)), terms), qml.numpy.array(0.4))
    return marked(qml.tape.QuantumScript([evolution], [qml.expval(qml.Z(0))]))


def chain_cost(size):
    tapes = [chain_tape(size) for _ in range(4)]
    time = seconds(lambda: pe.epsr(tapes.pop()))
    tracemalloc.start()
    pe.epsr(tapes.pop())
    peak = tracemalloc.get_traced_memory()[1] / 2**20
    tracemalloc.stop()
    return time, peak


def replanned(name, gates, **options):
    """Rules that are chosen at each step, and solved only once."""
    measurements = [qml.expval(qml.Z(wire)) for wire in range(len(gates))]
    tape = marked(qml.tape.QuantumScript(gates, measurements, shots=1000))
    first, later = (seconds(lambda: pe.epsr(tape, **options), repeats) for repeats in (1, 3))
    return name, f"{first:.3f} s", f"{later:.3f} s"


def bandwidth(hamiltonian):
    @qml.qnode(qml.device("default.qubit"))
    def circuit(t):
        qml.evolve(hamiltonian, t)
        return qml.expval(qml.Z(0))

    return pe.explain(circuit)(0.4).rows[0].bandwidth


def ising_width(size):
    """By free fermions."""
    return 2 * np.linalg.svd(np.eye(size) + np.eye(size, k=1), compute_uv=False).sum()


def band(order, tol):
    rule = pe.band_rule(1, order, tol=tol)
    return f"{len(rule.shifts)} circuits, {rule.variance():.3f}"


build_and_combine(pe.epsr, entangled, 2)()  # loads what is imported on first use
table(
    ["Gates", "parameter-shift", "Times faster"],
    [
        *timings("`CRX`", controlled, 1000),
        *timings("`RY` and `CNOT`", entangled, 1000),
        *timings("`RY` and `CNOT`", entangled, 3000),
    ],
)
pe.band_rule(1)
short, long = chain_cost(sized(60, 4)), chain_cost(sized(600, 8))
table(
    ["Tapes for a random Ising chain", "60 qubits", "600 qubits", "Ratio"],
    [
        ["Time", f"{short[0]:.3f} s", f"{long[0]:.3f} s", f"{long[0] / short[0]:.1f}"],
        ["Peak memory", f"{short[1]:.1f} MB", f"{long[1]:.1f} MB", f"{long[1] / short[1]:.1f}"],
    ],
)
strength = qml.numpy.array(0.1)
table(
    ["Tapes whose rules are chosen at each step", "First call", "Later calls"],
    [
        replanned(
            "4 `evolve` with `max_shift=2`",
            [chain_tape(4).operations[0] for _ in range(sized(4, 1))],
            max_shift=2,
        ),
        replanned(
            "20 `AmplitudeDamping` of one trainable strength",
            [qml.AmplitudeDamping(strength, wire) for wire in range(sized(20, 2))],
        ),
    ],
)
heisenberg = qml.sum(*(P(i) @ P(i + 1) for i in range(199) for P in (qml.X, qml.Y, qml.Z)))
table(
    ["Generator", "Bandwidth over the true width"],
    [
        *(
            [f"Ising chain, {n} qubits", f"{bandwidth(ising(n)) / ising_width(n):.4f}"]
            for n in sized((10, 14, 60), (4,))
        ),
        # The Bethe ansatz gives a width of 4 ln 2 a bond for long chains; open ends add to it.
        [
            "Heisenberg chain, 200 qubits",
            f"under {bandwidth(heisenberg) / (199 * 4 * np.log(2)):.4f}",
        ],
    ],
)
table(
    ["Band rule: order", "`tol=1e-5`", "`tol=1e-10`"],
    ([order, band(order, 1e-5), band(order, 1e-10)] for order in sized((1, 2, 3, 4, 6, 8), (1,))),
)
