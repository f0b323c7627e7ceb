"""Scaleway's plugin, which needs Python 3.12 and so an environment of its own.

All its devices are remote, also the simulators. Here its provider's platform is a local Aer.
"""

from types import SimpleNamespace
from unittest import mock

import numpy as np
import pennylane as qml
import pytest
from qiskit_aer import AerSimulator

import pennylane_epsr as pe


class Platform:
    name, availability, num_qubits = "EMU-AER", "available", 8

    def __init__(self):
        self.jobs = []

    def start_session(self, **_):
        return "session"

    def stop_session(self, session):
        assert session == "session"

    def run(self, circuits, shots, **_):
        self.jobs.append([shots] * len(circuits))
        return AerSimulator(seed_simulator=1).run(circuits, shots=shots)


@pytest.mark.filterwarnings("ignore")
def test_a_gradient_on_a_device_that_states_no_operations():
    def circuit(x):
        qml.RY(x[0], 0)
        qml.CRX(x[1], [0, 1])
        return qml.expval(qml.Z(1))

    platform, x = Platform(), qml.numpy.array([1.0, 0.4])
    provider = SimpleNamespace(backends=lambda: [platform], get_backend=lambda _: platform)
    with (
        mock.patch("pennylane_scaleway.scw_device.ScalewayProvider", lambda **_: provider),
        qml.device("scaleway.aer", wires=2, backend=platform.name) as device,
    ):
        assert device.operations is None
        node = qml.QNode(circuit, device, shots=4000, diff_method="epsr")
        gradient, report = qml.grad(node)(x), pe.explain(node)(x)
    exact = [np.sin(1) / 2 * (np.cos(0.4) - 1), -(np.sin(0.5) ** 2) * np.sin(0.4)]
    np.testing.assert_allclose(gradient, exact, atol=0.03)
    jobs = platform.jobs[1:]
    assert (report.num_jobs, report.total_shots) == (len(jobs), sum(map(sum, jobs)))
