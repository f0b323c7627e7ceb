"""The random generator for a draw."""

import zlib
from collections.abc import Callable, Iterable

import numpy as np
from scipy.sparse import issparse

from pennylane_epsr._frameworks.values import Tensor, concrete

from .call import Call


def generator_for(call: Call, values: Callable[[], Iterable[Tensor]]) -> np.random.Generator:
    """That of `seed`, or else of the device.

    An integer is mixed with the `values`, so that no two steps and no two samples share a draw.
    """
    seed = call.target.seed if call.options.seed is None else call.options.seed
    if not isinstance(seed, int):
        return np.random.default_rng(seed)
    checksum = 0
    for value in map(concrete, values()):
        checksum = zlib.crc32((value.data if issparse(value) else value).tobytes(), checksum)
    return np.random.default_rng([seed, checksum])


def with_fixed_seed(call: Call) -> Call:
    """The call, with a seed under which equal tapes get equal draws."""
    if isinstance(call.options.seed, int):
        return call
    return call.with_options(seed=int(generator_for(call, tuple).integers(2**32)))
