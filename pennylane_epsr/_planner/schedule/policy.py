"""From a tape's shots, the options and the device to an allocation for each portion of them."""

import math
from collections.abc import Collection
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from pennylane_epsr._rules.apportion import apportion
from pennylane_epsr._rules.checks import shot_count

from ..calculus.noise import NoiseWeights
from ..records.device import Device, ShotRounding
from .matching import matched
from .model import VarianceModel
from .shots import Allocation, Rng, ShotLimits, by_default, within

# The shots that one row of a job may have, and those that it has if no such count fits.
ROW_SHOTS, USUAL_ROW = range(50, 129), 64

# A range of shots may turn a derivative into at most so many executions.
MAX_EXECUTIONS = 10**6


class ShotOptions(NamedTuple):
    """The user's options on shots. `help(pennylane_epsr.epsr)` explains them."""

    budget: int | None = None
    shot_range: tuple[int, float] | None = None
    allocation: str = "weighted"
    matches: bool = False


class ShotPolicy(NamedTuple):
    """What a derivative may spend, and on which device.

    Attributes:
        shots: the tape's shots: one count for each portion of a shot vector, or none.
        batch: the size of the user's batch, each member of which runs every execution.
        counts: how many distinct shot counts there may be. None is any number.
    """

    shots: tuple[int, ...]
    batch: int
    device: Device
    options: ShotOptions = ShotOptions()
    counts: int | None = None

    @property
    def shot_range(self) -> tuple[int, float]:
        """The least and the most shots of an execution, by the user and by the device."""
        given = self.options.shot_range or (1, math.inf)
        stated = self._stated or (1, math.inf)
        least, most = max(given[0], stated[0]), min(given[1], stated[1])
        if least > most:
            raise ValueError(
                f"`shot_range` is {given}, but on this device each circuit of this gradient must "
                f"have {stated[0]} to {stated[1]} shots. Choose a range that overlaps with that "
                "one, or leave `shot_range` out."
            )
        return least, most

    @property
    def _stated(self) -> tuple[int, float] | None:
        if not (threshold := self.device.threshold):
            return self.device.shot_range
        return (threshold, math.inf) if sum(self.shots) >= threshold else (1, threshold - 1)

    def nominal(self, shots: int) -> "ShotPolicy":
        """The default spend at these shots, with no limit on them."""
        options = ShotOptions(allocation=self.options.allocation)
        return ShotPolicy((shots,), self.batch, Device(), options, self.counts)

    def has_fixed_shots(self, roundings: Collection[ShotRounding]) -> bool:
        """Whether every execution must ask for the tape's own shots. A heavy one is repeated."""
        return any(rounding.is_fixed for rounding in self._in_force(roundings))

    def limits(self, roundings: Collection[ShotRounding]) -> ShotLimits:
        """The limits on the shots that are billed, if they are rounded in these ways."""
        is_uniform = self.options.allocation == "uniform"
        if self.has_fixed_shots(roundings):
            machines = (rounding._replace(is_local_copy=False) for rounding in roundings)
            each = max(machine.billed(max(self.shots)) for machine in machines)
            return ShotLimits(each, each, self.counts, is_uniform, each)
        block = math.lcm(*(rounding.block for rounding in self._in_force(roundings)))
        if self.device.repeats_rows and block == 1:
            block = self._row_shots
        least, most = self.shot_range
        least = block * math.ceil(max(rounding.billed(least) for rounding in roundings) / block)
        most = max(least, most if math.isinf(most) else most // block * block)
        return ShotLimits(least, most, self.counts, is_uniform, block)

    def _in_force(self, roundings: Collection[ShotRounding]) -> list[ShotRounding]:
        """A local copy keeps to its machine's blocks, unless that would cost it noise or shots."""

        def holds(rounding: ShotRounding) -> bool:
            if self.options.budget or not rounding.is_local_copy:
                return True
            return all(shots % rounding.block == 0 for shots in self.shots)

        return list(filter(holds, roundings))

    @property
    def _row_shots(self) -> int:
        """A divisor of the tape's shots, so that an execution can have exactly those."""
        shots = math.gcd(*self.shots)
        divisor = next((size for size in ROW_SHOTS if shots % size == 0), None)
        return divisor or (min(shots, USUAL_ROW) if self.options.budget else shots)

    def check(
        self, roundings: Collection[ShotRounding], replicas: int, multiplicity: int = 1
    ) -> None:
        """Refuse a budget below one execution of each replica, or one that needs too many."""
        shot_count("shots", sum(self.shots))
        limits = self.limits(roundings)
        least = limits.least * replicas * len(self.shots) * self.batch * multiplicity
        if (budget := self.options.budget) is None:
            return
        if budget < least:
            raise ValueError(
                f"With `budget` at {budget}, there is no unbiased result. It needs at least "
                f"{least} shots. Each sample of a batch and each entry of a shot vector needs one "
                "circuit with the least shots that the device takes, and a variance needs two."
            )
        require_few_executions(int(budget // limits.most), limits.most)


def require_few_executions(count: int, most_shots: float) -> None:
    """Refuse shots that need too many executions of at most `most_shots` each."""
    if count > MAX_EXECUTIONS:
        raise ValueError(
            f"This derivative needs {count:,} executions, because each may have at most "
            f"{most_shots:,} shots. The limit is {MAX_EXECUTIONS:,}. Lower the `budget` or the "
            "shots, or allow more shots in `shot_range`."
        )


def allocate(
    model: VarianceModel,
    noise: NoiseWeights,
    policy: ShotPolicy,
    roundings: Collection[ShotRounding],
    rng: Rng,
) -> list[Allocation]:
    """The shots of each setting, for each portion of the shots. Without shots each runs once."""
    layout, options, size = model.layout, policy.options, len(model.layout.settings)
    if options.budget is not None and not policy.shots:
        raise ValueError(
            f"`budget` is {options.budget}, but the circuit has no shots. Give it some with "
            "qml.set_shots, or leave `budget` out."
        )
    if not policy.shots or not size:
        once = np.ones(size, dtype=int)
        return [Allocation(once, once, np.ones(size))] * max(len(policy.shots), 1)
    circuits = max(size, noise.baseline_circuits * layout.groups)
    by_circuits = circuits * max(*policy.shots, policy.shot_range[0])
    shot_count("shots of all circuits", options.budget or by_circuits)
    limits, rng, replicas = policy.limits(roundings), cache(rng), len(set(layout.replicas))
    least = limits.least * replicas  # the two factors of a variance share no shot
    total = None
    if options.budget is not None:
        policy.check(roundings, replicas, layout.multiplicity)
        total = options.budget // (policy.batch * layout.multiplicity)
    joint = _joint_limits(policy, limits)
    without_total = partial(by_default, model, noise)
    if options.matches and noise.targets is not None:
        without_total = partial(matched, model, noise)
    if joint is not None and total is None:
        return _by_portion(without_total(sum(policy.shots), joint), policy.shots)
    if total is None:
        limits = _for_each_portion(policy, limits, len(set(policy.shots)))
        billed = [min(rounding.billed(n) for rounding in roundings) for n in policy.shots]
        each = cache(lambda shots: without_total(max(shots, limits.block), limits))
        return list(map(each, billed))
    if joint is not None and total >= size * joint.least:
        return _by_portion(within(model, total, joint, rng), policy.shots)
    totals = apportion(np.array(policy.shots, dtype=float), total, least)
    limits = _for_each_portion(policy, limits, len(set(totals)))
    return [within(model, shots, limits, rng) for shots in totals]


def _for_each_portion(policy: ShotPolicy, limits: ShotLimits, distinct: int) -> ShotLimits:
    """Portions that are allocated apart share the few counts that a device may get."""
    if policy.device.most_counts is None or limits.counts is None:
        return limits
    return limits._replace(counts=max(limits.counts // distinct, 1))


def _joint_limits(policy: ShotPolicy, limits: ShotLimits) -> ShotLimits | None:
    """The limits on a shot vector's sum, which is what a provider sees, where they matter.

    They do if a portion alone is too small, or if each distinct vector is a job. Every execution
    then has a multiple of the vector in its lowest terms.
    """
    device, block = policy.device, sum(policy.shots) // math.gcd(*policy.shots)
    matters = min(policy.shots) < limits.least or device.most_counts is not None
    if len(policy.shots) == 1 or limits.block > 1 or not matters or not device.takes_vectors:
        return None
    least = block * math.ceil(limits.least / block)
    most = limits.most if math.isinf(limits.most) else limits.most // block * block
    return limits._replace(least=least, most=most, block=block) if least <= most else None


def _by_portion(allocation: Allocation, shots: tuple[int, ...]) -> list[Allocation]:
    """Each portion's part of an allocation for the whole vector."""
    return [
        allocation._replace(
            counts=allocation.counts * portion // sum(shots),
            expected=allocation.expected * portion / sum(shots),
            is_joint=True,
        )
        for portion in shots
    ]
