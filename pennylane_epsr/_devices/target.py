"""What is known of the device that a derivative runs on."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pennylane_epsr._frameworks.trees import Tapes
from pennylane_epsr._planner.records import BilledJob, Device

from .pipelines import JoiningPipelines, Pipeline

# Gives the jobs that a device would send for tapes which have passed its transforms.
ListJobs = Callable[[Tapes], Sequence[BilledJob]]


class JobSource(NamedTuple):
    """The transforms of a device that lists its own jobs, and the method that lists them."""

    pipeline: Pipeline
    list_jobs: ListJobs


@dataclass(frozen=True)
class Target:
    """A device as a QNode uses it. The defaults stand for a bare tape, which names no device.

    Attributes:
        device: what the device accepts and charges.
        transforms: gives the tapes that the device's transforms make of some tapes. It is None if
            those transforms are known not to multiply the tapes.
        joining: the device's transforms, if they may join other wires than the user's gates do.
        jobs: the way from tapes to jobs, if the device lists its own jobs.
        grouping: the preprocessing of a device that may join measurements which a plan keeps apart.
        postselects: whether the device can be left to postselect.
        cuts_stacks: whether the device takes a stack apart, as it does under tree traversal. A
            stack then gains nothing, and PennyLane leaves some gates with the stack's size.
        seed: the device's own seed, for a draw that the user has not seeded.
        warned: the warnings that were given for this device.
    """

    device: Device = field(default_factory=Device)
    transforms: Pipeline | None = None
    joining: JoiningPipelines | None = None
    jobs: JobSource | None = None
    grouping: Pipeline | None = None
    postselects: bool = True
    cuts_stacks: bool = False
    seed: int | np.random.Generator | None = None
    warned: set[str] = field(default_factory=set)

    def warn_once(self, message: str) -> None:
        """Warn, but not again at each step of a training loop."""
        if message not in self.warned:
            self.warned.add(message)
            warnings.warn(message, stacklevel=2)
