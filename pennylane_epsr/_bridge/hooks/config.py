"""The settings of an execution with our `diff_method`."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from pennylane.devices import Device, ExecutionConfig
from pennylane.math import Interface, get_interface
from pennylane.tape import QuantumScript

from ..devices.providers import seed_of
from ..frameworks.values import is_abstract
from ..gates.rewriting.forms import hidden_coefficients
from ..options import REQUEST, Request
from .points import NAME, describe_device, method_name

READERS: dict[str, Callable[..., Request]] = {
    NAME: Request.gradient,
    "epsr_derivative": Request.derivative,
}


def configured(
    original: Callable[..., ExecutionConfig],
    config: ExecutionConfig,
    device: Device,
    tapes: Sequence[QuantumScript],
) -> ExecutionConfig:
    """Correct the framework, parse the options, and add the device's record to them."""
    if (read := READERS.get(method_name(config.gradient_method) or "")) is None:
        return original(config, device, tapes)
    config = original(replace(config, interface=_interface(config.interface, tapes)), device, tapes)
    given = config.gradient_keyword_arguments
    request = given.get(REQUEST) or read(**given)
    is_nested = config.derivative_order > 1
    request = request.on(
        device=describe_device(device),
        is_first_order=not is_nested,
        is_nested=is_nested,
        seed=seed_of(device),
    )
    return with_request(config, request)


def with_request(config: ExecutionConfig, request: Request) -> ExecutionConfig:
    """The settings, with this as what PennyLane hands to the transform."""
    given = {**config.gradient_keyword_arguments, REQUEST: request}
    return replace(config, gradient_keyword_arguments=given)


def _interface(interface: Interface, tapes: Sequence[QuantumScript]) -> Interface:
    """PennyLane overlooks the coefficients inside `qml.evolve`, and `jax.vmap` without `jit`."""
    if interface not in (Interface.NUMPY, Interface.JAX):
        return interface
    hidden = [value for tape in tapes for value in hidden_coefficients(tape)]
    if interface == Interface.NUMPY and hidden:
        interface = Interface(get_interface(*hidden))
    values = (value for tape in tapes for value in tape.get_parameters(trainable_only=False))
    if interface == Interface.JAX and any(map(is_abstract, (*hidden, *values))):
        return Interface.JAX_JIT
    return interface
