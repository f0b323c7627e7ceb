"""One gradient of a loss with u, u′ and u″ at 20 points, beside nested parameter-shift."""

import warnings
from collections import Counter
from functools import partial
from itertools import product

import numpy as np
import pennylane as qml
import torch
from common import seconds, sized, table

import pennylane_epsr as pe

warnings.simplefilter("ignore")
WIRES, LAYERS, SHOTS, ROUNDS = sized(4, 2), sized(2, 1), 1000, sized(200, 3)
POINTS = np.linspace(0, 1, sized(20, 2))
WEIGHTS = np.random.default_rng(0).uniform(0, 2 * np.pi, (LAYERS, WIRES, 3))

# The weights of u, u′ and u″ in the residual of a damped oscillator.
EQUATION = 4.0, 1.0, 1.0


def gates(angles, weights):
    for wire, angle in enumerate(angles):
        qml.RY(angle, wire)
    qml.StronglyEntanglingLayers(weights, range(WIRES))
    return qml.expval(qml.Z(0))


def node(method, shots=SHOTS, **settings):
    def circuit(x, weights):
        return gates([x] * WIRES, weights)

    device = qml.device("default.qubit", seed=0)
    return qml.QNode(circuit, device, shots=shots, diff_method=method, **settings)


def residual(derivatives):
    return sum(weight * value for weight, value in zip(EQUATION, derivatives, strict=True))


def shared_gradient(qnode, points=POINTS):
    u = pe.input_derivatives(qnode, (0, 1, 2))
    weights = torch.tensor(WEIGHTS, requires_grad=True)
    loss = (residual(u(torch.tensor(points), weights)) ** 2).sum() / len(POINTS)
    return torch.autograd.grad(loss, weights)[0].numpy()


def nested_gradient(qnode, point):
    """One point's share of the gradient. PennyLane's cache runs each distinct circuit once."""
    x, weights = (torch.tensor(value, requires_grad=True) for value in (point, WEIGHTS))
    derivatives = [qnode(x, weights)]
    for _ in range(2):
        derivatives += torch.autograd.grad(derivatives[-1], x, create_graph=True)
    return torch.autograd.grad(residual(derivatives) ** 2 / len(POINTS), weights)[0].numpy()


def nested_stencil():
    """Each distinct circuit that nested shifts make, in quarter turns, with its coefficient."""
    stencil = Counter()
    for order, weight in enumerate(EQUATION):
        for moves in product(product(range(WIRES), (1, -1)), repeat=order):
            turns = np.zeros(WIRES, dtype=int)
            for wire, sign in moves:
                turns[wire] += sign
            stencil[tuple(turns % 4)] += weight * np.prod([sign / 2 for _, sign in moves])
    return np.pi / 2 * np.array(list(stencil)), np.array(list(stencil.values()))


def nested_moments():
    """Nested parameter-shift's mean and squared error, from each circuit's true variance.

    A point's share is 2·R·∂R/B for the residual R. The two factors come from different circuits.
    """
    shifts, coefficients = nested_stencil()
    exact = qml.QNode(gates, qml.device("default.qubit"), diff_method=None)

    def moments(weights):
        angles = POINTS[:, None, None] + shifts
        values = exact(angles.reshape(-1, WIRES).T, weights).reshape(len(POINTS), -1)
        return values @ coefficients, (1 - values**2) / SHOTS @ coefficients**2

    weights, means, error = WEIGHTS, [], 0.0
    value, variance = moments(weights)
    for step in np.pi / 2 * np.eye(weights.size).reshape(-1, *weights.shape):
        (up, up_variance), (down, down_variance) = moments(weights + step), moments(weights - step)
        slope, slope_variance = (up - down) / 2, (up_variance + down_variance) / 4
        means.append(2 * np.mean(value * slope))
        of_product = variance * slope_variance + variance * slope**2 + slope_variance * value**2
        error += np.sum(of_product) * (2 / len(POINTS)) ** 2
    return np.reshape(means, weights.shape), error


def measured(qnode, run):
    """The executions and the shots of one run."""
    with qml.Tracker(qnode.device) as tracker:
        run()
    return np.array([tracker.totals["executions"], tracker.totals["shots"]])


def rows():
    analytic, point = node("epsr", None), POINTS[1]
    exact, (mean, error) = shared_gradient(analytic), nested_moments()
    nested = nested_gradient(node("parameter-shift", None, max_diff=3), point)
    np.testing.assert_allclose(nested, shared_gradient(analytic, [point]), atol=1e-9)
    np.testing.assert_allclose(mean, exact, atol=1e-9)
    # The points share no circuit, so one point's bill and time are multiplied by their number.
    stock = node("parameter-shift", max_diff=3)
    executions, shots = len(POINTS) * measured(stock, lambda: nested_gradient(stock, point))
    stock_time = len(POINTS) * seconds(lambda: nested_gradient(stock, point), 1)
    stock_cost = shots * error
    yield "Nested parameter-shift", f"{executions:,}", f"{stock_cost:,.0f}", 1, 1
    for name, options in [("`input_derivatives`", {}), ("With `max_growth=2`", {"max_growth": 2})]:
        qnode = node("epsr", gradient_kwargs=options)
        run = partial(shared_gradient, qnode)
        executions, shots = measured(qnode, run)
        costs = shots * np.array([np.sum((run() - exact) ** 2) for _ in range(ROUNDS)])
        cost = f"{costs.mean():,.0f} ± {costs.std() / np.sqrt(ROUNDS):,.0f}"
        saving, speed = stock_cost / costs.mean(), stock_time / seconds(run)
        yield name, f"{executions:,}", cost, f"{saving:.3g}", f"{speed:,.0f}"


table(["Method", "Executions", "Shots × squared error", "Times smaller", "Times faster"], rows())
