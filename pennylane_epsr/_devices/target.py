"""Where and how a derivative runs."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from pennylane.operation import Operator

from pennylane_epsr._planner.records import Device

from .pipelines import JoiningPipelines, Pipeline


@dataclass(frozen=True)
class Target:
    """Where and how the derivative of a tape runs. The defaults stand for a bare tape.

    Attributes:
        device: the device.
        transforms: what the device's transforms make of some tapes, if they may multiply them.
        joining: the same, if they may join other wires than the user's gates do.
        max_diff: the highest order that a framework may ask for, or None if that is not known.
        is_nested: whether the derivative is part of a derivative of a higher order.
        has_cache: whether PennyLane's cache merges equal circuits.
        is_plain: whether the plan must have parameter-shift's own circuits and shots.
        pieces: the number of tapes that the user's was split into. The budget must serve all.
        coefficients: the size of each term's coefficient, if a sum was split into its terms.
        postselects: whether the device can be left to postselect.
        cuts_stacks: whether it takes a stack apart, as under tree traversal. That gains nothing,
            and PennyLane leaves some gates with the batch's size.
        seed: the device's own source of chance, for a draw that has no other.
        warned: the warnings that were given for this device.
    """

    device: Device = field(default_factory=Device)
    transforms: Pipeline | None = None
    joining: JoiningPipelines | None = None
    max_diff: int | None = None
    is_nested: bool = False
    has_cache: bool = False
    is_plain: bool = False
    pieces: int = 1
    coefficients: Mapping[Operator, float] = field(default_factory=dict)
    postselects: bool = True
    cuts_stacks: bool = False
    seed: int | np.random.Generator | None = None
    warned: set[str] = field(default_factory=set)

    @property
    def is_first_order(self) -> bool:
        """Whether it is known that no second derivative will be taken."""
        return self.max_diff == 1

    @property
    def may_nest(self) -> bool:
        """Whether the QNode allows a second derivative."""
        return (self.max_diff or 1) > 1

    def warn_once(self, message: str) -> None:
        """Warn, but not again at each step of a training loop."""
        if message not in self.warned:
            self.warned.add(message)
            warnings.warn(message, stacklevel=2)
