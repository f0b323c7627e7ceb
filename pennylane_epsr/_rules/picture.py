"""A rule's coefficients and shots, drawn against its shifts."""

from collections.abc import Sequence
from typing import Any

import numpy as np

# The size of one rule's two panels, in inches.
WIDTH, HEIGHT = 9, 2.2


def new_figure(height: float) -> Any:
    """An empty matplotlib figure."""
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "`plot()` needs matplotlib. Install the extra pennylane-epsr[plot]; in a clone, that "
            'is `pip install ".[plot]"`.'
        ) from error
    return pyplot.figure(figsize=(WIDTH, height), layout="constrained")


def draw_rule(
    axes: Sequence[Any], title: str, shifts: Any, coefficients: Any, shots: Any, unit: str
) -> None:
    """The coefficients on the first of two axes, and the shots, in this unit, on the second."""
    left, right = axes
    left.stem(shifts, coefficients, basefmt="0.7")
    left.set_title(title, loc="left", fontsize="medium", parse_math=False)
    left.set(xlabel="shift", ylabel="coefficient")
    right.stem(shifts, shots, "C1", basefmt="0.7")
    right.set(xlabel="shift", ylabel=unit)


def best_shares(coefficients: Any) -> Any:
    """The share of the shots that each circuit should get."""
    sizes = np.abs(coefficients)
    return sizes / sizes.sum()
