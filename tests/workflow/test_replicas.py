"""The two factors of a product of estimates never share a shot, whatever PennyLane caches."""

import jax
import numpy as np
import pennylane as qml
import pytest
from pennylane import Z
from support import FRAMEWORKS, jacobian_of, tensor

import pennylane_epsr as pe

POINT = 0.1


class Scripted(qml.devices.DefaultQubit):
    """Answers with exact values, but adds `error` to the run of the number `faulty`.

    A result is unbiased under independent noise of any kind if it is linear in each run's value.
    A run that is used as both factors of a product shows as a curvature.
    """

    def __init__(self, faulty=None, error=0.0):
        super().__init__()
        self.faulty, self.error, self.runs = faulty, error, 0

    def execute(self, circuits, execution_config=None):
        exact = super().execute([tape.copy(shots=None) for tape in circuits], execution_config)
        start, self.runs = self.runs, self.runs + len(circuits)
        return tuple(v + self.error * (start + k == self.faulty) for k, v in enumerate(exact))


def variance(x):
    qml.RY(x, 0)
    return qml.var(Z(0))


def nested(framework, order):
    def derivative(node):
        for _ in range(order):
            node = jacobian_of(framework, node)
        found = (jax.jit(node) if framework == "jit" else node)(tensor(framework, POINT))
        return found.detach() if framework == "torch" else found

    return derivative


WAYS = {
    **{f"{own}-{order}": (nested(own, order), order) for own in FRAMEWORKS[:3] for order in (2, 3)},
    **{f"{own}-1": (nested(own, 1), 1) for own in ("autograd", "jit")},
    "hessian": (lambda node: pe.epsr_hessian(node)(POINT), 2),
    "third": (lambda node: pe.epsr_derivative(node, 3)(POINT), 3),
    "grad-of-epsr": (lambda node: qml.grad(pe.epsr(node))(qml.numpy.array(POINT)), 2),
    "grad-of-hessian": (lambda node: qml.grad(pe.epsr_hessian(node))(qml.numpy.array(POINT)), 3),
}


@pytest.mark.parametrize("name", WAYS)
@pytest.mark.slow_for("jax-3")
def test_no_run_is_multiplied_with_itself(name):
    derivative, order = WAYS[name]

    def result(device):
        node = qml.QNode(variance, device, "auto", "epsr", shots=2, max_diff=order, cache=True)
        return float(derivative(node))

    exact = result(device := Scripted())
    # The variance is sin²x = (1 − cos 2x) / 2.
    assert exact == pytest.approx(-(2 ** (order - 1)) * np.cos(2 * POINT + order * np.pi / 2))
    for run in range(device.runs):
        assert result(Scripted(run, 0.5)) + result(Scripted(run, -0.5)) == pytest.approx(2 * exact)


def test_a_first_derivative_in_a_coefficient_multiplies_no_run_with_itself():
    """Both factors need the unshifted circuit here."""

    def weighted(x):
        qml.RY(x[0], 0)
        return qml.var(qml.s_prod(x[1], Z(0)))

    def result(device):
        node = qml.QNode(weighted, device, diff_method="epsr", shots=2, cache=True)
        return qml.grad(node)(qml.numpy.array([POINT, 1.5]))

    exact = result(device := Scripted())
    assert exact == pytest.approx([1.5**2 * np.sin(2 * POINT), 3 * np.sin(POINT) ** 2])
    for run in range(device.runs):
        assert result(Scripted(run, 0.5)) + result(Scripted(run, -0.5)) == pytest.approx(2 * exact)


class Plugin(qml.devices.Device):
    """An unknown device that counts its tapes. A variance under a cache gets a plain plan here."""

    def __init__(self):
        super().__init__(wires=1)
        self.simulator, self.tapes = qml.device("default.mixed", wires=1, seed=1), 0

    def execute(self, circuits, execution_config=None):
        self.tapes += len(circuits)
        return self.simulator.execute(circuits)


@pytest.mark.parametrize("strength", [0.0, 0.2])
def test_a_channel_at_the_strength_0_shares_no_run_with_the_unshifted_circuit(strength):
    def flipped(p):
        qml.RY(0.9, 0)
        qml.BitFlip(p, 0)
        return qml.var(Z(0)), qml.expval(Z(0))

    node = qml.QNode(flipped, Plugin(), diff_method="epsr", shots=3, cache=True)
    qml.grad(lambda p: sum(node(p)))(qml.numpy.array(strength))
    # The forward pass, the strengths 0 and 1, and the user's own strength for the other factor.
    assert node.device.tapes == 4


@pytest.mark.slow
def test_the_mean_of_a_nested_second_derivative():
    device = qml.device("default.qubit", seed=0)
    node = qml.QNode(variance, device, diff_method="epsr", shots=2, max_diff=2)
    draws = [qml.grad(qml.grad(node))(qml.numpy.array(POINT)) for _ in range(250)]
    assert abs(np.mean(draws) - 2 * np.cos(0.2)) < 4 * np.std(draws) / np.sqrt(250) < 0.35


def test_our_shots_are_honest_values():
    tape = qml.tape.make_qscript(variance, shots=10)(POINT)
    for own in pe.epsr_hessian(tape, shot_range=(5, 5))[0]:
        assert own.shots == qml.measurements.Shots(5)
        assert hash(own.shots) == hash(qml.measurements.Shots(5))
        assert [type(count) for count in own.shots] == [int]
