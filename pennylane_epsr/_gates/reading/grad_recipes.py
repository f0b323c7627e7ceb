"""Gates that can be shifted without frequencies: those with a `grad_recipe`, and channels."""

import numpy as np
from pennylane.operation import Channel, Operator
from pennylane.ops import Conditional

from pennylane_epsr._frameworks.values import concrete
from pennylane_epsr._planner.records import Recipe
from pennylane_epsr._rules.checks import recipe_rows

from ..copying.rebinding import rebound
from ..wrappers import is_switched_off
from .natives import native_recipe


def has_recipe(op: Operator) -> bool:
    """Whether a recipe or a channel's rule covers every parameter of the gate."""
    return is_channel(op) or all(recipe_of(op, slot) for slot in range(len(op.data)))


def is_noise(op: Operator) -> bool:
    """Whether this is a noise channel of any kind."""
    return isinstance(unconditional(op), Channel)


def is_channel(op: Operator) -> bool:
    """Whether this is a noise channel with scalar parameters."""
    return is_noise(op) and not any(map(np.ndim, op.data))


def recipe_of(op: Operator, slot: int) -> Recipe | None:
    """The rows of the gate's `grad_recipe` for one parameter, or None."""
    if (recipe := native_recipe(unconditional(op), slot)) is not None:
        return recipe
    recipes = getattr(unconditional(op), "grad_recipe", None)
    if not recipes or recipes[slot] is None or is_switched_off(unconditional(op), "grad_recipe"):
        return None
    return recipe_rows([[concrete(x, "A grad_recipe") for x in row] for row in recipes[slot]])


def recipe_varies(op: Operator, slot: int) -> bool:
    """Whether the gate works out its `grad_recipe` from its parameters."""
    if is_noise(op):
        return False
    elsewhere = rebound(op, [x + 0.1 for x in op.data])
    return bool(recipe_of(elsewhere, slot) != recipe_of(op, slot))


def unconditional(op: Operator) -> Operator:
    """The gate under all its conditions."""
    while type(op) is Conditional:
        op = op.base
    return op
