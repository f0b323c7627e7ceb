"""One plan for every derivative: gradients, higher orders, Hessians and their cost."""

import warnings
import zlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript

from ._calculus.chain import Bends, Chain
from ._calculus.chooser import Chooser
from ._calculus.jets import Entry, factorial
from ._calculus.readout import Readout
from ._calculus.requests import cheapest_requests, merged, numbered
from ._calculus.stencil import UNSHIFTED, Stencil
from ._calculus.variables import Variable, selection, tape_variables
from ._circuit.circuit import Circuit
from ._circuit.prepare import Batch as Tapes
from ._frameworks import Tensor, concrete, is_abstract, is_traced, like, tripwire
from ._options import Options, Wanted
from ._schedule.batch import Batch
from ._schedule.budget import budget, importance
from ._schedule.linear import LinearMap, scaled, stacked

BEYOND_MAX_DIFF = (
    "This derivative is of a higher order than the QNode's `max_diff`, so PennyLane would leave "
    "the circuit's part out. Raise `max_diff`, or use epsr_hessian or epsr_derivative."
)
FROZEN = (
    "This derivative cannot be differentiated again: its rule holds only at the present values of "
    "a channel, a grad_recipe or an exponential's coefficients. Use epsr_hessian or "
    "epsr_derivative."
)

# For one measurement: the derivative for each entry, and zeros of their shape.
Derivatives = tuple[list[Tensor], Tensor]


class Plan:
    """The circuits that give some partial derivatives of a prepared tape's measurements.

    Args:
        tape: the tape.
        variables: what the indices in `entries` stand for.
        entries: the partial derivatives that are wanted.
        options: the user's options.
        bends: the curvature of the tape's parameters in the variables.

    Attributes:
        tapes: the tapes to run.
        circuits: the number of each distinct circuit, by its copy and its moves.
        shots: the shots of each circuit for each entry of the shot vector, or None.
    """

    def __init__(
        self,
        tape: QuantumScript,
        variables: Sequence[Variable],
        entries: Sequence[Entry],
        options: Options,
        bends: Bends | None = None,
    ) -> None:
        if options.total_shots is not None and not tape.shots:
            raise ValueError(
                f"`total_shots` is {options.total_shots}, but the circuit has no shots. Give it "
                "some with qml.set_shots, or leave `total_shots` out."
            )
        self.tape, self.entries, self.options = tape, entries, options
        used = {index for entry in entries for index in entry}
        variables = [v if index in used else Variable({}) for index, v in enumerate(variables)]
        bends = bends or {}
        moved = {i for slopes in (*(v.slopes for v in variables), *bends.values()) for i in slopes}
        with qml.QueuingManager.stop_recording():
            self.circuit = Circuit(tape, moved)
            self.readout = Readout(tape.measurements, self.circuit)
            chooser = Chooser(self.circuit, options, bool(tape.shots))
            order = max(map(len, entries), default=0)
            self.chain = Chain(self.circuit, chooser, variables, bends, order)
            self._requests = cheapest_requests(self.readout, self.chain, entries, bool(tape.shots))
            if not self._requests and entries and any(map(_has_open_shape, tape.measurements)):
                self._requests[0, ()] = [(1.0, UNSHIFTED)]
            self.circuits = numbered(self._requests)
            self._given = self._from_f0()
            self.shots, self._factors = self._budget()
            run = [moves for _, moves in self.circuits][: len(self.circuits) - bool(self._given)]
            broadcast = options.broadcast and tape.batch_size is None
            self._batch = Batch(self.circuit, self.readout.probes, run, self.shots, broadcast)
        self.tapes = self._batch.tapes

    def stencil(self, entry: Entry) -> Stencil:
        """The circuits behind one entry, with plain numbers as coefficients."""
        return merged(self._requests.get((0, entry), []))

    def evaluate(self, results: Sequence[Any]) -> list[list[Derivatives]]:
        """The derivatives of each measurement, for each entry of the shot vector."""
        table = self._batch.unpack(results)
        if self._given:
            table = [[*row, given] for row, given in zip(table, self._given, strict=True)]
        linear = LinearMap(self._requests, self.circuits)
        return [self._derivatives(linear, *own) for own in zip(table, self._factors, strict=True)]

    def _from_f0(self) -> list[Any]:
        """The user's result of the unshifted circuit, if it can stand in for running that."""
        f0, tape = self.options.f0, self.tape
        direct = list(map(id, self.readout.probes)) == list(map(id, tape.measurements))
        if f0 is None or not direct or (0, ()) not in self.circuits:
            return []
        rows = f0 if tape.shots.has_partitioned_shots else [f0]
        rows = [(row,) if len(tape.measurements) == 1 else row for row in rows]
        if qml.math.ndim(rows[0][0]) != len(self._shape(tape.measurements[0])):
            return []  # it belongs to a batch that was taken apart
        others = [key for key in self.circuits if key != (0, ())]
        self.circuits = {key: index for index, key in enumerate([*others, (0, ())])}
        return rows

    def _budget(self) -> tuple[Any, Any]:
        shots, size = list(self.tape.shots), len(self.circuits) - bool(self._given)
        factors = np.ones((len(shots) or 1, len(self.circuits)))
        if not shots or not size:
            return (np.zeros((len(shots), 0), dtype=int) if shots else None), factors
        matrix = importance(self._requests, self.circuits, self.entries)
        copies = np.array([copy for copy, _ in self.circuits][:size])
        counts, factors[:, :size] = budget(matrix[:, :size], copies, shots, self.options, self._rng)
        if self.circuit.flags and not counts.all():
            raise ValueError(
                f"`total_shots` is {self.options.total_shots}, but under postselection each of the "
                f"{size} circuits needs shots, as the result is a quotient."
            )
        return counts, factors

    def _rng(self) -> np.random.Generator:
        values = [self.circuit.values[index] for index in sorted(self.circuit.free)]
        if any(map(is_abstract, values)):
            raise ValueError(
                f"`total_shots` is {self.options.total_shots}, so circuits are drawn at random, "
                "and jax.jit would repeat one draw at every call. Raise `total_shots`, or take "
                "jax.grad of a QNode with diff_method='epsr', which draws anew."
            )
        if not isinstance(seed := self.options.seed, int):
            return np.random.default_rng(seed)
        # With the parameters in the seed, a training loop does not draw the same circuits forever.
        known = b"".join(concrete(value).tobytes() for value in values)
        return np.random.default_rng([seed, zlib.crc32(known)])

    def _derivatives(self, linear: LinearMap, results: Any, factors: Any) -> list[Derivatives]:
        traced = [value for value in self.circuit.values if is_traced(value)]
        stacks = stacked(results) or [np.zeros((1, *self._shape(p))) for p in self.readout.probes]
        guard = self._guard(traced, stacks[0])
        stacks = [like(stack, traced[0]) for stack in stacks] if traced else stacks
        source = linear.source(stacks, factors, bool(self.tape.shots))
        derivatives = []
        jets = self.readout.jets(source, lambda monomial: self.chain.jet(monomial).get)
        for jet, formula in zip(jets, self.readout.formulas, strict=True):
            model = formula.mean[0][1](stacks)[0]
            values = []
            for entry in self.entries:
                value = jet(entry)
                value = qml.math.zeros_like(model) if value is None else value
                value = scaled(factorial(entry), value)
                value = np.asarray(value) if isinstance(value, np.generic) else value
                values.append(value if guard is None else value + guard)
            derivatives.append((values, qml.math.zeros_like(model)))
        return derivatives

    def _guard(self, traced: list[Tensor], results: Tensor) -> Tensor | None:
        """A zero that raises where differentiating the derivatives again would be wrong."""
        sent = (x for tape in self.tapes for op in tape.operations for x in op.data)
        if traced and not is_traced(results) and any(map(is_traced, sent)):
            return tripwire(traced, 0, BEYOND_MAX_DIFF)
        frozen = self.chain.chooser.frozen
        return tripwire(frozen, 0, FROZEN) if frozen else None

    def _shape(self, mp: Any) -> tuple[int, ...]:
        batch = () if self.tape.batch_size is None else (self.tape.batch_size,)
        return batch + tuple(mp.shape(1, len(self.tape.wires)))


def _has_open_shape(mp: Any) -> bool:
    """Whether only the device knows the shape of this measurement's result."""
    return isinstance(mp, qml.measurements.ProbabilityMP) and not mp.wires


def tape_plan(tape: QuantumScript, wanted: Wanted) -> Plan:
    """The plan for derivatives in the trainable parameters of a prepared tape."""
    count = len(tape.trainable_params)
    if wanted.is_hessian and np.ndim(wanted.argnum) == 2:
        mask = np.asarray(wanted.argnum)
        if mask.dtype != bool or mask.shape != (count, count) or (mask != mask.T).any():
            raise ValueError(
                f"A matrix `argnum` must be Boolean, symmetric and {count} by {count}, got {mask}."
            )
        chosen = np.flatnonzero(mask.any(axis=0)).tolist()
        entries = [entry for entry in wanted.entries(chosen) if mask[entry]]
    else:
        chosen = selection(wanted.argnum, count)
        entries = wanted.entries(chosen)
    if not chosen:
        warnings.warn(
            "Attempted to compute the derivative of a tape with no trainable parameters. Mark some "
            "as trainable in your framework, in `tape.trainable_params` or in `argnum`.",
            stacklevel=2,
        )
    bare, variables = tape_variables(tape, chosen, wanted.options)
    return Plan(bare, variables, entries, wanted.options)


def differentiate(tape: QuantumScript, wanted: Wanted) -> Tapes:
    """The shifted tapes of a prepared tape, and the function from their results to derivatives."""
    plan, count = tape_plan(tape, wanted), len(tape.trainable_params)

    def by_parameter(values: list[Tensor], zeros: Tensor) -> Any:
        found = dict(zip(plan.entries, values, strict=True))

        def entry(*indices: int) -> Tensor:
            value = found.get(tuple(sorted(indices)))
            return qml.math.zeros_like(zeros) if value is None else value

        if count == 0:
            return np.zeros(0)
        if wanted.is_hessian:
            return bare([bare([entry(i, j) for j in range(count)]) for i in range(count)])
        return bare([entry(*[i] * wanted.order) for i in range(count)])

    return plan.tapes, lambda results: nested(plan, results, by_parameter)


def nested(
    plan: Plan, results: Sequence[Any], arrange: Callable[[list[Tensor], Tensor], Any]
) -> Any:
    """`arrange(derivatives, zeros)` for each measurement, nested as the tape's own result is."""
    return bare([bare([arrange(*item) for item in entry]) for entry in plan.evaluate(results)])


def bare(items: Sequence[Any]) -> Any:
    """A tuple of the items, or the only one, as PennyLane drops every level of length 1."""
    return items[0] if len(items) == 1 else tuple(items)
