"""A boundary with JAX at which reverse mode hands over its cotangent, for `subsample`.

PennyLane's usual one computes the whole Jacobian first, and its other one has no forward mode. Here
the product with the Jacobian is a linear primitive, whose transpose gets the cotangent. In forward
mode, and under `jax.vmap`, it falls back on the whole Jacobian. This module needs JAX.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import numpy as np
import pennylane as qml
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from pennylane.tape import QuantumScript

from ..frameworks.trees import Result
from ..frameworks.values import Tensor, plain
from ..gates.copying.rebinding import rebound_tape
from ..options import Request
from ..tapes.blanks import blank_jacobian, blank_results
from ..tapes.derivatives import BEYOND_MAX_DIFF
from .products import Products, batch_jvp


@dataclass(eq=False)
class JaxCall:
    """The tapes of a call, whose traced parameters are given as one flat list of values.

    Attributes:
        places: the tape of each value, and its index among that tape's parameters.
        make_products: makes what serves one backward pass.
        moving: the places in that list of the values that have tangents.
    """

    tapes: Sequence[QuantumScript]
    places: list[tuple[int, int]]
    make_products: Callable[[], Products]
    request: Request
    blanks: Result
    moving: Sequence[int] = ()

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

    def product(self, values: Sequence[Tensor], tangents: Sequence[Tensor]) -> list[Tensor]:
        """The Jacobian times some tangents, as the leaves of the results."""
        self.request.warn_of_idle_subsample("forward mode and jax.vmap give no single cotangent")
        by_tape: dict[int, list[Tensor]] = defaultdict(list)
        for index, tangent in zip(self.moving, tangents, strict=True):
            by_tape[self.places[index][0]].append(tangent)

        def jacobians(values: Sequence[Tensor]) -> Result:
            tapes = self.at(values)
            return self.make_products().compute_jacobian([tapes[number] for number in by_tape])

        blanks = [blank_jacobian(self.blanks[number], len(by_tape[number])) for number in by_tape]
        products = list(jax.tree.map(jax.numpy.zeros_like, self.blanks))
        for number, jacobian in zip(by_tape, _outside(jacobians, blanks, values), strict=True):
            products[number] = batch_jvp(self.tapes[number], jacobian, by_tape[number])
        return list(jax.tree.leaves(products))

    def transposed(self, values: Sequence[Tensor], cotangents: Sequence[Tensor]) -> list[Tensor]:
        """The cotangent of each moving value, from those of the results' leaves."""

        def products(values: Sequence[Tensor], cotangents: Sequence[Tensor]) -> list[Tensor]:
            dy = jax.tree.unflatten(jax.tree.structure(self.blanks), map(np.asarray, cotangents))
            of_tapes = self.make_products().compute_vjp(self.at(values), dy)
            return [product for of_tape in of_tapes for product in of_tape]

        return list(_outside(products, [values[k] for k in self.moving], values, cotangents))


def execute_with_cotangents(
    tapes: Sequence[QuantumScript],
    make_products: Callable[[], Products],
    request: Request,
    device: qml.devices.Device,
) -> Sequence[Result]:
    """The results of a forward pass."""
    places = [(k, index) for k, tape in enumerate(tapes) for index in tape.trainable_params]
    blanks = jax.tree.map(jax.numpy.asarray, blank_results(tapes, device))
    call = JaxCall(tapes, places, make_products, request, blanks)

    @jax.custom_jvp
    def results(*values: Tensor) -> Result:
        return _outside(lambda at: make_products().evaluate(call.at(at), ())[0], blanks, values)

    @partial(results.defjvp, symbolic_zeros=True)
    def _(values: Sequence[Tensor], tangents: Sequence[Tensor]) -> tuple[Result, Result]:
        moving = [k for k, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]
        given = [tangents[k] for k in moving]
        leaves = JACOBIAN_PRODUCT.bind(*values, *given, call=replace(call, moving=moving))
        return results(*values), jax.tree.unflatten(jax.tree.structure(blanks), leaves)

    return tuple(results(*(value for tape in tapes for value in tape.get_parameters())))


def _outside(function: Callable[..., Result], models: Result, *arguments: Any) -> Result:
    """A function of plain arrays, whose results are shaped as `models`. Only tracers need JAX."""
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


def _product(*arguments: Tensor, call: JaxCall) -> list[Tensor]:
    count = len(call.places)
    products = call.product(arguments[:count], arguments[count:])
    pairs = zip(products, jax.tree.leaves(call.blanks), strict=True)
    return [product.astype(blank.dtype) for product, blank in pairs]


def _shapes(*_: Any, call: JaxCall) -> list[Any]:
    return [jax.core.ShapedArray(leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(call.blanks)]


def _batched(arguments: Sequence[Tensor], axes: Any, *, call: JaxCall) -> tuple[Any, list[int]]:
    products = jax.vmap(partial(_product, call=call), tuple(axes))(*arguments)
    return products, [0] * len(products)


def _transposed(cotangents: Sequence[Tensor], *arguments: Tensor, call: JaxCall) -> list[Any]:
    values = list(arguments[: len(call.places)])
    cotangents = list(map(ad.instantiate_zeros, cotangents))
    if not _has_tracer([values, cotangents]):
        return [None] * len(values) + call.transposed(values, cotangents)

    def exact(values: list[Tensor], cotangents: list[Tensor]) -> list[Tensor]:
        moving = [values[k] for k in call.moving]
        return list(jax.vjp(partial(_product, *values, call=call), *moving)[1](cotangents))

    drawn = custom_vmap(call.transposed)

    @drawn.def_vmap
    def _(size: int, is_batched: Any, *arguments: Any) -> tuple[list[Tensor], list[bool]]:
        if size == 1:  # the Jacobian of one number
            single = jax.tree.map(lambda x, has: x[0] if has else x, arguments, tuple(is_batched))
            return [product[None] for product in drawn(*single)], [True] * len(call.moving)
        axes = jax.tree.map(lambda has_axis: 0 if has_axis else None, tuple(is_batched))
        return jax.vmap(exact, axes, axis_size=size)(*arguments), [True] * len(call.moving)

    return [None] * len(values) + drawn(values, cotangents)


def _refused(*_: Any, **__: Any) -> None:
    raise ValueError(BEYOND_MAX_DIFF)


JACOBIAN_PRODUCT = Primitive("epsr_jacobian_product")
JACOBIAN_PRODUCT.multiple_results = True
JACOBIAN_PRODUCT.def_impl(_product)
JACOBIAN_PRODUCT.def_abstract_eval(_shapes)
mlir.register_lowering(JACOBIAN_PRODUCT, mlir.lower_fun(_product, multiple_results=True))
batching.primitive_batchers[JACOBIAN_PRODUCT] = _batched
ad.primitive_transposes[JACOBIAN_PRODUCT] = _transposed
ad.primitive_jvps[JACOBIAN_PRODUCT] = _refused
