"""The Jacobians behind one forward pass, each sample's found once, and only if it is needed."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from pennylane.tape import QuantumScript

from pennylane_epsr._frameworks.trees import Result, tree_map
from pennylane_epsr._frameworks.values import Tensor, concrete
from pennylane_epsr._rules.checks import Integers

from .samples import with_entries

# Runs some tapes, and the shifted tapes of others. It gives the results and the Jacobians.
Evaluate = Callable[[Sequence[QuantumScript], Sequence[QuantumScript]], tuple[Result, Result]]


@dataclass
class JacobianStore:
    """The Jacobians as plain arrays, with zeros for the entries of a batch that have not run."""

    evaluate: Evaluate
    jacobians: dict[QuantumScript, Result] = field(default_factory=dict)
    _is_done: dict[QuantumScript, Tensor] = field(default_factory=dict)

    def complete(self, wanted: Mapping[QuantumScript, Tensor]) -> None:
        """Find what is missing of some tapes. For each, a mask says which entries are wanted."""
        missing = {}
        for tape, is_wanted in wanted.items():
            is_done = self._is_done.setdefault(tape, np.zeros(len(is_wanted), dtype=bool))
            if (entries := np.flatnonzero(is_wanted & ~is_done)).size:
                missing[tape] = entries
        if not missing:
            return
        _, jacobians = self.evaluate((), list(map(with_entries, missing, missing.values())))
        for (tape, entries), jacobian in zip(missing.items(), jacobians, strict=True):
            size = len(self._is_done[tape])
            if len(entries) < size:
                jacobian = tree_map(partial(_spread, entries, size), jacobian)
            if tape in self.jacobians:
                jacobian = tree_map(np.add, self.jacobians[tape], jacobian)
            self.jacobians[tape] = jacobian
            self._is_done[tape][entries] = True


def _spread(entries: Integers, size: int, derivatives: Tensor) -> Tensor:
    whole = np.zeros((size, *derivatives.shape[1:]))
    whole[entries] = concrete(derivatives)
    return whole
