"""How our tapes get to the device: the forward pass, the cache and the batches."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from importlib import import_module
from typing import Any

import pennylane as qml
from pennylane.devices import ExecutionConfig
from pennylane.math import Interface
from pennylane.tape import QuantumScript

from pennylane_epsr._planner import ShotPolicy

from ..devices.attributes import attribute
from ..devices.mark import FORWARD, MarkedShots, is_derivative
from ..devices.providers import read
from ..devices.tasks import submitted_once
from ..frameworks.trees import Batch, Result
from ..frameworks.values import is_traced
from ..gates.known import is_postselection
from ..gates.reading.usable import require_finite, require_real
from ..gates.rewriting.postselection import deferred
from ..jobs.batches import batches
from ..options import REQUEST, Request
from ..tapes.derivatives import differentiate_all
from ..tapes.forward import forward_pass, has_trainable_batch
from ..tapes.labels import sealed, sealed_label
from ..tapes.linearity import require_linear_device
from ..versions import ProgramStandIn
from .batch_of_one import DeviceShapes
from .config import with_request
from .points import JVP_HOOK
from .products import Products, jit_products
from .result_cache import through_program

Tapes = Sequence[QuantumScript]

INTERFACES = (Interface.AUTOGRAD, Interface.TORCH, Interface.JAX, Interface.JAX_JIT)


@dataclass(frozen=True)
class Runner(ProgramStandIn):
    """Stands in for PennyLane's `program`: the device's preprocessing, and then the cache.

    PennyLane runs whatever tapes a program leaves. This one runs them itself, and leaves none.
    """

    device: qml.devices.Device
    config: ExecutionConfig
    program: Any
    shapes: DeviceShapes | None = None

    def __call__(self, tapes: Tapes) -> Batch:
        return (), lambda _: self.execute(tapes)

    def execute(self, tapes: Tapes) -> Sequence[Result]:
        """The results of some tapes. If any has our shots, they go in the cheapest batches."""
        if shifted := next((tape for tape in tapes if is_derivative(tape.shots)), None):
            require_linear_device(self.device, shifted)
        results = self._results(tapes)
        return results if self.shapes is None else self.shapes.declared(tapes, results)

    def _results(self, tapes: Tapes) -> Sequence[Result]:
        tapes, finish = through_program(self.program, tapes)
        if not any(isinstance(tape.shots, MarkedShots) and tape.shots for tape in tapes):
            return finish(self._call(tapes) if tapes else ())
        record = read(self.device)
        results: dict[int, Result] = {}
        for indices in batches([tape.shots for tape in tapes], record):
            answers = self._call([tapes[index] for index in indices])
            results.update(zip(indices, answers, strict=True))
        return finish(tuple(results[index] for index in range(len(tapes))))

    def _call(self, tapes: Tapes) -> Sequence[Result]:
        if attribute(self.device, "tracker", "active"):  # it simplifies measurements in place
            tapes = [tape.copy(measurements=list(map(copy, tape.measurements))) for tape in tapes]
        with submitted_once(self.device):
            return tuple(self.device.execute(tuple(tapes), execution_config=self.config))


def run(
    original: Callable[..., Sequence[Result]],
    tapes: Tapes,
    device: qml.devices.Device,
    config: ExecutionConfig,
    program: Any,
) -> Sequence[Result]:
    """PennyLane's `run`, for our `diff_method` and for our tapes."""
    request: Request | None = config.gradient_keyword_arguments.get(REQUEST)
    if request is None and not any(isinstance(tape.shots, MarkedShots) for tape in tapes):
        return original(tapes, device, config, program)
    if request is None:
        return original(tapes, device, config, Runner(device, config, program))

    is_followed = any(is_traced(x) for tape in tapes for x in tape.get_parameters(False))
    for tape in tapes if is_followed else ():
        _check(tape, request)
    (tapes, join), request = forward_pass(tapes, request, is_followed)
    for tape in tapes if is_followed else ():
        require_real(tape)
    shapes = DeviceShapes() if is_followed else None
    runner = Runner(device, config, program, shapes)
    config = with_request(config, request)
    if is_followed and config.interface in INTERFACES and not config.grad_on_execution:
        results = _run_followed(tapes, config, runner)
    else:
        results = original(tapes, device, config, runner)
    # Compiled code runs later, and PennyLane has declared its shapes as we do.
    is_compiled = config.interface == Interface.JAX_JIT
    return join(results if shapes is None or is_compiled else shapes.restored(results))


def _run_followed(tapes: Tapes, config: ExecutionConfig, runner: Runner) -> Sequence[Result]:
    """A forward pass with our products behind it, and behind theirs for each further order."""
    differentiate = partial(differentiate_all, request=config.gradient_keyword_arguments[REQUEST])
    boundary = import_module("pennylane.workflow.run")._get_ml_boundary_execute
    has_batch = any(map(has_trainable_batch, tapes))
    is_jit = config.interface == Interface.JAX_JIT
    is_autograd = config.interface == Interface.AUTOGRAD
    forward: Callable[[Tapes], Sequence[Result]] = runner.execute
    products = Products(forward, differentiate, keeps_jacobians=has_batch or is_autograd)
    for _ in range(1, config.derivative_order):
        execute = partial(boundary(config), execute_fn=forward, jpc=products, device=runner.device)
        products = Products(execute, differentiate)
        # One call of autograd's serves all its traces. A second would box the results twice.
        forward = forward if is_autograd else execute
    if is_jit and config.derivative_order > 1:  # only the innermost call leaves the compiled code
        config = replace(config, interface=Interface.JAX)
    if is_jit and has_batch:
        if not JVP_HOOK.is_set:
            import_module(JVP_HOOK.module)
            JVP_HOOK.wrap(jit_products)
        tapes = [tape.copy(shots=MarkedShots(tape.shots, FORWARD)) for tape in tapes]
    marked = tuple(map(_with_trainable, tapes))
    results: Sequence[Result] = boundary(config)(marked, forward, products, device=runner.device)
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
