"""One QNode call, as far as its bill goes."""

import math
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from pennylane.measurements import Shots
from pennylane.tape import QuantumScript

from pennylane_epsr._bridge.gates.operators.slots import is_time
from pennylane_epsr._bridge.gates.wrappers import describe
from pennylane_epsr._bridge.hooks.cotangents import samples_to_draw
from pennylane_epsr._bridge.options import Request
from pennylane_epsr._bridge.tapes.planning import TapePlan, plans_of, read_in_parameters
from pennylane_epsr._bridge.tapes.problems import ReadTape
from pennylane_epsr._bridge.tapes.samples import Samples, with_entries

from ..qnodes.arguments import Reader

# Without shots, the saving is that at so many that their rounding does not show.
COMPARED_SHOTS = 10**6


class ForwardCoefficient(NamedTuple):
    """A trainable coefficient, whose derivative is read from the forward pass."""

    name: str
    noise: float | None


@dataclass(frozen=True)
class ExplainedCall:
    """The tapes of a call that are differentiated, and its forward pass.

    Attributes:
        names: for each tape, those of its variables.
        originals: the user's tapes behind them.
        forward: the executions of the forward pass.
        sends_forward_along: whether those go to the device with the shifted ones, as under JAX.
    """

    request: Request
    tapes: Sequence[QuantumScript]
    names: Sequence[Sequence[str]]
    read: Reader
    originals: Sequence[QuantumScript] = ()
    forward: Sequence[Shots] = ()
    sends_forward_along: bool = False
    coefficients: Sequence[ForwardCoefficient] = ()

    @cached_property
    def samples(self) -> tuple[int, int] | None:
        """How many samples `subsample` draws, and of how many."""
        count = samples_to_draw(self.tapes, self.request) if self.tapes else None
        return None if count is None else (count, Samples.of(self.tapes).size)

    @property
    def weight(self) -> float:
        """That of each drawn sample, if all cotangents are of one size."""
        return 1.0 if self.samples is None else self.samples[1] / self.samples[0]

    @cached_property
    def plans(self) -> dict[int, TapePlan]:
        """The plan of each tape that runs, by its place. The first samples stand for a draw."""
        tapes = dict(enumerate(self.tapes))
        for place, samples in enumerate(Samples.of(self.tapes).of_tapes if self.samples else ()):
            if samples is not None and self.samples is not None:
                entries = np.flatnonzero(samples < self.samples[0])
                if entries.size:
                    tapes[place] = with_entries(tapes[place], entries)
                else:
                    del tapes[place]
        reads = [self.read(place, tape, self.request) for place, tape in tapes.items()]
        return dict(zip(tapes, plans_of(reads, self.request), strict=True))

    @cached_property
    def whole(self) -> "ExplainedCall":
        """The same with all its samples, as parameter-shift runs it."""
        return self if self.samples is None else self.with_options(subsample=None, budget=None)

    def with_options(self, **changes: Any) -> "ExplainedCall":
        """The same under other options."""
        return replace(self, request=self.request.with_options(**changes))

    def with_shots(self) -> "ExplainedCall":
        """The same with shots, if it has none."""
        if all(tape.shots for tape in self.tapes):
            return self
        device = replace(self.request.target.device, shot_range=None, threshold=0)
        request = self.request.with_options(shot_range=None).on(device=device)
        tapes = [tape.copy(shots=COMPARED_SHOTS) for tape in self.tapes]
        return replace(self, request=request, tapes=tapes)


def for_explain(request: Request) -> Request:
    """The request, with nothing in it that planning would use up."""
    return request.with_options(seed=deepcopy(request.options.seed)).on(seed=None, warned=set())


def in_parameters(_: int, tape: QuantumScript, request: Request) -> ReadTape:
    """The reader for derivatives in a tape's own parameters."""
    return read_in_parameters(tape, request)


def parameter_name(tape: QuantumScript, index: int) -> str:
    """A name such as 'RY(1)' for one of a tape's trainable parameters."""
    op, position, slot = tape.get_operation(index)
    wires = ",".join(map(str, op.wires)) if len(op.wires) <= 4 else f"{len(op.wires)} wires"
    gate = f"{describe(op)}({wires})" if position < len(tape.operations) else "observable"
    return gate + (f"[{slot}]" if len(op.data) > 1 and not is_time(op, slot) else "")


def coefficient_noise(tape: QuantumScript, at_one_shot: float) -> float | None:
    """The noise of a derivative that is read from a tape's forward pass, over all its samples."""
    if not tape.shots:
        return None
    return at_one_shot * math.sqrt((tape.batch_size or 1) * np.mean([1 / n for n in tape.shots]))
