"""Whether a program's derivative is right, and its promises hold."""

import re
import sys
import traceback
import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pennylane as qml
from support import to_numpy

from .simulation import simulate
from .templates import NON_LINEAR_DEVICE
from .trial import STOCK, Broken, Trial
from .watching import executions_sent, most_cnots

RIGHT, REFUSED, SET_ASIDE, FAULT = "right", "refused", "set aside", "fault"

# The refusals that a program may meet: words of the error, and of its row in the reference page.
REFUSALS = {
    "has no shift rule": "A trainable gate with no generator",
    "keeps its outcome on a spare wire": "A postselected wire that is used again",
    "has a trainable state with a zero amplitude": "A trainable state with a zero amplitude",
    "is needed to choose the shifts": "a choice of shifts that needs a traced value",
    "has a trainable matrix": "A trainable `QubitUnitary`",
    "other gates at these values": "A decomposition that has other gates",
    "combines its results non-linearly": "a transform that combines results non-linearly",
    "The input enters": "an input that enters a gate with unknown frequencies",
    "cannot be interpolated": "or a postselection",
    "The interpolation needs": "Nodes of `surrogate` and `input_derivatives`",
    "trainable weights": "or with trainable weights",
    "reads a postselected outcome": "adds a gate on a wire after its postselection",
}
# Parameter-shift does not ask these questions, so it can be right by luck.
PRECAUTIONS = (
    "other gates at these values",
    "combines its results non-linearly",
    "trainable weights",
    "The input enters",
    "cannot be interpolated",
    "The interpolation needs",
    "reads a postselected outcome",
)

# The limits under which `explain` may count more than the device gets, in the reference's words.
ZERO_COTANGENT = "A cotangent that is zero only on the real results"
COMPILED_DEVICE = "A simulator that is compiled into a function"


class Outcome(NamedTuple):
    """One of the four kinds above. `cause` is the same for faults of one kind.

    For a program that is right, `cause` names the limit that excused `explain`, if one did.
    """

    kind: str
    cause: str = ""
    details: str = ""


def check(program):
    """The outcome of a program, in a process that remembers nothing of earlier ones."""
    _forget()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        trial = Trial(program)
        try:
            expected = trial.expected()
        except Exception as error:
            return Outcome(SET_ASIDE, "PennyLane cannot build it", repr(error))
        try:
            return Outcome(RIGHT, _require_promises(trial, expected))
        except Exception as error:
            return _judged(trial, expected, error)


def _require_promises(trial, expected):
    program = trial.program
    value, report, calls = trial.run("epsr", explains=True)
    if program.device_transform == NON_LINEAR_DEVICE and report.num_executions:
        raise Broken("a non-linear device was not refused", str(value))
    if not trial.is_close(value, expected):
        raise Broken("wrong number", f"{value} for {expected}")
    _require_budget(program, report)
    _require_no_larger_bill(trial, expected, calls)
    if (limit := dict(program.options).get("max_growth")) is not None:
        longest = most_cnots(tape for call in calls for tape in call)
        has_forward_pass = program.entry != "transform" and calls
        if not has_forward_pass or longest > limit * max(most_cnots(calls[0][:1]), 1):
            base = _cnots_by_default(program)
            if longest > limit * max(base, 1):
                raise Broken("growth beyond the limit", f"{longest} CNOTs for {base}")
    return _require_report(trial, report, calls)


def _cnots_by_default(program):
    """A postselection or a trainable state can add gates at any limit."""
    options = tuple(option for option in program.options if option[0] != "max_growth")
    if program.device == "lightning.qubit" and "QubitUnitary(csr_matrix" in program.source():
        # Under a control it becomes a bare matrix there, which counts for less than its inverse.
        program = replace(program, device="default.qubit")
    _, _, calls = Trial(replace(program, options=options, second_call=None)).run("epsr")
    return most_cnots(tape for call in calls for tape in call)


def _bill(program, calls):
    """The executions and the shots that the device got, below its transforms."""
    tapes = [tape for call in calls for tape in call]
    executions = executions_sent(tapes, program.device in ("legacy", "reference.qubit"))
    return len(executions), sum(executions)


def _require_report(trial, report, calls):
    """`explain` equals the device's count. This returns the limit that excuses it, if one does."""
    program = trial.program
    if report.growth > dict(program.options).get("max_growth", 1):
        raise Broken("explain reports too much growth", str(report.growth))
    sent = _bill(program, calls)
    reported = (
        report.num_executions + report.forward.num_executions,
        (report.total_shots or 0) + (report.forward.total_shots or 0),
    )
    if sent == reported:
        return ""
    # The loss is linear in the results, unless it is a square or is differentiated twice.
    is_non_linear = program.order == 2 or program.postprocessing != "r"
    if is_non_linear and all(np.less_equal(sent, reported)):
        return ZERO_COTANGENT
    if program.has_jax_key and program.framework == "jit" and all(np.less_equal(sent, reported)):
        return COMPILED_DEVICE
    raise Broken("explain is off", f"{reported} executions and shots reported, {sent} sent")


def _require_budget(program, report):
    """One budget for each order of each call. `jax.vmap` makes a call for each sample."""
    if (budget := dict(program.options).get("budget")) == "match":
        if report.baseline and (report.total_shots or 0) > (report.baseline.total_shots or 0):
            raise Broken("beyond parameter-shift's shots", f"{report.total_shots} shots")
    elif budget:
        calls = program.batch if program.framework == "vmap" else 1
        orders = 1 if program.entry == "transform" else program.order
        if report.total_shots > budget * orders * calls:
            raise Broken("beyond the budget", f"{report.total_shots} shots")


def _require_no_larger_bill(trial, expected, calls):
    """Check nested derivatives, and gradients on a device that groups measurements like hardware.

    The reference lists the variance, whose two factors need shots of their own.
    """
    program = trial.program
    is_like_hardware = program.device == "legacy" and program.shots
    is_checked = program.entry == "diff_method" and (program.order == 2 or is_like_hardware)
    has_variance = any(text.startswith("qml.var") for text in program.measurements)
    has_budget = isinstance(dict(program.options).get("budget"), int)
    if not is_checked or has_variance or has_budget:
        return
    stock = []
    if _holds(lambda: stock.extend(trial.run(STOCK)) or trial.is_close(stock[0], expected)):
        ours, theirs = _bill(program, calls), _bill(program, stock[2])
        if any(np.greater(ours, theirs)):
            raise Broken("a larger bill", f"{ours} against {theirs}")


def _judged(trial, expected, error):
    details = "".join(traceback.format_exception(error))
    is_non_linear = trial.program.device_transform == NON_LINEAR_DEVICE
    if is_non_linear and "on this device combines its results" in str(error):
        return Outcome(REFUSED, "a non-linear device")
    is_stock_right = _holds(lambda: trial.is_close(trial.run(STOCK)[0], expected))
    is_forward_right = is_stock_right or _holds(lambda: _has_right_forward_pass(trial, None))
    # A device may go wrong only on plain numbers, which a shift rule gives it.
    if not is_stock_right and _holds(lambda: _has_right_forward_pass(trial, STOCK)) is False:
        is_forward_right = False
    if is_forward_right is False or _holds(lambda: _is_changed_by_transform(trial)):
        return Outcome(SET_ASIDE, "PennyLane's forward pass is wrong", details)
    if is_forward_right is None and not isinstance(error, Broken):  # no excuse for a wrong number
        return Outcome(SET_ASIDE, "PennyLane's forward pass fails", details)
    if isinstance(error, Broken) and not is_stock_right and _is_lost_in_transform(trial, expected):
        return Outcome(SET_ASIDE, "PennyLane's transform loses the derivative", details)
    if isinstance(error, Broken):
        return Outcome(FAULT, *error.args)
    is_listed = isinstance(error, ValueError) and any(words in str(error) for words in REFUSALS)
    cause = f"{type(error).__name__}: {re.sub(r'[0-9]+', 'N', str(error))[:60]}"
    is_theirs = "pennylane_epsr" not in traceback.extract_tb(error.__traceback__)[-1].filename
    if not is_listed and is_theirs and _fails_alike(trial, error):
        return Outcome(SET_ASIDE, "PennyLane's backward pass fails", details)
    if not is_listed and is_theirs and not is_stock_right and _fails_in_transform(trial, error):
        return Outcome(SET_ASIDE, "PennyLane's transform loses the derivative", details)
    if not is_listed:
        return Outcome(FAULT, cause, details)
    if is_stock_right and not any(words in str(error) for words in PRECAUTIONS):
        return Outcome(FAULT, f"refused where parameter-shift is right: {cause}", details)
    return Outcome(REFUSED, cause)


def _is_changed_by_transform(trial):
    """Whether a transform of the gates alone gives another circuit, as `compile` can with noise."""
    if trial.program.transform == "qnode":
        return False
    sample = np.atleast_2d(trial.data)[0]
    tape = qml.tape.make_qscript(trial.names["circuit"])(trial.x, sample)
    (changed,), _ = eval(trial.program.transform, trial.names, {"qnode": tape})
    if changed.measurements != tape.measurements:
        return False
    return not all(map(np.allclose, simulate(tape), simulate(changed)))


def _is_lost_in_transform(trial, expected):
    """Whether backpropagation is wrong through the QNode's transform too."""
    if trial.program.transform == "qnode":
        return False
    return _holds(lambda: trial.is_close(_by_backpropagation(trial), expected)) is False


def _fails_in_transform(trial, error):
    """Whether backpropagation through the QNode's transform raises the same error."""
    if trial.program.transform == "qnode":
        return False
    try:
        _by_backpropagation(trial)
    except Exception as other:
        return _is_alike(other, error)
    return False


def _by_backpropagation(trial):
    device = "default.mixed" if trial.program.device == "default.mixed" else "default.qubit"
    simple = {"entry": "diff_method", "shots": None, "second_call": None, "cache": "False"}
    return Trial(replace(trial.program, device=device, **simple)).run("backprop")[0]


def _is_alike(other, error):
    return isinstance(other, type(error)) and str(other)[:40] == str(error)[:40]


def _fails_alike(trial, error):
    try:
        trial.run(STOCK)
    except Exception as stock_error:
        if _is_alike(stock_error, error):
            return True
        # It does not get that far, but the reference page lists these as PennyLane's.
        is_ragged = trial.program.order == 2 and "inhomogeneous shape" in str(error)
        listed = "VJP of matrix_power", "Base must be a matrix"
        return is_ragged or any(words in str(error) for words in listed)
    return False


def _has_right_forward_pass(trial, method):
    qnode, _ = trial.qnode(method)
    loss = trial.compiled(lambda x, data: trial.forward(qnode, x, data))
    return trial.is_close(to_numpy(loss(*trial.arguments(trial.x))), trial.simulated())


def _holds(condition):
    """None if it raises, which PennyLane does in too many ways to list."""
    try:
        return bool(condition())
    except Exception:
        return None


def _forget():
    """Empty the package's caches, but for the rules on bare numbers, which are slow to fit."""
    qml.ops.Sum._eigs.clear()  # it confuses equal sums whose wires differ in order
    for name, module in list(sys.modules.items()):
        if name.startswith("pennylane_epsr.") and "._rules" not in name:
            for value in vars(module).values():
                if getattr(value, "__module__", None) == name and hasattr(value, "cache_clear"):
                    value.cache_clear()
                elif type(value).__name__ == "LRUCache":
                    value.clear()
