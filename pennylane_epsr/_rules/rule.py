"""The rule as an object."""

import math
import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .apportion import apportion
from .checks import Floats, allocation_name, listing, real_array, shot_count
from .picture import HEIGHT, best_shares, draw_rule, new_figure


@dataclass(frozen=True, eq=False, repr=False)
class ShiftRule:
    """The rule f⁽ᵈ⁾(x) = Σ cᵢ f(x + sᵢ). Make one with `shift_rule` or `band_rule`.

    Attributes:
        shifts: the sᵢ, one for each circuit, shortest first.
        coefficients: the cᵢ.
        order: the order d of the derivative.
        error: the largest |Σ cᵢ exp(iωsᵢ) − (iω)ᵈ| / Ωᵈ over the frequencies ω that the rule
            covers, where Ω is the largest of them.
        allocation: the spread of shots that it was made for, "weighted" or "uniform".

    Example:
        >>> rule = pe.shift_rule([1, 2])
        >>> print(f"{rule(lambda x: np.sin(2 * x), 0.4):.9f} {2 * np.cos(0.8):.9f}")
        1.393413419 1.393413419
        >>> rule.allocate(4000)
        (1707, 1707, 293, 293)
    """

    shifts: Floats
    coefficients: Floats
    order: int
    error: float
    allocation: str = "weighted"

    def __post_init__(self) -> None:
        for name in ("shifts", "coefficients"):
            # An array over bytes can never be made writeable, so a cached rule is safe to share.
            frozen = np.frombuffer(np.asarray(getattr(self, name), dtype=float).tobytes())
            object.__setattr__(self, name, frozen)

    def __call__(self, f: Callable[[Any], Any], x: Any) -> Any:
        """The derivative of `f` at `x`."""
        pairs = zip(self.coefficients.tolist(), self.shifts.tolist(), strict=True)
        return sum(coefficient * f(x + shift) for coefficient, shift in pairs)

    def __repr__(self) -> str:
        return (
            f"ShiftRule(order={self.order}, shifts={listing(self.shifts)}, "
            f"coefficients={listing(self.coefficients)}, error={self.error:.1e}, "
            f"allocation={self.allocation!r})"
        )

    def variance(self, allocation: str | None = None) -> float:
        """N·Var/σ² for N shots in all, where σ² is the variance of a single shot.

        Args:
            allocation: "weighted" or "uniform". The default is the rule's own `allocation`.
        """
        return variance(self.coefficients, self._asked(allocation))

    def allocate(
        self, total_shots: int, allocation: str | None = None, sigmas: Any = None
    ) -> tuple[int, ...]:
        """Split a budget over the circuits.

        Args:
            total_shots: the budget, at least one shot for each circuit.
            allocation: "weighted" for the split of least variance, "uniform" for equal shares.
                The default is the rule's own `allocation`.
            sigmas: each circuit's single-shot standard deviation, for shots ∝ |cᵢ|·σᵢ.

        Returns:
            One positive integer for each circuit. They sum to `total_shots`.
        """
        total, size = shot_count("total_shots", total_shots), self.shifts.size
        if total < size:
            raise ValueError(
                f"`total_shots` is {total}, but each of the rule's {size} circuits needs a shot. "
                "Raise it, or give it to `epsr`, which samples circuits under a small budget."
            )
        weighted = self._asked(allocation) == "weighted"
        weights = np.abs(self.coefficients) if weighted else np.ones(size)
        if sigmas is not None:
            if not weighted:
                raise ValueError("`sigmas` weight the shots, so they need allocation='weighted'.")
            deviations = real_array("sigmas", sigmas)
            if deviations.size != size or (deviations < 0).any():
                raise ValueError(
                    f"`sigmas` must hold {size} non-negative numbers, one for each circuit, "
                    f"got {listing(deviations)}."
                )
            weights = weights * deviations
        return tuple(apportion(weights, total))

    def plot(self) -> Any:
        """A matplotlib figure of each shift's coefficient and share of the shots."""
        figure, size = new_figure(HEIGHT + 0.4), self.shifts.size
        is_weighted = self.allocation == "weighted"
        shares = best_shares(self.coefficients) if is_weighted else np.full(size, 1 / size)
        title = f"Order {self.order}, for {self.allocation} shots"
        axes = figure.subplots(1, 2)
        draw_rule(axes, title, self.shifts, self.coefficients, shares, "share of shots")
        return figure

    def _asked(self, allocation: str | None) -> str:
        return self.allocation if allocation is None else allocation_name(allocation)


def variance(coefficients: Floats, allocation: str) -> float:
    """N·Var/σ² of a sum of circuits with these coefficients."""
    if allocation == "weighted":
        return float(np.abs(coefficients).sum() ** 2)
    return float(coefficients.size * (coefficients**2).sum())


def rescaled(rule: ShiftRule, bandwidth: float, max_shift: float | None) -> ShiftRule:
    """A rule for bandwidth 1, stretched to `bandwidth`, with no rounding past `max_shift`."""
    shifts = rule.shifts / bandwidth
    if max_shift is not None:
        shifts = shifts.clip(-max_shift, max_shift)
    if rule.order * math.log(bandwidth) > math.log(sys.float_info.max):
        raise ValueError(
            f"A rule of order {rule.order} for the frequency {bandwidth:g} has coefficients beyond "
            "double precision, as they grow as the frequency to that power. Lower the `order`."
        )
    return ShiftRule(shifts, rule.coefficients * bandwidth**rule.order, rule.order, rule.error)
