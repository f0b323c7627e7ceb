"""The table of a demand's executions, and the map from their results back to its outputs."""

import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pennylane_epsr._rules.checks import Integers

from ..bitsets import set_of
from ..calculus.noise import NoiseWeights
from ..records.device import AS_ASKED, Device, ShotRounding
from ..records.measurements import PAULI
from .layout import Layout
from .model import VarianceModel, draw_variances
from .policy import ShotPolicy, require_few_executions
from .portions import allocate
from .printing import printed
from .shots import Allocation, Rng


class Execution(NamedTuple):
    """One circuit in one basis.

    Attributes:
        setting: the index of that pair in the layout.
        portions: the portions of a shot vector that it serves.
        shots: what the device is asked for, for each of them. There are none without shots.
        repeat: tells the executions of one setting apart.
        billed: the shots that the device then runs.
    """

    setting: int
    portions: tuple[int, ...]
    shots: tuple[int, ...]
    repeat: int = 0
    billed: int = 0


class ScheduleCost(NamedTuple):
    """The executions of a schedule, and the shots that it would take for a fixed noise."""

    executions: int
    shots: float


@dataclass(frozen=True, eq=False, repr=False)
class Schedule:
    """Executions, and the way back. A *read* is the value of one cell in one execution.

    Attributes:
        allocations: the shots of each setting, for each portion.
        read_cells: the cell of each read.
        starts: the number of each execution's first read, and then that of all reads.
        maps: for each portion, the weight of each read (a column) in each output (a row).
        variance: the outputs' summed model variance and that of any draw, as the mean over the
            portions.
    """

    layout: Layout
    allocations: Sequence[Allocation]
    executions: Sequence[Execution]
    read_cells: Integers
    starts: Integers
    maps: Sequence[sparse.csc_matrix]
    variance: float

    @property
    def is_drawn(self) -> bool:
        """Whether its executions were drawn at random."""
        return any(allocation.is_drawn for allocation in self.allocations)

    def __repr__(self) -> str:
        return printed(
            self.layout,
            [
                (execution.setting, execution.shots, execution.repeat)
                for execution in self.executions
            ],
        )


def schedule(layout: Layout, noise: NoiseWeights, policy: ShotPolicy, rng: Rng) -> Schedule:
    """The schedule of a layout."""
    model = VarianceModel(layout, layout.cells.squares(noise.importances))
    roundings = roundings_of(layout, policy.device)
    allocations = allocate(model, noise, policy, set(roundings), rng)
    if (most := max(int(each.repeats.sum()) for each in allocations)) > len(layout.settings):
        require_few_executions(most * policy.batch, policy.limits(set(roundings)).most)
    executions = sorted(
        _executions(layout, allocations, policy, roundings),
        key=lambda e: layout.settings[e.setting],
    )
    settings = np.array([execution.setting for execution in executions], dtype=int)
    reads = layout.reads[settings]
    maps, weights = [], sparse.csc_matrix(layout.cells.weights)
    for portion, allocation in enumerate(allocations):
        # A read counts by its shots over those that its cell expects: unbiased under a draw too.
        shots = allocation.counts[settings] * [
            portion in execution.portions for execution in executions
        ]
        shares = np.repeat(shots.astype(float), np.diff(reads.indptr))
        shares /= layout.cell_shots(allocation.expected)[reads.indices]
        shape = reads.shape[1], reads.nnz
        places = np.arange(reads.nnz + 1, dtype=reads.indices.dtype)
        maps.append(weights @ sparse.csc_matrix((shares, reads.indices, places), shape))
    variance = float(np.mean([_variance(model, noise, allocation) for allocation in allocations]))
    return Schedule(layout, allocations, executions, reads.indices, reads.indptr, maps, variance)


def cost_of(layout: Layout, noise: NoiseWeights, policy: ShotPolicy) -> ScheduleCost:
    """What the schedule of a layout would cost."""
    model = VarianceModel(layout, layout.cells.squares(noise.importances))
    roundings = set(roundings_of(layout, policy.device))
    allocations = allocate(model, noise, policy, roundings, lambda: np.random.default_rng(0))
    is_noise_fixed = policy.options.matches and noise.targets is not None
    shots = sum(
        allocation.expected.sum() * (1 if is_noise_fixed else _variance(model, noise, allocation))
        for allocation in allocations
    )
    runs = max(
        len(layout.settings) if allocation.is_drawn else allocation.repeats.sum()
        for allocation in allocations
    )
    return ScheduleCost(int(runs) * layout.multiplicity, float(shots) * layout.multiplicity)


def _variance(model: VarianceModel, noise: NoiseWeights, allocation: Allocation) -> float:
    variance = model.variance(allocation.expected)
    if not allocation.is_drawn:
        return variance
    of_draws = draw_variances(
        model.layout, noise.importances, allocation.expected, allocation.drawn_shots
    )
    return variance + float(of_draws.sum())


def roundings_of(layout: Layout, device: Device) -> list[ShotRounding]:
    """How the shots of each basis are billed. A basis with any Pauli word is billed as a mean."""
    terms = layout.demand.terms
    if not terms or device.mean_rounding == device.sample_rounding:
        return [device.mean_rounding] * len(layout.bases)
    words = set_of(index for index, term in enumerate(terms) if term.kind == PAULI)
    return [
        device.mean_rounding if basis.owns & words else device.sample_rounding
        for basis in layout.bases
    ]


def _executions(
    layout: Layout,
    allocations: Sequence[Allocation],
    policy: ShotPolicy,
    roundings: list[ShotRounding],
) -> Iterator[Execution]:
    """A shot vector is one execution, unless its portions were allocated apart and their sum might
    leave a range or be rounded.
    """
    if not policy.shots:
        yield from (Execution(setting, (0,), ()) for setting in range(len(layout.settings)))
        return
    least, most = policy.shot_range
    is_fixed = policy.has_fixed_shots(set(roundings))
    are_even = [
        _is_even(allocation, shots, policy, set(roundings))
        for allocation, shots in zip(allocations, policy.shots, strict=True)
    ]

    @cache
    def asked(rounding: ShotRounding, portion: int, count: int) -> int:
        if is_fixed:
            return policy.shots[portion]
        # If the tape's own shots are billed alike, asking for those lets a cache merge circuits.
        own = policy.shots[portion]
        is_alike = are_even[portion] or rounding.billed(own) == count
        shots = own if is_alike else rounding.asked(count)
        return int(min(max(shots, least), most))

    counts = np.array([allocation.counts for allocation in allocations]).T.tolist()
    repeats = np.array([allocation.repeats for allocation in allocations]).T.tolist()
    every_portion = tuple(range(len(allocations)))
    for setting, (planned, times) in enumerate(zip(counts, repeats, strict=True)):
        if allocations[0].is_joint:
            for repeat in range(times[0]):
                yield Execution(setting, every_portion, tuple(planned), repeat, sum(planned))
            continue
        rounding = roundings[layout.settings[setting].basis]
        runs: list[tuple[int, ...]]
        if (
            max(times) > 1
            or most < math.inf
            or rounding != AS_ASKED
            or not policy.device.takes_vectors
        ):
            runs = [(portion,) for portion in every_portion for _ in range(times[portion])]
        else:
            served = tuple(portion for portion in every_portion if times[portion])
            runs = [served] if served else []
        for repeat, portions in enumerate(runs):
            shots = tuple([asked(rounding, portion, planned[portion]) for portion in portions])
            yield Execution(setting, portions, shots, repeat, rounding.billed(sum(shots)))


def _is_even(
    allocation: Allocation, shots: int, policy: ShotPolicy, roundings: Collection[ShotRounding]
) -> bool:
    """Whether every execution would have the tape's own shots, if those were whole blocks.

    IBM's blocks grow with the shots, so it can bill a count that lies between two planned ones.
    """
    if policy.options.budget or policy.device.repeats_rows or len(roundings) != 1:
        return False
    (rounding,) = roundings
    distances = np.abs(allocation.counts - rounding.billed(shots))
    return bool(np.all(distances < policy.limits(roundings).block))
