"""One plan for every derivative: gradients, higher orders, Hessians and their cost."""

import math
import zlib
from collections.abc import Sequence
from functools import cache, partial
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript
from scipy import sparse

from .._frameworks import Tensor, concrete, is_abstract, is_traced, like, tripwire
from .batch import Batch
from .budget import budget
from .chain import Bends, Chain, Terms
from .chooser import Chooser
from .circuit import Circuit
from .jets import Entry, factorial, total
from .options import Options
from .readout import Reading, Readout
from .stencil import UNSHIFTED, Moves, Stencil
from .variables import Variable

# An entry of a result that is linear in the state, and the independent copy to take it from.
Request = tuple[int, Entry]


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
            self.chain = Chain(
                self.circuit, chooser, variables, bends, max(map(len, entries), default=0)
            )
            self._requests = self._cheapest_requests()
            self.circuits = _numbered(self._requests)
            if not self.circuits and entries and any(map(_has_open_shape, tape.measurements)):
                self._requests[0, ()] = [(1.0, UNSHIFTED)]
                self.circuits = _numbered(self._requests)
            self._given = self._from_f0()
            self.shots, self._factors = self._budget()
            run = [moves for _, moves in self.circuits][: len(self.circuits) - bool(self._given)]
            broadcast = options.broadcast and tape.batch_size is None
            self._batch = Batch(self.circuit, self.readout.probes, run, self.shots, broadcast)
        self.tapes = self._batch.tapes

    def stencil(self, entry: Entry) -> Stencil:
        """The circuits behind one entry, with plain numbers as coefficients."""
        return _merged(self._requests.get((0, entry), []))

    def evaluate(self, results: Sequence[Any]) -> list[list[tuple[list[Tensor], Tensor]]]:
        """For each shot entry and measurement: the entries' derivatives, and zeros of their shape."""
        table = self._batch.unpack(results)
        if self._given:
            table = [[*row, given] for row, given in zip(table, self._given, strict=True)]
        return [
            self._derivatives(row, factors)
            for row, factors in zip(table, self._factors, strict=True)
        ]

    def _cheapest_requests(self) -> dict[Request, Terms]:
        requests = self._find_requests(by_gate=False)
        # Arguments that share gates can also share the circuits of a gate-by-gate Hessian.
        if self.chain.order == 2 and self.chain.shares_knobs():
            size, knobs = len(_numbered(requests)), sum(map(len, self.circuit.knobs.values()))
            if knobs < size and math.comb(knobs, 2) < size * len(self.entries):
                by_gate = self._find_requests(by_gate=True)
                return by_gate if len(_numbered(by_gate)) < size else requests
        return requests

    def _find_requests(self, by_gate: bool) -> dict[Request, Terms]:
        """Walk through the measurements' formulas, and note each linear result that they ask for."""
        requests: dict[Request, Terms] = {}

        @cache
        def terms(entry: Entry) -> Terms:
            return [
                (f, s) for f, s in self.chain.terms(entry, by_gate) if s and (is_traced(f) or f)
            ]

        def note(_: Reading, copy: int, entry: Entry) -> float | None:
            if not terms(entry):
                return None
            requests[copy if self.tape.shots else 0, entry] = terms(entry)
            return 1.0

        for jet in self.readout.jets(note, lambda monomial: self.chain.jet(monomial).get):
            for entry in self.entries:
                jet(entry)
        return requests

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
        stencils = {request: _merged(terms) for request, terms in self._requests.items()}
        sizes = {r: sum(map(abs, stencil.terms.values())) for r, stencil in stencils.items()}
        # A supporting value, such as the mean in a variance, multiplies the wanted derivatives. Its
        # weight depends on results that are not known yet, so it gets half of their joint size.
        wanted = {(0, entry) for entry in self.entries}
        support = [request for request in sizes if request not in wanted]
        joint = math.hypot(*(sizes[request] for request in wanted if request in sizes)) or 1.0
        scales = {r: joint / (2 * math.sqrt(len(support)) * (sizes[r] or 1.0)) for r in support}
        cells = [
            (row, self.circuits[request[0], moves], scales.get(request, 1.0) * coefficient)
            for row, (request, stencil) in enumerate(stencils.items())
            for moves, coefficient in stencil.terms.items()
        ]
        rows, columns, values = zip(*cells, strict=True)
        matrix = sparse.csr_matrix((values, (rows, columns)), (len(stencils), len(self.circuits)))
        copies = np.array([copy for copy, _ in self.circuits][:size])
        counts, factors[:, :size] = budget(matrix[:, :size], copies, shots, self.options, self._rng)
        if self.circuit.flags and not counts.all():
            raise ValueError(
                f"`total_shots` is {self.options.total_shots}, but under postselection each of the "
                f"{size} circuits needs shots, as the result is a quotient."
            )
        return counts, factors

    def _rng(self) -> np.random.Generator:
        seed = self.options.seed
        if not isinstance(seed, int):
            return np.random.default_rng(seed)
        # With the parameters in the seed, a training loop does not draw the same circuits forever.
        values = [self.circuit.values[index] for index in sorted(self.circuit.free)]
        known = b"".join(concrete(value).tobytes() for value in values if not is_abstract(value))
        return np.random.default_rng([seed, zlib.crc32(known)])

    def _derivatives(self, results: list[Any], factors: Any) -> list[tuple[list[Tensor], Tensor]]:
        traced = [value for value in self.circuit.values if is_traced(value)]
        stacks = self._stacks(results)
        guard = self._guard(traced, stacks[0])
        stacks = [like(stack, traced[0]) for stack in stacks] if traced else stacks
        rows = {
            key: row
            for row, key in enumerate(
                (r, k) for r, terms in self._requests.items() for k in range(len(terms))
            )
        }
        columns, weights = self._padded_rows()
        combined = cache(
            lambda reading: _combine(reading(stacks), columns, weights * factors[columns])
        )

        def source(reading: Reading, copy: int, entry: Entry) -> Tensor | None:
            request = (copy if self.tape.shots else 0, entry)
            values = (
                _scaled(factor / factorial(entry), combined(reading)[rows[request, k]])
                for k, (factor, _) in enumerate(self._requests.get(request, []))
            )
            return total(values)

        derivatives = []
        jets = self.readout.jets(source, lambda monomial: self.chain.jet(monomial).get)
        for jet, formula in zip(jets, self.readout.formulas, strict=True):
            zeros = partial(qml.math.zeros_like, formula.mean[0][1](stacks)[0])
            values = [
                zeros() if (v := jet(e)) is None else _scaled(factorial(e), v) for e in self.entries
            ]
            values = [np.asarray(v) if isinstance(v, np.generic) else v for v in values]
            derivatives.append(([v if guard is None else v + guard for v in values], zeros()))
        return derivatives

    def _stacks(self, results: list[Any]) -> list[Tensor]:
        """Each probe's results along a leading axis. Circuits that did not run have no weight."""
        filler = next((result for result in results if result is not None), None)
        if filler is None:
            return [np.zeros((1, *self._shape(probe))) for probe in self.readout.probes]
        rows = [filler if result is None else result for result in results]
        return [_stack(column) for column in zip(*rows, strict=True)]

    def _padded_rows(self) -> tuple[Any, Any]:
        """The circuits and the coefficients of each stencil, as two arrays with a row for each."""
        stencils = [(copy, s) for (copy, _), terms in self._requests.items() for _, s in terms]
        width = max((len(stencil) for _, stencil in stencils), default=0)
        columns, weights = (
            np.zeros((len(stencils), width), dtype=int),
            np.zeros((len(stencils), width)),
        )
        for row, (copy, stencil) in enumerate(stencils):
            columns[row, : len(stencil)] = [self.circuits[copy, moves] for moves in stencil.terms]
            weights[row, : len(stencil)] = list(stencil.terms.values())
        return columns, weights

    def _guard(self, traced: list[Tensor], results: Tensor) -> Tensor | None:
        """A zero that raises if the derivatives are differentiated again where that would be wrong."""
        sent = (x for tape in self.tapes for op in tape.operations for x in op.data)
        if traced and not is_traced(results) and any(map(is_traced, sent)):
            return tripwire(traced, 0, BEYOND_MAX_DIFF)
        frozen = self.chain.chooser.frozen
        return tripwire(frozen, 0, FROZEN) if frozen else None

    def _shape(self, mp: Any) -> tuple[int, ...]:
        batch = () if self.tape.batch_size is None else (self.tape.batch_size,)
        return batch + tuple(mp.shape(1, len(self.tape.wires)))


BEYOND_MAX_DIFF = (
    "This derivative is of a higher order than the QNode's `max_diff`, so PennyLane would leave "
    "the circuit's part out. Raise `max_diff`, or use epsr_hessian or epsr_derivative."
)
FROZEN = (
    "This derivative cannot be differentiated again: its rule holds only at the present values of "
    "a channel, a grad_recipe or an exponential's coefficients. Use epsr_hessian or epsr_derivative."
)


def _numbered(requests: dict[Request, Terms]) -> dict[tuple[int, Moves], int]:
    keys = ((copy, m) for (copy, _), terms in requests.items() for _, s in terms for m in s.terms)
    return {key: index for index, key in enumerate(dict.fromkeys(keys))}


def _merged(terms: Terms) -> Stencil:
    """One stencil for the terms. A factor that is unknown, or zero only for now, counts as 1."""
    return Stencil.total(
        (1.0 if is_abstract(f) else float(concrete(f)) or 1.0, s) for f, s in terms
    )


def _has_open_shape(mp: Any) -> bool:
    """Whether only the device knows the shape of this measurement's result."""
    return isinstance(mp, qml.measurements.ProbabilityMP) and not mp.wires


def _stack(values: Sequence[Tensor]) -> Tensor:
    plain = all(
        type(value) is np.ndarray or isinstance(value, (float, np.generic)) for value in values
    )
    return np.array(values) if plain else qml.math.stack(values)


def _combine(stack: Tensor, columns: Any, weights: Any) -> Tensor:
    weights = weights.reshape(weights.shape + (1,) * (stack.ndim - 1))
    return (stack[columns] * like(weights, stack)).sum(1)


def _scaled(factor: Tensor, value: Tensor) -> Tensor:
    return value if isinstance(factor, (int, float)) and factor == 1 else factor * value
