"""Stacks under a device's noise model, against the same circuits run one by one."""

from collections import Counter

import numpy as np
import pennylane as qml
import pytest

import pennylane_epsr as pe
from pennylane_epsr._tapes.columns import WordMeans

WEIGHTS = qml.numpy.array(np.random.default_rng(0).uniform(0.3, 2.5, (2, 3)))
IS_RY, IS_MEAN = qml.noise.op_eq(qml.RY), qml.noise.meas_eq(qml.expval)


def damp(op, **_):
    qml.AmplitudeDamping(0.1, op.wires)


def damp_by_angle(op, **_):
    qml.AmplitudeDamping(0.2 * np.sin(qml.math.toarray(op.data[0])) ** 2, op.wires)


def overrotate(op, **_):
    qml.RX(0.1 * qml.math.toarray(op.data[0]), op.wires)


def misread(mp, **_):
    for wire in mp.wires:
        qml.BitFlip(0.05 * (1 + wire), wire)


def mixed():
    return qml.device("default.mixed", wires=3, seed=0)


DEVICES = {
    "constant": lambda: qml.add_noise(mixed(), qml.NoiseModel({IS_RY: damp})),
    "by angle": lambda: qml.add_noise(mixed(), qml.NoiseModel({IS_RY: damp_by_angle})),
    "coherent": lambda: qml.add_noise(mixed(), qml.NoiseModel({IS_RY: overrotate})),
    "readout": lambda: qml.add_noise(mixed(), qml.NoiseModel({IS_RY: damp}, {IS_MEAN: misread})),
    "insert": lambda: qml.noise.insert(mixed(), qml.PhaseDamping, 0.1),
    "pure": lambda: qml.noise.insert(qml.device("default.qubit", seed=0), qml.RX, 0.1),
}
MEASUREMENTS = {
    "each wire": lambda: [qml.expval(qml.Z(wire)) for wire in range(3)],
    "sum": lambda: [qml.expval(0.5 * qml.Z(0) @ qml.Z(1) - qml.X(1) + 2 * qml.Y(2) + qml.I(0))],
    "probs": lambda: [qml.probs([2, 1])],
}


def jacobian(device, measure, inputs, shots, **options):
    """The Jacobian, and the tapes that the device ran for it."""
    sent, execute = [], device.execute

    def watching(tapes, execution_config=None):
        sent.extend(tapes)
        return execute(tapes, execution_config)

    device.execute = watching

    @qml.qnode(device, diff_method="epsr", shots=shots, gradient_kwargs=options)
    def node(weights):
        qml.RX(inputs, 0)
        for layer in weights:
            for wire, angle in enumerate(layer):
                qml.RY(angle, wire)
            qml.CNOT([0, 1])
            qml.CRX(0.7, [1, 2])
        return measure()

    return qml.jacobian(lambda weights: qml.math.stack(node(weights)))(WEIGHTS), sent


def circuits_of(tapes):
    """How often each plain circuit ran, channels and all. Each shot is a run."""
    counts = Counter()
    for tape in tapes:
        plain = qml.transforms.broadcast_expand(tape)[0] if tape.batch_size else [tape]
        for own in plain:
            gates = tuple((op.name, op.wires, *map(float, op.data)) for op in own.operations)
            bases = sum(isinstance(mp, WordMeans) for mp in own.measurements)
            counts[gates] += own.shots.total_shots * max(bases, 1) if own.shots else 1
    return counts


@pytest.mark.parametrize("shots", [None, 10_000])
@pytest.mark.parametrize("inputs", [0.4, np.array([0.4, 1.1])], ids=["plain", "batch"])
@pytest.mark.parametrize("measurement", MEASUREMENTS)
@pytest.mark.parametrize("noise", DEVICES)
def test_each_circuit_gets_the_channels_that_it_gets_alone(noise, measurement, inputs, shots):
    make, measure = DEVICES[noise], MEASUREMENTS[measurement]
    stacked, stacks = jacobian(make(), measure, inputs, shots)
    alone, plain = jacobian(make(), measure, inputs, shots, broadcast=False)
    assert circuits_of(stacks) == circuits_of(plain)
    assert len(stacks) < len(plain)
    np.testing.assert_allclose(stacked, alone, atol=0.07 if shots else 1e-10)


def test_equal_circuits_keep_shots_of_their_own():
    device = qml.noise.insert(mixed(), qml.PhaseDamping, 0.1)

    @qml.qnode(device, diff_method="epsr", shots=100, gradient_kwargs={"shot_range": (1, 100)})
    def node(x):
        qml.Hadamard(0)
        qml.CRX(x, [0, 1])
        return qml.expval(qml.Z(1) + qml.X(0) @ qml.Z(1))

    x = qml.numpy.array(0.4)
    report = pe.explain(node)(x)
    with qml.Tracker(device) as tracker:
        qml.grad(node)(x)
    assert tracker.totals["shots"] == report.total_shots + report.forward.total_shots


def of_five_bases(device, diff_method, shots=2000):
    """The gradient of a sum like a molecule's, and the tapes that the device ran for it."""
    words = [qml.pauli.string_to_pauli_word(word) for word in ("ZZZ", "XXY", "XYX", "YXX", "YYY")]
    sent, execute = [], device.execute
    device.execute = lambda tapes, execution_config=None: (
        sent.extend(tapes) or execute(tapes, execution_config)
    )

    @qml.qnode(device, diff_method=diff_method, shots=shots)
    def node(weights):
        qml.StronglyEntanglingLayers(weights.T[None][..., [0, 1, 0]], range(3))
        return qml.expval(qml.dot([1, 0.2, 0.2, -0.2, 0.2], words))

    return qml.grad(node)(WEIGHTS), sent


def test_bases_of_equal_shots_share_a_simulation():
    ours, stacks = of_five_bases(DEVICES["insert"](), "epsr")
    exact, plain = of_five_bases(DEVICES["insert"](), "parameter-shift", shots=None)
    np.testing.assert_allclose(ours, exact, atol=0.07)
    assert 5 * len(stacks) < len(plain)


def test_another_transform_on_the_device_sees_plain_measurements():
    device = qml.transforms.split_non_commuting(DEVICES["insert"]())
    ours, sent = of_five_bases(device, "epsr")
    exact, _ = of_five_bases(DEVICES["insert"](), "parameter-shift", shots=None)
    np.testing.assert_allclose(ours, exact, atol=0.07)
    assert not any(isinstance(mp, WordMeans) for tape in sent for mp in tape.measurements)
