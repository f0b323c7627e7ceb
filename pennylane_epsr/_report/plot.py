"""The rules of a gradient as a figure."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from .rows import Row

# A figure with more panels than this cannot be read. The rules with the most circuits are shown.
MAX_PANELS = 6


def draw(rows: Sequence[Row]) -> Any:
    """A row of panels for each distinct rule: its coefficients, and its shots, over its shifts."""
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "`plot()` needs matplotlib. Install the extra pennylane-epsr[plot]; in a clone, that "
            'is `pip install ".[plot]"`.'
        ) from error
    rules = defaultdict(list)
    for row in rows:
        if row.shifts:
            rules[row.shifts, row.coefficients].append(row)
    shown = sorted(rules.values(), key=lambda group: -len(group[0].shifts))[:MAX_PANELS]
    size = max(len(shown), 1)
    figure, axes = pyplot.subplots(
        size, 2, figsize=(9, 2.2 * size + 0.3), squeeze=False, layout="constrained"
    )
    for (left, right), (row, *others) in zip(axes, shown, strict=False):
        total = sum(map(abs, row.coefficients))
        left.stem(row.shifts, row.coefficients, basefmt="0.7")
        right.stem(
            row.shifts, row.shots or [abs(c) / total for c in row.coefficients], "C1", basefmt="0.7"
        )
        title = f"{row.parameter[:40]}{f' and {len(others)} more' if others else ''}: {row.rule}"
        left.set_title(title, loc="left", fontsize="medium", parse_math=False)
        left.set(xlabel="shift", ylabel="coefficient")
        right.set(xlabel="shift", ylabel="shots" if row.shots else "best share of shots")
    if len(rules) != len(shown) or not rules:
        figure.suptitle(f"{len(shown)} of {len(rules)} distinct rules")
    return figure
