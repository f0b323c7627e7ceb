"""The word "epsr" as a `diff_method`."""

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

from pennylane_epsr._frameworks.values import is_abstract
from pennylane_epsr._gates.copying.rebinding import with_arrays_stacked
from pennylane_epsr._gates.rewriting.forms import hidden_coefficients
from pennylane_epsr._tapes.call import CALL, Call

from .dot import dot_keeping_ones
from .dry_run import active_dry_run
from .hooks import (
    CONFIG_HOOK,
    DOT_HOOKS,
    NAME,
    NAME_HOOKS,
    RUN_HOOK,
    is_epsr,
    method_name,
    require_hooks,
)
from .opening import RunSettings, open_call
from .running import run, with_call


def register(transform: Any) -> None:
    """Set the hooks, so that PennyLane reads `diff_method="epsr"` as this transform."""
    CONFIG_HOOK.wrap(partial(configured, transform))
    RUN_HOOK.wrap(run)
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


READERS: dict[str, Callable[..., Call]] = {
    NAME: Call.gradient,
    "epsr_derivative": Call.derivative,
}


def configured(
    transform: Any,
    original: Callable[..., ExecutionConfig],
    config: ExecutionConfig,
    device: Device,
    tapes: Sequence[QuantumScript],
) -> ExecutionConfig:
    """Correct the framework, and put the call among the transform's arguments."""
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
        return original(config, device, tapes)
    config = original(replace(config, interface=_interface(config.interface, tapes)), device, tapes)
    given = config.gradient_keyword_arguments
    settings = RunSettings(
        max_diff=config.derivative_order,
        mcm_method=config.mcm_config.mcm_method,
        with_shots=any(tape.shots for tape in tapes),
        has_forward_pass=True,
    )
    return with_call(config, open_call(given.get(CALL) or read(**given), device, settings, tapes))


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
