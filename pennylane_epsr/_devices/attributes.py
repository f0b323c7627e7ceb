"""Reading a plugin's attributes, any of which may be missing, None, or raise.

`attribute` is for a fact without which the safe plan is taken. `setting` is for a limit, which must
not be lost.
"""

from collections.abc import Iterator, Mapping
from numbers import Real
from typing import Any

import pennylane as qml


class UnreadableSetting(ValueError):
    """A limit of the device has a form that the package does not know."""

    def __init__(self, name: str, found: Any) -> None:
        super().__init__(
            f"The device's setting `{name}` limits its jobs or their cost, but it could not be "
            f"read: {found!r}. Correct that setting, or upgrade pennylane-epsr."
        )
        self.name = name


def attribute(holder: Any, *path: str) -> Any:
    """A nested attribute or entry, from objects and dicts. None if it is unset or unreadable."""
    for name in path:
        try:
            holder = holder.get(name) if isinstance(holder, Mapping) else getattr(holder, name)
        except Exception:  # a property may ask a service, and fail in any way
            return None
    return None if is_a(holder, "UnsetType") else holder


def setting(holder: Any, *path: str) -> Any:
    """A nested attribute or entry. It is None if it is unset, and an error if it cannot be read."""
    for name in path:
        try:
            holder = (
                holder.get(name) if isinstance(holder, Mapping) else getattr(holder, name, None)
            )
        except Exception as error:
            raise UnreadableSetting(".".join(path), error) from error
    return None if is_a(holder, "UnsetType") else holder


def number_setting(holder: Any, *path: str) -> Any:
    """A setting that is a number of at least 0, or None if it is unset or "auto"."""
    value = setting(holder, *path)
    if value is None or (isinstance(value, str) and value == "auto"):
        return None
    if not isinstance(value, Real) or not float(value) >= 0:
        raise UnreadableSetting(".".join(path), value)
    return value


def is_a(value: Any, name: str) -> bool:
    """`isinstance`, for a class of a package that may not be installed."""
    return any(kind.__name__ == name for kind in type(value).__mro__)


def is_pennylanes(kind: type) -> bool:
    """Whether PennyLane or Lightning defines this class."""
    return kind.__module__.startswith(("pennylane.", "pennylane_lightning."))


def executes_as_pennylanes(plugin: Any) -> bool:
    """Whether PennyLane's own code runs a device's circuits."""
    runner = next((kind for kind in type(plugin).__mro__ if "execute" in vars(kind)), object)
    return isinstance(plugin, qml.devices.Device) and is_pennylanes(runner)


def transformed_layers(device: Any) -> Iterator[Any]:
    """The device as each of its transforms left it, outermost first."""
    while is_a(device, "TransformedDevice"):
        yield device
        device = device.original_device


def plugin_of(device: Any) -> Any:
    """The device under any transforms, and behind the facade of a legacy one."""
    for layer in transformed_layers(device):
        device = layer.original_device
    return device.target_device if isinstance(device, qml.devices.LegacyDeviceFacade) else device


def shallow_copy(holder: Any, **changes: Any) -> Any:
    """A copy of a device with these attributes changed. No code of the plugin's runs for it."""
    twin = object.__new__(type(holder))
    vars(twin).update(vars(holder), **changes)
    return twin
