"""From a seed to a program."""

import math
import random
import re
from dataclasses import dataclass, replace

from . import templates
from .program import INPUT_ENTRIES, PARAMETERS, Line, Program
from .runnable import obstacle
from .shipped import PARAMETRISED, SHIPPED

LABELS = [(0, 1, 2, 3, 4), (3, 0, 4, 2, 1), ("a", "b", "c", "d", "e"), (7, "q", 0, "aux", 2)]
# Labels that most of PennyLane's gates take only inside a list. Some look like other labels.
ODD_LABELS = [
    ((0,), (1,), (2,), (3,), (4,)),
    ((0, 0), (0, 1), (1, 0), (1, 1), (2, 0)),
    (("a", 1), 1, frozenset([2]), 0.5, b"q"),
]

# People start training at values that are zero, one, equal or opposite. Random ones never are.
POINTS = [
    (0.0, 0.0, 0.0),
    (0.4, 0.3, 0.3),
    (0.4, 0.3, -0.3),
    (0.0, 0.7, 0.0),
    (0.5, 0.5, 0.5),
    (1.0, 0.5, 1.0),
    (math.pi, 0.0, -math.pi / 2),
]


# One feature of the data, and what may stand between it and its angle. The steps and the kinks lie
# between the data's values. The last four agree with others in part, or only for some weights.
FEATURE = r"data\[\.\.\., \d\]"
ENCODINGS = (
    "{t}",
    "(2 * {t} + x[1])",
    "(x[0] * {t})",
    "qml.math.arccos({t} / 2)",
    "(3 * qml.math.arccos({t} / 2))",
    "qml.math.clip({t}, 0.6, 0.93)",
    "({t} + 1.0 * ({t} > 0.93))",
    "({t} + 1.0 * ({t} > 9))",
    "({t} + (x[0] - x[1]) * {t} ** 2)",
    "qml.math.sin(x[0] * {t})",
    "qml.math.sin(x[1] * {t})",
)


@dataclass
class Dice:
    """The random choices of one program, on these wires."""

    rng: random.Random
    labels: tuple
    is_slow: bool = False  # whether large gates must be kept out of powers, to end in time

    def chance(self, probability):
        return self.rng.random() < probability

    def weighted(self, *pairs):
        """One of some (weight, value) pairs."""
        weights, values = zip(*pairs, strict=True)
        return self.rng.choices(values, weights)[0]

    def number(self):
        return round(self.rng.choice([-1, 1]) * self.rng.uniform(0.3, 1.5), 2)

    def wires(self, width):
        return self.rng.sample(self.labels, width)

    def angle(self, is_trainable=True):
        if not is_trainable:
            return str(self.number())
        first, second = (f"x[{self.rng.randrange(PARAMETERS)}]" for _ in range(2))
        linear = f"{self.number()} * {first} + {self.number()}"
        return self.weighted((6, first), (3, linear), (1, f"{first} * {second}"))

    def word(self):
        wires = self.wires(self.rng.randint(1, min(3, len(self.labels))))
        return " @ ".join(f"qml.{self.rng.choice('XYZ')}({wire!r})" for wire in wires)

    def shipped(self, gates, angle):
        """The text and the wires of one of these gates, with `angle()` for each of its angles."""
        fitting = [name for name, gate in gates.items() if gate.widths[0] <= len(self.labels)]
        gate = gates[name := self.rng.choice(fitting)]
        width = self.rng.choice([width for width in gate.widths if width <= len(self.labels)])
        wires = self.wires(width)
        arguments = [angle() for _ in range(gate.angles)] + [f"wires={wires}"]
        arguments += [f"{key}={value!r}" for key, value in gate.settings(width).items()]
        return f"qml.{name}({', '.join(arguments)})", wires

    def template(self, table, **angles):
        width, text = self.rng.choice([entry for entry in table if entry[0] <= len(self.labels)])
        wires = self.wires(width)
        first, last = repr(wires[0]), repr(wires[-1])
        letter = self.rng.choice("XZ")
        hamiltonian = f"0.7 * qml.{letter}({first}) + qml.Z({first}) @ qml.Y({last})"
        angles = {name: self.angle(self.chance(0.8)) for name in "ab"} | angles
        return text.format(first, last, w=wires, h=hamiltonian, **angles), wires

    def wrapped(self, gate, wires):
        wrappers, free = [], [wire for wire in self.labels if wire not in wires]
        is_small = len(wires) < 3 and "wires=" in gate
        powers = [2, 3, 9, -1] if is_small else [2]
        for _ in range(self.weighted((6, 0), (3.3, 1), (0.7, 2))):
            power = self.rng.choice(powers)
            power = min(power, 2) if wrappers else power  # differences cannot follow the 81st
            kinds = ["qml.adjoint({})"]
            if not self.is_slow or (is_small and not wrappers):
                kinds.append(f"qml.pow({{}}, {power})")
            if len(free) > 1 and len(wires) == 1 and not wrappers:
                kinds.append(f"qml.ctrl({{}}, {[free.pop(), free.pop()]})")
            if free and len(wires) + 2 * len(wrappers) < (3 if self.is_slow else 4):
                kinds.append(f"qml.ctrl({{}}, [{free.pop()!r}], [{self.rng.randrange(2)}])")
            wrappers.append(self.rng.choice(kinds))
        return Line(gate, tuple(wrappers))


def draw(seed):
    """The program of a seed. One that PennyLane is known to fail on is drawn again."""
    rng = random.Random(seed)
    while obstacle(program := _draw(rng)):
        pass
    variations = _with_matching, _with_projectors, _with_matrix_terms, _with_squares, _with_multiple
    for variation in variations:
        program = variation(program, seed)
    return program


def _with_multiple(program, seed):
    """A third of the programs that sample a sum on a simulator measure only a multiple of it."""
    if seed % 3 or not program.shots or program.device != "default.qubit":
        return program
    for text in program.measurements:
        if found := re.fullmatch(r"qml.expval\((qml.(dot|Hamiltonian)\(\[scale.+)\)", text):
            return replace(program, measurements=(f"magnified(-0.5, {found[1]})",))
    return program


def _with_squares(program, seed):
    """In a third of the programs, the mean of a `qml.Hamiltonian` becomes that of its square."""
    if seed % 3 or program.device != "default.qubit" or program.transform != "qnode":
        return program
    if program.shots:  # PennyLane cannot sample every such product
        return program
    pattern = r"^qml.expval\((qml.Hamiltonian.+)\)$"
    squared = (re.sub(pattern, r"qml.expval(qml.prod(\1, \1))", m) for m in program.measurements)
    return replace(program, measurements=tuple(squared))


def _with_matrix_terms(program, seed):
    """In half of the programs, each `qml.dot` with a trainable coefficient gets a projector too."""
    if seed % 2 == 0 or program.device not in ("default.qubit", "default.mixed"):
        return program
    if program.transform != "qnode":  # PennyLane's transforms lose the coefficients of such a sum
        return program

    def with_projector(text):
        if not text.startswith("qml.expval(qml.dot") or "x[" not in text:
            return text
        return re.sub(
            r"\], \[(qml.[XYZ]\((.+?)\))", r", x[2]], [qml.Projector([1], [\2]), \1", text
        )

    return replace(program, measurements=tuple(map(with_projector, program.measurements)))


def _with_projectors(program, seed):
    """Half of the programs with shots on a plugin measure a matrix on each of three wires."""
    if seed % 2 or program.device != "legacy" or not program.shots:
        return program
    first, second, third = program.device_wires[:3]
    measurements = (
        f"qml.expval(qml.Projector([0], [{first!r}]))",
        f"qml.expval(qml.Hermitian(hermitian(1, 5), [{second!r}]))",
        f"qml.expval(qml.Projector([1], [{third!r}]))",
    )
    return replace(program, measurements=measurements)


def _with_matching(program, seed):
    """A quarter of the programs without a budget get "match", which uses up no random number."""
    if seed % 4 or "budget" in dict(program.options):
        return program
    return replace(program, options=(*program.options, ("budget", "match")))


def _draw(rng):
    dice = Dice(rng, rng.choice(LABELS))
    device = dice.weighted(
        (11, "default.qubit"),
        (3, "default.mixed"),
        (2.5, "lightning.qubit"),
        (2, "legacy"),
        (1, "reference.qubit"),
    )
    framework = dice.weighted(
        (11, "autograd"), (6, "torch"), (1, "jax"), (1.5, "jit"), (0.5, "vmap")
    )
    order = dice.weighted((11, 1), (1, 2))
    # These take longest, so most of them get few wires.
    is_slow = order == 2 or device == "default.mixed" or framework not in ("autograd", "torch")
    has_long_sum = order == 1 and dice.chance(0.01 if is_slow else 0.04)
    dice.is_slow = order == 2 or device != "default.qubit"
    if not has_long_sum:
        dice.labels = dice.labels[: dice.weighted((8 if is_slow else 2, 3), (2, 4), (1, 5))]
    has_forward_mode = order == 1 and framework in ("torch", "jax")
    entry = dice.weighted(
        (7, "diff_method"), (2, "transform"), (order == 1, "by_argument"), (has_forward_mode, "jvp")
    )
    batch = dice.weighted((5 * (framework != "vmap"), None), (2, 1), (3, 3))
    has_vectors = framework not in ("jit", "vmap")  # PennyLane compiles no shot vector
    shots = dice.weighted((6, None), (3, 100), (has_vectors, (60, 100)))
    # A long sum becomes a matrix where it is not measured as written, and that meets the cache.
    postselects = device == "default.qubit" and batch is None
    postselects = postselects and dice.chance(0.7 if has_long_sum else 0.15)
    # A Hessian costs the square of the shifts, and two devices simulate each word on its own.
    is_costly = order == 2 or (has_long_sum and device in ("legacy", "reference.qubit"))
    lines = _lines(dice, device, batch, is_costly, postselects)
    measurements = [_measurement(dice, device, shots) for _ in range(rng.choice([1, 1, 1, 2, 3]))]
    if has_long_sum:
        words = 16 if shots or device == "legacy" else 110
        measurements[0] = f"qml.expval(long_sum({words}, {dice.labels}, scale))"
    # PennyLane defers a measurement to the numbers after the circuit's.
    last = max((label for label in dice.labels if isinstance(label, int)), default=-1)
    text = " ".join(line.gate for line in lines)
    spare = range(last + 1, last + 1 + len(re.findall("measure|readout|borrow", text)))
    has_wires = device == "legacy" or dice.chance(0.5)
    is_nested = order == 2 and entry == "diff_method"
    program = Program(
        lines=tuple(lines),
        measurements=tuple(measurements),
        batch=batch,
        trains_data=batch is not None and order == 1 and dice.chance(0.4),
        framework=framework,
        order=order,
        entry="diff_method" if framework == "vmap" and entry == "transform" else entry,
        second_call=dice.weighted((16, None), (1.5, "x"), (30 if has_long_sum else 1.5, "scale")),
        device=device,
        device_wires=(*dice.wires(len(dice.labels)), *spare) if has_wires else None,
        shots=shots,
        options=_options(dice, shots, is_nested),
        cache=dice.weighted(
            (6, "'auto'"), (1, "True"), (1, "False"), (20 if has_long_sum else 2, "{}")
        ),
        max_diff=2 if is_nested or (framework == "vmap" and order == 2) or dice.chance(0.1) else 1,
        has_tracker=dice.chance(0.25),
        point=dice.rng.choice(POINTS) if dice.chance(0.35) else None,
        mcm_method="tree-traversal" if _needs_tree(dice, device, text) else "deferred",
    )
    program = _with_surroundings(dice, _with_scales(dice, program), text)
    return _with_lists(_with_inputs(dice, _with_device_settings(dice, program), text))


def _with_lists(program):
    """A template's angles as a list of scalars, which PennyLane takes only under autograd."""
    if program.framework != "autograd":
        return program
    indexed, listed = "AngleEmbedding(x[np.array([0, 2])]", "AngleEmbedding([x[0], x[2]]"
    lines = (line._replace(gate=line.gate.replace(indexed, listed)) for line in program.lines)
    return replace(program, lines=tuple(lines))


def _with_inputs(dice, program, text):
    """The data as the input of `surrogate` or `input_derivatives`, where they take the program."""
    is_gradient = (program.entry, program.order, program.postprocessing) == ("diff_method", 1, "r")
    has_angles = program.batch and "Embedding(data," not in text and program.framework != "vmap"
    if not (is_gradient and has_angles) or "var(" in "".join(program.measurements):
        return program
    if not dice.chance(0.35):
        return program
    # A draw of the nodes would be unbiased, but not exact.
    options = tuple(option for option in program.options if option[0] != "subsample")
    entry = dice.rng.choice(INPUT_ENTRIES)
    if entry == "surrogate":
        options = tuple(option for option in options if option[0] != "max_shift")
    lines = [*program.lines]
    for _ in range(dice.rng.randint(0, 2) if program.device == "default.qubit" else 0):
        gate = f"qml.R{dice.rng.choice('XY')}(data[..., 0], {dice.wires(1)[0]!r})"
        lines.insert(dice.rng.randint(1, len(lines)), Line(gate))

    def encoded(feature):
        return dice.rng.choice(ENCODINGS).format(t=feature[0])

    lines = [line._replace(gate=re.sub(FEATURE, encoded, line.gate)) for line in lines]
    return replace(program, entry=entry, trains_data=False, options=options, lines=tuple(lines))


def _needs_tree(dice, device, text):
    """PennyLane defers no measurement inside a subroutine."""
    return "readout" in text or (
        device == "default.qubit" and "measure" in text and dice.chance(0.3)
    )


def _with_scales(dice, program):
    """A loss of any size, and observables of any size."""
    is_nested = program.order == 2 and program.entry == "diff_method"
    has_means = all(text.startswith("qml.expval") for text in program.measurements)
    return replace(
        program,
        loss_scale=dice.weighted((7, 1.0), (2.5, 1e-12), (0.5, 1e12)),
        magnitude=dice.weighted((6, 1.0), (0.4 * has_means, 1e170), (0.4 * has_means, 1e-170)),
        is_perfect_fit=is_nested and dice.chance(0.3),
    )


def _with_surroundings(dice, program, text):
    """Complex data, other labels, transforms around the QNode or the device, and an interrupt."""
    if "Embedding(data," in text and dice.chance(0.5):
        trains_data = program.order == 1 and program.framework != "vmap"
        program = replace(program, has_complex_data=True, trains_data=trains_data)
    if program.device == "default.qubit" and dice.chance(0.15):
        pairs = zip(dice.labels, dice.rng.choice(ODD_LABELS), strict=False)
        # PennyLane's `map_wires` leaves the inside of a tensor network on the old labels.
        if not re.search(r"measure|readout|borrow|Beyond|qml\.(TTN|MPS|MERA)\(", text):
            # PennyLane's tracker cannot count the terms of a sum on such labels.
            program = replace(program, labels=tuple(pairs), has_tracker=False)
    has_coefficients = "x[" in "".join(program.measurements)
    if dice.chance(0.6 if has_coefficients and len(program.measurements) > 1 else 0.12):
        splitting = [call for call in templates.TRANSFORMS if "split" in call]
        calls = splitting if has_coefficients else templates.TRANSFORMS
        if re.search(r"var\(qml.(dot|Hamiltonian)", "".join(program.measurements)):
            calls = [call for call in templates.TRANSFORMS if call not in splitting]
        if program.batch or program.order == 2:  # these triple the circuit, and cut a batch up
            calls = [call for call in calls if "fold" not in call]
        program = replace(program, transform=dice.rng.choice(calls))
    if program.magnitude == 1 and dice.chance(0.2 if program.entry == "transform" else 0.04):
        program = replace(program, postprocessing=dice.rng.choice(templates.POSTPROCESSING))
    if program.cache == "{}" and program.framework in ("autograd", "torch") and dice.chance(0.3):
        program = replace(program, second_call="interrupt")
    if program.device == "default.mixed" and dice.chance(0.4):
        program = replace(program, has_noise_model=True)
    return program


def _with_device_settings(dice, program):
    """A transform on the device, or a key of JAX's as its seed."""
    is_simulator = program.device in ("default.qubit", "default.mixed", "lightning.qubit")
    if is_simulator and not program.labels and dice.chance(0.1):
        # Longer circuits are not exact under noise.
        options = tuple(option for option in program.options if option[0] != "max_growth")
        return replace(program, crosstalk=tuple(dice.wires(2)), options=options)
    if program.device != "default.qubit" or program.mcm_method != "deferred":
        return program
    if program.framework in ("jax", "jit") and dice.chance(0.15):
        return replace(program, has_jax_key=True)
    if program.labels or not dice.chance(0.25):
        return program
    if dice.chance(0.08):
        return replace(program, device_transform=templates.NON_LINEAR_DEVICE)
    return replace(program, device_transform=dice.rng.choice(templates.DEVICE_TRANSFORMS))


def _lines(dice, device, batch, is_costly, postselects):
    """The gates. Few are trainable where each shift is costly."""
    rng = dice.rng
    lines = [_gate(dice, True, is_costly) for _ in range(1 if is_costly else rng.randint(1, 3))]
    lines += [_gate(dice, is_trainable=False) for _ in range(rng.randint(0, 3))]
    lines += [Line(f"qml.CNOT({dice.wires(2)})") for _ in range(rng.randint(0, 3))]
    if device == "default.mixed" and dice.chance(0.5):
        strength = "0.1 + 0.1 * x[0]" if not is_costly and dice.chance(0.5) else "0.2"
        lines.append(Line(dice.template(templates.CHANNELS, a=strength)[0]))
    is_dynamic = device == "default.qubit" and batch is None
    if dice.chance(0.1 if is_dynamic else 0.04):
        table = templates.MEASURING if is_dynamic else templates.MEASURING[:2]
        lines.append(Line(dice.template(table)[0]))
    elif is_dynamic and not postselects and dice.chance(0.06):
        lines.append(Line(dice.template(templates.ALLOCATING)[0]))
    if postselects:
        lines.append(Line(dice.template(templates.POSTSELECTING)[0]))

    state = dice.template(templates.STATES)[0] if dice.chance(0.15) else None
    if batch is not None and dice.chance(0.2):
        state = dice.template(templates.DATA_STATES)[0]
    elif batch is not None:
        lines += [_data_gate(dice) for _ in range(rng.choice([1, 1, 2]))]
    rng.shuffle(lines)
    # A first layer leaves no wire in a special state, and gives reverse mode something to read.
    trainable = dice.wires(1 if is_costly else rng.randint(1, len(dice.labels)))
    first = [
        Line(f"qml.Rot(0.0, {dice.angle(wire in trainable)}, 0.6, {wire!r})")
        for wire in dice.labels
    ]
    return [*([Line(state)] if state else []), *first, *lines]


def _gate(dice, is_trainable, is_costly=False):
    if is_trainable and dice.chance(0.45):
        table = templates.FEW_ANGLES if is_costly else templates.TEMPLATES
        return dice.wrapped(*dice.template(table))
    gates = PARAMETRISED if is_trainable else SHIPPED
    return dice.wrapped(*dice.shipped(gates, lambda: dice.angle(is_trainable)))


def _data_gate(dice):
    if dice.chance(0.3):
        return Line(dice.template(templates.DATA_TEMPLATES)[0])
    gates = {name: gate for name, gate in SHIPPED.items() if gate.takes_batch}
    gate, wires = dice.shipped(gates, lambda: f"data[..., {dice.rng.randrange(2)}]")
    return dice.wrapped(gate, wires) if dice.chance(0.5) else Line(gate)


def _measurement(dice, device, shots):
    def weighted_sum(first):
        words = [dice.word() for _ in range(dice.rng.randint(2, 3))]
        weights = [first, *(str(dice.number()) for _ in words[1:])]
        kind = dice.rng.choice(["qml.dot", "qml.Hamiltonian"])
        return f"{kind}([{', '.join(weights)}], [{', '.join(words)}])"

    # Elsewhere PennyLane refuses the variance of a sum.
    has_squares = device in ("default.qubit", "default.mixed") or (
        device == "lightning.qubit" and not shots
    )
    width = dice.rng.randint(1, 2)
    matrix = f"qml.Hermitian(hermitian({width}, 5), {dice.wires(width)})"
    has_matrices = device != "reference.qubit"  # its own values for them can be wrong
    return dice.weighted(
        (5, f"qml.expval({dice.word()})"),
        (4, f"qml.expval({weighted_sum('scale')})"),
        (1.5, f"qml.expval({weighted_sum(dice.angle())})"),
        (1.5, f"qml.var({dice.word()})"),
        (0.7 * has_squares, f"qml.var(qml.s_prod({dice.angle()}, {dice.word()}))"),
        (has_squares, f"qml.var({weighted_sum('scale')})"),
        (0.3 * has_squares, f"qml.var({weighted_sum(dice.angle())})"),
        (2, f"qml.probs({dice.wires(width)})"),
        (1.5 * has_matrices, f"qml.expval({matrix})"),
        (0.5 * has_matrices, f"qml.var({matrix})"),
    )


def _options(dice, shots, is_nested):
    options = {
        "max_growth": dice.weighted((6, None), (1, 1.2), (2, 2), (1.5, 3)),
        "cones": dice.weighted((7, None), (1.5, "wires"), (1.5, "off")),
        "budget": dice.weighted((3, None), (bool(shots) * (1 + 2 * is_nested), 30_000)),
        "subsample": dice.weighted((8, None), (1, 3), (1.5, 2)),
        "broadcast": dice.weighted((7, None), (1.5, False), (1.5, True)),
    }
    return tuple((name, value) for name, value in options.items() if value is not None)
