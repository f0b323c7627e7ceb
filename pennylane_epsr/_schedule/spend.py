"""From a tape's shots, the options and the device to an allocation for each entry of the shots."""

import math
from collections.abc import Callable
from functools import cache

import numpy as np
from pennylane.measurements import Shots

from .._options import Options
from .._rules.shots import apportion
from .layout import Layout
from .shots import Allocation, Limits, by_default, replicas, within


def allocate(
    layout: Layout,
    shots: Shots,
    batch: int,
    options: Options,
    counts: int | None,
    rng: Callable[[], np.random.Generator],
) -> list[Allocation]:
    """The shots of each execution, for each entry of a shot vector. Without shots each runs once.

    Args:
        layout: the executions.
        shots: the tape's shots.
        batch: the size of the user's batch, each entry of which runs every execution.
        options: the user's options.
        counts: how many distinct shot counts there may be.
        rng: makes the random generator, which is needed only if executions must be drawn.
    """
    size, entries = len(layout.executions), list(map(int, shots))
    for name in ("budget", "total_shots"):
        if (given := getattr(options, name)) is not None and not shots:
            raise ValueError(
                f"`{name}` is {given}, but the circuit has no shots. Give it some with "
                f"qml.set_shots, or leave `{name}` out."
            )
    if not entries or not size:
        once = np.ones(size, dtype=int)
        return [Allocation(once, once, np.ones(size))] * max(len(entries), 1)
    limits = Limits(*shot_range(options), counts, options.allocation == "uniform")
    generator = cache(rng)
    least = limits.least * len(set(replicas(layout)))  # the two factors of a variance share no shot
    if options.budget is None and options.total_shots is None:
        _require("the tape's shots", min(entries) * size, min(entries) * size, least, 1)
        once_each = cache(lambda entry: by_default(layout, entry, limits, generator))
        is_drawn = min(entries) < limits.least  # then each entry needs a draw of its own
        return [(once_each.__wrapped__ if is_drawn else once_each)(entry) for entry in entries]
    if options.budget is not None:
        total = options.budget // (batch * layout.bases_each)
        _require("`budget`", options.budget, total, least * len(entries), batch * layout.bases_each)
    else:
        assert options.total_shots is not None
        total = options.total_shots * layout.groups // layout.bases_each
        each = layout.bases_each / layout.groups
        _require("`total_shots`", options.total_shots, total, least * len(entries), each)
    totals = apportion(np.array(entries, dtype=float), total, least)
    return [within(layout, own, limits, generator) for own in totals]


def shot_range(options: Options) -> tuple[int, float]:
    """The least and the most shots of a circuit, by the user and by the device."""
    given, stated = (
        own or (1, math.inf) for own in (options.shot_range, options.target.device.shot_range)
    )
    least, most = max(given[0], stated[0]), min(given[1], stated[1])
    if least > most:
        raise ValueError(
            f"`shot_range` is {given}, but the device takes only {stated[0]} to {stated[1]} shots. "
            "Leave `shot_range` out to use the device's."
        )
    return least, most


def check_spend(shots: Shots, options: Options) -> None:
    """Refuse what no schedule can meet, before even the forward pass is paid for."""
    least, _ = shot_range(options)
    if options.budget is not None:
        _require("`budget`", options.budget, options.budget, least * shots.num_copies, 1)


def _require(name: str, given: int, total: int, needed: int, each: float) -> None:
    if total < needed:
        raise ValueError(
            f"With {name} at {given}, there is no unbiased result. It needs at least "
            f"{math.ceil(needed * each)}: the least shots of one circuit, for each entry of a "
            "batch or a shot vector, and twice that for a variance."
        )
