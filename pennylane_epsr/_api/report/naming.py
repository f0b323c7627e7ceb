"""The names of a report's rows, such as 'weights[2, 0]: RY(1)'."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import accumulate

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript

from pennylane_epsr._compat.versions import pipeline
from pennylane_epsr._frameworks.trees import Tapes
from pennylane_epsr._frameworks.values import concrete, detached
from pennylane_epsr._gates.operators.carrier import carried_by
from pennylane_epsr._gates.operators.slots import is_time
from pennylane_epsr._gates.wrappers import describe
from pennylane_epsr._tapes.call import Call
from pennylane_epsr._tapes.prepare import prepare

from ..qnodes.inputs import Inputs
from ..qnodes.trace import QNodeTrace, Untraceable


@dataclass(frozen=True)
class Names:
    """What is known of how a QNode's arguments drive its gates. Of a model, nothing is known.

    Attributes:
        arguments: the name of each scalar of the arguments.
        are_variables: whether the derivatives are taken in those, as a Hessian's are.
        drivers: for tapes whose gates' parameters have these names, the same names with those of
            the arguments. There is one list for each such tape.
        coefficients: for a tape's place and a coefficient's index, its name and how far the
            arguments move it.
    """

    arguments: Sequence[str] = ()
    are_variables: bool = False
    drivers: dict[tuple[str, ...], list[list[str]]] = field(default_factory=dict)
    coefficients: dict[tuple[int, int], tuple[str, float]] = field(default_factory=dict)

    @classmethod
    def of(cls, qnode: qml.QNode, inputs: Inputs, call: Call) -> "Names":
        """The names for a call of a QNode that shifts gates."""
        arguments = inputs.names(qnode.func)
        prepared = partial(prepare, call=call, keep_numbering=call.is_positional)
        try:
            trace = QNodeTrace.of(qnode, pipeline(qnode), prepared, inputs, detached(inputs.x))
        except Untraceable:
            return cls(arguments)
        jacobian, firsts = concrete(trace.jacobian), accumulate(trace.built.pieces, initial=0)
        drivers, coefficients = defaultdict(list), {}
        for place, (tape, first) in enumerate(zip(trace.built.prepared, firsts, strict=False)):
            gates, labels = _parameter_names(tape), []
            pairs = zip(gates, tape.trainable_params, jacobian[trace.rows[first]], strict=True)
            for gate, index, slopes in pairs:
                sources = [arguments[column] for column in np.flatnonzero(slopes)[:3].tolist()]
                labels.append(f"{', '.join(sources)}: {gate}" if 0 < len(sources) < 3 else gate)
                if gate.startswith("observable"):
                    coefficients[place, index] = labels[-1], math.hypot(*slopes)
            drivers[_of_gates(gates)].append(labels)
        return cls(arguments, False, drivers, coefficients)

    def of_tapes(self, tapes: Tapes) -> list[Sequence[str]]:
        """The name of each variable of each tape. Several tapes may be the pieces of one."""
        if self.are_variables:
            return [self.arguments] * len(tapes)
        plain = [self._with_arguments(tape) for tape in tapes]
        keys = list(map(_of_gates, plain))
        sizes, seen, names = Counter(keys), Counter[tuple[str, ...]](), []
        for key, gates in zip(keys, plain, strict=True):
            known = self.drivers.get(key, [gates])
            labels = known[seen[key] * len(known) // sizes[key]]
            names.append(labels if len(labels) >= len(gates) else gates)
            seen[key] += 1
        return list(names)

    def _with_arguments(self, tape: QuantumScript) -> list[str]:
        """Under `by_argument`, a last gate carries the arguments."""
        names = _parameter_names(tape)
        for index in range(len(names)) if self.arguments else ():
            op, _, slot = tape.get_operation(index)
            if carried_by(op) and slot < len(self.arguments):
                names[index] = self.arguments[slot]
        return names


def _of_gates(names: Sequence[str]) -> tuple[str, ...]:
    return tuple(name for name in names if not name.startswith("observable"))


def _parameter_names(tape: QuantumScript) -> list[str]:
    """A name such as 'RY(1)' for each of a tape's trainable parameters."""
    names = []
    for op, position, slot in map(tape.get_operation, range(len(tape.trainable_params))):
        wires = ",".join(map(str, op.wires)) if len(op.wires) <= 4 else f"{len(op.wires)} wires"
        gate = f"{describe(op)}({wires})" if position < len(tape.operations) else "observable"
        names.append(gate + (f"[{slot}]" if len(op.data) > 1 and not is_time(op, slot) else ""))
    return names
