"""What the planner is told: frozen, hashable records, which a test can write by hand.

A `problem` holds the `gates`, the `measurements` and the derivatives that are wanted. A `device`
says what may be sent and how it is billed. The planner reads nothing else, so its input is also the
key under which its answers are kept. The other rooms fill these records in, and import them from
here. `input_nodes` has the question and the answers for derivatives in a circuit's inputs.
"""

from .device import BilledExecution, Device, Machine, ShotRounding
from .gates import (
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
from .input_nodes import MAX_NODES, Axis, Grid, GridAxis, NodePlan, NodeProblem, Orders, Star
from .measurements import (
    OUTCOMES,
    Formula,
    Formulas,
    Monomial,
    Observable,
    ObservablePart,
    Support,
    Term,
)
from .problem import (
    TOL_WITH_SHOTS,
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

__all__ = [
    "BITS",
    "MAX_NODES",
    "OUTCOMES",
    "TOL_WITH_SHOTS",
    "UNKNOWN",
    "Angle",
    "AngleRules",
    "Axis",
    "BareFrequency",
    "Batching",
    "BilledExecution",
    "ChannelRule",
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
    "Grid",
    "GridAxis",
    "Letters",
    "Machine",
    "Monomial",
    "Move",
    "NodePlan",
    "NodeProblem",
    "Observable",
    "ObservablePart",
    "Orders",
    "ParameterSlopes",
    "ParameterValue",
    "Problem",
    "Recipe",
    "RuleChoices",
    "RuleSettings",
    "ShotRounding",
    "Star",
    "StatedFrequencies",
    "Support",
    "Term",
    "Variable",
]
