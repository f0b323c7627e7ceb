"""While `explain` runs a model, its QNodes' calls are noted here, and no circuit runs."""

from collections.abc import Sequence
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pennylane as qml
from pennylane.tape import QuantumScript

from ..frameworks.trees import Result
from ..frameworks.values import is_torch, plain
from ..gates.copying.rebinding import rebound_tape
from ..options import Request
from ..tapes.blanks import blank_jacobian, blank_results
from .jacobian_store import Evaluate


class RecordedRun(NamedTuple):
    """What one call of a device would be for.

    Attributes:
        originals: the QNode's tapes, after its own transforms.
        prepared: the same, before the forward pass takes their coefficients out.
        forward: the tapes whose results are wanted.
        moving: those whose Jacobians are.
    """

    request: Request
    originals: Sequence[QuantumScript]
    prepared: Sequence[QuantumScript]
    forward: Sequence[QuantumScript]
    moving: Sequence[QuantumScript]


@dataclass
class Recorder:
    """Collects the runs. A QNode of any other method is taken as one of ours.

    Attributes:
        options: those that take the place of each QNode's own.
        is_forward: whether the model itself is still running.
        originals: the tapes of the latest call, which one hook leaves for the next.
    """

    options: dict[str, Any]
    runs: list[RecordedRun] = field(default_factory=list)
    is_forward: bool = True
    originals: Sequence[QuantumScript] = ()

    def evaluator(
        self, request: Request, prepared: Sequence[QuantumScript], device: qml.devices.Device
    ) -> Evaluate:
        """What stands in for the device in one call."""
        originals = self.originals

        def evaluate(
            tapes: Sequence[QuantumScript], moving: Sequence[QuantumScript]
        ) -> tuple[Result, Result]:
            values = [value for tape in moving for value in tape.get_parameters()]
            if self.is_forward and any(map(is_torch, values)):
                raise ValueError(
                    "The function that `explain` got takes a derivative itself, and would get "
                    "numbers that no circuit gave. Pass one that only returns the loss."
                )
            at_values = [rebound_tape(t, list(map(plain, t.get_parameters()))) for t in moving]
            self.runs.append(RecordedRun(request, originals, prepared, tapes, at_values))
            sizes = [len(tape.trainable_params) for tape in moving]
            jacobians = map(blank_jacobian, blank_results(moving, device), sizes)
            return blank_results(tapes, device), tuple(jacobians)

        return evaluate


# PennyLane stands between `explain` and the hooks, and passes nothing on.
RECORDER: ContextVar[Recorder | None] = ContextVar("recorder", default=None)
