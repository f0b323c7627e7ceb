"""The private names of PennyLane's that the package relies on."""

import ast
import importlib
import re
from pathlib import Path

import pennylane as qml
import pytest

import pennylane_epsr as pe
from pennylane_epsr._compat.internals import LOCAL_CLASSES, NEWER_NAMES, PRIVATE_NAMES
from pennylane_epsr._workflow import hooks

LISTED = [(owner, name) for owner, names in PRIVATE_NAMES.items() for name in names]
SAMPLES = {
    "pennylane.measurements.Shots": lambda: qml.measurements.Shots(10),
    "pennylane.measurements.MeasurementProcess": lambda: qml.expval(qml.Z(0)),
    "pennylane.RX": lambda: qml.RX(0.1, 0),
    "pennylane.devices.DefaultQubit": lambda: qml.device("default.qubit"),
    "pennylane_lightning.LightningMeasurements": lambda: (
        qml.device("lightning.qubit").LightningMeasurements
    ),
}
# Those of autograd's boxes, of the providers' plugins, and of named tuples.
NOT_PENNYLANES = """
    _node _trace _value _device _kwargs _noise_info _noise_model _run_kwargs _circuit _task
    _transpile_args _asdict _replace
"""


@pytest.mark.parametrize(("owner", "name"), LISTED)
def test_each_exists(owner, name):
    holder = SAMPLES[owner]() if owner in SAMPLES else importlib.import_module(owner)
    for lazy in ("batch_size", "hyperparameters"):  # a gate works these out when it is first asked
        getattr(holder, lazy, None)
    assert hasattr(holder, name)


def test_each_local_class_exists():
    device = qml.transforms.cancel_inverses(qml.device("default.qubit"))
    assert set(LOCAL_CLASSES) == {type(device).__name__}


SOURCE = "".join(
    path.read_text("utf-8")
    for path in Path(pe.__file__).parent.rglob("*.py")
    if path.name != "internals.py"
)


def private_imports(tree):
    """The private modules and names that some code imports from PennyLane."""
    for node in ast.walk(tree):
        if isinstance(node, (ast.Import, ast.ImportFrom)):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for root, *parts in (f"{prefix}{alias.name}".split(".") for alias in node.names):
                if root in ("pennylane", "pennylane_lightning"):
                    yield from (part for part in parts if part.startswith("_"))


def used_names(source):
    """The private names that some code imports from PennyLane, or uses without defining them."""
    imported = set(private_imports(ast.parse(source)))
    source = re.sub(r"(?m)^ *from .*", "", source)
    used = set(re.findall(r'(?:\.|")(_[a-z]\w*)', source))
    defined = re.findall(r'def (_\w+)|\b(_\w+): \w|self\.(_\w+) =|= "(_\w+)"\n', source)
    ours = {name for names in defined for name in names} | {"_api"}
    return imported | (used - ours - set(NOT_PENNYLANES.split()))


def unlisted(source):
    return used_names(source) - {name for _, name in LISTED} - set(NEWER_NAMES)


def stale(names, source):
    """The names that no expression and no string of the code holds. Comments do not count."""
    nodes = list(ast.walk(ast.parse(source)))
    fields = ("attr", "id", "name", "value")
    words = {
        word for node in nodes for field in fields if type(word := getattr(node, field, 0)) is str
    }
    return set(names) - words


def test_the_source_uses_no_other():
    assert not unlisted(SOURCE)


def test_the_source_uses_each():
    assert not stale([*(name for _, name in LISTED), *NEWER_NAMES, *LOCAL_CLASSES], SOURCE)


@pytest.mark.parametrize(
    "line",
    [
        "from pennylane.workflow.run import _hidden",
        "from pennylane.workflow._hidden import public",
        "import pennylane.workflow._hidden as public",
        "qml.workflow._hidden()",
    ],
)
def test_an_unlisted_name_would_be_found(line):
    assert unlisted(SOURCE + line) == {"_hidden"}


def test_a_stale_entry_would_be_found():
    assert stale(["_frozen", "_hidden"], SOURCE + "# _hidden") == {"_hidden"}


def test_each_hook_is_listed():
    wrapped = *hooks.NAME_HOOKS, hooks.CONFIG_HOOK, hooks.RUN_HOOK, hooks.JVP_HOOK
    assert set(wrapped) <= set(LISTED)
