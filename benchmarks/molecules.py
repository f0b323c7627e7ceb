"""Molecules: shots for equal variance, and wall time under shots, beside parameter-shift."""

import numpy as np
import pennylane as qml
from common import seconds, table
from problems import MOLECULES, molecule
from variances import cost, ours, plan_of, sampled_cost, tape_of, theirs, true_variances

import pennylane_epsr as pe

STOCK = qml.gradients.param_shift


def row(name):
    tape = tape_of(molecule(name))
    size, observable = len(tape.wires), tape.measurements[0].obs
    equal, weighted, own = theirs(tape), theirs(tape, shot_dist="weighted"), ours(plan_of(tape))
    of_stock, of_own = true_variances(equal, size), true_variances(own, size)
    stock, our_cost = cost(equal, of_stock), cost(own, of_own)
    aer = qml.QNode(molecule(name)[0], qml.device("qiskit.aer", wires=size), shots=10**4)
    free = aer.update(device=qml.devices.NullQubit())
    few, any_number = (pe.explain(node)(molecule(name)[1]).saving for node in (aer, free))
    return (
        name,
        len(observable.pauli_rep),
        len(equal),
        len(own),
        f"{stock / our_cost:.3g}",
        f"{stock / cost(weighted, of_stock):.3g}",
        f"{our_cost / np.sqrt(np.maximum(of_own, 0)).sum() ** 2:.3g}",
        f"{any_number / few:.3f}",
    )


def wall_times(name, device, argnum):
    circuit, x = molecule(name)
    device = qml.device(device, wires=2 * MOLECULES[name][-1], seed=0)
    nodes = [
        qml.QNode(
            circuit, device, shots=1000, diff_method=method, gradient_kwargs={"argnum": argnum}
        )
        for method in ("parameter-shift", "epsr")
    ]
    stock, own = (seconds(lambda node=node: qml.grad(node)(x), 1) for node in nodes)
    return name, f"`{device.name}`", f"{stock:.1f} s", f"{own:.1f} s", f"{own / stock:.2f}"


table(
    [
        "Molecule",
        "Terms",
        "Executions: parameter-shift",
        "epsr",
        "Saving",
        'PennyLane\'s `"weighted"`',
        "Knowing each σ would add",
        "Four shot counts cost",
    ],
    map(row, MOLECULES),
)
stock, own = (sampled_cost(method, molecule("H₂"), 1000, 600) for method in (STOCK, pe.epsr))
error = np.hypot(stock[1] / stock[0], own[1] / own[0])
print(f"Sampled, H₂ saves {stock[0] / own[0]:.2f} ± {error * stock[0] / own[0]:.2f}.\n")
table(
    ["`qml.grad` at 1000 shots", "Device", "parameter-shift", "epsr", "Ratio"],
    (
        wall_times(name, device, argnum)
        for name, argnum in [("H₄", None), ("LiH, all orbitals", list(range(0, 92, 8)))]
        for device in ("default.qubit", "lightning.qubit")
    ),
)
