"""The rules of a gradient, and the circuits that its parameters share, as a figure."""

from collections.abc import Sequence
from typing import Any

from pennylane_epsr._rules.picture import HEIGHT, best_shares, draw_rule, new_figure

from .rows import Row
from .table import grouped, label

# A figure with more panels than this cannot be read. The rules with the most shifts are shown.
MAX_PANELS = 6


def draw(rows: Sequence[Row]) -> Any:
    """Panels for each rule's coefficients and shots, and one for the shared circuits."""
    rules = grouped([row for row in rows if row.shifts])
    shown = sorted(rules, key=lambda group: -len(group[0].shifts))[:MAX_PANELS]
    figure = new_figure(HEIGHT * len(shown) + 3.3)
    grid = figure.add_gridspec(len(shown) + 1, 2, height_ratios=[1] * len(shown) + [1.6])
    for index, group in enumerate(shown):
        _draw_rule(figure.add_subplot(grid[index, 0]), figure.add_subplot(grid[index, 1]), group)
    _draw_sharing(figure.add_subplot(grid[-1, :]), rows)
    if len(rules) != len(shown) or not rules:
        figure.suptitle(f"{len(shown)} of {len(rules)} distinct rules")
    return figure


def _draw_rule(left: Any, right: Any, group: Sequence[Row]) -> None:
    row = group[0]
    title = f"{label(group)[:40]} ({row.rule})"
    shots = row.shots or best_shares(row.coefficients)
    unit = "shots" if row.shots else "best share of shots"
    draw_rule((left, right), title, row.shifts, row.coefficients, shots, unit)


def _draw_sharing(axis: Any, rows: Sequence[Row]) -> None:
    marks = [(index, circuit) for index, row in enumerate(rows) for circuit in row._circuits]
    size = min(7, max(1.5, 300 / max(len(rows), 1)))
    axis.plot(
        [index for index, _ in marks], [circuit for _, circuit in marks], "s", markersize=size
    )
    axis.set_title("Parameters on one line share that circuit", loc="left", fontsize="medium")
    axis.set(xlabel="parameter, as numbered in the report's rows", ylabel="circuit")
    axis.locator_params(integer=True)
