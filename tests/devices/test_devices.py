import pickle

import numpy as np
import pennylane as qml
import pytest
from cases import CASES, POINT
from dask.distributed import LocalCluster
from features import LIGHTNING
from numpy.testing import assert_allclose
from pennylane import Z
from qiskit_aer import AerSimulator
from support import FRAMEWORKS, evaluate, jacobian, qnode, reference, tape_of

import pennylane_epsr as pe


def controlled(t):
    qml.Hadamard(0)
    qml.CRX(t, [0, 1])
    return qml.expval(Z(1))


# These reach the device as a `PauliRot`, or under a general control.
ROTATIONS_AND_CONTROLS = ("approx", "commuting", "conditional", "ctrl", "exp-commuting", "trotter-")


@pytest.mark.parametrize(
    ("name", "device"),
    [
        *((name, "default.mixed") for name in CASES),
        *(
            pytest.param(name, "lightning.qubit", marks=LIGHTNING.marks)
            if name.startswith(ROTATIONS_AND_CONTROLS)
            else (name, "lightning.qubit")
            for name in CASES
        ),
    ],
)
@pytest.mark.slow
def test_simulators(device, name):
    node = qnode(CASES[name], qml.device(device, wires=5))
    if name.startswith("postselected"):
        node = pe.epsr(node)  # their forward pass is the device's business, and it has none
        found = node(qml.numpy.array(POINT))
    else:
        found = jacobian("autograd", node, POINT)
    assert_allclose(found, reference(CASES[name], POINT), atol=1e-8)


def test_qiskit_runs_each_circuit_with_its_own_shots(monkeypatch):
    shots, run = [], AerSimulator.run

    def recording(self, circuits, **options):
        job = run(self, circuits, **options)
        shots.extend(result.shots for result in job.result().results)
        return job

    monkeypatch.setattr(AerSimulator, "run", recording)
    node = qnode(controlled, qml.device("qiskit.aer", wires=2, seed_simulator=1), shots=1000)
    assert jacobian("autograd", node, 0.4) == pytest.approx(-np.sin(0.4) / 2, abs=0.05)
    assert shots == [1000, 293, 293, 1707, 1707]


@pytest.mark.parametrize("name", ["commuting", "ctrl", "var-word"])
@pytest.mark.slow
def test_qiskit_runs_composite_gates(name):
    node = qnode(CASES[name], qml.device("qiskit.aer", wires=3, seed_simulator=1), shots=3000)
    assert_allclose(
        jacobian("autograd", pe.by_argument(node), POINT), reference(CASES[name], POINT), atol=0.1
    )


@pytest.mark.parametrize("name", ["evolve-coefficients", "ctrl", "trotter", "var-hermitian"])
@pytest.mark.parametrize("shots", [None, 10])
def test_tapes_pickle(name, shots):
    tapes, combine = pe.epsr(tape_of(CASES[name], POINT, shots=shots))
    restored = pickle.loads(pickle.dumps(tapes))
    assert_allclose(evaluate((restored, combine)), evaluate((tapes, combine)))


def test_one_gradient_is_one_batch_on_a_running_dask_cluster():
    settings = {
        "host": "127.0.0.1",
        "processes": False,
        "protocol": "tcp",
        "dashboard_address": None,
    }
    with LocalCluster(n_workers=2, **settings) as cluster:

        class OnCluster(qml.concurrency.executors.get_executor("dask")):
            def __init__(self, max_workers):
                super().__init__(max_workers, client_provider=cluster.scheduler_address)

            def shutdown(self):
                self._client.close()

        device = qml.device("default.qubit", max_workers=2)
        node = qml.QNode(CASES["evolve"], device, diff_method="epsr", executor_backend=OnCluster)
        with qml.Tracker(device) as tracker:
            found = jacobian("autograd", node, POINT)
        tasks = cluster.scheduler.n_tasks
    assert_allclose(found, reference(CASES["evolve"], POINT), atol=1e-8)
    assert (tracker.totals["batches"], tracker.totals["simulations"], tasks) == (2, 29, 29)


@pytest.mark.slow
def test_pennylane_starts_its_own_dask_cluster():
    dask = qml.concurrency.executors.get_executor("dask")
    device = qml.device("default.qubit", max_workers=2)
    node = qml.QNode(controlled, device, diff_method="epsr", executor_backend=dask)
    assert pe.epsr(node)(qml.numpy.array(0.4)) == pytest.approx(-np.sin(0.4) / 2)


@pytest.mark.parametrize("framework", FRAMEWORKS)
@pytest.mark.parametrize("device", ["default.mixed", LIGHTNING])
def test_constant_exponentials_that_the_device_lacks(device, framework):
    def circuit(t):
        qml.evolve(0.5 * qml.X(0) + Z(0) @ qml.Y(1), 0.3)
        qml.exp(qml.X(0) + qml.Y(1), -0.2j)
        qml.TrotterProduct(0.3 * qml.X(0) + Z(1), 0.4)
        return controlled(t)

    found = jacobian(framework, qnode(circuit, qml.device(device, wires=2)), 0.4)
    assert found == pytest.approx(reference(circuit, 0.4))


def tilt():
    return qml.evolve(0.7 * qml.X(0) + 0.2 * Z(0) @ Z(1), 0.3)


CONSTANTS = {
    "evolve": tilt,
    "exp": lambda: qml.exp(qml.X(0) + qml.Y(1), -0.2j),
    "trotter": lambda: qml.TrotterProduct(qml.Hadamard(0) + qml.Y(0), 0.3),
    "ctrl": lambda: qml.ctrl(tilt(), 2),
    "pow": lambda: qml.pow(tilt(), 2),
    "prod": lambda: qml.prod(tilt(), qml.Y(1)),
    "basis": lambda: qml.change_op_basis(tilt(), qml.RY(0.5, 0)),
    "select": lambda: qml.Select([tilt(), qml.X(1)], [2]),
    "phase estimation": lambda: qml.QuantumPhaseEstimation(tilt(), estimation_wires=[2]),
    "reflection": lambda: qml.Reflection(tilt(), 0.3),
}


@pytest.mark.parametrize("name", CONSTANTS)
@pytest.mark.parametrize("device", ["default.mixed", LIGHTNING])
def test_a_lacking_exponential_in_any_gate_and_on_a_bare_tape(device, name):
    def circuit(t):
        qml.RY(t, 0)
        qml.Hadamard(2)
        CONSTANTS[name]()
        return qml.expval(Z(0) + qml.Y(0))

    device, expected = qml.device(device, wires=3), reference(circuit, 0.4)
    assert jacobian("autograd", qnode(circuit, device), 0.4) == pytest.approx(expected)
    tape = qml.tape.make_qscript(circuit)(0.4)
    tape.trainable_params = [0]
    tapes, combine = pe.epsr(tape)
    assert combine(qml.execute(tapes, device)) == pytest.approx(expected)
    by_hand, finish = device.preprocess_transforms()(tapes)
    assert combine(finish(device.execute(by_hand))) == pytest.approx(expected)
    if device.name == "lightning.qubit":
        assert combine(qml.execute(tapes, device, "adjoint")) == pytest.approx(expected)


def test_other_tapes_in_a_batch_are_not_rewritten():
    tape = qml.tape.QuantumScript([qml.RY(0.4, 0), tilt()], [qml.expval(Z(0))], None, [0])
    with pytest.raises(qml.exceptions.DeviceError, match="not supported"):
        qml.execute([*pe.epsr(tape)[0], tape], qml.device("default.mixed"))


def unreadable(_):
    raise ConnectionError("This attribute asks a service.")


ODD_ATTRIBUTES = [
    *("operations", "capabilities", "backend", "noise_model", "_noise_model", "_device"),
    *("original_device", "target_device", "_max_workers", "_prng_seed", "_rng"),
]


@pytest.mark.parametrize("value", [None, property(unreadable), 7], ids=["None", "raising", "7"])
@pytest.mark.parametrize("name", ODD_ATTRIBUTES)
def test_a_device_with_odd_attributes_is_an_unknown_one(name, value):
    class Odd(qml.devices.Device):
        def preprocess(self, execution_config=None):
            return qml.CompilePipeline(), execution_config

        def execute(self, circuits, execution_config=None):
            return qml.device("default.qubit").execute(circuits)

    device = Odd()
    setattr(Odd, name, value)
    assert jacobian("autograd", qnode(controlled, device), 0.4) == pytest.approx(-np.sin(0.4) / 2)
    assert pe.explain(qnode(controlled, device, shots=100))(0.4).num_jobs == 2
