"""Derivatives in a tape's parameters, in the nesting that PennyLane expects."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript

from .._frameworks import Tensor
from .._plan.jets import Entry
from .._plan.options import PER_PARAMETER, Options
from .._plan.plan import Plan
from .._plan.prepare import Batch
from .._plan.variables import selection, tape_variables
from .._rules.inputs import integer


@dataclass(frozen=True)
class Wanted:
    """The derivatives that a transform was asked for."""

    order: int
    is_hessian: bool
    argnum: Any
    options: Options

    @classmethod
    def gradient(cls, argnum: Any = None, **options: Any) -> "Wanted":
        return cls(1, False, argnum, Options.parse(options))

    @classmethod
    def derivative(cls, order: Any, *, argnum: Any = None, **options: Any) -> "Wanted":
        return cls(integer("order", order, minimum=0), False, argnum, Options.parse(options))

    @classmethod
    def hessian(cls, argnum: Any = None, **options: Any) -> "Wanted":
        return cls(2, True, argnum, Options.parse(options))

    @property
    def is_positional(self) -> bool:
        """Whether an option refers to trainable parameters by their position."""
        return self.argnum is not None or any(getattr(self.options, name) for name in PER_PARAMETER)

    def entries(self, indices: Sequence[int]) -> list[Entry]:
        """The wanted derivatives among these variables."""
        if self.is_hessian:
            return list(combinations_with_replacement(sorted(indices), 2))
        return [(index,) * self.order for index in indices]


def tape_plan(tape: QuantumScript, wanted: Wanted) -> Plan:
    """The plan for derivatives in the trainable parameters of a prepared tape."""
    count = len(tape.trainable_params)
    if wanted.is_hessian and np.ndim(wanted.argnum) == 2:
        mask = np.asarray(wanted.argnum)
        if mask.dtype != bool or mask.shape != (count, count) or (mask != mask.T).any():
            raise ValueError(
                f"A matrix `argnum` must be Boolean, symmetric and {count} by {count}, got {mask}."
            )
        chosen = np.flatnonzero(mask.any(axis=0)).tolist()
        entries = [entry for entry in wanted.entries(chosen) if mask[entry]]
    else:
        chosen = selection(wanted.argnum, count)
        entries = wanted.entries(chosen)
    if not chosen:
        warnings.warn(
            "Attempted to compute the derivative of a tape with no trainable parameters. Mark some "
            "as trainable in your framework, in `tape.trainable_params` or in `argnum`.",
            stacklevel=2,
        )
    bare, variables = tape_variables(tape, chosen, wanted.options)
    return Plan(bare, variables, entries, wanted.options)


def differentiate(tape: QuantumScript, wanted: Wanted) -> Batch:
    """The shifted tapes of a prepared tape, and the function from their results to derivatives."""
    plan, count = tape_plan(tape, wanted), len(tape.trainable_params)

    def by_parameter(values: list[Tensor], zeros: Tensor) -> Any:
        found = dict(zip(plan.entries, values, strict=True))

        def entry(*indices: int) -> Tensor:
            value = found.get(tuple(sorted(indices)))
            return qml.math.zeros_like(zeros) if value is None else value

        if count == 0:
            return np.zeros(0)
        if wanted.is_hessian:
            return bare([bare([entry(i, j) for j in range(count)]) for i in range(count)])
        return bare([entry(*[i] * wanted.order) for i in range(count)])

    return plan.tapes, lambda results: nested(plan, results, by_parameter)


def nested(
    plan: Plan, results: Sequence[Any], arrange: Callable[[list[Tensor], Tensor], Any]
) -> Any:
    """`arrange(derivatives, zeros)` for each measurement, nested as the tape's own result is."""
    return bare([bare([arrange(*item) for item in entry]) for entry in plan.evaluate(results)])


def bare(items: Sequence[Any]) -> Any:
    """A tuple of the items, or the only one, as PennyLane drops every level of length 1."""
    return items[0] if len(items) == 1 else tuple(items)
