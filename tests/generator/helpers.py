"""What a program's text may name, beside NumPy and PennyLane."""

from typing import ClassVar

import jax
import numpy as np
import pennylane as qml
from autograd.tracer import getval
from cases import WithFrequencies, WithGenerator, WithOnlyDecomposition, WithRecipe
from scipy.sparse import csr_matrix
from scipy.stats import unitary_group

__all__ = [
    "OLD_STYLES",
    "AnglesInDict",
    "BeyondItsWires",
    "Calibrated",
    "DroppingZeros",
    "Mislabelled",
    "Scale",
    "Steep",
    "Turn",
    "TurnByMatrix",
    "WithFrequencies",
    "WithGenerator",
    "WithMatrixAndFrequencies",
    "WithOnlyDecomposition",
    "WithRecipe",
    "acquaint",
    "block",
    "borrow_twice",
    "closed_over",
    "csr_matrix",
    "hermitian",
    "jax_key",
    "legacy_device",
    "long_sum",
    "magnified",
    "multi_rz_step",
    "postprocessed",
    "readout",
    "relabelled",
    "richardson",
    "rotating",
    "rotation_matrix",
    "scribbling",
    "unit",
    "unitary",
    "with_crosstalk",
]

jax_key = jax.random.PRNGKey
richardson = qml.noise.richardson_extrapolate


def unitary(size, seed):
    return unitary_group.rvs(2**size, random_state=seed)


def hermitian(size, seed):
    matrix = unitary(size, seed)
    return (matrix + matrix.conj().T) / 2


def long_sum(count, wires, scale):
    """Distinct words on these wires. `scale` multiplies only one, on the matrix's inner entries."""
    rng = np.random.default_rng(count)
    numbers = rng.permutation(np.arange(1, 4 ** len(wires)))[:count]
    words = [
        {wire: "IXYZ"[number // 4**place % 4] for place, wire in enumerate(wires)}
        for number in numbers
    ]
    words.append(dict(zip(wires, "IIXYZ", strict=False)))
    operators = [qml.pauli.PauliWord(word).operation(list(wires)) for word in words]
    return qml.dot([*rng.uniform(-0.3, 0.3, len(numbers)).tolist(), scale], operators)


def multi_rz_step(time, angle, wires):
    qml.MultiRZ(time * angle, wires)
    qml.RX(time, wires[0])


def magnified(factor, observable):
    return qml.expval(qml.s_prod(factor, observable))


def unit(vector):
    return vector / qml.math.sqrt(qml.math.sum(vector**2))


def rotation_matrix(x):
    return qml.Rot.compute_matrix(x[0], x[1], x[2]) * qml.math.exp(0.5j * x[0])


def block(weights, wires):
    qml.CRY(weights[0], wires)


def acquaint(index, wires, param):
    return qml.IsingXY(param, wires)


def _measure(wires, postselect=None):
    return qml.measure(wires[0], postselect=postselect)


def _rotate(angle, wires):
    qml.RY(angle, wires[0])
    qml.CNOT(wires)


def readout(wires, postselect=None):
    return qml.templates.Subroutine(_measure, static_argnames="postselect")(wires, postselect)


def rotating(angle, wires):
    return qml.templates.Subroutine(_rotate).operator(angle, wires)


def closed_over(angle, wires):
    """A subroutine that does not take its angle as an argument."""
    return qml.templates.Subroutine(lambda wires: _rotate(angle, wires)).operator(wires)


def borrow_twice(angle, first, second):
    """The second block gets the wire that the first has left."""
    with qml.allocate(1) as wires:
        qml.RX(angle, wires[0])
        qml.CNOT([wires[0], first])
    with qml.allocate(1, state="any") as wires:
        qml.CNOT([wires[0], second])


class WithMatrixAndFrequencies(qml.operation.Operation):
    num_wires = 1
    parameter_frequencies = ((1,),)

    @staticmethod
    def compute_matrix(t):
        return qml.RY.compute_matrix(t)


class DroppingZeros(qml.operation.Operation):
    @staticmethod
    def compute_decomposition(a, b, wires):
        is_dropped = not qml.math.is_abstract(a) and qml.math.allclose(a, 0)
        return [qml.RX(b, wires)] if is_dropped else [qml.RY(a, wires), qml.RX(b, wires)]


class BeyondItsWires(qml.operation.Operation):
    def __init__(self, wire, other):
        super().__init__(wires=wire)
        self.hyperparameters["other"] = other

    @staticmethod
    def compute_decomposition(wires, other):
        return [qml.CNOT([*wires, other])]


class Turn(qml.operation.Operation):
    """It keeps its axis in an attribute, which its constructor sets to X by default."""

    num_wires, grad_method = 1, None

    def __init__(self, t, wires, word="X"):
        self.word = word
        super().__init__(t, wires=wires)

    def decomposition(self):
        return [qml.PauliRot(self.data[0], self.word, self.wires)]

    def generator(self):
        return -0.5 * getattr(qml, self.word)(self.wires)


class TurnByMatrix(qml.operation.Operation):
    num_wires = 1
    parameter_frequencies = ((1,),)

    def __init__(self, t, wires, word="X"):
        self.word = word
        super().__init__(t, wires=wires)

    def matrix(self, wire_order=None):
        matrix = getattr(qml, f"R{self.word}").compute_matrix(self.data[0])
        return qml.math.expand_matrix(matrix, self.wires, wire_order)


class Mislabelled(qml.operation.Operation):
    """An RX that states any multiple of any letter as its generator."""

    num_wires = 1

    def __init__(self, t, wires, factor, word):
        super().__init__(t, wires=wires)
        self.hyperparameters.update(factor=factor, word=word)

    @staticmethod
    def compute_decomposition(t, wires, **_):
        return [qml.RX(t, wires)]

    def generator(self):
        letter = getattr(qml, self.hyperparameters["word"])
        return self.hyperparameters["factor"] * letter(self.wires)


def _old_style(generator):
    members = {
        "num_wires": 1,
        "parameter_frequencies": [(1,)],
        "compute_decomposition": staticmethod(lambda t, wires: [qml.RX(t, wires)]),
        "generator": generator,
    }
    return type("OldStyle", (qml.operation.Operation,), members)


OLD_STYLES = {
    "list": _old_style([qml.X.compute_matrix(), -0.5]),
    "none": _old_style(None),
    "property": _old_style(property(lambda self: -0.5 * qml.X(self.wires))),
    "array": _old_style(lambda self: -0.5 * qml.X.compute_matrix()),
}


class Steep(qml.operation.Operation):
    """Its angle bends sharply near 0.9995, and the circuit's results are smooth all the same."""

    @staticmethod
    def compute_decomposition(q, wires):
        return [qml.RY(qml.math.arccos(q), wires)]


@qml.transform
def scribbling(tape):
    """It hands on a copy, and spoils the tape and the gates that it was given."""
    copy = tape.copy(copy_operations=True)
    for op in tape.operations:
        if type(vars(op).get("data")) is tuple and "base" not in op.hyperparameters:
            op.data = tuple(0 * value for value in op.data)
    tape.operations.clear()
    return [copy], lambda results: results[0]


@qml.transform
def with_crosstalk(tape, wires):
    """A gate that joins two wires, which the circuit itself may never join."""
    gates = [*tape.operations, qml.IsingXY(0.8, wires)]
    return [tape.copy(operations=gates)], lambda results: results[0]


@qml.transform
def postprocessed(tape, function):
    def applied(result):
        is_nested = isinstance(getval(result), tuple)
        return tuple(map(applied, result)) if is_nested else function(result)

    return [tape], lambda results: applied(results[0])


def relabelled(circuit, labels):
    """The circuit on other labels. Most of PennyLane's gates take a tuple for several wires."""
    return qml.map_wires(circuit, labels)


class LegacyStandIn(qml.devices.QubitDevice):
    """A device of the old interface, as most plugins are. It takes few gates, and no batch."""

    name = short_name = "legacy.standin"
    pennylane_requires, version, author = ">=0.44", "1", ""
    operations: ClassVar = {
        *("PauliX", "PauliY", "PauliZ", "Hadamard", "S", "T", "RX", "RY", "RZ", "PhaseShift"),
        *("CNOT", "CZ", "CRX", "IsingZZ", "MultiRZ", "Toffoli", "QubitUnitary", "GlobalPhase"),
        "Identity",
    }
    observables: ClassVar = {
        *("PauliX", "PauliY", "PauliZ", "Identity", "Hermitian", "Projector", "Prod")
    }

    def apply(self, operations, rotations=(), **_):
        state = np.eye(2**self.num_wires, 1, dtype=complex)[:, 0]
        for gate in (*operations, *rotations):
            state = gate.matrix(self.wires) @ state
        self.amplitudes = state

    def analytic_probability(self, wires=None):
        return self.marginal_prob(np.abs(self.amplitudes) ** 2, wires)


def legacy_device(wires):
    return qml.devices.LegacyDeviceFacade(LegacyStandIn(list(wires)))


class AnglesInDict(qml.operation.Operation):
    """It reads its axis and its angle from a dictionary."""

    num_wires = 1
    parameter_frequencies = ((1,),)

    def __init__(self, t, wires, axis="X"):
        self.angles = {axis: t}
        super().__init__(t, wires=wires)

    def decomposition(self):
        return [qml.PauliRot(angle, axis, self.wires) for axis, angle in self.angles.items()]


class Scale:
    def __init__(self, factor):
        self.factor = factor

    def of(self, t):
        return self.factor * t


class Calibrated(qml.operation.Operation):
    """Its setting is a function that turns its parameter into the angle of an RX."""

    num_wires, grad_method = 1, "A"

    def __init__(self, t, wires, angle=Scale(1.0).of):  # noqa: B008
        self.angle = angle
        super().__init__(t, wires=wires)

    def decomposition(self):
        return [qml.RX(self.angle(self.data[0]), self.wires)]

    def generator(self):
        return -0.5 * self.angle(1.0) * qml.X(self.wires)
