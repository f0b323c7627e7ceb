"""Rules that come from no spectrum: a gate's own `grad_recipe`, and those of noise channels."""

import math
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from threading import Lock
from typing import Any

import autograd.numpy as anp
import numpy as np
from cachetools import LRUCache, cached
from pennylane.operation import Channel, Operator
from pennylane.ops.functions import bind_new_parameters

from pennylane_epsr._bridge.frameworks.jacobians import jacobian
from pennylane_epsr._bridge.frameworks.values import Tensor, concrete
from pennylane_epsr._bridge.gates.recipes import unconditional
from pennylane_epsr._bridge.gates.wrappers import describe
from pennylane_epsr._bridge.tapes.circuit import Move
from pennylane_epsr._rules.checks import Floats
from pennylane_epsr._rules.weighted import least_absolute

from ..bitsets import Terms
from ..spectra.directions import Angle
from .stencil import UNSHIFTED, Stencil, StencilPoint

# Settings of a channel to build its derivative from: probabilities, and multiples of a time.
STRENGTHS, MULTIPLES = (0, 0.25, 0.5, 0.75, 1), (0.125, 0.25, 0.5, 1, 2, 4, 16, 1e3)

# Kraus operators hold square roots padded by 1e-14, which leaves errors of up to 1e-7 in them.
CHANNEL_TOL = 1e-7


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


def channel_stencil(op: Operator, angle: Angle, reads: Terms, order: int) -> Stencil:
    """The derivative of a channel, as an exact combination of that channel at other settings."""
    channel = unconditional(op)
    data = tuple(float(concrete(x, f"The parameter of {channel.name}")) for x in channel.data)
    if (rule := _channel_rule(channel, data, angle.slot, order)) is None:
        raise ValueError(
            f"The channel {describe(op)} on wires {op.wires.tolist()} has no shift rule of order "
            f"{order} at the parameters {list(data)}. Move them away from the edge of their range, "
            "or make them constants."
        )
    weights, error = rule
    points = {
        StencilPoint((Move(angle, 0.0, setting),), reads): c for setting, c in weights.items()
    }
    return Stencil(points, "channel" if points else "none", error, frozenset([angle.gate]))


def _identity(
    channel: Channel, data: tuple[float, ...], slot: int, order: int
) -> tuple[object, ...]:
    """A channel's rule is the same on any wires. The Kraus matrices tell its settings apart."""
    kraus = bind_new_parameters(channel, data).kraus_matrices()
    return type(channel), data, slot, order, np.array(kraus).tobytes()


@cached(LRUCache(1024), key=_identity, lock=Lock())
def _channel_rule(
    channel: Channel, data: tuple[float, ...], slot: int, order: int
) -> tuple[dict[float, float], float] | None:
    """The coefficient of each setting, and the rule's error.

    A result is linear in the channel's superoperator S. So coefficients with Σ cᵢ S(pᵢ) = S⁽ᵈ⁾(p)
    give the derivative of any result, and those with the least Σ|cᵢ| give the least variance.
    """
    superoperator = partial(_superoperator, channel, data, slot)
    derivative: Any = superoperator
    for _ in range(order):
        derivative = partial(lambda inner, p: jacobian(inner, p)[1][:, 0], derivative)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        target = derivative(np.array([data[slot]]))
        candidates = sorted({*STRENGTHS, *(data[slot] * factor for factor in MULTIPLES)})
        valid = {p: s for p in candidates if (s := _if_valid(superoperator, p)) is not None}
    settings, matrix = np.array(list(valid), dtype=float), np.array(list(valid.values())).T
    if np.abs(target).max() < CHANNEL_TOL**2:
        return {}, 0.0
    for sizes in least_absolute(matrix, target) if np.isfinite(target).all() else ():
        used = sizes > CHANNEL_TOL * sizes.max()
        weights = np.linalg.lstsq(matrix[:, used], target)[0]
        error = np.abs(matrix[:, used] @ weights - target).max() / np.abs(target).max()
        if error < CHANNEL_TOL and np.abs(weights).sum() < 0.1 / CHANNEL_TOL:
            return dict(zip(settings[used].tolist(), weights.tolist(), strict=True)), float(error)
    return None


def _superoperator(channel: Channel, data: tuple[float, ...], slot: int, setting: Tensor) -> Tensor:
    values = [setting[0] if index == slot else x for index, x in enumerate(data)]
    kraus = bind_new_parameters(channel, values).kraus_matrices()
    total = anp.ravel(sum(k[:, None, :, None] * anp.conj(k)[None, :, None, :] for k in kraus))
    return anp.concatenate([anp.real(total), anp.imag(total)])


def _if_valid(superoperator: Callable[[Floats], Tensor], setting: float) -> Floats | None:
    """The superoperator at a setting, if that setting is a physical channel."""
    try:
        entries = np.asarray(superoperator(np.array([setting], dtype=float)))
    except (ValueError, ZeroDivisionError):
        return None
    size = math.isqrt(math.isqrt(entries.size // 2))
    trace = np.einsum("iijk->jk", entries[: size**4].reshape([size] * 4))
    return entries if np.allclose(trace, np.eye(size), atol=CHANNEL_TOL, rtol=0) else None
