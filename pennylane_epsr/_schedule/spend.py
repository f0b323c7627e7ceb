"""From a tape's shots, the options and the device to an allocation for each portion of them."""

import math
from collections.abc import Collection
from functools import cache
from typing import NamedTuple

import numpy as np

from .._calculus.stakes import Stakes
from .._devices.record import Device, Rounding
from .._options import Options
from .._rules.apportion import apportion
from .model import Model
from .shots import Allocation, Limits, Rng, by_default, within


class Spend(NamedTuple):
    """What a derivative may spend, and on which device.

    Attributes:
        shots: the tape's shots: one count for each portion of a shot vector, or none.
        batch: the size of the user's batch, each member of which runs every execution.
        counts: how many distinct shot counts there may be. None is any number.
    """

    shots: tuple[int, ...]
    batch: int
    options: Options
    device: Device
    counts: int | None = None

    @property
    def shot_range(self) -> tuple[int, float]:
        """The least and the most shots of an execution, by the user and by the device."""
        given, stated = (own or (1, math.inf) for own in (self.options.shot_range, self._stated))
        least, most = max(given[0], stated[0]), min(given[1], stated[1])
        if least > most:
            raise ValueError(
                f"`shot_range` is {given}, but the device takes only {stated[0]} to {stated[1]} "
                "shots in the way that it takes the tape's own. Leave `shot_range` out."
            )
        return least, most

    @property
    def _stated(self) -> tuple[int, float] | None:
        if not (threshold := self.device.threshold):
            return self.device.shot_range
        return (threshold, math.inf) if sum(self.shots) >= threshold else (1, threshold - 1)

    def nominal(self, shots: int) -> "Spend":
        """The default spend at these shots, with no limit on them."""
        options = Options(allocation=self.options.allocation)
        return Spend((shots,), self.batch, options, Device(), self.counts)

    def limits(self, roundings: Collection[Rounding]) -> Limits:
        """The limits on the shots that are billed, if they are rounded in these ways."""
        has_budget = self.options.budget or self.options.total_shots
        block = math.lcm(*(own.block for own in roundings if has_budget or not own.is_rehearsal))
        least, most = self.shot_range
        least = block * math.ceil(max(own.billed(least) for own in roundings) / block)
        most = max(least, most if math.isinf(most) else most // block * block)
        return Limits(least, most, self.counts, self.options.allocation == "uniform", block)

    def check(self, roundings: Collection[Rounding], replicas: int, multiplicity: int = 1) -> None:
        """Refuse a budget that cannot pay for one execution of each replica."""
        least = (
            self.limits(roundings).least * replicas * len(self.shots) * self.batch * multiplicity
        )
        if self.options.budget is not None:
            _require("`budget`", self.options.budget, least)


def allocate(
    model: Model, stakes: Stakes, spend: Spend, roundings: Collection[Rounding], rng: Rng
) -> list[Allocation]:
    """The shots of each setting, for each portion of the shots. Without shots each runs once."""
    layout, options, size = model.layout, spend.options, len(model.layout.settings)
    for name in ("budget", "total_shots"):
        if (given := getattr(options, name)) is not None and not spend.shots:
            raise ValueError(
                f"`{name}` is {given}, but the circuit has no shots. Give it some with "
                f"qml.set_shots, or leave `{name}` out."
            )
    if not spend.shots or not size:
        once = np.ones(size, dtype=int)
        return [Allocation(once, once, np.ones(size))] * max(len(spend.shots), 1)
    limits, rng, replicas = spend.limits(roundings), cache(rng), len(set(layout.replicas))
    least = limits.least * replicas  # the two factors of a variance share no shot
    if options.budget is not None:
        spend.check(roundings, replicas, layout.multiplicity)
        total = options.budget // (spend.batch * layout.multiplicity)
    elif options.total_shots is not None:
        total = options.total_shots * layout.groups // layout.multiplicity
        needed = least * len(spend.shots) * layout.multiplicity / layout.groups
        _require("`total_shots`", options.total_shots, math.ceil(needed))
    else:
        billed = [max(min(own.billed(n) for own in roundings), limits.block) for n in spend.shots]
        _require("the tape's shots", min(billed) * size, least)
        each = cache(lambda shots: by_default(model, stakes, shots, limits, rng))
        # Where settings are drawn, each portion needs a draw of its own.
        return list(map(each.__wrapped__ if min(billed) < limits.least else each, billed))
    totals = apportion(np.array(spend.shots, dtype=float), total, least)
    return [within(model, own, limits, rng) for own in totals]


def _require(name: str, given: int, needed: int) -> None:
    if given < needed:
        raise ValueError(
            f"With {name} at {given}, there is no unbiased result. It needs at least {needed}: the "
            "least shots of one circuit, for each entry of a batch or a shot vector, and twice "
            "that for a variance."
        )
