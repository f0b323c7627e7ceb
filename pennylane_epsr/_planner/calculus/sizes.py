"""How large the factor on each observable is, in the measurements that the user gets."""

import math
from typing import NamedTuple

import numpy as np

from pennylane_epsr._rules.checks import Floats

from ..records.measurements import Formulas


class CoefficientSizes(NamedTuple):
    """The present sizes of the observables' trainable coefficients. Any other counts as 1.

    Attributes:
        of_parameters: those that are parameters of the tape, each after its index.
        of_measurements: those that the framework will multiply each measurement with.
    """

    of_parameters: tuple[tuple[int, float], ...] = ()
    of_measurements: tuple[float, ...] = ()


UNIT_SIZES = CoefficientSizes()


# Sizes are squared. Beyond this one, or its inverse, they are given in units of the largest.
LARGEST_SIZE = 1e30


class Scales(NamedTuple):
    """The size of the factor on each observable's derivative is unit · its entry in `sizes`.

    `are_addends` says that the framework adds the measurements up, as the terms of a sum.
    """

    sizes: Floats
    unit: float
    are_addends: bool


def scales(formulas: Formulas, coefficients: CoefficientSizes = UNIT_SIZES) -> Scales:
    """How much each observable counts."""
    observables, size_of = formulas.observables, dict(coefficients.of_parameters)
    sizes = np.ones(len(observables))
    for part in formulas.parts():
        sizes[part.observable] = math.prod(
            (size_of.get(k, 1) for k in part.monomial), start=part.unit
        )
    for formula, coefficient in zip(formulas.each, coefficients.of_measurements, strict=False):
        sizes[[part.observable for part in formula.mean]] *= coefficient
    for formula in formulas.each:
        if formula.square is not None:  # the factor is 2⟨O⟩, which is not known yet
            means = [part.observable for part in formula.mean]
            size = math.hypot(*(sizes[k] * w for k in means for w in observables[k].noises))
            sizes[means] *= size or 1.0
    if formulas.kept:  # the factor on the kept share is each result, which is not known yet
        kept = [part.observable for part in formulas.kept]
        others = (k for k in range(len(observables)) if k not in kept)
        size = math.hypot(*(sizes[k] * w for k in others for w in observables[k].noises))
        sizes[kept] *= size or 1.0
    unit = float(sizes.max(initial=0.0)) or 1.0
    if 1 / LARGEST_SIZE < unit < LARGEST_SIZE:
        unit = 1.0
    return Scales(
        np.maximum(sizes / unit, LARGEST_SIZE**-2), unit, bool(coefficients.of_measurements)
    )


def term_squares(formulas: Formulas) -> Floats:
    """The squared weight of each term, over all observables."""
    squares = np.zeros(len(formulas.terms))
    for observable, scale in zip(formulas.observables, scales(formulas).sizes, strict=True):
        squares[list(observable.terms)] += (scale * np.array(observable.noises)) ** 2
    return squares
