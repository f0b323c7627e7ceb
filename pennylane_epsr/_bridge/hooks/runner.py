"""How tapes get to the device: through its preprocessing and the cache, in the cheapest calls."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from typing import Any

import pennylane as qml
from pennylane.devices import ExecutionConfig

from ..devices.attributes import attribute
from ..devices.copies import disposable
from ..devices.legacy import probabilities_apart
from ..devices.mark import MarkedShots, is_derivative
from ..devices.providers import amplitudes_under_transforms, read
from ..devices.tasks import submitted_once
from ..frameworks.trees import Batch, Result, Tapes
from ..jobs.batches import batches
from ..jobs.late_stacks import joined
from ..tapes.linearity import require_linear_device
from ..versions import ProgramStandIn
from .batch_of_one import DeviceShapes
from .jacobian_store import Evaluate
from .result_cache import through_program


@dataclass(frozen=True)
class Runner(ProgramStandIn):
    """Stands in for PennyLane's `program`: the device's preprocessing, and then the cache.

    PennyLane runs whatever tapes a program leaves. This one runs them itself, and leaves none.
    """

    device: qml.devices.Device
    config: ExecutionConfig
    program: Any
    shapes: DeviceShapes | None = None
    may_stack: bool = False

    def __call__(self, tapes: Tapes) -> Batch:
        return (), lambda _: self.execute(tapes)

    def execute(self, tapes: Tapes) -> Sequence[Result]:
        """The results of some tapes. If any has our shots, they go in the cheapest batches."""
        if shifted := next((tape for tape in tapes if is_derivative(tape.shots)), None):
            require_linear_device(self.device, shifted)
        split, join = probabilities_apart(tapes, self.device)
        results = join(self._results(split))
        return results if self.shapes is None else self.shapes.declared(tapes, results)

    def _results(self, tapes: Tapes) -> Sequence[Result]:
        tapes, finish = through_program(self.program, disposable(tapes, self.device))
        amplitudes = amplitudes_under_transforms(self.device) if self.may_stack else 0
        if not amplitudes:
            return finish(self._in_batches(tapes))
        with qml.QueuingManager.stop_recording():
            stacks, split = joined(tapes, amplitudes)
        return finish(split(self._in_batches(stacks)))

    def _in_batches(self, tapes: Tapes) -> Sequence[Result]:
        if not any(isinstance(tape.shots, MarkedShots) and tape.shots for tape in tapes):
            return self._call(tapes) if tapes else ()
        record = read(self.device)
        results: dict[int, Result] = {}
        for indices in batches([tape.shots for tape in tapes], record):
            answers = self._call([tapes[index] for index in indices])
            results.update(zip(indices, answers, strict=True))
        return tuple(results[index] for index in range(len(tapes)))

    def _call(self, tapes: Tapes) -> Sequence[Result]:
        if attribute(self.device, "tracker", "active"):  # it simplifies measurements in place
            tapes = [tape.copy(measurements=list(map(copy, tape.measurements))) for tape in tapes]
        with submitted_once(self.device):
            return tuple(self.device.execute(tuple(tapes), execution_config=self.config))


@dataclass(frozen=True)
class DryRunner(ProgramStandIn):
    """The same for `explain`, which gets the tapes in the device's place."""

    evaluate: Evaluate
    program: Any

    def __call__(self, tapes: Tapes) -> Batch:
        return (), lambda _: self.execute(tapes)

    def execute(self, tapes: Tapes) -> Sequence[Result]:
        """Results that no circuit gave."""
        return tuple(self.evaluate(tapes, ())[0])
