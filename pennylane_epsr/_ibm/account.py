"""What a device has sent to IBM: the jobs that nobody has read yet, and the seconds of all jobs."""

from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from threading import RLock
from typing import Any
from uuid import uuid4

from qiskit.exceptions import QiskitError

from pennylane_epsr._devices.errors import add_to_message


@dataclass(eq=False)
class Ticket:
    """One job, from just before it is sent.

    Attributes:
        key: says which rows the job has.
        seconds: our estimate of its usage.
        tag: the tag that only this job has.
        job: the runtime's job, or None while no reply to the submission has come.
        result: its results, once they have been downloaded.
        is_tracked: whether the device's tracker has been told of it.
    """

    key: Hashable
    seconds: float
    tag: str = field(default_factory=lambda: f"epsr-{uuid4().hex[:12]}")
    job: Any = None
    result: Any = None
    is_tracked: bool = False

    @property
    def has_failed(self) -> bool:
        """Whether the job is known to have ended without results."""
        with suppress(QiskitError, OSError):
            return self.job is not None and self.job.in_final_state() and not self.job.done()
        return False


@dataclass
class Account:
    """The jobs of one device. Its copies under transforms share this object.

    Attributes:
        service: the runtime's service, or None in local mode.
        max_usage: the most seconds that all jobs together may take, or None.
        lock: is held from the check of that limit until the jobs are sent.
    """

    service: Any
    max_usage: float | None = None
    lock: Any = field(default_factory=RLock)
    _unread: list[Ticket] = field(default_factory=list)
    _open: list[Ticket] = field(default_factory=list)
    _settled_seconds: float = 0.0

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "lock"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, lock=RLock())

    def usage(self) -> float:
        """The seconds of all jobs: IBM's figure where that is final, and our estimate otherwise."""
        with self.lock:
            for ticket in self._open.copy():
                with suppress(QiskitError, OSError):  # the estimate then counts
                    self._settle(ticket)
            return self._settled_seconds + sum(ticket.seconds for ticket in self._open)

    def require_room(self, seconds: float) -> None:
        """Refuse jobs of so many seconds if they would pass the cap."""
        if self.max_usage is None or not seconds:
            return
        if (used := self.usage()) + seconds > self.max_usage:
            raise RuntimeError(
                f"This call needs about {seconds:,.1f} s, but the device has used {used:,.1f} s of "
                f"its `max_usage` of {self.max_usage:,g} s. None of the call's jobs was sent. "
                "To go on, raise `device.max_usage`."
            )

    def claim(self, key: Hashable) -> Ticket | None:
        """An unread job with these rows, if there is one. No other call can then take it."""
        for ticket in [ticket for ticket in self._unread if ticket.key == key]:
            if ticket.job is None and not self._is_found(ticket):
                continue
            self._unread.remove(ticket)
            return ticket
        return None

    def opened(self, ticket: Ticket) -> Ticket:
        """Count a job that may have reached IBM, and give its ticket back."""
        if self.service is None:  # local mode bills nothing, so the estimate is final
            self._settled_seconds += ticket.seconds
        else:
            self._open.append(ticket)
        return ticket

    def keep(self, tickets: Sequence[Ticket]) -> list[Ticket]:
        """Hold these jobs for a later call that asks for the same rows, and list those held."""
        with self.lock:
            # In local mode, a submission without a reply has made no job.
            unsent = [ticket for ticket in tickets if ticket.job is None and self.service is None]
            self._settled_seconds -= sum(ticket.seconds for ticket in unsent)
            kept = [ticket for ticket in tickets if ticket not in unsent]
            self._unread += kept
            return kept

    def forget(self, tickets: Sequence[Ticket]) -> None:
        """Hold these jobs no longer, because they have ended without results."""
        with self.lock:
            self._unread = [ticket for ticket in self._unread if ticket not in tickets]

    def _is_found(self, ticket: Ticket) -> bool:
        """Look a job up by its tag. One that IBM does not have was never sent, and is forgotten."""
        try:
            jobs = self.service.jobs(job_tags=[ticket.tag])
        except Exception as error:
            add_to_message(error, f"The device was looking for its job with the tag {ticket.tag}.")
            raise
        if jobs:
            ticket.job = jobs[0]
            return True
        self.forget([ticket])
        self._open.remove(ticket)
        return False

    def _settle(self, ticket: Ticket) -> None:
        """Until a job's usage is final, releases of the runtime give None or 0 for it."""
        if ticket.job is None and not self._is_found(ticket):
            return
        if ticket.job.in_final_state() and (seconds := ticket.job.usage()):
            self._settled_seconds += seconds
            self._open.remove(ticket)
