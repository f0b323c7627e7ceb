"""A batch of one, whose axis devices drop for some measurements and keep for others."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pennylane as qml
from pennylane.measurements import ExpectationMP, ProbabilityMP, VarianceMP
from pennylane.tape import QuantumScript

from pennylane_epsr._frameworks.trees import Result, squeezed, tree_map, unsqueezed
from pennylane_epsr._tapes.results import declared


@dataclass
class DeviceShapes:
    """Converts the results of a batch of one between the device's shapes and the framework's.

    A framework must see results in the shapes of their derivatives, and the user must see the
    device's shapes. `first_results` holds what the device gave for each tape of the forward pass,
    which runs first. It has None for a tape without a batch of one.
    """

    first_results: list[Result] = field(default_factory=list)

    def declared(
        self, tapes: Sequence[QuantumScript], results: Sequence[Result]
    ) -> Sequence[Result]:
        """The results for the framework."""
        pairs = list(zip(tapes, results, strict=True))
        if not self.first_results:
            self.first_results = [
                result if tape.batch_size == 1 else None for tape, result in pairs
            ]
        return tuple(
            _with_axis(tape, result) if tape.batch_size == 1 else result for tape, result in pairs
        )

    def restored(self, results: Sequence[Result]) -> Sequence[Result]:
        """The forward pass's results for the user."""
        if all(first is None for first in self.first_results):
            return results
        return tuple(
            result if first is None else tree_map(_shaped_like, first, result)
            for result, first in zip(results, self.first_results, strict=False)
        )


def _with_axis(tape: QuantumScript, result: Result) -> Result:
    def of_portion(values: Result) -> Result:
        shaped = []
        for mp, value in zip(
            tape.measurements, unsqueezed(values, len(tape.measurements)), strict=True
        ):
            if isinstance(mp, (ExpectationMP, VarianceMP)):
                value = declared(value, (1,))
            elif isinstance(mp, ProbabilityMP):
                value = declared(value, (1, -1))
            shaped.append(value)
        return squeezed(shaped)

    return squeezed(
        [of_portion(values) for values in unsqueezed(result, max(tape.shots.num_copies, 1))]
    )


def _shaped_like(model: Result, value: Result) -> Result:
    return value if isinstance(model, dict) else qml.math.reshape(value, np.shape(model))
