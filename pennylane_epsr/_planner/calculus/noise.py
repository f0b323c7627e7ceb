"""How much each output's noise counts, and how noisy parameter-shift would be."""

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from pennylane_epsr._rules.checks import Floats, Integers

from .expansion import Expansion
from .needs import Quantity
from .sizes import Scales

# Stands for a variance of zero, which cannot be divided by.
TINY = 1e-200


class Targets(NamedTuple):
    """What `budget="match"` compares: the entry of each output, and each entry's variance.

    An entry here is one quantity of one measurement. Its variance is parameter-shift's at one shot.
    """

    entries: Integers
    variances: Floats


class NoiseWeights(NamedTuple):
    """What the shots of a demand are weighed by. Variances are the model's, at one shot.

    Attributes:
        importances: the size of the factor on each output, in the derivatives that the user gets.
        baseline_variances: that of each quantity under parameter-shift.
        baseline_circuits: the number of parameter-shift's circuits.
        baseline_total: its summed variance, with that of the derivatives that are known to be zero.
        unit: what an importance of 1 stands for. All variances are in its square.
        targets: None if parameter-shift has no rule to compare with.
        baseline_samplings: how often a simulator samples each of parameter-shift's circuits for
            their inner sums, and otherwise 0.
    """

    importances: Floats
    baseline_variances: Floats
    baseline_circuits: int
    baseline_total: float
    unit: float = 1.0
    targets: Targets | None = None
    baseline_samplings: int = 0

    def baseline_executions(self, groups: int) -> int:
        """The executions of parameter-shift, if the user's terms need so many bases."""
        return self.baseline_circuits * (self.baseline_samplings or groups)


def noise_weights(expansion: Expansion, scales: Scales) -> NoiseWeights:
    """The noise weights of an expansion whose observables have factors of these sizes."""
    sizes, inner_sums = scales.sizes, expansion.problem.inner_sums
    rules = expansion.rules.each
    norms = np.array(
        [math.hypot(*observable.noises) for observable in expansion.demand.observables]
    )
    supports = _support_sizes(expansion, norms, sizes)
    noise = float(np.sum((norms * sizes) ** 2))
    importances = np.zeros(len(expansion.demand.outputs))
    for (quantity, observable), uses in expansion.uses.items():
        size = supports.get(quantity, sizes)[observable]
        for use in uses:
            importances[use.output] = abs(use.factor.typical) * size

    def noise_of(quantity: Quantity) -> float:
        if quantity not in supports:
            return noise
        return float(np.sum((norms * supports[quantity])[list(rules[quantity].observables)] ** 2))

    theirs = expansion.baseline.variances
    variances = np.array([noise_of(quantity) * theirs[quantity.entry] for quantity in rules])
    zeros = sum(
        theirs[entry] for entry in expansion.problem.entries if Quantity(0, entry) not in rules
    )
    total = variances.sum() + (noise * zeros if expansion.parameter_jets.order == 1 else 0)
    targets = _targets(expansion, scales, norms, supports)
    return NoiseWeights(
        importances=importances,
        baseline_variances=variances,
        baseline_circuits=expansion.baseline.circuits,
        baseline_total=float(total),
        unit=scales.unit,
        targets=targets,
        baseline_samplings=inner_sums.samplings if inner_sums else 0,
    )


def _targets(
    expansion: Expansion, scales: Scales, norms: Floats, supports: dict[Quantity, Floats]
) -> Targets | None:
    owners: dict[int, int] = {}
    if not scales.are_addends:
        for owner, formula in enumerate(expansion.problem.formulas.each):
            owners |= {part.observable: owner for part in (*formula.mean, *(formula.square or ()))}
    entries = np.zeros(len(expansion.demand.outputs), dtype=int)
    numbers: dict[tuple[Quantity, int | None], int] = {}
    variances: dict[int, float] = defaultdict(float)
    for (quantity, observable), uses in expansion.uses.items():
        entry = numbers.setdefault((quantity, owners.get(observable)), len(numbers))
        entries[[use.output for use in uses]] = entry
        size = float(norms[observable] * supports.get(quantity, scales.sizes)[observable])
        # An observable that is a constant has no noise under either method.
        variances[entry] += (size**2 or TINY) * expansion.baseline.variances[quantity.entry]
    if expansion.baseline.flaws or expansion.problem.is_curved:
        return None
    if not all(0 < each < math.inf for each in variances.values()):
        return None
    return Targets(entries, np.array(list(variances.values())))


def _support_sizes(expansion: Expansion, norms: Floats, sizes: Floats) -> dict[Quantity, Floats]:
    """The factor on each observable, for each quantity that is not itself a wanted derivative.

    A mean in a variance or a quotient multiplies the wanted derivatives. Its weight depends on
    results that are not known yet, so such quantities get half of the wanted ones' joint size.
    """
    rules, formulas = expansion.rules.each, expansion.problem.formulas
    wanted = {Quantity(0, entry) for entry in expansion.problem.entries if entry}
    support = [quantity for quantity in rules if quantity not in wanted]
    if formulas.is_linear or not support:
        return dict.fromkeys(support, np.ones(len(sizes)))
    noises = norms * sizes
    if any(part.monomial for part in formulas.parts()):
        # The derivative in a coefficient does not shrink with it, so all observables count alike.
        sizes = np.full(len(sizes), math.hypot(*sizes) / math.sqrt(len(sizes)))

    def size(quantity: Quantity) -> float:
        rule = rules[quantity]
        weights = (
            addend.factor.typical * c
            for addend in rule.stencils
            for c in addend.stencil.points.values()
        )
        return sum(map(abs, weights)) * math.hypot(*noises[list(rule.observables)])

    joint = math.hypot(*(size(quantity) for quantity in wanted if quantity in rules)) or 1.0
    return {
        quantity: sizes * joint / (2 * math.sqrt(len(support)) * (size(quantity) or 1.0))
        for quantity in support
    }
