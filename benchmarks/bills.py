"""The bill of one gradient at equal variance, at four providers' prices."""

import sys
import warnings
from functools import partial
from pathlib import Path

import pennylane as qml
from common import sized, table
from problems import angles, entangling, layers, molecule, qaoa
from qiskit_ibm_runtime.fake_provider import FakeSherbrooke

import pennylane_epsr as pe

sys.path.append(str(Path(__file__).parents[1] / "hardware_tests"))
from providers import braket, ibm

warnings.simplefilter("ignore")
SHOTS = 1000

sherbrooke = partial(ibm, backend=FakeSherbrooke(), simulates=False, is_real=True)
IBM_TERMS = (64, 10**7), 2, 0.00035, "{:,.1f} s"  # IBM's Estimator twirls in blocks of 64 shots

# IonQ is priced as on Braket, where it has no program sets, so each circuit is a task.
# On `epsr.ibm`, parameter-shift is one job too.
# Each entry holds the stand-in, its range of shots, the prices of a job and a shot, and their unit.
PROVIDERS = {
    "Rigetti": (braket, (10, 50_000), 0.30, 0.000425, "${:,.2f}"),
    "IQM Garnet": (braket, (1, 20_000), 0.30, 0.00145, "${:,.2f}"),
    "IonQ Forte": (partial(braket, executables=None), (100, 5000), 0.30, 0.08, "${:,.0f}"),
    "IBM, `qiskit.remote`": (partial(sherbrooke, name="qiskit.remote"), *IBM_TERMS),
    "IBM, `epsr.ibm`": (partial(sherbrooke, name="epsr.ibm"), *IBM_TERMS),
}


def rotations(x):
    for index, angle in enumerate(x[:-1]):
        qml.RY(angle, index % 2)
        qml.CNOT([index % 2, 1 - index % 2])
    qml.CRX(x[-1], [0, 1])
    return qml.expval(qml.Z(0) @ qml.Z(1))


COMMUTING = {"cones": "commuting"}

# Each with its wires and its options.
PROBLEMS = {
    "20 RY and one CRX": lambda: ((rotations, angles(21)), 2, {}),
    "`StronglyEntanglingLayers`, 4 × 6, `max_growth=2`": lambda: (
        entangling(4, sized(6, 1)),
        4,
        {"max_growth": 2},
    ),
    "H₂": lambda: (molecule("H₂"), 4, {}),
    "H₄": lambda: (molecule("H₄"), 8, {}),
    "H₄, `max_growth=1.1`": lambda: (molecule("H₄"), 8, {"max_growth": 1.1}),
    "Ising layers, 100 qubits": lambda: (layers(100), 100, {}),
    'The same, `cones="commuting"`': lambda: (layers(100), 100, COMMUTING),
    "QAOA, depth 1, 100 nodes": lambda: (qaoa(100, 1, False), 100, {}),
    'That QAOA, `cones="commuting"`': lambda: (qaoa(100, 1, False), 100, COMMUTING),
}


def matched(node, x, options):
    """The options and the report of a gradient that is no noisier than parameter-shift's."""
    report = pe.explain(node, **options)(x)
    stock, least = report.baseline.total_shots, report.num_executions * options["shot_range"][0]
    budget = stock / report.saving
    while True:
        options = {**options, "budget": max(round(budget), least)}
        report = pe.explain(node, **options)(x)
        # The saving is a ratio of shots times variance, so this is the ratio of the variances.
        if (excess := stock / (report.total_shots * report.saving)) <= 1 + 1e-9:
            return options, report
        budget = options["budget"] * max(excess, 1.005)


def cell(problem, wires, given, provider):
    stand_in, shot_range, per_job, per_shot, unit = provider
    circuit, x = problem
    with stand_in(wires, shot_range) as (device, ledger):
        node = qml.QNode(circuit, device, shots=SHOTS, diff_method="parameter-shift")
        options, report = matched(node, x, {"shot_range": shot_range, **given})
        counts = [(bill.num_jobs, bill.total_shots) for bill in (report.baseline, report)]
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
        [name, *(cell(*problem(), own) for own in PROVIDERS.values())]
        for name, problem in list(PROBLEMS.items())[sized(slice(None), slice(1, 2))]
    ),
)
