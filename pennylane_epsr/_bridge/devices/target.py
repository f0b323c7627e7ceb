"""Where and how a derivative runs."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from pennylane.operation import Operator

from pennylane_epsr._planner import Device


@dataclass(frozen=True)
class Target:
    """Where and how the derivative of a tape runs.

    Attributes:
        device: the device.
        is_first_order: whether it is known that no second derivative will be taken.
        is_nested: whether it is known that one may be, as `max_diff` is above 1.
        pieces: the number of tapes that the user's was split into. They share its budget.
        coefficients: the size of each term's coefficient, if a sum was split into its terms.
        postselects: whether the device can be left to postselect.
        seed: the device's own source of chance, for a draw that has no other.
    """

    device: Device = field(default_factory=Device)
    is_first_order: bool = False
    is_nested: bool = False
    pieces: int = 1
    coefficients: Mapping[Operator, float] = field(default_factory=dict)
    postselects: bool = True
    seed: int | np.random.Generator | None = None
