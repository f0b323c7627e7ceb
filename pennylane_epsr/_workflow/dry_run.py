"""The record of what a model would send to its devices, and which threads belong to it.

`explain` collects this record while no circuit runs. PennyLane stands between `explain` and the
hooks and passes nothing on, so the dry run is kept in a context variable. Python hands that
variable to no other thread. So while a dry run lasts, `Thread.start` and
`ThreadPoolExecutor.submit` are wrapped to hand it on.
"""

from collections import ChainMap
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from functools import partial
from threading import Lock, Thread
from typing import Any, NamedTuple

from pennylane.tape import QuantumScript

from pennylane_epsr._frameworks.graphs import sources_of
from pennylane_epsr._frameworks.torch_models import SavedModel
from pennylane_epsr._frameworks.trees import Batch, Tapes
from pennylane_epsr._frameworks.values import Tensor, is_torch, is_traced, plain
from pennylane_epsr._gates.copying.rebinding import rebound_tape
from pennylane_epsr._tapes.call import Call
from pennylane_epsr._tapes.forward import coefficient_noises

from .derivatives import Arrange, blank_batch, shifted_batch
from .hooks import is_called_from
from .meter import Meter, Request, sketched
from .planning import CallPlan
from .result_cache import Cache


class ForwardPass(NamedTuple):
    """One call of a QNode that a framework follows.

    Attributes:
        prepared: its prepared tapes.
        noises: for each of those, the noise of the derivatives that the forward pass gives.
        sent: the tapes that the framework can ask for derivatives of.
        variables: the traced parameters of those.
    """

    call: Call
    prepared: Tapes
    noises: list[dict[int, float]]
    sent: Tapes
    variables: list[Tensor]


@dataclass(eq=False)
class DryRun:
    """The record of one run of a model, forwards and backwards, over dry devices.

    Attributes:
        options: the options that take the place of each QNode's own.
        sources: the trainable values that the model starts from, by their `id`.
        warned: the warnings that this run has given.
        has_company: whether an unrelated thread was seen at work during the run.
        refusal: an error that another thread has met on behalf of this run.
        saved: the torch modules, tensors and optimisers that the model has used, as they were.
    """

    options: dict[str, Any]
    meter: Meter = field(default_factory=Meter)
    forward_passes: list[ForwardPass] = field(default_factory=list)
    plans: list[CallPlan] = field(default_factory=list)
    sources: dict[int, Any] = field(default_factory=dict)
    warned: set[str] = field(default_factory=set)
    has_company: bool = False
    refusal: Exception | None = None
    saved: SavedModel = field(default_factory=SavedModel)
    _caches: dict[int, Cache] = field(default_factory=dict)

    def note_forward_pass(self, call: Call, prepared: Tapes, sent: Tapes) -> None:
        noises = [coefficient_noises(tape, call) for tape in prepared]
        values = (value for tape in sent for value in tape.get_parameters(trainable_only=False))
        variables = list(filter(is_traced, values))
        self.saved.save_tensors(filter(is_torch, sources_of(variables)))
        self.forward_passes.append(ForwardPass(call, prepared, noises, sent, variables))

    def batches(self, planned: CallPlan, arranges: Sequence[Arrange]) -> list[Batch]:
        """Note some plans. If they say what the device would bill, count them and run no tape."""
        if not (plans := planned.plans):
            return []
        # The report plans these tapes again, at a time when no framework follows them.
        tapes = planned.tapes if planned.is_traced else list(map(_with_plain_values, planned.tapes))
        self.plans.append(replace(planned, tapes=tapes))
        if not planned.is_billed_as_planned:
            return list(map(shifted_batch, plans, arranges))
        device, jobs = planned.call.target.device, planned.call.target.jobs
        if jobs is None:
            executions = [execution for plan in plans for execution in plan.executions]
            self.meter.count(Request(device, None, planned=executions))
        else:
            built = [tape for plan in plans for tape in plan.built().tapes]
            self.meter.count(
                Request(device, jobs.list_jobs, shifted=sketched(built, jobs.pipeline))
            )
        return list(map(blank_batch, plans, arranges))

    def stand_in_for(self, cache: Cache) -> Cache:
        """A cache that shows all results of a real cache, and keeps new results out of it."""
        return self._caches.setdefault(id(cache), ChainMap({}, cache))


def _with_plain_values(tape: QuantumScript) -> QuantumScript:
    return rebound_tape(tape, list(map(plain, tape.get_parameters())))


FOREIGN_THREAD = (
    "`explain` cannot price this model, because the model hands a QNode call to a thread that was "
    "already running. No circuit was run. Call the QNode directly, in a new thread, or through a "
    "ThreadPoolExecutor."
)

STEPS_AN_OPTIMISER = (
    "`explain` cannot price a step of one of PennyLane's optimisers, because that step would train "
    "on placeholder results. No circuit was run. Pass the cost function itself."
)

_current: ContextVar[DryRun | None] = ContextVar("dry_run", default=None)
_running: list[DryRun] = []
_lock = Lock()
_unwrapped: dict[tuple[type, str], Any] = {}


def active_dry_run(tapes: Tapes = ()) -> DryRun | None:
    """The dry run that this thread works for, if there is one.

    A thread that works for none may still get `tapes` that were made from a dry run's variables.
    Those would run on the device, and so they are refused.
    """
    if (dry_run := _current.get()) in _running:
        return dry_run
    for dry_run in _running.copy():
        dry_run.has_company = True
        values = [value for tape in tapes for value in tape.get_parameters(trainable_only=False)]
        if any(id(source) in dry_run.sources for source in sources_of(values)):
            dry_run.refusal = ValueError(FOREIGN_THREAD)
            raise dry_run.refusal
    return None


def require_no_optimiser() -> None:
    """Refuse a QNode call that one of PennyLane's optimisers makes, before it takes its step."""
    if is_called_from("pennylane.optimize"):
        raise ValueError(STEPS_AN_OPTIMISER)


@contextmanager
def dry_running(dry_run: DryRun) -> Iterator[None]:
    """Inside this block, no QNode reaches its device."""
    with _lock:
        if not _running:
            _wrap(Thread, "start", _start)
            _wrap(ThreadPoolExecutor, "submit", _submit)
        _running.append(dry_run)
    token = _current.set(dry_run)
    try:
        yield
    finally:
        _current.reset(token)
        with _lock:
            _running.remove(dry_run)
            while _unwrapped and not _running:
                (owner, name), original = _unwrapped.popitem()
                setattr(owner, name, original)
        if dry_run.refusal is not None:  # the other thread may have swallowed it
            raise dry_run.refusal


def _wrap(owner: type, name: str, around: Callable[..., Any]) -> None:
    original = _unwrapped[owner, name] = getattr(owner, name)
    setattr(owner, name, lambda *args, **kwargs: around(original, *args, **kwargs))


def _start(original: Callable[..., None], thread: Any) -> None:
    if (dry_run := _current.get()) is not None:
        thread.run = partial(_called_in, dry_run, thread.run)
    original(thread)


def _submit(
    original: Callable[..., Any], pool: Any, task: Any, /, *args: Any, **kwargs: Any
) -> Any:
    """Give a task the dry run of its submitter. One pool may also serve a real training loop."""
    return original(pool, _called_in, _current.get(), partial(task, *args, **kwargs))


def _called_in(dry_run: DryRun | None, task: Callable[[], Any]) -> Any:
    token = _current.set(dry_run)
    try:
        return task()
    finally:
        _current.reset(token)
