"""Which executions, with how many shots, and how do their results sum to the derivative?

In go `records`. `calculus` expands a problem into weighted sums of shifted circuits, with the help
of `cones`, `spectra` and `stencils`. `plan` then makes a `schedule` of those, and `growth` tries
`reverse` mode and commuting bases on the way. `paulis`, `bitsets` and `caching` serve them all.

`budgets` shares the shots of several plans. `packing` puts its executions into tapes, and `summary`
counts them for a report.

The other rooms import only what is named below: records, and a few functions. `plan_problem` makes
a plan, and `cost_of_plan` and `rules_of_plan` sum it up. The others answer one question each.

This room imports NumPy, SciPy and `pennylane.pauli`. It sees no tape, no gate of PennyLane's and no
framework.
"""

from .budgets import BudgetClaim, share_budget
from .calculus.chain import not_linear, possible_frequencies
from .calculus.sizes import CoefficientSizes
from .cones.sweep import cones_of
from .packing.stacking import ByGates, BySize, NoStacks, Stacking
from .packing.tapes import CircuitChanges, Columns, PackedTape, Packing
from .paulis.sums import DENSE_QUBITS, OperatorSum
from .paulis.tableau import Clifford, Wire, Word
from .plan import Plan, Spending, WordMeansUse, plan_problem
from .records.device import Device, ShotRounding
from .records.gates import (
    BITS,
    UNKNOWN,
    Angle,
    AngleRules,
    Batching,
    ChannelRule,
    Direction,
    Footprint,
    Gate,
    GateKind,
    GatePart,
    Generators,
    Letters,
    Move,
    Recipe,
)
from .records.measurements import (
    OUTCOMES,
    Formula,
    Formulas,
    Monomial,
    Observable,
    ObservablePart,
    Support,
    Term,
)
from .records.problem import (
    BareFrequency,
    Entry,
    ParameterSlopes,
    ParameterValue,
    Problem,
    RuleChoices,
    RuleSettings,
    StatedFrequencies,
    Variable,
)
from .reverse.cuts import ReversePass
from .schedule.bases import qubit_wise_groups
from .schedule.policy import ShotOptions, ShotPolicy
from .spectra.spectrum import frequencies_of
from .summary.costs import MethodCost, PlanCost, cost_of_plan, executions_to_measure
from .summary.rule_summaries import rules_of_plan

__all__ = [
    "BITS",
    "DENSE_QUBITS",
    "OUTCOMES",
    "UNKNOWN",
    "Angle",
    "AngleRules",
    "BareFrequency",
    "Batching",
    "BudgetClaim",
    "ByGates",
    "BySize",
    "ChannelRule",
    "CircuitChanges",
    "Clifford",
    "CoefficientSizes",
    "Columns",
    "Device",
    "Direction",
    "Entry",
    "Footprint",
    "Formula",
    "Formulas",
    "Gate",
    "GateKind",
    "GatePart",
    "Generators",
    "Letters",
    "MethodCost",
    "Monomial",
    "Move",
    "NoStacks",
    "Observable",
    "ObservablePart",
    "OperatorSum",
    "PackedTape",
    "Packing",
    "ParameterSlopes",
    "ParameterValue",
    "Plan",
    "PlanCost",
    "Problem",
    "Recipe",
    "ReversePass",
    "RuleChoices",
    "RuleSettings",
    "ShotOptions",
    "ShotPolicy",
    "ShotRounding",
    "Spending",
    "Stacking",
    "StatedFrequencies",
    "Support",
    "Term",
    "Variable",
    "Wire",
    "Word",
    "WordMeansUse",
    "cones_of",
    "cost_of_plan",
    "executions_to_measure",
    "frequencies_of",
    "not_linear",
    "plan_problem",
    "possible_frequencies",
    "qubit_wise_groups",
    "rules_of_plan",
    "share_budget",
]
