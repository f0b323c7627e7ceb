"""One gradient of a model, taken by its own framework over dry devices."""

import reprlib
import sys
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import numpy as np
import pennylane as qml

from pennylane_epsr._devices.attributes import is_a
from pennylane_epsr._frameworks.graphs import sources_of, tensors_in
from pennylane_epsr._frameworks.jacobians import vjp
from pennylane_epsr._frameworks.values import (
    Tensor,
    as_input,
    concrete,
    detached,
    is_complex,
    is_torch,
    is_traced,
)
from pennylane_epsr._workflow.dry_run import DryRun

from ..qnodes.inputs import Inputs
from .isolation import isolated

Model = Callable[..., Any]


def dry_gradient(model: Model, inputs: Inputs, options: dict[str, Any]) -> tuple[DryRun, bool]:
    """What one gradient of a model's output would send, and whether the output was torch's.

    Torch differentiates in all tensors that it marks. Autograd and JAX differentiate in `inputs`.
    """
    if is_a(model, "QJIT"):
        raise ValueError(
            "`explain` cannot price a function that Catalyst has compiled, because that code goes "
            "straight to the device. Pass the function without qml.qjit."
        )
    dry_run = DryRun(options)
    with isolated(model, dry_run):
        if inputs.leaves and not is_torch(inputs.x):
            output = _backward_in_inputs(model, inputs, dry_run)
        else:
            output = _backward_in_torch(model, inputs, dry_run)
    if not (dry_run.meter.submissions or dry_run.plans):
        raise ValueError(f"`explain` found no call of a QNode in {reprlib.repr(model)}.")
    return dry_run, any(map(is_torch, tensors_in(output)))


def dry_hessian(hessian: qml.QNode, args: Any, kwargs: Any) -> DryRun:
    """What a QNode from `epsr_hessian` would send, if its result is not differentiated again."""
    dry_run = DryRun({})
    untraced = sys.modules["torch"].no_grad() if "torch" in sys.modules else nullcontext()
    with isolated(hessian, dry_run), untraced:
        hessian(*args, **kwargs)
    return dry_run


def _backward_in_inputs(model: Model, inputs: Inputs, dry_run: DryRun) -> Any:
    outputs = []

    def loss(x: Tensor) -> Tensor:
        dry_run.sources.update({id(source): source for source in sources_of([x])})
        args, kwargs = inputs.call(x)
        outputs.append(model(*args, **kwargs))
        total = _generic_sum(outputs[0])
        if not is_traced(total):
            _require_no_lost_call(dry_run, outputs[0])
        return total

    x = detached(inputs.x)
    # PennyLane's cache knows a circuit by the text of its numbers, so they get their usual type.
    value, pull = vjp(loss, qml.numpy.array(x) if isinstance(x, np.ndarray) else x)
    concrete(pull(qml.math.ones_like(value)))  # JAX runs its callbacks only by then
    return outputs[0]


def _backward_in_torch(model: Model, inputs: Inputs, dry_run: DryRun) -> Any:
    if "torch" not in sys.modules:
        return model(*inputs.args, **inputs.kwargs)
    import torch

    with torch.enable_grad():
        args, kwargs = _copied_arguments(inputs)
        copies = sources_of(tensors_in([args, kwargs]))
        dry_run.sources.update({id(source): source for source in copies})
        output = model(*args, **kwargs)
        total = _generic_sum(output)
    # The backward pass ends at the gates' parameters. So it sets no `grad`, and does not go on
    # into a quantum layer that ran before the model.
    variables = [value for forward in dry_run.forward_passes for value in forward.variables]
    gradients: Any = ()
    if variables and is_torch(total) and total.requires_grad:
        try:
            gradients = torch.autograd.grad(total, variables, retain_graph=True, allow_unused=True)
        except RuntimeError:
            if not dry_run.plans:  # otherwise the model has run its backward pass itself
                raise
    if all(gradient is None for gradient in gradients):
        _require_no_lost_call(dry_run, output)
    return output


def _copied_arguments(inputs: Inputs) -> tuple[Any, Any]:
    """The arguments, with copies of torch's tensors that have no past and can be changed."""
    arguments: Any = inputs.args, inputs.kwargs
    if not all(leaf.requires_grad for leaf in inputs.leaves):  # `argnums` has named them
        arguments = inputs.call(inputs.x.detach().requires_grad_())

    def copied(tensor: Tensor) -> Tensor:
        copy = tensor.detach().clone().requires_grad_(tensor.requires_grad)
        return copy if tensor.is_leaf else copy.clone()

    leaves, structure = qml.pytrees.flatten(
        arguments, is_leaf=lambda item: type(item) not in (list, tuple, dict)
    )
    copies = {id(leaf): copied(leaf) for leaf in leaves if is_torch(leaf)}
    args, kwargs = qml.pytrees.unflatten([copies.get(id(x), x) for x in leaves], structure)
    return args, kwargs


def _generic_sum(output: Any) -> Tensor:
    """A loss of all that a model returns. A plain sum of probabilities would have no gradient."""
    rng, total = np.random.default_rng(0), 0.0
    for tensor in filter(is_traced, tensors_in(output)):
        parts = (qml.math.real(tensor), qml.math.imag(tensor)) if is_complex(tensor) else [tensor]
        for part in parts:
            weights = as_input(rng.uniform(0.5, 1.5, qml.math.shape(part)), part)
            total = total + qml.math.sum(weights * part)
    return total


def _require_no_lost_call(dry_run: DryRun, output: Any) -> None:
    if not dry_run.plans and any(forward.variables for forward in dry_run.forward_passes):
        raise ValueError(
            "`explain` could not find a tensor that depends on the QNode's results in what the "
            f"model returned, which is of the type {type(output).__name__}. Pass a function that "
            "returns the loss, without detaching it or converting it to a number."
        )
