"""A schedule as a table, for those who work on the package."""

from collections.abc import Iterable

from ..calculus.demand import Reversal, Variant
from ..paulis.sums import Word
from .layout import Layout


def printed(layout: Layout, rows: Iterable[tuple[int, tuple[int, ...], int]]) -> str:
    """A line for each execution, from its setting, its shots and its repeat."""
    table = [["variants", "basis", "shots", "repeat"]]
    for setting, shots, repeat in rows:
        variants, basis = layout.settings[setting]
        circuit = "; ".join(_variant(layout.demand.variants[index]) for index in variants)
        letters = _word(tuple(layout.bases[basis].letters.items())) or "as written"
        gates = (name + str(list(wires)) for name, wires in layout.bases[basis].readout.gates)
        table.append(
            [circuit, " ".join([*gates, letters]), ", ".join(map(str, shots)) or "-", str(repeat)]
        )
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return "\n".join("   ".join(map(str.ljust, row, widths)).rstrip() for row in table)


def _variant(variant: Variant) -> str:
    if isinstance(variant, Reversal):
        return f"term {variant.term} {variant.angle:+.3f} back to cut {variant.cut}"
    moves = [
        f"gate {gate}.{slot} " + f"*{scale:g} " * (scale != 1) + f"{shift:+.3f}"
        for (gate, slot), scale, shift in variant.moves
    ]
    return (", ".join(moves) or "unshifted") + f" (replica {variant.replica})" * bool(
        variant.replica
    )


def _word(word: Word) -> str:
    return " ".join(f"{letter}{wire}" for wire, letter in word)
