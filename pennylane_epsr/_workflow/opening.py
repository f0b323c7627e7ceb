"""The one place where a call learns of its device. Every entry with a QNode comes through here."""

from collections.abc import Hashable
from copy import deepcopy
from dataclasses import replace
from typing import NamedTuple
from weakref import WeakKeyDictionary

import pennylane as qml

from pennylane_epsr._devices.pipelines import has_unknown_transforms, joining_pipelines, pipeline_of
from pennylane_epsr._devices.providers import job_lister, postselects, read, seed_of
from pennylane_epsr._devices.target import JobSource, Target
from pennylane_epsr._frameworks.trees import Tapes
from pennylane_epsr._tapes.call import Call

from .derivatives import MakeBatches, shifted_batches
from .dry_run import active_dry_run
from .hooks import require_hooks

# The warnings that were given for each device, for as long as the device lives.
_warned: WeakKeyDictionary[qml.devices.Device, set[str]] = WeakKeyDictionary()


class RunSettings(NamedTuple):
    """The settings of a QNode that its derivatives depend on.

    Attributes:
        max_diff: as for a `Call`.
        has_forward_pass: whether the device runs the user's own tapes first. If it has run those,
            it can run whatever postselection they hold.
    """

    max_diff: int | None
    mcm_method: str | None
    with_shots: bool
    has_forward_pass: bool

    @classmethod
    def of(cls, qnode: qml.QNode) -> "RunSettings":
        """For a QNode whose tapes this package builds itself."""
        return cls(None, qnode.execute_kwargs["mcm_method"], bool(qnode.shots), False)


def open_call(
    asked: Call, device: qml.devices.Device, settings: RunSettings, tapes: Tapes = ()
) -> Call:
    """What the user asked for, on this device and for these tapes."""
    require_hooks()
    record, method = read(device), settings.mcm_method
    if qml.compiler.active():  # Catalyst gives all tapes of a call the same shots
        record = replace(record.without_shortcuts(), most_counts=1)
    may_multiply = has_unknown_transforms(device) or record.reads_measurements
    list_jobs = job_lister(device)
    target = Target(
        device=record,
        transforms=pipeline_of(device, method) if may_multiply else None,
        joining=joining_pipelines(device, method, record.is_ideal),
        jobs=None if list_jobs is None else JobSource(pipeline_of(device, method), list_jobs),
        grouping=pipeline_of(device, method) if record.joins_observables else None,
        postselects=settings.has_forward_pass or postselects(device, method, settings.with_shots),
        cuts_stacks=method == "tree-traversal",
        seed=seed_of(device),
        warned=_warned.setdefault(device, set()) if isinstance(device, Hashable) else set(),
    )
    call = replace(asked, target=target, tapes=asked.tapes or tapes, max_diff=settings.max_diff)
    if (dry_run := active_dry_run(tapes)) is None:
        return call
    # A dry run must use up no random number and no warning of the real run.
    call = call if call.is_prepared else call.overridden(dry_run.options)
    call = call.with_options(seed=deepcopy(call.options.seed))
    return replace(call, target=replace(target, seed=deepcopy(target.seed), warned=dry_run.warned))


def batch_maker(tapes: Tapes) -> MakeBatches:
    """What takes the plans for these tapes, if a later call of a QNode will run their tapes."""
    dry_run = active_dry_run(tapes)
    return shifted_batches if dry_run is None else dry_run.batches
