"""One call: the derivatives that are wanted, the options, the target and the tapes."""

import zlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from pennylane.measurements import Shots
from pennylane.operation import Operator
from scipy.sparse import issparse

from pennylane_epsr._devices.target import Target
from pennylane_epsr._frameworks.trees import Tapes
from pennylane_epsr._frameworks.values import Tensor, concrete
from pennylane_epsr._gates.rewriting.postselection import ALL_LATER_GATES
from pennylane_epsr._planner.records import Primitives, RuleSettings
from pennylane_epsr._rules.checks import integer

from .options import HESSIAN_SHIFTS, PER_PARAMETER, Options

MAX_ORDER = 170

# The keyword under which PennyLane hands a call on to the transform.
CALL = "_call"


@dataclass(frozen=True)
class Call:
    """The derivatives that one call of a QNode or a transform is asked for.

    The three constructors parse what the user gave, and `open_call` adds the device and the tapes.
    A call on a bare tape has neither.

    Attributes:
        tapes: the QNode's tapes, after its own transforms.
        is_prepared: whether those tapes are prepared already.
        is_hooked: whether PennyLane is executing the call. Its derivatives must then come through
            the hook on `run`.
        max_diff: the highest order that a framework may ask for, or None if that is not known.
        is_nested: whether the derivative is part of a derivative of a higher order.
        has_cache: whether PennyLane's cache merges equal circuits.
        pieces: the number of tapes that the user's tape was split into. One budget serves them all.
        coefficients: the size of each term's coefficient, if a sum was split into its terms.
        rows: the shots of one row on IBM, by the primitives that a tape needs, once the tapes of
            the call have agreed on them.
    """

    order: int
    is_hessian: bool
    argnum: Any
    options: Options
    target: Target = field(default_factory=Target)
    tapes: Tapes = ()
    is_prepared: bool = False
    is_hooked: bool = False
    max_diff: int | None = None
    is_nested: bool = False
    has_cache: bool = False
    pieces: int = 1
    coefficients: Mapping[Operator, float] = field(default_factory=dict)
    rows: Mapping[Primitives, int] = field(default_factory=dict)

    @classmethod
    def gradient(cls, argnum: Any = None, *extra: Any, **options: Any) -> "Call":
        _refuse_extra("epsr", "argnum", extra)
        return cls(1, False, argnum, Options.parse(options))

    @classmethod
    def derivative(
        cls, order: Any = None, *extra: Any, argnum: Any = None, **options: Any
    ) -> "Call":
        _refuse_extra("epsr_derivative", "order", extra)
        if order is None:
            raise TypeError(
                "`epsr_derivative` needs an `order`, as in epsr_derivative(circuit, 2)."
            )
        if (order := integer("order", order, minimum=0)) > MAX_ORDER:
            raise ValueError(
                f"`order` is {order}, but past {MAX_ORDER} its factorial is beyond double "
                "precision. Use a lower one, or apply `shift_rule` yourself."
            )
        return cls(order, False, argnum, Options.parse(options))

    @classmethod
    def hessian(cls, argnum: Any = None, *shifts: Any, **options: Any) -> "Call":
        _refuse_extra("epsr_hessian", "off_diagonal_shifts", shifts[2:])
        options = dict(zip(HESSIAN_SHIFTS, shifts, strict=False)) | options
        return cls(2, True, argnum, Options.parse(options, is_hessian=True))

    @property
    def is_first_order(self) -> bool:
        """Whether it is known that no second derivative will be taken."""
        return self.max_diff == 1

    @property
    def may_reuse_forward_pass(self) -> bool:
        """Whether a cache may serve shifted tapes that will not be differentiated themselves."""
        return self.has_cache and self.max_diff is not None and not self.is_nested

    @property
    def may_nest(self) -> bool:
        """Whether the QNode allows a second derivative."""
        return (self.max_diff or 1) > 1

    def with_options(self, **changes: Any) -> "Call":
        """A copy of the call with these options, which must be checked already."""
        return replace(self, options=replace(self.options, **changes))

    def overridden(self, given: dict[str, Any]) -> "Call":
        """A copy of the call, with options as the user typed them in the place of its own."""
        options = {name: value for name, value in given.items() if name != "argnum"}
        checked = Options.parse(options)
        changes = {name: getattr(checked, name) for name in options}
        if "budget" in options:
            changes["matches"] = checked.matches
        return replace(self.with_options(**changes), argnum=given.get("argnum", self.argnum))

    def warn_of_idle_subsample(self, reason: str) -> None:
        """Say once that `subsample`, if it is set, can save nothing."""
        if self.options.subsample:
            self.target.warn_once(f"`subsample` saves nothing here, as {reason}.")

    def rule_settings(self, shots: Shots, is_plain: bool = False) -> RuleSettings:
        """The options that the rules for a tape with these shots depend on.

        With `is_plain`, the settings ask for parameter-shift's own circuits.
        """
        options, device = self.options, self.target.device
        is_indivisible = is_plain or device.reads_measurements
        # Whoever asks for single shots estimates each entry's variance. `ShotAdaptiveOptimizer`
        # then divides by that variance, so no entry may be an exact zero that has none.
        has_single_shots = shots.has_partitioned_shots and shots.total_shots == shots.num_copies
        cones = options.cones or ("commuting" if device.is_ideal else "wires")
        return RuleSettings(
            cones="off" if is_indivisible or has_single_shots else cones,
            allocation=options.allocation,
            tol=options.tol,
            max_shift=options.max_shift,
            with_shots=bool(shots),
            is_indivisible=is_indivisible,
            has_usual_shifts=is_plain,
        )

    def postselection_cones(self, settings: RuleSettings) -> str | None:
        """The cones that decide which postselections are moved. With None, all are moved."""
        if not self.target.postselects:
            return None
        return settings.cones if self.target.joining is None else ALL_LATER_GATES

    @property
    def is_positional(self) -> bool:
        """Whether an option refers to trainable parameters by their position."""
        names = (*PER_PARAMETER, *HESSIAN_SHIFTS)
        return self.argnum is not None or any(getattr(self.options, name) for name in names)

    @property
    def is_in_gates(self) -> bool:
        """Whether this is a Hessian whose options name the entries of the gates' Hessian."""
        has_shifts = any(getattr(self.options, name) for name in HESSIAN_SHIFTS)
        return self.is_hessian and (has_shifts or np.ndim(self.argnum) == 2)

    def entries(self, indices: Sequence[int]) -> list[tuple[int, ...]]:
        """The wanted derivatives among these variables."""
        if self.is_hessian:
            return list(combinations_with_replacement(sorted(indices), 2))
        return [(index,) * self.order for index in indices]


def _refuse_extra(function: str, last: str, extra: Sequence[Any]) -> None:
    if extra:
        raise TypeError(f"`{function}` takes options after `{last}` only by name, got {extra}.")


def generator_for(call: Call, values: Callable[[], Iterable[Tensor]]) -> np.random.Generator:
    """The random generator for a draw, from the option `seed` or else from the device's seed.

    An integer seed is mixed with the `values`, so that no two steps and no two samples share a
    draw.
    """
    seed = call.target.seed if call.options.seed is None else call.options.seed
    if not isinstance(seed, int):
        return np.random.default_rng(seed)
    checksum = 0
    for value in map(concrete, values()):
        checksum = zlib.crc32((value.data if issparse(value) else value).tobytes(), checksum)
    return np.random.default_rng([seed, checksum])


def with_fixed_seed(call: Call) -> Call:
    """The call, with a seed under which equal tapes get equal draws."""
    if isinstance(call.options.seed, int):
        return call
    return call.with_options(seed=int(generator_for(call, tuple).integers(2**32)))
