"""What a gradient will cost, read off its plan."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Unpack

import pennylane as qml

from pennylane_epsr._bridge.hooks.points import require_no_capture
from pennylane_epsr._bridge.options import Options, Request
from pennylane_epsr._rules.checks import integer

from .derivative_qnode import Derivative, inherited_options
from .keywords import OptionKeywords
from .report.advice import advice
from .report.bill import (
    Bill,
    all_plans,
    baseline_bill,
    epsr_bill,
    epsr_executions,
    forward_bill,
    growth,
    saving,
)
from .report.calls import ExplainedCall
from .report.model_calls import calls_of_model
from .report.objections import objections
from .report.qnode_call import call_of_qnode
from .report.report import Remarks, Report
from .report.rows import rows_of


def explain(
    qnode: Callable[..., Any],
    *,
    order: int = 1,
    argnum: Any = None,
    **options: Unpack[OptionKeywords],
) -> Callable[..., Report]:
    """What a gradient will cost on its device, beside parameter-shift, with no circuit run.

    Args:
        qnode: a QNode, or a model that calls some: a `TorchLayer`, a torch module or a loss
            function. A model is run once on results that no circuit gave, and stays as it was.
            Where a QNode uses "epsr", its `gradient_kwargs` count too.
        order: 2 reports `epsr_hessian` of a QNode.
        argnum: for a QNode, as for `epsr`.
        **options: as for `epsr`.

    Returns:
        A function of the same arguments. It returns a `Report`, which prints as a table and renders
        in a notebook.

    Example:
        >>> @qml.set_shots(1000)
        ... @qml.qnode(qml.device("default.qubit"), diff_method="epsr")
        ... def circuit(x):
        ...     qml.AngleEmbedding(x, range(10))
        ...     return qml.expval(qml.sum(*map(qml.Z, range(10))))
        >>> report = pe.explain(circuit)(qml.numpy.ones(10))
        >>> report.num_executions, report.total_shots, round(report.saving)
        (2, 2000, 100)
    """
    require_no_capture("explain")
    if not callable(qnode):
        raise TypeError(f"`explain` takes a QNode, or a model that calls one, got {qnode!r}.")
    if (order := integer("order", order, minimum=1)) > 2:
        raise ValueError(f"`explain` reports a gradient or a Hessian, but `order` is {order}.")
    given: dict[str, Any] = {**options} if argnum is None else {**options, "argnum": argnum}
    is_qnode = isinstance(qnode, qml.QNode)
    calls_of = _of_qnode(qnode, order, given) if is_qnode else _of_model(qnode, order, given)

    def report(*args: Any, **kwargs: Any) -> Report:
        require_no_capture("explain")
        return _report(calls_of(args, kwargs))

    return report


def _of_qnode(
    qnode: qml.QNode, order: int, given: dict[str, Any]
) -> Callable[[Any, Any], list[ExplainedCall]]:
    if isinstance(getattr(qnode, "route", None), Derivative):
        raise TypeError("`explain` takes the QNode itself, not a derivative of it.")
    given = inherited_options(qnode, given, positional=order == 1)
    argnums = given.pop("argnums", None)
    request = Request.gradient(**given) if order == 1 else Request.hessian(**given)
    if request.is_in_gates:
        raise ValueError("`explain` reports a Hessian in the arguments, with no options for gates.")
    route = Derivative.of(qnode, request, argnums, is_gradient=order == 1)
    return lambda args, kwargs: [call_of_qnode(qnode, route, args, kwargs)]


def _of_model(
    model: Callable[..., Any], order: int, given: dict[str, Any]
) -> Callable[[Any, Any], list[ExplainedCall]]:
    if order != 1 or "argnum" in given:
        raise ValueError("`order=2` and `argnum` are for a QNode, and not for a model around it.")
    argnums = given.pop("argnums", None)
    Options.parse(given)
    return partial(calls_of_model, model, given, argnums)


def _report(calls: Sequence[ExplainedCall]) -> Report:
    plans, epsr = all_plans(calls), epsr_bill(calls)
    originals = [tape for call in calls for tape in call.originals]
    objection = next(objections(originals, plans), None)
    of_forward = math.hypot(*(c.noise or 0 for call in calls for c in call.coefficients))
    savings, hint, baseline = None, None, None
    if objection is None:
        sampled = [call.with_shots() for call in calls]
        savings = saving(baseline_bill(sampled), epsr_bill(sampled))
        hint = advice(sampled, baseline_bill(sampled))
        baseline = _with_noise(baseline_bill(calls), of_forward)
    counts = [shots.total_shots for call in calls for shots in epsr_executions(call) if shots]
    return Report(
        rows=tuple(rows_of(calls)),
        num_circuits=sum(len(plan.packing.tapes) for plan in plans),
        num_executions=epsr.num_executions,
        total_shots=epsr.total_shots,
        num_jobs=epsr.num_jobs,
        min_shots=min(counts, default=None),
        max_shots=max(counts, default=None),
        saving=savings,
        growth=growth(calls),
        noise=_with_noise(epsr, of_forward).noise,
        baseline=baseline,
        forward=forward_bill(calls),
        _remarks=Remarks(
            objection=objection,
            advice=hint,
            is_forward_noisier=of_forward > (epsr.noise or 0),
            samples=next((call.samples for call in calls if call.samples), None),
        ),
    )


def _with_noise(bill: Bill, added: float) -> Bill:
    return bill if bill.noise is None else bill._replace(noise=math.hypot(bill.noise, added))
