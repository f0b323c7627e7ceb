"""The hardware's own gates are shifted whole, and no other gate is sent."""

import re

import numpy as np
import pennylane as qml
import pytest
from braket.pennylane_plugin import AAMS, MS, GPi, GPi2, PRx
from ionq_service import native_matrix
from numpy.testing import assert_allclose
from pennylane_ionq import ops as ionq_gates
from providers import braket, ionq
from test_providers import exact, node, point

import pennylane_epsr as pe

pytestmark = pytest.mark.filterwarnings("ignore")


def frequencies_in(matrix_at, period):
    """Those of U ⊗ U*, which every result is linear in, from a Fourier transform."""
    matrices = [matrix_at(period * step / 32) for step in range(32)]
    waves = np.fft.fft([np.kron(matrix, matrix.conj()) for matrix in matrices], axis=0)
    return 2 * np.pi / period * (1 + np.flatnonzero(abs(waves[1:16]).max(axis=(1, 2)) > 1e-9))


def ionq_matrix(gate, values):
    angle = abs(values[-1]) % 0.25 if gate is ionq_gates.MS else None
    payload = {"phase": values[0], "phases": values[:2], "angle": angle}
    return native_matrix({"gate": gate.__name__.lower(), **payload})


@pytest.mark.parametrize(
    "gate", [GPi, GPi2, MS, AAMS, PRx, ionq_gates.GPI, ionq_gates.GPI2, ionq_gates.MS]
)
def test_each_parameter_has_the_frequencies_of_the_matrix(gate):
    def circuit(x):
        gate(*x, wires=range(gate.num_wires))
        return qml.probs(range(gate.num_wires))

    x, is_ionq = point(gate.num_params) / 5, "ionq" in gate.__module__
    with ionq(2, gateset="native") if is_ionq else braket(2) as (device, _):
        rows = pe.explain(node(circuit, device))(x).rows
    for slot, row in enumerate(rows[:2] if is_ionq else rows):

        def matrix_at(value, slot=slot):
            values = [*x[:slot].tolist(), value, *x[slot + 1 :].tolist()]
            return ionq_matrix(gate, values) if is_ionq else gate.compute_matrix(*values)

        assert_allclose(row.frequencies, frequencies_in(matrix_at, 2 if is_ionq else 4 * np.pi))
        assert len(row.shifts) == 2 * len(row.frequencies)


def on_braket(x):
    PRx(x[0], x[1], 0)
    GPi2(x[2], 1)
    AAMS(x[3], x[4], x[5], [0, 1])
    GPi(x[6], 0)
    MS(x[7], x[8], [1, 0])
    GPi2(0.3, 0)
    return qml.expval(qml.Z(0) @ qml.Z(1) + qml.Z(0))


@pytest.mark.parametrize("options", [{}, {"max_growth": 3}])
def test_a_verbatim_circuit_on_braket(options):
    with braket(2, executables=None, verbatim=True) as (device, ledger):
        gradient = qml.grad(node(on_braket, device, 4000, **options))(point(9))
    assert_allclose(gradient, exact(on_braket, point(9)), atol=0.15)
    boxes = [re.search(r"box\{(.*?)\}", payload)[1] for payload in ledger.payloads]
    assert {tuple(re.findall(r"\\n(\w+)", box)) for box in boxes} == {
        ("prx", "gpi2", "ms", "gpi", "ms", "gpi2")
    }


def test_brakets_gates_exactly_and_at_the_second_order():
    plain, device = qml.device("default.qubit"), qml.device("braket.local.qubit", wires=2)
    x, step = point(9), 1e-4 * np.eye(9)[5]
    assert_allclose(qml.grad(node(on_braket, device, None))(x), exact(on_braket, x), atol=1e-8)
    curvature = (exact(on_braket, x + step) - exact(on_braket, x - step)) / 2e-4
    assert_allclose(pe.epsr_hessian(node(on_braket, plain, None))(x)[5], curvature, atol=1e-5)


@pytest.mark.parametrize("angle", [0.02, 0.13, 0.24])
def test_ionqs_gates_in_turns_and_within_the_range_of_ms(angle):
    def circuit(x):
        ionq_gates.GPI2(x[0], 0)
        ionq_gates.GPI2(0.1, 1)
        ionq_gates.MS(x[1], x[2], x[3], wires=[0, 1])
        ionq_gates.GPI(x[4], 0)
        ionq_gates.GPI2(x[5], 0)
        return qml.expval(qml.Z(0) @ qml.Z(1) + qml.Z(0))

    def by_matrices(x):
        gates = [
            ({"gate": "gpi2", "phase": x[0]}, 0),
            ({"gate": "gpi2", "phase": 0.1}, 1),
            ({"gate": "ms", "phases": x[1:3], "angle": x[3]}, [0, 1]),
            ({"gate": "gpi", "phase": x[4]}, 0),
            ({"gate": "gpi2", "phase": x[5]}, 0),
        ]
        for gate, wires in gates:
            qml.QubitUnitary(native_matrix(gate), wires)
        return qml.expval(qml.Z(0) @ qml.Z(1) + qml.Z(0))

    x = qml.numpy.array([0.3, 0.15, 0.7, angle, 0.45, 0.05])
    with ionq(2, gateset="native") as (device, ledger):
        gradient = qml.grad(node(circuit, device, 100_000))(x)
    assert_allclose(gradient, exact(by_matrices, x), atol=0.1)
    assert {tuple(gate["gate"] for gate in sent) for sent in ledger.payloads} == {
        ("gpi2", "gpi2", "ms", "gpi", "gpi2")
    }
