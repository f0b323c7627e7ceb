"""Circuits, shots and wall time for large generators, beside parameter-shift and Hadamard tests."""

import warnings
from functools import partial

import networkx
import numpy as np
import pennylane as qml
from common import (
    DEVICE,
    alternating,
    complete_graph,
    cost,
    embedded,
    ising,
    marked,
    seconds,
    sized,
    spread,
    table,
)

import pennylane_epsr as pe

warnings.simplefilter("ignore")  # parameter-shift warns that its linear systems are singular

MAX_CUT = qml.qaoa.maxcut(networkx.complete_graph(6))[0]
EDGES, WEIGHTS = complete_graph(10)
WEIGHTED = qml.dot(WEIGHTS, [qml.Z(a) @ qml.Z(b) for a, b in EDGES])
CASES = {
    "`evolve`, 2-qubit Ising chain": (lambda t: qml.evolve(ising(2), t), 2),
    "`evolve`, 5-qubit Ising chain": (lambda t: qml.evolve(ising(5), t), 5),
    "`evolve`, 6-qubit Ising chain": (lambda t: qml.evolve(ising(6), t), 6),
    "QAOA cost layer, MaxCut on K6": (lambda t: qml.qaoa.cost_layer(t, MAX_CUT), 6),
    "QAOA cost layer, weighted K10": (lambda t: qml.qaoa.cost_layer(t, WEIGHTED), 10),
    "`ApproxTimeEvolution`, 6 qubits, 5 steps": (
        lambda t: qml.ApproxTimeEvolution(ising(6, 0.7), t, 5),
        6,
    ),
}


def hadamard(tape):
    return qml.gradients.hadamard_grad(tape, aux_wire="ancilla", mode="standard")


def through_chain_rule(method, gate, size):
    """The method's batch for d/dt. PennyLane's methods return a derivative for each inner gate."""
    expand = qml.gradients.param_shift.expand_transform

    def angles(t):
        return np.array(
            expand(embedded(lambda _: gate(qml.numpy.array(t)), size))[0][0].get_parameters()
        )

    tapes, combine = method(embedded(gate, size))
    slopes = np.ones(1) if method is pe.epsr else angles(1.0) - angles(0.0)
    return tapes, lambda results: slopes @ np.ravel(combine(results))


def row(name, gate, size):
    methods = (qml.gradients.param_shift, pe.epsr, hadamard)
    batches = [through_chain_rule(method, gate, size) for method in methods]
    theirs, ours, ancilla = map(cost, batches)
    return (
        name,
        *(len(tapes) for tapes, _ in batches),
        f"{theirs / ours:.3g}",
        f"{ancilla / ours:.3g}",
    )


def coefficient_circuits(diff_method):
    @qml.qnode(DEVICE, diff_method=diff_method)
    def circuit(c):
        qml.exp(qml.dot([c, 0.9], [qml.X(0), qml.Z(0)]), -0.8j)
        return qml.expval(qml.Z(0))

    try:
        with qml.Tracker(DEVICE) as tracker:
            qml.grad(circuit)(qml.numpy.array(0.4))
    except IndexError:
        return "IndexError"
    return tracker.totals["executions"] - 1


def evolution_gradient(method):
    ops = [qml.evolve(ising(sized(6, 2)), qml.numpy.array(0.4))]
    tapes, combine = method(marked(qml.tape.QuantumScript(ops, [qml.expval(qml.Z(0))])))
    return combine(qml.execute(tapes, DEVICE))


def wall_times():
    runs = [partial(evolution_gradient, own) for own in (qml.gradients.param_shift, pe.epsr)]
    stock, ours = (seconds(run, 1) for run in runs)
    yield "First call", f"{stock:.2g} s", f"{stock / ours:.0f}"
    stock, ours = alternating(runs)
    yield "Later calls", f"{np.median(stock):.2g} s", spread(stock / ours)
    yield "Result, and epsr's", *(f"{run():.9f}" for run in runs)


# These are timed before anything else can leave their rules in a cache.
WALL_TIMES = list(wall_times())
table(
    [
        "Parameter",
        "Circuits: parameter-shift",
        "epsr",
        "hadamard",
        "Saving over parameter-shift",
        "over hadamard",
    ],
    (row(name, *case) for name, case in list(CASES.items())[: sized(None, 1)]),
)
table(["6-qubit `evolve`, no shots", "parameter-shift", "Times faster"], WALL_TIMES)
table(
    ["Parameter", "Circuits: parameter-shift", "epsr"],
    [["A coefficient inside `qml.exp`", *map(coefficient_circuits, ["parameter-shift", "epsr"])]],
)
