"""Which threads belong to a dry run.

PennyLane stands between `explain` and the hooks and passes nothing on, so the dry run is kept in a
context variable. Python hands that variable to no other thread. So while a dry run lasts, starting
a thread and submitting work to a `ThreadPoolExecutor` are wrapped to hand it on.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from threading import Lock, Thread
from typing import Any

from pennylane_epsr._frameworks.graphs import sources_of
from pennylane_epsr._frameworks.trees import Tapes

from .dry_run import DryRun

FOREIGN_THREAD = (
    "`explain` cannot price this model, because the model hands a QNode call to a thread that was "
    "already running. No circuit was run. Call the QNode directly, in a new thread, or through a "
    "ThreadPoolExecutor."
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
    """Every task follows whoever submits it, as one pool may also serve a real training loop."""
    return original(pool, _called_in, _current.get(), partial(task, *args, **kwargs))


def _called_in(dry_run: DryRun | None, task: Callable[[], Any]) -> Any:
    token = _current.set(dry_run)
    try:
        return task()
    finally:
        _current.reset(token)
