"""The cost of a gradient beside parameter-shift's, for a terminal or a notebook."""

import html
import textwrap
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from pennylane_epsr._devices.providers import ONE_JOB_HINT

from .advice import Advice, ConesAdvice, MatchAdvice
from .bill import Bill
from .plot import draw
from .rows import Row
from .table import HEADINGS, WIDTH, aligned, as_html, lines

# A saving within this factor of 1 is none.
NO_GAIN = 1.05

MODEL_VARIANCE = "That figure is from the model variance. The true saving can be lower or higher."

BILL_HEADINGS = ["", "executions", "jobs", "shots", "noise", "seconds"]


class Remarks(NamedTuple):
    """What a report says beside its figures.

    Attributes:
        objection: why parameter-shift cannot be compared.
        goes_by_sample: whether parameter-shift is counted with one call for each sample.
        joins_wires: whether the transforms on the device have widened the cones.
        is_forward_noisier: whether most of the noise is that of trainable coefficients.
        samples: how many `subsample` draws, and of how many.
        has_many_jobs: whether `epsr.ibm` would send far fewer jobs than this device.
        skips_samples: whether the loss gave some samples no cotangent.
    """

    objection: str | None
    advice: Advice | None
    cones_advice: ConesAdvice | None
    match: MatchAdvice | None
    goes_by_sample: bool
    joins_wires: bool
    is_forward_noisier: bool
    samples: tuple[int, int] | None
    has_many_jobs: bool
    skips_samples: bool


@dataclass(frozen=True, repr=False)
class Report:
    """The cost of one gradient. Only `forward` counts the forward pass.

    An execution is one circuit in one basis, and a job is one submission to the device. The printed
    table of rules has one line for all parameters that share a rule, with these columns:

    - n: how many parameters share the line.
    - frequencies: those of the waves that make up the result, in this parameter.
    - shifts, shots: the totals of all n parameters. They need not add up to the bill, because
      shifts can share an execution, and a shift runs in each basis and for each sample.
    - longest: the longest shift, in radians.
    - bias: the rule's own relative error.
    - cost: how many times more shots the rule needs than the best possible rule.

    Attributes:
        rows: one for each parameter.
        num_circuits: the tapes sent to the device.
        num_executions: the circuits that the device runs, once for each basis and sample.
        total_shots: the shots of all executions, or None without shots.
        num_jobs: the jobs or tasks that hold those executions.
        min_shots: the fewest shots of an execution, or None.
        max_shots: the most shots of an execution, or None.
        saving: how many times more shots parameter-shift needs for the same model variance, which
            gives each Pauli term the variance 1. It is None if parameter-shift fails here.
        growth: how many times the circuit's two-qubit gates the longest execution has. On
            `epsr.ibm`, both are counted after routing.
        usage: on IBM, an estimate of the seconds that the gradient is billed. Otherwise it is None.
        cones: the setting of the option `cones` that was used, or the most careful of several. It
            is None if no gate is differentiated.
        noise: the expected length of the gradient's error under the model variance, or None. For
            a QNode, the gradient is that in its arguments. For a model, it is that of each QNode in
            the parameters that the rows name.
        argument_noise: for a QNode with shots, the standard error of the derivative in each scalar
            of its arguments, by that scalar's name. Otherwise it is None.
        baseline: parameter-shift's `num_executions`, `num_jobs`, `total_shots`, `noise` and
            `usage`. It is None where `saving` is.
        forward: the `num_executions`, `num_jobs`, `total_shots` and `usage` that the forward pass
            adds.

    Example:
        >>> @qml.qnode(qml.device("default.qubit"), diff_method="epsr", shots=100)
        ... def circuit(t):
        ...     qml.RX(t, 0)
        ...     return qml.expval(qml.Z(0))
        >>> report = pe.explain(circuit)(0.4)
        >>> report.num_executions, report.total_shots
        (2, 200)
    """

    rows: tuple[Row, ...]
    num_circuits: int
    num_executions: int
    total_shots: int | None
    num_jobs: int
    min_shots: int | None
    max_shots: int | None
    saving: float | None
    growth: float
    usage: float | None
    cones: str | None
    noise: float | None
    argument_noise: dict[str, float] | None
    baseline: Bill | None
    forward: Bill
    _remarks: Remarks = field(compare=False)

    def __repr__(self) -> str:
        heading, *body = aligned([HEADINGS, *lines(self.rows)])
        verdict = _wrapped([self._verdict(), *self._hint()])
        bills = aligned(self._bills())
        return "\n".join(
            [
                *verdict,
                "",
                *bills,
                "",
                heading,
                "-" * len(heading),
                *body,
                "",
                *_wrapped(self._notes()),
            ]
        )

    def _repr_html_(self) -> str:
        headings, *bills = self._bills()
        return (
            f"<p><strong>{html.escape(self._verdict())}</strong></p>"
            f"{''.join(f'<p>{html.escape(line)}</p>' for line in self._hint())}"
            f"{as_html(headings, bills)}{as_html(HEADINGS, lines(self.rows))}"
            f"<p><small>{'<br>'.join(map(html.escape, self._notes()))}</small></p>"
        )

    def plot(self) -> Any:
        """A matplotlib figure of each rule's coefficients and shots, and of the shared circuits."""
        return draw(self.rows)

    def _verdict(self) -> str:
        if self.saving is None:
            return f"No comparison: parameter-shift {self._remarks.objection}."
        if not self.num_executions:
            return "No gate's parameter reaches a measurement, so epsr runs nothing."
        if 1 / NO_GAIN <= self.saving <= NO_GAIN:
            if self._remarks.samples:  # what it saves depends on the loss
                return "For each sample, epsr and parameter-shift need the same shots here."
            return "Nothing to gain: epsr and parameter-shift need the same shots here."
        start = "With shots, for" if self.total_shots is None else "For"
        times = f"{_short(max(self.saving, 1 / self.saving))} times"
        if self.saving < 1:
            return f"Nothing to gain: at equal noise, epsr needs {times} the shots."
        return f"{start} the same noise, parameter-shift needs {times} epsr's shots."

    def _hint(self) -> list[str]:
        hints = []
        if self.saving and self.num_executions and not 1 / NO_GAIN <= self.saving <= NO_GAIN:
            hints.append(MODEL_VARIANCE)
        if self._remarks.goes_by_sample and self.saving is not None:
            hints.append(
                "Parameter-shift takes no trainable batch, so it is counted one sample at a time."
            )
        hints += self._on_matching()
        if is_reversed := any(row.rule == "reverse" for row in self.rows):
            hints.append("This plan uses reverse mode, which is not exact under noise.")
        if (advice := self._remarks.advice) is not None:
            hints.append(
                f"With max_growth={advice.limit:g}, epsr needs {_short(advice.saving)} times fewer "
                f"shots, in {_counted(advice.executions, 'execution')}."
            )
            if advice.uses_reverse_mode and not is_reversed:
                hints.append("That uses reverse mode, which is not exact under noise.")
        if (cones_advice := self._remarks.cones_advice) is not None:
            hints.append(
                f'With cones="commuting" in place of "{self.cones}", epsr needs '
                f"{_short(cones_advice.further_saving)} times fewer shots than now, in "
                f"{_counted(cones_advice.executions, 'execution')}. That setting is not exact "
                "under errors inside a gate, such as a rotation about a wrong axis."
            )
        if self._remarks.joins_wires:
            hints.append(
                "The transforms on the device connect gates to more terms than your circuit does. "
                "So the cones are those of the transformed circuit, and fewer circuits are shared."
            )
        if self._remarks.is_forward_noisier:
            hints.append(
                "Most of the noise is in the trainable coefficients, which are read from the "
                "forward pass. Raise the QNode's shots: no budget helps."
            )
        if samples := self._remarks.samples:
            hints.append(
                f"subsample differentiates {samples[0]:,} of {samples[1]:,} samples. The draw adds "
                "noise that depends on the loss, and is not counted here."
            )
        if self._remarks.has_many_jobs:
            hints.append(ONE_JOB_HINT)
        if self._remarks.skips_samples:
            hints.append(
                "On the placeholder results of this dry run, the loss did not depend on some "
                "samples, so they are not counted. On real results the gradient may need them."
            )
        return hints

    def _on_matching(self) -> list[str]:
        if (match := self._remarks.match) is None:
            return []
        if not match.is_matched and (match.is_set or self.saving is not None):
            reason = "has no rule to compare with" if self.saving is None else "needs no more"
            return [
                f'budget="match" keeps the default shots here, because parameter-shift {reason}.'
            ]
        if match.is_set and self.saving is None:
            return ['budget="match" still matches the noise that parameter-shift\'s rule has.']
        if match.is_set or self.baseline is None or not self.baseline.total_shots:
            return []
        return [
            f'budget="match" would spend {match.shots:,} shots for parameter-shift\'s noise, in '
            f"place of its {self.baseline.total_shots:,}."
        ]

    def _bills(self) -> list[list[str]]:
        def cells(bill: Bill | None) -> list[str]:
            if bill is None:
                return ["-"] * 5
            shots = "-" if bill.total_shots is None else f"{bill.total_shots:,}"
            noise = "-" if bill.noise is None else f"{bill.noise:.3g}"
            usage = "-" if bill.usage is None else f"{bill.usage:,.1f}"
            return [f"{bill.num_executions:,}", f"{bill.num_jobs:,}", shots, noise, usage]

        epsr = Bill(self.num_executions, self.num_jobs, self.total_shots, self.noise, self.usage)
        bills = {"parameter-shift": self.baseline, "epsr": epsr}
        if (forward := self.forward).num_executions:
            shots = (epsr.total_shots or 0) + (forward.total_shots or 0)
            bills["forward pass"] = forward
            bills["epsr + forward"] = Bill(
                epsr.num_executions + forward.num_executions,
                epsr.num_jobs + forward.num_jobs,
                shots or None,
                None,
                None if self.usage is None else self.usage + (forward.usage or 0),
            )
        table = [BILL_HEADINGS, *([name, *cells(bill)] for name, bill in bills.items())]
        return [line[:-1] for line in table] if self.usage is None else table

    def _notes(self) -> list[str]:
        notes = []
        if self.growth > 1:
            notes.append(f"An execution has up to {self.growth:.3g} times the two-qubit gates.")
        if self.max_shots is not None:
            start = "" if self.min_shots == self.max_shots else f"{self.min_shots:,} to "
            notes.append(f"Each execution takes {start}{_counted(self.max_shots, 'shot')}.")
        if self.usage is not None:
            notes.append("The seconds are an estimate of the usage that IBM will bill.")
        if self.cones is not None:
            notes.append(f'The plan uses cones="{self.cones}".')
        if self.argument_noise:
            name = max(self.argument_noise, key=self.argument_noise.__getitem__)
            notes.append(
                f"The noisiest derivative is in {name}: ± {self.argument_noise[name]:.3g}."
            )
        elif self.noise is not None:
            notes.append(
                "The noise is that of the circuits' derivatives in the parameters above. It leaves "
                "out the factors by which your code, or a transform, multiplies them."
            )
        return notes


def _wrapped(sentences: Iterable[str]) -> list[str]:
    return [line for sentence in sentences for line in textwrap.wrap(sentence, WIDTH)]


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _short(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
