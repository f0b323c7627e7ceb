"""The generator's operators under each wrapper, where angles are zero, equal or opposite."""

import random

import pytest
from generator import templates
from generator.checking import FAULT, RIGHT, check
from generator.drawing import POINTS, Dice
from generator.program import Line, Program
from generator.shipped import PARAMETRISED

WRAPPERS = [
    (),
    ("qml.ctrl({}, [4])",),
    ("qml.ctrl({}, [4, 5], [1, 0])",),
    ("qml.ctrl({}, [4])", "qml.adjoint({})"),
]


def gates():
    for width, text in templates.TEMPLATES + templates.STATES:
        if "x" in text.replace("exp", "").replace("matrix", "") or "{a}" in text:
            dice = Dice(random.Random(0), tuple(range(width)))
            gate = dice.template([(width, text)], a="x[0]", b="x[1] + x[2]")[0]
            yield pytest.param(gate, width, (width, text) in templates.STATES, id=gate[:40])
    for name, gate in PARAMETRISED.items():
        if gate.angles > 1:  # the others are shifted whole
            angles = ", ".join(["x[1]", "x[0]", "x[2]"][: gate.angles])
            width = gate.widths[0]
            yield pytest.param(f"qml.{name}({angles}, {list(range(width))})", width, False, id=name)


def programs(gate, width, is_state):
    for index, wrappers in enumerate(WRAPPERS[:1] if is_state or width > 3 else WRAPPERS):
        wires = [*range(width), *(wire for wire in (4, 5) if str(wire) in "".join(wrappers))]
        turns = [Line(f"qml.Rot(0.3, {0.9 + wire / 5}, 0.5, {wire})") for wire in wires]
        lines = [Line(gate), *turns] if is_state else [*turns, Line(gate, wrappers)]
        word = " @ ".join(f"qml.{'XZY'[wire % 3]}({wire})" for wire in wires[:-1] or wires)
        measured = f"qml.expval({word})", f"qml.expval(qml.Y({wires[-1]}))"
        for place, point in enumerate(POINTS[:3] if width == 1 else POINTS[:1]):
            framework = ("torch", "autograd")[(index + place) % 2]
            yield Program(tuple(lines), measured, framework=framework, point=point)


@pytest.mark.slow
@pytest.mark.parametrize(("gate", "width", "is_state"), list(gates()))
def test_right_or_refused(gate, width, is_state):
    outcomes = [(program, check(program)) for program in programs(gate, width, is_state)]
    faults = [f"{p.script()}\n{o.cause}\n{o.details}" for p, o in outcomes if o.kind == FAULT]
    assert not faults, faults[0]
    assert any(outcome.kind == RIGHT for _, outcome in outcomes), outcomes[0]
