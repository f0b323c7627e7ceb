"""Whether a program's derivative is right, and its promises hold."""

import re
import sys
import traceback
import warnings
from contextlib import nullcontext
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
import pennylane as qml
import torch
from autograd.tracer import getval
from support import jacobian_of, tensor, to_numpy

import pennylane_epsr as pe

from .program import FEATURES, PARAMETERS
from .simulation import simulate
from .watching import most_cnots, shots_spent, watch

RIGHT, REFUSED, SET_ASIDE, FAULT = "right", "refused", "set aside", "fault"

# The refusals that a program may meet: words of the error, and of its row in the reference page.
REFUSALS = {
    "has no shift rule": "A trainable gate with no generator",
    "keeps its outcome on a spare wire": "A postselected wire that is used again",
    "has a trainable state with a zero amplitude": "A trainable state with a zero amplitude",
    "is needed to choose the shifts": "a choice of shifts that needs a traced value",
}

STOCK, NO_DIFFERENCES = "parameter-shift", {"fallback_fn": None}

# Central differences of order 6, for the first and the second derivative, at the offsets −3 to 3.
STEP = 4e-3
DIFFERENCES = {
    1: np.array([-1, 9, -45, 0, 45, -9, 1]) / 60 / STEP,
    2: np.array([2, -27, 270, -490, 270, -27, 2]) / 180 / STEP**2,
}


class Outcome(NamedTuple):
    """One of the four kinds above. `cause` is the same for faults of one kind."""

    kind: str
    cause: str = ""
    details: str = ""


class Broken(AssertionError):
    """A number is wrong, or a promise does not hold. The arguments are a cause and its details."""


class Trial:
    """A program at one point. Its results are summed with random weights, to one loss.

    The derivative is checked along a random direction. Any wrong entry shows there.
    """

    def __init__(self, program):
        self.program, self.names = program, {}
        exec(program.source(), self.names)
        rng = np.random.default_rng(0)
        self.x = rng.uniform(0.3, 1.3, PARAMETERS)
        self.data = rng.uniform(0.3, 1.3, (program.batch, FEATURES) if program.batch else FEATURES)
        self.along_x = rng.uniform(0.5, 1, self.x.shape) * [1, -1, 1]
        self.along_data = rng.uniform(0.5, 1, self.data.shape) * program.trains_data
        self.copies = np.size(program.shots)
        self.weights = rng.uniform(0.5, 1.5, (self.copies, 3, 12))
        self.framework = "jax" if program.framework == "vmap" else program.framework

    def loss(self, result):
        """The weighted sum of a QNode's result."""
        total = 0.0
        for copy, index, value in self._leaves(result):
            flat = qml.math.reshape(value, (-1,))
            weights = self.weights[copy, index, : len(flat)]
            total = total + qml.math.sum(flat * qml.math.convert_like(weights, flat))
        return qml.math.real(total)

    def _leaves(self, result):
        has_several = len(self.program.measurements) > 1
        for copy in range(self.copies):
            values = result[copy] if self.copies > 1 else result
            for index in range(len(self.program.measurements)):
                yield copy, index, values[index] if has_several else values

    def simulated(self, distance=0.0):
        """The loss at a distance along the direction, from one sample at a time."""
        x, data = self.x + distance * self.along_x, self.data + distance * self.along_data
        make_tape = qml.tape.make_qscript(self.names["circuit"])
        samples = [simulate(make_tape(x, sample)) for sample in np.atleast_2d(data)]
        values = [np.array(column) for column in zip(*samples, strict=True)]
        result = values if len(values) > 1 else values[0]
        return float(self.loss([result] * self.copies if self.copies > 1 else result))

    def expected(self):
        losses = [self.simulated(STEP * offset) for offset in range(-3, 4)]
        return DIFFERENCES[self.program.order] @ losses

    def arguments(self, x):
        data = tensor(self.framework, self.data) if self.program.trains_data else self.data
        return tensor(self.framework, x), data

    def qnode(self, method):
        """The QNode, and the calls that its device gets."""
        options = dict(self.program.options) if method == "epsr" else NO_DIFFERENCES
        qnode = self.names["make_qnode"](method, **options)
        if method == "epsr" and self.program.entry == "by_argument":
            qnode = pe.by_argument(qnode)
        return qnode, watch(qnode.device)

    def forward(self, qnode, x, data, scale=1.0):
        if self.program.framework == "vmap":
            return self.loss(jax.vmap(lambda sample: qnode(x, sample, scale=scale))(data))
        return self.loss(qnode(x, data, scale=scale))

    def compiled(self, function):
        """A function of `x` and `data`. Under `jit`, data that is not trained is a constant."""
        if self.framework != "jit":
            return function
        if self.program.trains_data:
            return jax.jit(function)
        return lambda x, data: jax.jit(lambda x: function(x, data))(x)

    def derivative(self, qnode, x, scale=1.0):
        """The loss's derivative along the direction.

        With `max_diff=2` and trainable coefficients, PennyLane leaves autograd's result in a box.
        """
        if self.program.entry == "transform":
            return self._by_transform(qnode, x, scale)
        x, data = self.arguments(x)
        if self.program.order == 2:

            def hessian(x, data):
                gradient = jacobian_of(
                    self.framework, lambda y: self.forward(qnode, y, data, scale)
                )
                return jacobian_of(self.framework, gradient)(x)

            matrix = to_numpy(getval(self.compiled(hessian)(x, data)))
            return self.along_x @ matrix @ self.along_x

        def gradients(x, data):
            argnums = (0, 1) if self.program.trains_data else (0,)
            if self.framework == "torch":
                loss = self.forward(qnode, x, data, scale) + 0 * x.sum()
                return torch.autograd.grad(loss, (x, data)[: len(argnums)], materialize_grads=True)
            grad = qml.grad if self.framework == "autograd" else jax.grad
            return grad(lambda *args: self.forward(qnode, *args, scale), argnums=argnums)(x, data)

        pairs = zip(
            self.compiled(gradients)(x, data), (self.along_x, self.along_data), strict=False
        )
        return sum(np.vdot(to_numpy(getval(gradient)), along) for gradient, along in pairs)

    def _by_transform(self, qnode, x, scale):
        is_ours, is_hessian = qnode.diff_method == "epsr", self.program.order == 2
        transform = pe.epsr_hessian if is_hessian else pe.epsr
        if not is_ours:
            transform = (
                qml.gradients.param_shift_hessian if is_hessian else qml.gradients.param_shift
            )
        options = {} if is_ours or is_hessian else NO_DIFFERENCES
        derived = transform(qnode, **self.argnums(), **options)
        if self.program.trains_data:
            result = self.compiled(lambda x, data: derived(x, data, scale=scale))(
                *self.arguments(x)
            )
        else:
            call = self.compiled(lambda x, data: derived(x, data=data, scale=scale))
            result = call(*self.arguments(x))
        total = 0.0
        for copy, index, value in self._leaves(result):
            change = self._contracted(value)
            if self.program.batch and change.shape[:1] != (self.program.batch,):
                raise Broken("wrong shape", f"{change.shape} lacks the batch")
            total += change.ravel() @ self.weights[copy, index, : change.size]
        return total

    def _contracted(self, value):
        """How a result changes along the direction, from its Jacobians or its Hessian."""
        if self.program.order == 2:
            return np.tensordot(np.outer(self.along_x, self.along_x), to_numpy(value), 2)
        if not self.program.trains_data:
            return to_numpy(value) @ self.along_x
        in_x, in_data = map(to_numpy, value)
        return in_x @ self.along_x + np.tensordot(in_data, self.along_data, 2)

    def argnums(self):
        is_marked = self.framework in ("autograd", "torch")
        return {"argnums": [0, 1]} if self.program.trains_data and not is_marked else {}

    def run(self, method):
        """The derivative, the QNode, and the calls that its device got for that derivative."""
        qnode, calls = self.qnode(method)
        with qml.Tracker(qnode.device) if self.program.has_tracker else nullcontext():
            if self.program.second_call == "x":
                self.derivative(qnode, self.x + 0.2)
            elif self.program.second_call == "scale":
                self.derivative(qnode, self.x, scale=0.5)
            calls.clear()
            return self.derivative(qnode, self.x), qnode, calls

    def is_close(self, value, expected):
        """Under shots a band rule may be off by 1e-5, and the square roots of channels by 1e-7."""
        tolerance = 2e-4 if self.program.shots else 2e-6
        return abs(value - expected) <= tolerance * max(1, abs(expected))


def check(program):
    """The outcome of a program, in a process that remembers nothing of earlier ones."""
    _forget()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        trial = Trial(program)
        try:
            expected = trial.expected()
        except Exception as error:
            return Outcome(SET_ASIDE, "PennyLane cannot build it", repr(error))
        try:
            _require_promises(trial, expected)
        except Exception as error:
            return _judged(trial, expected, error)
    return Outcome(RIGHT)


def _require_promises(trial, expected):
    program = trial.program
    value, qnode, calls = trial.run("epsr")
    if not trial.is_close(value, expected):
        raise Broken("wrong number", f"{value} for {expected}")
    if program.order == 1 and program.framework != "vmap":
        _require_report(trial, qnode, calls)
    if (limit := dict(program.options).get("max_growth")) is not None:
        longest = most_cnots(tape for call in calls for tape in call)
        has_forward_pass = program.entry != "transform" and calls
        if not has_forward_pass or longest > limit * max(most_cnots(calls[0][:1]), 1):
            base = _cnots_by_default(program)
            if longest > limit * max(base, 1):
                raise Broken("growth beyond the limit", f"{longest} CNOTs for {base}")


def _cnots_by_default(program):
    """A postselection or a trainable state can add gates at any limit."""
    options = tuple(option for option in program.options if option[0] != "max_growth")
    _, _, calls = Trial(replace(program, options=options, second_call=None)).run("epsr")
    return most_cnots(tape for call in calls for tape in call)


def _require_report(trial, qnode, calls):
    """`explain` describes a framework's gradient, without the forward pass and with no cache."""
    program = trial.program
    x, data = trial.arguments(trial.x)
    explained = pe.explain(qnode, **trial.argnums())
    report = explained(x, data) if program.trains_data else explained(x, data=data)
    if report.growth > dict(program.options).get("max_growth", 1):
        raise Broken("explain reports too much growth", str(report.growth))
    # `explain` cannot see `jit`. There these gates have other parts, and coefficients cost more.
    has_other_parts = re.search(r"SpecialUnitary|ctrl\(qml\.CRot", program.source())
    differs = has_other_parts or "x[" in "".join(program.measurements)
    if program.entry == "transform" or (differs and program.framework == "jit"):
        return
    plain, forward_calls = trial.qnode("epsr")
    trial.forward(plain, x, data)
    tapes, forward = ([tape for call in of for tape in call] for of in (calls, forward_calls))
    is_cached = program.cache in ("True", "{}") or program.max_diff > 1
    if program.shots:
        name, sent, reported = (
            "shots",
            shots_spent(tapes) - shots_spent(forward),
            report.total_shots,
        )
    elif program.device == "default.qubit" and not program.max_diff > 1:
        is_split = program.entry == "by_argument" and program.trains_data
        skipped = program.batch if is_split else len(forward)
        name, sent, reported = "tapes", len(tapes) - skipped, report.num_circuits
    else:  # this device cuts the tapes up, or the framework asks for another plan
        return
    if sent > reported or (sent < reported and not is_cached):
        raise Broken(f"explain is off in {name}", f"{reported} reported, {sent} sent")


def _judged(trial, expected, error):
    details = "".join(traceback.format_exception(error))
    is_stock_right = _holds(lambda: trial.is_close(trial.run(STOCK)[0], expected))
    is_forward_right = is_stock_right or _holds(lambda: _has_right_forward_pass(trial, None))
    # A device may go wrong only on plain numbers, which a shift rule gives it.
    if not is_stock_right and _holds(lambda: _has_right_forward_pass(trial, STOCK)) is False:
        is_forward_right = False
    if is_forward_right is False:
        return Outcome(SET_ASIDE, "PennyLane's forward pass is wrong", details)
    if is_forward_right is None and not isinstance(error, Broken):  # no excuse for a wrong number
        return Outcome(SET_ASIDE, "PennyLane's forward pass fails", details)
    if isinstance(error, Broken):
        return Outcome(FAULT, *error.args)
    is_listed = isinstance(error, ValueError) and any(words in str(error) for words in REFUSALS)
    cause = f"{type(error).__name__}: {re.sub(r'[0-9]+', 'N', str(error))[:60]}"
    if not is_listed and "pennylane_epsr" not in details and _fails_alike(trial, error):
        return Outcome(SET_ASIDE, "PennyLane's backward pass fails", details)
    if not is_listed:
        return Outcome(FAULT, cause, details)
    if is_stock_right:
        return Outcome(FAULT, f"refused where parameter-shift is right: {cause}", details)
    return Outcome(REFUSED, cause)


def _fails_alike(trial, error):
    try:
        trial.run(STOCK)
    except type(error) as stock_error:
        return str(stock_error)[:40] == str(error)[:40]
    except Exception:  # it does not get that far, but the reference page lists this as PennyLane's
        return trial.program.order == 2 and "inhomogeneous shape" in str(error)
    return False


def _has_right_forward_pass(trial, method):
    qnode, _ = trial.qnode(method)
    loss = trial.compiled(lambda x, data: trial.forward(qnode, x, data))
    return trial.is_close(to_numpy(loss(*trial.arguments(trial.x))), trial.simulated())


def _holds(condition):
    """None if it raises, which PennyLane does in too many ways to list."""
    try:
        return bool(condition())
    except Exception:
        return None


def _forget():
    """Empty the package's caches, but for the rules on bare numbers, which are slow to fit."""
    qml.ops.Sum._eigs.clear()  # it confuses equal sums whose wires differ in order
    for name, module in list(sys.modules.items()):
        if name.startswith("pennylane_epsr.") and "._rules" not in name:
            for value in vars(module).values():
                if getattr(value, "__module__", None) == name and hasattr(value, "cache_clear"):
                    value.cache_clear()
                elif type(value).__name__ == "LRUCache":
                    value.clear()
