"""Every use of a private PennyLane name, and every difference between its supported versions.

PennyLane has no registry of `diff_method` names, and tells a gradient transform nothing of the
device. So a few of its functions are wrapped. Each wrapper leaves other methods' calls as they are.
"""

import sys
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial, wraps
from importlib import import_module
from typing import Any, NamedTuple

import pennylane as qml
from pennylane.exceptions import QuantumFunctionError
from pennylane.math import Interface
from pennylane.tape import QuantumScript

from ._circuit.prepare import fitted
from ._circuit.shiftable import beyond_reach, hidden_coefficients
from ._devices.jobs import Dispatcher
from ._devices.record import Device, Target, read
from ._devices.shots import Marked
from ._frameworks.jacobians import batched_jvp
from ._frameworks.values import is_abstract
from ._options import TARGET

NAME = "epsr"


class Hook(NamedTuple):
    module: str
    function: str

    def find(self) -> Any:
        return getattr(sys.modules.get(self.module), self.function, None)

    @property
    def is_set(self) -> bool:
        return hasattr(self.find(), "without_epsr")

    def wrap(self, around: Callable[..., Any]) -> None:
        """Send the function's calls to `around(original, *args, **kwargs)`, if it exists."""
        # After a second import, wrap PennyLane's function and not the first import's wrapper.
        if (original := getattr(self.find(), "without_epsr", self.find())) is not None:
            wrapper = wraps(original)(partial(around, original))
            wrapper.without_epsr = original  # type: ignore[attr-defined]
            setattr(sys.modules[self.module], self.function, wrapper)


# The two places that judge a `diff_method`.
NAME_HOOKS = (
    Hook("pennylane.workflow.qnode", "_validate_diff_method"),
    Hook("pennylane.workflow.resolution", "_resolve_diff_method"),
)
# The last place with an execution's settings, device and tapes in view.
CONFIG_HOOK = Hook("pennylane.workflow.execution", "_resolve_execution_config")
# Where a batch of tapes goes to the device.
JOB_HOOK = Hook("pennylane.workflow.run", "_make_inner_execute")
# Where `jax.jit` multiplies Jacobians with tangents. That module needs JAX, so it is hooked late.
JVP_HOOK = Hook("pennylane.workflow.interfaces.jax_jit", "_compute_jvps")


def register(transform: Any) -> None:
    """Make PennyLane read `diff_method="epsr"` as this transform."""
    CONFIG_HOOK.wrap(_configured)
    JOB_HOOK.wrap(_dispatched)
    if all(hook.find() for hook in NAME_HOOKS):
        for hook in NAME_HOOKS:
            hook.wrap(partial(_named, transform))
    else:
        warnings.warn(
            f'PennyLane {qml.__version__} has moved the functions that let diff_method="{NAME}" be '
            "registered, so that name will not be recognised. diff_method=pennylane_epsr.epsr "
            "works as before.",
            stacklevel=3,
        )


def is_epsr(diff_method: Any) -> bool:
    """Whether a `diff_method` is this package's, by name or as the object."""
    return _name(diff_method) == NAME


def describe_device(device: Any) -> Device:
    """A device's record. Without the hook that sorts a batch by shots, it gets equal shots."""
    record = read(device)
    return record if JOB_HOOK.is_set or not record.most_counts else replace(record, most_counts=1)


def unknown_target() -> dict[str, Target]:
    """The options of a tape that came with no device: a bare one, unless the hook is missing."""
    return {} if CONFIG_HOOK.is_set else {TARGET: Target(Device(most_counts=1, is_noisy=True))}


def require_reach(tape: QuantumScript) -> None:
    """Without the hook, refuse coefficients that PennyLane would run as plain NumPy."""
    if CONFIG_HOOK.is_set or not hidden_coefficients(tape):
        return
    if qml.math.get_interface(*tape.get_parameters(trainable_only=False)) == "numpy":
        raise beyond_reach()


def require_no_capture(caller: str) -> None:
    """Refuse program capture, under which a QNode has no tape."""
    if qml.capture.enabled():
        raise NotImplementedError(
            f"`{caller}` works on tapes, and does not support program capture. Call "
            "qml.capture.disable() first."
        )


def pipeline(qnode: qml.QNode) -> Any:
    """The transforms on a QNode. PennyLane 0.45 renamed the attribute."""
    return qnode.compile_pipeline if hasattr(qnode, "compile_pipeline") else qnode.transform_program


def _name(diff_method: Any) -> Any:
    return diff_method if isinstance(diff_method, str) else getattr(diff_method, "__name__", None)


def _first(kind: Any, arguments: Sequence[Any]) -> Any:
    return next((value for value in arguments if isinstance(value, kind)), None)


def _call(function: Any, change: Callable[[Any], Any], args: Any, kwargs: Any) -> Any:
    """Call with each argument changed. PennyLane passes them by position or by name."""
    return function(*map(change, args), **{name: change(value) for name, value in kwargs.items()})


def _named(transform: Any, original: Any, *args: Any, **kwargs: Any) -> Any:
    def change(value: Any) -> Any:
        if isinstance(value, qml.devices.ExecutionConfig):
            order = value.gradient_keyword_arguments.get("order", 1)
            _require_gradient(value.gradient_method, order)
            return (
                replace(value, gradient_method=transform)
                if value.gradient_method == NAME
                else value
            )
        _require_gradient(value, 1)
        return transform if isinstance(value, str) and value == NAME else value

    try:
        return _call(original, change, args, kwargs)
    except QuantumFunctionError as error:
        error.args = (str(error).replace("'parameter-shift',", f"'parameter-shift', '{NAME}',"),)
        raise


def _require_gradient(diff_method: Any, order: Any) -> None:
    name = _name(diff_method) if isinstance(diff_method, (str, type(qml.compile))) else None
    if name == "epsr_hessian" or (name == "epsr_derivative" and order != 1):
        raise ValueError(
            f"A `diff_method` must give first derivatives, and `{name}` here does not. Use "
            f"diff_method='epsr' with max_diff=2, or call {name}(qnode)."
        )


def _configured(original: Any, *args: Any, **kwargs: Any) -> Any:
    """Correct the framework of one of our executions, and tell the transform of its device."""
    arguments = (*args, *kwargs.values())
    given = _first(qml.devices.ExecutionConfig, arguments)
    if given is None or _name(given.gradient_method) not in (NAME, "epsr_derivative"):
        return original(*args, **kwargs)
    corrected = replace(
        given, interface=_interface(given.interface, _first((list, tuple), arguments))
    )
    config = _call(original, lambda value: corrected if value is given else value, args, kwargs)
    is_first_order = config.derivative_order == 1
    is_callback = (
        is_first_order and config.interface == Interface.JAX_JIT and config.convert_to_numpy
    )
    if is_callback and not JVP_HOOK.is_set:
        import_module(JVP_HOOK.module)
        JVP_HOOK.wrap(_with_batches)
    device = describe_device(_first(qml.devices.Device, arguments))
    target = Target(device, is_first_order, is_callback and JVP_HOOK.is_set, has_forward_pass=True)
    return replace(
        config, gradient_keyword_arguments={**config.gradient_keyword_arguments, TARGET: target}
    )


def _interface(interface: Interface, tapes: Sequence[QuantumScript]) -> Interface:
    """PennyLane overlooks the coefficients inside `qml.evolve`, and `jax.vmap` without `jit`."""
    hidden = [value for tape in tapes for value in hidden_coefficients(tape)]
    if interface == Interface.NUMPY and hidden:
        interface = Interface(qml.math.get_interface(*hidden))
    values = (value for tape in tapes for value in tape.get_parameters(trainable_only=False))
    if interface == Interface.JAX and any(map(is_abstract, (*hidden, *values))):
        return Interface.JAX_JIT
    return interface


def _dispatched(original: Any, *args: Any, **kwargs: Any) -> Any:
    """Fit our tapes to the device before its own preprocessing, and cut them into jobs after."""

    def change(value: Any) -> Any:
        return Dispatcher(value) if isinstance(value, qml.devices.Device) else value

    device = _first(qml.devices.Device, (*args, *kwargs.values()))
    execute = _call(original, change, args, kwargs)

    def execute_fitted(tapes: Sequence[QuantumScript]) -> Any:
        has_ours = any(isinstance(tape.shots, Marked) for tape in tapes)
        return execute(fitted(tapes, read(device)) if has_ours else tapes)

    return execute if device is None else execute_fitted


def _with_batches(original: Any, jacobians: Any, tangents: Any, tapes: Any) -> Any:
    """PennyLane cannot multiply the derivatives in a batch of parameters with its tangents."""
    return tuple(
        batched_jvp(jacobian, own, len(tape.measurements))
        if isinstance(tape.shots, Marked) and any(tangent.ndim for tangent in own)
        else original([jacobian], [own], [tape])[0]
        for jacobian, own, tape in zip(jacobians, tangents, tapes, strict=True)
    )
