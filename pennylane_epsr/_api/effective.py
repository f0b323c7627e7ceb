"""Which of an argument's possible frequencies really occur, given the state and the observable."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript

from pennylane_epsr._compat.versions import pipeline
from pennylane_epsr._devices.pipelines import HARMLESS_TRANSFORMS, transforms_on
from pennylane_epsr._frameworks.values import as_input, concrete
from pennylane_epsr._gates.reading.grad_recipes import is_noise
from pennylane_epsr._planner import possible_spectrum
from pennylane_epsr._planner.records import Direction, Move, Variable
from pennylane_epsr._rules.checks import Floats, distinct_positive
from pennylane_epsr._tapes.call import Call
from pennylane_epsr._tapes.columns import ColumnMeasurer
from pennylane_epsr._tapes.prepare import prepare
from pennylane_epsr._tapes.problems import ReadTape, read_tape
from pennylane_epsr._tapes.variables import along

from .by_argument import variables_of
from .qnodes.inputs import Inputs
from .qnodes.routed import require_qnode
from .qnodes.trace import QNodeTrace

# An amplitude is analytic in the other arguments, so one random point shows it almost surely.
# Three keep it from being small by chance.
POINTS = 3

# The fit takes four circuits for each possible frequency, at each point.
MAX_CANDIDATES = 256

# An amplitude is absent below this share of the largest result, or below the rounding floor.
ABSENT, ROUNDING_FLOOR = 1e-10, 1e-14

EXACTLY = Call.gradient(tol=0)

Occurring = tuple[float, ...] | None


def effective_frequencies(qnode: qml.QNode) -> Callable[..., list[Occurring]]:
    """The frequencies with which a QNode really depends on each of its trainable scalars.

    The generators give the frequencies that can occur. This measures their amplitudes on a
    simulator without shots, at several random values of all trainable arguments. The QNode's own
    device runs nothing. The result holds for the present values of the other arguments.

    Args:
        qnode: the QNode.

    Returns:
        A function of the QNode's arguments. It returns a list for `by_argument`, with a tuple of
        frequencies for each scalar in flattened order. An entry is None, for automatic, if the
        scalar enters non-linearly or has more than 256 possible frequencies. All entries are
        None if a transform on the device may add noise.

    Example:
        >>> @qml.qnode(qml.device("default.qubit"))
        ... def circuit(t):
        ...     qml.Hadamard(0)
        ...     qml.CRX(t, [0, 1])  # can have the frequencies 0.5 and 1
        ...     return qml.expval(qml.Z(1))
        >>> pe.effective_frequencies(circuit)(0.0)
        [(1.0,)]
    """
    require_qnode(qnode, "effective_frequencies")

    def find(*args: Any, **kwargs: Any) -> list[Occurring]:
        require_qnode(qnode, "effective_frequencies")
        inputs = variables_of(args, kwargs)
        inputs = inputs if inputs.leaves else Inputs.trainable(args, kwargs)
        if not set(transforms_on(qnode.device)) <= set(HARMLESS_TRANSFORMS):
            return [None] * len(inputs.x)  # noise can bring back a frequency that cancels
        rng = np.random.default_rng(0)
        traces = list(_random_traces(qnode, inputs, rng))
        if traces[0].built.has_trainable_weights:
            return [None] * len(inputs.x)
        by_scalar: list[Occurring] = []
        for index in range(len(inputs.x)):
            first, *others = (concrete(trace.jacobian)[:, index] for trace in traces)
            linear = all(c.shape == first.shape and np.allclose(c, first, 1e-12, 0) for c in others)
            by_scalar.append(_occurring(traces[1:], index, rng) if linear else None)
        return by_scalar

    return find


def _random_traces(
    qnode: qml.QNode, inputs: Inputs, rng: np.random.Generator
) -> Iterator[QNodeTrace]:
    """The QNode at the given point, then at random ones."""
    x = concrete(inputs.x, "An argument of effective_frequencies")

    def at(point: Floats) -> QNodeTrace:
        prepared = partial(prepare, call=EXACTLY)
        return QNodeTrace.of(qnode, pipeline(qnode), prepared, inputs, as_input(point, inputs.x))

    yield at(x)
    for _ in range(POINTS):
        try:
            yield at(x + rng.uniform(-np.pi, np.pi, x.size))
        except ValueError:  # an argument is a probability
            yield at(rng.uniform(0.1, 0.4, x.size))


def _occurring(traces: list[QNodeTrace], index: int, rng: np.random.Generator) -> Occurring:
    present: list[float] = []
    for trace in traces:
        for tape, rows in zip(trace.tapes, trace.rows, strict=True):
            variable = Variable(along(tape.trainable_params, concrete(trace.jacobian)[rows, index]))
            read = read_tape(tape, [variable], [(0,)], EXACTLY)
            direction, spectrum = possible_spectrum(read.problem)
            candidates = None if spectrum is None else spectrum.frequencies
            if candidates is None or len(candidates) > MAX_CANDIDATES:
                return None
            if candidates:
                present += _fitted(read, direction, np.array(candidates), rng)
    return tuple(distinct_positive(np.array(present)).tolist())


def _fitted(
    read: ReadTape, direction: Direction, candidates: Floats, rng: np.random.Generator
) -> list[float]:
    """The candidates with an amplitude in some result, by a least-squares fit at random shifts."""
    span = 2 * np.pi / np.diff(candidates, prepend=0).min()
    shifts = rng.uniform(-span, span, 4 * candidates.size + 4)
    circuit, catalogue = read.circuit, read.measurements.catalogue
    measurer = ColumnMeasurer(catalogue.terms, catalogue.observables, catalogue, is_as_written=True)
    measurements = [
        measurer.of_column(k) for k, column in enumerate(measurer.columns) if column.terms
    ]
    tapes = [
        QuantumScript(
            circuit.moved(Move(a, 1.0, slope * s) for a, slope in direction.items()), measurements
        )
        for s in shifts.tolist()
    ]
    noisy = any(map(is_noise, circuit.ops))
    results = qml.execute(tapes, qml.device("default.mixed" if noisy else "default.qubit"))
    values = np.array(
        [np.hstack([concrete(v).ravel() for v in qml.pytrees.flatten(r)[0]]) for r in results]
    )
    phases = np.outer(shifts, candidates)
    basis = np.column_stack([np.cos(phases), np.sin(phases), np.ones(shifts.size)])
    fit = np.linalg.lstsq(basis, values)[0]
    amplitudes = np.hypot(*np.split(fit[:-1], 2))
    floor = np.maximum(ABSENT * np.abs(values).max(axis=0), ROUNDING_FLOOR)
    return candidates[(amplitudes > floor).any(axis=1)].tolist()
