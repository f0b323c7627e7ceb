"""The settings of an execution with our `diff_method`."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from pennylane.devices import Device, ExecutionConfig
from pennylane.math import Interface, get_interface
from pennylane.tape import QuantumScript

from ..devices.providers import seed_of
from ..devices.target import warned_for
from ..frameworks.values import is_abstract
from ..gates.rewriting.forms import hidden_coefficients
from ..options import REQUEST, Options, Request
from .points import NAME, describe_device, method_name
from .recording import RECORDER

READERS: dict[str, Callable[..., Request]] = {
    NAME: Request.gradient,
    "epsr_derivative": Request.derivative,
}


def configured(
    transform: Any,
    original: Callable[..., ExecutionConfig],
    config: ExecutionConfig,
    device: Device,
    tapes: Sequence[QuantumScript],
) -> ExecutionConfig:
    """Correct the framework, parse the options, and add the device's record to them."""
    if (recorder := RECORDER.get()) is not None:
        recorder.originals = tapes
        config = _for_explain(config, transform, recorder.options)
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
        cuts_stacks=config.mcm_config.mcm_method == "tree-traversal",
        seed=seed_of(device),
        warned=warned_for(device),
    )
    return with_request(config, request)


def _for_explain(
    config: ExecutionConfig, transform: Any, options: dict[str, Any]
) -> ExecutionConfig:
    """The settings of a call as if its method were ours, with these options over its own."""
    if config.gradient_method is None:
        return config
    is_ours = method_name(config.gradient_method) in READERS
    given = dict(config.gradient_keyword_arguments) if is_ours else {}
    request = given.get(REQUEST) or Request.gradient(
        **{k: v for k, v in given.items() if k != "order"}
    )
    checked = Options.parse(options)
    changes = {name: getattr(checked, name) for name in options}
    if checked.budget or checked.total_shots:
        changes |= {"budget": checked.budget, "total_shots": checked.total_shots}
    return replace(
        config,
        gradient_method=transform,
        gradient_keyword_arguments={REQUEST: request.with_options(**changes)},
        use_device_jacobian_product=False,
        grad_on_execution=None,
    )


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
