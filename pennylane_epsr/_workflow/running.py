"""A call with our `diff_method`: its forward pass, and what the framework gets for the way back."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from importlib import import_module
from typing import Any

import pennylane as qml
from pennylane.devices import ExecutionConfig
from pennylane.math import Interface
from pennylane.tape import QuantumScript

from pennylane_epsr._compat.versions import ProgramStandIn
from pennylane_epsr._devices.attributes import attribute
from pennylane_epsr._devices.legacy import probabilities_apart
from pennylane_epsr._devices.mark import MarkedShots, is_derivative, mark_of
from pennylane_epsr._devices.pipelines import disposable
from pennylane_epsr._devices.providers import amplitudes_under_transforms, read
from pennylane_epsr._devices.samplers import numpy_sampler, with_independent_bases
from pennylane_epsr._devices.tasks import guarded
from pennylane_epsr._frameworks.guards import derivative_guard
from pennylane_epsr._frameworks.trees import Batch, Result, Tapes, tree_map
from pennylane_epsr._frameworks.values import Tensor, is_traced, is_variable
from pennylane_epsr._gates.known import is_postselection
from pennylane_epsr._gates.reading.usable import require_finite, require_real
from pennylane_epsr._gates.rewriting.postselection import deferred
from pennylane_epsr._planner import ShotPolicy
from pennylane_epsr._planner.records import BilledExecution
from pennylane_epsr._tapes.batches import batches, name_shot_range
from pennylane_epsr._tapes.blanks import blank_results
from pennylane_epsr._tapes.call import CALL, Call, with_fixed_seed
from pennylane_epsr._tapes.forward import forward_pass, has_trainable_batch
from pennylane_epsr._tapes.joined_wires import require_foreseen_joins
from pennylane_epsr._tapes.labels import sealed, sealed_label
from pennylane_epsr._tapes.late_stacks import joined
from pennylane_epsr._tapes.linearity import require_linear_device

from .batch_of_one import DeviceShapes
from .derivatives import BEYOND_MAX_DIFF, differentiate_all
from .dry_run import Cache, DryRun, active_dry_run
from .hooks import JVP_HOOK, require_hooks
from .meter import Submission, executions_of
from .products import Products, Weigh, jit_products
from .result_cache import Lookup, cache_step, warn_of_reused_shots
from .samples import SampleDraw, all_or_none, in_full, non_zero, samples_to_draw

EARLIER_CALL = (
    "`explain` cannot price this model, because the model differentiates a QNode call that was "
    "made before `explain` started. No circuit was run. Make that call inside the model."
)


@dataclass(frozen=True)
class Runner(ProgramStandIn):
    """Stands in for PennyLane's `program`: the device's transforms, and then the cache.

    PennyLane runs whatever tapes a program leaves. This one runs them itself, and leaves none.

    Attributes:
        dry_run: if there is one, its meter takes the place of the device.
        paid: the results that this call has paid for, if it may ask for an order again.
    """

    device: qml.devices.Device
    config: ExecutionConfig
    program: Any
    dry_run: DryRun | None = None
    shapes: DeviceShapes | None = None
    may_stack: bool = False
    paid: Cache | None = None

    def __call__(self, tapes: Tapes) -> Batch:
        return (), lambda _: self.execute(tapes)

    def execute(self, tapes: Tapes) -> Sequence[Result]:
        """The results of some tapes. If any has our shots, they go in the cheapest batches."""
        if shifted := next((tape for tape in tapes if is_derivative(tape.shots)), None):
            require_linear_device(self.device, shifted)
        if self.dry_run is not None:
            self._count(tapes, self.dry_run)
            return blank_results(tapes, self.device)
        if active_dry_run() is not None:
            raise ValueError(EARLIER_CALL)
        sent, finish = self._transformed(tapes)
        require_foreseen_joins(tapes, sent)
        paid, cached = self._lookups(sent, keeps_paid=shifted is not None)
        for answers in self._answers(list(cached.missing.values())):
            cached.store(answers)  # at once, so that a later failure loses nothing that was paid
        paid.store(enumerate(cached.results()))
        results = finish(paid.results())
        return results if self.shapes is None else self.shapes.declared(tapes, results)

    def _transformed(self, tapes: Tapes) -> Batch:
        program = self.program[:-1] if cache_step(self.program) else self.program
        split, join = probabilities_apart(tapes, self.device)
        sent, finish = program(disposable(split, self.device))
        return sent, lambda results: join(finish(results))

    def _lookups(self, tapes: Tapes, keeps_paid: bool) -> tuple[Lookup, Lookup]:
        """What this call has paid for already, and what the QNode's cache holds of the rest."""
        paid = Lookup.of(tapes, self.paid if keeps_paid else None, by_order=True)
        rest = list(paid.missing.values())
        if (step := cache_step(self.program)) is None:
            return paid, Lookup.of(rest, None)
        if self.dry_run is not None:
            return paid, Lookup.of(rest, self.dry_run.stand_in_for(step.kwargs["cache"]))
        cached = Lookup.of(rest, step.kwargs["cache"])
        warn_of_reused_shots(step, rest, cached)
        return paid, cached

    def _count(self, tapes: Tapes, dry_run: DryRun) -> None:
        """A transform may drop a tape's mark, so each role passes the transforms on its own."""
        record = read(self.device)

        def executions(are_derivatives: bool) -> list[BilledExecution]:
            chosen = [tape for tape in tapes if is_derivative(tape.shots) == are_derivatives]
            sent = self._transformed(chosen)[0] if chosen else ()
            paid, cached = self._lookups(sent, keeps_paid=are_derivatives)
            cached.store((place, True) for place in range(len(cached.missing)))
            paid.store(enumerate(cached.results()))
            return executions_of(list(cached.missing.values()), record)

        dry_run.meter.count(Submission(record, executions(False), executions(True)))

    def _answers(self, tapes: Tapes) -> Iterator[Iterator[tuple[int, Result]]]:
        """For each call to the device, the place and the result of each of its tapes."""
        if not tapes:
            return
        if self.may_stack and (amplitudes := amplitudes_under_transforms(self.device)):
            with qml.QueuingManager.stop_recording():
                stacks, split = joined(tapes, amplitudes)
            yield enumerate(split(self._call(stacks)))
        elif any(isinstance(tape.shots, MarkedShots) and tape.shots for tape in tapes):
            for places in batches([tape.shots for tape in tapes], read(self.device)):
                yield zip(places, self._call([tapes[place] for place in places]), strict=True)
        else:
            yield enumerate(self._call(tapes))

    def _call(self, tapes: Tapes) -> Sequence[Result]:
        if attribute(self.device, "tracker", "active"):  # it simplifies measurements in place
            tapes = [tape.copy(measurements=list(map(copy, tape.measurements))) for tape in tapes]
        shifted = [tape for tape in tapes if is_derivative(tape.shots)]
        if (sampler := numpy_sampler(shifted, self.device, self.config)) is None:
            return _executed(tapes, self.device, self.config)
        forward = [tape for tape in tapes if not is_derivative(tape.shots)]
        of_forward = iter(_executed(forward, self.device, self.config) if forward else ())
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
        if not read(device).is_simulator:
            name_shot_range(error, [tape.shots for tape in tapes])
        raise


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
    call: Call | None = config.gradient_keyword_arguments.get(CALL)
    dry_run = active_dry_run(tapes)
    if call is None and not (dry_run or any(isinstance(t.shots, MarkedShots) for t in tapes)):
        return original(tapes, device, config, program)
    if call is None:
        return original(tapes, device, config, Runner(device, config, program, dry_run))

    is_followed = any(is_traced(x) for tape in tapes for x in tape.get_parameters(False))
    for tape in tapes if is_followed else ():
        _check(tape, call)
    prepared, call = tapes, replace(call, has_cache=cache_step(program) is not None)
    (tapes, join), call = forward_pass(tapes, call, is_followed)
    for tape in tapes if is_followed else ():
        require_real(tape)
    if is_followed and dry_run is not None:
        dry_run.note_forward_pass(call, prepared, list(map(_with_trainable, tapes)))

    # Compiled code runs later, and PennyLane has declared its shapes as we do.
    is_compiled = config.interface == Interface.JAX_JIT
    shapes = DeviceShapes() if is_followed else None
    may_stack = call.options.broadcast is None
    runner = Runner(device, with_call(config, call), program, dry_run, shapes, may_stack)
    if is_followed and call.may_nest and not is_compiled:
        # Autograd and torch may ask for one order several times. PennyLane's cache misses such a
        # repeat if only one of the two is traced, so the call remembers what it has paid for.
        if call.options.budget or call.has_cache:
            runner = replace(runner, paid={})
        if call.options.budget:  # each repeat must get the same tapes
            call = replace(with_fixed_seed(call), is_nested=True)
    if is_followed and config.interface in INTERFACES and not config.grad_on_execution:
        guard = _max_diff_guard(tapes, config)
        results = _run_followed(tapes, call, runner)
        results = results if guard is None else tree_map(partial(_guarded, guard), results)
    else:
        results = original(tapes, device, runner.config, runner)
    return join(results if shapes is None or is_compiled else shapes.restored(results))


def with_call(config: ExecutionConfig, call: Call) -> ExecutionConfig:
    """The settings, with this as what PennyLane hands to the transform."""
    given = {**config.gradient_keyword_arguments, CALL: call}
    return replace(config, gradient_keyword_arguments=given)


def _run_followed(tapes: Tapes, call: Call, runner: Runner) -> Sequence[Result]:
    """A forward pass with our products behind it, and behind theirs for each further order."""
    config, device, count = runner.config, runner.device, samples_to_draw(tapes, call)
    is_autograd = config.interface == Interface.AUTOGRAD
    nested = replace(call, is_nested=call.may_nest)

    def products_over(execute: Execute, first: Call, keeps_traced: bool = False) -> Products:
        weigh: Weigh = all_or_none if is_autograd else non_zero
        if runner.paid is not None and call.options.budget:
            weigh = in_full
        elif count is not None:
            weigh = SampleDraw(call, count)
        return Products(
            evaluate=partial(_evaluate, execute, first, runner.dry_run),
            evaluate_nested=partial(_evaluate, execute, nested, runner.dry_run),
            weigh=weigh,
            warn=call.warn_of_idle_subsample if count else lambda _: None,
            keeps_traced=keeps_traced,
        )

    forward: Execute = runner.execute
    if count is not None and config.interface in (Interface.JAX, Interface.JAX_JIT):
        from .jax_boundary import execute_with_cotangents

        marked = tuple(map(_with_trainable, tapes))
        return execute_with_cotangents(marked, partial(products_over, forward, call), call, device)
    products = products_over(forward, nested, keeps_traced=is_autograd)
    for order in range(2, config.derivative_order + 1):
        execute = partial(_boundary(config), execute_fn=forward, jpc=products, device=device)
        products = products_over(execute, call if order == config.derivative_order else nested)
        # One call of autograd's serves all its traces. A second would box the results twice.
        forward = forward if is_autograd else execute
    if config.interface == Interface.JAX_JIT and config.derivative_order > 1:
        config = replace(config, interface=Interface.JAX)  # only the innermost call leaves the code
    return _through_boundary(tapes, forward, products, config, device)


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


def _evaluate(
    execute: Execute, call: Call, dry_run: DryRun | None, tapes: Tapes, moving: Tapes
) -> tuple[Result, Result]:
    """The results of some tapes and the Jacobians of others, from one run."""
    with nullcontext() if dry_run is None else dry_run.meter.at_once():
        shifted, combine = differentiate_all(moving, call, dry_run)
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
            require_hooks((JVP_HOOK,))
        tapes = [tape.copy(shots=MarkedShots(tape.shots, mark_of(tape.shots))) for tape in tapes]
    marked = tuple(map(_with_trainable, tapes))
    results: Sequence[Result] = _boundary(config)(marked, forward, products, device=device)
    return results


def _check(tape: QuantumScript, call: Call) -> None:
    """Refuse what the device cannot give, before even the forward pass is paid for."""
    device = call.target.device
    require_finite(tape)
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


def _with_trainable(tape: QuantumScript) -> QuantumScript:
    trainable = qml.math.get_trainable_indices(tape.get_parameters(trainable_only=False))
    return QuantumScript(tape.operations, tape.measurements, tape.shots, sorted(trainable))
