"""A boundary with JAX at which reverse mode hands over its cotangent, for `subsample`.

PennyLane's usual one computes the whole Jacobian first, and its other one has no forward mode. Here
the product with the Jacobian is a linear primitive, whose transpose gets the cotangent. In forward
mode, and under `jax.vmap`, it falls back on the whole Jacobian. This module needs JAX.
"""

import weakref
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np
import pennylane as qml
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from pennylane.tape import QuantumScript

from pennylane_epsr._frameworks.trees import Result, Tapes
from pennylane_epsr._frameworks.values import Tensor, plain
from pennylane_epsr._gates.copying.rebinding import rebound_tape
from pennylane_epsr._tapes.blanks import blank_jacobian, blank_results

from .backward import BUDGET_IS_SPENT
from .derivatives import BEYOND_MAX_DIFF
from .products import Products, batch_jvp


@dataclass(eq=False)
class JaxForward:
    """The tapes of a call, whose traced parameters are given as one flat list of values.

    Attributes:
        places: the tape of each value, and its index among that tape's parameters.
        template: products that are never used themselves. Each backward pass gets a fresh copy.
        moving: the places in that list of the values that have tangents.
        pulled_at: the tracer at which a cotangent was last pulled back, under `jax.jit`.
        concrete_tapes: the tapes at the values of a forward pass outside `jax.jit`.
    """

    tapes: Sequence[QuantumScript]
    places: list[tuple[int, int]]
    template: Products
    blanks: Result
    moving: Sequence[int] = ()
    pulled_at: Callable[[], Tensor] | None = field(default=None, init=False)
    concrete_tapes: Sequence[QuantumScript] = field(default=(), init=False)

    @cached_property
    def products(self) -> Products:
        """The products for all cotangents of a forward pass outside `jax.jit`."""
        return self.template.fresh()

    def at(self, values: Sequence[Tensor]) -> tuple[QuantumScript, ...]:
        """The tapes at these values."""
        tapes = []
        for number, tape in enumerate(self.tapes):
            held = [k for k, (owner, _) in enumerate(self.places) if owner == number]
            tape = tape.copy(trainable_params=[self.places[k][1] for k in held])
            tape = rebound_tape(tape, [plain(values[k]) for k in held])
            tape.trainable_params = [self.places[k][1] for k in held if k in self.moving]
            tapes.append(tape)
        return tuple(tapes)

    def __call__(self, values: Sequence[Tensor], tangents: Sequence[Tensor]) -> list[Tensor]:
        """The Jacobian times some tangents, as the leaves of the results.

        JAX's caches hold a primitive's settings weakly only if they are callable. Any other object
        would keep the tapes of every training step alive.
        """
        self.template.backward.call.warn_of_idle_subsample(
            "forward mode, jax.vmap and the rows of a Jacobian give no single cotangent"
        )
        is_compiled = _has_tracer(values)
        by_tape: dict[int, list[Tensor]] = defaultdict(list)
        for index, tangent in zip(self.moving, tangents, strict=True):
            by_tape[self.places[index][0]].append(tangent)

        def jacobians(values: Sequence[Tensor]) -> Result:
            products, tapes = self._backward_pass(values, is_compiled)
            return products.compute_jacobian([tapes[number] for number in by_tape])

        blanks = [blank_jacobian(self.blanks[number], len(by_tape[number])) for number in by_tape]
        products = list(jax.tree.map(jax.numpy.zeros_like, self.blanks))
        for number, jacobian in zip(by_tape, _outside(jacobians, blanks, values), strict=True):
            products[number] = batch_jvp(self.tapes[number], jacobian, by_tape[number])
        return list(jax.tree.leaves(products))

    def transposed(self, values: Sequence[Tensor], cotangents: Sequence[Tensor]) -> list[Tensor]:
        """The cotangent of each moving value, from those of the results' leaves."""
        is_compiled = _has_tracer([values, cotangents])

        def products(values: Sequence[Tensor], cotangents: Sequence[Tensor]) -> list[Tensor]:
            dy = jax.tree.unflatten(jax.tree.structure(self.blanks), map(np.asarray, cotangents))
            of_pass, tapes = self._backward_pass(values, is_compiled)
            of_tapes = of_pass.compute_vjp(tapes, dy)
            return [product for of_tape in of_tapes for product in of_tape]

        return list(_outside(products, [values[k] for k in self.moving], values, cotangents))

    def _backward_pass(self, values: Sequence[Tensor], is_compiled: bool) -> tuple[Products, Tapes]:
        """The products and the tapes. Each run of compiled code is a forward pass of its own."""
        if is_compiled:
            return self.template.fresh(), self.at(values)
        self.concrete_tapes = self.concrete_tapes or self.at(values)
        return self.products, self.concrete_tapes


def execute_with_cotangents(
    tapes: Sequence[QuantumScript],
    products: Products,
    device: qml.devices.Device,
) -> Sequence[Result]:
    """The results of a forward pass."""
    places = [(k, index) for k, tape in enumerate(tapes) for index in tape.trainable_params]
    blanks = jax.tree.map(jax.numpy.asarray, blank_results(tapes, device))
    forward = JaxForward(tapes, places, products, blanks)

    @jax.custom_jvp
    def results(*values: Tensor) -> Result:
        return _outside(lambda at: products.backward.results(forward.at(at)), blanks, values)

    @partial(results.defjvp, symbolic_zeros=True)
    def _(values: Sequence[Tensor], tangents: Sequence[Tensor]) -> tuple[Result, Result]:
        moving = [k for k, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]
        given = [tangents[k] for k in moving]
        leaves = JACOBIAN_PRODUCT.bind(*values, *given, forward=replace(forward, moving=moving))
        return results(*values), jax.tree.unflatten(jax.tree.structure(blanks), leaves)

    return tuple(results(*(value for tape in tapes for value in tape.get_parameters())))


def _outside(function: Callable[..., Result], models: Result, *arguments: Any) -> Result:
    """Call a function of plain arrays, through a callback if JAX traces any argument.

    Its results get the shapes and types of `models`.
    """
    typed = [(jax.numpy.shape(x), jax.numpy.result_type(x)) for x in jax.tree.leaves(models)]

    def leaves(*arguments: Any) -> list[Tensor]:
        pairs = zip(jax.tree.leaves(function(*arguments)), typed, strict=True)
        return [np.asarray(leaf, dtype).reshape(shape) for leaf, (shape, dtype) in pairs]

    if _has_tracer(arguments):
        declared = [jax.ShapeDtypeStruct(*pair) for pair in typed]
        arrays = jax.pure_callback(leaves, declared, *arguments, vmap_method="sequential")
    else:
        arrays = list(map(jax.numpy.asarray, leaves(*arguments)))
    return jax.tree.unflatten(jax.tree.structure(models), arrays)


def _has_tracer(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def _product(*arguments: Tensor, forward: JaxForward) -> list[Tensor]:
    count = len(forward.places)
    products = forward(arguments[:count], arguments[count:])
    pairs = zip(products, jax.tree.leaves(forward.blanks), strict=True)
    return [product.astype(blank.dtype) for product, blank in pairs]


def _shapes(*_: Any, forward: JaxForward) -> list[Any]:
    return [
        jax.core.ShapedArray(leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(forward.blanks)
    ]


def _batched(
    arguments: Sequence[Tensor], axes: Any, *, forward: JaxForward
) -> tuple[Any, list[int]]:
    products = jax.vmap(partial(_product, forward=forward), tuple(axes))(*arguments)
    return products, [0] * len(products)


def _transposed(cotangents: Sequence[Tensor], *arguments: Tensor, forward: JaxForward) -> list[Any]:
    values = list(arguments[: len(forward.places)])
    cotangents = list(map(ad.instantiate_zeros, cotangents))
    unmoved = [None] * len(values)
    if tracers := list(filter(_has_tracer, values)):
        if forward.pulled_at is not None and forward.pulled_at() is tracers[0]:
            if forward.template.backward.call.options.budget:
                raise ValueError(BUDGET_IS_SPENT)
            return unmoved + _pulled_in_full(*values, *cotangents, forward=forward)
        forward.pulled_at = weakref.ref(tracers[0])
    return unmoved + COTANGENT_PRODUCT.bind(*values, *cotangents, forward=forward)


def _pulled(*arguments: Tensor, forward: JaxForward) -> list[Tensor]:
    count = len(forward.places)
    return forward.transposed(arguments[:count], arguments[count:])


def _pulled_in_full(*arguments: Tensor, forward: JaxForward) -> list[Tensor]:
    """The product with a cotangent that is one row of a Jacobian, and so needs all samples."""
    values, cotangents = arguments[: len(forward.places)], arguments[len(forward.places) :]
    _, pull = jax.vjp(
        partial(_product, *values, forward=forward), *(values[k] for k in forward.moving)
    )
    return list(pull(list(cotangents)))


def _pulled_shapes(*arguments: Any, forward: JaxForward) -> list[Any]:
    return [jax.core.ShapedArray(arguments[k].shape, arguments[k].dtype) for k in forward.moving]


def _pulled_batch(
    arguments: Sequence[Tensor], axes: Any, *, forward: JaxForward
) -> tuple[Any, Any]:
    pairs = list(zip(arguments, axes, strict=True))
    if all(axis is None or value.shape[axis] == 1 for value, axis in pairs):
        # The Jacobian of one number has a single cotangent.
        single = [value if axis is None else value.squeeze(axis) for value, axis in pairs]
        products = [product[None] for product in COTANGENT_PRODUCT.bind(*single, forward=forward)]
    else:
        products = jax.vmap(partial(_pulled_in_full, forward=forward), tuple(axes))(*arguments)
    return products, [0] * len(products)


def _refused(*_: Any, **__: Any) -> None:
    raise ValueError(BEYOND_MAX_DIFF)


def _primitive(name: str, function: Any, shapes: Any, batched: Any) -> Primitive:
    primitive = Primitive(name)
    primitive.multiple_results = True
    primitive.def_impl(function)
    primitive.def_abstract_eval(shapes)
    mlir.register_lowering(primitive, mlir.lower_fun(function, multiple_results=True))
    batching.primitive_batchers[primitive] = batched
    ad.primitive_jvps[primitive] = _refused
    return primitive


JACOBIAN_PRODUCT = _primitive("epsr_jacobian_product", _product, _shapes, _batched)
COTANGENT_PRODUCT = _primitive("epsr_cotangent_product", _pulled, _pulled_shapes, _pulled_batch)
ad.primitive_transposes[JACOBIAN_PRODUCT] = _transposed
