"""Every use of a private PennyLane name, and every difference between its supported versions."""

import sys
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial, wraps
from typing import Any

import pennylane as qml
from pennylane.math import Interface
from pennylane.tape import QuantumScript

from ._circuit.prepare import beyond_reach, hidden_coefficients
from ._frameworks import is_abstract

NAME = "epsr"

# PennyLane has no registry of `diff_method` names. These are the two places that judge one.
NAME_HOOKS = (
    ("pennylane.workflow.qnode", "_validate_diff_method"),
    ("pennylane.workflow.resolution", "_resolve_diff_method"),
)

# The last place where an execution's framework can be corrected with all its tapes in view.
INTERFACE_HOOK = ("pennylane.workflow.execution", "_resolve_execution_config")

Change = Callable[[Any, Sequence[Any]], Any]  # from an argument and all arguments to a new one


def register(transform: Any) -> None:
    """Make PennyLane read `diff_method="epsr"` as this transform."""
    if _find(INTERFACE_HOOK):
        _wrap(INTERFACE_HOOK, _with_interface)
    if all(map(_find, NAME_HOOKS)):
        for hook in NAME_HOOKS:
            _wrap(hook, partial(_with_transform, transform))
    else:
        warnings.warn(
            f'PennyLane {qml.__version__} has moved the functions that let diff_method="{NAME}" be '
            "registered, so that name will not be recognised. diff_method=pennylane_epsr.epsr "
            "works as before.",
            stacklevel=3,
        )


def is_epsr(diff_method: Any) -> bool:
    """Whether a `diff_method` is this package's, by name or as the object."""
    name = diff_method if isinstance(diff_method, str) else getattr(diff_method, "__name__", None)
    return name == NAME


def require_reach(tape: QuantumScript) -> None:
    """Without the interface hook, refuse coefficients that PennyLane would run as plain NumPy."""
    if hasattr(_find(INTERFACE_HOOK), "without_epsr") or not hidden_coefficients(tape):
        return
    if qml.math.get_interface(*tape.get_parameters(trainable_only=False)) == "numpy":
        raise beyond_reach()


def pipeline(qnode: qml.QNode) -> Any:
    """The transforms on a QNode. PennyLane 0.45 renamed the attribute."""
    return qnode.compile_pipeline if hasattr(qnode, "compile_pipeline") else qnode.transform_program


def executions(tape: QuantumScript) -> tuple[int, int]:
    """The executions and the shots that `qml.Tracker` counts for a tape."""
    from pennylane.devices.qubit.sampling import get_num_shots_and_executions

    return get_num_shots_and_executions(tape)


def _find(hook: tuple[str, str]) -> Any:
    return getattr(sys.modules.get(hook[0]), hook[1], None)


def _wrap(hook: tuple[str, str], change: Change) -> None:
    # After a second import, wrap PennyLane's function and not the first import's wrapper.
    original = getattr(_find(hook), "without_epsr", _find(hook))

    @wraps(original)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        every = (*args, *kwargs.values())
        named = {name: change(value, every) for name, value in kwargs.items()}
        return original(*(change(value, every) for value in args), **named)

    wrapper.without_epsr = original  # type: ignore[attr-defined]
    setattr(sys.modules[hook[0]], hook[1], wrapper)


def _with_transform(transform: Any, value: Any, _: Sequence[Any]) -> Any:
    if isinstance(value, str) and value == NAME:
        return transform
    if _is_our_config(value) and isinstance(value.gradient_method, str):
        return replace(value, gradient_method=transform)
    return value


def _with_interface(config: Any, arguments: Sequence[Any]) -> Any:
    """PennyLane overlooks the coefficients inside `qml.evolve`, and `jax.vmap` without `jit`."""
    if not _is_our_config(config):
        return config
    tapes = [tape for batch in arguments if isinstance(batch, (list, tuple)) for tape in batch]
    hidden = [value for tape in tapes for value in hidden_coefficients(tape)]
    interface = config.interface
    if interface == Interface.NUMPY and hidden:
        interface = Interface(qml.math.get_interface(*hidden))
    values = (value for tape in tapes for value in tape.get_parameters(trainable_only=False))
    if interface == Interface.JAX and any(map(is_abstract, (*hidden, *values))):
        interface = Interface.JAX_JIT
    return replace(config, interface=interface)


def _is_our_config(value: Any) -> bool:
    return isinstance(value, qml.devices.ExecutionConfig) and is_epsr(value.gradient_method)
