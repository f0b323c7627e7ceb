"""`explain` runs no circuit, finds the model's output, and leaves no trace."""

import copy
import queue
import random
import threading
from collections import namedtuple
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import jax
import numpy as np
import pennylane as qml
import pytest
import torch
from generator.watching import watch
from numpy.testing import assert_allclose
from support import FRAMEWORKS, jacobian, qnode, tensor

import pennylane_epsr as pe

POINT = [0.4, 0.9]


def circuit(x):
    qml.RX(x[0], 0)
    qml.RY(x[1], 0)
    return qml.expval(qml.Z(0))


def layer(inputs, weights):
    qml.RX(inputs[..., 0], 0)
    qml.RY(weights[0], 0)
    return qml.expval(qml.Z(0))


def watched(function=circuit, **options):
    node = qnode(function, shots=100, **options)
    return node, watch(node.device)


@pytest.mark.parametrize("method", ["epsr", "parameter-shift"])
@pytest.mark.parametrize("is_argument", [True, False])
def test_the_backward_pass_stops_at_an_earlier_quantum_layer(is_argument, method):
    earlier = qml.QNode(circuit, qml.device("default.qubit"), diff_method=method)
    x, (node, calls) = tensor("torch", POINT), watched()
    features, earlier_calls = earlier(x) * torch.ones(2), watch(earlier.device)
    report = pe.explain(node)(features) if is_argument else pe.explain(lambda: node(features))()
    assert report.num_executions == 4
    assert not calls and not earlier_calls and x.grad is None


def test_a_model_that_differentiates_an_earlier_call_is_refused():
    (node, calls), x = watched(), tensor("torch", POINT)
    earlier = node(x)
    calls.clear()
    with pytest.raises(ValueError, match="made before `explain` started"):
        pe.explain(lambda: node(x) * torch.autograd.grad(earlier, x)[0])()
    assert not calls


def in_new_thread(task):
    results = []
    thread = threading.Thread(target=lambda: results.append(task()))
    thread.start()
    thread.join()
    return results[0]


@pytest.mark.parametrize("framework", FRAMEWORKS[:2])
@pytest.mark.parametrize("way", ["thread", "new pool", "old pool"])
def test_a_qnode_in_another_thread_is_priced(way, framework):
    node, calls = watched()
    start, submit = threading.Thread.start, ThreadPoolExecutor.submit
    with ThreadPoolExecutor(1) as pool:
        if way == "old pool":
            pool.submit(int).result()
        elsewhere = in_new_thread if way == "thread" else lambda task: pool.submit(task).result()
        report = pe.explain(lambda x: elsewhere(lambda: node(x)))(tensor(framework, POINT))
        assert report.num_executions == 4 and not calls
        assert elsewhere(lambda: node(POINT)) == pytest.approx(np.prod(np.cos(POINT)))
    assert (threading.Thread.start, ThreadPoolExecutor.submit) == (start, submit)


@pytest.mark.parametrize("framework", FRAMEWORKS[:2])
def test_a_worker_that_was_already_running_is_refused(framework):
    (node, calls), tasks, answers = watched(), queue.Queue(), queue.Queue()

    def work():
        try:
            answers.put(node(tasks.get()))
        except ValueError:
            answers.put(0.0)

    worker = threading.Thread(target=work)
    worker.start()
    with pytest.raises(ValueError, match="a thread that was already running"):
        pe.explain(lambda x: tasks.put(2 * x) or answers.get())(tensor(framework, POINT))
    worker.join()
    assert not calls


def test_another_thread_trains_on_undisturbed():
    def make():
        torch.manual_seed(0)
        quantum = qml.qnn.TorchLayer(qnode(layer), {"weights": 2})
        return torch.nn.Sequential(torch.nn.Linear(1, 1), torch.nn.Dropout(0.3), quantum).double()

    def train(model):
        optimiser = torch.optim.SGD(model.parameters(), 0.3)
        model(torch.ones(8, 1).double()).sum().backward()
        optimiser.step()
        return torch.get_rng_state()

    alone = make()
    train(alone)
    (node, calls), other, go, states = watched(), make(), threading.Event(), []
    trainer = threading.Thread(target=lambda: go.wait() and states.append(train(other)))
    trainer.start()

    def model(x):
        go.set()
        trainer.join()
        return node(x)

    report = pe.explain(model)(tensor("torch", POINT))
    assert (report.num_executions, report.forward.num_executions, calls) == (4, 1, [])
    assert all(map(torch.equal, alone.parameters(), other.parameters()))
    assert torch.equal(states[0], torch.get_rng_state())


Pair = namedtuple("Pair", "value note")


@dataclass
class Record:
    value: object


@dataclass(slots=True)
class Slotted:
    value: object


OUTPUTS = {
    "named tuple": lambda value: Pair(value, "text"),
    "dataclass": Record,
    "slots": Slotted,
    "nested": lambda value: {"a": [None, Record((value,))]},
    "probabilities": lambda value: qml.math.stack([value, 1 - value]),
}


@pytest.mark.parametrize("framework", FRAMEWORKS[:3])
@pytest.mark.parametrize("name", OUTPUTS)
def test_the_output_is_found(name, framework):
    node, _ = watched()
    assert pe.explain(lambda x: OUTPUTS[name](node(x)))(tensor(framework, POINT)).total_shots == 400


@pytest.mark.parametrize(
    "make",
    [
        lambda value: torch.distributions.Normal(value, 1),
        lambda value: torch.distributions.Categorical(logits=torch.stack([value, -value])),
    ],
)
def test_a_distribution_is_an_output(make):
    node, _ = watched()
    assert pe.explain(lambda x: make(node(x)))(tensor("torch", POINT)).total_shots == 400


@pytest.mark.parametrize("framework", FRAMEWORKS[:2])
def test_an_output_that_is_out_of_sight_is_an_error(framework):
    node, _ = watched()
    with pytest.raises(ValueError, match=r"could not find a tensor.*function"):
        pe.explain(lambda x: lambda value=node(x): value)(tensor(framework, POINT))  # noqa: B008


def test_a_whole_training_step_is_priced_and_undone():
    node, calls = watched(layer)
    model = qml.qnn.TorchLayer(node, {"weights": 2}).double()
    before, optimiser = model.weights.detach().clone(), torch.optim.SGD(model.parameters(), 0.3)

    def step(data):
        loss = model(data).square().sum()
        loss.backward()
        optimiser.step()
        return loss

    assert pe.explain(step)(torch.ones(3, 1).double()).num_executions == 6
    assert torch.equal(before, model.weights) and model.weights.grad is None and not calls


class Stateful(torch.nn.Module):
    def __init__(self, node):
        super().__init__()
        self.front, self.norm = torch.nn.LazyLinear(1), torch.nn.LazyBatchNorm1d()
        self.quantum = qml.qnn.TorchLayer(node, {"weights": 2})
        self.register_buffer("expanded", torch.ones(1).expand(4, 1))
        self.register_buffer("sparse", torch.eye(2).to_sparse())
        self.steps, self.history = 0, []

    def forward(self, data):
        self.steps += 1
        self.history.append(random.random() + np.random.rand())
        self.expanded[0] += 1
        data *= 2
        return self.quantum((self.norm(self.front(data)) * self.expanded).double())


@pytest.mark.parametrize("is_function", [False, True])
def test_lazy_modules_buffers_attributes_and_random_states_are_restored(is_function):
    def trained(is_explained):
        torch.manual_seed(0), random.seed(0), np.random.seed(0)
        model, data = Stateful(qnode(layer)), torch.arange(8.0).reshape(4, 2)
        if is_explained:
            assert pe.explain((lambda x: model(x)) if is_function else model)(data).num_executions
            assert type(model.front) is torch.nn.LazyLinear and model.front.has_uninitialized_params
        value = model(data).square().sum()
        value.backward()
        return value.item(), model.steps, model.history, model.front.weight.grad.tolist()

    assert trained(True) == trained(False)


@pytest.mark.parametrize("is_warm", [False, True])
@pytest.mark.parametrize("method", ["epsr", "parameter-shift"])
@pytest.mark.parametrize("wrap", [jax.jit, jax.checkpoint])
def test_jax_keeps_nothing_of_a_dry_run_and_lends_it_nothing(wrap, method, is_warm):
    node = qml.QNode(circuit, qml.device("default.qubit"), diff_method=method, shots=100)
    calls, loss = watch(node.device), wrap(lambda x: node(x) ** 2)
    expected = -2 * np.prod(np.cos(POINT)) ** 2 * np.tan(POINT)
    if is_warm:
        jacobian("jax", loss, POINT)
        calls.clear()
    report = pe.explain(loss)(tensor("jax", POINT))
    assert not calls
    assert_allclose(jax.grad(loss)(tensor("jax", POINT)), expected)
    sent = sum(tape.batch_size or 1 for call in calls for tape in call)
    assert report.num_executions + report.forward.num_executions == sent


def test_a_seeded_device_and_a_generator_give_the_same_numbers_afterwards():
    def gradient(is_explained):
        nodes = [qnode(circuit, shots=10, budget=3, seed=np.random.default_rng(0))]
        nodes.append(qml.QNode(circuit, qml.device("default.qubit", seed=0), "auto", "epsr"))
        nodes[1] = qml.set_shots(nodes[1], 10).update(gradient_kwargs={"budget": 3})
        for node in nodes if is_explained else ():
            pe.explain(node)(POINT)
        return [jacobian("autograd", node, POINT) for node in nodes for _ in range(3)]

    assert_allclose(gradient(True), gradient(False))


def test_results_in_the_users_cache_cost_nothing():
    cache = {}
    node = qnode(circuit).update(cache=cache)
    node(qml.numpy.array(POINT))
    before, report = copy.copy(cache), pe.explain(node)(qml.numpy.array(POINT))
    assert (report.forward.num_executions, report.num_executions) == (0, 4) and cache == before


def test_the_report_says_when_the_loss_skips_samples():
    node, _ = watched(layer)
    data = torch.ones(4, 1).double()
    report = pe.explain(lambda weights: node(data, weights)[0])(tensor("torch", [0.3]))
    assert (report.num_executions, report.baseline.num_executions) == (2, 8)
    assert "did not depend on some samples" in " ".join(str(report).split())


@pytest.mark.parametrize("has_stepped", [False, True])
def test_a_torch_optimiser_and_its_plain_tensors_are_left_as_they_were(has_stepped):
    def trained(explains):
        node, _ = watched()
        weights, scale = tensor("torch", POINT), tensor("torch", 2.0)
        optimiser = torch.optim.Adam([weights, scale], 0.3)

        def step():
            loss = scale * node(weights)
            loss.backward()
            optimiser.step()
            return loss

        if has_stepped:
            step()
            optimiser.zero_grad()
        if explains:
            pe.explain(step)()
        step()
        return [*weights.tolist(), scale.item(), *weights.grad.tolist()]

    assert trained(explains=True) == trained(explains=False)


@pytest.mark.parametrize("gradient", [None, 7.0])
def test_a_step_that_is_written_by_hand_is_undone(gradient):
    (node, _), weights, bias = watched(), tensor("torch", POINT), tensor("torch", 0.5)
    bias.grad = gradient and torch.full_like(bias, gradient)

    def step():
        bias.grad = None
        (loss := (node(weights) + bias) ** 2).backward()
        weights.data -= weights.grad
        bias.data -= bias.grad
        return loss

    pe.explain(step)()
    assert weights.tolist() == list(POINT) and weights.grad is None
    assert bias == 0.5 and bias.grad == gradient


def test_gradients_from_before_keep_their_values_and_their_identity():
    (node, _), weights, bias = watched(), tensor("torch", POINT), tensor("torch", 0.5)
    held = weights.grad, bias.grad = torch.ones_like(weights), torch.ones_like(bias)
    optimiser = torch.optim.SGD([weights, bias], 0.1)

    def step():
        optimiser.step()
        (loss := node(weights) + bias).backward()
        return loss

    pe.explain(step)()
    assert weights.grad is held[0] and bias.grad is held[1] and bias == 0.5
    assert all((gradient == 1).all() for gradient in held)


def test_a_loss_may_use_torch_func_in_its_classical_part():
    node, _ = watched()

    def loss(x):
        return node(x) + torch.func.vmap(torch.func.grad(torch.sin))(x).sum()

    assert pe.explain(loss)(tensor("torch", POINT)).num_executions == 4


@pytest.mark.parametrize("kind", [qml.AdamOptimizer, qml.SPSAOptimizer])
def test_a_step_of_pennylanes_optimiser_is_refused_before_it_changes_anything(kind):
    (node, calls), weights, optimiser = watched(), tensor("autograd", POINT), kind(1)
    state = dict(vars(optimiser))

    def step():
        nonlocal weights
        weights = optimiser.step(node, weights)

    with pytest.raises(ValueError, match="PennyLane's optimisers"):
        pe.explain(step)()
    assert weights.tolist() == list(POINT) and vars(optimiser) == state and not calls
