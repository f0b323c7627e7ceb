"""What a plan does for each parameter."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from .gradients import ForwardCoefficient, Gradient
from .naming import Names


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
        noise: the derivative's standard error under the model variance, or None without shots.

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


def rows_of(
    gradients: Sequence[Gradient], coefficients: Sequence[ForwardCoefficient], names: Names
) -> Iterator[Row]:
    """A row for each entry of each plan, and for each coefficient that a forward pass serves."""
    first_circuit = 0
    for gradient in gradients:
        planned = gradient.planned
        for plan, variables in zip(planned.plans, names.of_tapes(planned.tapes), strict=True):
            if len(variables) != len(plan.problem.variables):  # a model has called epsr_hessian
                variables = [f"variable {index}" for index in range(len(plan.problem.variables))]
            summaries = plan.plan.rules(plan.circuit.angle)
            weight = gradient.weight * math.sqrt(plan.circuit.batch or 1)
            for entry, summary in zip(plan.problem.entries, summaries, strict=True):
                fields = summary._asdict()
                fields["noise"] = weight * summary.noise if plan.tape.shots else None
                circuits = tuple(first_circuit + number for number in fields.pop("circuits"))
                name = ", ".join(variables[index] for index in entry)
                yield Row(name, **fields, _circuits=circuits)
            first_circuit += max((max(s.circuits, default=-1) for s in summaries), default=-1) + 1
    for name, noise in coefficients:
        shots = None if noise is None else ()
        yield Row(name, "measured", (), 0.0, (), (), shots, 0.0, None, noise)
