"""The functions of PennyLane's that are wrapped, and what is done where one has moved.

PennyLane has no registry of `diff_method` names, and tells a gradient transform nothing of the
device. Each wrapper hands the calls of other methods on as they are.
"""

import sys
from collections.abc import Callable
from dataclasses import replace
from functools import partial, wraps
from typing import Any, NamedTuple

import pennylane as qml
from pennylane.tape import QuantumScript

from pennylane_epsr._planner import Device

from ..devices.providers import read
from ..devices.target import Target
from ..frameworks.values import is_traced
from ..gates.rewriting.forms import beyond_reach, hidden_coefficients

NAME = "epsr"
TRANSFORMS_MODULE = "pennylane_epsr._api.transforms"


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
# Where tapes go to the framework and the device.
RUN_HOOK = Hook("pennylane.workflow.execution", "run")
# Where `jax.jit` multiplies Jacobians with tangents. That module needs JAX, so it is hooked late.
JVP_HOOK = Hook("pennylane.workflow.interfaces.jax_jit", "_compute_jvps")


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


def describe_device(device: qml.devices.Device) -> Device:
    """A device's record.

    Without the hook that sorts a batch by shots and mends the cache's keys, the device gets equal
    shots and none of the simulators' shortcuts.
    """
    record = read(device)
    if RUN_HOOK.is_set:
        return record
    counts = record.most_counts and 1
    return replace(record.without_shortcuts(), most_counts=counts)


def bare_target() -> Target:
    """The target of a tape that came with no device: a bare one, unless the hook is missing."""
    return Target() if CONFIG_HOOK.is_set else Target(Device(most_counts=1, adds_gates=True))


def require_hooks(tape: QuantumScript) -> None:
    """Where a hook is missing, refuse what PennyLane alone would get wrong."""
    if CONFIG_HOOK.is_set and RUN_HOOK.is_set:
        return
    values = tape.get_parameters(trainable_only=False)
    if hidden_coefficients(tape) and qml.math.get_interface(*values) == "numpy":
        raise beyond_reach()
    if any(op.batch_size and any(map(is_traced, op.data)) for op in tape.operations):
        raise ValueError(
            f"PennyLane {qml.__version__} has moved a function that is needed to differentiate a "
            "batch of parameters. Apply qml.transforms.broadcast_expand first."
        )


def require_no_capture(caller: str) -> None:
    """Refuse program capture, under which a QNode has no tape."""
    if qml.capture.enabled():
        raise NotImplementedError(
            f"`{caller}` works on tapes, and does not support program capture. Call "
            "qml.capture.disable() first."
        )
