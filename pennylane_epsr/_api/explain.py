"""What a gradient will cost: the real call, over devices that run nothing."""

from collections.abc import Callable
from functools import partial
from typing import Any, Unpack

import pennylane as qml

from pennylane_epsr._rules.checks import integer
from pennylane_epsr._tapes.call import Call
from pennylane_epsr._workflow.hooks import (
    CONFIG_HOOK,
    RUN_HOOK,
    require_called,
    require_hooks,
    require_no_capture,
)

from .by_argument import ByArgument
from .derivative_qnode import Derivative
from .keywords import OptionKeywords
from .qnodes.inputs import Inputs
from .qnodes.routed import with_epsr
from .report.assembly import report_of
from .report.dry_gradient import dry_gradient, dry_hessian
from .report.naming import Names
from .report.report import Report
from .surrogate import is_surrogate
from .transforms import epsr_hessian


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
            function. A model is run forwards and backwards once, on placeholder results, and is
            left as it was. If a QNode uses "epsr", its `gradient_kwargs` count too.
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
    if isinstance(getattr(qnode, "route", None), Derivative):
        raise TypeError("`explain` takes the QNode itself, not a derivative of it.")
    is_model = not isinstance(qnode, qml.QNode) or is_surrogate(qnode)
    if is_model and (order != 1 or argnum is not None):
        raise ValueError("`order=2` and `argnum` are for a QNode, and not for a model around it.")
    if order == 2:
        hessian = epsr_hessian(qnode, **given)
        if hessian.route.call.is_in_gates:
            raise ValueError(
                "`explain` reports a Hessian in the QNode's arguments, so it takes neither a "
                "matrix `argnum` nor the Hessian's own shifts."
            )
        explained = partial(_of_hessian, hessian)
    else:
        argnums = given.pop("argnums", None)
        Call.gradient(**given)  # a bad option is refused at once
        of_kind = _of_model if is_model else _of_qnode
        explained = partial(of_kind, qnode, given, argnums)

    def report(*args: Any, **kwargs: Any) -> Report:
        require_no_capture("explain")
        require_hooks()
        for hook in (CONFIG_HOOK, RUN_HOOK):  # without them, the model would reach its device
            require_called(hook)
        return explained(args, kwargs)

    return report


def _of_model(model: Any, options: dict[str, Any], argnums: Any, args: Any, kwargs: Any) -> Report:
    inputs = Inputs.trainable(args, kwargs, argnums, plain=False)
    dry_run, is_torch = dry_gradient(model, inputs, options)
    if not (inputs.leaves or is_torch or dry_run.forward_passes):
        # No framework marks anything, so plain floats are the variables.
        dry_run, _ = dry_gradient(model, Inputs.trainable(args, kwargs, argnums), options)
    return report_of(dry_run, Names())


def _of_qnode(qnode: Any, options: dict[str, Any], argnums: Any, args: Any, kwargs: Any) -> Report:
    is_by_argument = isinstance(getattr(qnode, "route", None), ByArgument)
    inputs = Inputs.trainable(args, kwargs, argnums, keywords=is_by_argument)
    qnode = with_epsr(qnode)
    qnode.interface = "auto"
    dry_run, _ = dry_gradient(qnode, inputs, options)
    calls = [forward.call for forward in dry_run.forward_passes]
    if calls and not calls[0].is_prepared:
        return report_of(dry_run, Names.of(qnode, inputs, calls[0]))
    return report_of(dry_run, Names(inputs.names(qnode.func)))


def _of_hessian(hessian: Any, args: Any, kwargs: Any) -> Report:
    inputs = hessian.route.inputs(args, kwargs)
    names = Names(inputs.names(hessian.func), are_variables=True)
    return report_of(dry_hessian(hessian, args, kwargs), names)
