"""Why parameter-shift cannot be compared on a circuit."""

from collections.abc import Iterator, Sequence

import pennylane as qml
from autograd.tracer import isbox
from pennylane.measurements import VarianceMP
from pennylane.operation import Operator
from pennylane.ops import Evolution, Exp
from pennylane.tape import QuantumScript

from pennylane_epsr._bridge.frameworks.values import is_trainable
from pennylane_epsr._bridge.gates.postselection import is_postselection
from pennylane_epsr._bridge.gates.rewrite import all_data
from pennylane_epsr._bridge.gates.wrappers import core, describe
from pennylane_epsr._bridge.tapes.planning import Plan


def objections(originals: Sequence[QuantumScript], plans: Sequence[Plan]) -> Iterator[str]:
    """Each completes "Parameter-shift ...". `originals` are the user's tapes behind the plans."""
    for tape in originals:
        if any(map(is_postselection, tape.operations)):
            yield "gives a wrong number under postselection"
        if any(isinstance(mp, VarianceMP) and not _is_simple(mp.obs) for mp in tape.measurements):
            yield "gives a wrong number for the variance of this observable"
        for op in tape.operations:
            if any(map(is_trainable, all_data(op))) and (reason := _against(op)):
                yield f"{reason} {describe(op)}"
    for plan in plans:
        for angle, flaw in plan.expansion.baseline.flaws:
            yield f"{flaw} {describe(plan.problem.circuit.ops[angle.gate])}"


def _against(op: Operator) -> str | None:
    gate = core(op)
    if isinstance(gate, Evolution):
        return "fails on the coefficients in" if len(all_data(op)) > 1 else None
    if isinstance(gate, Exp):
        return "fails on"
    if isinstance(gate, qml.SpecialUnitary):
        return "fails under autograd on" if isbox(gate.data[0]) else None
    if op.batch_size is not None:
        return "fails on the trainable batch in"
    if getattr(gate, "grad_method", None) == "F":
        return "takes finite differences for"
    return None


def _is_simple(obs: Operator | None) -> bool:
    """Parameter-shift can square these two kinds. It takes all others to square to a constant."""
    if isinstance(obs, qml.ops.Prod):
        return all(map(_is_simple, obs.operands))
    return obs is not None and (
        obs.name in ("Hermitian", "Projector") or len(obs.pauli_rep or ()) == 1
    )
