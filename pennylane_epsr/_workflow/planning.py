"""The plans of one call, chosen so that the device's bill keeps what was promised.

The promise is the user's budget or, without one, parameter-shift's bill. Two things between a plan
and the device can break it: the device's transforms multiply circuits, and in a nested derivative
PennyLane's cache merges more of parameter-shift's circuits than of ours.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from pennylane.tape import QuantumScript

from pennylane_epsr._devices.mark import mark_of
from pennylane_epsr._frameworks.trees import Tapes
from pennylane_epsr._tapes.call import Call
from pennylane_epsr._tapes.problems import ReadTape, read_tape
from pennylane_epsr._tapes.variables import chosen_entries, tape_variables

from .meter import executions_of, executions_under_transforms, total_shots
from .spending import least_budget, plans_within
from .tape_plan import TapePlan

# Reads one of a call's tapes, given its place among them.
Reader = Callable[[int, QuantumScript, Call], ReadTape]

# How often a budget is lowered by the transforms' mean cost, before their highest cost is taken.
REFINEMENTS = 3


@dataclass(frozen=True)
class CallPlan:
    """The plan of each of some tapes, and what it takes to plan them again under other options."""

    call: Call
    tapes: Tapes
    read: Reader
    plans: Sequence[TapePlan]

    @property
    def is_traced(self) -> bool:
        """Whether a framework follows the shifted tapes, to differentiate or to compile them."""
        return any(plan.circuit.is_traced for plan in self.plans)

    @property
    def is_billed_as_planned(self) -> bool:
        """Whether the bill is known without the tapes, as nothing on their way can change it."""
        target = self.call.target
        if not (target.device.is_simulator or all(tape.shots for tape in self.tapes)):
            return False  # such tapes measure whole sums, which each device splits in its own way
        if any(plan.read.measurements.catalogue.norm_wire is not None for plan in self.plans):
            return False  # the plan gives the norm a basis of its own, which a device does not need
        return not (self.is_traced or target.is_nested or target.has_cache or target.transforms)


def plan_call(tapes: Tapes, read: Reader, call: Call) -> CallPlan:
    """The plans for the tapes of one call, which share its budget."""
    options, target = call.options, call.target
    # A QNode from `by_argument` comes prepared, and is never differentiated twice.
    is_merged = target.is_nested and target.has_cache and call.order == 1 and not call.is_prepared

    def plain_plan(place: int) -> TapePlan:
        plain = call.with_options(allocation="uniform", max_growth=1).on(is_plain=True)
        return plans_within(None, [read(place, tapes[place], plain)], plain)[0]

    def default_plan(place: int) -> TapePlan:
        mark = mark_of(tapes[place].shots)
        if mark.is_plain:
            return plain_plan(place)
        (plan,) = plans_within(None, [read(place, tapes[place], call)], call)
        if is_merged and not mark.order and _loses_to_cache(plan):
            return plain_plan(place)
        if target.transforms and plan.tape.shots and _bill(plan) > _baseline_bill(plan):
            return min(plan, plain_plan(place), key=_bill)
        return plan

    if not (options.budget or options.total_shots):
        return CallPlan(call, tapes, read, list(map(default_plan, range(len(tapes)))))
    reads = [read(place, tape, call) for place, tape in enumerate(tapes)]
    plans = plans_within(options.budget, reads, call)
    if options.budget and target.transforms:
        return CallPlan(call, tapes, read, _under_transforms(options.budget, plans, call))
    return CallPlan(call, tapes, read, plans)


def in_parameters(_: int, tape: QuantumScript, call: Call) -> ReadTape:
    """The reader for derivatives in the trainable parameters of a prepared tape."""
    chosen, entries = chosen_entries(call, len(tape.trainable_params))
    return read_tape(*tape_variables(tape, chosen, call.options), entries, call)


def _loses_to_cache(plan: TapePlan) -> bool:
    """Whether nesting this plan could cost more than nesting parameter-shift under a cache.

    At the order k, our bill is at most the k-th power of this plan's, in units of one execution
    at the tape's shots. Parameter-shift needs at least 2ᵏ circuits for each k of the angles.
    """
    cost, shots = plan.plan.cost, plan.tape.shots.total_shots
    executions = plan.executions
    size = max(len(executions), total_shots(executions) / (shots or 1)) / (plan.circuit.batch or 1)
    groups = len(cost.baseline.executions) / max(cost.baseline_circuits, 1)
    ours = theirs = 0.0
    for order in range(1, max(plan.call.target.max_diff or 2, 2) + 1):
        ours += size**order
        theirs += groups * math.comb(cost.moved_angles, order) * 2**order
        if order > 1 and ours > theirs:
            return True
    return False


def _bill(plan: TapePlan) -> int:
    """The shots that the device runs for a plan, below its transforms."""
    by_tape = executions_under_transforms(plan.built().tapes, plan.call.target)
    return sum(map(total_shots, by_tape))


def _baseline_bill(plan: TapePlan) -> int:
    (executions,) = executions_under_transforms([plan.tape], plan.call.target)
    return plan.plan.cost.baseline_circuits * total_shots(executions)


def _under_transforms(budget: int, plans: Sequence[TapePlan], call: Call) -> Sequence[TapePlan]:
    """Plans for a lower budget, which the device's transforms bring up to at most the user's."""
    reads, least = [plan.read for plan in plans], least_budget(plans)
    for _ in range(REFINEMENTS):
        # Keeping only the draws that happen to be cheap would bias the result.
        if any(plan.plan.is_drawn for plan in plans):
            break
        if (billed := sum(map(_bill, plans))) <= budget:
            return plans
        planned = sum(total_shots(plan.executions) for plan in plans)
        plans = plans_within(max(planned * budget // billed, least), reads, call)
    factor = max(map(_highest_factor, plans_within(None, reads, call)))
    plans = plans_within(max(math.floor(budget / factor), least), reads, call)
    if budget < least * factor or sum(map(_bill, plans)) > budget:
        call.target.warn_once(
            f"`budget` is {budget}, but the transforms on this device turn each shot into up to "
            f"{factor:.3g}. The least that gives an unbiased result is {least} shots before those "
            "transforms, so the device may run more shots than the budget. Raise the budget."
        )
    return plans


def _highest_factor(plan: TapePlan) -> float:
    """The most shots that the device's transforms make of one shot of this plan."""
    tapes, target = plan.built().tapes, plan.call.target
    before = [total_shots(executions_of([tape], target.device)) for tape in tapes]
    after = map(total_shots, executions_under_transforms(tapes, target))
    return max([1.0, *(billed / shots for billed, shots in zip(after, before, strict=True))])
