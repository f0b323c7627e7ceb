"""What a device accepts, and how it bills."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import NamedTuple

from ..paulis.tableau import Wire

# IBM's rule of thumb for the seconds of a circuit, with its reset and its readout.
USUAL_LENGTH = 100e-6


class ShotRounding(NamedTuple):
    """How a provider turns the shots that it is asked for into those that it runs and bills.

    Attributes:
        by_precision: whether it is asked for the precision 1/√shots, and rounds that back up.
        block: it runs whole blocks of this many shots.
        most_blocks: past so many blocks, they grow instead.
        is_fixed: whether the user has set both sizes of a twirl. Some versions of the service then
            run one block whatever a job asks for, and others run what it asks for. So the larger
            of the two is counted.
        is_local_copy: whether this is a local copy of such a machine, which runs no blocks. A
            budget is still planned in them, as it will be on the machine.
    """

    by_precision: bool = False
    block: int = 1
    most_blocks: float = math.inf
    is_local_copy: bool = False
    is_fixed: bool = False

    def billed(self, asked: int) -> int:
        """The shots that run."""
        shots = math.ceil(1 / math.sqrt(1 / asked) ** 2) if self.by_precision else asked
        if self.is_fixed and not self.is_local_copy:
            return max(shots, self.block)
        block = 1 if self.is_local_copy else max(self.block, math.ceil(shots / self.most_blocks))
        return block * math.ceil(shots / block)

    def asked(self, billed: int) -> int:
        """The most shots to ask for, if no more than `billed` may run."""
        return next((n for n in range(billed, 0, -1) if self.billed(n) <= billed), billed)

    def blocks(self, asked: int) -> int:
        """About how many circuits the provider makes of one execution, by twirling it."""
        if self.block == 1 or self.is_local_copy:
            return 1
        return int(min(math.ceil(self.billed(asked) / min(self.block, 64)), self.most_blocks))


AS_ASKED = ShotRounding()


class BilledExecution(NamedTuple):
    """One circuit in one basis, as a provider bills it.

    Attributes:
        shots: its billed shots, for each portion of a shot vector. There are none without shots.
        is_sampled: whether it measures something other than Pauli words.
        shares_job: whether it runs in the job of the execution before it, on a device that
            otherwise makes a job of each execution.
    """

    shots: tuple[int, ...]
    is_sampled: bool = False
    shares_job: bool = False


class UsageRates(NamedTuple):
    """What a job on IBM costs in seconds.

    Attributes:
        per_job: the fixed time of a job.
        delay: the wait between two shots.
        noise_factors: the Estimator runs each circuit once for each of these, so many times longer.
        overhead: the Estimator runs up to this many times the shots that it is asked for.
        calibration_shots: the shots that the Estimator adds to each job, to learn the noise.
        most_per_job: the longest job that is safe from IBM's time limit.
    """

    per_job: float
    delay: float
    noise_factors: tuple[float, ...]
    overhead: float
    calibration_shots: int
    most_per_job: float

    def of_job(self, is_sampled: bool) -> float:
        """The seconds of a job without its rows."""
        return self.per_job + (0 if is_sampled else self.calibration_shots * self.delay)

    def of_shot(self, is_sampled: bool, length: float = USUAL_LENGTH) -> float:
        """The seconds for one shot of a circuit that takes `length` seconds."""
        if is_sampled:
            return self.delay + length
        return self.overhead * sum(self.delay + factor * length for factor in self.noise_factors)


class BilledJob(NamedTuple):
    """A job that a device would send for some tapes.

    Attributes:
        shots: the billed shots of each tape that has rows in the job, by the tape's place.
        is_sampled: whether the job measures something other than Pauli words.
        seconds: the estimate of its usage.
        two_qubit_gates: the most that one of its circuits has after routing.
    """

    shots: Mapping[int, int]
    is_sampled: bool
    seconds: float
    two_qubit_gates: int


class Machine(Enum):
    """What runs a device's circuits."""

    SIMULATOR = auto()
    PROCESSOR = auto()  # or a fake backend, which stands for one
    UNKNOWN = auto()


@dataclass(frozen=True)
class Device:
    """A device. The defaults stand for a bare tape, which could go to any.

    Attributes:
        machine: what runs its circuits.
        wires: its wires. It has no fixed ones if this is empty.
        levels: the states of each wire.
        shot_range: the least and the most shots of a circuit, if the device states them.
        unreadable_range: the setting that states that range, if it could not be read.
        threshold: circuits with this many shots or more are treated differently from the others.
        mean_rounding: how the shots behind the mean of a Pauli word are billed.
        sample_rounding: the same for all other measurements.
        most_counts: how many shot counts a derivative may use. None is any number.
        per_job: the most circuits in a job. None is any number.
        shots_per_job: the most shots in a job. None is any number.
        repeats_rows: whether a job has one shot count, and an execution with more shots is
            repeated in it. Means of Pauli words and other measurements then take a job each.
        extrapolates_rows: whether it mitigates each row in a way that is not linear in the results.
        usage: its rates, if it is billed in seconds.
        has_one_job_twin: whether `epsr.ibm` could run its circuits in far fewer jobs.
        takes_vectors: whether it runs a shot vector, as one circuit of the summed shots.
        exponentials: the names of the exponential gates that it runs as they are.
        has_exact_evolutions: whether it is known to run no product formula in their place.
        runs_matrices: whether it runs the matrix of a gate that it does not know by name.
        joins_outcomes: whether it reads `probs` and Pauli words from the same shots.
        joins_observables: whether it reads observables that are no Pauli words from the same shots
            as other measurements, where their wires differ.
        samples_sums_apart: whether it draws new samples for each sum, as PennyLane's simulators do.
        is_simulator: whether it is one of PennyLane's own. Those have no range, and sample a
            tape's bases from one state.
        amplitudes_per_wire: by what each wire multiplies its state's size, if it is known to run
            a stack of circuits faster than they run one by one. Otherwise 0.
        takes_word_means: whether it is such a simulator, bare or under a noise model that leaves
            the measurements alone.
        adds_gates: whether it may add channels or gates of its own to a circuit.
        is_ideal: whether it is known to add no noise.
        is_noisy: whether it is known to have noise, as a quantum processor or by a noise model.
        reads_measurements: whether its noise depends on how the measurements are written.
    """

    machine: Machine = Machine.SIMULATOR
    wires: tuple[Wire, ...] = ()
    levels: int = 2
    shot_range: tuple[int, float] | None = None
    unreadable_range: str | None = None
    threshold: int = 0
    mean_rounding: ShotRounding = AS_ASKED
    sample_rounding: ShotRounding = AS_ASKED
    most_counts: int | None = None
    per_job: int | None = None
    shots_per_job: int | None = None
    repeats_rows: bool = False
    extrapolates_rows: bool = False
    usage: UsageRates | None = None
    has_one_job_twin: bool = False
    takes_vectors: bool = True
    exponentials: frozenset[str] = frozenset()
    has_exact_evolutions: bool = True
    runs_matrices: bool = True
    joins_outcomes: bool = True
    joins_observables: bool = False
    samples_sums_apart: bool = False
    is_simulator: bool = False
    amplitudes_per_wire: int = 0
    takes_word_means: bool = False
    adds_gates: bool = False
    is_ideal: bool = True
    is_noisy: bool = False
    reads_measurements: bool = False

    def without_shortcuts(self) -> "Device":
        """The device, as one that gets none of the tapes that are only for simulators."""
        return replace(self, is_simulator=False, amplitudes_per_wire=0, takes_word_means=False)
