"""The gates of an execution in reverse: up to the cut, on through the cone, a turn, and back."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import islice, pairwise
from typing import NamedTuple

import pennylane as qml
from pennylane.operation import Operator

from pennylane_epsr._planner.bitsets import EVERYTHING, Terms, set_of
from pennylane_epsr._planner.paulis.sums import Word
from pennylane_epsr._planner.reverse.cuts import looking_back
from pennylane_epsr._planner.reverse.elements import Anatomy

from ..frameworks.values import Tensor, Wire
from ..gates.inverses import inverse
from ..gates.observables import Term
from ..gates.steps import as_sent
from ..gates.wrappers import is_plain
from ..tapes.circuit import Circuit


class GateSpan(NamedTuple):
    """A gate or one of its parts, from its first stage to its last, and the gates that undo it.

    `terms` holds those in whose cone all of it lies. Where a gate is cut, its `parts` stand in.
    """

    first: int
    last: int
    terms: Terms
    there: Operator
    back: Sequence[Operator]
    parts: Sequence["GateSpan"] = ()


@dataclass(frozen=True)
class ReversalBuilder:
    """A circuit at its present parameters, with the user's terms and the option `cones`."""

    circuit: Circuit
    anatomy: Anatomy
    terms: Sequence[Term]
    cones: str

    def gates(self, cut: int, turns: Mapping[int, Tensor]) -> tuple[list[Operator], ...]:
        """For one cut: the gates there, a turn by each angle about its term, and the gates back."""
        before, terms = list(self.circuit.sent[: self.anatomy.staged.head]), set_of(turns)
        cone: list[GateSpan] = []
        for gate in self._spans:
            is_whole = gate.last <= cut or (gate.first > cut and gate.terms & terms)
            for own in (gate,) if is_whole or not gate.parts else gate.parts:
                if own.last <= cut:
                    before.append(own.there)
                elif own.terms & terms:
                    cone.append(own)
        words = self._looking_back[0]
        turning = [gate for term, angle in turns.items() for gate in _turn(words[term][1], angle)]
        back = [gate for own in reversed(cone) for gate in own.back]
        return before + [own.there for own in cone], turning, back

    @cached_property
    def _looking_back(self) -> tuple[Mapping[int, tuple[int, Word]], Sequence[Terms]]:
        return looking_back(self.anatomy.staged, self.terms, self.cones)

    @cached_property
    def _spans(self) -> list[GateSpan]:
        staged, found = self.anatomy.staged, []
        elements = zip(staged.elements, self._looking_back[1], strict=True)
        for op, operators in zip(
            self.circuit.ops[staged.head :], self.anatomy.operators, strict=True
        ):
            parts, terms = [], EVERYTHING
            for part, (own, reach) in zip(operators, islice(elements, len(operators)), strict=True):
                reach = EVERYTHING if own.has_batch else reach
                parts.append(
                    GateSpan(own.stage, own.stage, reach, as_sent(part), inverse(part) or ())
                )
                terms &= reach
            if len(parts) > 1 and is_plain(op):
                stages = [own.first for own in parts]
                parts = [GateSpan(min(stages), max(stages), terms, op, inverse(op) or (), parts)]
            found += parts
        return found


def _turn(word: Word, angle: Tensor) -> list[Operator]:
    """exp(−i·angle·word/2). `qml.PauliRot` would build its matrix on a simulator."""
    if len(word) == 1:
        return [getattr(qml, f"R{word[0][1]}")(angle, [word[0][0]])]
    turned = [(wire, letter) for wire, letter in word if letter != "Z"]
    there, back = ([_onto_z(*pair, sign) for pair in turned] for sign in (1, -1))
    ladder = [_cnot(a, b) for (a, _), (b, _) in pairwise(word)]
    return [*there, *ladder, qml.RZ(angle, [word[-1][0]]), *ladder[::-1], *back]


@lru_cache(maxsize=4096)
def _onto_z(wire: Wire, letter: str, sign: int) -> Operator:
    return qml.Hadamard([wire]) if letter == "X" else qml.RX(sign * math.pi / 2, [wire])


@lru_cache(maxsize=4096)
def _cnot(control: Wire, target: Wire) -> Operator:
    return qml.CNOT([control, target])
