"""The cost of a gradient beside parameter-shift's, for a terminal or a notebook."""

import html
import textwrap
from dataclasses import dataclass, field
from typing import Any

from .advice import Advice
from .bill import Bill
from .plot import draw
from .rows import Row
from .table import HEADINGS, LEGEND, WIDTH, aligned, as_html, lines

# A saving within this factor of 1 is none.
NO_GAIN = 1.05

BILL_HEADINGS = ["", "executions", "jobs", "shots", "noise"]
BILL_LEGEND = [
    "execution: one circuit in one basis. job: one submission to the device.",
    "noise: the length of the gradient's error, if each term has variance 1.",
]


@dataclass(frozen=True, repr=False)
class Report:
    """The cost of one gradient, without the forward pass.

    Attributes:
        rows: one for each parameter.
        num_circuits: the tapes sent to the device.
        num_executions: the circuits that it runs, once for each basis and batch entry.
        total_shots: the shots of all executions, or None without shots.
        num_jobs: the jobs or tasks that they go in.
        min_shots: the fewest shots of an execution, or None.
        max_shots: the most.
        saving: parameter-shift's shots over ours at equal model variance. None if parameter-shift
            fails on the circuit.
        growth: the most two-qubit gates of an execution, over those of the circuit.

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
    _ours: Bill = field(compare=False)
    _theirs: Bill | str = field(compare=False)  # or why there is none
    _advice: Advice | None = field(compare=False)

    def __repr__(self) -> str:
        heading, *body = aligned([HEADINGS, *lines(self.rows)])
        verdict = [*textwrap.wrap(self._verdict(), WIDTH), *self._hint()]
        bills = aligned([BILL_HEADINGS, *self._bills()])
        return "\n".join(
            [*verdict, "", *bills, "", heading, "-" * len(heading), *body, "", *self._notes()]
        )

    def _repr_html_(self) -> str:
        return (
            f"<p><strong>{html.escape(self._verdict())}</strong></p>"
            f"{''.join(f'<p>{html.escape(line)}</p>' for line in self._hint())}"
            f"{as_html(BILL_HEADINGS, self._bills())}{as_html(HEADINGS, lines(self.rows))}"
            f"<p><small>{'<br>'.join(map(html.escape, self._notes()))}</small></p>"
        )

    def plot(self) -> Any:
        """A matplotlib figure of each rule's coefficients and shots, and of who shares circuits."""
        return draw(self.rows)

    def _verdict(self) -> str:
        if isinstance(self._theirs, str):
            return f"No comparison: parameter-shift {self._theirs}."
        assert self.saving is not None
        if not self.num_executions:
            return "No gate's parameter reaches a measurement, so epsr runs nothing."
        if 1 / NO_GAIN <= self.saving <= NO_GAIN:
            return "Nothing to gain: epsr and parameter-shift need the same shots here."
        start = "With shots, for" if self.total_shots is None else "For"
        times = f"{_short(max(self.saving, 1 / self.saving))} times"
        if self.saving < 1:
            return f"Nothing to gain: at equal noise, epsr needs {times} the shots."
        return f"{start} the same noise, parameter-shift needs {times} epsr's shots."

    def _hint(self) -> list[str]:
        hints = []
        if is_reversed := any(row.rule == "reverse" for row in self.rows):
            hints.append("This plan uses reverse mode, which is not exact under noise.")
        if (advice := self._advice) is not None:
            hints.append(
                f"With max_growth={advice.limit:g}, the saving is {_short(advice.saving)}, in "
                f"{advice.executions:,} executions."
            )
            if advice.uses_reverse_mode and not is_reversed:
                hints.append("That uses reverse mode, which is not exact under noise.")
        return hints

    def _bills(self) -> list[list[str]]:
        def cells(bill: Bill | str) -> list[str]:
            if isinstance(bill, str):
                return ["-"] * 4
            shots = "-" if bill.shots is None else f"{bill.shots:,}"
            noise = "-" if bill.noise is None else f"{bill.noise:.3g}"
            return [f"{bill.executions:,}", f"{bill.jobs:,}", shots, noise]

        return [["parameter-shift", *cells(self._theirs)], ["epsr", *cells(self._ours)]]

    def _notes(self) -> list[str]:
        notes = [*BILL_LEGEND, *LEGEND]
        if self.min_shots is not None:
            span = f"{self.min_shots:,}" + f" to {self.max_shots:,}" * (
                self.max_shots != self.min_shots
            )
            notes.insert(0, f"Each execution takes {span} shots.")
        if self.growth > 1:
            notes.insert(0, f"An execution has up to {self.growth:.3g} times the two-qubit gates.")
        if any(row.rule == "reverse" for row in self.rows):
            notes.append(
                "reverse: the observable is shifted in place of the gate, and then undone."
            )
        shifts = sum(len(row.shifts) for row in self.rows)
        shots = sum(count for row in self.rows for count in row.shots or ())
        if (shifts, shots) != (self.num_executions, self.total_shots or 0):
            notes += [
                "Rows do not add up to the totals: shifts share executions, and a shift runs",
                "in each basis and batch entry. An unshifted circuit may be in no row.",
            ]
        return notes


def _short(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
