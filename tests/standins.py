"""Devices that show what they are sent. They share no code with the package."""

from contextlib import contextmanager
from typing import NamedTuple
from unittest import mock

import numpy as np
import pennylane as qml
from pennylane.devices.qubit import sampling


class Execution(NamedTuple):
    gates: tuple
    shots: int | None


def gates_of(tape):
    return tuple((op.name, op.wires.labels) for op in tape.operations)


def in_bases(tape):
    """A tape for each basis, with single terms as its measurements, and the way back."""
    try:
        return qml.transforms.split_non_commuting(tape, "qwc")
    except RuntimeError:  # the variance of a sum
        return [tape], lambda results: results[0]


class Noiseless(qml.devices.DefaultQubit):
    """Counts executions as hardware would, and answers with exact values.

    Under a shot vector, entry k + 1 has one standard deviation added to the k-th value of the
    batch. So the entries' squared distances from entry 0 sum to the model variance.
    """

    __module__ = "pennylane.standins"  # a device of PennyLane's own is known to add no noise

    def __init__(self, **options):
        super().__init__(**options)
        self.executions, self.values = [], 0
        self.execute = self._execute  # a class with its own `execute` would get few shot counts

    def _execute(self, circuits, execution_config=None):
        self.values = 0
        return tuple(map(self._result, circuits))

    def _result(self, tape):
        pieces, join = in_bases(tape.copy(shots=None))
        shots = list(tape.shots) or [None]
        self.executions += (
            [Execution(gates_of(tape), shots[0])] * len(pieces) * (tape.batch_size or 1)
        )
        exact = super().execute(pieces, None)
        leaves, structure = qml.pytrees.flatten(exact)
        flat = np.concatenate([np.zeros(0), *map(np.ravel, leaves)])
        start, self.values = self.values + 1, self.values + len(flat)
        results = [join(exact)] * len(shots)
        ends = np.cumsum([np.size(leaf) for leaf in leaves])[:-1]
        for index, unit in zip(range(start, len(shots)), np.eye(len(flat)), strict=False):
            parts = np.split(flat + unit / np.sqrt(shots[0]), ends)
            moved = [part.reshape(np.shape(leaf)) for part, leaf in zip(parts, leaves, strict=True)]
            results[index] = join(qml.pytrees.unflatten(moved, structure))
        return tuple(results) if len(shots) > 1 else results[0]


def model_variance(transform, circuit, point, shots=1000):
    """The summed variance of `transform(qnode)(point)`, with each term as noise of variance 1."""
    device = Noiseless()
    node = qml.QNode(
        circuit, device, shots=shots, diff_method="parameter-shift", mcm_method="deferred"
    )
    transform(node)(point)
    first, *others = transform(qml.set_shots(node, [shots] * (device.values + 2)))(point)
    return sum(float(qml.math.sum((other - first) ** 2)) for other in others)


@contextmanager
def samplings():
    """The shots of each set of samples that `default.qubit` really draws."""
    drawn, original = [], sampling.sample_state

    def spy(state, shots, is_state_batched=False, **options):
        drawn.extend([shots] * (len(state) if is_state_batched else 1))
        return original(state, shots, is_state_batched, **options)

    with mock.patch.object(sampling, "sample_state", spy):
        yield drawn


def count_cnots(tape):
    """The two-qubit gates of a tape, by PennyLane's own decomposition."""
    (flat,), _ = qml.transforms.decompose(
        tape, stopping_condition=lambda op: len(op.wires) < 2 or op.name == "CNOT"
    )
    return sum(len(op.wires) > 1 for op in flat.operations)
