"""The QNode calls of a model, found by differentiating it with no device behind them."""

import reprlib
import sys
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any

import pennylane as qml
from autograd.tracer import getval

from pennylane_epsr._bridge.frameworks.jacobians import vjp
from pennylane_epsr._bridge.frameworks.torch_models import backward_in_vain, torch_state_kept
from pennylane_epsr._bridge.frameworks.values import Tensor, concrete, is_torch
from pennylane_epsr._bridge.hooks.points import CONFIG_HOOK, RUN_HOOK
from pennylane_epsr._bridge.hooks.recording import RECORDER, RecordedRun, Recorder
from pennylane_epsr._bridge.tapes.forward import coefficient_noises, forward_executions, in_pieces

from ..qnodes.inputs import Inputs
from .calls import (
    ExplainedCall,
    ForwardCoefficient,
    coefficient_noise,
    for_explain,
    in_parameters,
    parameter_name,
)


def calls_of_model(
    model: Callable[..., Any], options: dict[str, Any], argnums: Any, args: Any, kwargs: Any
) -> list[ExplainedCall]:
    """What one gradient of a model's output would run."""
    if not (CONFIG_HOOK.is_set and RUN_HOOK.is_set):
        raise ValueError(
            f"PennyLane {qml.__version__} has moved a function that `explain` needs to see a "
            "model's calls. Pass it the QNode itself."
        )
    inputs = Inputs.trainable(args, kwargs, argnums, plain=False)
    runs = None
    if not inputs.leaves or is_torch(inputs.x):
        runs = _recorded(options, partial(_differentiate_in_torch, model, args, kwargs))
        if runs is None:  # no framework marks anything, so plain floats are the variables
            inputs = Inputs.trainable(args, kwargs, argnums)
    if runs is None:
        runs = _recorded(options, partial(_differentiate_in_inputs, model, inputs))
    if not runs:
        raise ValueError(f"`explain` found no call of a QNode in {reprlib.repr(model)}.")
    return list(map(_explained, runs))


def _recorded(
    options: dict[str, Any], differentiate: Callable[[Recorder], bool]
) -> list[RecordedRun] | None:
    recorder = Recorder(options)
    with ExitStack() as stack:
        if "jax" in sys.modules:  # compiled code would reach the device, or keep our stand-in
            stack.enter_context(sys.modules["jax"].disable_jit())
        stack.callback(RECORDER.reset, RECORDER.set(recorder))
        return recorder.runs if differentiate(recorder) else None


def _differentiate_in_torch(
    model: Callable[..., Any], args: Any, kwargs: Any, recorder: Recorder
) -> bool:
    """Whether the model is torch's."""
    if "torch" not in sys.modules:
        return False
    with torch_state_kept(model):
        outputs = list(filter(is_torch, qml.pytrees.flatten(model(*args, **kwargs))[0]))
        recorder.is_forward = False
        backward_in_vain(outputs)
    return bool(outputs)


def _differentiate_in_inputs(model: Callable[..., Any], inputs: Inputs, recorder: Recorder) -> bool:
    def total(x: Tensor) -> Tensor:
        args, kwargs = inputs.call(x)
        return _summed(model(*args, **kwargs))

    if inputs.leaves:
        value, pull = vjp(total, inputs.x)
        recorder.is_forward = False
        concrete(pull(qml.math.ones_like(value)))  # JAX runs its callbacks only by then
    else:
        model(*inputs.args, **inputs.kwargs)
    return True


def _summed(output: Any) -> Tensor:
    if isinstance(getval(output), dict):
        output = list(output.values())
    if isinstance(getval(output), (list, tuple)):
        return sum(map(_summed, output), 0.0)
    return 0.0 if output is None else qml.math.sum(qml.math.real(output))


def _explained(run: RecordedRun) -> ExplainedCall:
    request = for_explain(run.request)
    wholes = [tape for tape in run.moving if tape.trainable_params]
    tapes = [piece for tape in wholes for piece in in_pieces(tape, splits_trainable=False)[0]]
    names = [[parameter_name(t, k) for k in range(len(t.trainable_params))] for t in tapes]
    forward = [s for tape in run.forward for s in forward_executions(tape, request.target.device)]
    coefficients = [
        ForwardCoefficient("observable", coefficient_noise(tape, noise))
        for tape in (run.prepared if run.forward else ())
        for noise in coefficient_noises(tape, request).values()
    ]
    originals = run.originals if run.moving else ()
    return ExplainedCall(
        request, tapes, names, in_parameters, originals, forward, True, coefficients
    )
