"""A user's program, as the text that is run."""

from dataclasses import dataclass
from typing import NamedTuple

# The sizes of the circuit's trainable argument `x`, and of one sample of its argument `data`.
PARAMETERS, FEATURES = 3, 4

INPUT_ENTRIES = ("input_derivatives", "surrogate")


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
        entry: "diff_method", "by_argument", "jvp" for forward mode, or "transform" for `epsr` or
            `epsr_hessian` of a QNode. With one of `INPUT_ENTRIES`, the loss also holds the results'
            slope in the first feature of `data`.
        second_call: what changes before the call that is checked: "x", or the constant "scale". Or
            "interrupt": the first call is cut short.
        point: the values of `x`. With None they are random.
        has_complex_data: whether `data` holds complex amplitudes.
        loss_scale: the size of the loss, and in forward mode that of the tangent.
        magnitude: a factor on each observable, which the loss takes out again.
        is_perfect_fit: whether the loss is a square that is zero at the point.
        labels: what the wires in the text are renamed to.
        transform: a call that transforms `qnode`, and leaves its results as they are.
        has_noise_model: whether a transform on the device adds channels, which change nothing.
        device_transform: a call that transforms `device`. All but one keep its results.
        crosstalk: two wires that a transform on the device joins by a gate at the circuit's end.
        has_jax_key: whether the device is seeded with a key of JAX's.
        postprocessing: what another transform makes of each result `r`.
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
    point: tuple[float, ...] | None = None
    has_complex_data: bool = False
    loss_scale: float = 1.0
    magnitude: float = 1.0
    is_perfect_fit: bool = False
    labels: tuple[tuple[object, object], ...] = ()
    mcm_method: str = "deferred"
    transform: str = "qnode"
    has_noise_model: bool = False
    device_transform: str = "device"
    crosstalk: tuple | None = None
    has_jax_key: bool = False
    postprocessing: str = "r"

    def source(self):
        """Defines `circuit(x, data, scale)` and `make_qnode(diff_method, **options)`."""
        gates = "".join(f"    {line}\n" for line in self.lines)
        labels = dict(self.labels)
        wires = self.device_wires and [labels.get(wire, wire) for wire in self.device_wires]
        seed = "jax_key(1)" if self.has_jax_key else "1"
        device = f"qml.device({self.device!r}, wires={wires}, seed={seed})"
        if self.device == "legacy":
            device = f"legacy_device({wires})"
        if self.has_noise_model:
            device = f"qml.noise.insert({device}, qml.PhaseDamping, 0.0, position='end')"
        if self.crosstalk:
            device = f"with_crosstalk({device}, {list(self.crosstalk)})"
        measurements = ", ".join(self.measurements)
        if self.magnitude != 1:
            measurements = measurements.replace("qml.expval(", f"magnified({self.magnitude}, ")
        circuit = f"relabelled(circuit, {labels})" if labels else "circuit"
        qnode = self.transform
        if self.postprocessing != "r":
            qnode = f"postprocessed({qnode}, postprocess)"
        return (
            "import numpy as np\nimport pennylane as qml\n"
            "from generator.helpers import *\n\n\n"
            f"def circuit(x, data, scale=1.0):\n{gates}"
            f"    return {measurements}\n\n\n"
            f"def postprocess(r):\n    return {self.postprocessing}\n\n\n"
            "def make_qnode(diff_method, **options):\n"
            f"    device = {device}\n"
            "    qnode = qml.QNode(\n"
            f"        {circuit}, {self.device_transform},\n"
            f"        shots={self.shots}, max_diff={self.max_diff}, cache={self.cache},\n"
            f"        mcm_method={self.mcm_method!r}, diff_method=diff_method,\n"
            "        gradient_kwargs=options,\n"
            "    )\n"
            f"    return {qnode}\n"
        )

    def script(self):
        """The circuit to read, and a call to paste that checks the program again."""
        return (
            f"{self.source()}\n\n"
            "from generator.checking import check\n"
            "from generator.program import Line, Program\n\n"
            f"print(check({self!r}))\n"
        )
