"""Some derivatives of a circuit's measurements, and how their rules are to be chosen."""

from typing import NamedTuple

from pennylane_epsr._rules.checks import MAX_FREQUENCIES

from .gates import Angle, AngleSlopes, Gate
from .measurements import Formulas, Monomial

# A partial derivative, as the sorted indices of its variables: (0, 0, 2) is ∂³/∂x₀²∂x₂.
Entry = tuple[int, ...]

# The indices of some of the tape's parameters, each with a slope.
ParameterSlopes = tuple[tuple[int, float], ...]


# An exact rule for this many frequencies takes 32 circuits, as the band rule does.
EXACT_UP_TO = 16


# The error that a band rule may have by default. With shots, it hides far below their noise.
TOL_ANALYTIC, TOL_WITH_SHOTS = 1e-10, 1e-5


class BareFrequency(tuple[float, ...]):
    """One frequency, typed as a number and not as a collection."""


class RuleChoices(NamedTuple):
    """What the user has chosen for one variable, and whether it is a scalar of an argument."""

    is_argument: bool = False
    frequencies: tuple[float, ...] | None = None
    shifts: tuple[float, ...] | None = None
    gradient_recipes: tuple[tuple[float, ...], ...] | None = None
    diagonal_shifts: tuple[float, ...] | None = None
    off_diagonal_shifts: tuple[float, ...] | None = None

    @property
    def is_automatic(self) -> bool:
        return all(choice is None for choice in self[1:])


AUTOMATIC = RuleChoices()


class Variable(NamedTuple):
    """One scalar, the slope with which it moves each tape parameter, and its user's choices."""

    slopes: ParameterSlopes = ()
    choices: RuleChoices = AUTOMATIC


class StatedFrequencies(NamedTuple):
    """The frequencies that a user gave to a product formula, and the slopes of its steps."""

    frequencies: tuple[float, ...]
    slopes: tuple[float, ...]


class ParameterValue(NamedTuple):
    """The present value of a tape parameter, or None under `jax.jit`, and whether it is traced."""

    parameter: int
    value: float | None
    is_traced: bool


class RuleSettings(NamedTuple):
    """The options that rules depend on. `help(pennylane_epsr.epsr)` explains the first four.

    Attributes:
        is_indivisible: whether every circuit must measure all observables, as they are written.
        has_usual_shifts: whether first derivatives take parameter-shift's own shifts.
    """

    cones: str = "commuting"
    allocation: str = "weighted"
    tol: float | None = None
    max_shift: float | None = None
    with_shots: bool = False
    is_indivisible: bool = False
    has_usual_shifts: bool = False

    @property
    def frequency_limit(self) -> int:
        """The most frequencies that get an exact rule."""
        return MAX_FREQUENCIES if self.tol == 0 else EXACT_UP_TO

    @property
    def band_tol(self) -> float:
        """The error allowed in a band rule."""
        return self.tol or (TOL_WITH_SHOTS if self.with_shots else TOL_ANALYTIC)


class InnerSums(NamedTuple):
    """A simulator draws new samples for each sum inside a sum, which helps parameter-shift.

    Attributes:
        samplings: how often the simulator samples each of parameter-shift's circuits.
        variance_ratio: the variance of such a circuit, over that with equal terms added up.
    """

    samplings: int
    variance_ratio: float


class Problem(NamedTuple):
    """All that the choice of rules depends on.

    Attributes:
        angles: for each product of tape parameters, the slope of each angle that is a multiple.
        entries: the derivatives that are wanted.
        added_reach: the position of each gate that a device's transforms connect to further terms,
            with those terms as bits.
        curvatures: for a second-order entry, the second derivative of the tape's parameters.
        stated: the angles that parameter-shift shifts together, by frequencies of the user's.
        values: those of the parameters that multiply another in an angle, as a time does.
        samplings: how often a simulator samples a circuit that must measure its observables whole.
        inner_sums: what parameter-shift gains from sums inside the observable, if anything.
    """

    gates: tuple[Gate, ...]
    angles: tuple[tuple[Monomial, AngleSlopes], ...]
    formulas: Formulas
    variables: tuple[Variable, ...]
    entries: tuple[Entry, ...]
    settings: RuleSettings = RuleSettings()
    added_reach: tuple[tuple[int, int], ...] = ()
    curvatures: tuple[tuple[Entry, ParameterSlopes], ...] = ()
    stated: tuple[tuple[Angle, StatedFrequencies], ...] = ()
    values: tuple[ParameterValue, ...] = ()
    samplings: int | None = None
    inner_sums: InnerSums | None = None

    @property
    def is_curved(self) -> bool:
        """Whether this is a Hessian that needs first derivatives too, for a non-linear argument."""
        return bool(self.curvatures) or len(set(map(len, self.entries))) > 1

    @property
    def is_cacheable(self) -> bool:
        """Whether its answer is worth keeping for the next step of a training loop.

        One that follows the parameters' values will not come again. Rules that the user has
        constrained are made anew too, as they may come with a warning.
        """
        is_automatic = all(variable.choices.is_automatic for variable in self.variables)
        kinds = {gate.kind for gate in self.gates}
        follows_values = self.curvatures or self.values or any(k.follows_values for k in kinds)
        return is_automatic and not self.settings.max_shift and not follows_values
