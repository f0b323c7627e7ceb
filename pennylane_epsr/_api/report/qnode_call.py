"""The call of a QNode, read from its tapes and from how they depend on its arguments."""

import math
from dataclasses import replace
from itertools import accumulate
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript

from pennylane_epsr._bridge.frameworks.values import Tensor, concrete, detached, plain
from pennylane_epsr._bridge.gates.copying.rebinding import rebound_tape
from pennylane_epsr._bridge.hooks.points import is_epsr
from pennylane_epsr._bridge.options import Request
from pennylane_epsr._bridge.tapes.forward import (
    coefficient_noises,
    forward_executions,
    forward_pass,
    has_trainable_batch,
)

from ..derivative_qnode import Derivative
from ..qnodes.arguments import argument_reader
from ..qnodes.inputs import Inputs
from ..qnodes.trace import QNodeTrace
from .calls import (
    ExplainedCall,
    ForwardCoefficient,
    coefficient_noise,
    for_explain,
    in_parameters,
    parameter_name,
)


def call_of_qnode(
    qnode: qml.QNode, route: Derivative, args: Any, kwargs: dict[str, Any]
) -> ExplainedCall:
    """What a framework's gradient would run or, at order 2, what `epsr_hessian` would."""
    is_hessian = route.request.is_hessian
    keywords = not (route.by_gate or is_hessian)
    inputs = Inputs.trainable(
        args, kwargs, route.argnums, keywords=keywords, stacks_tensors=is_hessian
    )
    is_nested = (
        is_epsr(qnode.diff_method) and qnode.execute_kwargs["max_diff"] > 1 and not is_hessian
    )
    trace, request = route.trace(qnode, inputs, detached(inputs.x), is_nested)
    if trace.built.has_trainable_weights and keywords:  # as `by_argument` does
        return call_of_qnode(qnode, replace(route, by_gate=True), args, kwargs)
    arguments, request = inputs.names(qnode.func), for_explain(request)
    if route.by_gate:
        call = _by_gate(trace, request.on(pieces=1), arguments)
    else:
        spans = inputs.ranges if is_hessian else [range(len(trace.x))]
        entries = [entry for span in spans for entry in request.entries(span)]
        read = argument_reader(trace, request, entries)
        call = ExplainedCall(request, trace.tapes, [arguments] * len(trace.tapes), read)
    call = replace(call, originals=trace.built.originals)
    if is_hessian:
        return call.with_options(subsample=None)
    forward = [s for tape in call.tapes for s in forward_executions(tape, request.target.device)]
    is_jax = qml.math.get_interface(inputs.x) == "jax"
    return replace(call, forward=forward, sends_forward_along=is_jax)


def _by_gate(trace: QNodeTrace, request: Request, arguments: list[str]) -> ExplainedCall:
    """The tapes that a framework would ask for derivatives of, and their parameters' names."""
    tapes, names, coefficients = [], [], []
    jacobian, firsts = concrete(trace.jacobian), accumulate(trace.built.pieces, initial=0)
    prepared = list(map(_outside_trace, trace.built.prepared))
    for whole, first in zip(prepared, firsts, strict=False):
        slopes = jacobian[trace.rows[first]]
        labels = [_name(trace.tapes[first], k, row, arguments) for k, row in enumerate(slopes)]
        (pieces, _), _ = forward_pass([whole], request, is_followed=True)
        tapes += [rebound_tape(tape, list(map(plain, tape.get_parameters()))) for tape in pieces]
        names += [labels] * len(pieces)
        # A coefficient is seldom trained itself, so it counts as far as the arguments move it.
        for index, noise in coefficient_noises(whole, request).items():
            place = whole.trainable_params.index(index)
            moved = noise * math.hypot(*slopes[place])
            coefficients.append(ForwardCoefficient(labels[place], coefficient_noise(whole, moved)))
    request = forward_pass(prepared, request, is_followed=True)[1]
    return ExplainedCall(request, tapes, names, in_parameters, coefficients=coefficients)


def _outside_trace(tape: QuantumScript) -> QuantumScript:
    """The tape with batches to cut up and coefficients to multiply. JAX's end with their trace."""
    coefficients = [x for mp in tape.measurements if mp.obs is not None for x in mp.obs.data]
    if not has_trainable_batch(tape) and qml.math.get_interface(*coefficients) != "jax":
        return tape
    return rebound_tape(tape, [qml.numpy.array(concrete(x)) for x in tape.get_parameters()])


def _name(tape: QuantumScript, index: int, slopes: Tensor, arguments: list[str]) -> str:
    """A name such as 'weights[2, 0]: RY(1)'."""
    sources = [arguments[column] for column in np.flatnonzero(slopes)[:3].tolist()]
    gate = parameter_name(tape, index)
    return f"{', '.join(sources)}: {gate}" if 0 < len(sources) < 3 else gate
