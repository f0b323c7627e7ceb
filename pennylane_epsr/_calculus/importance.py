"""How much each observable's noise counts in the derivatives that the user gets."""

import math

import numpy as np

from .._circuit.circuit import Circuit
from .._rules.inputs import Floats
from .chain import typical
from .needs import Group, Need
from .readout import Readout


def scales(readout: Readout, circuit: Circuit) -> Floats:
    """The size of the factor on each observable's derivative."""
    observables = readout.catalogue.observables
    sizes = np.ones(len(observables))
    for part in readout.parts():
        sizes[part.observable] = math.prod(abs(typical(circuit.values[i])) for i in part.monomial)
    for formula, weight in zip(readout.formulas, readout.weights or (), strict=False):
        sizes[[part.observable for part in formula.mean]] *= weight
    for formula in readout.formulas:
        if formula.square is not None:  # the factor is 2⟨O⟩, which is not known yet
            means = [part.observable for part in formula.mean]
            size = math.hypot(*(sizes[k] * w for k in means for w in observables[k].weights))
            sizes[means] *= size or 1.0
    return sizes


def squares(readout: Readout, sizes: Floats) -> Floats:
    """The squared weight of each term, over all observables."""
    total = np.zeros(len(readout.catalogue.terms))
    for observable, scale in zip(readout.catalogue.observables, sizes, strict=True):
        total[list(observable.terms)] += (scale * np.array(observable.weights)) ** 2
    return total


def support_scales(
    needs: dict[Group, Need], wanted: set[Group], sizes: Floats, is_linear: bool
) -> dict[Group, float]:
    """The weight of each group that is not itself a wanted derivative.

    A mean in a variance or a quotient multiplies the wanted derivatives. Its weight depends on
    results that are not known yet, so such groups get half of the wanted ones' joint size.
    """
    support = [group for group in needs if group not in wanted]
    if is_linear or not support:
        return dict.fromkeys(support, 1.0)

    def size(group: Group) -> float:
        need = needs[group]
        rule = sum(
            abs(typical(f) * c) for f, stencil in need.stencils for c in stencil.points.values()
        )
        return rule * math.hypot(*sizes[list(need.observables)])

    joint = math.hypot(*(size(group) for group in wanted if group in needs)) or 1.0
    return {
        group: joint / (2 * math.sqrt(len(support)) * (size(group) or 1.0)) for group in support
    }
