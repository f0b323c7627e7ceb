"""A program's loss at one point, and its derivative by a method or by differences."""

import operator
from contextlib import nullcontext, suppress

import autograd
import jax
import numpy as np
import pennylane as qml
import torch
from support import jacobian_of, tensor, to_numpy

import pennylane_epsr as pe

from .helpers import with_crosstalk
from .program import FEATURES, INPUT_ENTRIES, PARAMETERS
from .simulation import simulate
from .watching import Interrupt, watch

STOCK, NO_DIFFERENCES = "parameter-shift", {"fallback_fn": None}

# Central differences of order 6, for the first and the second derivative, at the offsets −3 to 3.
STEP = 4e-3
DIFFERENCES = {
    1: np.array([-1, 9, -45, 0, 45, -9, 1]) / 60 / STEP,
    2: np.array([2, -27, 270, -490, 270, -27, 2]) / 180 / STEP**2,
}
# Those of order 4. Where they disagree with the others, the loss is not smooth.
COARSE = {
    1: np.array([0, 1, -8, 0, 8, -1, 0]) / 12 / STEP,
    2: np.array([0, -1, 16, -30, 16, -1, 0]) / 12 / STEP**2,
}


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
        if program.point:
            self.x = np.array(program.point)
        if program.has_complex_data:
            self.data = self.data + 1j * rng.uniform(-1, 1, self.data.shape)
            self.along_data = self.along_data * np.exp(1j * rng.uniform(0, 6, self.data.shape))
        self.copies = np.size(program.shots)
        self.weights = rng.uniform(0.5, 1.5, (self.copies, 3, 12)) / program.magnitude
        # With `subsample`, the loss leaves out enough samples that the gradient is exact.
        self.used = dict(program.options).get("subsample", 3)
        self.framework = "jax" if program.framework == "vmap" else program.framework

    def loss(self, result):
        """The weighted sum of a QNode's result."""
        total = 0.0
        for copy, index, value in self._leaves(result):
            flat = qml.math.reshape(value, (-1,))
            weights = self._weights(copy, index, len(flat))
            total = total + qml.math.sum(flat * qml.math.convert_like(weights, flat))
        return qml.math.real(total)

    def _weights(self, copy, index, size):
        samples = np.arange(size) * (self.program.batch or 1) // size
        return self.weights[copy, index, :size] * (samples < self.used)

    def _leaves(self, result):
        has_several = len(self.program.measurements) > 1
        for copy in range(self.copies):
            values = result[copy] if self.copies > 1 else result
            for index in range(len(self.program.measurements)):
                yield copy, index, values[index] if has_several else values

    def simulated(self, distance=0.0):
        """The loss at a distance along the direction, from one sample at a time."""
        x, data = self.x + distance * self.along_x, self.data + distance * self.along_data
        return self._with_slope(lambda data: self._simulated(x, data), data)

    def _with_slope(self, loss, data):
        """The loss, and under an entry for inputs also its slope in the first feature."""
        if self.program.entry not in INPUT_ENTRIES:
            return loss(data)
        step = qml.math.convert_like(STEP * np.eye(FEATURES)[0], data)
        losses = [loss(data + step * offset) for offset in range(-3, 4)]
        return losses[3] + sum(map(operator.mul, losses, DIFFERENCES[1].tolist()))

    def _simulated(self, x, data):
        make_tape = qml.tape.make_qscript(self.names["circuit"])
        tapes = [make_tape(x, sample) for sample in np.atleast_2d(data)]
        if self.program.crosstalk:
            tapes, _ = with_crosstalk(tapes, list(self.program.crosstalk))
        samples = list(map(simulate, tapes))
        postprocess = self.names["postprocess"]
        values = [postprocess(np.array(column)) for column in zip(*samples, strict=True)]
        result = values if len(values) > 1 else values[0]
        return float(self.loss([result] * self.copies if self.copies > 1 else result))

    def expected(self):
        losses = [self.simulated(STEP * offset) for offset in range(-3, 4)]
        order = 1 if self.program.is_perfect_fit else self.program.order
        derivative = DIFFERENCES[order] @ losses
        if not abs(derivative - COARSE[order] @ losses) < 1e-3 * max(1, abs(derivative)):
            raise ArithmeticError("The loss is not smooth here.")
        if "abs" in self.program.postprocessing and np.abs(np.diff(losses, 6)) > 1e-8:
            raise ArithmeticError("The postprocessing has a kink here.")
        return 2 * derivative**2 if self.program.is_perfect_fit else derivative

    def arguments(self, x):
        data = self._tensor(self.data) if self.program.trains_data else self.data
        return tensor(self.framework, x), data

    def _tensor(self, array):
        if not np.iscomplexobj(array) or self.framework in ("jax", "jit"):
            return tensor(self.framework, array)
        if self.framework == "torch":
            return torch.tensor(array, requires_grad=True)
        return qml.numpy.array(array)

    def _along(self, gradient, direction):
        """In a complex argument, torch's gradient is the conjugate of the others'."""
        gradient = to_numpy(gradient)
        gradient = gradient.conj() if self.framework == "torch" else gradient
        return np.tensordot(gradient, direction, direction.ndim).real

    def qnode(self, method, interrupts=False):
        """The QNode, and the calls that its device gets."""
        options = dict(self.program.options) if method == "epsr" else {}
        options |= NO_DIFFERENCES if method == STOCK else {}
        qnode = self.names["make_qnode"](method, **options)
        if method == "epsr" and self.program.entry == "by_argument":
            qnode = pe.by_argument(qnode)
        return qnode, watch(qnode.device, interrupts)

    def forward(self, qnode, x, data, scale=1.0):
        if self.program.framework == "vmap":
            return self.loss(jax.vmap(lambda sample: qnode(x, sample, scale=scale))(data))
        if self.program.entry in INPUT_ENTRIES and self.framework == "torch":
            data = torch.as_tensor(data)
        if self.program.entry == "surrogate" and qnode.diff_method == "epsr":
            u = pe.surrogate(qnode, argnum=1)
            return self._nested(lambda data: self.loss(u(x, data, scale=scale)), data)
        if self.program.entry == "input_derivatives" and qnode.diff_method == "epsr":
            derivatives = pe.input_derivatives(qnode, [(0, 0, 0, 0), (1, 0, 0, 0)], argnum=1)
            return sum(map(self.loss, derivatives(x, data, scale=scale)))
        return self._with_slope(lambda data: self.loss(qnode(x, data, scale=scale)), data)

    def _nested(self, loss, data):
        """The loss plus its slope in the first feature, which the framework itself finds."""
        if self.framework == "torch":
            data = data.clone().requires_grad_()
            value = loss(data) + 0 * data.sum()
            (slope,) = torch.autograd.grad(value, data, create_graph=True)
        else:
            library = autograd if self.framework == "autograd" else jax
            value, slope = library.value_and_grad(loss)(data)
        return value + slope[..., 0].sum()

    def compiled(self, function):
        """A function of `x` and `data`. Under `jit`, data that is not trained is a constant."""
        if self.framework != "jit":
            return function
        if self.program.trains_data:
            return jax.jit(function)
        return lambda x, data: jax.jit(lambda x: function(x, data))(x)

    def objective(self, qnode, scale=1.0):
        """The function of `x` and `data` that a framework differentiates."""
        fit = self.simulated() if self.program.is_perfect_fit else None

        def loss(x, data):
            value = self.forward(qnode, x, data, scale)
            return self.program.loss_scale * (value if fit is None else (value - fit) ** 2)

        return loss

    def derivative(self, qnode, x, scale=1.0):
        """The loss's derivative along the direction."""
        if self.program.entry == "transform":
            return self._by_transform(qnode, x, scale)
        size, (x, data) = self.program.loss_scale, self.arguments(x)
        if self.program.entry == "jvp":
            return self._forward_mode(lambda *args: self.forward(qnode, *args, scale), x, data)
        loss = self.objective(qnode, scale)

        def hessian(x, data):
            return jacobian_of(
                self.framework, jacobian_of(self.framework, lambda y: loss(y, data))
            )(x)

        def value_and_gradients(x, data):
            """`jit` would drop a forward pass whose value is not returned."""
            argnums = (0, 1) if self.program.trains_data else (0,)
            if self.framework == "torch":
                total = loss(x, data) + 0 * x.sum()
                variables = (x, data)[: len(argnums)]
                return total, torch.autograd.grad(total, variables, materialize_grads=True)
            if self.framework == "autograd":
                return None, qml.grad(loss, argnums=argnums)(x, data)
            return jax.value_and_grad(loss, argnums=argnums)(x, data)

        if self.program.order == 2:
            matrix = to_numpy(self.compiled(hessian)(x, data))
            return self.along_x @ matrix @ self.along_x / size
        _, gradients = self.compiled(value_and_gradients)(x, data)
        return sum(map(self._along, gradients, (self.along_x, self.along_data))) / size

    def report(self, qnode):
        """What `explain` says of the derivative. It takes a plain gradient itself."""
        if self.program.order == 2 or self.program.entry in ("transform", "jvp"):
            return pe.explain(lambda: self.derivative(qnode, self.x))()
        (x, data), loss = self.arguments(self.x), self.compiled(self.objective(qnode))
        explained = pe.explain(loss, **self.argnums())
        return explained(x, data) if self.program.trains_data else explained(x, data=data)

    def _forward_mode(self, loss, x, data):
        size, count = self.program.loss_scale, 1 + self.program.trains_data
        tangents = [self._tensor(size * along) for along in (self.along_x, self.along_data)]

        def of_trainable(*args):
            return loss(*args, *(x, data)[count:])

        jvp = torch.autograd.functional.jvp if self.framework == "torch" else jax.jvp
        return to_numpy(jvp(of_trainable, (x, data)[:count], tuple(tangents[:count]))[1]) / size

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
        # PennyLane's transforms that split a sum drop the axis of a batch of one.
        has_axis = (self.program.batch or 0) > ("split" in self.program.transform)
        total = 0.0
        for copy, index, value in self._leaves(result):
            change = self._contracted(value)
            if has_axis and change.shape[:1] != (self.program.batch,):
                raise Broken("wrong shape", f"{change.shape} lacks the batch")
            total += change.ravel() @ self._weights(copy, index, change.size)
        return total

    def _contracted(self, value):
        """How a result changes along the direction, from its Jacobians or its Hessian."""
        if self.program.order == 2:
            return np.tensordot(np.outer(self.along_x, self.along_x), to_numpy(value), 2)
        if not self.program.trains_data:
            return to_numpy(value) @ self.along_x
        return sum(map(self._along, value, (self.along_x, self.along_data)))

    def argnums(self):
        is_marked = self.framework in ("autograd", "torch")
        return {"argnums": [0, 1]} if self.program.trains_data and not is_marked else {}

    def run(self, method, explains=False):
        """The derivative, the report of it beforehand, and the calls that the device got."""
        qnode, calls = self.qnode(method, self.program.second_call == "interrupt")
        with qml.Tracker(qnode.device) if self.program.has_tracker else nullcontext():
            if self.program.second_call == "x":
                self.derivative(qnode, self.x + 0.2)
            elif self.program.second_call == "scale":
                self.derivative(qnode, self.x, scale=0.5)
            elif self.program.second_call == "interrupt":
                with suppress(Interrupt):
                    self.derivative(qnode, self.x)
                    qnode.device.execute(
                        [None] * 2
                    )  # nothing was shifted, so the interrupt is left
            calls.clear()
            report = self.report(qnode) if explains else None
            if calls:
                raise Broken("explain ran a circuit", str(calls))
            return self.derivative(qnode, self.x), report, calls

    def is_close(self, value, expected):
        """Under shots a band rule may be off by 1e-5, and the square roots of channels by 1e-7."""
        tolerance = 2e-4 if self.program.shots else 2e-6
        return abs(value - expected) <= tolerance * max(1, abs(expected))
