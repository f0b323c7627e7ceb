"""How large the factor on each observable is, in the measurements that the user gets."""

import math
from collections.abc import Sequence

import numpy as np

from pennylane_epsr._bridge.frameworks.values import Tensor, typical
from pennylane_epsr._rules.checks import Floats

from .formulas import Formulas


def scales(
    formulas: Formulas, values: Sequence[Tensor] = (), coefficients: Sequence[float] = ()
) -> Floats:
    """The size of the factor on each observable's derivative.

    Args:
        formulas: the measurements.
        values: the tape's parameters. Without them, each trainable coefficient counts as 1.
        coefficients: what the framework will multiply each measurement with.
    """
    observables = formulas.catalogue.observables
    sizes = np.ones(len(observables))
    for part in formulas.parts() if values else ():
        sizes[part.observable] = math.prod(abs(typical(values[i])) for i in part.monomial)
    for formula, coefficient in zip(formulas.each, coefficients, strict=False):
        sizes[[part.observable for part in formula.mean]] *= coefficient
    for formula in formulas.each:
        if formula.square is not None:  # the factor is 2⟨O⟩, which is not known yet
            means = [part.observable for part in formula.mean]
            size = math.hypot(*(sizes[k] * w for k in means for w in observables[k].weights))
            sizes[means] *= size or 1.0
    return sizes


def term_squares(formulas: Formulas) -> Floats:
    """The squared weight of each term, over all observables."""
    total = np.zeros(len(formulas.catalogue.terms))
    for observable, scale in zip(formulas.catalogue.observables, scales(formulas), strict=True):
        total[list(observable.terms)] += (scale * np.array(observable.weights)) ** 2
    return total
