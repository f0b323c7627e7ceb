"""The names of a report's rows, such as 'weights[2, 0]: RY(1)', and the arguments behind them."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial, reduce
from itertools import accumulate, pairwise
from operator import add

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript
from scipy import sparse

from pennylane_epsr._compat.versions import pipeline
from pennylane_epsr._frameworks.trees import Tapes
from pennylane_epsr._frameworks.values import concrete, detached
from pennylane_epsr._gates.operators.carrier import carried_by
from pennylane_epsr._gates.operators.slots import is_time
from pennylane_epsr._gates.wrappers import describe
from pennylane_epsr._planner.records import Entry
from pennylane_epsr._rules.checks import Floats
from pennylane_epsr._tapes.call import Call
from pennylane_epsr._tapes.linearity import only_rearranges
from pennylane_epsr._tapes.prepare import prepare

from ..qnodes.inputs import Inputs
from ..qnodes.trace import QNodeTrace, Untraceable


@dataclass(frozen=True)
class Variables:
    """The variables of one tape's plan.

    Attributes:
        squares: the squared slope of each variable (a row) in each of the QNode's arguments (a
            column), as the mean over a batch. It is None if no slopes are known.
    """

    names: Sequence[str]
    squares: sparse.csr_array | None = None

    def slope(self, entry: Entry) -> float:
        """The factor from the noise in an entry to the noise that it gives the arguments."""
        return 1.0 if self.squares is None else float(self._slopes[entry[0]])

    @cached_property
    def _slopes(self) -> Floats:
        assert self.squares is not None
        return np.sqrt(self.squares.sum(axis=1))


@dataclass(frozen=True)
class Names:
    """What is known of how a QNode's arguments drive its gates. Of a model, nothing is known.

    Attributes:
        arguments: the name of each scalar of the arguments.
        are_variables: whether the derivatives are taken in those, as a Hessian's are.
        drivers: the variables of each tape, under the names of its gates' parameters. Several tapes
            can have the same names.
        coefficients: a coefficient as a single variable, under its tape's place and its index.
    """

    arguments: Sequence[str] = ()
    are_variables: bool = False
    drivers: dict[tuple[str, ...], list[Variables]] = field(default_factory=dict)
    coefficients: dict[tuple[int, int], Variables] = field(default_factory=dict)

    @classmethod
    def of(cls, qnode: qml.QNode, inputs: Inputs, call: Call) -> "Names":
        """The names for a call of a QNode that shifts gates.

        No argument is named if the QNode's transforms weight the results, because the noise of a
        plan does not count those weights.
        """
        arguments = inputs.names(qnode.func)
        prepared = partial(prepare, call=call, keep_numbering=call.is_positional)
        try:
            trace = QNodeTrace.of(qnode, pipeline(qnode), prepared, inputs, detached(inputs.x))
        except Untraceable:
            return cls()
        if not only_rearranges((trace.built.originals, trace.built.combine), qnode.device):
            return cls()
        jacobian, firsts = concrete(trace.jacobian), accumulate(trace.built.pieces, initial=0)
        drivers, coefficients = defaultdict(list), {}
        for place, (first, end) in enumerate(pairwise(firsts)):
            tape = trace.built.prepared[place]
            gates, labels = _parameter_names(tape), []
            of_pieces = (
                sparse.csr_array(abs(jacobian[rows]) ** 2) for rows in trace.rows[first:end]
            )
            squares = reduce(add, of_pieces) / (end - first)
            for row, (gate, index) in enumerate(zip(gates, tape.trainable_params, strict=True)):
                columns = sorted(squares.indices[squares.indptr[row] : squares.indptr[row + 1]])[:3]
                sources = ", ".join(arguments[column] for column in columns)
                labels.append(f"{sources}: {gate}" if 0 < len(columns) < 3 else gate)
                if gate.startswith("observable"):
                    coefficients[place, index] = Variables(labels[-1:], squares[[row]])
            drivers[_of_gates(gates)].append(Variables(labels, squares))
        return cls(arguments, False, drivers, coefficients)

    def of_tapes(self, tapes: Tapes) -> list[Variables]:
        """The variables of each tape. Several tapes may be the pieces of one."""
        if self.are_variables:
            return [Variables(self.arguments)] * len(tapes)
        plain = [self._with_arguments(tape) for tape in tapes]
        keys = list(map(_of_gates, plain))
        sizes, seen, variables = Counter(keys), Counter[tuple[str, ...]](), []
        for key, gates in zip(keys, plain, strict=True):
            known = self.drivers.get(key, [Variables(gates)])
            driven = known[seen[key] * len(known) // sizes[key]]
            variables.append(driven if len(driven.names) >= len(gates) else Variables(gates))
            seen[key] += 1
        return variables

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
