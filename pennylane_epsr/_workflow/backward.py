"""The backward pass, which owns the derivatives of one call and remembers what was paid for."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np
from pennylane.math import Interface
from pennylane.tape import QuantumScript

from pennylane_epsr._frameworks.trees import Batch, Result, Tapes, tree_map
from pennylane_epsr._frameworks.values import Tensor, concrete
from pennylane_epsr._rules.checks import Integers
from pennylane_epsr._tapes.call import Call

from .derivatives import Arrange, differentiate_all
from .planning import CallPlan
from .result_cache import Cache
from .samples import with_entries

Execute = Callable[[Tapes], Sequence[Result]]

# For each entry of a tape's batch, whether it is meant. A tape without a batch has one entry.
Mask = Tensor

BUDGET_IS_SPENT = (
    "An earlier request for the derivative of this QNode call has spent its `budget`, and this "
    "request needs further circuits, so none was run. Under `subsample`, that happens for the "
    "second row of a Jacobian. Leave `subsample` or `budget` out, or call the QNode again."
)


class Executor(Protocol):
    """What carries out plans: the device, or the meter that counts them for `explain`."""

    def batches(self, planned: CallPlan, arranges: Sequence[Arrange]) -> list[Batch]:
        """For each plan, the tapes that must be executed, and the way to its derivatives."""

    def execute(self, tapes: Tapes, paid: Cache | None) -> Sequence[Result]:
        """The results of some tapes. Those in `paid` do not run again, and new ones join them."""

    def at_once(self) -> AbstractContextManager[None]:
        """A block whose plans and tapes go to the device together."""


class Answer(NamedTuple):
    """The Jacobians that were asked for, and the results of the tapes that ran beside them."""

    jacobians: tuple[Result | None, ...]
    results: tuple[Result, ...] = ()


@dataclass(eq=False)
class BackwardPass:
    """The derivatives behind one forward pass. A nested derivative has one for each order.

    Attributes:
        interface: the framework that asks for the derivatives.
        next_order: runs tapes so that the framework can differentiate their results. The backward
            pass of the highest order has none, and its tapes go straight to the executor.
    """

    call: Call
    executor: Executor
    interface: Interface
    next_order: Execute | None = None
    _plain: dict[QuantumScript, Result] = field(default_factory=dict, init=False)
    _is_done: dict[QuantumScript, Mask] = field(default_factory=dict, init=False)
    _traced: dict[QuantumScript, Result] = field(default_factory=dict, init=False)
    _paid: Cache = field(default_factory=dict, init=False)
    _has_spent: bool = field(default=False, init=False)

    def fresh(self) -> "BackwardPass":
        """A copy that remembers nothing. Each run of compiled code starts with one."""
        return replace(self)

    def results(self, tapes: Tapes) -> Sequence[Result]:
        """The results of some tapes, straight from the executor."""
        return self.executor.execute(tapes, self._paid if self._may_repeat_an_order else None)

    def jacobians(
        self, tapes: Tapes, samples: Sequence[Mask] | None = None, beside: Tapes = ()
    ) -> Answer:
        """The Jacobian of each tape.

        Args:
            tapes: the tapes to differentiate.
            samples: for each tape, the samples that are needed, if plain arrays will do. A sample
                that has never been needed has zeros, and a tape with no such sample has None.
                Without `samples`, the Jacobians are whole, and can be differentiated again.
            beside: tapes to run together with the shifted tapes of whole Jacobians.
        """
        if self._has_one_budget and self.next_order is None:
            self._share_whole_jacobians()
        if samples is not None:
            self._complete(tapes, samples)
            return Answer(tuple(map(self._plain.get, tapes)))
        # A nested derivative has other plans. From now on those serve every request, so that the
        # device is not paid for both kinds.
        self.call = replace(self.call, is_nested=self.call.may_nest)
        known = self._traced if self._keeps_traced_jacobians else {}
        missing = [tape for tape in tapes if tape not in known]
        answer = self._run(missing, beside)
        known.update(zip(missing, answer.jacobians, strict=True))
        return answer._replace(jacobians=tuple(known[tape] for tape in tapes))

    @property
    def _may_repeat_an_order(self) -> bool:
        """Whether the framework may ask for one order twice, although it must be paid for once.

        PennyLane's cache misses such a repeat if only one of the two requests is traced.
        """
        is_paid_once = bool(self.call.options.budget) or self.call.has_cache
        return is_paid_once and self.call.may_nest and self.interface != Interface.JAX_JIT

    @property
    def _keeps_traced_jacobians(self) -> bool:
        """Whether a traced Jacobian serves later requests too, such as a Jacobian's other rows.

        That is safe only at the highest order, whose results belong to no trace.
        """
        is_matched_once = self.call.options.matches and not self.call.may_nest
        is_needed = self.interface == Interface.AUTOGRAD or self._has_one_budget or is_matched_once
        return is_needed and self.next_order is None

    @property
    def _has_one_budget(self) -> bool:
        """Whether all requests share one budget. A nested derivative has one for each order."""
        return bool(self.call.options.budget) and not self.call.may_nest

    def _share_whole_jacobians(self) -> None:
        """Let a Jacobian that is paid for serve both plain requests and traced requests."""
        for tape, jacobian in self._traced.items():
            self._plain[tape] = jacobian
            self._is_done[tape] = np.ones(tape.batch_size or 1, dtype=bool)
        for tape, jacobian in self._plain.items():
            if self._is_done[tape].all():
                self._traced[tape] = jacobian

    def _complete(self, tapes: Tapes, samples: Sequence[Mask]) -> None:
        """Differentiate the samples that are needed and have not run yet."""
        missing = {}
        for tape, is_needed in zip(tapes, samples, strict=True):
            is_done = self._is_done.setdefault(tape, np.zeros(len(is_needed), dtype=bool))
            entries = np.flatnonzero(is_needed & ~is_done)
            if tape.trainable_params and entries.size:
                missing[tape] = entries
        jacobians = self._run(list(map(with_entries, missing, missing.values()))).jacobians
        for (tape, entries), jacobian in zip(missing.items(), jacobians, strict=True):
            size = len(self._is_done[tape])
            if len(entries) < size:
                jacobian = tree_map(partial(_spread, entries, size), jacobian)
            if tape in self._plain:
                jacobian = tree_map(np.add, self._plain[tape], jacobian)
            self._plain[tape] = jacobian
            self._is_done[tape][entries] = True

    def _run(self, tapes: Tapes, beside: Tapes = ()) -> Answer:
        if not (tapes or beside):
            return Answer(())
        if tapes and self._has_one_budget and self._has_spent:
            raise ValueError(BUDGET_IS_SPENT)
        execute = self.next_order or self.results
        with self.executor.at_once():
            shifted, combine = differentiate_all(tapes, self.call, self.executor.batches)
            results = execute((*beside, *shifted)) if beside or shifted else ()
        self._has_spent = self._has_spent or bool(shifted)
        return Answer(tuple(combine(results[len(beside) :])), tuple(results[: len(beside)]))


def _spread(entries: Integers, size: int, derivatives: Tensor) -> Tensor:
    """The derivatives of some entries of a batch, with zeros for the other entries."""
    whole = np.zeros((size, *derivatives.shape[1:]))
    whole[entries] = concrete(derivatives)
    return whole
