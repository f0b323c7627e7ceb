"""The word "epsr" as a `diff_method`."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from functools import partial, wraps
from typing import Any

import pennylane as qml
from pennylane.exceptions import QuantumFunctionError

from .config import configured
from .dot import dot_keeping_ones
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
from .running import run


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
