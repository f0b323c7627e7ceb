"""Wide, shallow circuits: executions and shots beside parameter-shift and SPSA."""

from collections import Counter

import numpy as np
import pennylane as qml
from common import ising, sized, table
from problems import entangling, heisenberg, layers, qaoa
from variances import (
    batch_cost,
    cost,
    in_arguments,
    model_variances,
    sampled_cost,
    tape_of,
    theirs,
    true_variances,
)

import pennylane_epsr as pe

STOCK = qml.gradients.param_shift
SMALL, MIDDLE, LARGE, HUGE = sized((12, 60, 100, 1000), (4, 4, 6, 8))
CONES = ("wires", "commuting")  # the defaults on hardware and on a simulator without noise
SPSA = {"h": 0.1, "num_directions": 10}


def lower_bound(tape, tapes):
    """In each basis, the shifts in one term's cone all need circuits of their own."""
    reads = Counter(word for own in tapes for mp in own.measurements for word in mp.obs.pauli_rep)
    groups, _ = qml.transforms.split_non_commuting(tape, "qwc")
    return sum(
        max(reads[word] for mp in group.measurements for word in mp.obs.pauli_rep)
        for group in groups
    )


def row(name, problem, qubits=None, has_chain=False):
    """With `qubits`, the variances are the true ones."""
    tape = tape_of(problem)
    chains = [in_arguments(method, problem) if has_chain else None for method in (STOCK, pe.epsr)]
    stock, batches = theirs(tape, chains[0]), [pe.epsr(tape, cones=cones) for cones in CONES]
    variances = true_variances(stock, qubits) if qubits else model_variances(stock)
    savings = [cost(stock, variances) / batch_cost(batch, qubits, chains[1]) for batch in batches]
    return name, len(stock), *executions(tape, batches), *(f"{saving:.4g}" for saving in savings)


def executions(tape, batches):
    """Those under each setting of `cones`, and the lower bound under the last setting."""
    return *(len(tapes) for tapes, _ in batches), lower_bound(tape, batches[-1][0])


def in_light_cone(operations, word):
    """The gates that wires connect to a word. This knows nothing of the package's cones."""
    wires, kept = set(word.wires), []
    for op in reversed(operations):
        if not wires.isdisjoint(op.wires):
            wires.update(op.wires)
            kept.append(op)
    return kept[::-1]


def exact_gradient(problem):
    """Term by term, by backpropagation through the term's light cone."""
    tape, device = tape_of(problem, None), qml.device("default.qubit")
    places = {id(op): k for k, op in enumerate(op for op in tape.operations if op.data)}
    gradient = np.zeros(len(places))
    for weight, word in zip(*tape.measurements[0].obs.terms(), strict=True):
        gates = in_light_cone(tape.operations, word)
        part = qml.tape.QuantumScript(gates, [qml.expval(word)])

        def value(x, part=part):
            moved = part.bind_new_parameters(list(x), range(len(x)))
            return qml.execute([moved], device, "backprop")[0]

        own = [places[id(op)] for op in gates if op.data]
        gradient[own] += weight * qml.grad(value)(qml.numpy.array(part.get_parameters()))
    return gradient


def by_light_cones(problem):
    """Our gradient, with each term of each circuit simulated on its own light cone."""
    tapes, combine = pe.epsr(tape_of(problem))
    device = qml.device("default.qubit")

    def value(tape, mp):
        return device.execute(qml.tape.QuantumScript(in_light_cone(tape.operations, mp.obs), [mp]))

    return np.array(combine([[value(tape, mp) for mp in tape.measurements] for tape in tapes]))


def spsa_row(name, problem, gradient):
    """At 1000 shots, under the model variance. A random direction adds (P − 1)·|gradient|²."""
    tape = tape_of(problem, 1000)
    stock = theirs(tape)
    circuits = 2 * len(qml.gradients.spsa_grad(tape, **SPSA)[0])
    squares = np.sum(np.square(tape.measurements[0].obs.terms()[0]))
    noise = gradient.size * squares / (2 * SPSA["h"] ** 2 * 1000)
    variance = ((gradient.size - 1) * gradient @ gradient + noise) / SPSA["num_directions"]
    saving = cost(stock, model_variances(stock)) / (1000 * circuits * variance)
    return name, len(stock), circuits, "", "", f"{saving:.3g}", ""


def on_mps(method, problem, exact, argnum):
    """Total shots × summed squared error, from one gradient in the parameters `argnum`."""
    device = qml.device("qiskit.aer", wires=MIDDLE, method="matrix_product_state", seed_simulator=0)
    tape = tape_of(problem, 500)
    tapes, combine = method(tape, argnum)
    squares = (np.array(combine(qml.execute(tapes, device))) - exact)[argnum] ** 2
    total = 500 * (4 * exact.size if method is STOCK else len(tapes)) * exact.size
    return total * squares.mean(), total * squares.std(ddof=1) / np.sqrt(len(squares))


def sampled_row(name, stock, own):
    saving = stock[0] / own[0]
    return name, f"{saving:.3g} ± {saving * np.hypot(stock[1] / stock[0], own[1] / own[0]):.2g}"


def rows():
    yield row("Layers of RY and CZ, Ising chain, 12 qubits", layers(SMALL), SMALL)
    yield row("The same, 60 qubits", layers(MIDDLE))
    yield row("The same, 100 qubits", layers(LARGE))
    tape = tape_of(layers(HUGE))
    batches, stock = [pe.epsr(tape, cones=cones) for cones in CONES], 2 * len(STOCK(tape)[0])
    yield "The same, 1000 qubits", stock, *executions(tape, batches), "", ""
    yield spsa_row(
        "`spsa` in place of epsr, 12 qubits", layers(SMALL), exact_gradient(layers(SMALL))
    )
    yield spsa_row("`spsa` in place of epsr, 100 qubits", layers(LARGE), GRADIENT)
    chain = layers(LARGE, (qml.RY, qml.RZ), qml.CNOT, heisenberg(LARGE))
    yield row("Layers of RY, RZ and CNOT, Heisenberg chain, 100 qubits", chain)
    for depth in (1, 2):
        yield row(
            f"QAOA, depth {depth}, cubic graph of 100 nodes, as loops",
            qaoa(LARGE, depth, True),
            has_chain=True,
        )
        yield row("The same as `qml.qaoa` layers", qaoa(LARGE, depth, False), has_chain=True)
    ladder = layers(SMALL, entangler=qml.CNOT, observable=ising(SMALL, 0.8), ladder=True)
    yield row("Layers of RY and a CNOT ladder, Ising chain, 12 qubits", ladder, SMALL)
    yield row(
        "`StronglyEntanglingLayers`, 3 layers, one output, 12 qubits",
        entangling(SMALL, 3),
        SMALL,
    )


GRADIENT = exact_gradient(layers(LARGE))
table(
    [
        "Circuit and observable",
        "Executions: parameter-shift",
        '`"wires"`',
        '`"commuting"`',
        "Its lower bound",
        'Saving: `"wires"`',
        '`"commuting"`',
    ],
    rows(),
)
miss = np.abs(by_light_cones(layers(LARGE)) - GRADIENT).max()
print(f"The 100-qubit gradient is within {miss:.1e} of backpropagation through each term.\n")
small = [sampled_cost(method, layers(SMALL), 100, sized(25, 2)) for method in (STOCK, pe.epsr)]
exact = exact_gradient(layers(MIDDLE))
large = (
    on_mps(STOCK, layers(MIDDLE), exact, list(range(0, 3 * MIDDLE, 7))),
    on_mps(pe.epsr, layers(MIDDLE), exact, list(range(3 * MIDDLE))),
)
table(
    ["Layers of RY and CZ", "Saving, sampled"],
    [sampled_row("12 qubits", *small), sampled_row("60 qubits", *large)],
)
