"""The tapes of a forward pass, whose derivatives a framework will ask for."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from operator import itemgetter

import pennylane as qml
from pennylane.measurements import ExpectationMP, MeasurementProcess
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from pennylane_epsr._frameworks.trees import Batch, Result, concatenated, tree_map
from pennylane_epsr._frameworks.values import concrete, is_abstract, is_trainable, typical
from pennylane_epsr._gates.copying.batching import samples_of
from pennylane_epsr._gates.operators.carrier import carried_by
from pennylane_epsr._gates.operators.conversion import operator_of
from pennylane_epsr._gates.operators.polynomials import polynomial
from pennylane_epsr._gates.reading.broadcasting import needs_scalars
from pennylane_epsr._gates.reading.locality import is_local
from pennylane_epsr._gates.reading.observables import deviation_of, in_single_bases
from pennylane_epsr._gates.reading.terms import has_imaginary_words, weighted_sum, weighted_terms
from pennylane_epsr._planner import OperatorSum

from .call import Call
from .labels import sealed, unsealed
from .readout import require_same_readout


def forward_pass(
    tapes: Sequence[QuantumScript], call: Call, is_followed: bool
) -> tuple[Batch, Call]:
    """The tapes that run in the place of these prepared ones, and the call for those tapes.

    `is_followed` says that a framework traces the tapes. A trainable batch stays in one tape only
    if no second derivative can be taken.
    """
    splits = is_followed and not call.is_first_order
    sizes: dict[Operator, float] = defaultdict(float)
    batches: list[Batch] = []
    for tape in tapes:
        total: Callable[[Sequence[Result]], Result] = itemgetter(0)
        # A plugin samples each group of terms in one basis, even if that gives a wrong value.
        if call.target.device.joins_outcomes:
            tape = in_single_bases(tape)
        if not call.is_positional and _has_separable_coefficients(tape):
            (split,), total = _term_by_term(sealed(tape))
            for place, mp in enumerate(sealed(tape).measurements):
                terms = (term for _, term in weighted_terms(mp.obs))
                parts = (qml.expval(term) for term in terms if any(term.pauli_rep or [True]))
                require_same_readout(tape, place, parts, call.target)
            for term, size in _coefficient_sizes(sealed(tape)):
                sizes[term] = math.hypot(sizes[term], size)
            (tape,) = unsealed([split], tape.wires)
        batches.append(concatenated([in_pieces(tape, splits)], total))
    pieces = call.pieces * max((len(pieces) for pieces, _ in batches), default=1)
    return concatenated(batches, tuple), replace(call, pieces=pieces, coefficients=dict(sizes))


def in_pieces(tape: QuantumScript, splits_trainable: bool) -> Batch:
    """The tape itself, or one tape for each entry of its batch.

    A batch is split if one of its gates takes only scalars. With `splits_trainable`, a batch of
    trainable parameters is split too.
    """
    is_split = tape.batch_size is not None and (
        any(map(needs_scalars, tape.operations)) or (splits_trainable and has_trainable_batch(tape))
    )
    if not is_split:
        return (tape,), itemgetter(0)
    with qml.QueuingManager.stop_recording():
        by_gate = [
            [op] * tape.batch_size if op.batch_size is None else samples_of(op)
            for op in tape.operations
        ]
    pieces = [
        QuantumScript(gates, tape.measurements, tape.shots, tape.trainable_params)
        for gates in zip(*by_gate, strict=True)
    ]
    return pieces, _joined


def coefficient_noises(tape: QuantumScript, call: Call) -> dict[int, float]:
    """The noise at one shot of each derivative that the forward pass gives, by its parameter."""
    if call.is_positional or not _has_separable_coefficients(tape):
        return {}
    values, start = (
        tape.get_parameters(trainable_only=False),
        sum(len(op.data) for op in tape.operations),
    )
    noises = {k: 0.0 for k in range(start, len(values)) if is_trainable(values[k])}
    for obs in (mp.obs for mp in sealed(tape).measurements if mp.obs is not None):
        for monomial, operator in polynomial(obs, noises, start).items():
            size = math.hypot(*(abs(c) for word, c in operator.words.items() if word))
            blocks = (operator_of(OperatorSum(blocks=(block,))) for block in operator.blocks)
            size = math.hypot(size, *map(deviation_of, blocks))
            for index in monomial:
                others = math.prod(abs(typical(values[k])) for k in monomial if k != index)
                noises[index] = math.hypot(noises[index], size * others)
        start += len(obs.data)
    return noises


def has_trainable_batch(tape: QuantumScript) -> bool:
    """Whether a gate's batch of parameters is trainable."""
    batched = (op for op in tape.operations if op.batch_size is not None)
    return any(qml.math.ndim(x) and is_trainable(x) for op in batched for x in op.data)


def _joined(results: Sequence[Result]) -> Result:
    """The results or the derivatives of a batch's entries, with the batch as the leading axis."""

    def stacked(*samples: Result) -> Result:
        return samples if isinstance(samples[0], dict) else qml.math.stack(samples)

    return tree_map(stacked, *results)


def _has_separable_coefficients(tape: QuantumScript) -> bool:
    """Whether the forward pass can give the derivatives in the observables' coefficients."""
    observed = [mp for mp in tape.measurements if mp.obs is not None]
    values = [x for mp in observed for x in mp.obs.data if is_trainable(x)]
    if not values or any(is_abstract(x) or qml.math.ndim(x) for x in values):
        return False
    with qml.QueuingManager.stop_recording():
        sums = [mp.obs for mp in observed if not mp.obs.pauli_rep]  # a Pauli word has no parameter
        terms = [term for obs in sums for _, term in weighted_terms(obs)]
    if any(is_trainable(x) for term in terms for x in term.data):
        return False  # as in the adjoint of a sum, which stays one term
    if any(has_imaginary_words(mp.obs) for mp in sealed(tape).measurements if mp.obs is not None):
        return False  # its terms would give only the real part of its mean
    if any(map(carried_by, tape.operations)):
        return False  # its Jacobian has a row for each coefficient
    if not tape.shots and not all(map(is_local, sealed(tape).operations)):
        return False  # the identity's mean would be taken for 1
    return all(
        isinstance(mp, ExpectationMP) and any(mp.obs.pauli_rep or [True])
        for mp in observed  # a multiple of the identity would leave nothing to measure
    )


def _coefficient_sizes(tape: QuantumScript) -> list[tuple[Operator, float]]:
    with qml.QueuingManager.stop_recording():
        terms = [term for mp in tape.measurements for term in weighted_terms(mp.obs)]
    return [(term, float(abs(concrete(coefficient)))) for coefficient, term in terms]


def _expanded(mp: MeasurementProcess) -> MeasurementProcess:
    """A mean, in a form whose coefficients all survive PennyLane's splitting.

    PennyLane drops the coefficient of a lone term if it is 1, so such a term comes in two halves.
    """
    words = getattr(mp.obs, "pauli_rep", None) or ()
    if sum(map(bool, words)) > 1 or not (terms := weighted_terms(mp.obs)):
        return mp
    measured = [(c, term) for c, term in terms if not isinstance(term, qml.Identity)]
    if len(measured) == 1 and measured[0][0] == 1:
        offsets = [(c, term) for c, term in terms if isinstance(term, qml.Identity)]
        ((coefficient, term),) = measured
        terms = [(coefficient / 2, term), (coefficient / 2, term), *offsets]
    elif words:
        return mp
    return qml.expval(weighted_sum(terms))


def _term_by_term(tape: QuantumScript) -> Batch:
    """The tape with one measurement for each term. The framework multiplies and adds them."""
    with qml.QueuingManager.stop_recording():
        expanded = tape.copy(measurements=list(map(_expanded, tape.measurements)))
        (split,), total = qml.transforms.split_to_single_terms(expanded)
    size = sum(len(op.data) for op in tape.operations)
    trainable = [index for index in tape.trainable_params if index < size]
    return [QuantumScript(tape.operations, split.measurements, tape.shots, trainable)], total
