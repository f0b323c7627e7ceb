"""The frequencies of each coordinate, read from the gates that it moves."""

from collections.abc import Sequence

import numpy as np
from pennylane.tape import QuantumScript

from pennylane_epsr._gates.copying.rebinding import GENERIC_ANGLE
from pennylane_epsr._gates.reading.numbers import title_of
from pennylane_epsr._planner import possible_spectrum
from pennylane_epsr._planner.records import Axis, Variable
from pennylane_epsr._rules.checks import Floats
from pennylane_epsr._tapes.call import Call
from pennylane_epsr._tapes.prepare import marked_by_framework
from pennylane_epsr._tapes.problems import ReadTape, read_tape
from pennylane_epsr._tapes.variables import along

from .encoded import EncodedTape


def axes_of(encoded: EncodedTape, slopes: Floats, copies: int, call: Call) -> list[Axis]:
    """An axis for each column of `slopes`, which has a row for each encoding angle.

    The device runs each gate up to `copies` times. The intervals are left open.
    """
    tape, starts = _repeated(encoded, copies)
    size = len(encoded.tape.operations)
    indices = [
        starts[copy * size + angle.gate] + angle.slot
        for copy in range(copies)
        for angle in encoded.slots
    ]
    variables = [Variable(along(indices, np.tile(column, copies))) for column in slopes.T]
    # The spectra must hold at all values of the other angles, so those count as moving too.
    free = sorted({*indices, *tape.trainable_params})
    variables.append(Variable(along(free, np.ones(len(free)))))
    entries = [(index,) for index in range(len(variables))]
    read = read_tape(tape, variables, entries, call.with_options(tol=0, max_growth=1))
    _require_waves(read)
    return [_axis(read, index, call.options.max_shift) for index in range(slopes.shape[1])]


def _repeated(encoded: EncodedTape, copies: int) -> tuple[QuantumScript, Sequence[int]]:
    """So many copies of the gates in one tape, and the index of each gate's first parameter."""
    once = encoded.with_angles([GENERIC_ANGLE] * len(encoded.slots))
    gates = once.operations * copies
    starts = np.cumsum([0, *(len(op.data) for op in gates)]).tolist()
    return marked_by_framework(once.copy(operations=gates)), starts


def _axis(read: ReadTape, index: int, max_shift: float | None) -> Axis:
    direction, spectrum = possible_spectrum(read.problem, index)
    if spectrum is None:
        gates = (angle.gate for angle in direction)
        position = next(gate for gate in gates if not read.problem.gates[gate].kind.has_spectrum)
        raise ValueError(
            f"The input enters {title_of(read.circuit.ops[position])}, which has neither a "
            "generator nor `parameter_frequencies`, so its frequencies are unknown."
        )
    steepest = max(map(abs, direction.values()), default=0.0) or 1.0
    return Axis(spectrum.bandwidth, spectrum.frequencies, None, max_shift and max_shift / steepest)


def _require_waves(read: ReadTape) -> None:
    """Refuse a result that is no sum of waves with the frequencies of the gates."""
    formulas = read.problem.formulas
    if formulas.kept is not None or read.circuit.discards_shots:
        raise ValueError(
            "A result under postselection cannot be interpolated, because it is a ratio of two "
            "averages. Measure the probabilities of all outcomes, and divide outside the QNode."
        )
    if not formulas.is_linear:
        raise ValueError(
            "`qml.var` cannot be interpolated, because a variance has other frequencies than the "
            "gates. Measure the expval of the observable and of its square instead."
        )
