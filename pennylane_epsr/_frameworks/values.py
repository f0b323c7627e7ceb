"""Questions about a framework's values, and conversions between them."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, TypeAlias

import numpy as np
import pennylane as qml
from autograd.tracer import getval, isbox, new_box, trace_stack
from scipy.sparse import issparse

# A number or an array, of NumPy or of any framework.
Tensor: TypeAlias = Any


def is_traced(value: Tensor) -> bool:
    """Whether a framework is following this value, to differentiate or to compile it."""
    if isinstance(value, (float, int, complex, np.ndarray)):
        return False
    if isbox(value):
        return _open_traces(value) > 0
    if is_torch(value):
        return bool(value.requires_grad and sys.modules["torch"].is_grad_enabled())
    return is_trainable(value)


def is_torch(value: Tensor) -> bool:
    """Whether this is a tensor of torch's. Asking PennyLane takes many times as long."""
    return "torch" in sys.modules and isinstance(value, sys.modules["torch"].Tensor)


def _open_traces(value: Tensor) -> int:
    """How many open traces of autograd's follow a value.

    During a backward pass, the trace of that pass has ended and does not count.
    """
    with trace_stack.new_trace() as next_trace:
        count = 0
        while isbox(value):
            count, value = count + (value._trace < next_trace), value._value
    return count


def is_trainable(value: Tensor) -> bool:
    """Whether PennyLane counts this value as trainable."""
    if isinstance(value, (float, int, complex)):
        return False
    if isbox(value) or is_torch(value):
        return isbox(value) or bool(value.requires_grad)
    interface = qml.math.get_interface(value)
    return interface in ("autograd", "jax") and qml.math.requires_grad(value, interface)


def is_variable(value: Tensor) -> bool:
    """Whether a derivative can be taken in this value. JAX traces bits too."""
    return is_trainable(value) and not is_boolean(value)


def is_abstract(value: Tensor) -> bool:
    """Whether this value is unknown until a compiled function runs."""
    return is_traced(value) and qml.math.is_abstract(value)


@contextmanager
def eagerly() -> Iterator[None]:
    """A context in which `jax.jit` traces only what depends on its arguments."""
    if "jax" not in sys.modules:
        yield
        return
    import jax.ad_checkpoint

    # Compiled code traces even this identity. Arithmetic would start JAX's backend for all users.
    is_compiled = isinstance(jax.ad_checkpoint.checkpoint_name(0.0, ""), jax.core.Tracer)
    with ExitStack() as stack:
        if is_compiled:
            stack.enter_context(jax.ensure_compile_time_eval())
            stack.enter_context(jax.disable_jit())
        yield


def is_mapped(value: Tensor) -> bool:
    """Whether `jax.vmap` maps over this value. PennyLane takes no batch of parameters beside it."""
    while hasattr(value, "primal"):
        value = value.primal
    return hasattr(value, "batch_dim")


def is_numpy(value: Tensor) -> bool:
    """Whether this is a plain number or NumPy array, of no framework."""
    return type(value) is np.ndarray or isinstance(value, (float, int, complex, np.generic))


def is_complex(value: Tensor) -> bool:
    """Whether this number or array has a complex type, whatever its value."""
    return "complex" in str(getattr(value, "dtype", type(value)))


def is_boolean(value: Tensor) -> bool:
    """Whether this is an array of bits, which JAX can trace but not differentiate."""
    return "bool" in str(getattr(value, "dtype", ""))


def concrete(value: Tensor, what: str = "A value") -> Tensor:
    """The plain NumPy or SciPy form of a value. `what` names it if it has none yet."""
    if issparse(value):
        return value
    if isinstance(value, (float, int, complex, np.ndarray)) or isbox(value):
        return np.asarray(getval(value))
    if is_abstract(value):
        raise ValueError(
            f"{what} is needed to choose the shifts, but has no value yet under jax.jit or "
            "jax.vmap. Make it a NumPy constant, or differentiate without them."
        )
    if is_torch(value):
        return value.detach().cpu().resolve_conj().numpy()
    return np.asarray(value.to_concrete_value() if is_traced(value) else value)


def plain(value: Tensor) -> Tensor:
    """The same as `concrete`, but a scalar becomes a Python number.

    PennyLane's cache tells 0.4 from `array(0.4)`.
    """
    array = concrete(value)
    return array if issparse(array) or array.ndim else array.item()


def scalar(value: Tensor, what: str) -> complex:
    """The number that a value holds. It may be an array of one, as a slice gives."""
    if isinstance(value, (float, int, complex)):
        return value
    if (array := concrete(value, what)).size != 1:
        raise ValueError(f"{what} must be one number, but has the shape {array.shape}.")
    return array.item()


def typical(factor: Tensor) -> float:
    """A factor as a plain number. It counts as 1 if it is unknown, or if it is zero at present."""
    return 1.0 if is_abstract(factor) else float(scalar(factor, "A coefficient").real) or 1.0


def is_constant_zero(value: Tensor) -> bool:
    """Whether all entries are exactly zero, and no derivative is being taken of them."""
    return not is_traced(value) and is_readable(value) and not concrete(value).any()


def is_readable(value: Tensor) -> bool:
    """Whether the entries of an array can be read. Under torch's `vmap` they cannot."""
    try:
        concrete(value)
    except RuntimeError:
        return False
    return True


def ended_trace(values: Sequence[Tensor]) -> Tensor | None:
    """A zero that is boxed by the autograd trace whose backward pass is running.

    It is None unless another trace is still open. PennyLane strips one box from each gradient, and
    assumes that the box belongs to the trace that has ended.
    """
    with trace_stack.new_trace() as next_trace:
        ended = [x for x in values if isbox(x) and x._trace >= next_trace > 0]
    top = max(ended, key=lambda x: x._trace, default=None)
    return None if top is None else new_box(np.float64(0), top._trace, type(top._node).new_root())


def without_ended_traces(value: Tensor) -> Tensor:
    """The value without the boxes of autograd's ended traces, which would hide the open ones."""
    with trace_stack.new_trace() as next_trace:
        while isbox(value) and value._trace >= next_trace:
            value = value._value
    return value


def detached(value: Tensor) -> Tensor:
    """The same value in the same framework, with no derivative flowing through it."""
    return getval(value) if isbox(value) else qml.math.detach(value)


def widened(value: Tensor) -> Tensor:
    """The value in double precision, which long shifts need, and still traced if it was."""
    if isinstance(value, float):
        return float(value)
    if not is_traced(value):
        array = concrete(value).real.astype(float)
        return array if array.ndim else float(array)
    if is_torch(value):
        return value.cpu().double()  # Apple's MPS has no double precision
    if qml.math.get_interface(value) == "jax":
        import jax

        return value.astype(jax.dtypes.canonicalize_dtype(float))
    return (
        without_ended_traces(value)
        if np.asarray(getval(value)).dtype == float
        else without_ended_traces(value).astype(float)
    )


def alike(*values: Tensor) -> list[Tensor]:
    """The values in double precision, and in the framework that follows any of them."""
    model = widened(next(filter(is_traced, values), np.zeros(1)))
    return [widened(x) if is_traced(x) else as_input(concrete(x), model) for x in values]


def like(array: Tensor, tensor: Tensor) -> Tensor:
    """A NumPy array in a form that can be multiplied with `tensor`."""
    if is_torch(tensor):
        return qml.math.convert_like(array, tensor)
    return array


def as_input(array: Tensor, x: Tensor) -> Tensor:
    """An array in the framework and the precision of `x`."""
    interface = qml.math.get_interface(x)
    if interface == "torch":
        import torch

        return torch.as_tensor(array).to(x)
    if interface == "jax":
        import jax

        return jax.numpy.asarray(array, x.dtype)
    array = array if isbox(array) else np.asarray(array)
    return array if array.dtype == x.dtype else array.astype(x.dtype)
