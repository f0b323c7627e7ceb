"""Wire labels that PennyLane would mistake for several wires, such as tuples.

Its decompositions and its Pauli words pass a label on bare, where (0, 1) then means two wires.
So inside the package such a label is sealed, and only the tapes that leave have it again.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pennylane as qml
from pennylane.tape import QuantumScript

from pennylane_epsr._planner import Wire


@dataclass(frozen=True, repr=False)
class SealedLabel:
    """One wire, whatever its label. In errors and reports it reads as that label."""

    label: Wire

    def __repr__(self) -> str:
        return repr(self.label)


def sealed_label(wire: Wire) -> Wire:
    """The label as it is, or sealed if it needs that."""
    is_ambiguous = wire is None or (isinstance(wire, Iterable) and not isinstance(wire, str))
    return SealedLabel(wire) if is_ambiguous else wire


def sealed(tape: QuantumScript) -> QuantumScript:
    """The tape with sealed labels. It is the same object if none needs that."""
    labels = {wire: seal for wire in tape.wires if (seal := sealed_label(wire)) is not wire}
    return _renamed([tape], labels)[0] if labels else tape


def unsealed(tapes: Sequence[QuantumScript], wires: Iterable[Wire]) -> Sequence[QuantumScript]:
    """Tapes with the user's labels again. `wires` holds all of those that may be sealed."""
    labels = {seal: wire for wire in wires if (seal := sealed_label(wire)) is not wire}
    return _renamed(tapes, labels) if labels else tapes


def _renamed(tapes: Sequence[QuantumScript], labels: Mapping[Any, Wire]) -> list[QuantumScript]:
    # Shifted tapes share most of their gates.
    items = {id(item): item for tape in tapes for item in tape}
    with qml.QueuingManager.stop_recording():
        renamed = {key: item.map_wires(labels) for key, item in items.items()}
    return [
        QuantumScript(
            [renamed[id(op)] for op in tape.operations],
            [renamed[id(mp)] for mp in tape.measurements],
            tape.shots,
            tape.trainable_params,
        )
        for tape in tapes
    ]
