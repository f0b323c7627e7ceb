"""A schedule as a table, for those who work on the package."""

from collections.abc import Iterable

from ..calculus.demand import Reversal, Variant
from ..paulis.tableau import Word
from ..records.gates import Move
from .layout import Layout


def printed(layout: Layout, rows: Iterable[tuple[int, tuple[int, ...], int]]) -> str:
    """A line for each execution, from its setting, its shots and its repeat."""
    table = [["variants", "basis", "shots", "repeat"]]
    for setting, shots, repeat in rows:
        variants = layout.settings[setting].variants
        basis = layout.bases[layout.settings[setting].basis]
        circuit = "; ".join(_variant(layout.demand.variants[index]) for index in variants)
        letters = _word(tuple(basis.letters.items())) or "as written"
        gates = [gate.name + str(list(gate.wires)) for gate in basis.readout.gates]
        counts = ", ".join(map(str, shots)) or "-"
        table.append([circuit, " ".join([*gates, letters]), counts, str(repeat)])
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return "\n".join("   ".join(map(str.ljust, row, widths)).rstrip() for row in table)


def _variant(variant: Variant) -> str:
    if isinstance(variant, Reversal):
        return f"term {variant.term} {variant.angle:+.3f} back to cut {variant.cut}"
    moves = ", ".join(map(_move, variant.moves)) or "unshifted"
    return f"{moves} (replica {variant.replica})" if variant.replica else moves


def _move(move: Move) -> str:
    scale = "" if move.scale == 1 else f"*{move.scale:g} "
    return f"gate {move.angle.gate}.{move.angle.slot} {scale}{move.shift:+.3f}"


def _word(word: Word) -> str:
    return " ".join(f"{letter}{wire}" for wire, letter in word)
