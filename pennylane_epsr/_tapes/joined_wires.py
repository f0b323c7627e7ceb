"""The terms that a gate reaches only because a transform on the device joins other wires.

A noise model can add a gate on two wires, or pass an angle on to a gate on another wire. So the
cones are read off the tapes that the transforms make. To learn which of those tapes' gates follow
which of the user's gates, the circuit is transformed a few more times with some angles moved. No
circuit runs for that.
"""

import math
from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import combinations, count, islice
from operator import or_
from typing import NamedTuple

import numpy as np
from pennylane.measurements import MeasurementProcess
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from pennylane_epsr._devices.mark import Joins, mark_of
from pennylane_epsr._devices.pipelines import JoiningPipelines, Pipeline
from pennylane_epsr._frameworks.trees import Tapes
from pennylane_epsr._gates.copying.rebinding import untraced
from pennylane_epsr._gates.known import is_postselection
from pennylane_epsr._gates.operators.conversion import clifford_operator
from pennylane_epsr._gates.reading.hashing import placement_key, value_key
from pennylane_epsr._gates.reading.letters import footprints_of
from pennylane_epsr._gates.reading.locality import is_local
from pennylane_epsr._gates.wrappers import is_conditional
from pennylane_epsr._planner import Clifford, Wire, cones_of
from pennylane_epsr._planner.records import UNKNOWN, Angle, Gate, Move, Support

from .circuit import Circuit
from .labels import sealed, unsealed

# The angles move by about this much. That is too little to change which noise a model chooses,
# and enough that no transform takes an angle for zero.
STEP = 1e-3

# For the position of each gate that is shifted, a set of terms as bits.
Reach = dict[int, int]

# How often each gate stands in a tape.
GateCounts = Counter[Hashable]


class JoinedWires(NamedTuple):
    """What the transforms on a device add to the cones of a circuit. The defaults are nothing.

    Attributes:
        reach: the position of each gate that reaches further terms, with all terms that it reaches.
        is_by_folding: whether that comes only from running the user's own gates several times.
        links_gates: whether a gate reaches a term although no wire leads from it to a measurement.
        joins: the wires of the transformed gates, or None if no cone depends on them.
    """

    reach: tuple[tuple[int, int], ...] = ()
    is_by_folding: bool = False
    links_gates: bool = False
    joins: Joins | None = None


@dataclass(frozen=True)
class CircuitProbe:
    """A circuit whose angles can be moved before it passes a device's transforms.

    Attributes:
        tape: the tape of the circuit, with sealed labels.
        angles: the angles that are shifted.
        labels: the user's own labels of the wires.
        pipelines: the device's transforms.
    """

    tape: QuantumScript
    circuit: Circuit
    angles: Sequence[Angle]
    labels: Sequence[Wire]
    pipelines: JoiningPipelines

    def joined_wires(self, gates: Sequence[Gate], supports: Sequence[Support]) -> JoinedWires:
        """What the transforms add to the cones of a circuit with these gates and these terms."""
        plain, pipelines = self._untraced(), self.pipelines
        usual = cones_of([gate.footprints() for gate in gates], supports, "wires").reach
        everything = (1 << len(supports)) - 1
        if all(usual[angle.gate] == everything for angle in self.angles):
            return JoinedWires()
        unmoved = plain._transformed(pipelines.whole, set())
        whole = unfolded = plain._reach(pipelines.whole, unmoved, supports)
        if pipelines.unfolded is not None:
            without_folds = plain._transformed(pipelines.unfolded, set())
            unfolded = plain._reach(pipelines.unfolded, without_folds, supports)
        joins = None if set(whole.values()) == {everything} else _joined_sets(unmoved)
        # Extrapolation aims at the result without noise. A gate that only folding connects to a
        # measurement has no effect on that result, so the gate is not paid for.
        linked = [gate for gate in whole if usual[gate] or unfolded[gate]]
        reach = {gate: whole[gate] | unfolded[gate] for gate in linked}
        if not any(terms & ~usual[gate] for gate, terms in reach.items()):
            return JoinedWires(joins=joins)
        return JoinedWires(
            reach=tuple((gate, terms) for gate, terms in reach.items() if terms & ~usual[gate]),
            is_by_folding=not any(unfolded[gate] & ~usual[gate] for gate in linked),
            links_gates=not all(usual[gate] for gate in linked),
            joins=joins,
        )

    def has_noise_by_basis(self) -> bool:
        """Whether noise follows the gates that turn into a basis. No term may then be left out."""
        simple = [clifford_operator(Clifford("Z", (wire,))) for wire in self.tape.wires]

        def gates(pipeline: Pipeline, measurements: Sequence[MeasurementProcess]) -> GateCounts:
            tapes = unsealed([QuantumScript(simple, measurements, self.tape.shots)], self.labels)
            counts = (Counter(map(placement_key, tape.operations)) for tape in pipeline(tapes))
            return reduce(or_, counts, Counter())

        noisy, measured = self._noisy, self.tape.measurements
        by_basis = gates(noisy, measured) - gates(noisy, ())
        return bool(by_basis and by_basis - gates(self.pipelines.noiseless, measured))

    def require_quiet_outcomes(self) -> None:
        """Refuse noise on a postselected outcome while it waits for the end of the circuit."""

        def gates(pipeline: Pipeline, ops: Sequence[Operator], wires: set[Wire]) -> GateCounts:
            tape = QuantumScript(map(untraced, ops), self.tape.measurements, self.tape.shots)
            sent = sealed(pipeline(unsealed([tape], self.labels))[0]).operations
            start = next((place for place, op in enumerate(sent) if is_postselection(op)), 0)
            return Counter(placement_key(op) for op in sent[start:] if wires.intersection(op.wires))

        spare = set(self.circuit.kept) - set(self.tape.wires)
        noisy, noiseless = self._noisy, self.pipelines.noiseless
        holders = (self.tape.operations, set(self.circuit.kept) - spare), (self.circuit.ops, spare)
        if any(gates(noisy, *held) - gates(noiseless, *held) for held in holders):
            raise ValueError(
                "The derivative reads a postselected outcome at the end of the circuit, but a "
                "transform on the device adds a gate on its wire before that. Apply the transform "
                "to the QNode instead."
            )

    def splits_conditionals(self) -> bool:
        """Whether the angle of a conditional gate ends in several gates, with noise among them."""
        gates = {
            angle.gate for angle in self.angles if is_conditional(self.circuit.ops[angle.gate])
        }
        if not gates:
            return False
        plain = self._untraced()
        moved, unmoved = (plain._transformed(self._noisy, each)[0] for each in (gates, set()))
        changed = Counter(map(value_key, moved.operations))
        changed -= Counter(map(value_key, unmoved.operations))
        return changed.total() > len(gates)

    @property
    def _noisy(self) -> Pipeline:
        """The transforms, without any that fold the circuit."""
        return self.pipelines.unfolded or self.pipelines.whole

    def _untraced(self) -> "CircuitProbe":
        return replace(self, circuit=replace(self.circuit, ops=[*map(untraced, self.circuit.ops)]))

    def _reach(self, pipeline: Pipeline, unmoved: Tapes, supports: Sequence[Support]) -> Reach:
        """The terms that each shifted gate reaches after the transforms. In doubt, that is all."""
        everything = (1 << len(supports)) - 1
        moving = sorted({angle.gate for angle in self.angles})
        patterns = dict(zip(moving, _patterns(len(moving)), strict=True))
        trials = sorted(set().union(*patterns.values()))
        if any(map(self._measures_elsewhere, unmoved)):
            return dict.fromkeys(moving, everything)

        # A gate that changes when nothing is moved is random noise, and follows no angle.
        again = self._transformed(pipeline, set())
        tapes_of_trial = {}
        for trial in trials:
            moved = {gate for gate, pattern in patterns.items() if trial in pattern}
            tapes_of_trial[trial] = self._transformed(pipeline, moved)
        joins = _joins(unmoved)
        if any(_joins(tapes) != joins for tapes in (again, *tapes_of_trial.values())):
            return dict.fromkeys(moving, everything)
        steady = _keys(again)
        keys_of_trial = {trial: _keys(tapes) for trial, tapes in tapes_of_trial.items()}

        reach_by_changes: dict[frozenset[int], int] = {}
        for key, terms in self._keyed_reach(unmoved, supports):
            if key in steady:
                changes = frozenset(t for t, keys in keys_of_trial.items() if key not in keys)
                reach_by_changes[changes] = reach_by_changes.get(changes, 0) | terms

        reach = {}
        for gate, pattern in patterns.items():
            following = [terms for changes, terms in reach_by_changes.items() if pattern <= changes]
            reach[gate] = 0 if following else everything
            for terms in following:
                reach[gate] |= terms & everything
        return reach

    def _transformed(self, pipeline: Pipeline, moved: set[int]) -> Tapes:
        """The transformed tapes of the circuit, after each angle has taken a small step.

        The angles of the `moved` gates take a second step.
        """
        steps = STEP * np.random.default_rng(0).uniform(1, 2, (len(self.angles), 2))
        moves = [
            Move(angle, 1.0, first + second * (angle.gate in moved))
            for angle, (first, second) in zip(self.angles, steps.tolist(), strict=True)
        ]
        tape = QuantumScript(self.circuit.moved(moves), self.tape.measurements, self.tape.shots)
        return list(map(sealed, pipeline(unsealed([tape], self.labels))))

    def _keyed_reach(
        self, tapes: Tapes, supports: Sequence[Support]
    ) -> Iterator[tuple[Hashable, int]]:
        """The key of each gate that has parameters, and the terms that the gate reaches."""
        supports = list(map(_on_all_its_wires, supports))
        for ops in {tuple(map(id, tape.operations)): tape.operations for tape in tapes}.values():
            reach: Sequence[int] = [-1] * len(ops)
            if all(map(is_local, ops)):
                reach = cones_of([list(footprints_of(op)) for op in ops], supports, "wires").reach
            pairs = zip(ops, reach, strict=True)
            yield from ((value_key(op), terms) for op, terms in pairs if op.data)

    def _measures_elsewhere(self, sent: QuantumScript) -> bool:
        """Whether a transform has moved a measurement to other wires, as routing does."""
        asked = [mp.wires for mp in self.tape.measurements]
        measured = [mp.wires for mp in sent.measurements]
        if list(map(len, asked)) == list(map(len, measured)):
            return asked != measured
        observed = (mp.wires for mp in sent.measurements if mp.obs is not None)
        return not all(any(whole.contains_wires(wires) for whole in asked) for wires in observed)


def require_foreseen_joins(tapes: Tapes, sent: Tapes) -> None:
    """Refuse crosstalk in the transformed tapes `sent` that was too rare for the plan to see."""
    if not (checked := [tape for tape in sent if mark_of(tape.shots).joins is not None]):
        return
    seen = {mark_of(tape.shots).joins or frozenset() for tape in checked}
    before = list(map(sealed, tapes))
    foreseen = _joined_sets(before).union(*seen)
    # A device numbers the spare wires of each tape anew, so those cannot be compared.
    used = {wire for tape in before for wire in tape.wires}
    for wires in _joined_sets(list(map(sealed, checked))) - foreseen:
        if wires <= used and not any(wires <= known for known in foreseen):
            raise ValueError(
                f"A transform on the device joins the wires {sorted(wires, key=str)} in some "
                "shifted circuits, but did not when the derivative was planned. Those circuits "
                'were not run. Pass `cones="off"` in `gradient_kwargs`.'
            )


def _patterns(size: int) -> list[frozenset[int]]:
    """For each of so many gates, the trials in which it moves. No pattern lies within another.

    A transformed gate that follows one gate then changes in exactly that gate's trials.
    """
    trials = next(n for n in count(1) if math.comb(n, math.ceil(n / 2)) >= size)
    return list(map(frozenset, islice(combinations(range(trials), math.ceil(trials / 2)), size)))


def _joins(tapes: Tapes) -> list[tuple[Wire, ...]]:
    """The wires of each gate that has several. A transform may choose those gates at random."""
    return [wires for tape in tapes for op in tape.operations if len(wires := op.wires.labels) > 1]


def _joined_sets(tapes: Tapes) -> Joins:
    return frozenset(map(frozenset, _joins(tapes)))


def _keys(tapes: Iterable[QuantumScript]) -> set[Hashable]:
    ops = {id(op): op for tape in tapes for op in tape.operations if op.data}
    return set(map(value_key, ops.values()))


def _on_all_its_wires(support: Support) -> Support:
    """The support, with the wires of its mid-circuit measurements counted as measured at the end.

    A device may defer those measurements.
    """
    return Support((*support.letters, *((wire, UNKNOWN) for wire in support.outcomes)))
