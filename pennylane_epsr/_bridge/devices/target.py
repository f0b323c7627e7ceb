"""Where and how a derivative runs."""

import warnings
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from weakref import WeakKeyDictionary

import numpy as np
import pennylane as qml
from pennylane.operation import Operator

from pennylane_epsr._planner import Device


@dataclass(frozen=True)
class Target:
    """Where and how the derivative of a tape runs.

    Attributes:
        device: the device.
        is_first_order: whether it is known that no second derivative will be taken.
        is_nested: whether it is known that one may be, as `max_diff` is above 1.
        pieces: the number of tapes that the user's was split into. The budget must serve all.
        coefficients: the size of each term's coefficient, if a sum was split into its terms.
        postselects: whether the device can be left to postselect.
        cuts_stacks: whether it takes a stack apart, as under tree traversal. That gains nothing,
            and PennyLane leaves some gates with the batch's size.
        seed: the device's own source of chance, for a draw that has no other.
        warned: the warnings that were given for this device.
    """

    device: Device = field(default_factory=Device)
    is_first_order: bool = False
    is_nested: bool = False
    pieces: int = 1
    coefficients: Mapping[Operator, float] = field(default_factory=dict)
    postselects: bool = True
    cuts_stacks: bool = False
    seed: int | np.random.Generator | None = None
    warned: set[str] = field(default_factory=set)

    def warn_once(self, message: str) -> None:
        """Warn, but not again at each step of a training loop."""
        if message not in self.warned:
            self.warned.add(message)
            warnings.warn(message, stacklevel=2)


_warned: WeakKeyDictionary[qml.devices.Device, set[str]] = WeakKeyDictionary()


def warned_for(device: qml.devices.Device) -> set[str]:
    """The warnings that were given for a device, for as long as it lives."""
    return _warned.setdefault(device, set()) if isinstance(device, Hashable) else set()
