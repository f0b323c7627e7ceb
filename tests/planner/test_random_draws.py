"""Circuits are drawn at random only under a budget, and `explain` then counts the draw."""

import numpy as np
import pennylane as qml
import pytest
from numpy.testing import assert_allclose
from pennylane import X, Z
from support import qnode, reference, tape_of, without_noise

import pennylane_epsr as pe

POINT = [1, 0.4]


def controlled(x):
    qml.RY(x[0], 0)
    qml.CRX(x[1], [0, 1])
    return qml.expval(Z(1) + 0.2 * X(0))


@pytest.mark.parametrize(
    ("shots", "shot_range"),
    [
        (300, (500, None)),
        (300, (500, 500)),
        ((300, 300), (500, None)),
        ((100, 200), (500, 900)),
        ((101, 100), (500, 520)),
        (1, (3, 4)),
    ],
)
def test_a_least_count_above_the_shots_is_what_each_circuit_gets(shots, shot_range):
    tapes, combine = pe.epsr(tape_of(controlled, POINT, shots=shots), shot_range=shot_range)
    counts = [tape.shots.total_shots for tape in tapes]
    assert shot_range[0] <= min(counts) and max(counts) <= (shot_range[1] or np.inf)
    exact = qml.execute([tape.copy(shots=None) for tape in tapes], qml.device("default.qubit"))
    results = [
        (result,) * tape.shots.num_copies if tape.shots.has_partitioned_shots else result
        for result, tape in zip(exact, tapes, strict=True)
    ]
    for gradient in np.reshape(combine(results), (-1, 2)):
        assert_allclose(gradient, reference(controlled, POINT), atol=1e-10)


def test_a_shot_vector_whose_sum_is_in_range_costs_what_it_does_under_parameter_shift():
    node = qnode(controlled, shots=(300, 300), shot_range=(500, None))
    report = pe.explain(node)(POINT)
    assert report.total_shots <= 6 * 600 and report.num_executions <= 6


@pytest.mark.parametrize(
    "options",
    [
        {"budget": 500, "shot_range": (100, None)},
        {"budget": 2000, "shot_range": (500, 500)},
        {"budget": 100, "shot_range": (100, None)},
    ],
)
def test_explain_bounds_the_noise_of_a_draw(options):
    tape = tape_of(controlled, POINT, shots=1000)
    draws = [without_noise(pe.epsr(tape, seed=seed, **options)) for seed in range(60)]
    spread = np.sqrt(np.mean(np.sum((draws - reference(controlled, POINT)) ** 2, axis=1)))
    report = pe.explain(qnode(controlled, shots=1000, **options))(POINT)
    assert spread < report.noise < 4 * spread
    assert report.saving < 0.1


class OnSomeMachine(qml.devices.DefaultQubit):
    """Sends one job for each distinct shot count in a call."""

    jobs = 0

    def execute(self, circuits, execution_config=None):
        self.jobs += len({tape.shots for tape in circuits})
        return super().execute(circuits, execution_config)


def many_weights(x):
    for index, angle in enumerate(x):
        qml.CRY(angle, [index % 2, 1 - index % 2])
        qml.Hadamard(0)
    words = [first(0) @ second(1) for first in (X, qml.Y, Z) for second in (X, Z)]
    return qml.expval(qml.dot(2.0 ** np.arange(6), words))


@pytest.mark.parametrize("shots", [1000, (300, 1000)])
@pytest.mark.parametrize("options", [{}, {"budget": 90_000}])
def test_an_unknown_device_gets_at_most_four_counts(shots, options):
    node, x = qnode(many_weights, OnSomeMachine(), shots, **options), qml.numpy.ones(3)
    pe.epsr(node)(x)
    assert 1 < node.device.jobs == pe.explain(node)(x).num_jobs <= 4


@pytest.mark.parametrize(
    "device",
    [
        qml.device("reference.qubit"),
        qml.device("null.qubit"),
        qml.device("lightning.qubit", wires=2),
        qml.noise.insert(qml.device("default.mixed"), qml.BitFlip, 0.1),
    ],
    ids=lambda device: device.name,
)
def test_pennylanes_own_devices_take_any_mix_in_one_job(device):
    report = pe.explain(qnode(many_weights, device, 1000))(np.ones(3))
    assert report.num_jobs == 1 and report.max_shots > 20 * report.min_shots


def deep(weights):
    qml.StronglyEntanglingLayers(weights, range(3))
    return qml.expval(Z(0))


@pytest.mark.parametrize("limit", [1, 2])
def test_explain_says_that_reverse_mode_is_not_exact_under_noise(limit):
    report = pe.explain(qnode(deep, shots=1000, max_growth=limit))(np.ones((4, 3, 3)))
    (line,) = [line for line in str(report).splitlines() if "not exact under noise" in line]
    assert line in report._repr_html_()


def test_advice_on_commuting_bases_needs_no_such_line():
    def circuit(x):
        qml.RY(x[0], 0)
        qml.CRX(x[1], [0, 1])
        qml.BitFlip(0.1, 0)  # nothing before a channel is read in reverse
        return qml.expval(Z(0) @ Z(1) + X(0) @ X(1) + qml.Y(0) @ qml.Y(1))

    text = str(pe.explain(qnode(circuit, "default.mixed", 1000))(POINT))
    assert "With max_growth=" in text and "under noise" not in text
