"""`epsr`, `epsr_derivative` and `epsr_hessian`, on tapes and on QNodes."""

from collections.abc import Callable
from functools import partial
from typing import Any

import pennylane as qml
from pennylane.tape import QuantumScript

from .._circuit.prepare import Batch, prepare
from .._compat import require_reach
from .._options import Wanted
from .._plan import differentiate
from .qnodes import derivative_qnode


def _transform(read: Callable[..., Wanted]) -> Callable[[Callable[..., Batch]], Any]:
    """Make a PennyLane transform, whose arguments after the tape `read` understands."""

    def expand(tape: QuantumScript, *args: Any, **kwargs: Any) -> Batch:
        require_reach(tape)
        return prepare(tape, read(*args, **kwargs).is_positional)

    def decorate(function: Callable[..., Batch]) -> Any:
        transform = qml.transform(function, expand_transform=expand, final_transform=True)
        transform.custom_qnode_transform(partial(derivative_qnode, read))
        return transform

    return decorate


@_transform(Wanted.gradient)
def epsr(tape: QuantumScript, argnum: Any = None, **options: Any) -> Batch:
    """The gradient, by the extended parameter shift rule.

    Each parameter gets the rule f′(x) = Σ cᵢ f(x + sᵢ) of least variance for the frequencies of its
    generator, and each circuit gets shots in proportion to |cᵢ|.

    Args:
        tape: a tape or a QNode.
        argnum: the trainable tape parameters to differentiate. The others get zeros.
        **options: `allocation`, `total_shots`, `frequencies`, `shifts`, `tol`, `max_shift`,
            `broadcast`, `f0`, `seed` and `gradient_recipes`. On a QNode, also `argnums` and
            `hybrid`.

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
    return differentiate(tape, Wanted.gradient(argnum, **options))


@_transform(Wanted.derivative)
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
    return differentiate(tape, Wanted.derivative(order, **options))


@_transform(Wanted.hessian)
def epsr_hessian(tape: QuantumScript, argnum: Any = None, **options: Any) -> Batch:
    """All second derivatives, with each distinct circuit run once.

    Args:
        tape: a tape, to differentiate in its parameters, or a QNode, in its arguments.
        argnum: as for `epsr`. On a tape, also a symmetric Boolean matrix of the entries to compute.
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
    return differentiate(tape, Wanted.hessian(argnum, **options))
