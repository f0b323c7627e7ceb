"""The frequencies with which a circuit can depend on a parameter."""

from dataclasses import dataclass

import numpy as np

from pennylane_epsr._rules.checks import Floats, distinct_positive

from ..paulis.sums import DENSE_QUBITS, OperatorSum
from .levels import DIAGONAL_QUBITS, MAX_LEVELS, Levels, levels

# Two spectra agree on a frequency to well within this share of the bandwidth.
NEAR = 1e-6


@dataclass(frozen=True)
class Spectrum:
    """An upper bound on the frequencies, and all of them if they are known and few enough.

    Wherever a `limit` is taken, more frequencies than that are not listed.
    """

    bandwidth: float
    frequencies: tuple[float, ...] | None = None

    @classmethod
    def of(cls, values: Floats, limit: int) -> "Spectrum":
        """The spectrum of these signed frequencies."""
        distinct = distinct_positive(values)
        listed = tuple(distinct.tolist()) if distinct.size <= limit else None
        return cls(float(distinct.max(initial=0.0)), listed)

    @classmethod
    def gaps(cls, eigenvalues: Levels, limit: int) -> "Spectrum":
        """The spectrum of a gate whose generator has these eigenvalues."""
        values = eigenvalues.values
        if values is None or values.size > limit + 1:
            return cls(eigenvalues.high - eigenvalues.low)
        return cls.of(np.subtract.outer(values, values), limit)

    def scaled(self, factor: float) -> "Spectrum":
        """The spectrum in a parameter that moves the gate `factor` times as fast."""
        size = abs(float(factor))
        if size == 1:
            return self
        if size == 0 or self.bandwidth == 0:
            return CONSTANT
        listed = self.frequencies and tuple(size * value for value in self.frequencies)
        return Spectrum(size * self.bandwidth, listed)

    def joined(self, other: "Spectrum", limit: int) -> "Spectrum":
        """The spectrum in a parameter that drives both gates."""
        if self.frequencies is None or other.frequencies is None:
            return Spectrum(self.bandwidth + other.bandwidth)
        theirs = np.array([0, *other.frequencies])
        return Spectrum.of(np.add.outer([0, *self.frequencies], [theirs, -theirs]), limit)

    def union(self, other: "Spectrum", limit: int) -> "Spectrum":
        """The spectrum of a sum of two results."""
        if self.frequencies is None or other.frequencies is None:
            return Spectrum(max(self.bandwidth, other.bandwidth))
        return Spectrum.of(np.array([*self.frequencies, *other.frequencies]), limit)

    def intersection(self, other: "Spectrum") -> "Spectrum":
        """What is left of a result's frequencies, if both spectra hold them all."""
        first, second = (self, other) if self.frequencies is not None else (other, self)
        if first.frequencies is None:
            return Spectrum(min(self.bandwidth, other.bandwidth))
        values, slack = np.array(first.frequencies), NEAR * first.bandwidth
        is_kept = values <= second.bandwidth + slack
        if second.frequencies is not None:
            is_kept &= (np.abs(values[:, None] - np.array(second.frequencies)) <= slack).any(axis=1)
        return Spectrum.of(values[is_kept], len(values))


CONSTANT = Spectrum(0.0, ())


def frequencies_of(operator: OperatorSum, name: str) -> Floats:
    """All positive gaps between an operator's eigenvalues, or an error that calls it `name`."""
    eigenvalues = levels(operator.as_generator(name))
    if eigenvalues.values is None:
        width = eigenvalues.high - eigenvalues.low
        raise ValueError(
            f"{name} is too large to list its frequencies: that takes connected parts of at most "
            f"{DENSE_QUBITS} qubits ({DIAGONAL_QUBITS} if diagonal) and at most {MAX_LEVELS} "
            f"distinct eigenvalues. Use band_rule({width:.12g}), or `epsr`."
        )
    return distinct_positive(np.subtract.outer(eigenvalues.values, eigenvalues.values))
