"""A call with our `diff_method`: its forward pass, and what the framework gets for the way back."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from importlib import import_module
from typing import Any

import pennylane as qml
from pennylane.devices import ExecutionConfig
from pennylane.math import Interface
from pennylane.tape import QuantumScript

from pennylane_epsr._planner import ShotPolicy

from ..devices.mark import MarkedShots, order_of, stream_of
from ..frameworks.trees import Result, Tapes
from ..frameworks.values import is_traced
from ..gates.known import is_postselection
from ..gates.reading.usable import require_finite, require_real
from ..gates.rewriting.postselection import deferred
from ..options import REQUEST, Request
from ..tapes.derivatives import differentiate_all
from ..tapes.forward import forward_pass, has_trainable_batch
from ..tapes.labels import sealed, sealed_label
from .batch_of_one import DeviceShapes
from .config import with_request
from .cotangents import SampleDraw, all_or_none, in_full, non_zero, samples_to_draw
from .points import JVP_HOOK, describe_device
from .products import Products, Weigh, jit_products
from .recording import RECORDER
from .runner import DryRunner, Runner

Execute = Callable[[Tapes], Sequence[Result]]

INTERFACES = (Interface.AUTOGRAD, Interface.TORCH, Interface.JAX, Interface.JAX_JIT)


def run(
    original: Callable[..., Sequence[Result]],
    tapes: Tapes,
    device: qml.devices.Device,
    config: ExecutionConfig,
    program: Any,
) -> Sequence[Result]:
    """PennyLane's `run`, for our `diff_method` and for our tapes."""
    request: Request | None = config.gradient_keyword_arguments.get(REQUEST)
    recorder = RECORDER.get()
    if request is None and recorder is not None:
        unmoved = Request.gradient().on(device=describe_device(device))
        dry = DryRunner(recorder.evaluator(unmoved, (), device), program)
        return original(tapes, device, config, dry)
    if request is None and not any(isinstance(tape.shots, MarkedShots) for tape in tapes):
        return original(tapes, device, config, program)
    if request is None:
        return original(tapes, device, config, Runner(device, config, program))

    is_followed = any(is_traced(x) for tape in tapes for x in tape.get_parameters(False))
    for tape in tapes if is_followed else ():
        _check(tape, request)
    prepared = tapes
    (tapes, join), request = forward_pass(tapes, request, is_followed)
    for tape in tapes if is_followed else ():
        require_real(tape)
    config = with_request(config, request)
    if recorder is not None:
        dry = DryRunner(recorder.evaluator(request, prepared, device), program)
        if not is_followed:
            return join(original(tapes, device, config, dry))
        products = Products(dry.evaluate, in_full, lambda _: None, keeps_traced=True)
        return join(_through_boundary(tapes, dry.execute, products, config, device))

    shapes = DeviceShapes() if is_followed else None
    runner = Runner(device, config, program, shapes, may_stack=request.options.broadcast is None)
    if is_followed and config.interface in INTERFACES and not config.grad_on_execution:
        results = _run_followed(tapes, request, runner)
    else:
        results = original(tapes, device, config, runner)
    # Compiled code runs later, and PennyLane has declared its shapes as we do.
    is_compiled = config.interface == Interface.JAX_JIT
    return join(results if shapes is None or is_compiled else shapes.restored(results))


def _run_followed(tapes: Tapes, request: Request, runner: Runner) -> Sequence[Result]:
    """A forward pass with our products behind it, and behind theirs for each further order."""
    config, device, count = runner.config, runner.device, samples_to_draw(tapes, request)
    is_autograd = config.interface == Interface.AUTOGRAD

    def products_over(execute: Execute, keeps_traced: bool = False) -> Products:
        weigh: Weigh = all_or_none if is_autograd else non_zero
        weigh = weigh if count is None else SampleDraw(request, count)
        warn = request.warn_of_idle_subsample if count else lambda _: None
        return Products(partial(_evaluate, execute, request), weigh, warn, keeps_traced)

    forward: Execute = runner.execute
    if count is not None and config.interface in (Interface.JAX, Interface.JAX_JIT):
        from .jax_boundary import execute_with_cotangents

        marked = tuple(map(_with_trainable, tapes))
        return execute_with_cotangents(marked, partial(products_over, forward), request, device)
    products = products_over(forward, keeps_traced=is_autograd)
    for _ in range(1, config.derivative_order):
        execute = partial(_boundary(config), execute_fn=forward, jpc=products, device=device)
        products = products_over(execute)
        # One call of autograd's serves all its traces. A second would box the results twice.
        forward = forward if is_autograd else execute
    if config.interface == Interface.JAX_JIT and config.derivative_order > 1:
        config = replace(config, interface=Interface.JAX)  # only the innermost call leaves the code
    return _through_boundary(tapes, forward, products, config, device)


def _evaluate(
    execute: Execute, request: Request, tapes: Tapes, moving: Tapes
) -> tuple[Result, Result]:
    """The results of some tapes and the Jacobians of others, from one run."""
    shifted, combine = differentiate_all(moving, request)
    results = execute((*tapes, *shifted)) if tapes or shifted else ()
    return tuple(results[: len(tapes)]), combine(results[len(tapes) :])


def _boundary(config: ExecutionConfig) -> Any:
    return import_module("pennylane.workflow.run")._get_ml_boundary_execute(config)


def _through_boundary(
    tapes: Tapes,
    forward: Execute,
    products: Products,
    config: ExecutionConfig,
    device: qml.devices.Device,
) -> Sequence[Result]:
    if config.interface == Interface.JAX_JIT and any(map(has_trainable_batch, tapes)):
        if not JVP_HOOK.is_set:
            import_module(JVP_HOOK.module)
            JVP_HOOK.wrap(jit_products)
        tapes = [
            tape.copy(shots=MarkedShots(tape.shots, stream_of(tape.shots), order_of(tape.shots)))
            for tape in tapes
        ]
    marked = tuple(map(_with_trainable, tapes))
    results: Sequence[Result] = _boundary(config)(marked, forward, products, device=device)
    return results


def _check(tape: QuantumScript, request: Request) -> None:
    """Refuse what the device cannot give, before even the forward pass is paid for."""
    device = request.target.device
    require_finite(tape)
    if any(map(is_postselection, tape.operations)):
        values = tape.get_parameters(trainable_only=False)
        free = {index for index, value in enumerate(values) if is_traced(value)}
        cones = request.rule_settings(bool(tape.shots)).cones
        with qml.QueuingManager.stop_recording():
            deferred(sealed(tape), free, cones, list(map(sealed_label, device.wires)))
    if tape.shots:
        batch = (tape.batch_size or 1) * request.target.pieces
        batch = min(batch, request.options.subsample or batch)
        has_variance = any(isinstance(mp, qml.measurements.VarianceMP) for mp in tape.measurements)
        roundings = [
            device.mean_rounding if getattr(mp.obs, "pauli_rep", None) else device.sample_rounding
            for mp in tape.measurements
        ]
        policy = ShotPolicy(tuple(tape.shots), batch, device, request.options.on_shots)
        policy.check(roundings, 1 + has_variance)


def _with_trainable(tape: QuantumScript) -> QuantumScript:
    trainable = qml.math.get_trainable_indices(tape.get_parameters(trainable_only=False))
    return QuantumScript(tape.operations, tape.measurements, tape.shots, sorted(trainable))
