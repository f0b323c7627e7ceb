"""Why parameter-shift cannot be compared on a circuit."""

from collections.abc import Iterator, Sequence

from pennylane.measurements import VarianceMP
from pennylane.tape import QuantumScript

from pennylane_epsr._frameworks.values import is_trainable
from pennylane_epsr._gates.operators.slots import all_data
from pennylane_epsr._gates.reading.shortcomings import is_squared_rightly, shortcoming
from pennylane_epsr._gates.wrappers import describe
from pennylane_epsr._workflow.tape_plans import TapePlan


def objections(originals: Sequence[QuantumScript], plans: Sequence[TapePlan]) -> Iterator[str]:
    """Each completes "Parameter-shift ...". `originals` are the user's tapes behind the plans."""
    if any(plan.circuit.kept for plan in plans):
        yield "gives a wrong number under postselection"
    if any(plan.read.joined.links_gates for plan in plans):
        yield "leaves out a gate that only the device's transforms connect to a measurement"
    if any(plan.problem.is_curved for plan in plans):
        yield "leaves the curvature of the classical processing out of a Hessian"
    for tape in originals:
        if any(
            isinstance(mp, VarianceMP) and not is_squared_rightly(mp.obs)
            for mp in tape.measurements
        ):
            yield "gives a wrong number for the variance of this observable"
        for op in tape.operations:
            if any(map(is_trainable, all_data(op))) and (reason := shortcoming(op)):
                yield f"{reason} {describe(op)}"
    for plan in plans:
        yield from plan.plan.cost.flaws
