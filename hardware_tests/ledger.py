"""What a provider was sent, and how each job is to end."""

from dataclasses import dataclass, field

import numpy as np

COMPLETED, FAILED, CANCELLED, QUEUED = "completed", "failed", "cancelled", "queued"


class Refused(Exception):
    """The provider did not take a job."""


@dataclass
class Ledger:
    """The shots of each circuit in each job that a provider took.

    `fates` says, by its number, how a job ends if it is not completed. One that is queued stays so.
    """

    shot_range: tuple = (1, np.inf)
    fates: dict = field(default_factory=dict)
    jobs: list = field(default_factory=list)
    payloads: list = field(default_factory=list)

    def take(self, circuits, shots):
        if not self.shot_range[0] <= shots <= self.shot_range[1]:
            raise Refused(f"{shots} shots are outside {self.shot_range}")
        self.jobs.append([shots] * circuits)
        return self.fates.get(len(self.jobs) - 1, COMPLETED)

    @property
    def counts(self):
        return [shots for job in self.jobs for shots in job]
