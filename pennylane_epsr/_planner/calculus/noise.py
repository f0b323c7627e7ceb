"""How much each output's noise counts, and how noisy parameter-shift would be."""

import math
from typing import NamedTuple

import numpy as np

from pennylane_epsr._bridge.frameworks.values import typical
from pennylane_epsr._rules.checks import Floats

from .expansion import Expansion
from .needs import Quantity


class NoiseWeights(NamedTuple):
    """What the shots of a demand are weighed by. Variances are the model's, at one shot.

    Attributes:
        importances: the size of the factor on each output, in the derivatives that the user gets.
        baseline_variances: that of each quantity under parameter-shift.
        baseline_circuits: the number of parameter-shift's circuits.
        baseline_total: its summed variance, with that of the derivatives that are known to be zero.
    """

    importances: Floats
    baseline_variances: Floats
    baseline_circuits: int
    baseline_total: float


def noise_weights(expansion: Expansion, sizes: Floats, is_linear: bool) -> NoiseWeights:
    """The noise weights of an expansion whose observables have factors of these sizes."""
    needs = expansion.needs
    norms = np.array([math.hypot(*own.weights) for own in expansion.demand.observables])
    supports = _support_scales(expansion, norms * sizes, is_linear)
    noise = float(np.sum((norms * sizes) ** 2))
    importances = np.zeros(len(expansion.demand.outputs))
    for (quantity, observable), uses in expansion.uses.items():
        for factor, output in uses:
            importances[output] = abs(typical(factor)) * supports.get(quantity, sizes[observable])

    def noise_of(quantity: Quantity) -> float:
        if quantity not in supports:
            return noise
        return float(np.sum((norms[list(needs[quantity].observables)] * supports[quantity]) ** 2))

    theirs = expansion.baseline.variances
    variances = np.array([noise_of(quantity) * theirs[quantity.entry] for quantity in needs])
    zeros = sum(theirs[own] for own in expansion.entries if Quantity(0, own) not in needs)
    total = variances.sum() + (noise * zeros if expansion.parameter_jets.order == 1 else 0)
    return NoiseWeights(importances, variances, expansion.baseline.circuits, float(total))


def _support_scales(expansion: Expansion, sizes: Floats, is_linear: bool) -> dict[Quantity, float]:
    """The weight of each quantity that is not itself a wanted derivative.

    A mean in a variance or a quotient multiplies the wanted derivatives. Its weight depends on
    results that are not known yet, so such quantities get half of the wanted ones' joint size.
    """
    needs, wanted = expansion.needs, {Quantity(0, entry) for entry in expansion.entries if entry}
    support = [quantity for quantity in needs if quantity not in wanted]
    if is_linear or not support:
        return dict.fromkeys(support, 1.0)

    def size(quantity: Quantity) -> float:
        stencils, observables = needs[quantity]
        rule = sum(abs(typical(s.factor) * c) for s in stencils for c in s.stencil.points.values())
        return rule * math.hypot(*sizes[list(observables)])

    joint = math.hypot(*(size(own) for own in wanted if own in needs)) or 1.0
    return {own: joint / (2 * math.sqrt(len(support)) * (size(own) or 1.0)) for own in support}
