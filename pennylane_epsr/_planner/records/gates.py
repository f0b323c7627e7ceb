"""A gate, as far as planning needs it. No record holds the value of an angle."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from functools import cached_property
from itertools import chain
from typing import Any, NamedTuple

from ..paulis.sums import OperatorSum, letters_of
from ..paulis.tableau import Clifford, Tableau, Wire

# For each wire of a gate or a term, the Pauli letters that it has there, as a set of these bits.
Letters = tuple[tuple[Wire, int], ...]
BITS = {"X": 1, "Y": 2, "Z": 4}
UNKNOWN = BITS["X"] | BITS["Z"]

# The rows (coefficient, multiplier, shift) of a gradient recipe.
Recipe = tuple[tuple[float, ...], ...]


class Angle(NamedTuple):
    """One scalar parameter of one gate: the gate's position, and the slot in its data."""

    gate: int
    slot: int


# A direction in the space of angles: the slope of each one that moves.
Direction = Mapping[Angle, float]

# The same in a form that can be hashed.
AngleSlopes = tuple[tuple[Angle, float], ...]


class Move(NamedTuple):
    """An angle's value x becomes scale · x + shift. In a stack, the shift is an array."""

    angle: Angle
    scale: float
    shift: Any


class Footprint(NamedTuple):
    """A gate, or a part of one, as the cones see it.

    Attributes:
        letters: its letters.
        conditions: the wires of the mid-circuit measurements that it depends on.
        is_measurement: whether it is such a measurement.
    """

    letters: Letters
    conditions: tuple[Wire, ...] = ()
    is_measurement: bool = False


@dataclass(frozen=True)
class Generators:
    """A step s in the angle of slot k adds i · s · scale · terms[of_slot[k]] to a gate's exponent.

    Attributes:
        terms: the terms of the exponent, on the wires 0, 1, .... One may have no angle.
        places: the place among the gate's wires of each of those wires.
        controls: the place and the value of each control.
        is_trusted: whether the gate is known to be this exponential. If it is not, the
            generator gives only the frequencies.
        can_merge: whether it acts as one gate with others that commute with it.
        formula_bandwidths: the bandwidth of each term, if the device may run a product formula in
            the place of the exponential. Otherwise it is empty.
    """

    terms: tuple[OperatorSum, ...]
    places: tuple[int, ...]
    of_slot: tuple[int, ...] = (0,)
    scale: float = 1.0
    controls: tuple[tuple[int, int], ...] = ()
    is_trusted: bool = True
    can_merge: bool = True
    formula_bandwidths: tuple[float, ...] = ()

    # A matrix or a control on more wires than this has too many Pauli words to be worth reading.
    MOST_WIRES = 4

    @cached_property
    def commuting(self) -> frozenset[int]:
        """The terms that plainly commute with all others."""
        if len(self.terms) == 1:
            return frozenset([0])
        if any(term.blocks for term in self.terms):
            return frozenset()
        words = [list(map(letters_of, term.words)) for term in self.terms]
        tableau, start, commuting = Tableau.of(chain.from_iterable(words)), 0, []
        for index, of_term in enumerate(words):
            others = ~((1 << len(of_term)) - 1 << start)
            if not any(tableau.anticommuting(word) & others for word in of_term):
                commuting.append(index)
            start += len(of_term)
        return frozenset(commuting)


class ChannelRule(NamedTuple):
    """A channel's derivative as a weighted sum of the channel at other strengths, and its error."""

    strengths: tuple[float, ...]
    coefficients: tuple[float, ...]
    error: float


class AngleRules(NamedTuple):
    """What a gate states for one of its angles, beside any generator.

    Attributes:
        frequencies: those that it declares.
        recipe: its `grad_recipe`.
        does_recipe_vary: whether it works that out from the present values of its parameters.
        channel_rules: for a channel, the rule of each order from 1 on, or None where there is none.
    """

    frequencies: tuple[float, ...] | None = None
    recipe: Recipe | None = None
    does_recipe_vary: bool = False
    channel_rules: tuple[ChannelRule | None, ...] = ()


class Batching(NamedTuple):
    """Where a gate takes a batch of parameters, and whether it can act on a batch of states.

    For each sample of its batch, a simulator builds a matrix on up to `matrix_wires` wires.
    """

    on_any_device: bool = False
    on_state_vectors: bool = False
    on_density_matrices: bool = False
    acts_on_stack: bool = True
    matrix_wires: int = 0


@dataclass(frozen=True)
class GateKind:
    """All of a gate but its wires, which stand here as the places 0, 1, ....

    Attributes:
        name: its name, as the user knows it.
        footprints: its footprint, or those of its parts if it is a layer.
        generators: its generators, if it has any and is shifted.
        angles: the rules for each slot. It may be empty for a gate that is not shifted.
        strengths: the parameters of a channel that is shifted, if its rules depend on them.
        is_channel: whether it is a noise channel that is shifted.
        is_local: whether it is known to be a unitary or a channel on its wires. Else it reaches
            all.
        has_decomposition: whether an error can point to that as a way out.
        has_wrong_generator: whether it states a generator that is not used, as it fails the check.
    """

    name: str
    footprints: tuple[Footprint, ...]
    generators: Generators | None = None
    angles: tuple[AngleRules, ...] = ()
    strengths: tuple[float, ...] | None = None
    is_channel: bool = False
    is_local: bool = True
    has_decomposition: bool = False
    has_wrong_generator: bool = False
    batching: Batching = field(default_factory=Batching)

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        """One kind serves thousands of gates."""
        return hash(tuple(getattr(self, entry.name) for entry in fields(self)))

    @property
    def has_spectrum(self) -> bool:
        """Whether the frequencies of its angles can be found."""
        is_declared = bool(self.angles) and self.angles[0].frequencies is not None
        return self.generators is not None or is_declared

    @cached_property
    def matrix_entries(self) -> int:
        """The numbers in the matrices of its generators."""
        terms = self.generators.terms if self.generators else ()
        return sum(matrix.nnz for term in terms for matrix, _ in term.blocks)

    @property
    def follows_values(self) -> bool:
        """Whether its rules hold only at the present values of its parameters."""
        return bool(self.strengths) or any(angle.does_recipe_vary for angle in self.angles)


class GatePart(NamedTuple):
    """A gate or one of its rotations, as reverse mode sees it.

    Attributes:
        slopes: its angle is Σ slope · the whole gate's angle in a slot. These are the slots and the
            slopes. None says that it is the whole gate.
        cliffords: its steps, if it is a Clifford gate.
        inverse_cnots: the two-qubit gates that undo it, or None if it cannot be undone.
    """

    gate: "Gate"
    slopes: tuple[tuple[int, float], ...] | None = None
    cliffords: tuple[Clifford, ...] | None = None
    inverse_cnots: int | None = 0


class Gate(NamedTuple):
    """One gate of a circuit. Its last two fields are costly, and are read only under `max_growth`.

    Attributes:
        other_wires: its work wires and those of its conditions. Their places follow its own.
        has_batch: whether its parameters hold a batch.
        cnots: its two-qubit gates.
        parts: its parts, where reverse mode may be used.
    """

    kind: GateKind
    wires: tuple[Wire, ...]
    other_wires: tuple[Wire, ...] = ()
    has_batch: bool = False
    cnots: int = 0
    parts: tuple[GatePart, ...] = ()

    def __str__(self) -> str:
        return f"{self.kind.name} on wires {list(self.wires)}"

    def footprints(self) -> list[Footprint]:
        """Its footprints, on its wires."""
        labels: Any = self.wires + self.other_wires
        return [
            Footprint(
                tuple([(labels[place], bits) for place, bits in footprint.letters]),
                tuple([labels[place] for place in footprint.conditions]),
                footprint.is_measurement,
            )
            for footprint in self.kind.footprints
        ]
