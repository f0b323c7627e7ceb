"""A QNode that returns the derivatives of another."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import pennylane as qml
from pennylane.exceptions import QuantumFunctionError
from pennylane.tape import QuantumScript

from pennylane_epsr._compat.versions import pipeline
from pennylane_epsr._frameworks.guards import derivative_guard
from pennylane_epsr._frameworks.trees import Batch, concatenated
from pennylane_epsr._frameworks.values import Tensor, is_abstract, is_complex, is_traced
from pennylane_epsr._gates.operators.slots import is_exponential
from pennylane_epsr._tapes.call import CALL, Call
from pennylane_epsr._tapes.linearity import is_linear
from pennylane_epsr._tapes.options import PER_PARAMETER
from pennylane_epsr._tapes.prepare import prepare
from pennylane_epsr._workflow.derivatives import differentiate_all
from pennylane_epsr._workflow.hooks import is_epsr, require_no_capture
from pennylane_epsr._workflow.opening import RunSettings, batch_maker, open_call
from pennylane_epsr._workflow.planning import plan_call

from .by_argument import ByArgument
from .qnodes.arguments import argument_reader
from .qnodes.gatewise import through_gates
from .qnodes.inputs import Inputs
from .qnodes.routed import routed, run
from .qnodes.shapes import gradient_layout, hessian_layout, joined_in_gates, joined_linearly
from .qnodes.trace import BuiltTapes, QNodeTrace

NON_LINEAR = (
    "This derivative was taken along the present slopes of non-linear classical processing, so it "
    "cannot be differentiated again. Use diff_method='epsr' with max_diff=2, or epsr_hessian."
)


def derivative_qnode(
    read: Callable[..., Call], transform: Any, qnode: qml.QNode, args: Any, kwargs: Any
) -> qml.QNode:
    """`transform(qnode, *args, **kwargs)`, whose arguments `read` understands."""
    require_no_capture(transform.__name__)
    kwargs = _inherited_options(qnode, kwargs)
    argnums, hybrid = kwargs.pop("argnums", None), kwargs.pop("hybrid", True)
    asked = read(*args, **kwargs)
    route = Derivative.of(qnode, asked, argnums, is_gradient=is_epsr(transform))
    # The transform joins the pipeline too, so that `qml.draw` and `construct_batch` show its tapes.
    call = open_call(asked, qnode.device, RunSettings.of(qnode))
    shown = transform.default_qnode_transform(qnode, args, {**kwargs, CALL: call})
    added = range(len(pipeline(qnode)), len(pipeline(shown)))
    return routed(shown, replace(route, hybrid=hybrid, replaced_transforms=added))


def _inherited_options(qnode: qml.QNode, given: dict[str, Any]) -> dict[str, Any]:
    """`given`, over those options of a QNode that do not count its gates' parameters."""
    excluded = {"f0", "argnum", *PER_PARAMETER}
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

    call: Call
    argnums: Any
    by_gate: bool
    is_gradient: bool
    hybrid: bool = True
    replaced_transforms: range = range(0)

    @classmethod
    def of(cls, qnode: qml.QNode, call: Call, argnums: Any, is_gradient: bool) -> "Derivative":
        route = getattr(qnode, "route", None)
        if isinstance(route, ByArgument):
            call = route.chosen(call)
        by_gate = call.is_in_gates or (is_gradient and not isinstance(route, ByArgument))
        return cls(call, argnums, by_gate, is_gradient)

    def inputs(self, args: Any, kwargs: Any) -> Inputs:
        """The arguments that the derivative is taken in."""
        return Inputs.trainable(
            args,
            kwargs,
            self.argnums,
            all_tensors=True,
            plain=not self.is_gradient,
            stacks_tensors=self.call.is_hessian,
        )

    def __call__(self, qnode: qml.QNode, args: Any, kwargs: Any) -> Any:
        inputs = self.inputs(args, kwargs)
        if not inputs.leaves and self.hybrid:
            raise QuantumFunctionError(
                "No trainable parameters. Mark a positional argument as trainable in your "
                "framework, or name it in `argnums`."
            )
        if self.call.order != 1 and any(map(is_complex, inputs.leaves)):
            raise ValueError(
                "A complex argument has first derivatives only. Mark it as a constant, or pass its "
                "real and its imaginary part as two arguments."
            )
        trace, call = self._trace(qnode, inputs)
        call.warn_of_idle_subsample("a transform has no cotangent to draw by")
        is_transformed = len(self._transforms(qnode)) > 0
        if is_transformed:
            _require_linear(trace.built, qnode.device)
        if self.hybrid:
            batch = self._in_arguments(trace, call, inputs, is_transformed)
        else:
            join = partial(joined_in_gates, trace.built.join, is_transformed=is_transformed)
            in_gates = differentiate_all(trace.tapes, call, batch_maker(trace.tapes))
            batch = concatenated([in_gates], lambda outcomes: join(outcomes[0]))
        return run(qnode, args, kwargs, batch, **_settings(qnode, batch[0]))

    def _trace(self, qnode: qml.QNode, inputs: Inputs) -> tuple[QNodeTrace, Call]:
        """The QNode's tapes before this derivative is taken, and the call that holds them."""
        is_nested = is_traced(inputs.x)
        is_first_order = self.by_gate and self.call.order == 1 and self.hybrid and not is_nested
        settings = RunSettings.of(qnode)._replace(max_diff=1 if is_first_order else None)
        call = open_call(self.call, qnode.device, settings)
        keep_numbering = call.is_positional if self.by_gate else call.argnum is not None
        prepared = partial(prepare, call=call, keep_numbering=keep_numbering)
        trace = QNodeTrace.of(qnode, self._transforms(qnode), prepared, inputs, inputs.x)
        cache, max_diff = qnode.execute_kwargs["cache"], qnode.execute_kwargs["max_diff"]
        call = replace(
            call,
            tapes=trace.built.originals,
            pieces=max(trace.built.pieces, default=1),
            is_nested=is_nested and max_diff > 1,
            has_cache=max_diff > 1 if cache == "auto" else cache is not None and cache is not False,
        )
        return trace, call

    def _transforms(self, qnode: qml.QNode) -> Any:
        transforms = pipeline(qnode)
        return type(transforms)(
            [t for i, t in enumerate(transforms) if i not in self.replaced_transforms]
        )

    def _in_arguments(
        self, trace: QNodeTrace, call: Call, inputs: Inputs, is_transformed: bool
    ) -> Batch:
        entries = [entry for span in inputs.ranges for entry in call.entries(span)]
        guard = None
        if self.by_gate or is_abstract(trace.jacobian):
            if (call.is_in_gates or not self.by_gate) and any(
                getattr(call.options, n) for n in PER_PARAMETER
            ):
                raise ValueError(
                    "`frequencies` and `shifts` refer to the QNode's arguments here, but this "
                    "derivative must shift single gates. That happens with the Hessian's own "
                    "shifts, and under jax.jit if an angle is not linear in the arguments. Leave "
                    "`frequencies` and `shifts` out."
                )
            planned, arranges = through_gates(trace, call, entries)
        else:
            planned = plan_call(trace.tapes, argument_reader(trace, call, entries), call)
            arranges = [_stacked] * len(trace.tapes)
            if is_traced(trace.x) and not trace.is_affine():
                guard = derivative_guard([trace.x], 0, NON_LINEAR)

        def finish(results: list[Any]) -> Any:
            joined = joined_linearly(trace.built.join, results, is_transformed)
            if call.is_hessian:
                return hessian_layout(
                    joined, inputs, entries, guard, self.argnums, trace.built.shots
                )
            return gradient_layout(joined, inputs, guard, self.argnums)

        make_batches = batch_maker(trace.tapes)
        return concatenated(make_batches(planned, arranges), finish)


def _require_linear(built: BuiltTapes, device: qml.devices.Device) -> None:
    way_out = "Differentiate it with diff_method='epsr' and your framework instead."
    if built.has_trainable_weights:
        raise ValueError(
            "A transform on this QNode moves trainable coefficients into its postprocessing, or "
            f"combines its results with trainable weights, or raised an error "
            f"when epsr tested whether it is linear. {way_out}"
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
