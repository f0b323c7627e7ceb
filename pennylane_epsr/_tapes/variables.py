"""What a derivative is taken with respect to: a tape's parameters, or a QNode's arguments."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pennylane.tape import QuantumScript

from pennylane_epsr._frameworks.values import concrete
from pennylane_epsr._gates.operators.carrier import carried_by
from pennylane_epsr._planner.records import Entry, ParameterSlopes, RuleChoices, Variable
from pennylane_epsr._rules.checks import Floats

from .call import Call
from .options import HESSIAN_SHIFTS, PER_PARAMETER, Options


def along(rows: Sequence[int], column: Floats) -> ParameterSlopes:
    """The non-zero entries of a column over the tape parameters numbered `rows`."""
    if not np.isfinite(column).all():
        raise ValueError("The QNode's classical processing has no finite derivative at this point.")
    return tuple([(rows[row], float(column[row])) for row in np.flatnonzero(column).tolist()])


def parameter_variable(index: int, choices: RuleChoices | None = None) -> Variable:
    """The variable that is one of the tape's parameters."""
    return Variable(((index, 1.0),), choices or RuleChoices())


def choices_of(
    options: Options, counts: Sequence[int], chosen: Sequence[int], are_arguments: bool
) -> list[RuleChoices]:
    """The per-parameter options of each variable. There are `counts[0]` variables.

    An option may have one entry for each variable. It may also have as many entries as another
    number in `counts`, which then serve the first variables. As in `param_shift`, it may also have
    one entry for each `chosen` variable.
    """
    picks = [RuleChoices(are_arguments)] * counts[0]
    for name in PER_PARAMETER:
        if (given := getattr(options, name)) is None:
            continue
        if len(given) not in (*counts, len(chosen) or None):
            raise ValueError(
                f"`{name}` must hold one entry for each of the {counts[0]} trainable parameters, "
                f"got {len(given)}: {given}. An entry is a collection, or None for automatic."
            )
        owners = range(len(given)) if len(given) in counts else sorted(chosen)
        for index, entry in zip(owners, given, strict=True):
            picks[index] = picks[index]._replace(**{name: entry})
    return picks


def selection(argnum: Any, count: int, name: str = "argnum") -> list[int]:
    """The indices that `argnum` picks among `count`."""
    if argnum is None:
        return list(range(count))
    picked = np.atleast_1d(list(argnum) if isinstance(argnum, (set, range)) else argnum)
    if picked.dtype == bool and picked.shape == (count,):
        return np.flatnonzero(picked).tolist()
    valid = picked.ndim == 1 and picked.dtype.kind in "iu"
    if picked.size and not (valid and -count <= picked.min() and picked.max() < count):
        raise ValueError(f"`{name}` must hold indices below {count}, got {argnum!r}.")
    return list(dict.fromkeys(index % count for index in picked.tolist()))


def chosen_entries(call: Call, count: int) -> tuple[list[int], list[Entry]]:
    """The parameters among `count` that `argnum` picks, and the wanted derivatives in them."""
    if not (call.is_hessian and np.ndim(call.argnum) == 2):
        chosen = selection(call.argnum, count)
        return chosen, call.entries(chosen)
    mask = np.asarray(call.argnum)
    if mask.dtype != bool or mask.shape != (count, count) or (mask != mask.T).any():
        raise ValueError(
            f"A matrix `argnum` must be Boolean, symmetric and {count} by {count}, got {mask}."
        )
    chosen = np.flatnonzero(mask.any(axis=0)).tolist()
    return chosen, [entry for entry in call.entries(chosen) if mask[entry]]


def tape_variables(
    tape: QuantumScript, chosen: Sequence[int], options: Options
) -> tuple[QuantumScript, list[Variable]]:
    """A variable for each trainable parameter, and the tape without its `Arguments`."""
    trainable = list(tape.trainable_params)
    size = sum(len(op.data) for op in tape.operations)
    counts = len(trainable), sum(index < size for index in trainable)
    picks = choices_of(options, counts, chosen, are_arguments=False)
    if not tape.operations or (carried := carried_by(tape.operations[-1])) is None:
        return tape, list(map(parameter_variable, trainable, picks))
    count = len(tape.operations[-1].data)
    start = size - count
    jacobian = concrete(carried.jacobian, "The Jacobian of the QNode's classical processing")

    def variable(index: int) -> Variable:
        if index == size - 1:  # the Jacobian, which has no effect on the result
            return Variable()
        if start <= index < size:
            slopes = along(carried.rows, jacobian[:, index - start])
            return Variable(slopes, carried.choices[index - start])
        return parameter_variable(index if index < start else index - count)

    without_carrier = QuantumScript(tape.operations[:-1], tape.measurements, tape.shots)
    return without_carrier, list(map(variable, trainable))


def with_hessian_shifts(
    variables: list[Variable], entries: Sequence[Entry], options: Options
) -> list[Variable]:
    """The variables, with the shifts that the user gave for a Hessian.

    As in `param_shift_hessian`, each option has an entry for each variable that needs one.
    """
    on_diagonal = sorted(
        {entry[0] for entry in entries if len(entry) == 2 and entry[0] == entry[1]}
    )
    off_diagonal = sorted({index for entry in entries if len(set(entry)) == 2 for index in entry})
    variables = list(variables)
    for name, owners in zip(HESSIAN_SHIFTS, (on_diagonal, off_diagonal), strict=True):
        if (given := getattr(options, name)) is None:
            continue
        if len(given) != len(owners):
            raise ValueError(
                f"`{name}` must hold one entry for each of the {len(owners)} parameters that have "
                f"such entries in the Hessian, got {len(given)}: {given}."
            )
        for index, shifts in zip(owners, given, strict=True):
            choices = variables[index].choices._replace(**{name: shifts})
            variables[index] = variables[index]._replace(choices=choices)
    return variables
