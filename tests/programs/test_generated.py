"""Random whole programs. `--seeds 1000:6000` runs any range of them."""

from collections import Counter
from pathlib import Path

import pennylane as qml
import pytest
from features import FEATURES
from generator import checking
from generator.checking import FAULT, REFUSALS, RIGHT, SET_ASIDE, check
from generator.drawing import draw
from generator.program import Line, Program
from generator.shipped import GATES, SHIPPED
from generator.shrinking import shrink

import pennylane_epsr as pe

# The seeds below RECORDED whose programs PennyLane cannot run, by its version. Any other seed that
# is set aside there fails the test, because a fault of ours could hide behind it.
RECORDED, VERSION = 200, qml.__version__
SET_ASIDE_SEEDS = {"0.45.1": {12, 16, 41, 69, 96, 116, 129, 186}}

# Elsewhere only their share is checked. It is about 2%, and so is that of the excused reports.
MOST_SET_ASIDE, MOST_EXCUSED = 0.08, 0.05


def shrunk(program, outcome):
    return shrink(program, lambda simpler: check(simpler)[:2] == outcome[:2])


def test_programs(seeds, record_property):
    outcomes = {seed: check(draw(seed)) for seed in seeds}
    counts = Counter(outcome.kind for outcome in outcomes.values())
    record_property("outcomes", dict(counts))
    if faults := [seed for seed, outcome in outcomes.items() if outcome.kind == FAULT]:
        program = shrunk(draw(faults[0]), outcomes[faults[0]])
        outcome = check(program)
        pytest.fail(
            f"The seeds {faults} fail. The first shrinks to this, to paste into a file in tests/:"
            f"\n\n{program.script()}\n{outcome.cause}\n{outcome.details}",
            pytrace=False,
        )
    set_aside = {seed for seed in seeds if outcomes[seed].kind == SET_ASIDE}
    if VERSION in SET_ASIDE_SEEDS and seeds.stop <= RECORDED:
        assert set_aside == SET_ASIDE_SEEDS[VERSION].intersection(seeds)
    if not FEATURES["lightning's gates"]():
        set_aside = {seed for seed in set_aside if draw(seed).device != "lightning.qubit"}
    assert len(set_aside) <= max(MOST_SET_ASIDE * len(seeds), 3)
    excused = [seed for seed in seeds if outcomes[seed].kind == RIGHT and outcomes[seed].cause]
    assert len(excused) <= max(MOST_EXCUSED * len(seeds), 1)


def test_inspection_finds_the_gates():
    assert {"RX", "CRot", "PauliRot", "PCPhase", "PSWAP", "OrbitalRotation", "U3"} <= set(GATES)
    assert len(GATES) >= 34 and {"CNOT", "Toffoli", "QFT"} <= set(SHIPPED)
    assert SHIPPED["MultiRZ"].widths == (1, 2, 3, 4, 5) and SHIPPED["MultiRZ"].takes_batch


def test_a_seed_gives_one_program():
    assert draw(5) == draw(5) != draw(6)


def test_each_refusal_and_each_excuse_is_in_the_manual():
    docs = Path(pe.__file__).parents[1] / "docs"
    limits, report = ((docs / name).read_text("utf-8") for name in ("limits.md", "explain.md"))
    assert [row for row in REFUSALS.values() if row not in limits] == []
    assert checking.ZERO_COTANGENT in report and checking.COMPILED_DEVICE in report


def test_a_wrong_number_is_found_shrunk_and_can_be_pasted(monkeypatch, capsys):
    """The planted fault is in the reference, and only for `CRY`."""
    gates = ["qml.RX(x[0], 0)", "qml.CRY(x[1], [0, 1])", "qml.Hadamard(2)", "qml.RZ(x[2], 2)"]
    program = Program(
        tuple(Line(gate, ("qml.adjoint({})",)) for gate in gates),
        ("qml.expval(qml.Z(1))", "qml.probs([2])"),
        shots=100,
        options=(("cones", "off"),),
    )
    assert check(program).kind == RIGHT
    expected = checking.Trial.expected
    monkeypatch.setattr(
        checking.Trial,
        "expected",
        lambda trial: expected(trial) + 1e-3 * ("CRY" in trial.program.source()),
    )
    small = shrunk(program, check(program))
    assert small.lines == (Line(gates[1]),) and len(small.measurements) == 1
    assert (small.shots, small.options) == (None, ())
    exec(small.script(), {})
    assert "wrong number" in capsys.readouterr().out
