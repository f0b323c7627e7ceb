"""Molecules: shots for equal variance, and wall time under shots, beside parameter-shift."""

from functools import cache

import numpy as np
import pennylane as qml
from common import alternating, sized, spread, table
from problems import MOLECULES, molecule
from variances import batch_cost, cost, sampled_cost, tape_of, theirs, true_variances

import pennylane_epsr as pe

STOCK = qml.gradients.param_shift
NAMES = sized(list(MOLECULES), ["H₂"])
GROWTH = sized(1.1, 1.2)


@cache
def ours(name, max_growth):
    """The executions, and the shots for a variance of 1."""
    tape = tape_of(molecule(name))
    batch = pe.epsr(tape, max_growth=max_growth)
    return len(batch[0]), batch_cost(batch, len(tape.wires))


def row(name):
    circuit, x = molecule(name)
    tape = tape_of((circuit, x))
    size, observable = len(tape.wires), tape.measurements[0].obs
    equal, weighted = theirs(tape), theirs(tape, shot_dist="weighted")
    variances = true_variances(equal, size)
    stock, (executions, own) = cost(equal, variances), ours(name, 1)
    few, any_number = (
        pe.explain(qml.QNode(circuit, device, shots=10**4))(x).saving
        for device in (qml.device("qiskit.aer", wires=size), qml.devices.NullQubit())
    )
    return (
        name,
        len(observable.pauli_rep),
        len(equal),
        executions,
        f"{stock / own:.3g}",
        f"{stock / cost(weighted, variances):.3g}",
        f"{any_number / few:.3f}",
    )


def commuting_row(name):
    (many, default), (few, grown) = ours(name, 1), ours(name, GROWTH)
    circuit, x = molecule(name)
    node = qml.QNode(circuit, qml.devices.NullQubit(), shots=10**4)
    growth = pe.explain(node, max_growth=GROWTH)(x).growth
    return name, few, f"{many / few:.3g}", f"{default / grown:.3g}", f"{growth:.3f}"


def wall_times(name, device, argnum):
    circuit, x = molecule(name)
    device = qml.device(device, wires=2 * MOLECULES[name][-1], seed=0)
    nodes = [
        qml.QNode(
            circuit, device, shots=1000, diff_method=method, gradient_kwargs={"argnum": argnum}
        )
        for method in ("parameter-shift", "epsr")
    ]
    stock, own = alternating([lambda node=node: qml.grad(node)(x) for node in nodes])
    return name, f"`{device.name}`", f"{np.median(stock):.2g} s", spread(stock / own)


table(
    [
        "Molecule",
        "Terms",
        "Executions: parameter-shift",
        "epsr",
        "Saving",
        'PennyLane\'s `"weighted"`',
        "Four shot counts cost",
    ],
    map(row, NAMES),
)
table(
    [f"`max_growth={GROWTH}`", "Executions", "Times fewer", "Further saving", "Growth"],
    map(commuting_row, NAMES),
)
stock, own = (
    sampled_cost(method, molecule("H₂"), 1000, sized(600, 3)) for method in (STOCK, pe.epsr)
)
error = np.hypot(stock[1] / stock[0], own[1] / own[0])
print(f"Sampled, H₂ saves {stock[0] / own[0]:.2f} ± {error * stock[0] / own[0]:.2f}.\n")
timed, argnum = sized(("LiH, all orbitals", list(range(0, 92, 24))), ("H₂", None))
table(
    ["`qml.grad` at 1000 shots", "Device", "parameter-shift", "Times faster"],
    (wall_times(timed, device, argnum) for device in ("default.qubit", "lightning.qubit")),
)
