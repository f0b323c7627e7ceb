"""Running a model over dry devices, so that it leaves no trace in its frameworks."""

import random
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import count
from typing import Any

import numpy as np

from pennylane_epsr._frameworks.graphs import sources_of, tensors_in
from pennylane_epsr._workflow.dry_run import DryRun, active_dry_run, dry_running

_numbers = count()


@contextmanager
def isolated(model: Any, dry_run: DryRun) -> Iterator[None]:
    """Inside this block no circuit runs. Afterwards the model and its frameworks are as before."""
    with ExitStack() as stack:
        stack.enter_context(_random_states_kept(dry_run))
        if "torch" in sys.modules:
            stack.enter_context(_modules_kept(model, dry_run))
        if "jax" in sys.modules:
            stack.enter_context(_traced_anew())
        stack.enter_context(dry_running(dry_run))
        yield


@contextmanager
def _random_states_kept(dry_run: DryRun) -> Iterator[None]:
    """All threads share these. Setting them back would make another thread repeat its numbers."""
    restorers: list[Any] = [(random.setstate, random.getstate())]
    restorers.append((np.random.set_state, np.random.get_state()))
    if torch := sys.modules.get("torch"):
        restorers.append((torch.set_rng_state, torch.get_rng_state()))
        if torch.cuda.is_initialized():
            restorers.append((torch.cuda.set_rng_state_all, torch.cuda.get_rng_state_all()))
    try:
        yield
    finally:
        for restore, state in () if dry_run.has_company else restorers:
            restore(state)


@contextmanager
def _modules_kept(model: Any, dry_run: DryRun) -> Iterator[None]:
    import torch
    from torch.optim.optimizer import register_optimizer_step_pre_hook

    saved = dry_run.saved

    def save(module: Any) -> None:
        dry_run.sources.update({id(tensor): tensor for tensor in saved.save(module)})

    def before_forward(module: Any, _: Any) -> None:
        if active_dry_run() is dry_run:  # torch calls this for the modules of every thread
            save(module)

    def before_step(optimiser: Any, *_: Any) -> None:
        if active_dry_run() is dry_run:
            # After a backward pass in another thread, a gradient comes from placeholder results.
            saved.save_optimiser(optimiser, keeps_gradients=not dry_run.plans)

    backward_passes = (torch.Tensor.backward, torch.autograd.backward, torch.autograd.grad)
    touching_gradients = (torch.Tensor.grad.__get__, torch.Tensor.grad.__set__, *backward_passes)

    class BeforeGradients(torch.overrides.TorchFunctionMode):
        """Saves all leaves of a loss, also those that no module holds and no gate depends on."""

        def __torch_function__(
            self, func: Any, types: Any, args: Any = (), kwargs: Any = None
        ) -> Any:
            if func in touching_gradients:
                saved.save_tensors(sources_of(tensors_in(args[0])))
            return func(*args, **(kwargs or {}))

    if isinstance(owner := getattr(model, "__self__", model), torch.nn.Module):
        save(owner)
    try:
        with (
            torch.nn.modules.module.register_module_forward_pre_hook(before_forward),
            register_optimizer_step_pre_hook(before_step),
            BeforeGradients(),
        ):
            yield
    finally:
        saved.restore()


@contextmanager
def _traced_anew() -> Iterator[None]:
    """JAX keeps what it traces and compiles under a key that includes this label.

    So the dry run reuses no code that would reach a device, and no later call reuses its code.
    """
    import jax
    from jax.experimental.xla_metadata import set_xla_metadata

    with set_xla_metadata(epsr_dry_run=str(next(_numbers))):
        yield
    jax.effects_barrier()
