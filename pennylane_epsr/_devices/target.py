"""What is known of the device that a derivative runs on."""

import warnings
from dataclasses import dataclass, field

import numpy as np

from pennylane_epsr._planner.records import Device

from .pipelines import JoiningPipelines, Pipeline


@dataclass(frozen=True)
class Target:
    """A device as a QNode uses it. The defaults stand for a bare tape, which names no device.

    Attributes:
        device: what the device accepts and charges.
        transforms: gives the tapes that the device's transforms make of some tapes. It is None if
            those transforms are known not to multiply the tapes.
        joining: the device's transforms, if they may join other wires than the user's gates do.
        postselects: whether the device can be left to postselect.
        cuts_stacks: whether the device takes a stack apart, as it does under tree traversal. A
            stack then gains nothing, and PennyLane leaves some gates with the stack's size.
        seed: the device's own seed, for a draw that the user has not seeded.
        warned: the warnings that were given for this device.
    """

    device: Device = field(default_factory=Device)
    transforms: Pipeline | None = None
    joining: JoiningPipelines | None = None
    postselects: bool = True
    cuts_stacks: bool = False
    seed: int | np.random.Generator | None = None
    warned: set[str] = field(default_factory=set)

    def warn_once(self, message: str) -> None:
        """Warn, but not again at each step of a training loop."""
        if message not in self.warned:
            self.warned.add(message)
            warnings.warn(message, stacklevel=2)
