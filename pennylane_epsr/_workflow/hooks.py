"""The functions of PennyLane's that are wrapped.

PennyLane has no registry of `diff_method` names, and tells a gradient transform nothing of the
device. Each wrapper hands the calls of other methods on as they are. The one exception is the
wrapper of `qml.dot`, which is called before any method is known.
"""

import sys
import traceback
from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any, NamedTuple

import pennylane as qml
from pennylane.tape import QuantumScript

NAME = "epsr"
TRANSFORMS_MODULE = "pennylane_epsr._api.transforms"

# The option that marks the empty execution which tests a hook.
PROBE = "_probe"


class Hook(NamedTuple):
    module: str
    function: str

    def find(self) -> Any:
        return getattr(sys.modules.get(self.module), self.function, None)

    @property
    def is_set(self) -> bool:
        return hasattr(self.find(), "without_epsr")

    def refusal(self, change: str) -> RuntimeError:
        """The error for a PennyLane that has made this change to the function."""
        return RuntimeError(
            f'diff_method="{NAME}" does not work with PennyLane {qml.__version__}, which {change} '
            f"the function {self.module}.{self.function}. Upgrade pennylane-epsr, or install an "
            "earlier PennyLane. A direct call of `epsr(tape)` still works."
        )

    def wrap(self, around: Callable[..., Any]) -> None:
        """Send the function's calls to `around(original, *args, **kwargs)`, if it exists."""
        # After a second import, wrap PennyLane's function and not the first import's wrapper.
        original = getattr(self.find(), "without_epsr", self.find())
        if original is None:
            return

        @wraps(original)
        def wrapper(*args: Any, **kwargs: Any) -> Any:
            return around(original, *args, **kwargs)

        # Pickle looks a function up under these two names.
        wrapper.__module__, wrapper.__qualname__ = self.module, self.function
        wrapper.without_epsr = original  # type: ignore[attr-defined]
        setattr(sys.modules[self.module], self.function, wrapper)


class Passed(NamedTuple):
    """The arguments of a wrapped function.

    They are recognised by their types, because PennyLane may change their names and their order.
    """

    args: tuple[Any, ...]
    kwargs: dict[str, Any]

    @property
    def values(self) -> tuple[Any, ...]:
        return *self.args, *self.kwargs.values()

    def find(self, kind: type) -> Any:
        """The argument of this type, or None."""
        return next((value for value in self.values if isinstance(value, kind)), None)

    def tapes(self) -> Sequence[QuantumScript]:
        """The argument that holds tapes. It is empty if there is no such argument."""
        lists = (value for value in self.values if isinstance(value, Sequence) and value)
        return next((items for items in lists if isinstance(items[0], QuantumScript)), ())

    def replaced(self, old: Any, new: Any) -> "Passed":
        """The same arguments, with one object in the place of another."""
        args = tuple(new if value is old else value for value in self.args)
        kwargs = {name: new if value is old else value for name, value in self.kwargs.items()}
        return Passed(args, kwargs)

    def to(self, function: Callable[..., Any]) -> Any:
        """Call a function with these arguments."""
        return function(*self.args, **self.kwargs)


# The two places that judge a `diff_method`.
NAME_HOOKS = (
    Hook("pennylane.workflow.qnode", "_validate_diff_method"),
    Hook("pennylane.workflow.resolution", "_resolve_diff_method"),
)
# The last place with an execution's settings, device and tapes in view.
CONFIG_HOOK = Hook("pennylane.workflow.execution", "_resolve_execution_config")
# Where tapes go to the framework and the device.
RUN_HOOK = Hook("pennylane.workflow.execution", "run")
# Where `jax.jit` multiplies Jacobians with tangents. That module needs JAX, so it is hooked late.
JVP_HOOK = Hook("pennylane.workflow.interfaces.jax_jit", "_compute_jvps")
# Where a coefficient of exactly 1 is dropped. `TrotterProduct` calls the second of these.
DOT_HOOKS = (Hook("pennylane", "dot"), Hook("pennylane.ops.functions", "dot"))


def method_name(diff_method: Any) -> str | None:
    """The word that a `diff_method` is, or the name of a transform that this package defines.

    A transform is known by the module of its function. So the transforms of an earlier import and
    those that were pickled count too, and a user's own transform of the same name does not.
    """
    if isinstance(diff_method, str):
        return diff_method
    function: Any = getattr(diff_method, "tape_transform", None)
    is_ours = getattr(function, "__module__", None) == TRANSFORMS_MODULE
    return function.__name__ if is_ours else None


def is_epsr(diff_method: Any) -> bool:
    """Whether a `diff_method` is this package's, by name or as the object."""
    return method_name(diff_method) == NAME


def require_hooks(hooks: tuple[Hook, ...] = (*NAME_HOOKS, CONFIG_HOOK, RUN_HOOK)) -> None:
    """Refuse to work with a QNode, if this version of PennyLane lacks a function to wrap."""
    for hook in hooks:
        if not hook.is_set:
            raise hook.refusal("has moved")


class HookReached(Exception):
    """Ends the empty execution by which `require_called` tests PennyLane."""


def require_called(hook: Hook) -> None:
    """Refuse a PennyLane that still has this function, but executes tapes without calling it."""
    options = {PROBE: {hook.function: HookReached()}}
    try:
        qml.execute([QuantumScript()], qml.devices.DefaultQubit(seed=0), gradient_kwargs=options)
    except HookReached:
        return
    raise hook.refusal("does not call")


def answer_probe(hook: Hook, config: qml.devices.ExecutionConfig) -> None:
    """Raise the exception that `require_called` waits for, if this execution tests this hook."""
    if reached := config.gradient_keyword_arguments.get(PROBE, {}).get(hook.function):
        raise reached


def is_called_from(*modules: str) -> bool:
    """Whether a function of one of these modules or packages is among the present callers."""
    names = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(None))
    return any(name.startswith(modules) for name in names)


def require_no_capture(caller: str) -> None:
    """Refuse program capture, under which a QNode has no tape."""
    if qml.capture.enabled():
        raise NotImplementedError(
            f"`{caller}` works on tapes, and does not support program capture. Call "
            "qml.capture.disable() first."
        )
