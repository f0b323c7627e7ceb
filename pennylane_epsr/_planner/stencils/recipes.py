"""Rules that come from no spectrum: a gate's own `grad_recipe`, and those of noise channels."""

from collections.abc import Sequence

from ..bitsets import Terms
from ..records.gates import Angle, Gate, Move
from .stencil import UNSHIFTED, Stencil, StencilPoint


def recipe_stencil(
    rows: Sequence[Sequence[float]], angle: Angle, reads: Terms, order: int
) -> Stencil:
    """A recipe of rows (coefficient, multiplier, shift), applied `order` times."""
    stencil = UNSHIFTED
    for later in reversed(range(order)):
        # Each later derivative meets the multiplier through the chain rule.
        stencil = stencil @ Stencil.total(
            (c * scale**later, Stencil({StencilPoint((Move(angle, scale, shift),), reads): 1.0}))
            for c, scale, shift in rows
        )
    return Stencil(stencil.points, "recipe")


def channel_stencil(gate: Gate, angle: Angle, reads: Terms, order: int) -> Stencil:
    """The derivative of a channel, as an exact combination of that channel at other strengths."""
    if (rule := gate.kind.angles[angle.slot].channel_rules[order - 1]) is None:
        raise ValueError(
            f"The channel {gate} has no shift rule of order {order} at the parameters "
            f"{list(gate.kind.strengths or ())}. Move them away from the edge of their range, or "
            "make them constants."
        )
    points = {
        StencilPoint((Move(angle, 0.0, strength),), reads): coefficient
        for strength, coefficient in zip(rule.strengths, rule.coefficients, strict=True)
    }
    return Stencil(points, "channel" if points else "none", rule.error, frozenset([angle.gate]))
