"""How tapes get to the device: through its transforms and the cache, in the cheapest calls."""

from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import dataclass
from typing import Any

import pennylane as qml
from pennylane.devices import ExecutionConfig

from pennylane_epsr._compat.versions import ProgramStandIn
from pennylane_epsr._devices.attributes import attribute
from pennylane_epsr._devices.legacy import probabilities_apart
from pennylane_epsr._devices.mark import MarkedShots, is_derivative
from pennylane_epsr._devices.pipelines import disposable
from pennylane_epsr._devices.providers import amplitudes_under_transforms, read
from pennylane_epsr._devices.samplers import numpy_sampler, with_independent_bases
from pennylane_epsr._devices.tasks import guarded
from pennylane_epsr._frameworks.trees import Batch, Result, Tapes
from pennylane_epsr._planner.records import BilledExecution
from pennylane_epsr._tapes.batches import batches, name_shot_range
from pennylane_epsr._tapes.blanks import blank_results
from pennylane_epsr._tapes.joined_wires import require_foreseen_joins
from pennylane_epsr._tapes.late_stacks import joined
from pennylane_epsr._tapes.linearity import require_linear_device

from .batch_of_one import DeviceShapes
from .dry_run import Cache, DryRun
from .meter import Submission, executions_of
from .result_cache import Lookup, cache_step, warn_of_reused_shots
from .threads import active_dry_run

EARLIER_CALL = (
    "`explain` cannot price this model, because the model differentiates a QNode call that was "
    "made before `explain` started. No circuit was run. Make that call inside the model."
)


@dataclass(frozen=True)
class Runner(ProgramStandIn):
    """Stands in for PennyLane's `program`: the device's transforms, and then the cache.

    PennyLane runs whatever tapes a program leaves. This one runs them itself, and leaves none.

    Attributes:
        dry_run: if there is one, its meter takes the place of the device.
        paid: the results that this call has paid for, if it may ask for an order again.
    """

    device: qml.devices.Device
    config: ExecutionConfig
    program: Any
    dry_run: DryRun | None = None
    shapes: DeviceShapes | None = None
    may_stack: bool = False
    paid: Cache | None = None

    def __call__(self, tapes: Tapes) -> Batch:
        return (), lambda _: self.execute(tapes)

    def execute(self, tapes: Tapes) -> Sequence[Result]:
        """The results of some tapes. If any has our shots, they go in the cheapest batches."""
        if shifted := next((tape for tape in tapes if is_derivative(tape.shots)), None):
            require_linear_device(self.device, shifted)
        if self.dry_run is not None:
            self._count(tapes, self.dry_run)
            return blank_results(tapes, self.device)
        if active_dry_run() is not None:
            raise ValueError(EARLIER_CALL)
        sent, finish = self._transformed(tapes)
        require_foreseen_joins(tapes, sent)
        paid, cached = self._lookups(sent, keeps_paid=shifted is not None)
        for answers in self._answers(list(cached.missing.values())):
            cached.store(answers)  # at once, so that a later failure loses nothing that was paid
        paid.store(enumerate(cached.results()))
        results = finish(paid.results())
        return results if self.shapes is None else self.shapes.declared(tapes, results)

    def _transformed(self, tapes: Tapes) -> Batch:
        program = self.program[:-1] if cache_step(self.program) else self.program
        split, join = probabilities_apart(tapes, self.device)
        sent, finish = program(disposable(split, self.device))
        return sent, lambda results: join(finish(results))

    def _lookups(self, tapes: Tapes, keeps_paid: bool) -> tuple[Lookup, Lookup]:
        """What this call has paid for already, and what the QNode's cache holds of the rest."""
        paid = Lookup.of(tapes, self.paid if keeps_paid else None, by_order=True)
        rest = list(paid.missing.values())
        if (step := cache_step(self.program)) is None:
            return paid, Lookup.of(rest, None)
        if self.dry_run is not None:
            return paid, Lookup.of(rest, self.dry_run.stand_in_for(step.kwargs["cache"]))
        cached = Lookup.of(rest, step.kwargs["cache"])
        warn_of_reused_shots(step, rest, cached)
        return paid, cached

    def _count(self, tapes: Tapes, dry_run: DryRun) -> None:
        """A transform may drop a tape's mark, so each role passes the transforms on its own."""
        record = read(self.device)

        def executions(are_derivatives: bool) -> list[BilledExecution]:
            chosen = [tape for tape in tapes if is_derivative(tape.shots) == are_derivatives]
            sent = self._transformed(chosen)[0] if chosen else ()
            paid, cached = self._lookups(sent, keeps_paid=are_derivatives)
            cached.store((place, True) for place in range(len(cached.missing)))
            paid.store(enumerate(cached.results()))
            return executions_of(list(cached.missing.values()), record)

        dry_run.meter.count(Submission(record, executions(False), executions(True)))

    def _answers(self, tapes: Tapes) -> Iterator[Iterator[tuple[int, Result]]]:
        """For each call to the device, the place and the result of each of its tapes."""
        if not tapes:
            return
        if self.may_stack and (amplitudes := amplitudes_under_transforms(self.device)):
            with qml.QueuingManager.stop_recording():
                stacks, split = joined(tapes, amplitudes)
            yield enumerate(split(self._call(stacks)))
        elif any(isinstance(tape.shots, MarkedShots) and tape.shots for tape in tapes):
            for places in batches([tape.shots for tape in tapes], read(self.device)):
                yield zip(places, self._call([tapes[place] for place in places]), strict=True)
        else:
            yield enumerate(self._call(tapes))

    def _call(self, tapes: Tapes) -> Sequence[Result]:
        if attribute(self.device, "tracker", "active"):  # it simplifies measurements in place
            tapes = [tape.copy(measurements=list(map(copy, tape.measurements))) for tape in tapes]
        shifted = [tape for tape in tapes if is_derivative(tape.shots)]
        if (sampler := numpy_sampler(shifted, self.device, self.config)) is None:
            return _executed(tapes, self.device, self.config)
        forward = [tape for tape in tapes if not is_derivative(tape.shots)]
        of_forward = iter(_executed(forward, self.device, self.config) if forward else ())
        of_shifted = iter(_executed(shifted, sampler.device, sampler.config))
        return [next(of_shifted if is_derivative(tape.shots) else of_forward) for tape in tapes]


def _executed(
    tapes: Tapes, device: qml.devices.Device, config: ExecutionConfig
) -> Sequence[Result]:
    sampling = with_independent_bases(device) if any(tape.shots for tape in tapes) else device
    try:
        with guarded(sampling) as watched:
            return tuple(watched.execute(tuple(tapes), execution_config=config))
    except Exception as error:  # each provider refuses a shot count with an error of its own
        if not read(device).is_simulator:
            name_shot_range(error, [tape.shots for tape in tapes])
        raise
