"""What a model would send to its devices. `explain` collects this while no circuit runs."""

from collections import ChainMap
from collections.abc import Hashable, MutableMapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from pennylane.tape import QuantumScript

from pennylane_epsr._frameworks.trees import Result, Tapes
from pennylane_epsr._frameworks.values import Tensor, is_traced, plain
from pennylane_epsr._gates.copying.rebinding import rebound_tape
from pennylane_epsr._tapes.call import Call
from pennylane_epsr._tapes.forward import coefficient_noises

from .meter import Meter
from .planning import CallPlan

Cache = MutableMapping[Hashable, Result]


class ForwardPass(NamedTuple):
    """One call of a QNode that a framework follows.

    Attributes:
        prepared: its prepared tapes.
        noises: for each of those, the noise of the derivatives that the forward pass gives.
        sent: the tapes that the framework can ask for derivatives of.
        variables: the traced parameters of those.
    """

    call: Call
    prepared: Tapes
    noises: list[dict[int, float]]
    sent: Tapes
    variables: list[Tensor]


@dataclass(eq=False)
class DryRun:
    """The record of one run of a model, forwards and backwards, over dry devices.

    Attributes:
        options: those that take the place of each QNode's own.
        sources: the trainable values that the model starts from, by their `id`.
        warned: the warnings that this run has given.
        has_company: whether an unrelated thread was seen at work during the run.
        refusal: an error that another thread has met on behalf of this run.
    """

    options: dict[str, Any]
    meter: Meter = field(default_factory=Meter)
    forward_passes: list[ForwardPass] = field(default_factory=list)
    plans: list[CallPlan] = field(default_factory=list)
    sources: dict[int, Any] = field(default_factory=dict)
    warned: set[str] = field(default_factory=set)
    has_company: bool = False
    refusal: Exception | None = None
    _caches: dict[int, Cache] = field(default_factory=dict)

    def note_forward_pass(self, call: Call, prepared: Tapes, sent: Tapes) -> None:
        noises = [coefficient_noises(tape, call) for tape in prepared]
        values = (value for tape in sent for value in tape.get_parameters(trainable_only=False))
        variables = list(filter(is_traced, values))
        self.forward_passes.append(ForwardPass(call, prepared, noises, sent, variables))

    def note_plan(self, planned: CallPlan) -> None:
        """The report plans these tapes again, when their framework no longer follows them."""
        if not planned.is_traced:
            planned = replace(planned, tapes=list(map(_with_plain_values, planned.tapes)))
        self.plans.append(planned)

    def stand_in_for(self, cache: Cache) -> Cache:
        """A cache that has all results of a real one, and takes new results in its place."""
        return self._caches.setdefault(id(cache), ChainMap({}, cache))


def _with_plain_values(tape: QuantumScript) -> QuantumScript:
    return rebound_tape(tape, list(map(plain, tape.get_parameters())))
