"""`budget="match"`: the shots on the device and the true noise, beside parameter-shift's."""

from contextlib import contextmanager
from unittest import mock

import numpy as np
import pennylane as qml
from common import sized, table
from pennylane.devices.qubit import sampling
from problems import entangling, molecule
from variances import batch_cost, cost, tape_of, theirs, true_variances

import pennylane_epsr as pe

SHOTS, SEEDS, STOCK = 1000, sized(12, 2), "parameter-shift"


@contextmanager
def samples_drawn():
    """The shots of each basis that `default.qubit` really samples. `qml.Tracker` miscounts them."""
    drawn, sample = [], sampling.sample_state

    def counting(state, shots, is_state_batched=False, **options):
        drawn.append(shots * (len(state) if is_state_batched else 1))
        return sample(state, shots, is_state_batched, **options)

    with mock.patch.object(sampling, "sample_state", counting):
        yield drawn


def qnode(circuit, method, options, seed=0):
    device = qml.device("default.qubit", seed=seed)
    options = {} if method == STOCK else options
    return qml.QNode(circuit, device, diff_method=method, shots=SHOTS, gradient_kwargs=options)


def gradient_shots(problem, method, options):
    circuit, x = problem
    node = qnode(circuit, method, options)
    with samples_drawn() as forward:
        node(x)
    with samples_drawn() as both:
        qml.grad(node)(x)
    return sum(both) - sum(forward)


def gradient_row(name, problem, max_growth):
    """The noise is that of a bare tape's plan, whose tapes have one basis each."""
    options = {"budget": "match", "max_growth": max_growth}
    stock, own = (gradient_shots(problem, method, options) for method in (STOCK, "epsr"))
    tape = tape_of(problem, SHOTS)
    size, executions, batch = len(tape.wires), theirs(tape), pe.epsr(tape, **options)
    bare = sum(shifted.shots.total_shots for shifted in batch[0])
    stock_variance = cost(executions, true_variances(executions, size)) / stock
    noise = np.sqrt(batch_cost(batch, size) / bare / stock_variance)
    ratios = f"{stock / own:.2f}", f"{stock / bare:.2f}", f"{noise:.2f}"
    return name, max_growth, f"{stock:,}", f"{own:,}", *ratios


def adapt(name, electrons, method, options, seed):
    """The shots of two rounds of ADAPT, and how far above the ground state they end."""
    tape = tape_of(molecule(name))
    hamiltonian, size = tape.measurements[0].obs, len(tape.wires)
    singles, doubles = qml.qchem.excitations(electrons, size)
    pool = [qml.DoubleExcitation(0.0, wires) for wires in doubles]
    pool += [qml.SingleExcitation(0.0, wires) for wires in singles]

    def circuit():
        qml.BasisState(qml.qchem.hf_state(electrons, size), range(size))
        return qml.expval(hamiltonian)

    node, optimiser = qnode(circuit, method, options, seed), qml.AdaptiveOptimizer(sized(10, 1))
    with samples_drawn() as drawn:
        for _ in range(sized(2, 1)):
            node, _, _ = optimiser.step_and_cost(node, pool, drain_pool=True)
    states = [state for state in range(2**size) if state.bit_count() == electrons]
    ground = np.linalg.eigvalsh(qml.matrix(hamiltonian, range(size))[np.ix_(states, states)])[0]
    return sum(drawn), qml.set_shots(node, None)() - ground


def adapt_rows(name):
    methods = {
        STOCK: (STOCK, {}),
        "epsr": ("epsr", {}),
        '`budget="match"`': ("epsr", {"budget": "match"}),
        "The same, with `max_growth=1.1`": ("epsr", {"budget": "match", "max_growth": 1.1}),
    }
    stock = None
    for title, (method, options) in methods.items():
        runs = [adapt(name, 2, method, options, seed) for seed in range(SEEDS)]
        shots, errors = np.transpose(runs)
        stock = stock or shots.mean()
        error = f"{1e3 * errors.mean():.2f} ± {1e3 * errors.std(ddof=1) / np.sqrt(SEEDS):.2f}"
        yield title, f"{shots.mean():,.0f}", f"{stock / shots.mean():.1f}", error


cases = [
    ("H₂", molecule("H₂"), 1),
    *sized([("H₃⁺", molecule("H₃⁺"), growth) for growth in (1, 1.1)], []),
    ("4 qubits × 6 layers", entangling(4, sized(6, 2)), 2),
]
table(
    [
        "One gradient",
        "`max_growth`",
        "Shots: parameter-shift",
        "epsr",
        "Times fewer",
        "On a bare tape",
        "True noise over parameter-shift's",
    ],
    (gradient_row(*case) for case in cases),
)
table(
    ["Two rounds of ADAPT", "Shots", "Times fewer", "Final error, mHa"],
    adapt_rows(sized("H₃⁺", "H₂")),
)
