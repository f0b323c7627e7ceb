"""Each of PennyLane's operators and transforms is drawn by the generator, or has a reason why not.

When a release adds one, give it a line in `generator/templates.py`, or in `generator/census.py`.
"""

import random
import re

import numpy as np
import pennylane as qml
import pytest
from generator import census, helpers, templates
from generator.drawing import Dice, draw
from generator.shipped import SHIPPED

TABLES = (
    *(templates.TEMPLATES, templates.DATA_TEMPLATES, templates.STATES, templates.CHANNELS),
    *(templates.MEASURING, templates.POSTSELECTING, templates.ALLOCATING),
)


def subclasses(kind):
    return {kind}.union(*map(subclasses, kind.__subclasses__()))


def shipped_operators():
    roots = {qml.operation.Operator, getattr(qml.operation, "Operator2", qml.operation.Operator)}
    kinds = set().union(*map(subclasses, roots)) - roots
    # These two are loaded on demand, and hold gates for compilers alone.
    is_public = re.compile(r"pennylane\.(?!ftqc|labs)").match
    return {kind.__name__ for kind in kinds if is_public(kind.__module__)}


def drawn_operators():
    dice = Dice(random.Random(0), tuple(range(5)))
    lines = [dice.template([entry], a="x[0]")[0] for table in TABLES for entry in table]
    lines += [text for seed in range(50) for text in draw(seed).measurements]
    names = vars(helpers) | {"x": np.array([0.3, 0.5, 0.9]), "data": np.ones(4), "scale": 2.0}
    tapes = [qml.tape.make_qscript(eval)(line, names) for line in lines]
    ops = [getattr(item, "obs", item) for tape in tapes for item in tape]
    return {type(op).__name__ for op in ops} | set(SHIPPED)


def shipped_transforms():
    modules = qml, qml.transforms, qml.noise, qml.gradients, qml.shadows, qml.qcut, qml.fourier
    return {
        name
        for module in modules
        for name, value in vars(module).items()
        if isinstance(value, type(qml.compile)) and not name.startswith("_")
    }


def drawn_transforms():
    return set(re.findall(r"qml\.\w+\.(\w+)", " ".join(templates.TRANSFORMS))) | {"map_wires"}


def unaccounted(shipped, drawn, reasons):
    return shipped - drawn - set(" ".join(reasons.values()).split())


def test_operators():
    assert len(shipped := shipped_operators()) > 150
    assert not unaccounted(shipped, drawn_operators(), census.OPERATORS)


def test_transforms():
    assert len(shipped := shipped_transforms()) > 50
    assert not unaccounted(shipped, drawn_transforms(), census.TRANSFORMS)


def test_a_new_one_is_noticed(monkeypatch):
    monkeypatch.setattr(qml.transforms, "novel", qml.transform(lambda tape: None), raising=False)
    assert unaccounted(shipped_transforms(), drawn_transforms(), census.TRANSFORMS) == {"novel"}


@pytest.mark.parametrize("reasons", [census.OPERATORS, census.TRANSFORMS])
def test_each_has_one_reason(reasons):
    names = " ".join(reasons.values()).split()
    assert len(names) == len(set(names))
