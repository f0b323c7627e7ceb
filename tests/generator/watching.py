"""What a device is sent, with its shot noise taken out."""

import itertools
from dataclasses import replace

import numpy as np
import pennylane as qml
from pennylane.measurements import StateMeasurement
from scipy.sparse import issparse


class Interrupt(BaseException):
    """Stands for the user's Ctrl+C."""


def watch(device, interrupts=False):
    """The list that collects the tapes of each call to this device.

    Each tape with shots gets exact values, in the shapes of the device's own samples. For those
    shapes, the first tape of each kind runs as it is. With `interrupts`, the first call that holds
    shifted tapes is cut short.
    """
    calls, execute, sampled = [], device.execute, {}

    def exact(tape, config):
        if not tape.shots:
            return execute((tape,), config)[0]
        measured = tuple((type(mp), type(mp.obs), len(mp.wires)) for mp in tape.measurements)
        if all(isinstance(mp, StateMeasurement) for mp in tape.measurements):
            kind = measured, tape.batch_size, tape.shots.num_copies
            (values,) = execute((tape.copy(shots=None),), config)
        else:
            kind = len(sampled)
            values = [_from_probabilities(tape, mp, execute, config) for mp in tape.measurements]
        if kind not in sampled:
            sampled[kind] = qml.pytrees.flatten(execute((tape,), config)[0])
        models, structure = sampled[kind]
        values = itertools.cycle(qml.pytrees.flatten(values)[0])
        return qml.pytrees.unflatten([_shaped(next(values), model) for model in models], structure)

    def watched(circuits, execution_config=None):
        nonlocal interrupts
        if interrupts and (calls or len(circuits) > 1):
            interrupts = False
            raise Interrupt
        calls.append(circuits)
        return tuple(exact(tape, _quick(execution_config, tape)) for tape in circuits)

    device.execute = watched
    return calls


def _quick(config, tape):
    """`default.mixed` would simulate plain numbers in JAX, which compiles each step anew."""
    is_jax = config is not None and "jax" in config.interface.value
    if is_jax and qml.math.get_interface(*tape.get_parameters(trainable_only=False)) == "numpy":
        return replace(config, interface=qml.math.Interface.NUMPY)
    return config


def _shaped(value, like):
    return np.reshape(np.real(value), np.shape(like))[()]


def _from_probabilities(tape, mp, execute, config):
    """The mean of a measurement that takes only samples, over all outcomes."""
    gates = [*tape.operations, *mp.diagonalizing_gates()]
    (probabilities,) = execute((qml.tape.QuantumScript(gates, [qml.probs(mp.wires)]),), config)
    outcomes = np.array(list(itertools.product((0, 1), repeat=len(mp.wires))))
    return probabilities @ mp.process_samples(outcomes[:, None, :], mp.wires)


def executions_sent(tapes, joins_outcomes=False):
    """The shots of each execution: one for each sample of a tape's batch, in each of its bases."""

    def samples(tape):
        """Where PennyLane has cut a batch up, `MultiRZ` still reports it."""
        batched = [op for op in tape.operations if op.batch_size and any(map(np.ndim, op.data))]
        return batched[0].batch_size if batched else 1

    return [
        tape.shots.total_shots or 0
        for tape in tapes
        for _ in range(samples(tape) * _bases(tape, joins_outcomes))
    ]


def shots_spent(tapes):
    return sum(executions_sent(tapes))


def _bases(tape, joins_outcomes):
    """How often a device samples a tape.

    PennyLane's simulators draw new samples for each sum. They take a sum's variance, or a lone
    multiple of a sum, from one sampling. Other devices get tapes that are split into bases already,
    and sample each tape once.
    """
    if joins_outcomes:
        return 1
    is_lone = tape.shots and len(tape.measurements) == 1
    if is_lone and isinstance(tape.measurements[0].obs, qml.ops.SProd):
        return 1
    numbers = {wire: number for number, wire in enumerate(tape.wires)}
    count, others = 0, []
    for mp in tape.measurements:
        terms = getattr(mp.obs, "pauli_rep", None) or getattr(mp.obs, "operands", ())
        is_sum = len(terms) > 1 and (mp.obs.pauli_rep or isinstance(mp.obs, qml.ops.Sum))
        if not (tape.shots and is_sum):
            others.append(mp)
        else:
            count += 1 if isinstance(mp, qml.measurements.VarianceMP) else _groups([mp], numbers)
    return count + _groups(others, numbers)


def _groups(measurements, numbers):
    """PennyLane's own groups of Pauli words. Plain outcomes and other observables are apart."""
    words, has_outcomes, others = [], False, 0
    for mp in measurements:
        if mp.obs is None:
            has_outcomes = True
            continue
        for part in mp.obs.operands if isinstance(mp.obs, qml.ops.Sum) else [mp.obs]:
            words.extend(part.pauli_rep or ())
            others += part.pauli_rep is None
    operators = [word.map_wires(numbers).operation() for word in dict.fromkeys(words) if word]
    groups = len(qml.pauli.compute_partition_indices(operators)) if operators else 0
    return groups + others + has_outcomes


def most_cnots(tapes):
    """The two-qubit gates of the longest tape. A matrix counts as a generic one of its size."""
    frames = {tuple((op.name, op.wires) for op in tape.operations): tape for tape in tapes}
    return max((_cnots(_first_sample(tape)) for tape in frames.values()), default=0)


def _with_values(op):
    """A device inside a compiled function got tracers, which cannot be used afterwards."""
    if not any(map(qml.math.is_abstract, op.data)):
        return op
    data = [np.full(x.shape, 0.7) if qml.math.is_abstract(x) else x for x in op.data]
    return qml.ops.functions.bind_new_parameters(op, data)


def _first_sample(tape):
    gates = [_with_values(op) for op in tape.operations if len(op.wires) > 1]
    numbers = {wire: k for k, wire in enumerate(tape.wires)}  # decompositions misread a tuple
    if not all(isinstance(wire, (int, str)) for wire in numbers):
        gates = [op.map_wires(numbers) for op in gates]
    tape = qml.tape.QuantumScript(gates)
    if tape.batch_size is None:
        return tape.operations
    return qml.transforms.broadcast_expand(tape)[0][0].operations


def _cnots(gates):
    count = 0
    for op in gates:
        size = len(op.wires)
        if size < 2 or isinstance(op, qml.Projector):
            continue
        if op.name == "StatePrep" and issparse(op.data[0]):
            op = qml.StatePrep(op.data[0].toarray()[0], op.wires)
        if op.name.startswith("Adjoint(") and any(map(issparse, op.data)):
            op = qml.ops.functions.bind_new_parameters(op, [op.data[0].toarray()])
        if op.name == "CNOT":
            count += 1
        elif op.name == "QubitUnitary" or not op.has_decomposition:
            count += 9 * 4**size // 16 - 3 * 2**size // 2
        else:
            parts = op.decomposition()
            count += _cnots(parts if isinstance(parts, (list, tuple)) else [parts])
    return count
