"""One call of a QNode, with room for any value in the place of its input."""

import inspect
import reprlib
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript

from pennylane_epsr._frameworks.trees import Batch
from pennylane_epsr._frameworks.values import (
    Tensor,
    as_input,
    concrete,
    is_abstract,
    is_readable,
    is_torch,
    is_traced,
)
from pennylane_epsr._gates.copying.rebinding import with_arrays_stacked
from pennylane_epsr._rules.checks import Floats
from pennylane_epsr._tapes.call import Call
from pennylane_epsr._workflow.opening import RunSettings, open_call

from ..qnodes.inputs import Inputs, is_real
from ..qnodes.routed import run, with_epsr

# A trainable argument is moved by up to this share of its size, or of 0.1 if it is smaller.
NUDGE = 0.1

# What a function raises where its input is out of its domain, or is of a kind that it cannot take.
FUNCTION_ERRORS = (
    ArithmeticError,
    AttributeError,
    LookupError,
    RuntimeError,
    TypeError,
    ValueError,
)


@dataclass(frozen=True)
class InputCall:
    """A QNode with its arguments.

    Attributes:
        place: the position of the input among `args`, or its name among `kwargs`.
        options: the QNode's options, on its device.
    """

    qnode: qml.QNode
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    place: int | str
    options: Call

    @classmethod
    def of(cls, qnode: qml.QNode, args: Any, kwargs: Any, argnum: int) -> "InputCall":
        """The call with "epsr". The input may be given by position, by name or by default."""
        qnode = with_epsr(qnode)
        asked = Call.gradient(**qnode.gradient_kwargs)
        options = open_call(asked, qnode.device, RunSettings.of(qnode))
        if argnum < len(args):
            return cls(qnode, tuple(args), kwargs, argnum, options)
        parameters = list(inspect.signature(qnode.func).parameters.values())[argnum:]
        if parameters and parameters[0].default is not inspect.Parameter.empty:
            kwargs = {parameters[0].name: parameters[0].default, **kwargs}
        if not parameters or parameters[0].name not in kwargs:
            raise ValueError(f"`argnum` is {argnum}, but the call has no argument in that place.")
        return cls(qnode, tuple(args), kwargs, parameters[0].name, options)

    @property
    def given(self) -> Any:
        """The input, as the user typed it."""
        return self.args[self.place] if isinstance(self.place, int) else self.kwargs[self.place]

    def array(self) -> Tensor:
        """The input as an array of floats, in the framework of the call."""
        x = _real_array(self.given)
        if not is_abstract(x) and not is_readable(x):
            raise ValueError(
                "The values of the input cannot be read, as under `torch.func` or in bfloat16. "
                "Use `torch.autograd`, with an input in float32 or float64."
            )
        if not is_abstract(x) and not np.isfinite(concrete(x)).all():
            raise ValueError(f"The input must be finite, but it is {reprlib.repr(self.given)}.")
        if 0 in x.shape:
            raise ValueError(f"The input is empty. It has the shape {tuple(x.shape)}.")
        if is_traced(x) or _is_torch_or_jax(x):
            return x
        others = self._others(_is_torch_or_jax).leaves or self._closed_over(x)
        return as_input(x, others[0]) if others else x

    def with_input(self, value: Any) -> "InputCall":
        if isinstance(self.place, str):
            return replace(self, kwargs={**self.kwargs, self.place: value})
        return replace(self, args=(*self.args[: self.place], value, *self.args[self.place + 1 :]))

    @property
    def weights(self) -> Inputs:
        """The other arguments, whose variables are those that are traced."""
        return self._others(lambda leaf: is_real(leaf) and is_traced(leaf))

    def with_weights(self, vector: Tensor) -> "InputCall":
        """The call with these values for the variables of `weights`."""
        args, kwargs = self.weights.call(vector)
        return replace(self, args=tuple(args), kwargs=kwargs)

    def untraced(self, is_nudged: bool = False) -> "InputCall":
        """The call with plain numbers, or stand-ins, for the other arguments that are traced."""
        if not (weights := self.weights).leaves:
            return self
        values = np.concatenate([known(leaf).ravel() for leaf in weights.leaves])
        if is_nudged:
            shares = NUDGE * np.random.default_rng(1).uniform(0.3, 1, len(values))
            values = values - shares * np.where(abs(values) > 0.1, values, -0.1)
        return self.with_weights(as_input(values, weights.x))

    def tape_with(self, x: Any) -> QuantumScript:
        """The circuit at this input, before any transform."""
        call = self.with_input(x)
        build = qml.workflow.construct_tape(self.qnode, level=0)
        return with_arrays_stacked(build(*call.args, **call.kwargs))

    def result_of(self, batch: Batch) -> Any:
        """The QNode's own kind of result, from these tapes in the place of its own."""
        options = self.qnode.gradient_kwargs
        return run(self.qnode, self.args, self.kwargs, batch, gradient_kwargs=options)

    def _closed_over(self, x: Floats) -> list[Tensor]:
        """The circuit's tensors of torch and JAX, if the function takes all points or the first."""
        for value in (x, *x[:1]) if x.ndim else (x,):
            with suppress(*FUNCTION_ERRORS), warnings.catch_warnings():
                warnings.simplefilter("ignore")
                values = self.tape_with(value).get_parameters(trainable_only=False)
                return list(filter(_is_torch_or_jax, values))
        return []

    def _others(self, picks: Callable[[Any], bool]) -> Inputs:
        call = self.with_input(None)
        return Inputs.of(call.args, call.kwargs, lambda _, leaf: picks(leaf))


def known(value: Tensor) -> Floats:
    """The plain numbers of an array, or stand-ins if it has no values yet."""
    if is_abstract(value):
        return np.random.default_rng(0).uniform(0.1, 0.9, value.shape)
    return np.asarray(concrete(value), float)


def detached_input(x: Tensor) -> Tensor:
    """The same in the framework and the precision of the array."""
    return as_input(known(x), x)


@contextmanager
def differentiable(call: InputCall) -> Iterator[InputCall]:
    """The call outside of `torch.no_grad` and `torch.inference_mode`, which hide all slopes."""
    torch = sys.modules.get("torch")
    if torch is None or torch.is_grad_enabled():
        yield call
        return

    def needs_copy(_: int | None, leaf: Any) -> bool:
        return is_torch(leaf) and is_real(leaf) and leaf.is_inference()

    with torch.inference_mode(False), torch.enable_grad():
        tensors = Inputs.of(call.args, call.kwargs, needs_copy)
        args, kwargs = tensors.call(tensors.x)
        yield replace(call, args=tuple(args), kwargs=kwargs)


def _is_torch_or_jax(value: Any) -> bool:
    return is_real(value) and qml.math.get_interface(value) in ("torch", "jax")


def _real_array(value: Any) -> Tensor:
    leaves = Inputs.of([value], {}, lambda *_: False, stacks_tensors=True).trees[0][0]
    try:
        if len(leaves) != 1 or isinstance(value, (str, dict)) or value is None:
            raise TypeError
        (array,) = Inputs.of([value], {}, lambda *_: True, stacks_tensors=True).leaves
        if "complex" in str(array.dtype):
            raise TypeError
    except (TypeError, ValueError):
        raise ValueError(
            f"The input must be a real number or an array of them, but it is {reprlib.repr(value)}."
        ) from None
    return array if is_real(array) else 1.0 * array
