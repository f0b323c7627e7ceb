"""One sample of a circuit, by its gates' matrices. No device and no transform is involved."""

import numpy as np
import pennylane as qml
from pennylane.measurements import ProbabilityMP, VarianceMP
from scipy.sparse import issparse

WRAPPERS = (qml.ops.Adjoint, qml.ops.Conditional, qml.ops.Controlled, qml.ops.Pow)


def simulate(tape):
    """The result of each measurement.

    A channel or a mid-circuit measurement splits the state into branches, which are not normalised.
    Each carries the outcomes that it has seen.
    """
    gates = list(_on_fixed_wires(_opened(tape.operations, is_start=True)))
    wires = list(
        dict.fromkeys(wire for item in (*gates, *tape.measurements) for wire in item.wires)
    )
    start = np.eye(2 ** len(wires), 1, dtype=complex).reshape([2] * len(wires))
    branches = [(start, {})]
    for op in gates:
        axes = [wires.index(wire) for wire in op.wires]
        branches = [
            (_applied(matrix, axes, state), outcomes | outcome)
            for state, outcomes in branches
            for matrix, outcome in _actions(op, outcomes)
        ]
    states = [state for state, _ in branches]
    norm = np.sqrt(sum(np.vdot(state, state).real for state in states))
    return [_measured(mp, wires, [state / norm for state in states]) for mp in tape.measurements]


def _opened(ops, is_start=False):
    """The gates, with those that have no matrix of their own in their parts."""
    for op in ops:
        is_state = is_start and op is ops[0] and isinstance(op, qml.operation.StatePrepBase)
        if op.has_matrix or is_state or isinstance(op, WRAPPERS) or not op.has_decomposition:
            yield from _opened_wrapper(op) if isinstance(op, WRAPPERS) else [op]
        else:
            yield from _opened(op.decomposition())


def _opened_wrapper(op):
    """A gate that acts beyond its wires has no matrix on them."""
    base = op
    while isinstance(base, WRAPPERS):
        base = base.base
    return _opened(op.decomposition()) if "other" in base.hyperparameters else [op]


def _on_fixed_wires(ops):
    """A block that takes a wire in any state gets the last that was given back."""
    places, returned = {}, []
    for op in ops:
        if op.name == "Allocate":
            for wire in op.wires:
                places[wire] = returned.pop() if op.state == "any" and returned else wire
        elif op.name == "Deallocate":
            returned += [places[wire] for wire in op.wires]
        else:
            yield op.map_wires(places) if places.keys() & set(op.wires) else op


def _actions(op, outcomes):
    """A matrix for each branch that a gate makes, with the outcome that it stands for."""
    size = 2 ** len(op.wires)
    if isinstance(op, qml.ops.MidMeasure):
        bits, unit = (0, 1) if op.postselect is None else (op.postselect,), np.eye(2)
        return [(np.outer(unit[0 if op.reset else bit], unit[bit]), {op: bit}) for bit in bits]
    if isinstance(op, qml.ops.Conditional):
        return _actions(op.base, {}) if op.meas_val.concretize(outcomes) else [(np.eye(size), {})]
    if isinstance(op, qml.operation.Channel):
        return [(matrix, {}) for matrix in op.kraus_matrices()]
    if isinstance(op, qml.operation.StatePrepBase):
        return [(np.outer(np.ravel(_dense(op.state_vector())), np.eye(size)[0]), {})]
    return [(_matrix(op), {})]


def _matrix(op):
    if isinstance(op, qml.ops.Adjoint):
        return _matrix(op.base).conj().T
    if isinstance(op, qml.ops.Pow):
        return np.linalg.matrix_power(_matrix(op.base), op.z)
    if isinstance(op, qml.ops.Controlled) and op.base.wires:
        base, matrix = _matrix(op.base), np.eye(2 ** len(op.wires), dtype=complex)
        start = len(base) * int("".join(str(int(bit)) for bit in op.control_values), 2)
        matrix[start : start + len(base), start : start + len(base)] = base
        return matrix
    if not op.has_matrix and op.has_sparse_matrix:
        return _dense(op.sparse_matrix())
    return qml.matrix(op, op.wires) if op.wires else qml.matrix(op)[:1, :1]


def _dense(array):
    return array.toarray() if issparse(array) else array


def _applied(matrix, axes, state):
    front = np.moveaxis(state, axes, range(len(axes)))
    product = matrix @ front.reshape(len(matrix), -1)
    return np.moveaxis(product.reshape(state.shape), range(len(axes)), axes)


def _measured(mp, wires, states):
    axes = [wires.index(wire) for wire in mp.wires]
    if isinstance(mp, ProbabilityMP):
        probabilities = sum(np.abs(state) ** 2 for state in states)
        front = np.moveaxis(probabilities, axes, range(len(axes)))
        return front.reshape(2 ** len(axes), -1).sum(axis=1)
    matrix = qml.matrix(mp.obs, mp.wires)
    images = [_applied(matrix, axes, state) for state in states]
    mean = np.vdot(states, images).real
    return np.vdot(images, images).real - mean**2 if isinstance(mp, VarianceMP) else mean
