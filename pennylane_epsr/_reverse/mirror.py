"""The gates of an execution in reverse: up to the cut, on through the cone, a turn, and back."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import pennylane as qml
from pennylane.operation import Operator

from .._circuit.circuit import Circuit
from .._circuit.steps import as_sent
from .._frameworks.values import Tensor
from .._observables.catalogue import Term
from .._operators.sums import Word
from .._operators.wrappers import is_plain
from .._rules.bitsets import Terms, set_of
from .cuts import looking_back
from .elements import Parts
from .inverses import inverse


@dataclass(frozen=True)
class Mirror:
    """A circuit at its present parameters, with the user's terms and the option `cones`."""

    circuit: Circuit
    parts: Parts
    terms: Sequence[Term]
    cones: str

    @cached_property
    def _looking_back(self) -> tuple[Mapping[int, tuple[int, Word]], Sequence[Terms]]:
        return looking_back(self.parts.skeleton, self.terms, self.cones)

    def gates(self, cut: int, turns: Mapping[int, Tensor]) -> tuple[list[Operator], ...]:
        """For one cut: the gates there, a turn by each angle about its term, and the gates back."""
        turned, reaches = self._looking_back
        skeleton, terms = self.parts.skeleton, set_of(turns)
        before, cone = list(self.circuit.sent[: skeleton.head]), []
        elements = zip(skeleton.elements, reaches, strict=True)
        for op, operators in zip(
            self.circuit.ops[skeleton.head :], self.parts.operators, strict=True
        ):
            early, late = [], []
            for part, (element, reach) in zip(operators, elements, strict=False):
                if element.stage <= cut:
                    early.append(part)
                elif reach & terms or element.has_batch:
                    late.append(part)
            before += [op] if len(early) == len(operators) and is_plain(op) else early
            cone += [op] if len(late) == len(operators) and is_plain(op) else late
        back = [gate for op in reversed(cone) for gate in inverse(op) or ()]
        turning = [g for term, angle in turns.items() for g in _turn(turned[term][1], angle)]
        return list(map(as_sent, before + cone)), turning, back


def _turn(word: Word, angle: Tensor) -> list[Operator]:
    """exp(−i·angle·word/2). `qml.PauliRot` would build its matrix on a simulator."""
    if len(word) == 1:
        return [getattr(qml, f"R{word[0][1]}")(angle, [word[0][0]])]

    def onto_z(sign: int) -> list[Operator]:
        turns = {"X": qml.Hadamard, "Y": lambda wires: qml.RX(sign * math.pi / 2, wires)}
        return [turns[letter]([wire]) for wire, letter in word if letter != "Z"]

    ladder = [qml.CNOT([a, b]) for (a, _), (b, _) in pairwise(word)]
    return [*onto_z(1), *ladder, qml.RZ(angle, [word[-1][0]]), *ladder[::-1], *onto_z(-1)]
