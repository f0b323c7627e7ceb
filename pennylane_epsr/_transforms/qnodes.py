"""Derivatives in a QNode's arguments."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import pennylane as qml
from pennylane.exceptions import QuantumFunctionError
from pennylane.tape import QuantumScript

from .._calculus.chain import not_linear
from .._calculus.jets import Entry
from .._calculus.variables import Variable, along, choices, selection
from .._circuit.prepare import Batch
from .._compat import is_epsr, pipeline
from .._frameworks import Tensor, as_input, concrete, is_abstract, is_traced, tripwire
from .._operators.exponential import Exponential
from .._operators.wrappers import core
from .._options import PER_PARAMETER, Wanted
from .._plan import Plan, differentiate, nested
from .._qnodes.gatewise import through_gates
from .._qnodes.inputs import Inputs
from .._qnodes.layout import gradient_layout, hessian_layout, joined_linearly
from .._qnodes.routed import concatenated, routed, run
from .._qnodes.trace import Trace
from .by_argument import ByArgument

NON_LINEAR = (
    "This derivative was taken along the present slopes of non-linear classical processing, so it "
    "cannot be differentiated again. Use diff_method='epsr' with max_diff=2, or epsr_hessian."
)


def derivative_qnode(
    read: Callable[..., Wanted], transform: Any, qnode: qml.QNode, args: Any, kwargs: Any
) -> qml.QNode:
    """`transform(qnode, *args, **kwargs)`, whose arguments `read` understands."""
    kwargs = {**inherited_options(qnode, positional=False), **kwargs}
    argnums, hybrid = kwargs.pop("argnums", None), kwargs.pop("hybrid", True)
    route = Derivative.of(qnode, read(*args, **kwargs), argnums, is_gradient=is_epsr(transform))
    # The transform joins the pipeline too, so that `qml.draw` and `construct_batch` show its tapes.
    shown = transform.default_qnode_transform(qnode, args, kwargs)
    own = range(len(pipeline(qnode)), len(pipeline(shown)))
    return routed(shown, replace(route, hybrid=hybrid, own_transforms=own))


def inherited_options(qnode: qml.QNode, positional: bool) -> dict[str, Any]:
    """The options of a QNode that uses this method, with or without those by position."""
    own = ("f0",) if positional else ("f0", "argnum", *PER_PARAMETER)
    options = qnode.gradient_kwargs if is_epsr(qnode.diff_method) else {}
    return {name: value for name, value in options.items() if name not in own}


@dataclass(frozen=True)
class Derivative:
    """The route of a QNode that returns derivatives.

    Attributes:
        by_gate: whether gates are shifted one by one, as `epsr` does, and not arguments.
        is_gradient: whether this stands in for `param_shift`, which takes no plain floats.
        hybrid: whether the chain rule leads from the gates back to the arguments.
        own_transforms: the places in the QNode's pipeline that this route replaces.
    """

    wanted: Wanted
    argnums: Any
    by_gate: bool
    is_gradient: bool
    hybrid: bool = True
    own_transforms: range = range(0)

    @classmethod
    def of(cls, qnode: qml.QNode, wanted: Wanted, argnums: Any, is_gradient: bool) -> "Derivative":
        route = getattr(qnode, "route", None)
        if isinstance(route, ByArgument):
            wanted = replace(wanted, options=route.options(wanted.options))
        return cls(wanted, argnums, is_gradient and not isinstance(route, ByArgument), is_gradient)

    def __call__(self, qnode: qml.QNode, args: Any, kwargs: Any) -> Any:
        inputs = Inputs.trainable(
            args, kwargs, self.argnums, all_tensors=True, plain=not self.is_gradient
        )
        if not inputs.leaves and self.hybrid:
            raise QuantumFunctionError(
                "No trainable parameters. Mark a positional argument as trainable in your "
                "framework, or name it in `argnums`."
            )
        trace = self.trace(qnode, inputs)
        if self.hybrid:
            batch = self._in_arguments(trace, inputs, len(self._transforms(qnode)) > 0)
        else:
            batch = concatenated(
                [differentiate(tape, self.wanted) for tape in trace.tapes], trace.join
            )
        return run(qnode, args, kwargs, batch, **_settings(qnode, batch[0]))

    def trace(self, qnode: qml.QNode, inputs: Inputs) -> Trace:
        """The QNode's tapes, before this derivative is taken."""
        keep_numbering = (
            self.wanted.is_positional if self.by_gate else self.wanted.argnum is not None
        )
        return Trace(qnode, self._transforms(qnode), inputs, inputs.x, keep_numbering)

    def plans(self, trace: Trace, entries: list[Entry]) -> list[Plan]:
        """For each tape, the plan that shifts whole arguments."""
        jacobian, wanted = concrete(trace.jacobian), self.wanted
        bends = self._bends(trace, entries)
        picks = choices(wanted.options, [jacobian.shape[1]], [])
        plans = []
        for tape, rows in zip(trace.tapes, trace.rows, strict=True):
            chosen = selection(wanted.argnum, len(tape.trainable_params))
            indices = [tape.trainable_params[index] for index in chosen]
            columns = zip(jacobian[rows][chosen].T, picks, strict=True)
            variables = [Variable(along(indices, column), True, **own) for column, own in columns]
            own_bends = {entry: along(indices, bend[rows][chosen]) for entry, bend in bends.items()}
            plans.append(Plan(tape, variables, entries, wanted.options, own_bends))
        return plans

    def _transforms(self, qnode: qml.QNode) -> Any:
        transforms = pipeline(qnode)
        return type(transforms)(
            [t for i, t in enumerate(transforms) if i not in self.own_transforms]
        )

    def _in_arguments(self, trace: Trace, inputs: Inputs, is_transformed: bool) -> Batch:
        entries = [entry for span in inputs.ranges for entry in self.wanted.entries(span)]
        guard = None
        if self.by_gate or is_abstract(trace.jacobian):
            if not self.by_gate and any(getattr(self.wanted.options, n) for n in PER_PARAMETER):
                raise ValueError(
                    "Under jax.jit, `frequencies` and `shifts` for a QNode's arguments need linear "
                    "classical processing with constant slopes."
                )
            batches = through_gates(trace, self.wanted, entries)
        else:
            batches = [
                (p.tapes, partial(nested, p, arrange=_stacked)) for p in self.plans(trace, entries)
            ]
            if is_traced(trace.x) and not _is_affine(trace):
                guard = tripwire([trace.x], 0, NON_LINEAR)

        def finish(results: list[Any]) -> Any:
            joined = joined_linearly(trace.join, results, is_transformed)
            if self.wanted.is_hessian:
                return hessian_layout(joined, inputs, entries, guard, self.argnums, trace.shots)
            return gradient_layout(joined, inputs, guard, self.argnums)

        return concatenated(batches, finish)

    def _bends(self, trace: Trace, entries: list[Entry]) -> dict[Entry, Any]:
        """The curvature of the tapes' parameters, where the order needs it and can use it."""
        order = self.wanted.order
        if order < 2 or is_abstract(trace.x):  # a Jacobian that is known under jax.jit is constant
            return {}
        if order == 2:
            here = as_input(concrete(trace.x), trace.x)
            curvatures = trace.curvatures(entries, here) if trace.is_curved(here) else []
            return dict(zip(entries, map(concrete, curvatures), strict=False))
        axes = [entry[:2] for entry in entries]

        def is_straight(x: Tensor) -> bool:
            return not any(concrete(bend).any() for bend in trace.curvatures(axes, x))

        if not (_is_affine(trace) or trace.holds_nearby(is_straight)):
            raise not_linear(order)
        return {}


def _is_affine(trace: Trace) -> bool:
    return is_abstract(trace.x) or trace.holds_nearby(lambda x: not trace.is_curved(x))


def _stacked(values: list[Tensor], _: Tensor) -> Tensor:
    return qml.math.stack(values)


def _settings(qnode: qml.QNode, tapes: Sequence[QuantumScript]) -> dict[str, Any]:
    """How to run shifted tapes, so that a traced derivative can be differentiated again."""
    traced = [op for tape in tapes for op in tape.operations if any(map(is_traced, op.data))]
    if not traced:
        return {"diff_method": None, "device_vjp": False, "grad_on_execution": "best"}
    if any(isinstance(core(op), Exponential) for op in traced):
        return {"diff_method": "epsr", "device_vjp": False, "grad_on_execution": "best"}
    return {"gradient_kwargs": qnode.gradient_kwargs}
