"""The gates of scalar parameters that PennyLane ships, found by inspection."""

import inspect
import warnings
from typing import NamedTuple

import numpy as np
import pennylane as qml

WIDTHS = range(1, 6)
OTHER_KINDS = (
    qml.operation.Channel,
    qml.operation.StatePrepBase,
    qml.TemporaryAND,  # it is defined only for a target in |0⟩
    getattr(qml.operation, "CV", qml.operation.Channel),
)


class ShippedGate(NamedTuple):
    """A class, the number of its angles, the widths that it takes, and whether it takes a batch."""

    kind: type
    angles: int
    widths: tuple[int, ...]
    takes_batch: bool = False

    def settings(self, width):
        """The arguments, other than angles and wires, that the gate requires."""
        known = {"pauli_word": "XYZIX"[:width], "dim": 2**width - 1}
        return {name: known[name] for name in _required(self.kind) if name in known}

    def make(self, angles, wires):
        return self.kind(*angles, wires=wires, **self.settings(len(wires)))


def _required(kind):
    parameters = inspect.signature(kind.__init__).parameters.values()
    named = [p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    return [p.name for p in named if p.default is p.empty and p.name not in ("self", "wires")]


def _has_matrix(gate, angle, width):
    """Most classes take matrices, operators or registers, and raise in a way of their own."""
    try:
        op = gate.make([angle] * gate.angles, list(range(width)))
        shape = qml.matrix(op, range(width)).shape
    except Exception:
        return False
    is_as_given = [np.shape(value) for value in op.data] == [np.shape(angle)] * gate.angles
    is_batch = op.batch_size == (np.size(angle) if np.ndim(angle) else None)
    return is_as_given and is_batch and shape == (*np.shape(angle), 2**width, 2**width)


def _inspected(kind):
    angles = len(set(_required(kind)) - {"pauli_word", "dim"})
    stated = getattr(kind, "num_params", None)
    gate = ShippedGate(kind, stated if isinstance(stated, int) else angles, ())
    widths = tuple(width for width in WIDTHS if _has_matrix(gate, 0.3, width))
    takes_batch = bool(widths and angles) and _has_matrix(gate, np.ones(3), widths[-1])
    return gate._replace(widths=widths, takes_batch=takes_batch)


def _shipped():
    kinds = {kind.__name__: kind for _, kind in inspect.getmembers(qml, inspect.isclass)}
    gates = {
        name: _inspected(kind)
        for name, kind in sorted(kinds.items())
        if issubclass(kind, qml.operation.Operation) and not issubclass(kind, OTHER_KINDS)
    }
    return {name: gate for name, gate in gates.items() if gate.widths}


with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    SHIPPED = _shipped()
PARAMETRISED = {name: gate for name, gate in SHIPPED.items() if gate.angles}

# Each parametrised gate once: its angles, its width, and what makes it from angles and wires.
GATES = {
    name: (gate.angles, 2 if 2 in gate.widths else gate.widths[0], gate.make)
    for name, gate in PARAMETRISED.items()
}
