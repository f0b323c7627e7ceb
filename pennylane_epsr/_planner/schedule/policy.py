"""What a derivative may spend: the limits on its shots, by the options and by the device."""

import math
from collections.abc import Collection
from typing import NamedTuple

from pennylane_epsr._rules.checks import shot_count

from ..records.device import USUAL_LENGTH, Device, ShotRounding
from .rows import LONGEST_CIRCUIT, larger_rows, row_sizes
from .shots import ShotLimits

# A range of shots may turn a derivative into at most so many executions.
MAX_EXECUTIONS = 10**6


class ShotOptions(NamedTuple):
    """The user's options on shots. `help(pennylane_epsr.epsr)` explains them.

    `row` is no option of the user's. It is the row that the tapes of one job have agreed on.
    """

    budget: int | None = None
    shot_range: tuple[int, float] | None = None
    allocation: str = "weighted"
    matches: bool = False
    row: int | None = None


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
        if self.device.unreadable_range and self.shots and self.options.shot_range is None:
            raise ValueError(
                f"The device's setting `{self.device.unreadable_range}` limits the shots of a "
                "circuit, but it could not be read. Give that limit as shot_range=(least, most)."
            )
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
        if self.device.extrapolates_rows and not self.device.repeats_rows and self.shots:
            # Each execution is a row there. It keeps the whole blocks that the QNode's shots take.
            rounding = self.device.mean_rounding._replace(is_local_copy=False)
            shots = min(self.shots)
            in_blocks = rounding.billed(shots) // rounding.block * rounding.block
            return min(in_blocks or shots, shots), math.inf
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

    def most_billed(self, roundings: Collection[ShotRounding]) -> list[int]:
        """The most shots that the device runs for one of parameter-shift's circuits, by portion."""
        return [max(rounding.billed(shots) for rounding in roundings) for shots in self.shots]

    def limits(self, roundings: Collection[ShotRounding], row: int | None = None) -> ShotLimits:
        """The limits on the billed shots, under these roundings and in this or the smallest row."""
        is_uniform = self.options.allocation == "uniform"
        if self.has_fixed_shots(roundings):
            machines = (rounding._replace(is_local_copy=False) for rounding in roundings)
            each = max(machine.billed(max(self.shots)) for machine in machines)
            return ShotLimits(each, each, self.counts, is_uniform, each)
        block = math.lcm(*(rounding.block for rounding in self._in_force(roundings)))
        if self.device.repeats_rows:
            block = row or self.rows(roundings)[0]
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

    def rows(self, roundings: Collection[ShotRounding], mean: int = 0) -> list[int]:
        """The rows to choose from, for executions with `mean` shots. The smallest comes first."""
        machines = [each._replace(is_local_copy=False) for each in self._in_force(roundings)]

        def billed(asked: int) -> int:
            return max([asked, *(machine.billed(asked) for machine in machines)])

        shots = billed(min(self.shots))
        least, sizes = 1, row_sizes(shots, billed)
        if self.device.extrapolates_rows:
            self._require_whole_rows(shots)
            least = shots
        if self.options.row is not None:
            return [max(self.options.row, least)]
        larger = larger_rows(shots, mean, billed) if mean > sizes[0] else set()
        smallest, *others = sorted(row for row in {*sizes, *larger} if row >= least)
        return [smallest, *(row for row in others if self._fits(row, shots))]

    def _require_whole_rows(self, shots: int) -> None:
        """Refuse what would need a row below the user's own shots."""
        start = "Under zero-noise extrapolation, no row on IBM may have fewer shots than the QNode"
        if len(set(self.shots)) > 1:
            raise ValueError(f"{start}, so the entries of a shot vector must be equal.")
        if self.shot_range[1] < shots:
            raise ValueError(
                f"{start}. So `shot_range` must allow the {shots} shots that IBM runs for the "
                "QNode after twirling."
            )

    def _fits(self, row: int, shots: int) -> bool:
        """Whether a row is within the range of shots, and within the time of a job.

        The circuit's length is not known yet. So a row above the user's own shots, which the
        forward pass has not tried, must fit at any length.
        """
        if (usage := self.device.usage) is None or row > self.shot_range[1]:
            return row <= self.shot_range[1]
        length = LONGEST_CIRCUIT if row > shots else 2 * USUAL_LENGTH
        return usage.of_job(False) + row * usage.of_shot(False, length) <= usage.most_per_job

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
