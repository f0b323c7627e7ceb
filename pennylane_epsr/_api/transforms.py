"""`epsr`, `epsr_derivative` and `epsr_hessian`, on tapes and on QNodes."""

from collections.abc import Callable
from functools import partial
from operator import itemgetter
from typing import Any, cast

import pennylane as qml
from pennylane.tape import QuantumScript

from pennylane_epsr._frameworks.trees import Batch
from pennylane_epsr._tapes.call import CALL, Call
from pennylane_epsr._tapes.prepare import marked_by_framework, prepare
from pennylane_epsr._workflow.derivatives import differentiate
from pennylane_epsr._workflow.hooks import (
    CONFIG_HOOK,
    require_called,
    require_hooks,
    require_no_capture,
)

from .derivative_qnode import derivative_qnode
from .keywords import DerivativeTransform, GradientTransform, HessianTransform, with_options


def _call(read: Callable[..., Call], *args: Any, **kwargs: Any) -> Call:
    """What a hook has parsed, or else what `read` makes of the arguments, for a bare tape."""
    return kwargs.get(CALL) or read(*args, **kwargs)


def _transform(read: Callable[..., Call], function: Callable[..., Batch]) -> Any:
    """A PennyLane transform, whose arguments after the tape `read` understands."""

    def prepared(tape: QuantumScript, args: Any, kwargs: Any) -> tuple[QuantumScript, Call]:
        require_no_capture("pennylane_epsr")
        call = _call(read, *args, **kwargs)
        if call.is_prepared:
            return tape, call
        if CALL in kwargs:  # a QNode's tape, and no bare one that its user has marked
            tape = marked_by_framework(tape)
        return prepare(tape, call, call.is_positional), call

    def expand(tape: QuantumScript, *args: Any, **kwargs: Any) -> Batch:
        require_hooks()
        shiftable, call = prepared(tape, args, kwargs)
        if not call.is_hooked:  # the tape is only drawn, or PennyLane has gone past the hook
            require_called(CONFIG_HOOK)
        return (shiftable,), itemgetter(0)

    def on_tape(tape: QuantumScript, *args: Any, **kwargs: Any) -> Batch:
        """PennyLane would call `expand` and then the function, and each would parse the options."""
        return differentiate(*prepared(tape, args, kwargs))

    transform = qml.transform(function, expand_transform=expand, final_transform=True)
    transform.register(QuantumScript, on_tape)
    transform.custom_qnode_transform(partial(derivative_qnode, read))
    transform.__signature__ = with_options(function)
    return transform


def _gradient_transform(function: Callable[..., Batch]) -> GradientTransform:
    return cast(GradientTransform, _transform(Call.gradient, function))


def _derivative_transform(function: Callable[..., Batch]) -> DerivativeTransform:
    return cast(DerivativeTransform, _transform(Call.derivative, function))


def _hessian_transform(function: Callable[..., Batch]) -> HessianTransform:
    return cast(HessianTransform, _transform(Call.hessian, function))


@_gradient_transform
def epsr(tape: QuantumScript, argnum: Any = None, **options: Any) -> Batch:
    """The gradient, by the extended parameter shift rule.

    Each parameter gets the rule f′(x) = Σ cᵢ f(x + sᵢ) of least variance for its gate. Terms of
    the observable that a parameter cannot affect are left out. Shifts that affect different terms
    share a circuit. The shots go to the shifts and the measurement bases that count most.

    Args:
        tape: a tape or a QNode.
        argnum: the trainable tape parameters to differentiate. The others get zeros.
        **options: those below. With `diff_method="epsr"`, they go in `gradient_kwargs`.

    Keyword Args:
        budget: all the shots that the device runs for the derivative of one QNode call, or of a
            bare tape. By default, an execution gets the tape's shots on average. It gets more where
            that is needed to match parameter-shift's noise. A nested derivative spends one budget
            for each order. "match" asks for the fewest shots at which no entry of the derivative
            has a larger model variance than under parameter-shift with the QNode's shots.
        allocation: "weighted" gives shots by weight. "uniform" gives all executions the same.
        shot_range: `(least, most)` shots for one circuit. By default, what the device states.
        max_growth: how many times the circuit's two-qubit gates an execution may have. At 1 no gate
            is added. About 1.1 allows commuting bases, and 2 reverse mode, where they pay.
        subsample: with `diff_method="epsr"`, differentiate only this many samples of a batch.
            Samples that affect the loss more are drawn more often. The gradient stays unbiased.
        cones: how far a gate's effect is assumed to spread. With "commuting", it does not spread
            through gates that it commutes with. With "wires", it spreads through every gate on its
            wires. With "off", no circuit is shared and no term is left out. The default is
            "commuting" on a simulator that is known to add no noise, and "wires" on other devices.
        frequencies: for each parameter, the frequencies with which results depend on it, or None
            to read them from its gate. They are trusted.
        shifts: for each parameter, one positive shift for each frequency, or None for the best.
        tol: the error allowed for a parameter with more than 16 frequencies. The default is 1e-10,
            or 1e-5 with shots. With 0, every rule is exact.
        max_shift: the furthest that a gate's parameter may move.
        seed: an integer or a NumPy generator, for `subsample` and for the draws of a small budget.
        broadcast: None stacks circuits into broadcast tapes on simulators where that is faster.
            False never stacks. True stacks the circuits that shift the same gates, on any device.
        f0: the result of the unshifted circuit, if you have it.
        gradient_recipes: for each parameter, rows of (coefficient, multiplier, shift), or None.
        fallback_fn: accepted, and never called. There is no finite-difference fallback.
        argnums: on a QNode, the positions of the arguments to differentiate.
        hybrid: on a QNode, False gives the derivatives in the gates' parameters.

    Returns:
        What `qml.gradients.param_shift` returns: for a tape, the shifted tapes and the function
        that combines their results; for a QNode, a QNode that returns the gradient.

    Example:
        >>> @qml.qnode(qml.device("default.qubit"), diff_method="epsr")
        ... def circuit(t):
        ...     qml.evolve(0.7 * qml.X(0), t)
        ...     return qml.expval(qml.Z(0))
        >>> t = qml.numpy.array(0.4)
        >>> print(f"{qml.grad(circuit)(t):.6f} {pe.epsr(circuit)(t):.6f} {-1.4 * np.sin(0.56):.6f}")
        -0.743661 -0.743661 -0.743661
    """
    return differentiate(tape, _call(Call.gradient, argnum, **options))


@_derivative_transform
def epsr_derivative(tape: QuantumScript, order: int, **options: Any) -> Batch:
    """The pure partial derivatives of one order, each by a single rule of that order.

    Args:
        tape: a tape, to differentiate in its parameters, or a QNode, in its arguments.
        order: the order. Above 2, a QNode's gate parameters must be linear in each argument.
        **options: as for `epsr`.

    Returns:
        The derivatives, in the shape of the gradient.

    Example:
        >>> @qml.qnode(qml.device("default.qubit"))
        ... def circuit(t):
        ...     qml.Hadamard(0)
        ...     qml.CRX(t, [0, 1])
        ...     return qml.expval(qml.X(0))
        >>> print(f"{pe.epsr_derivative(circuit, 3)(0.4):.6f} {np.sin(0.2) / 8:.6f}")
        0.024834 0.024834
    """
    return differentiate(tape, _call(Call.derivative, order, **options))


@_hessian_transform
def epsr_hessian(
    tape: QuantumScript,
    argnum: Any = None,
    diagonal_shifts: Any = None,
    off_diagonal_shifts: Any = None,
    **options: Any,
) -> Batch:
    """All second derivatives, with each distinct circuit run once.

    Args:
        tape: a tape, to differentiate in its parameters, or a QNode, in its arguments.
        argnum: as for `epsr`, or a symmetric Boolean matrix of the entries to compute.
        diagonal_shifts: for each gate parameter with a diagonal entry, the shifts of a first-order
            rule, which is applied twice. By default, the best second-order rule.
        off_diagonal_shifts: the same for each gate parameter with a mixed entry.
        **options: as for `epsr`.

    Returns:
        The Hessian, in the shape of `qml.gradients.param_shift_hessian`'s. For a QNode with several
        trainable arguments, that is a tuple of each argument's own Hessian.

    Example:
        >>> @qml.qnode(qml.device("default.qubit"))
        ... def circuit(t):
        ...     qml.RY(t**2, 0)
        ...     return qml.expval(qml.Z(0))
        >>> exact = -2 * np.sin(0.16) - 0.64 * np.cos(0.16)
        >>> print(f"{pe.epsr_hessian(circuit)(0.4):.6f} {exact:.6f}")
        -0.950462 -0.950462
    """
    shifts = diagonal_shifts, off_diagonal_shifts
    return differentiate(tape, _call(Call.hessian, argnum, *shifts, **options))
