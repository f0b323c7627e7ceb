"""The first derivatives that a dry run has planned, one for each call of a QNode."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pennylane_epsr._devices.mark import is_derivative
from pennylane_epsr._frameworks.trees import Tapes
from pennylane_epsr._tapes.forward import has_trainable_batch
from pennylane_epsr._workflow.dry_run import DryRun
from pennylane_epsr._workflow.planning import CallPlan, plan_call
from pennylane_epsr._workflow.samples import Samples
from pennylane_epsr._workflow.tape_plans import TapePlan

from .naming import Names, Variables

# Without shots, the saving is that at so many that their rounding does not show.
COMPARED_SHOTS = 10**6


class Gradient(NamedTuple):
    """The plans of one call.

    Attributes:
        variables: those of each plan.
        share: the share of the call's samples that they differentiate.
        drawn: how many samples `subsample` has drawn, and of how many.
    """

    planned: CallPlan
    variables: Sequence[Variables]
    share: float = 1.0
    drawn: tuple[int, int] | None = None

    @property
    def weight(self) -> float:
        """That of each drawn sample, if all cotangents are of one size."""
        return 1 / self.share if self.drawn else 1.0

    @property
    def trainable_batch(self) -> int:
        """The size of the call's batch if that batch is itself differentiated, and otherwise 0."""
        tapes = filter(has_trainable_batch, self.planned.call.tapes)
        return max((tape.batch_size for tape in tapes), default=0)

    def with_options(self, **changes: Any) -> "Gradient":
        """The same, planned under other options."""
        return self._planned(self.planned.tapes, self.planned.call.with_options(**changes))

    def with_shots(self) -> "Gradient":
        """The same with shots, if it has none."""
        call, tapes = self.planned.call, self.planned.tapes
        if all(tape.shots for tape in tapes):
            return self
        device = replace(call.target.device, shot_range=None, threshold=0)
        call = replace(
            call.with_options(shot_range=None), target=replace(call.target, device=device)
        )
        return self._planned([tape.copy(shots=COMPARED_SHOTS) for tape in tapes], call)

    def _planned(self, tapes: Tapes, call: Any) -> "Gradient":
        return self._replace(planned=plan_call(tapes, self.planned.read, call))


class ForwardCoefficient(NamedTuple):
    """A trainable coefficient, and the noise of its derivative, which the forward pass gives."""

    variable: Variables
    noise: float | None


def is_nested(dry_run: DryRun) -> bool:
    """Whether the model has differentiated a derivative."""
    return any(is_derivative(tape.shots) for planned in dry_run.plans for tape in planned.tapes)


def gradients_of(dry_run: DryRun, names: Names) -> list[Gradient]:
    """A nested derivative asks for the first derivative of a call again. That is left out."""
    sent = {id(forward.call.tapes): forward.sent for forward in dry_run.forward_passes}
    gradients, seen, has_repeats = [], set(), is_nested(dry_run)
    for planned in dry_run.plans:
        is_first = not any(is_derivative(tape.shots) for tape in planned.tapes)
        key = id(planned.call.tapes)
        if is_first and planned.plans and not (has_repeats and key in seen and key in sent):
            gradients.append(_gradient(planned, sent.get(key, planned.tapes), names))
            seen.add(key)
    return gradients


def coefficients_of(dry_run: DryRun, names: Names) -> list[ForwardCoefficient]:
    """The trainable coefficients of all forward passes."""
    coefficients = []
    for forward in dry_run.forward_passes:
        for place, (tape, noises) in enumerate(zip(forward.prepared, forward.noises, strict=True)):
            variance = (tape.batch_size or 1) * np.mean([1 / shots for shots in tape.shots] or [0])
            for index, at_one_shot in noises.items():
                variable = names.coefficients.get((place, index), Variables(["observable"]))
                noise = at_one_shot * math.sqrt(variance) if tape.shots else None
                coefficients.append(ForwardCoefficient(variable, noise))
    return coefficients


def _gradient(planned: CallPlan, sent: Tapes, names: Names) -> Gradient:
    def size(tapes: Sequence[Any]) -> int:
        return sum(tape.batch_size or 1 for tape in tapes if tape.trainable_params)

    share = min(size(planned.tapes) / max(size(sent), 1), 1.0)
    count, samples = planned.call.options.subsample, Samples.of(sent).size
    is_drawn = count is not None and share < 1 and round(share * samples) >= count
    variables = list(map(_fitted, names.of_tapes(planned.tapes), planned.plans))
    return Gradient(planned, variables, share, (count or 0, samples) if is_drawn else None)


def _fitted(variables: Variables, plan: TapePlan) -> Variables:
    """The plan's own variables. The forward pass may have served the coefficients among them."""
    count = len(plan.problem.variables)
    if variables.squares is not None and len(variables.names) >= count:
        return Variables(variables.names[:count], variables.squares[:count])
    if len(variables.names) == count:
        return variables
    return Variables([f"variable {index}" for index in range(count)])  # of a Hessian in a model
