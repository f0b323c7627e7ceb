"""What a plan does for each parameter."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from pennylane_epsr._planner.records import Entry

from .gradients import ForwardCoefficient, Gradient
from .naming import Names, Variables


@dataclass(frozen=True)
class Row:
    """What a `Report` says of one parameter.

    Attributes:
        parameter: its name, with that of the argument which drives it.
        rule: how it is differentiated, such as "exact", "band" or "reverse".
        frequencies: the frequencies of the results in it, or None if they are too many to list.
        bandwidth: the largest frequency.
        shifts: for each shifted circuit, the largest move of a gate's parameter.
        coefficients: the weight of each shifted circuit.
        shots: the shots of each shifted circuit, or None without shots.
        error: the rule's relative bias.
        variance_ratio: the rule's variance, divided by the least possible for this bandwidth.
        noise: the standard error under the model variance, or None without shots. If `parameter`
            names an argument, it is the error that this gate gives that argument's derivative.

    Example:
        >>> @qml.qnode(qml.device("default.qubit"), diff_method="epsr")
        ... def circuit(t):
        ...     qml.RX(t, 0)
        ...     return qml.expval(qml.Z(0))
        >>> (row,) = pe.explain(circuit)(0.4).rows
        >>> row.parameter, row.rule, row.coefficients
        ('t: RX(0)', 'exact', (0.5, -0.5))
    """

    parameter: str
    rule: str
    frequencies: tuple[float, ...] | None
    bandwidth: float | None
    shifts: tuple[float, ...]
    coefficients: tuple[float, ...]
    shots: tuple[int, ...] | None
    error: float
    variance_ratio: float | None
    noise: float | None = None
    _circuits: tuple[int, ...] = field(default=(), repr=False)  # the numbers of those it runs in


class Source(NamedTuple):
    """A row, with the variables that it belongs to and its entry in them."""

    row: Row
    variables: Variables
    entry: Entry


def rows_of(
    gradients: Sequence[Gradient], coefficients: Sequence[ForwardCoefficient]
) -> Iterator[Source]:
    """A row for each entry of each plan, and for each coefficient that a forward pass serves."""
    first_circuit = 0
    for gradient in gradients:
        for plan, variables in zip(gradient.planned.plans, gradient.variables, strict=True):
            summaries = plan.plan.rules(plan.circuit.angle)
            weight = gradient.weight * math.sqrt(plan.circuit.batch or 1)
            for entry, summary in zip(plan.problem.entries, summaries, strict=True):
                fields = summary._asdict()
                noise = weight * variables.slope(entry) * summary.noise
                fields["noise"] = noise if plan.tape.shots else None
                circuits = tuple(first_circuit + number for number in fields.pop("circuits"))
                name = ", ".join(variables.names[index] for index in entry)
                yield Source(Row(name, **fields, _circuits=circuits), variables, entry)
            first_circuit += max((max(s.circuits, default=-1) for s in summaries), default=-1) + 1
    for variable, own_noise in coefficients:
        shots = None if own_noise is None else ()
        scaled = own_noise and own_noise * variable.slope((0,))
        row = Row(variable.names[0], "measured", (), 0.0, (), (), shots, 0.0, None, scaled)
        yield Source(row, variable, (0,))


def argument_noise(sources: Sequence[Source], names: Names) -> dict[str, float] | None:
    """The noise in each scalar of a QNode's arguments, or None where that is not known."""
    if not names.arguments or any(source.row.noise is None for source in sources):
        return None
    parts: dict[str, list[float]] = defaultdict(list)
    if not names.are_variables:  # a Hessian has pairs of them
        parts.update({name: [] for name in names.arguments})
    for row, variables, entry in sources:
        if not row.noise:
            continue
        if variables.squares is None:
            if names.drivers:  # this row is of a gate, whose slopes are missing
                return None
            parts[row.parameter].append(row.noise)
            continue
        squares = variables.squares[[entry[0]]]
        for column, share in zip(squares.indices, squares.data / squares.sum(), strict=True):
            parts[names.arguments[column]].append(math.sqrt(share) * row.noise)
    return {name: math.hypot(*noises) for name, noises in parts.items()}
