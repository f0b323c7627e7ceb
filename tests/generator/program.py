"""A user's program, as the text that is run."""

from dataclasses import dataclass
from typing import NamedTuple

# The sizes of the circuit's trainable argument `x`, and of one sample of its argument `data`.
PARAMETERS, FEATURES = 3, 4


class Line(NamedTuple):
    """One gate. Each wrapper is a format string around the text before it."""

    gate: str
    wrappers: tuple[str, ...] = ()

    def __str__(self):
        text = self.gate
        for wrapper in self.wrappers:
            text = wrapper.format(text)
        return text


@dataclass(frozen=True)
class Program:
    """The defaults are the simplest program, towards which a failing one shrinks.

    Attributes:
        batch: the samples in `data`. With None it is a single sample, with no axis for them.
        entry: "diff_method", "by_argument", or "transform" for `epsr` or `epsr_hessian` of a QNode.
        second_call: what changes before the call that is checked: "x", or the constant "scale".
    """

    lines: tuple[Line, ...]
    measurements: tuple[str, ...]
    batch: int | None = None
    trains_data: bool = False
    framework: str = "autograd"
    order: int = 1
    entry: str = "diff_method"
    second_call: str | None = None
    device: str = "default.qubit"
    device_wires: tuple | None = None
    shots: int | tuple[int, ...] | None = None
    options: tuple[tuple[str, object], ...] = ()
    cache: str = "'auto'"
    max_diff: int = 1
    has_tracker: bool = False

    def source(self):
        """Defines `circuit(x, data, scale)` and `make_qnode(diff_method, **options)`."""
        gates = "".join(f"    {line}\n" for line in self.lines)
        device = f"qml.device({self.device!r}, wires={self.device_wires}, seed=1)"
        if self.device == "legacy":
            device = f"legacy_device({self.device_wires})"
        return (
            "import numpy as np\nimport pennylane as qml\n"
            "from generator.helpers import *\n\n\n"
            f"def circuit(x, data, scale=1.0):\n{gates}"
            f"    return {', '.join(self.measurements)}\n\n\n"
            "def make_qnode(diff_method, **options):\n"
            "    return qml.QNode(\n"
            f"        circuit, {device},\n"
            f"        shots={self.shots}, max_diff={self.max_diff}, cache={self.cache},\n"
            "        mcm_method='deferred', diff_method=diff_method, gradient_kwargs=options,\n"
            "    )\n"
        )

    def script(self):
        """The circuit to read, and a call to paste that checks the program again."""
        return (
            f"{self.source()}\n\n"
            "from generator.checking import check\n"
            "from generator.program import Line, Program\n\n"
            f"print(check({self!r}))\n"
        )
