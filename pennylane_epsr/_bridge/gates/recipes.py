"""Gates that can move without a spectrum: those with a `grad_recipe`, and noise channels."""

from typing import Any

import numpy as np
from pennylane.operation import Channel, Operator
from pennylane.ops import Conditional
from pennylane.ops.functions import bind_new_parameters

from pennylane_epsr._rules.checks import recipe_rows

from ..frameworks.values import concrete
from .wrappers import by_class, is_disowned


def has_recipe(op: Operator) -> bool:
    """Whether a recipe or a channel's rule covers every parameter of the gate."""
    return is_channel(op) or all(own_recipe(op, slot) for slot in range(len(op.data)))


@by_class
def is_channel(op: Operator) -> bool:
    """Whether this is a noise channel with scalar parameters."""
    return isinstance(unconditional(op), Channel) and not any(map(np.ndim, op.data))


def own_recipe(op: Operator, slot: int) -> Any:
    """The rows of the gate's `grad_recipe` for one parameter, or None."""
    recipes = getattr(unconditional(op), "grad_recipe", None)
    if not recipes or recipes[slot] is None or is_disowned(unconditional(op), "grad_recipe"):
        return None
    return recipe_rows([[concrete(x, "A grad_recipe") for x in row] for row in recipes[slot]])


def recipe_varies(op: Operator, slot: int) -> bool:
    """Whether the gate works out its `grad_recipe` from its parameters."""
    if isinstance(unconditional(op), Channel):
        return False
    elsewhere = bind_new_parameters(op, [x + 0.1 for x in op.data])
    return bool(own_recipe(elsewhere, slot) != own_recipe(op, slot))


def unconditional(op: Operator) -> Operator:
    """The gate under all its conditions."""
    while type(op) is Conditional:
        op = op.base
    return op
