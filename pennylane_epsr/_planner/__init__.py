"""Which executions, with how many shots, and how do their results sum to the derivative?

In go `records`. `calculus` expands a problem into weighted sums of shifted circuits, with the help
of `cones`, `spectra` and `stencils`. `scheduling` then makes a `schedule` of those, and `growth`
tries `reverse` mode and commuting bases on the way. `paulis`, `bitsets` and `caching` serve them
all. `budgets` shares the shots of several plans, `packing` puts a plan's executions into tapes, and
`summary` counts them for a report. `nodes` chooses where derivatives in the inputs are read.

Out comes a `plan`, which states its own cost and combines its own results. The other rooms import
only the names below, and the records that `records` names.

This room imports NumPy, SciPy and `pennylane.pauli`. It sees no tape, no gate of PennyLane's and no
framework.
"""

from .calculus.chain import not_linear, possible_spectrum
from .calculus.sizes import CoefficientSizes
from .cones.sweep import cones_of
from .nodes import choose_nodes
from .packing.stacking import ByGates, BySize, NoStacks, StackableGate, Stacking
from .packing.tapes import CircuitChanges, Columns, PackedTape, Packing, branch_of_portion
from .paulis.sums import DENSE_QUBITS, OperatorSum
from .paulis.tableau import Clifford, Wire, Word
from .plan import Plan
from .reverse.cuts import ReversePass
from .schedule.bases import find_bases, qubit_wise_groups
from .schedule.policy import ShotOptions, ShotPolicy
from .scheduling import Spending, WordMeansUse
from .spectra.spectrum import frequencies_of
from .summary.costs import executions_to_measure

__all__ = [
    "DENSE_QUBITS",
    "ByGates",
    "BySize",
    "CircuitChanges",
    "Clifford",
    "CoefficientSizes",
    "Columns",
    "NoStacks",
    "OperatorSum",
    "PackedTape",
    "Packing",
    "Plan",
    "ReversePass",
    "ShotOptions",
    "ShotPolicy",
    "Spending",
    "StackableGate",
    "Stacking",
    "Wire",
    "Word",
    "WordMeansUse",
    "branch_of_portion",
    "choose_nodes",
    "cones_of",
    "executions_to_measure",
    "find_bases",
    "frequencies_of",
    "not_linear",
    "possible_spectrum",
    "qubit_wise_groups",
]
