"""How a call runs: its forward pass, and the way of its tapes to the device or the meter."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from importlib import import_module
from typing import Any, NamedTuple

import pennylane as qml
from pennylane.devices import ExecutionConfig
from pennylane.math import Interface
from pennylane.tape import QuantumScript

from pennylane_epsr._compat.versions import ProgramStandIn
from pennylane_epsr._devices.attributes import attribute
from pennylane_epsr._devices.legacy import probabilities_apart
from pennylane_epsr._devices.mark import MarkedShots, is_derivative, is_marked, mark_of
from pennylane_epsr._devices.pipelines import disposable
from pennylane_epsr._devices.providers import amplitudes_under_transforms, job_lister, read
from pennylane_epsr._devices.samplers import numpy_sampler, with_independent_bases
from pennylane_epsr._devices.tasks import guarded
from pennylane_epsr._frameworks.guards import derivative_guard
from pennylane_epsr._frameworks.trees import Batch, Result, Tapes, tree_map
from pennylane_epsr._frameworks.values import Tensor, is_complex, is_traced, is_variable
from pennylane_epsr._gates.known import is_postselection
from pennylane_epsr._gates.reading.usable import (
    require_finite,
    require_hermitian_product,
    require_real,
)
from pennylane_epsr._gates.rewriting.postselection import deferred
from pennylane_epsr._planner import ShotPolicy
from pennylane_epsr._tapes.batches import batches, name_shot_range
from pennylane_epsr._tapes.blanks import blank_results
from pennylane_epsr._tapes.call import Call, with_fixed_seed
from pennylane_epsr._tapes.forward import forward_pass, has_trainable_batch, in_pieces
from pennylane_epsr._tapes.joined_wires import require_foreseen_joins
from pennylane_epsr._tapes.labels import sealed, sealed_label
from pennylane_epsr._tapes.late_stacks import joined
from pennylane_epsr._tapes.linearity import require_linear_device
from pennylane_epsr._tapes.safe_observables import with_real_means, with_safe_observables

from .backward import BackwardPass, Execute, Executor
from .batch_of_one import DeviceShapes
from .derivatives import BEYOND_MAX_DIFF, Arrange, shifted_batches
from .dry_run import DryRun
from .hooks import JVP_HOOK, Passed, require_hooks
from .meter import Request
from .planning import CallPlan, in_parameters, plan_call
from .products import Products, jit_products
from .result_cache import Cache, Lookup, cache_step, warn_of_reused_shots
from .samples import samples_to_draw

INTERFACES = (Interface.AUTOGRAD, Interface.TORCH, Interface.JAX, Interface.JAX_JIT)


@dataclass(frozen=True)
class DevicePath:
    """What lies between our tapes and a device.

    Attributes:
        program: PennyLane's program, which holds the device's transforms and then any cache.
    """

    device: qml.devices.Device
    config: ExecutionConfig
    program: Any

    def require_linear(self, tapes: Tapes) -> None:
        """Refuse shifted tapes if no shift rule holds for what the device gives."""
        if shifted := next((tape for tape in tapes if is_derivative(tape.shots)), None):
            require_linear_device(self.device, shifted)

    def transformed(self, tapes: Tapes) -> Batch:
        """The tapes after the device's transforms and before the cache, with the way back."""
        program = self.program[:-1] if cache_step(self.program) else self.program
        split, join = probabilities_apart(tapes, self.device)
        sent, finish = program(disposable(split, self.device))
        return sent, lambda results: join(finish(results))


@dataclass(frozen=True)
class DeviceExecutor:
    """Runs tapes on the device, in the cheapest calls.

    Attributes:
        require_real_run: raises if the device must not be reached now, as inside `explain`.
        may_stack: whether tapes may be joined after a noise model has seen each of them.
    """

    path: DevicePath
    require_real_run: Callable[[], None]
    may_stack: bool = False
    shapes: DeviceShapes | None = None

    def batches(self, planned: CallPlan, arranges: Sequence[Arrange]) -> list[Batch]:
        return shifted_batches(planned, arranges)

    def at_once(self) -> AbstractContextManager[None]:
        return nullcontext()

    def execute(self, tapes: Tapes, paid: Cache | None) -> Sequence[Result]:
        self.path.require_linear(tapes)
        self.require_real_run()
        sent, finish = self.path.transformed(tapes)
        require_foreseen_joins(tapes, sent)
        has_shifted = any(is_derivative(tape.shots) for tape in tapes)
        in_paid = Lookup.of(sent, paid if has_shifted else None, by_order=True)
        in_cache = self._in_cache(list(in_paid.missing.values()))
        for answers in self._answers(list(in_cache.missing.values())):
            in_cache.store(answers)  # a later failure must not lose what was paid for
        in_paid.store(enumerate(in_cache.results()))
        results = finish(in_paid.results())
        if self.path.config.interface == Interface.JAX_JIT:
            results = tuple(map(with_real_means, tapes, results))
        return results if self.shapes is None else self.shapes.declared(tapes, results)

    def _in_cache(self, tapes: Tapes) -> Lookup:
        if (step := cache_step(self.path.program)) is None:
            return Lookup.of(tapes, None)
        lookup = Lookup.of(tapes, step.kwargs["cache"])
        warn_of_reused_shots(step, tapes, lookup)
        return lookup

    def _answers(self, tapes: Tapes) -> Iterator[Iterator[tuple[int, Result]]]:
        """For each call to the device, the place and the result of each of its tapes."""
        if not tapes:
            return
        if self.may_stack and (amplitudes := amplitudes_under_transforms(self.path.device)):
            with qml.QueuingManager.stop_recording():
                stacks, split = joined(tapes, amplitudes)
            yield enumerate(split(self._call(stacks)))
        elif any(is_marked(tape) and tape.shots for tape in tapes):
            for places in batches([tape.shots for tape in tapes], read(self.path.device)):
                yield zip(places, self._call([tapes[place] for place in places]), strict=True)
        else:
            yield enumerate(self._call(tapes))

    def _call(self, tapes: Tapes) -> Sequence[Result]:
        tapes = [with_safe_observables(tape, self.path.device) for tape in tapes]
        if attribute(self.path.device, "tracker", "active"):  # it simplifies measurements in place
            tapes = [tape.copy(measurements=list(map(copy, tape.measurements))) for tape in tapes]
        shifted = [tape for tape in tapes if is_derivative(tape.shots)]
        if (sampler := numpy_sampler(shifted, self.path.device, self.path.config)) is None:
            return _executed(tapes, self.path.device, self.path.config)
        forward = [tape for tape in tapes if not is_derivative(tape.shots)]
        of_forward = iter(_executed(forward, self.path.device, self.path.config) if forward else ())
        of_shifted = iter(_executed(shifted, sampler.device, sampler.config))
        return [next(of_shifted if is_derivative(tape.shots) else of_forward) for tape in tapes]


def _executed(
    tapes: Tapes, device: qml.devices.Device, config: ExecutionConfig
) -> Sequence[Result]:
    sampling = with_independent_bases(device) if any(tape.shots for tape in tapes) else device
    try:
        with guarded(sampling) as watched:
            return tuple(watched.execute(tuple(tapes), execution_config=config))
    except Exception as error:  # each provider refuses a shot count with an error of its own
        record = read(device)
        if not (record.is_simulator or record.repeats_rows):  # IBM takes any shot count
            name_shot_range(error, [tape.shots for tape in tapes])
        raise


@dataclass(frozen=True)
class MeterExecutor:
    """Counts what the device would bill, and answers with placeholders."""

    path: DevicePath
    dry_run: DryRun

    def batches(self, planned: CallPlan, arranges: Sequence[Arrange]) -> list[Batch]:
        return self.dry_run.batches(planned, arranges)

    def at_once(self) -> AbstractContextManager[None]:
        return self.dry_run.meter.at_once()

    def execute(self, tapes: Tapes, paid: Cache | None) -> Sequence[Result]:
        self.path.require_linear(tapes)
        # A transform may drop a tape's mark, so the two kinds of tape pass the transforms apart.
        forward = [tape for tape in tapes if not is_derivative(tape.shots)]
        shifted = [tape for tape in tapes if is_derivative(tape.shots)]
        sent = self._unanswered(forward, None), self._unanswered(shifted, paid)
        device = self.path.device
        self.dry_run.meter.count(Request(read(device), job_lister(device), *sent))
        return blank_results(tapes, device)

    def _unanswered(self, tapes: Tapes, paid: Cache | None) -> Tapes:
        """The tapes that would reach the device. From now on they count as answered."""
        sent = self.path.transformed(tapes)[0] if tapes else ()
        in_paid = Lookup.of(sent, paid, by_order=True)
        step = cache_step(self.path.program)
        cache = None if step is None else self.dry_run.stand_in_for(step.kwargs["cache"])
        in_cache = Lookup.of(list(in_paid.missing.values()), cache)
        in_cache.store((place, True) for place in range(len(in_cache.missing)))
        in_paid.store(enumerate(in_cache.results()))
        return list(in_cache.missing.values())


@dataclass(frozen=True)
class ExecutingProgram(ProgramStandIn):
    """Takes the place of PennyLane's program, in a call that we do not differentiate.

    PennyLane runs whatever tapes a program leaves. This program hands them all to an executor.
    """

    program: Any
    executor: Executor

    def __call__(self, tapes: Tapes) -> Batch:
        return (), lambda _: self.executor.execute(tapes, None)


class ForwardTapes(NamedTuple):
    """The tapes that run in the place of a call's prepared tapes.

    Attributes:
        join: gives the results of the prepared tapes from the results of these.
        call: the call, with what these tapes add to it.
        is_followed: whether a framework traces any of their parameters.
    """

    tapes: Tapes
    join: Callable[[Sequence[Result]], Result]
    call: Call
    is_followed: bool

    @classmethod
    def of(cls, prepared: Tapes, call: Call, path: DevicePath) -> "ForwardTapes":
        """What cannot be differentiated is refused here, before the forward pass is paid for."""
        is_followed = any(is_traced(x) for tape in prepared for x in tape.get_parameters(False))
        for tape in prepared if is_followed else ():
            _check(tape, call)
        # Among several measurements, a product can be an addend that a transform has split off.
        if len(prepared) == 1 and len(prepared[0].measurements) == 1:
            require_hermitian_product(sealed(prepared[0]).measurements[0].obs)
        call = replace(call, has_cache=cache_step(path.program) is not None)
        (tapes, join), call = forward_pass(prepared, call, is_followed)
        # JAX plans before its forward pass runs, and shows only then what it differentiates.
        is_planned_later = path.config.interface in (Interface.AUTOGRAD, Interface.TORCH)
        if is_followed and is_planned_later and call.is_positional:
            _require_plans(tapes, call)
        return cls(tapes, join, call, is_followed)


def run_followed(
    tapes: Tapes, call: Call, path: DevicePath, executor: Executor
) -> Sequence[Result]:
    """The results of a forward pass, which the framework differentiates by our backward passes."""
    config, device = path.config, path.device
    if call.may_nest and call.options.budget and config.interface != Interface.JAX_JIT:
        # The framework may ask for one order twice, and must then get the same tapes.
        call = replace(with_fixed_seed(call), is_nested=True)
    guard = _max_diff_guard(tapes, config)
    count = samples_to_draw(tapes, call)
    if count is not None and config.interface in (Interface.JAX, Interface.JAX_JIT):
        from .jax_boundary import execute_with_cotangents

        products = Products(BackwardPass(call, executor, config.interface), count)
        results = execute_with_cotangents(with_trainable(tapes), products, device)
    else:
        forward, backward = _all_orders(call, path, executor)
        if config.interface == Interface.JAX_JIT and config.derivative_order > 1:
            # Only the highest order leaves the compiled code.
            config = replace(config, interface=Interface.JAX)
        if config.interface == Interface.JAX_JIT and any(map(_needs_own_products, tapes)):
            tapes = _marked_for_jit(tapes)
        boundary = _boundary(config)
        results = boundary(with_trainable(tapes), forward, Products(backward, count), device=device)
    return results if guard is None else tree_map(partial(_guarded, guard), results)


def _all_orders(call: Call, path: DevicePath, executor: Executor) -> tuple[Execute, BackwardPass]:
    """What runs the forward pass, and the backward pass of the first order.

    Each order's shifted tapes are the forward pass of the next order, so the highest comes first.
    """
    interface, highest = path.config.interface, path.config.derivative_order
    nested = replace(call, is_nested=call.may_nest)
    backward = BackwardPass(nested, executor, interface)
    forward: Execute = backward.results
    for order in reversed(range(1, highest)):
        boundary, products = _boundary(path.config), Products(backward)
        next_order = partial(boundary, execute_fn=forward, jpc=products, device=path.device)
        backward = BackwardPass(call if order == 1 else nested, executor, interface, next_order)
        # One boundary serves all of autograd's traces. A second would box the results twice.
        forward = forward if interface == Interface.AUTOGRAD else next_order
    return forward, backward


def _boundary(config: ExecutionConfig) -> Any:
    """PennyLane's function that runs tapes and registers their derivative with a framework."""
    return import_module("pennylane.workflow.run")._get_ml_boundary_execute(config)


def _needs_own_products(tape: QuantumScript) -> bool:
    """Whether PennyLane's product with a tangent fails under `jax.jit`."""
    values = tape.get_parameters(trainable_only=False)
    return has_trainable_batch(tape) or any(is_complex(x) and is_variable(x) for x in values)


def _marked_for_jit(tapes: Tapes) -> Tapes:
    """Copies of the tapes with our mark, by which the hook for tangents knows them."""
    if not JVP_HOOK.is_set:
        import_module(JVP_HOOK.module)
        JVP_HOOK.wrap(_jit_products)
        require_hooks((JVP_HOOK,))
    return [tape.copy(shots=MarkedShots(tape.shots, mark_of(tape.shots))) for tape in tapes]


def _jit_products(original: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    if not any(map(is_marked, Passed(args, kwargs).tapes())):
        return original(*args, **kwargs)
    if kwargs or len(args) != 3:
        raise JVP_HOOK.refusal("passes other arguments to")
    return jit_products(original, *args)


def _max_diff_guard(tapes: Tapes, config: ExecutionConfig) -> Tensor | None:
    """Under `jax.jit`, a zero that refuses an order above `max_diff`.

    JAX must meet it before PennyLane's callback, whose own error names no way out.
    """
    if config.interface != Interface.JAX_JIT:
        return None
    values = (value for tape in tapes for value in tape.get_parameters(trainable_only=False))
    if not (variables := list(filter(is_variable, values))):
        return None
    return derivative_guard(variables, config.derivative_order, BEYOND_MAX_DIFF)


def _guarded(guard: Tensor, result: Tensor) -> Tensor:
    """JAX would drop a guard that no result depends on."""
    is_float = "float" in str(getattr(result, "dtype", ""))
    return result + guard.astype(result.dtype) if is_float else result


def _check(tape: QuantumScript, call: Call) -> None:
    """Refuse what the device cannot give, before even the forward pass is paid for."""
    device = call.target.device
    require_finite(tape)
    require_real(sealed(tape))
    if any(map(is_postselection, tape.operations)):
        values = tape.get_parameters(trainable_only=False)
        free = {index for index, value in enumerate(values) if is_traced(value)}
        cones = call.postselection_cones(call.rule_settings(tape.shots))
        with qml.QueuingManager.stop_recording():
            deferred(sealed(tape), free, cones, list(map(sealed_label, device.wires)))
    if tape.shots:
        batch = (tape.batch_size or 1) * call.pieces
        batch = min(batch, call.options.subsample or batch)
        has_variance = any(isinstance(mp, qml.measurements.VarianceMP) for mp in tape.measurements)
        roundings = [
            device.mean_rounding if getattr(mp.obs, "pauli_rep", None) else device.sample_rounding
            for mp in tape.measurements
        ]
        policy = ShotPolicy(tuple(tape.shots), batch, device, call.options.on_shots)
        policy.check(roundings, 1 + has_variance)


def _require_plans(tapes: Tapes, call: Call) -> None:
    """Refuse options for single parameters that do not fit these tapes, by planning with them."""
    moving = [tape for tape in with_trainable(tapes) if tape.trainable_params]
    pieces = [piece for tape in moving for piece in in_pieces(tape, splits_trainable=False)[0][:1]]
    plan_call(pieces, in_parameters, call.with_options(budget=None, matches=False))


def with_trainable(tapes: Tapes) -> tuple[QuantumScript, ...]:
    """Copies of the tapes, in which the trainable parameters are those that a framework marks."""

    def marked(tape: QuantumScript) -> QuantumScript:
        trainable = qml.math.get_trainable_indices(tape.get_parameters(trainable_only=False))
        return QuantumScript(tape.operations, tape.measurements, tape.shots, sorted(trainable))

    return tuple(map(marked, tapes))
