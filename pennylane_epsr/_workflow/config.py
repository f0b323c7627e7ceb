"""The settings of an execution with our `diff_method`."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from pennylane.devices import Device, ExecutionConfig
from pennylane.math import Interface, get_interface
from pennylane.tape import QuantumScript

from pennylane_epsr._frameworks.values import is_abstract
from pennylane_epsr._gates.copying.rebinding import with_arrays_stacked
from pennylane_epsr._gates.rewriting.forms import hidden_coefficients
from pennylane_epsr._tapes.call import CALL, Call

from .hooks import NAME, method_name
from .opening import RunSettings, open_call
from .threads import active_dry_run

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


def with_call(config: ExecutionConfig, call: Call) -> ExecutionConfig:
    """The settings, with this as what PennyLane hands to the transform."""
    given = {**config.gradient_keyword_arguments, CALL: call}
    return replace(config, gradient_keyword_arguments=given)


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
