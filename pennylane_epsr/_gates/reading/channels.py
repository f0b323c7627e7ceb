"""The derivative of a noise channel, as a weighted sum of that channel at other strengths."""

import math
import warnings
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import autograd.numpy as anp
import numpy as np
from pennylane.operation import Channel
from pennylane.ops.functions import bind_new_parameters

from pennylane_epsr._frameworks.jacobians import jacobian
from pennylane_epsr._frameworks.values import Tensor, concrete
from pennylane_epsr._planner.records import ChannelRule
from pennylane_epsr._rules.checks import Floats
from pennylane_epsr._rules.weighted import least_absolute

# Settings of a channel to build its derivative from: probabilities, and multiples of a time.
STRENGTHS, MULTIPLES = (0, 0.25, 0.5, 0.75, 1), (0.125, 0.25, 0.5, 1, 2, 4, 16, 1e3)


# Kraus operators hold square roots padded by 1e-14, which leaves errors of up to 1e-7 in them.
CHANNEL_TOL = 1e-7


def strengths_of(channel: Channel) -> tuple[float, ...]:
    """The present values of a channel's parameters."""
    return tuple(float(concrete(x, f"The parameter of {channel.name}")) for x in channel.data)


def channel_rule(channel: Channel, slot: int, order: int) -> ChannelRule | None:
    """The rule for one parameter at the present values, which is the same on any wires."""
    strengths = strengths_of(channel)
    plain = bind_new_parameters(channel, strengths)
    numbered = plain.map_wires({wire: place for place, wire in enumerate(channel.wires)})
    return _solved(numbered, strengths, slot, order, np.array(plain.kraus_matrices()).tobytes())


@lru_cache(maxsize=1024)
def _solved(
    channel: Channel, data: tuple[float, ...], slot: int, order: int, _kraus: bytes
) -> ChannelRule | None:
    """The rule of least variance for one parameter of a channel.

    `_kraus` serves only as part of the cache's key. It tells apart channels that PennyLane takes
    for equal.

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
        return ChannelRule((), (), 0.0)
    for sizes in least_absolute(matrix, target) if np.isfinite(target).all() else ():
        used = sizes > CHANNEL_TOL * sizes.max()
        weights = np.linalg.lstsq(matrix[:, used], target)[0]
        error = np.abs(matrix[:, used] @ weights - target).max() / np.abs(target).max()
        if error < CHANNEL_TOL and np.abs(weights).sum() < 0.1 / CHANNEL_TOL:
            return ChannelRule(
                tuple(settings[used].tolist()), tuple(weights.tolist()), float(error)
            )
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
