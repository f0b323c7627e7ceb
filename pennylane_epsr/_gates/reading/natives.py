"""The hardware's own gates in the plugins of Braket and IonQ, which state no generator.

Each frequency is a difference between two phases in the gate's matrix. A gate such as GPi2 has
entries with the phases 0 and ±φ, and so the frequencies 1 and 2.
"""

import math
from typing import Any

import numpy as np
from pennylane.operation import Operator

from pennylane_epsr._frameworks.values import concrete
from pennylane_epsr._planner.records import Recipe

# IonQ's plugin gives all angles in turns.
TURN = 2 * math.pi

BRAKET, IONQ = "braket.pennylane_plugin.ops", "pennylane_ionq.ops"

# The frequencies of each parameter, by the gate's module and class.
FREQUENCIES = {
    (BRAKET, "AAMS"): [(1, 2), (1, 2), (1,)],
    (BRAKET, "GPi"): [(2,)],
    (BRAKET, "GPi2"): [(1, 2)],
    (BRAKET, "MS"): [(1, 2), (1, 2)],
    (BRAKET, "PRx"): [(1,), (1, 2)],
    (IONQ, "GPI"): [(2 * TURN,)],
    (IONQ, "GPI2"): [(TURN, 2 * TURN)],
    (IONQ, "MS"): [(TURN, 2 * TURN), (TURN, 2 * TURN), (TURN,)],
}

# IonQ takes the last angle of its MS gate only from 0 to ¼, so that angle is set to these values.
MS_ANGLES = np.array([0, 0.125, 0.25])


def native_frequencies(op: Operator) -> Any:
    """The frequencies of each parameter of a native gate, and None for any other gate."""
    return FREQUENCIES.get(_identity(op))


def is_native(op: Operator) -> bool:
    return _identity(op) in FREQUENCIES


def native_recipe(op: Operator, slot: int) -> Recipe | None:
    """The rule for an angle that the hardware limits to a range.

    A result is a single wave in that angle, so three values of the angle determine it.
    """
    if (_identity(op), slot) != ((IONQ, "MS"), 2):
        return None
    angle = TURN * float(concrete(op.data[slot], "The angle of IonQ's MS gate"))
    waves = [np.ones(3), np.cos(TURN * MS_ANGLES), np.sin(TURN * MS_ANGLES)]
    weights = np.linalg.solve(waves, TURN * np.array([0, -np.sin(angle), np.cos(angle)]))
    rows = zip(weights.tolist(), MS_ANGLES.tolist(), strict=True)
    return tuple((weight, 0.0, value) for weight, value in rows)


def _identity(op: Operator) -> tuple[str, str]:
    return type(op).__module__, type(op).__name__
