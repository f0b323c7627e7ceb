"""The circuits and shots that train a classifier to a set loss, forward passes included.

Each way of training has its minibatch size, step size and shots tuned alike, on seeds of their own.
Parameter-shift's circuits and shots are run through epsr, with its savings turned off, as only its
stacks make so many runs affordable. `check_baseline` holds that they are the same.
"""

import math
import statistics
import warnings
from functools import cache
from typing import NamedTuple

import numpy as np
import pennylane as qml
import torch
from common import sized, table
from sklearn import datasets
from sklearn.decomposition import PCA
from sklearn.preprocessing import MinMaxScaler, StandardScaler

import pennylane_epsr as pe

torch.set_num_threads(1)
warnings.filterwarnings("ignore", "`subsample` saves nothing")

WIRES, LAYERS = 4, sized(4, 1)
TUNING_SEEDS, SEEDS = sized((range(2), range(10, 15)), (range(1), range(10, 11)))
MOST_STEPS = sized(400, 3)

# ⟨Z⟩ times this is the logit, so that a model can grow sure of a sample.
SHARPNESS = 8

# The set loss is this far above what exact gradients of the whole data reach in so many steps.
MARGIN, EXACT_STEPS = sized((0.05, 60), (5, 1))

AS_PARAMETER_SHIFT = {"cones": "off", "allocation": "uniform"}
GRID = {"batch": (2, 4, 8, 16), "step": (0.05, 0.1, 0.2), "shots": (30, 100)}
DRAWN_GRID = GRID | {"batch": (8, 16, 32), "subsample": (1, 2, 4)}
WAYS = {
    "parameter-shift, tuned": (AS_PARAMETER_SHIFT, GRID),
    "`max_growth=2`": ({"max_growth": 2}, GRID),
    "`subsample`": (AS_PARAMETER_SHIFT, DRAWN_GRID),
    "Both": ({"max_growth": 2}, DRAWN_GRID),
}
START = {"batch": 8, "step": 0.1, "shots": 100, "subsample": 2}


class Problem(NamedTuple):
    features: torch.Tensor
    labels: torch.Tensor
    is_dressed: bool


class Spent(NamedTuple):
    circuits: float
    shots: float


def problem_of(load, classes, is_dressed=False):
    """Four principal components as angles or, for classical layers, all features."""
    features, labels = load(return_X_y=True)
    is_kept = np.isin(labels, classes)
    features = StandardScaler().fit_transform(features[is_kept].astype(np.float32))
    if not is_dressed:
        components = PCA(WIRES, random_state=0).fit_transform(features)
        features = MinMaxScaler((0, np.pi)).fit_transform(components)
    return Problem(
        torch.tensor(features), torch.tensor(1.0 * (labels[is_kept] == classes[0])), is_dressed
    )


def circuit(inputs, weights, outputs):
    qml.AngleEmbedding(inputs, range(WIRES), "Y")
    qml.StronglyEntanglingLayers(weights, range(WIRES))
    return [qml.expval(qml.Z(wire)) for wire in range(outputs)]


class Model(torch.nn.Module):
    def __init__(self, problem):
        super().__init__()
        self.weights = torch.nn.Parameter(2 * np.pi * torch.rand(LAYERS, WIRES, 3))
        self.is_dressed = problem.is_dressed
        if self.is_dressed:
            self.front = torch.nn.Linear(problem.features.shape[1], WIRES)
            self.back = torch.nn.Linear(WIRES, 1)

    def forward(self, node, features, labels):
        if self.is_dressed:
            means = node(torch.tanh(self.front(features)) * np.pi / 2, self.weights, WIRES)
            logits = self.back(torch.stack(means, dim=-1).float())
        else:
            logits = node(features, self.weights, 1)[0]
        return torch.nn.functional.binary_cross_entropy_with_logits(
            SHARPNESS * logits.double().reshape(-1), labels
        )


EXACT = qml.QNode(circuit, qml.device("default.qubit"))


@cache
def set_loss(problem):
    torch.manual_seed(0)
    model = Model(problem)
    optimiser = torch.optim.Adam(model.parameters(), 0.1)
    for _ in range(EXACT_STEPS):
        optimiser.zero_grad()
        (loss := model(EXACT, problem.features, problem.labels)).backward()
        optimiser.step()
    return loss.item() + MARGIN


def counting_node(options, shots, seed):
    """A QNode, and the list that gets the circuits and the shots of each tape that it runs."""
    device, counts = qml.device("default.qubit", seed=seed), []
    execute = device.execute

    def counting(tapes, execution_config=None):
        sizes = [tape.batch_size or 1 for tape in tapes]
        counts.extend((n, n * tape.shots.total_shots) for n, tape in zip(sizes, tapes, strict=True))
        return execute(tapes, execution_config)

    device.execute = counting
    return qml.QNode(
        circuit, device, diff_method="epsr", shots=shots, gradient_kwargs=options
    ), counts


def train(problem, options, settings, seed, most_circuits=math.inf):
    """What is spent until the set loss, which is judged exactly and off the bill."""
    torch.manual_seed(seed)
    options = options | {"subsample": settings.get("subsample")}
    model, (node, counts) = Model(problem), counting_node(options, settings["shots"], seed)
    optimiser = torch.optim.Adam(model.parameters(), settings["step"])
    for _ in range(MOST_STEPS):
        picked = torch.randperm(len(problem.labels))[: settings["batch"]]
        optimiser.zero_grad()
        model(node, problem.features[picked], problem.labels[picked]).backward()
        optimiser.step()
        if (spent := Spent(*np.sum(counts, axis=0).tolist())).circuits > most_circuits:
            break
        with torch.no_grad():
            loss = model(EXACT, problem.features, problem.labels)
        if loss <= set_loss(problem):
            return spent
    return Spent(math.inf, math.inf)


def tuned(problem, options, grid):
    """One setting after the other takes the value with the fewest circuits."""

    def circuits(settings, most):
        total = 0
        for seed in TUNING_SEEDS:
            if total < most:
                total += train(problem, options, settings, seed, most - total).circuits
        return total

    best = {
        name: START[name] if START[name] in values else values[0] for name, values in grid.items()
    }
    least = circuits(best, math.inf)
    for name, values in grid.items() if sized(True, False) else ():
        for settings in [best | {name: value} for value in values if value != best[name]]:
            if (total := circuits(settings, least)) < least:
                best, least = settings, total
    return best


def check_baseline(problem):
    node, _ = counting_node(AS_PARAMETER_SHIFT, 100, 0)
    model = Model(Problem(problem.features, problem.labels, is_dressed=False))
    report = pe.explain(lambda: model(node, problem.features[:2, :WIRES], problem.labels[:2]))()
    assert (report.num_executions, report.total_shots) == (
        report.baseline.num_executions,
        report.baseline.total_shots,
    )


def tuned_ways(problem):
    """The options and the settings of each way."""
    ways = {way: (own, tuned(problem, own, grid)) for way, (own, grid) in WAYS.items()}
    usual = ways["parameter-shift, tuned"][1] | {"shots": 1000}
    return {"parameter-shift, 1000 shots": (AS_PARAMETER_SHIFT, usual)} | ways


def rows(name):
    problem, results = PROBLEMS[name](), {}
    check_baseline(problem)
    for way, (options, settings) in tuned_ways(problem).items():
        runs = [train(problem, options, settings, seed) for seed in SEEDS]
        results[way] = settings, runs, Spent(*map(statistics.median, zip(*runs, strict=True)))
    baseline = results["parameter-shift, tuned"][2]
    for way, (settings, runs, median) in results.items():
        least, most = (pick(run.circuits for run in runs) for pick in (min, max))
        yield (
            f"{name}, {set_loss(problem):.2f}",
            way,
            ", ".join(map(str, settings.values())),
            f"{median.circuits:,.0f} ({least:,.0f} to {most:,.0f})".replace("inf", "never"),
            f"{median.shots:,.0f}".replace("inf", "never"),
            *(f"{theirs / ours:.2g}" for theirs, ours in zip(baseline, median, strict=True)),
        )


PROBLEMS = {
    "Wine": lambda: problem_of(datasets.load_wine, (0, 1)),
    "Breast cancer": lambda: problem_of(datasets.load_breast_cancer, (0, 1)),
    "Digits 3 and 8": lambda: problem_of(datasets.load_digits, (3, 8)),
    "Breast cancer, dressed": lambda: problem_of(datasets.load_breast_cancer, (0, 1), True),
}
if __name__ == "__main__":
    table(
        [
            *("Data, set loss", "Way", "Batch, step, shots, `subsample`", "Circuits", "Shots"),
            *("Times fewer circuits", "Times fewer shots"),
        ],
        (row for name in list(PROBLEMS)[: sized(4, 1)] for row in rows(name)),
    )
