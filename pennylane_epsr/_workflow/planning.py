"""The plans of one call, chosen so that the device's bill keeps what was promised.

The promise is the user's budget or, without one, parameter-shift's bill. Four things between a
plan and the device can break it. The device's transforms multiply circuits. PennyLane's cache
merges more of parameter-shift's circuits than of ours. A device may join the measurements of
parameter-shift's circuits, in one basis or in one job, where a plan cannot. And IBM rounds shots up
to blocks and rows.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from pennylane.measurements import VarianceMP
from pennylane.tape import QuantumScript

from pennylane_epsr._devices.mark import mark_of
from pennylane_epsr._frameworks.trees import Tapes
from pennylane_epsr._frameworks.values import is_abstract
from pennylane_epsr._gates.known import is_postselection
from pennylane_epsr._gates.reading.observables import has_groups_across_bases, needs_own_basis
from pennylane_epsr._gates.reading.samplings import is_diagonalised
from pennylane_epsr._gates.reading.shortcomings import is_squared_rightly
from pennylane_epsr._planner.records import SAMPLER_ALONE, Device, Primitives
from pennylane_epsr._tapes.call import Call
from pennylane_epsr._tapes.problems import ReadTape, read_tape
from pennylane_epsr._tapes.variables import chosen_entries, tape_variables

from .meter import costs_more, executions_of, executions_under_transforms, in_rows, total_shots
from .tape_plans import BudgetTooSmall, TapePlan, least_budget, plans_within

# Reads one of a call's tapes. It gets the tape's place in the call, the tape, the call, and whether
# the plan must be plain.
Reader = Callable[[int, QuantumScript, Call, bool], ReadTape]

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
        """Whether the plans give the bill, as no transform and no cache changes their tapes."""
        target = self.call.target
        if not (target.device.is_simulator or all(tape.shots for tape in self.tapes)):
            return False  # such tapes measure whole sums, which each device splits in its own way
        if any(plan.read.measurements.catalogue.norm_wire is not None for plan in self.plans):
            return False  # the plan gives the norm a basis of its own, which a device does not need
        call = self.call
        return not (self.is_traced or call.is_nested or call.has_cache or target.transforms)


def plan_call(tapes: Tapes, read: Reader, call: Call) -> CallPlan:
    """The plans for the tapes of one call, which share its budget and the size of its rows."""
    target = call.target
    may_join = target.grouping is not None and any(_may_join(t, target.device) for t in tapes)
    if may_join and all(map(_runs_as_written, tapes)):
        call = replace(call, target=replace(target, transforms=target.grouping))
    plans = _plans(tapes, read, call)
    if rows := _agreed_rows(plans, target.device):
        in_agreed_rows = _plans(tapes, read, replace(call, rows=rows))
        plans = [
            _plain_plan(read, place, tapes[place], call) if _is_too_noisy(plan, alone) else plan
            for place, (plan, alone) in enumerate(zip(in_agreed_rows, plans, strict=True))
        ]
    if _loses_to_rows(plans):
        plain = [_plain_plan(read, place, tape, call) for place, tape in enumerate(tapes)]
        plans = min(plans, plain, key=_shots_in_rows)
    return CallPlan(call, tapes, read, plans)


def _is_too_noisy(plan: TapePlan, alone: TapePlan) -> bool:
    """Whether the row of other tapes has made a plan noisier than parameter-shift."""
    cost = plan.plan.cost
    allowed = max(cost.baseline.noise, alone.plan.cost.epsr.noise) * (1 + 1e-9)
    return not plan.call.options.budget and cost.epsr.noise > allowed


def _loses_to_rows(plans: Sequence[TapePlan]) -> bool:
    """Whether a call takes more shots than parameter-shift, because of its plain tapes.

    On IBM, those tapes share a job with the others, and are rounded up to that job's rows.
    """
    if len({plan.read.is_plain for plan in plans if plan.plan.row}) < 2:
        return False
    return _shots_in_rows(plans) > sum(total_shots(plan.sent_by_baseline()) for plan in plans)


def _shots_in_rows(plans: Sequence[TapePlan]) -> int:
    """The shots of a call on IBM, where a plain tape may get any of the other tapes' rows."""
    rows = {plan.plan.row for plan in plans if not plan.read.is_plain} or {None}
    plain = [execution for plan in plans if plan.read.is_plain for execution in plan.sent()]
    rounded = max(total_shots([in_rows(execution, row) for execution in plain]) for row in rows)
    return rounded + sum(_bill(plan) for plan in plans if not plan.read.is_plain)


def _agreed_rows(plans: Sequence[TapePlan], device: Device) -> dict[Primitives, int]:
    """The row that all tapes of a job on IBM must take. There is none if they agree already."""
    if fixed := [min(plan.tape.shots) for plan in plans if _has_fixed_samples(plan)]:
        may_choose = any(plan.problem.formulas.primitives == SAMPLER_ALONE for plan in plans)
        return {SAMPLER_ALONE: min(fixed)} if may_choose else {}
    chosen: dict[Primitives, set[int]] = defaultdict(set)
    for plan in plans:
        if plan.plan.row is not None and not plan.read.is_plain:
            chosen[plan.problem.formulas.primitives].add(plan.plan.row)
    if any(len(primitives) > 1 for primitives in chosen):  # such a tape has rows in both jobs
        rows = set().union(*chosen.values())
        row = device.mean_rounding.billed(min(rows))
        return dict.fromkeys(chosen, row) if len(rows) > 1 else {}
    are_agreed = all(len(rows) == 1 for rows in chosen.values())
    return {} if are_agreed else {primitives: min(rows) for primitives, rows in chosen.items()}


def _has_fixed_samples(plan: TapePlan) -> bool:
    """Whether fixed twirling holds a tape at its own shots, also in the Sampler's job."""
    device, has_both = plan.call.target.device, len(plan.problem.formulas.primitives) > 1
    is_fixed = device.repeats_rows and device.mean_rounding.is_fixed and plan.plan.row is None
    return is_fixed and has_both and bool(plan.tape.shots)


def _may_join(tape: QuantumScript, device: Device) -> bool:
    """Whether only the device's preprocessing can tell what a tape's measurements cost."""
    if not tape.shots:
        return False
    if any(map(needs_own_basis, tape.measurements)):
        return True
    has_both_primitives = len({mp.obs is None for mp in tape.measurements}) > 1
    if has_both_primitives and device.mean_rounding != device.sample_rounding:
        return True
    return device.has_one_job_twin and any(map(has_groups_across_bases, tape.measurements))


def _runs_as_written(tape: QuantumScript) -> bool:
    """Whether a plugin's preprocessing takes the tape itself, and not only its shifted tapes."""
    observed = [mp for mp in tape.measurements if mp.obs is not None]
    return not (
        any(map(is_postselection, tape.operations))
        or any(is_abstract(value) for mp in observed for value in mp.obs.data)
        or any(isinstance(mp, VarianceMP) and not is_squared_rightly(mp.obs) for mp in observed)
    )


def _plans(tapes: Tapes, read: Reader, call: Call) -> Sequence[TapePlan]:
    options, target = call.options, call.target
    # A QNode from `by_argument` comes prepared, and is never differentiated twice.
    is_merged = call.is_nested and call.has_cache and call.order == 1 and not call.is_prepared

    def plain_plan(place: int) -> TapePlan:
        return _plain_plan(read, place, tapes[place], call)

    def default_plan(place: int) -> TapePlan:
        mark = mark_of(tapes[place].shots)
        if mark.is_plain:
            return plain_plan(place)
        (plan,) = plans_within(None, [read(place, tapes[place], call, False)], call)
        if is_merged and not mark.order and _loses_to_cache(plan):
            return plain_plan(place)
        if call.may_reuse_forward_pass and _loses_to_cached_means(plan):
            return plain_plan(place)
        is_whole = target.device.samples_sums_apart and is_diagonalised(plan.tape.measurements)
        if not (plan.tape.shots and (target.transforms or is_whole)):
            return plan
        sent = plan.sent()
        if not costs_more(sent, plan.sent_by_baseline(), target.device):
            return plan
        plain = plain_plan(place)
        return plain if costs_more(sent, plain.sent(), target.device) else plan

    if not options.budget:
        return list(map(default_plan, range(len(tapes))))
    reads = [read(place, tape, call, False) for place, tape in enumerate(tapes)]
    plans = plans_within(options.budget, reads, call)
    return _under_transforms(options.budget, plans, call) if target.transforms else plans


def _plain_plan(read: Reader, place: int, tape: QuantumScript, call: Call) -> TapePlan:
    plain = replace(call, rows={}).with_options(allocation="uniform", max_growth=1, matches=False)
    return plans_within(None, [read(place, tape, plain, True)], plain)[0]


def in_parameters(_: int, tape: QuantumScript, call: Call, is_plain: bool) -> ReadTape:
    """The reader for derivatives in the trainable parameters of a prepared tape."""
    chosen, entries = chosen_entries(call, len(tape.trainable_params))
    return read_tape(*tape_variables(tape, chosen, call.options), entries, call, is_plain=is_plain)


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
    for order in range(1, max(plan.call.max_diff or 2, 2) + 1):
        ours += size**order
        theirs += groups * math.comb(cost.moved_angles, order) * 2**order
        if order > 1 and ours > theirs:
            return True
    return False


def _loses_to_cached_means(plan: TapePlan) -> bool:
    """Whether this plan costs more than parameter-shift's shifted circuits for a variance.

    Parameter-shift also needs the unshifted circuit. But a device that splits the measurements may
    have left that circuit's results in the cache, during the forward pass.
    """
    variances = [mp for mp in plan.tape.measurements if isinstance(mp, VarianceMP)]
    are_words = all(len(getattr(mp.obs, "pauli_rep", None) or ()) == 1 for mp in variances)
    device, has_others = plan.call.target.device, len(variances) < len(plan.tape.measurements)
    is_split = device.repeats_rows or (device.joins_observables and has_others)
    if not (plan.tape.shots and variances and are_words and is_split):
        return False
    baseline, circuits = plan.sent_by_baseline(), plan.plan.cost.baseline_circuits
    shifted = baseline[len(baseline) // max(circuits, 1) :]
    return costs_more(plan.sent(), shifted, device)


def _bill(plan: TapePlan) -> int:
    """The shots that the device runs for a plan, below its transforms."""
    return total_shots(plan.sent())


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
    if (needed := max(math.ceil(least * factor), sum(map(_bill, plans)))) > budget:
        raise BudgetTooSmall(
            f"`budget` is {budget}, but the transforms on this device turn each shot into up to "
            f"{factor:.3g}. An unbiased result then needs at least {needed} shots, so no shifted "
            "circuit was sent. Raise the budget."
        )
    return plans


def _highest_factor(plan: TapePlan) -> float:
    """The most shots that the device's transforms make of one shot of this plan."""
    tapes, target = plan.built().tapes, plan.call.target
    before = [total_shots(executions_of([tape], target.device)) for tape in tapes]
    after = map(total_shots, executions_under_transforms(tapes, target))
    return max([1.0, *(billed / shots for billed, shots in zip(after, before, strict=True))])
