"""What the hooks do: accept the word "epsr", complete an execution's settings, and run it."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial, wraps
from typing import Any

import pennylane as qml
from pennylane.devices import Device, ExecutionConfig
from pennylane.exceptions import QuantumFunctionError
from pennylane.math import Interface, get_interface
from pennylane.tape import QuantumScript

from pennylane_epsr._devices.mark import is_marked
from pennylane_epsr._frameworks.trees import Tapes
from pennylane_epsr._frameworks.values import is_abstract
from pennylane_epsr._gates.copying.rebinding import with_arrays_stacked
from pennylane_epsr._gates.rewriting.forms import hidden_coefficients
from pennylane_epsr._tapes.call import CALL, Call

from .backward import Executor
from .batch_of_one import DeviceShapes
from .dot import dot_keeping_ones
from .dry_run import DryRun, active_dry_run, require_no_optimiser
from .hooks import (
    CONFIG_HOOK,
    DOT_HOOKS,
    NAME,
    NAME_HOOKS,
    RUN_HOOK,
    Passed,
    answer_probe,
    is_epsr,
    method_name,
    require_hooks,
)
from .opening import RunSettings, open_call
from .running import (
    INTERFACES,
    DeviceExecutor,
    DevicePath,
    ExecutingProgram,
    ForwardTapes,
    MeterExecutor,
    run_followed,
    with_trainable,
)

READERS: dict[str, Callable[..., Call]] = {
    NAME: Call.gradient,
    "epsr_derivative": Call.derivative,
}

EARLIER_CALL = (
    "`explain` cannot price this model, because the model differentiates a QNode call that was "
    "made before `explain` started. No circuit was run. Make that call inside the model."
)


def register(transform: Any) -> None:
    """Set the hooks, so that PennyLane reads `diff_method="epsr"` as this transform."""
    CONFIG_HOOK.wrap(partial(_configured, transform))
    RUN_HOOK.wrap(_run)
    for hook in DOT_HOOKS:
        hook.wrap(dot_keeping_ones)
    for hook in NAME_HOOKS:
        hook.wrap(partial(_named, transform))
    if not all(hook.is_set for hook in NAME_HOOKS):  # PennyLane would say that the name is unknown
        qml.QNode.__init__ = _refusing(qml.QNode.__init__)


def _refusing(constructor: Callable[..., None]) -> Callable[..., None]:
    @wraps(constructor)
    def refusing(*args: Any, **kwargs: Any) -> None:
        if is_epsr(
            inspect.signature(constructor).bind(*args, **kwargs).arguments.get("diff_method")
        ):
            require_hooks()
        constructor(*args, **kwargs)

    return refusing


def _named(transform: Any, original: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    def change(value: Any) -> Any:
        if not isinstance(value, qml.devices.ExecutionConfig):
            _require_gradient(value, 1)
            return transform if isinstance(value, str) and value == NAME else value
        _require_gradient(value.gradient_method, value.gradient_keyword_arguments.get("order", 1))
        return replace(value, gradient_method=transform) if value.gradient_method == NAME else value

    try:
        return original(
            *map(change, args), **{name: change(value) for name, value in kwargs.items()}
        )
    except QuantumFunctionError as error:
        error.args = (str(error).replace("'parameter-shift',", f"'parameter-shift', '{NAME}',"),)
        raise


def _require_gradient(diff_method: Any, order: Any) -> None:
    name = method_name(diff_method)
    if name == "epsr_hessian" or (name == "epsr_derivative" and order != 1):
        raise ValueError(
            f"A `diff_method` must give first derivatives, and `{name}` here does not. Use "
            f"diff_method='epsr' with max_diff=2, or call {name}(qnode)."
        )


def _configured(transform: Any, original: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """Correct the framework, and put the call among the options that the transform will get."""
    passed = Passed(args, kwargs)
    given, device, tapes = passed.find(ExecutionConfig), passed.find(Device), passed.tapes()
    if given is None:
        return passed.to(original)
    answer_probe(CONFIG_HOOK, given)
    config = given
    is_other = config.gradient_method is not None and not _reader(config)
    if is_other and active_dry_run(tapes) is not None:  # `explain` prices every method as ours
        config = replace(
            config,
            gradient_method=transform,
            gradient_keyword_arguments={},
            use_device_jacobian_product=False,
            grad_on_execution=None,
        )
    if (read := _reader(config)) is None:
        return passed.to(original)
    if device is None or not tapes:
        raise CONFIG_HOOK.refusal("passes other arguments to")
    config = replace(config, interface=_interface(config.interface, tapes))
    config = passed.replaced(given, config).to(original)
    options = config.gradient_keyword_arguments
    settings = RunSettings(
        max_diff=config.derivative_order,
        mcm_method=config.mcm_config.mcm_method,
        with_shots=any(tape.shots for tape in tapes),
        has_forward_pass=True,
    )
    asked = options.get(CALL) or read(**options)
    if not isinstance(asked, Call):
        raise RuntimeError("This QNode is from before pennylane_epsr was reloaded. Make it again.")
    call = open_call(asked, device, settings, tapes)
    options = {**options, CALL: replace(call, is_hooked=True)}
    return replace(config, gradient_keyword_arguments=options)


def _run(original: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """Run a call of our `diff_method`, tapes that we have made, or any call in a dry run."""
    passed = Passed(args, kwargs)
    config, tapes = passed.find(ExecutionConfig), passed.tapes()
    if config is None or not tapes:
        return passed.to(original)
    answer_probe(RUN_HOOK, config)
    call: Call | None = config.gradient_keyword_arguments.get(CALL)
    dry_run = active_dry_run(tapes)
    if call is None and not (_reader(config) or dry_run or any(map(is_marked, tapes))):
        return passed.to(original)
    if _reader(config) and not (call and call.is_hooked):
        raise CONFIG_HOOK.refusal("does not call")
    path = DevicePath(passed.find(Device), config, passed.find(qml.CompilePipeline))
    if path.device is None or path.program is None or len(passed.values) != 4:
        raise RUN_HOOK.refusal("passes other arguments to")

    def by_pennylane(sent: Tapes, executor: Executor) -> Any:
        program = ExecutingProgram(path.program, executor)
        return passed.replaced(tapes, sent).replaced(path.program, program).to(original)

    if call is None:
        return by_pennylane(tapes, _executor(path, dry_run, False, None))
    forward = ForwardTapes.of(tapes, call, path)
    if forward.is_followed and dry_run is not None:
        dry_run.note_forward_pass(forward.call, tapes, with_trainable(forward.tapes))
    may_stack = call.options.broadcast is None
    if not forward.is_followed or config.interface not in INTERFACES or config.grad_on_execution:
        return forward.join(by_pennylane(forward.tapes, _executor(path, dry_run, may_stack, None)))
    shapes = DeviceShapes()
    executor = _executor(path, dry_run, may_stack, shapes)
    results = run_followed(forward.tapes, forward.call, path, executor)
    # Compiled code runs later, and PennyLane has declared its shapes as we do.
    is_compiled = config.interface == Interface.JAX_JIT
    return forward.join(results if is_compiled else shapes.restored(results))


def _executor(
    path: DevicePath, dry_run: DryRun | None, may_stack: bool, shapes: DeviceShapes | None
) -> Executor:
    if dry_run is not None:
        require_no_optimiser()
        return MeterExecutor(path, dry_run)
    return DeviceExecutor(path, _require_real_run, may_stack, shapes)


def _require_real_run() -> None:
    if active_dry_run() is not None:
        raise ValueError(EARLIER_CALL)


def _reader(config: ExecutionConfig) -> Callable[..., Call] | None:
    return READERS.get(method_name(config.gradient_method) or "")


def _interface(interface: Interface, tapes: Sequence[QuantumScript]) -> Interface:
    """The framework, where PennyLane overlooks it.

    That happens for the coefficients inside `qml.evolve`, for a list of autograd's scalars, and for
    `jax.vmap` without `jit`.
    """
    if interface not in (Interface.NUMPY, Interface.JAX):
        return interface
    hidden = [value for tape in tapes for value in hidden_coefficients(tape)]
    if interface == Interface.NUMPY and any(with_arrays_stacked(t) is not t for t in tapes):
        return Interface.AUTOGRAD
    if interface == Interface.NUMPY and hidden:
        interface = Interface(get_interface(*hidden))
    values = (value for tape in tapes for value in tape.get_parameters(trainable_only=False))
    if interface == Interface.JAX and any(map(is_abstract, (*hidden, *values))):
        return Interface.JAX_JIT
    return interface
