"""A QNode that returns the derivatives of another."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import pennylane as qml
from pennylane.exceptions import QuantumFunctionError
from pennylane.tape import QuantumScript

from pennylane_epsr._bridge.frameworks.guards import derivative_guard
from pennylane_epsr._bridge.frameworks.trees import Batch, concatenated
from pennylane_epsr._bridge.frameworks.values import Tensor, is_abstract, is_complex, is_traced
from pennylane_epsr._bridge.gates.operators.slots import is_exponential
from pennylane_epsr._bridge.hooks.points import is_epsr, require_no_capture
from pennylane_epsr._bridge.options import PER_PARAMETER, REQUEST, Request
from pennylane_epsr._bridge.tapes.derivatives import batch_of, differentiate_all
from pennylane_epsr._bridge.tapes.linearity import is_linear
from pennylane_epsr._bridge.tapes.planning import plans_of
from pennylane_epsr._bridge.tapes.prepare import prepare
from pennylane_epsr._bridge.versions import pipeline

from .by_argument import ByArgument
from .qnodes.arguments import argument_reader
from .qnodes.gatewise import through_gates
from .qnodes.inputs import Inputs
from .qnodes.routed import routed, run, target_of
from .qnodes.shapes import gradient_layout, hessian_layout, joined_in_gates, joined_linearly
from .qnodes.trace import BuiltTapes, QNodeTrace

NON_LINEAR = (
    "This derivative was taken along the present slopes of non-linear classical processing, so it "
    "cannot be differentiated again. Use diff_method='epsr' with max_diff=2, or epsr_hessian."
)


def derivative_qnode(
    read: Callable[..., Request], transform: Any, qnode: qml.QNode, args: Any, kwargs: Any
) -> qml.QNode:
    """`transform(qnode, *args, **kwargs)`, whose arguments `read` understands."""
    require_no_capture(transform.__name__)
    kwargs = inherited_options(qnode, kwargs, positional=False)
    argnums, hybrid = kwargs.pop("argnums", None), kwargs.pop("hybrid", True)
    request = replace(read(*args, **kwargs), target=target_of(qnode))
    route = Derivative.of(qnode, request, argnums, is_gradient=is_epsr(transform))
    # The transform joins the pipeline too, so that `qml.draw` and `construct_batch` show its tapes.
    shown = transform.default_qnode_transform(qnode, args, {**kwargs, REQUEST: request})
    added = range(len(pipeline(qnode)), len(pipeline(shown)))
    return routed(shown, replace(route, hybrid=hybrid, replaced_transforms=added))


def inherited_options(qnode: qml.QNode, given: dict[str, Any], positional: bool) -> dict[str, Any]:
    """`given`, over the options of a QNode that uses this method, with those by position or not."""
    excluded = {"f0"} if positional else {"f0", "argnum", *PER_PARAMETER}
    if given.get("budget") or given.get("total_shots"):
        excluded |= {"budget", "total_shots"}
    options = qnode.gradient_kwargs if is_epsr(qnode.diff_method) else {}
    return {name: value for name, value in options.items() if name not in excluded} | given


@dataclass(frozen=True)
class Derivative:
    """The route of a QNode that returns derivatives.

    Attributes:
        by_gate: whether gates are shifted one by one, as `epsr` does, and not arguments.
        is_gradient: whether this stands in for `param_shift`, which takes no plain floats.
        hybrid: whether the chain rule leads from the gates back to the arguments.
        replaced_transforms: the places in the QNode's pipeline that this route replaces.
    """

    request: Request
    argnums: Any
    by_gate: bool
    is_gradient: bool
    hybrid: bool = True
    replaced_transforms: range = range(0)

    @classmethod
    def of(
        cls, qnode: qml.QNode, request: Request, argnums: Any, is_gradient: bool
    ) -> "Derivative":
        route = getattr(qnode, "route", None)
        if isinstance(route, ByArgument):
            request = route.chosen(request)
        by_gate = request.is_in_gates or (is_gradient and not isinstance(route, ByArgument))
        return cls(request, argnums, by_gate, is_gradient)

    def __call__(self, qnode: qml.QNode, args: Any, kwargs: Any) -> Any:
        inputs = Inputs.trainable(
            args,
            kwargs,
            self.argnums,
            all_tensors=True,
            plain=not self.is_gradient,
            stacks_tensors=self.request.is_hessian,
        )
        if not inputs.leaves and self.hybrid:
            raise QuantumFunctionError(
                "No trainable parameters. Mark a positional argument as trainable in your "
                "framework, or name it in `argnums`."
            )
        if self.request.order != 1 and any(map(is_complex, inputs.leaves)):
            raise ValueError(
                "A complex argument has first derivatives only. Mark it as a constant, or pass its "
                "real and its imaginary part as two arguments."
            )
        trace, request = self.trace(qnode, inputs, inputs.x)
        request.warn_of_idle_subsample("a transform has no cotangent to draw by")
        is_transformed = len(self._transforms(qnode)) > 0
        if is_transformed:
            _require_linear(trace.built, qnode.device)
        if self.hybrid:
            batch = self._in_arguments(trace, request, inputs, is_transformed)
        else:
            join = partial(joined_in_gates, trace.built.join, is_transformed=is_transformed)
            in_gates = differentiate_all(trace.tapes, request)
            batch = concatenated([in_gates], lambda outcomes: join(outcomes[0]))
        return run(qnode, args, kwargs, batch, **_settings(qnode, batch[0]))

    def trace(
        self, qnode: qml.QNode, inputs: Inputs, x: Tensor, is_nested: bool = False
    ) -> tuple[QNodeTrace, Request]:
        """The QNode's tapes before this derivative is taken, and what is wanted of its device."""
        request = self.request
        is_first_order = self.by_gate and request.order == 1 and self.hybrid
        is_first_order = is_first_order and not (is_traced(x) or is_nested)
        target = replace(target_of(qnode, is_first_order), is_nested=is_nested)
        keep_numbering = request.is_positional if self.by_gate else request.argnum is not None
        prepared = partial(prepare, target=target, keep_numbering=keep_numbering)
        trace = QNodeTrace.of(qnode, self._transforms(qnode), prepared, inputs, x)
        pieces = max(trace.built.pieces, default=1)
        return trace, replace(request, target=replace(target, pieces=pieces))

    def _transforms(self, qnode: qml.QNode) -> Any:
        transforms = pipeline(qnode)
        return type(transforms)(
            [t for i, t in enumerate(transforms) if i not in self.replaced_transforms]
        )

    def _in_arguments(
        self, trace: QNodeTrace, request: Request, inputs: Inputs, is_transformed: bool
    ) -> Batch:
        entries = [entry for span in inputs.ranges for entry in request.entries(span)]
        guard = None
        if self.by_gate or is_abstract(trace.jacobian):
            if (request.is_in_gates or not self.by_gate) and any(
                getattr(request.options, n) for n in PER_PARAMETER
            ):
                raise ValueError(
                    "`frequencies` and `shifts` for a QNode's arguments do not go with options for "
                    "its gates' Hessian. Under jax.jit, they need linear classical processing."
                )
            batches = through_gates(trace, request, entries)
        else:
            read = argument_reader(trace, request, entries)
            reads = [read(place, tape, request) for place, tape in enumerate(trace.tapes)]
            plans = plans_of(reads, request)
            batches = [batch_of(plan, _stacked) for plan in plans]
            if is_traced(trace.x) and not trace.is_affine():
                guard = derivative_guard([trace.x], 0, NON_LINEAR)

        def finish(results: list[Any]) -> Any:
            joined = joined_linearly(trace.built.join, results, is_transformed)
            if request.is_hessian:
                return hessian_layout(
                    joined, inputs, entries, guard, self.argnums, trace.built.shots
                )
            return gradient_layout(joined, inputs, guard, self.argnums)

        return concatenated(batches, finish)


def _require_linear(built: BuiltTapes, device: qml.devices.Device) -> None:
    way_out = "Differentiate it with diff_method='epsr' and your framework instead."
    if built.has_trainable_weights:
        raise ValueError(
            "A transform on this QNode moves trainable coefficients into its postprocessing, or "
            f"combines its results with trainable weights or in an untestable way. {way_out}"
        )
    if not is_linear((built.originals, built.combine), device):
        raise ValueError(f"A transform on this QNode combines its results non-linearly. {way_out}")


def _stacked(values: list[Tensor], _: Tensor) -> Tensor:
    return qml.math.stack(values)


def _settings(qnode: qml.QNode, tapes: Sequence[QuantumScript]) -> dict[str, Any]:
    """How to run shifted tapes, so that a traced derivative can be differentiated again."""
    traced = [op for tape in tapes for op in tape.operations if any(map(is_traced, op.data))]
    if not traced:
        return {"diff_method": None, "device_vjp": False, "grad_on_execution": "best"}
    if any(map(is_exponential, traced)):
        return {"diff_method": "epsr", "device_vjp": False, "grad_on_execution": "best"}
    return {"gradient_kwargs": qnode.gradient_kwargs}
