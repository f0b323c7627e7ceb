"""The cost of a gradient as a table, for a terminal or a notebook."""

import html
from dataclasses import dataclass
from typing import Any

from .plot import draw
from .rows import Row

WIDTH = 80  # of a terminal. The parameter's name gets what the other columns leave.
HEADINGS = ["#", "parameter", "frequencies", "rule", "circuits", "shots", "shift", "error", "var"]
TEXT_COLUMNS = ("parameter", "frequencies", "rule")
LEGEND = "shift: the longest one.  var: the variance over its limit."


@dataclass(frozen=True, repr=False)
class Report:
    """The cost of one gradient, without the forward pass.

    Attributes:
        rows: one for each parameter.
        num_circuits: the circuits sent to the device, `qml.Tracker`'s "simulations".
        num_executions: those, counted once for each group of commuting observables and each entry
            of a batch, `qml.Tracker`'s "executions".
        total_shots: the shots of all executions, `qml.Tracker`'s "shots", or None without shots.
    """

    rows: tuple[Row, ...]
    num_circuits: int
    num_executions: int
    total_shots: int | None

    def __repr__(self) -> str:
        heading, *lines = _aligned([HEADINGS, *self._table()])
        rule = "-" * len(heading)
        return "\n".join([heading, rule, *lines, rule, *self._totals(), LEGEND])

    def _repr_html_(self) -> str:
        def line(tag: str, cells: list[str]) -> str:
            return f"<tr>{''.join(f'<{tag}>{html.escape(cell)}</{tag}>' for cell in cells)}</tr>"

        body = "".join(line("td", cells) for cells in self._table())
        return (
            '<div style="max-height: 30em; overflow: auto"><table>'
            f"<thead>{line('th', HEADINGS)}</thead><tbody>{body}</tbody></table></div>"
            f"<p>{'<br>'.join([*self._totals(), LEGEND])}</p>"
        )

    def plot(self) -> Any:
        """A matplotlib figure of each distinct rule's coefficients and shots over its shifts."""
        return draw(self.rows)

    def _table(self) -> list[list[str]]:
        return [[str(index), *_cells(row)] for index, row in enumerate(self.rows)]

    def _totals(self) -> list[str]:
        shots = "no shots" if self.total_shots is None else f"{self.total_shots:,} shots"
        total = f"Total: {len(self.rows):,} parameters, {self.num_circuits:,} circuits, {shots}."
        if self.num_executions == self.num_circuits:
            return [total]
        return [
            total,
            f"Measurement groups and batches make that {self.num_executions:,} executions.",
        ]


def _cells(row: Row) -> list[str]:
    """The row's entries under `HEADINGS`, after its number."""
    used = bool(row.shifts)
    return [
        row.parameter,
        _spectrum(row),
        row.rule,
        str(len(row.shifts) if row.shots is None else sum(map(bool, row.shots))),
        "-" if row.shots is None else _fitted(sum(row.shots), 7, "d"),
        _fitted(max(map(abs, row.shifts)), 5, ".3g") if used else "-",
        f"{row.error:.0e}" if row.error else "0" if used else "-",
        _fitted(row.variance_ratio, 4, ".2f") if row.variance_ratio else "-",
    ]


def _spectrum(row: Row) -> str:
    if not row.bandwidth:
        return "-"
    if row.frequencies is None:
        return f"up to {row.bandwidth:.4g}"
    listed = ", ".join(f"{value:.4g}" for value in row.frequencies)
    short = f"{len(row.frequencies)} up to {row.bandwidth:.3g}"
    return listed if len(listed) <= 14 else short


def _fitted(value: float, width: int, style: str) -> str:
    """A number in at most `width` characters, with as many digits as fit."""
    forms = [format(value, style), *(f"{value:.{digits}g}" for digits in (3, 2, 1))]
    forms = [form.replace("e+0", "e").replace("e+", "e").replace("e-0", "e-") for form in forms]
    return next((form for form in forms if len(form) <= width), forms[-1])


def _aligned(table: list[list[str]]) -> list[str]:
    columns = []
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    for heading, width, *cells in zip(HEADINGS, widths, *table, strict=True):
        if heading == "parameter":
            width = min(width, WIDTH - (sum(widths) - width) - (len(widths) - 1))
            cells = [_shortened(" ".join(cell.split()), width) for cell in cells]
        justified = str.ljust if heading in TEXT_COLUMNS else str.rjust
        columns.append([justified(cell, width) for cell in cells])
    return list(map(" ".join, zip(*columns, strict=True)))


def _shortened(text: str, width: int) -> str:
    """The start and the end of a long name, which hold its gate and its last wires."""
    tail = width // 3
    return text if len(text) <= width else f"{text[: width - tail - 1]}~{text[-tail:]}"
