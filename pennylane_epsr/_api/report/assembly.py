"""From the record of a dry run to its report."""

import math
from collections.abc import Sequence
from contextlib import suppress

from pennylane_epsr._devices.providers import has_many_jobs
from pennylane_epsr._tapes.options import CONES
from pennylane_epsr._workflow.dry_run import DryRun
from pennylane_epsr._workflow.meter import executions_of, executions_under_transforms
from pennylane_epsr._workflow.planning import CallPlan
from pennylane_epsr._workflow.tape_plans import BudgetTooSmall

from .advice import advice, cones_advice, match_advice
from .bill import Bill, all_plans, baseline_bill, metered_bills, planned_bill, saving, sent_growth
from .gradients import Gradient, coefficients_of, gradients_of, is_nested
from .naming import Names
from .objections import objections
from .report import Remarks, Report
from .rows import argument_noise, rows_of


def report_of(dry_run: DryRun, names: Names) -> Report:
    """The counts are the meter's. The noise, the rules and the comparison come from the plans."""
    if any(_combines_circuits(planned) for planned in dry_run.plans):
        names = Names()  # the noise of a plan does not count the weights of those circuits
    gradients, coefficients = gradients_of(dry_run, names), coefficients_of(dry_run, names)
    epsr, forward = metered_bills(dry_run.meter)
    sources = list(rows_of(gradients, coefficients))
    of_coefficients = sources[len(sources) - len(coefficients) :]
    of_forward = math.hypot(*(source.row.noise or 0 for source in of_coefficients))

    def with_noise(bill: Bill) -> Bill:
        if epsr.total_shots is None:
            return bill
        noise = math.hypot(bill.noise or 0, of_forward)
        return bill._replace(total_shots=bill.total_shots or 0, noise=noise)

    originals = [tape for gradient in gradients for tape in gradient.planned.call.tapes]
    objection = next(objections(originals, all_plans(gradients)), None)
    is_modelled = not is_nested(dry_run) and not any(g.planned.is_traced for g in gradients)
    if not is_modelled or (epsr.num_executions and not gradients):
        objection, is_modelled = "is not priced for a loss that takes derivatives itself", False
    planned = planned_bill(gradients) if is_modelled else None
    savings, hint, cones_hint, baseline = None, None, None, None
    plans = [plan for planned_call in dry_run.plans for plan in planned_call.plans]
    settings = {plan.problem.settings.cones for plan in plans}
    may_advise_cones = is_modelled and bool(settings - {"commuting"})
    if objection is None or may_advise_cones:
        sampled = [gradient.with_shots() for gradient in gradients]
        sampled_bill = planned_bill(sampled)
        with suppress(BudgetTooSmall):  # a setting that would pass the budget is not advised
            cones_hint = cones_advice(sampled, sampled_bill)
    if objection is None:
        sampled_baseline = baseline_bill(sampled, with_jobs=False)
        savings = saving(sampled_baseline, sampled_bill)
        with suppress(BudgetTooSmall):
            hint = advice(sampled, sampled_baseline, sampled_bill)
        baseline = with_noise(baseline_bill(gradients, with_jobs=True))
    submissions = dry_run.meter.submissions
    executions = [each for sent in submissions for each in sent.derivative.executions]
    counts = [sum(execution.shots) for execution in executions if execution.shots]
    has_shots = epsr.total_shots is not None
    return Report(
        rows=tuple(source.row for source in sources),
        num_circuits=sum(len(plan.packing.tapes) for plan in plans),
        num_executions=epsr.num_executions,
        total_shots=epsr.total_shots,
        num_jobs=epsr.num_jobs,
        min_shots=min(counts, default=None),
        max_shots=max(counts, default=None),
        saving=savings,
        growth=sent_growth(gradients),
        usage=epsr.usage,
        cones=max(settings, key=CONES.index, default=None),
        noise=planned and with_noise(planned).noise,
        argument_noise=argument_noise(sources, names) if planned and has_shots else None,
        baseline=baseline,
        forward=forward,
        _remarks=Remarks(
            objection=objection,
            advice=hint,
            cones_advice=cones_hint,
            match=match_advice(gradients) if is_modelled and has_shots else None,
            goes_by_sample=any(gradient.trainable_batch for gradient in gradients),
            joins_wires=any(plan.problem.added_reach for plan in plans),
            is_forward_noisier=planned is not None and of_forward > (planned.noise or 0),
            samples=next((gradient.drawn for gradient in gradients if gradient.drawn), None),
            has_many_jobs=any(
                has_many_jobs(sent.device, len(sent.derivative.executions)) for sent in submissions
            ),
            skips_samples=_skips_samples(dry_run, gradients)
            and not any(g.drawn for g in gradients),
        ),
    )


def _combines_circuits(planned: CallPlan) -> bool:
    """Whether the device's transforms run each execution several times, as extrapolation does."""
    target, tapes = planned.call.target, planned.tapes[:1]
    if target.transforms is None or not tapes:
        return False
    (sent,) = executions_under_transforms(tapes, target)
    return len(sent) >= 2 * len(executions_of(tapes, target.device))


def _skips_samples(dry_run: DryRun, gradients: Sequence[Gradient]) -> bool:
    """Whether the loss gave no cotangent to a sample or to a whole call."""
    planned = {id(planned.call.tapes) for planned in dry_run.plans}
    followed = {id(forward.call.tapes) for forward in dry_run.forward_passes if forward.variables}
    return not followed <= planned or any(gradient.share < 1 for gradient in gradients)
