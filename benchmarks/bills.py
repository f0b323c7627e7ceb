"""The bill of one gradient at equal variance, at four providers' prices."""

import sys
import warnings
from functools import partial
from pathlib import Path

import pennylane as qml
from common import table
from problems import angles, layers, molecule, qaoa
from qiskit_ibm_runtime.fake_provider import FakeSherbrooke

import pennylane_epsr as pe

sys.path.append(str(Path(__file__).parents[1] / "hardware_tests"))
from providers import braket, ibm, ionq

warnings.simplefilter("ignore")
SHOTS = 1000

# The stand-in, its range of shots, the price of a job and of a shot, and their unit.
PROVIDERS = {
    "Rigetti": (braket, (10, 50_000), 0.30, 0.000425, "${:,.2f}"),
    "IQM Garnet": (braket, (1, 20_000), 0.30, 0.00145, "${:,.2f}"),
    "IonQ Forte": (partial(ionq, simulates=False), (100, 5000), 0.30, 0.08, "${:,.0f}"),
    "IBM": (
        partial(ibm, backend=FakeSherbrooke(), simulates=False),
        (1, 10**7),
        2,
        0.00035,
        "{:,.0f} s",
    ),
}


def rotations(x):
    for index, angle in enumerate(x[:-1]):
        qml.RY(angle, index % 2)
        qml.CNOT([index % 2, 1 - index % 2])
    qml.CRX(x[-1], [0, 1])
    return qml.expval(qml.Z(0) @ qml.Z(1))


PROBLEMS = {
    "20 RY and one CRX": ((rotations, angles(21)), 2),
    "H₂": (molecule("H₂"), 4),
    "H₄": (molecule("H₄"), 8),
    "Ising layers, 100 qubits": (layers(100), 100),
    "QAOA, 100 nodes": (qaoa(100, 1, False), 100),
}


def matched(node, x, shot_range):
    """The options and the report of a gradient that is no noisier than parameter-shift's."""
    options = {"shot_range": shot_range}
    report = pe.explain(node, **options)(x)
    stock, least = report._theirs, report.num_executions * shot_range[0]
    budget = stock.shots / report.saving
    while True:
        options["budget"] = max(round(budget), least)
        report = pe.explain(node, **options)(x)
        if (excess := report._ours.variance / stock.variance) <= 1 + 1e-9:
            return options, report
        budget = options["budget"] * max(excess, 1.005)


def cell(problem, wires, provider):
    stand_in, shot_range, per_job, per_shot, unit = provider
    circuit, x = problem
    with stand_in(wires, shot_range) as (device, ledger):
        node = qml.QNode(circuit, device, shots=SHOTS, diff_method="parameter-shift")
        options, report = matched(node, x, shot_range)
        counts = [(bill.jobs, bill.shots) for bill in (report._theirs, report._ours)]
        if wires <= 4:  # small enough to count what the plugin submits
            for index, gradient in enumerate(
                [qml.gradients.param_shift(node), pe.epsr(node, **options)]
            ):
                ledger.jobs.clear()
                gradient(x)
                counts[index] = len(ledger.jobs), sum(ledger.counts)
    stock, own = (jobs * per_job + shots * per_shot for jobs, shots in counts)
    return f"{unit.format(stock)} → {unit.format(own)} ({stock / own:.3g} x)"


table(
    ["Gradient", *PROVIDERS],
    (
        [name, *(cell(*problem, own) for own in PROVIDERS.values())]
        for name, problem in PROBLEMS.items()
    ),
)
