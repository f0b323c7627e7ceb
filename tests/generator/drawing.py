"""From a seed to a program."""

import random
from dataclasses import dataclass

from .program import PARAMETERS, Line, Program
from .shipped import PARAMETRISED, SHIPPED

LABELS = [(0, 1, 2, 3, 4), (3, 0, 4, 2, 1), ("a", "b", "c", "d", "e"), (7, "q", 0, "aux", 2)]
CHANNELS = ["BitFlip", "PhaseFlip", "PhaseDamping", "AmplitudeDamping", "DepolarizingChannel"]

# Each has its width. {a} and {b} are angles, {h} is a sum of words, {w} the wires, and {0} and {1}
# are the first two of them. An array in `x[...]` picks trainable numbers.
TEMPLATES = [
    (2, "qml.AngleEmbedding(x[np.array([0, 2])], {w}, 'Y')"),
    (2, "qml.BasicEntanglerLayers(x[np.array([[0, 1], [2, 0]])], {w})"),
    (3, "qml.BasicEntanglerLayers(np.ones((1, 3)), {w})"),
    (2, "qml.StronglyEntanglingLayers(x[np.array([[[0, 1, 2], [2, 0, 1]]])], {w})"),
    (3, "qml.StronglyEntanglingLayers(np.ones((1, 3, 3)), {w})"),
    (2, "qml.SimplifiedTwoDesign(x[:2], x[np.array([[[2, 0]]])], {w})"),
    (2, "qml.IQPEmbedding(x[1:], {w})"),
    (2, "qml.QAOAEmbedding(np.array([0.3, 0.8]), x[np.array([[0, 1, 2]])], {w})"),
    (2, "qml.RandomLayers(x[np.array([[0, 1]])], {w}, seed=3)"),
    (1, "qml.ArbitraryUnitary(x, {w})"),
    (1, "qml.SpecialUnitary(x, {w})"),
    (3, "qml.FermionicSingleExcitation({a}, {w})"),
    (2, "qml.evolve({h}, {a})"),
    (1, "qml.evolve(qml.Hermitian(hermitian(1, 2), {w}), {a})"),
    (2, "qml.exp({h}, -1j * ({a}))"),
    (2, "qml.exp(qml.Z({0}) * ({a}) + qml.X({0}) @ qml.Y({1}), -0.6j)"),
    (2, "qml.TrotterProduct({h}, {a}, n=2)"),
    (2, "qml.ApproxTimeEvolution({h}, {a}, 1)"),
    (2, "qml.CommutingEvolution(qml.Z({0}) + 0.5 * qml.Z({1}), {a})"),
    (3, "qml.trotterize(multi_rz_step, n=1, order=1)(0.7, {a}, wires={w})"),
    (2, "qml.prod(qml.RX({a}, {0}), qml.CZ({w}), qml.RY({b}, {1}))"),
    (2, "qml.Select([qml.X({0}), qml.RY({a}, {0})], [{1}])"),
    (1, "qml.QubitUnitary(unitary(1, 1), {w})"),
    (2, "qml.QubitUnitary(unitary(2, 1), {w})"),
    (1, "WithGenerator({a}, {w})"),
    (1, "WithFrequencies({a}, {w})"),
    (1, "WithRecipe({a}, {w})"),
    (2, "WithOnlyDecomposition({a}, {w})"),
    (2, "qml.DiagonalQubitUnitary(np.exp(1j * np.arange(4) ** 2), {w})"),
]
FEW_ANGLES = [(width, text) for width, text in TEMPLATES if "{a}" in text]
DATA_TEMPLATES = [
    (2, "qml.AngleEmbedding(data[..., :2], {w})"),
    (3, "qml.IQPEmbedding(data[..., :3], {w})"),
    (2, "qml.BasicEntanglerLayers(data[..., None, :2], {w})"),
    (2, "qml.QAOAEmbedding(data[..., :2], np.ones((1, 3)), {w})"),
    (1, "qml.evolve(qml.X({0}), data[..., 0])"),
]
STATES = [
    (2, "qml.BasisState(np.array([1, 0]), {w})"),
    (2, "qml.StatePrep(unitary(2, 3)[0], {w})"),
    (1, "qml.AmplitudeEmbedding(x[:2], {w}, normalize=True)"),
]
DATA_STATES = [(2, "qml.AmplitudeEmbedding(data, {w}, normalize=True)")]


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

    def template(self, templates):
        width, text = self.rng.choice(templates)
        wires = self.wires(width)
        first, last = repr(wires[0]), repr(wires[-1])
        letter = self.rng.choice("XZ")
        hamiltonian = f"0.7 * qml.{letter}({first}) + qml.Z({first}) @ qml.Y({last})"
        angles = {name: self.angle(self.chance(0.8)) for name in "ab"}
        return text.format(first, last, w=wires, h=hamiltonian, **angles), wires

    def wrapped(self, gate, wires):
        wrappers, free = [], [wire for wire in self.labels if wire not in wires]
        is_small = len(wires) < 3 and "wires=" in gate
        powers = [2, 3, 9, -1] if is_small else [2, 2, -1]
        for _ in range(self.weighted((7, 0), (2.5, 1), (0.5, 2))):
            power = self.rng.choice(powers)
            power = min(power, 2) if wrappers else power  # differences cannot follow the 81st
            kinds = ["qml.adjoint({})"]
            if not self.is_slow or (is_small and not wrappers):
                kinds.append(f"qml.pow({{}}, {power})")
            if free and len(wires) + 2 * len(wrappers) < (3 if self.is_slow else 4):
                kinds.append(f"qml.ctrl({{}}, [{free.pop()!r}], [{self.rng.randrange(2)}])")
            wrappers.append(self.rng.choice(kinds))
        return Line(gate, tuple(wrappers))


def draw(seed):
    """The program of a seed."""
    rng = random.Random(seed)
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
    entry = dice.weighted((7, "diff_method"), (2, "transform"), (order == 1, "by_argument"))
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
    spare = range(last + 1, last + 1 + sum("measure" in line.gate for line in lines))
    has_wires = device == "legacy" or dice.chance(0.5)
    is_nested = order == 2 and entry == "diff_method"
    return Program(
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
        options=_options(dice, shots),
        cache=dice.weighted(
            (6, "'auto'"), (1, "True"), (1, "False"), (20 if has_long_sum else 2, "{}")
        ),
        max_diff=2 if is_nested or (framework == "vmap" and order == 2) or dice.chance(0.1) else 1,
        has_tracker=dice.chance(0.25),
    )


def _lines(dice, device, batch, is_costly, postselects):
    """The gates. Few are trainable where each shift is costly."""
    rng = dice.rng
    lines = [_gate(dice, True, is_costly) for _ in range(1 if is_costly else rng.randint(1, 3))]
    lines += [_gate(dice, is_trainable=False) for _ in range(rng.randint(0, 3))]
    lines += [Line(f"qml.CNOT({dice.wires(2)})") for _ in range(rng.randint(0, 3))]
    if device == "default.mixed" and dice.chance(0.5):
        strength = "0.1 + 0.1 * x[0]" if not is_costly and dice.chance(0.5) else "0.2"
        lines.append(Line(f"qml.{rng.choice(CHANNELS)}({strength}, {dice.wires(1)})"))
    measured, target = map(repr, dice.wires(2))
    if dice.chance(0.06):
        reset = dice.chance(0.3)
        text = f"qml.cond(qml.measure({measured}, {reset}), qml.RY)({dice.angle()}, {target})"
        lines.append(Line(text))
    if postselects:
        lines.append(Line(f"qml.RY(0.8, {measured}), qml.measure({measured}, postselect=0)"))

    state = dice.template(STATES)[0] if dice.chance(0.1) else None
    if batch is not None and dice.chance(0.12):
        state = dice.template(DATA_STATES)[0]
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
    if is_trainable and dice.chance(0.35):
        templates = FEW_ANGLES if is_costly else TEMPLATES
        return dice.wrapped(*dice.template(templates))
    gates = PARAMETRISED if is_trainable else SHIPPED
    return dice.wrapped(*dice.shipped(gates, lambda: dice.angle(is_trainable)))


def _data_gate(dice):
    if dice.chance(0.3):
        return Line(dice.template(DATA_TEMPLATES)[0])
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
        (has_squares, f"qml.var({weighted_sum('scale')})"),
        (0.3 * has_squares, f"qml.var({weighted_sum(dice.angle())})"),
        (2, f"qml.probs({dice.wires(width)})"),
        (1.5 * has_matrices, f"qml.expval({matrix})"),
        (0.5 * has_matrices, f"qml.var({matrix})"),
    )


def _options(dice, shots):
    options = {
        "max_growth": dice.weighted((6, None), (1, 1.2), (2, 2), (1.5, 3)),
        "cones": dice.weighted((7, None), (1.5, "wires"), (1.5, "off")),
        "budget": dice.weighted((3, None), (bool(shots), 30_000)),
        "broadcast": dice.weighted((7, None), (1.5, False), (1.5, True)),
    }
    return tuple((name, value) for name, value in options.items() if value is not None)
