"""The gate that carries a QNode's arguments."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from pennylane.operation import Operation, Operator
from pennylane.ops.functions import bind_new_parameters

from pennylane_epsr._frameworks.values import Tensor
from pennylane_epsr._planner.records import RuleChoices


class Arguments(Operation):
    """A gate that does nothing, and brings a QNode's scalar arguments onto a tape.

    Its parameters are those scalars, then the Jacobian of the tape parameters numbered `rows`.
    `choices` holds the per-parameter options of each scalar. A framework then asks for
    derivatives in the scalars, and not in each gate's parameter.
    """

    grad_method = None

    def __init__(
        self, *data: Tensor, wires: Any = (), rows: tuple[int, ...], choices: tuple[Any, ...]
    ) -> None:
        super().__init__(*data, wires=wires)
        self.hyperparameters.update(rows=rows, choices=choices)

    @staticmethod
    def compute_decomposition(*_: Any, **__: Any) -> list[Operator]:
        return []


@bind_new_parameters.register
def _(op: Arguments, params: Sequence[Tensor]) -> Arguments:
    return Arguments(*params, **op.hyperparameters)


class Carried(NamedTuple):
    """What an `Arguments` gate holds beside the scalars themselves."""

    jacobian: Tensor
    rows: tuple[int, ...]
    choices: tuple[RuleChoices, ...]


def carried_by(op: Operator) -> Carried | None:
    """The contents of an `Arguments` gate, or None for any other gate."""
    if not isinstance(op, Arguments):
        return None
    return Carried(op.data[-1], op.hyperparameters["rows"], op.hyperparameters["choices"])
