"""Stacks that are joined after a device's transforms have acted on each plain circuit.

A noise model may read a gate's angle, so it must not see a stack. Circuits that it leaves with the
same gates and equal channels can still run as one.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pennylane as qml
from pennylane.measurements import ExpectationMP, MeasurementProcess, ProbabilityMP
from pennylane.tape import QuantumScript

from pennylane_epsr._devices.mark import is_derivative
from pennylane_epsr._frameworks.trees import Batch, Result, Tapes, unsqueezed
from pennylane_epsr._gates.rewriting.joining import GateKey, gate_key, stacked_gate
from pennylane_epsr._planner import BySize

from .columns import WordMeans


class LateStack(NamedTuple):
    """The places of some tapes, and the tape that runs them all."""

    places: Sequence[int]
    tape: QuantumScript


def joined(tapes: Tapes, amplitudes_per_wire: int) -> Batch:
    """Fewer tapes for a simulator, and the function from their results to those of `tapes`."""
    keys: dict[int, GateKey | None] = {}  # shifted circuits share most of their gates
    groups: dict[Hashable, list[int]] = defaultdict(list)
    for place, tape in enumerate(tapes):
        for op in tape.operations:
            if id(op) not in keys:
                keys[id(op)] = gate_key(op, is_mixed=amplitudes_per_wire > 2)
        gates = tuple(keys[id(op)] for op in tape.operations)
        measured = _measurement_key(tape)
        can_join = is_derivative(tape.shots) and measured is not None and None not in gates
        key = gates, measured, tuple(tape.shots), tape.batch_size
        groups[key if can_join else place].append(place)
    stacks = [
        _stack(tapes, places, keys)
        for group in groups.values()
        for places in _by_size(tapes, group, keys, amplitudes_per_wire)
    ]

    def split(results: Sequence[Result]) -> Result:
        by_place: dict[int, Result] = {}
        for stack, result in zip(stacks, results, strict=True):
            by_place.update(zip(stack.places, _results(stack, tapes, result), strict=True))
        return tuple(by_place[place] for place in range(len(tapes)))

    return [stack.tape for stack in stacks], split


def _measurement_key(tape: QuantumScript) -> Hashable | None:
    """What tapes in one stack have in common, or None if this one's results cannot be split."""
    if tape.shots.has_partitioned_shots:
        return None
    keys = tuple(map(_output_key, tape.measurements))
    return None if None in keys else keys


def _output_key(mp: MeasurementProcess) -> Hashable | None:
    if isinstance(mp, WordMeans):
        return mp.key, mp.wires.labels
    if type(mp) is ProbabilityMP and mp.mv is None:
        return mp.wires.labels, id(mp.obs)
    if type(mp) is not ExpectationMP or mp.obs is None:
        return None
    words = mp.obs.pauli_rep
    key: Hashable = id(mp.obs) if words is None else (mp.obs.__class__, *words.items())
    return key, mp.wires.labels


def _by_size(
    tapes: Tapes, group: list[int], keys: dict[int, GateKey | None], amplitudes_per_wire: int
) -> Iterator[list[int]]:
    """The stacks of tapes with one key."""
    first = tapes[group[0]]
    wires = len(first.wires)
    widths = (key.matrix_wires for op in first.operations if (key := keys[id(op)]))
    size = max(amplitudes_per_wire**wires, 4 ** max(widths, default=0))
    stacking = BySize(frozenset(), size, wires, first.batch_size or 1)
    most = stacking.most(len(group), first.shots.total_shots or 0, size)
    for start in range(0, len(group), most):
        yield group[start : start + most]


def _stack(tapes: Tapes, places: Sequence[int], keys: dict[int, GateKey | None]) -> LateStack:
    first, members = tapes[places[0]], [tapes[place] for place in places]
    if len(members) == 1:
        return LateStack(places, first)
    batch = first.batch_size or 1
    ops = []
    for gates in zip(*(tape.operations for tape in members), strict=True):
        key = keys[id(gates[0])]
        ops.append(stacked_gate(gates, batch) if key and key.is_stackable else gates[0])
    if not any(op.batch_size for op in ops):  # equal circuits still need shots of their own
        ops.append(qml.RZ(np.zeros(len(members) * batch), first.wires[0]))
    return LateStack(places, QuantumScript(ops, first.measurements, first.shots))


def _results(stack: LateStack, tapes: Tapes, result: Result) -> Iterator[Result]:
    """The result of each tape in a stack."""
    count, first = len(stack.places), tapes[stack.places[0]]
    if count == 1:
        yield result
        return
    samples = (first.batch_size,) if first.batch_size else ()
    outputs = [
        np.reshape(output, (count, *samples, *np.shape(output)[1:]))
        for output in unsqueezed(result, len(stack.tape.measurements))
    ]
    for entry in range(count):
        values = tuple(output[entry] for output in outputs)
        yield values[0] if len(values) == 1 else values
