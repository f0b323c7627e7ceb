"""Evolutions that a device runs as a dense matrix, or as a product formula of its own."""

import numpy as np
import pennylane as qml
import pytest
from generator.helpers import hermitian, legacy_device
from numpy.testing import assert_allclose
from pennylane import X, Y, Z
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime.fake_provider import FakeManilaV2
from support import FRAMEWORKS, call, circuits_run, ising, jacobian, qnode, reference

import pennylane_epsr as pe

CHAIN = Z(0) @ Z(1) + 0.7 * X(0) + 0.4 * X(1)


def one_trotter_step(op):
    if op.name != "Evolution":
        return [op]
    if op.base.pauli_rep is None:
        terms = qml.pauli_decompose(qml.matrix(op.base), wire_order=op.wires).terms()
    else:
        terms = op.base.terms()
    return [qml.exp(word, -1j * c * op.param) for c, word in zip(*terms, strict=True)]


@qml.transform
def trotterised(tape):
    gates = [gate for op in tape.operations for gate in one_trotter_step(op)]
    return [tape.copy(operations=gates)], lambda results: results[0]


class Trotterising(qml.devices.DefaultQubit):
    def execute(self, circuits, execution_config=None):
        return super().execute(trotterised(circuits)[0], execution_config)


def evolving(hamiltonian):
    def circuit(t):
        qml.evolve(hamiltonian, t)
        return qml.expval(Z(0))

    return circuit


@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_a_device_that_runs_one_trotter_step(framework):
    """ZZ and X(1) commute with Z(0) at their places, so the device's value is cos(1.4·t)."""
    gradient = jacobian(framework, qnode(evolving(CHAIN), Trotterising()), 0.3)
    assert gradient == pytest.approx(-1.4 * np.sin(0.42), abs=1e-8)
    assert gradient == pytest.approx(-0.571, abs=5e-4)


def test_the_same_rule_is_right_for_the_exact_evolution():
    class Unknown(qml.devices.DefaultQubit):
        pass

    node = qnode(evolving(CHAIN), Unknown())
    assert jacobian("autograd", node, 0.3) == pytest.approx(reference(evolving(CHAIN), 0.3))
    (row,) = pe.explain(node)(0.3).rows
    assert (row.rule, row.bandwidth) == ("band", pytest.approx(2 * (1 + 0.7 + 0.4)))


@pytest.mark.parametrize(
    ("hamiltonian", "device"),
    [
        (CHAIN, qml.device("default.qubit")),
        (CHAIN, qml.noise.insert(qml.device("default.mixed"), qml.PhaseDamping, 0.1)),
        (CHAIN, legacy_device([0, 1])),
        (X(0) @ X(1) + 0.7 * X(0), Trotterising()),
    ],
)
def test_an_evolution_that_is_known_to_be_exact_keeps_its_exact_rule(hamiltonian, device):
    (row,) = pe.explain(qnode(evolving(hamiltonian), device))(0.3).rows
    assert row.rule == "exact"


class OwnEvolution(qml.operation.Operation):
    def generator(self):
        return -1 * ising(2)

    @staticmethod
    def compute_decomposition(t, wires):
        return [qml.evolve(ising(2), t)]


GATES = {
    "a word twice": lambda x: qml.evolve(qml.sum(2 * X(0), Z(0), -2 * X(0)), x[0]),
    "a matrix": lambda x: qml.evolve(qml.Hermitian(hermitian(2, 1), [0, 1]), x[0]),
    "a gate of one's own": lambda x: OwnEvolution(x[0], [0, 1]),
    "two with one argument": lambda x: [qml.evolve(CHAIN, x[0]), qml.evolve(CHAIN, x[0] + x[1])],
    "a constant one": lambda x: qml.evolve(CHAIN, 0.6),
}


@pytest.mark.parametrize("options", [{}, {"cones": "commuting", "max_growth": np.inf}])
@pytest.mark.parametrize("name", GATES)
def test_each_way_to_reach_such_a_device(name, options):
    def circuit(x):
        qml.StronglyEntanglingLayers(x[np.array([[[0, 1, 0], [1, 1, 0]]] * 2)], [0, 1])
        GATES[name](x)
        qml.RX(x[1], 0)
        return qml.expval(Z(0) + 0.5 * Y(1))

    x, node = [0.3, 0.8], qnode(circuit, Trotterising(), **options)
    expected = reference(circuit, x, Trotterising())
    assert_allclose(jacobian("autograd", node, x), expected, atol=1e-7)
    assert_allclose(jacobian("autograd", pe.by_argument(node), x), expected, atol=1e-7)


def test_a_transform_that_runs_a_product_formula():
    node = qnode(evolving(CHAIN), trotterised(qml.device("default.qubit")))
    assert call("autograd", pe.epsr(node), 0.3) == pytest.approx(-1.4 * np.sin(0.42), abs=1e-8)


DENSE = {
    "time": lambda t, size: qml.evolve(ising(size), t),
    "constant": lambda t, size: [qml.RX(t, 0), qml.evolve(ising(size), 0.3)],
    "exp": lambda t, size: qml.exp(ising(size), -1j * t),
    "constant exp": lambda t, size: [qml.RX(t, 0), qml.exp(ising(size), -0.3j)],
    "coefficient": lambda t, size: qml.evolve(ising(size) + Y(0) * t, 0.3),
    "adjoint": lambda t, size: qml.adjoint(qml.evolve(ising(size), t)),
    "step": lambda t, size: qml.TrotterProduct(qml.ops.Sum(0.5 * ising(size), Y(0)), t),
}
HARDWARE = {
    "fake": lambda: qml.device("qiskit.remote", wires=5, backend=FakeManilaV2()),
    "aer": lambda: qml.device(
        "qiskit.aer", wires=5, backend=AerSimulator.from_backend(FakeManilaV2())
    ),
    "unknown": lambda: legacy_device(range(5)),
}


def dense(name, size):
    def circuit(t):
        DENSE[name](t, size)
        return qml.expval(Z(0))

    return circuit


@pytest.mark.parametrize("name", DENSE)
@pytest.mark.parametrize("hardware", HARDWARE)
def test_hardware_refuses_a_dense_evolution_before_any_job(hardware, name):
    device = HARDWARE[hardware]()
    refusal = r"evolution on 4 wires .* 3 wires on hardware.*TrotterProduct"
    for way in (qml.grad, pe.epsr, pe.explain):
        with circuits_run(device) as sent, pytest.raises(ValueError, match=refusal):
            way(qnode(dense(name, 4), device, 100))(qml.numpy.array(0.3))
        assert not sent
    assert pe.explain(qnode(dense(name, 3), device, 100))(0.3).num_executions > 0


def test_hardware_takes_rotations_of_any_width():
    def circuit(t):
        qml.evolve(qml.sum(*(X(k) @ X(k + 1) for k in range(4))), t)
        qml.TrotterProduct(ising(5), -t, n=2)
        return qml.expval(Z(0))

    assert pe.explain(qnode(circuit, HARDWARE["fake"](), 100))(0.3).num_executions > 0


def test_the_product_formula_that_the_error_names_approximates_the_evolution():
    formula = qml.matrix(qml.TrotterProduct(CHAIN, -0.3, n=100))
    assert_allclose(formula, qml.matrix(qml.evolve(CHAIN, 0.3)), atol=2e-3)


@pytest.mark.parametrize("name", DENSE)
@pytest.mark.parametrize(
    "device",
    [
        qml.device("default.qubit"),
        qml.device("lightning.qubit", wires=16),
        qml.transforms.merge_rotations(qml.device("default.qubit")),
    ],
)
def test_a_simulator_refuses_a_matrix_that_cannot_fit(device, name):
    with pytest.raises(ValueError, match=r"16 wires .* 13 wires on a simulator.*TrotterProduct"):
        jacobian("autograd", qnode(dense(name, 16), device), 0.3)


def test_controls_count_among_the_wires_of_a_dense_evolution():
    def circuit(t):
        qml.ctrl(qml.evolve(ising(3), t), 3)
        return qml.expval(Z(0))

    with pytest.raises(ValueError, match="evolution on 4 wires"):
        pe.explain(qnode(circuit, HARDWARE["fake"](), 100))(0.3)
