"""The cost of a gradient as a table, for a terminal or a notebook."""

import html
from dataclasses import dataclass
from typing import Any

from .plot import draw
from .rows import Row

# The heading and the width of each column. With a space between them they fill 80 characters.
COLUMNS = {
    "#": 4,
    "parameter": 18,
    "frequencies": 13,
    "rule": 8,
    "circuits": 8,
    "shots": 7,
    "shift": 5,
    "error": 5,
    "var": 4,
}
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
        rule = "-" * (sum(COLUMNS.values()) + len(COLUMNS) - 1)
        lines = [_line(cells) for cells in self._table()]
        return "\n".join([_line(list(COLUMNS)), rule, *lines, rule, *self._totals(), LEGEND])

    def _repr_html_(self) -> str:
        def line(tag: str, cells: list[str]) -> str:
            return f"<tr>{''.join(f'<{tag}>{html.escape(cell)}</{tag}>' for cell in cells)}</tr>"

        body = "".join(line("td", cells) for cells in self._table())
        return (
            '<div style="max-height: 30em; overflow: auto"><table>'
            f"<thead>{line('th', list(COLUMNS))}</thead><tbody>{body}</tbody></table></div>"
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
    """The row's entries under `COLUMNS`, after its number."""
    used = bool(row.shifts)
    return [
        row.parameter,
        _spectrum(row),
        row.rule,
        str(len(row.shifts) if row.shots is None else sum(map(bool, row.shots))),
        "-" if row.shots is None else _fitted(sum(row.shots), COLUMNS["shots"], "d"),
        _fitted(max(map(abs, row.shifts)), COLUMNS["shift"], ".3g") if used else "-",
        f"{row.error:.0e}" if row.error else "0" if used else "-",
        _fitted(row.variance_ratio, COLUMNS["var"], ".2f") if row.variance_ratio else "-",
    ]


def _spectrum(row: Row) -> str:
    if not row.bandwidth:
        return "-"
    if row.frequencies is None:
        return f"<= {row.bandwidth:.4g}"
    listed = ", ".join(f"{value:.4g}" for value in row.frequencies)
    short = f"{len(row.frequencies)} <= {row.bandwidth:.3g}"
    return listed if len(listed) <= COLUMNS["frequencies"] else short


def _fitted(value: float, width: int, style: str) -> str:
    """A number in at most `width` characters, with as many digits as fit."""
    forms = [format(value, style), *(f"{value:.{digits}g}" for digits in (3, 2, 1))]
    forms = [form.replace("e+0", "e").replace("e+", "e").replace("e-0", "e-") for form in forms]
    return next((form for form in forms if len(form) <= width), forms[-1])


def _line(cells: list[str]) -> str:
    parts = []
    for cell, (heading, width) in zip(cells, COLUMNS.items(), strict=True):
        cell = " ".join(cell.split())
        cell = cell if len(cell) <= width else _shortened(cell, width)
        parts.append(cell.ljust(width) if heading in TEXT_COLUMNS else cell.rjust(width))
    return " ".join(parts)


def _shortened(text: str, width: int) -> str:
    """The start and the end of a long name, which hold its gate and its last wires."""
    tail = width // 3
    return f"{text[: width - tail - 1]}~{text[-tail:]}"
