"""The random generator for a draw."""

import zlib
from collections.abc import Callable, Iterable

import numpy as np
from scipy.sparse import issparse

from ..frameworks.values import Tensor, concrete
from ..options import Request


def generator_for(request: Request, values: Callable[[], Iterable[Tensor]]) -> np.random.Generator:
    """That of `seed`, or else of the device.

    An integer is mixed with the `values`, so that no two steps and no two samples share a draw.
    """
    seed = request.target.seed if request.options.seed is None else request.options.seed
    if not isinstance(seed, int):
        return np.random.default_rng(seed)
    checksum = 0
    for value in map(concrete, values()):
        checksum = zlib.crc32((value.data if issparse(value) else value).tobytes(), checksum)
    return np.random.default_rng([seed, checksum])
