"""Evolutions under terms that do not commute, which no circuit of rotations runs exactly.

A device runs such an evolution as a dense matrix, or takes it whole and runs a product formula of
its own choice.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import pennylane as qml
from pennylane.operation import Operator
from pennylane.ops import Controlled, Evolution, Exp

from pennylane_epsr._planner import OperatorSum
from pennylane_epsr._planner.records import Generators

from ..known import known
from ..operators.exponential import AS_ROTATIONS, Exponential
from ..operators.polynomials import written_terms
from ..wrappers import core, is_built_in, is_conditional, layers
from .locality import parts_if_known


class EvolutionStep(NamedTuple):
    """One evolution that a device gets: its number of wires, and the terms in its exponent."""

    width: int
    terms: Sequence[OperatorSum]


def dense_width(op: Operator) -> int:
    """The wires of the largest dense matrix that an exponential needs, or 0 if it needs none.

    Controls count too, except on a matrix of one wire, which has a short circuit under any control.
    """
    steps = _steps(core(op))
    width = max((step.width for step in steps if not _commute(step.terms)), default=0)
    return width + len(op.wires) - len(core(op).wires) if width > 1 else width


def may_be_approximated(op: Operator) -> bool:
    """Whether a gate is or holds an evolution that a product formula would change."""
    gate = core(op)
    if isinstance(gate, (Exp, Exponential, qml.TrotterProduct)):
        return not all(_commute([term.in_words() for term in step.terms]) for step in _steps(gate))
    if not gate.has_decomposition or (is_built_in(gate) and not known(gate).holds_gates):
        return False
    return any(map(may_be_approximated, parts_if_known(gate) or ()))


def formula_bandwidths(op: Operator, generators: Generators) -> tuple[float, ...]:
    """2·Σ|cᵢ| for each of a gate's generators, which bounds a product formula's frequencies."""
    has_control = is_conditional(op) or any(isinstance(layer, Controlled) for layer in layers(op))

    def bandwidth(term: OperatorSum) -> float:
        words = term.in_words().words
        return 2 * sum(abs(c) for word, c in words.items() if word or has_control)

    if isinstance(core(op), Evolution):  # a device does not add up the terms of one word first
        return (sum(map(bandwidth, written_terms(core(op).base))),)
    return tuple(map(bandwidth, generators.terms))


def _steps(gate: Operator) -> Iterator[EvolutionStep]:
    if isinstance(gate, Exp):
        yield EvolutionStep(len(gate.wires), written_terms(gate.base))
    elif isinstance(gate, qml.TrotterProduct):
        for operand in gate.hyperparameters["base"].operands:
            yield EvolutionStep(len(operand.wires), written_terms(operand))
    elif isinstance(gate, Exponential) and gate.origin not in AS_ROTATIONS:
        for step in gate.steps:
            width = len(gate.wires) if len(gate.steps) == 1 else step.exponent.size
            yield EvolutionStep(width, step.exponent.generators)


def _commute(terms: Sequence[OperatorSum]) -> bool:
    words = {word: 1.0 for term in terms for word, c in term.words.items() if c}
    return not any(term.blocks for term in terms) and OperatorSum(words).is_commuting()
