"""The gates of an execution in reverse mode.

The circuit runs up to the cut and on through a term's cone. It then turns about that term, and runs
back to the cut.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, reduce
from itertools import pairwise
from operator import and_
from typing import NamedTuple

import pennylane as qml
from pennylane.operation import Operator

from pennylane_epsr._frameworks.values import Tensor
from pennylane_epsr._gates.copying.inverses import inverse
from pennylane_epsr._gates.copying.rebinding import as_sent
from pennylane_epsr._gates.wrappers import is_elementary
from pennylane_epsr._planner import ReversePass, Wire, Word

from .circuit import Circuit


class GateSpan(NamedTuple):
    """A gate or one of its parts, from its first stage to its last, and the gates that undo it.

    The bits of `terms` are those in whose cone all of it lies. Where a gate is cut, its `parts`
    stand in.
    """

    first: int
    last: int
    terms: int
    there: Operator
    back: Sequence[Operator]
    parts: Sequence["GateSpan"] = ()


@dataclass(frozen=True)
class ReversalBuilder:
    """A circuit at its present parameters, with the operators of each gate's parts."""

    circuit: Circuit
    parts: Sequence[Sequence[Operator]]
    reverse_pass: ReversePass

    def gates(self, cut: int, turns: Mapping[int, Tensor]) -> tuple[list[Operator], ...]:
        """For one cut: the gates there, a turn by each angle about its term, and the gates back."""
        before, terms = (
            list(self.circuit.sent[: self.reverse_pass.staged.head]),
            sum(1 << term for term in turns),
        )
        cone: list[GateSpan] = []
        for gate in self._spans:
            is_whole = gate.last <= cut or (gate.first > cut and gate.terms & terms)
            for span in (gate,) if is_whole or not gate.parts else gate.parts:
                if span.last <= cut:
                    before.append(span.there)
                elif span.terms & terms:
                    cone.append(span)
        turning = []
        for term, angle in turns.items():
            _, word = self.reverse_pass.turned[term]
            turning += _turn(word, angle)
        back = [gate for span in reversed(cone) for gate in span.back]
        return before + [span.there for span in cone], turning, back

    @cached_property
    def _spans(self) -> list[GateSpan]:
        staged, spans = self.reverse_pass.staged, []
        elements = self.reverse_pass.places()
        for position in range(staged.head, len(self.circuit.ops)):
            op = self.circuit.ops[position]
            parts = [self._span(part, *next(elements)) for part in self.parts[position]]
            if len(parts) > 1 and is_elementary(op):  # where it is not cut, it stays one gate
                stages = [part.first for part in parts]
                terms = reduce(and_, (part.terms for part in parts))
                parts = [GateSpan(min(stages), max(stages), terms, op, inverse(op) or (), parts)]
            spans += parts
        return spans

    def _span(self, part: Operator, stage: int, terms: int) -> GateSpan:
        return GateSpan(stage, stage, terms, as_sent(part), inverse(part) or ())


def _turn(word: Word, angle: Tensor) -> list[Operator]:
    """exp(−i·angle·word/2). `qml.PauliRot` would build its matrix on a simulator."""
    if len(word) == 1:
        ((wire, letter),) = word
        return [getattr(qml, f"R{letter}")(angle, [wire])]
    turned = [(wire, letter) for wire, letter in word if letter != "Z"]
    there, back = ([_onto_z(*pair, sign) for pair in turned] for sign in (1, -1))
    ladder = [_cnot(a, b) for (a, _), (b, _) in pairwise(word)]
    return [*there, *ladder, qml.RZ(angle, [word[-1][0]]), *ladder[::-1], *back]


# A sum of thousands of words needs the same few gates again and again.
@lru_cache(maxsize=4096)
def _cnot(control: Wire, target: Wire) -> Operator:
    return qml.CNOT([control, target])


@lru_cache(maxsize=4096)
def _onto_z(wire: Wire, letter: str, sign: int) -> Operator:
    return qml.Hadamard([wire]) if letter == "X" else qml.RX(sign * math.pi / 2, [wire])
