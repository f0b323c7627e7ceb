"""The rules of a gradient as a table: one line for all parameters with the same rule."""

import html
import re
from collections import defaultdict
from collections.abc import Sequence

from .rows import Row

WIDTH = 80  # of a terminal. The parameters' names get what the other columns leave.
MAX_LINES = 9
HEADINGS = ["n", "parameters", "frequencies", "rule", "shifts", "shots", "longest", "bias", "cost"]
TEXT_COLUMNS = ("", "parameters", "frequencies", "rule")


def grouped(rows: Sequence[Row]) -> list[list[Row]]:
    """The rows with each distinct rule."""
    groups = defaultdict(list)
    for row in rows:
        sizes = tuple(f"{abs(value):.4g}" for value in (*row.shifts, *row.coefficients))
        groups[row.rule, _spectrum(row), sizes].append(row)
    return list(groups.values())


def lines(rows: Sequence[Row]) -> list[list[str]]:
    """The cells under `HEADINGS`. The rules with the fewest shifts may share the last line."""
    groups = grouped(rows)
    if len(groups) <= MAX_LINES:
        return list(map(_cells, groups))
    groups.sort(key=lambda group: -len(group) * len(group[0].shifts))
    rest = _cells([row for group in groups[MAX_LINES - 1 :] for row in group])
    rest[1:4] = f"{len(groups) - MAX_LINES + 1} more rules", "", ""
    return [*map(_cells, groups[: MAX_LINES - 1]), rest]


def aligned(table: list[list[str]]) -> list[str]:
    """The lines of a table whose first holds the headings."""
    columns: list[list[str]] = []
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    gap = " " if "parameters" in table[0] else "   "
    for width, *cells in zip(widths, *table, strict=True):
        if cells[0] == "parameters":
            width = min(width, WIDTH - (sum(widths) - width) - (len(widths) - 1))
            cells = [_shortened(" ".join(cell.split()), width) for cell in cells]
        justified = str.ljust if table[0][len(columns)] in TEXT_COLUMNS else str.rjust
        columns.append([justified(cell, width) for cell in cells])
    return list(map(gap.join, zip(*columns, strict=True)))


def as_html(headings: list[str], body: list[list[str]]) -> str:
    """A table for a notebook. The cells stay text."""
    sides = ["left" if heading in TEXT_COLUMNS else "right" for heading in headings]

    def line(tag: str, cells: list[str]) -> str:
        opened = (f'<{tag} style="text-align: {side}; padding: 0.2em 0.6em">' for side in sides)
        pairs = zip(opened, map(html.escape, cells), strict=True)
        return f"<tr>{''.join(f'{start}{cell}</{tag}>' for start, cell in pairs)}</tr>"

    head, rows = line("th", headings), "".join(line("td", cells) for cells in body)
    return f'<table style="margin-bottom: 1em"><thead>{head}</thead><tbody>{rows}</tbody></table>'


def label(group: Sequence[Row]) -> str:
    """A parameter's name, or the first and the last of several."""
    if len(group) == 1:
        return group[0].parameter
    names = [row.parameter.split(": ")[0] for row in group]
    if len(stems := {name.partition("[")[0] for name in names}) > 1:
        return f"{names[0]} .. {names[-1]}"
    names.sort(key=lambda name: list(map(int, re.findall(r"[0-9]+", name))))
    return names[0] if names[0] == names[-1] else f"{names[0]} .. {names[-1].removeprefix(*stems)}"


def _cells(group: Sequence[Row]) -> list[str]:
    shifts = [abs(shift) for row in group for shift in row.shifts]
    error = max(row.error for row in group)
    ratio = max(row.variance_ratio or 0 for row in group)
    shots = sum(count for row in group for count in row.shots or ())
    return [
        str(len(group)),
        label(group),
        _spectrum(group[0]),
        group[0].rule,
        str(len(shifts)),
        "-" if group[0].shots is None else _fitted(shots, 7, "d"),
        _fitted(max(shifts), 5, ".3g") if shifts else "-",
        f"{error:.0e}" if error > 1e-14 else "0" if shifts else "-",
        _fitted(ratio, 4, ".2f") if ratio else "-",
    ]


def _spectrum(row: Row) -> str:
    if not (row.bandwidth and row.shifts):
        return "-"
    if row.frequencies is None:
        return f"up to {row.bandwidth:.4g}"
    listed = ", ".join(f"{value:.4g}" for value in row.frequencies)
    short = f"{len(row.frequencies)} up to {row.bandwidth:.3g}"
    return listed if len(listed) <= 13 else short


def _fitted(value: float, width: int, style: str) -> str:
    """A number in at most `width` characters, with as many digits as fit."""
    forms = [format(value, style), *(f"{value:.{digits}g}" for digits in (3, 2, 1))]
    forms = [form.replace("e+0", "e").replace("e+", "e").replace("e-0", "e-") for form in forms]
    return next((form for form in forms if len(form) <= width), forms[-1])


def _shortened(text: str, width: int) -> str:
    """A long name without its gate or its last parameter, and cut if that is not enough."""
    forms = [text, text.partition(": ")[0], text.partition(" .. ")[0] + " .."]
    return next((form for form in forms if len(form) <= width), f"{text[: width - 1]}~")
