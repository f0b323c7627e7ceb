"""What the package asks of autograd, torch and JAX. The last two load only when met."""

import warnings
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import autograd
import numpy as np
import pennylane as qml
from autograd.tracer import getval, isbox, new_box, trace_stack
from scipy.sparse import issparse

Tensor = Any
Function = Callable[[Tensor], Tensor]

# With more inputs than this, it pays to test first whether a Jacobian has one entry in each row.
PROBED_FROM = 16


def is_traced(value: Any) -> bool:
    """Whether a framework is following this value, to differentiate or to compile it."""
    if isinstance(value, (float, int, complex, np.ndarray)):
        return False
    if isbox(value):
        return _open_traces(value) > 0
    if qml.math.get_interface(value) == "torch":
        import torch

        return bool(value.requires_grad and torch.is_grad_enabled())
    return is_trainable(value)


def _open_traces(value: Any) -> int:
    """How many autograd traces follow a value. In a backward pass, its own trace has ended."""
    with trace_stack.new_trace() as next_trace:
        count = 0
        while isbox(value):
            count, value = count + (value._trace < next_trace), value._value
    return count


def is_trainable(value: Any) -> bool:
    """Whether PennyLane counts this value as trainable."""
    if isinstance(value, (float, int, complex)):
        return False
    interface = qml.math.get_interface(value)
    return interface in ("autograd", "torch", "jax") and qml.math.requires_grad(value, interface)


def is_abstract(value: Any) -> bool:
    """Whether this value is unknown until a compiled function runs."""
    return is_traced(value) and qml.math.is_abstract(value)


def is_numpy(value: Any) -> bool:
    """Whether this is a plain number or NumPy array, of no framework."""
    return type(value) is np.ndarray or isinstance(value, (float, int, complex, np.generic))


def is_complex(value: Any) -> bool:
    """Whether this number or array has a complex type, whatever its value."""
    return "complex" in str(getattr(value, "dtype", type(value)))


def concrete(value: Any, what: str = "A value") -> Any:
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
    if qml.math.get_interface(value) == "torch":
        return value.detach().cpu().resolve_conj().numpy()
    return np.asarray(value.to_concrete_value() if is_traced(value) else value)


def plain(value: Any) -> Any:
    """`concrete`, with scalars as Python's: PennyLane's cache tells 0.4 from `array(0.4)`."""
    array = concrete(value)
    return array if issparse(array) or array.ndim else array.item()


def ended_trace(values: Sequence[Any]) -> Tensor | None:
    """A zero of the autograd trace whose backward pass is running, if another trace is open.

    PennyLane strips one box from each gradient, and takes it to be of the trace that has ended.
    """
    with trace_stack.new_trace() as next_trace:
        ended = [x for x in values if isbox(x) and x._trace >= next_trace > 0]
    top = max(ended, key=lambda x: x._trace, default=None)
    return None if top is None else new_box(np.float64(0), top._trace, type(top._node).new_root())


def detached(value: Tensor) -> Tensor:
    """The same value in the same framework, with no derivative flowing through it."""
    return getval(value) if isbox(value) else qml.math.detach(value)


def widened(value: Tensor) -> Tensor:
    """The value in double precision, which long shifts need, and still traced if it was."""
    if not is_traced(value):
        array = concrete(value).astype(float)
        return array if array.ndim else float(array)
    if qml.math.get_interface(value) == "torch":
        return value.double()
    if qml.math.get_interface(value) == "jax":
        import jax

        return value.astype(jax.dtypes.canonicalize_dtype(float))
    return value if np.asarray(getval(value)).dtype == float else value.astype(float)


def like(array: Any, tensor: Tensor) -> Tensor:
    """A NumPy array in a form that can be multiplied with `tensor`."""
    if tensor is not None and qml.math.get_interface(tensor) == "torch":
        return qml.math.convert_like(array, tensor)
    return array


def as_input(array: Any, x: Tensor) -> Tensor:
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


def bare(items: Sequence[Any]) -> Any:
    """A tuple of the items, or the only one, as PennyLane drops every level of length 1."""
    return items[0] if len(items) == 1 else tuple(items)


def tree_map(function: Callable[..., Any], *trees: Any) -> Any:
    """Apply a function to the matching leaves of nested tuples and lists."""
    if isinstance(getval(trees[0]), (tuple, list)):  # autograd boxes whole tuples
        return tuple(tree_map(function, *items) for items in zip(*trees, strict=True))
    return function(*trees)


def vjp(function: Function, x: Tensor) -> tuple[Tensor, Function]:
    """`function(x)` and its transposed Jacobian. Both can be differentiated again."""
    interface = qml.math.get_interface(x)
    if interface == "jax":
        import jax

        y, pull = jax.vjp(function, x)
        return y, lambda cotangent: pull(cotangent)[0]
    if interface == "torch":
        return _torch_vjp(function, x)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Output seems independent of input")
        pull, y = autograd.make_vjp(function)(x)
    return y, pull


def _torch_vjp(function: Function, x: Tensor) -> tuple[Tensor, Function]:
    import torch

    with torch.enable_grad():
        leaf = x.clone() if x.requires_grad else x.detach().requires_grad_()
        y = function(leaf)

    def pull(cotangent: Tensor) -> Tensor:
        if not y.requires_grad:
            return torch.zeros_like(leaf)
        (gradient,) = torch.autograd.grad(y, leaf, cotangent, create_graph=True, allow_unused=True)
        return torch.zeros_like(leaf) if gradient is None else gradient

    return (y if x.requires_grad or _has_other_leaf(y, leaf) else y.detach()), pull


def _has_other_leaf(y: Tensor, leaf: Tensor) -> bool:
    """Whether torch computed `y` from a trainable tensor other than `leaf`."""
    stack, seen = [y.grad_fn], {None}
    while stack:
        if (node := stack.pop()) not in seen:
            if getattr(node, "variable", leaf) is not leaf:
                return True
            seen.add(node)
            stack += [parent for parent, _ in node.next_functions]
    return False


def transposed(pull: Function, y: Tensor) -> Function:
    """The Jacobian-vector product, from the vector-Jacobian product `pull` at the output `y`."""
    return vjp(pull, as_input(np.zeros(y.shape), y))[1]


def jacobian(function: Function, x: Tensor) -> tuple[Tensor, Tensor]:
    """`function(x)` and its Jacobian, for vectors in and out, in as few passes as possible."""
    y, pull = vjp(function, x)
    if len(y) == 0:
        return y, as_input(np.zeros((0, len(x))), x)
    if (
        len(x) > PROBED_FROM
        and not is_traced(y)
        and (found := _if_selection(pull, y, x)) is not None
    ):
        return y, as_input(found, x)
    if len(y) <= len(x):
        return y, _on_unit_vectors(pull, y)
    return y, qml.math.transpose(_on_unit_vectors(transposed(pull, y), x))


def _if_selection(pull: Function, y: Tensor, x: Tensor) -> Any:
    """The Jacobian from three passes, if each output depends on at most one input."""
    push, size = transposed(pull, y), len(x)
    directions = np.ones(size), np.arange(size), np.random.default_rng(0).uniform(1, 2, size)
    slopes, scaled, check = (concrete(push(as_input(own, x))) for own in directions)
    columns = np.nan_to_num(scaled / np.where(slopes, slopes, 1)).round().clip(0, size - 1)
    found = np.zeros((len(y), size))
    found[np.arange(len(y)), columns.astype(int)] = slopes
    rounding = 16 * np.finfo(check.dtype).eps
    return found if np.allclose(found @ directions[2], check, rtol=rounding, atol=0) else None


def _on_unit_vectors(linear: Function, vector: Tensor) -> Tensor:
    units = as_input(np.eye(len(vector)), vector)
    if qml.math.get_interface(vector) == "jax":
        import jax

        return jax.vmap(linear)(units)
    return qml.math.stack([linear(unit) for unit in units])


def batched_jvp(jacobian: Any, tangents: Sequence[Tensor], measurements: int) -> Any:
    """Jacobian · tangents for a batched tape, where entry b of a parameter moves only result b."""

    def product(own: Any) -> Tensor:
        pairs = zip(own if len(tangents) > 1 else [own], tangents, strict=True)
        return sum(d * t.reshape(t.shape + (1,) * (d.ndim - t.ndim)) for d, t in pairs)

    return tuple(map(product, jacobian)) if measurements > 1 else product(jacobian)


def tripwire(values: list[Tensor], order: int, message: str) -> Tensor:
    """A zero whose derivatives in `values` are zero up to `order`, and past it raise `message`.

    Adding it to a result turns a derivative that would be silently wrong into an error.
    """
    total = sum(qml.math.sum(qml.math.real(value)) for value in values)
    return _tripwire(qml.math.get_interface(total))(total, order, message)


@cache
def _tripwire(interface: str) -> Callable[[Tensor, int, str], Tensor]:
    def slope(x: Tensor, order: int, message: str) -> Tensor:
        if order == 0:
            raise ValueError(message)
        return _tripwire(interface)(x, order - 1, message)

    if interface == "jax":
        import jax

        zero = jax.custom_jvp(lambda x, *_: jax.numpy.zeros_like(x), nondiff_argnums=(1, 2))
        zero.defjvp(lambda *a: (zero(*a[2], *a[:2]), a[3][0] * slope(*a[2], *a[:2])))
        return zero
    if interface == "torch":
        import torch

        class Zero(torch.autograd.Function):
            @staticmethod
            def forward(x: Tensor, *_: Any) -> Tensor:
                return torch.zeros_like(x)

            @staticmethod
            def setup_context(context: Any, inputs: tuple[Any, ...], _: Tensor) -> None:
                context.inputs = inputs

            @staticmethod
            def backward(context: Any, cotangent: Tensor) -> tuple[Any, ...]:
                return cotangent * slope(*context.inputs), None, None

        return Zero.apply
    zero = autograd.extend.primitive(lambda x, *_: np.zeros_like(x))
    autograd.extend.defvjp(zero, lambda _, *inputs: lambda cotangent: cotangent * slope(*inputs))
    return zero
