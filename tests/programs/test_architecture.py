"""The rules of the architecture page that import-linter cannot hold."""

import ast
import re
import sys
from pathlib import Path

import pytest

import pennylane_epsr as pe
from pennylane_epsr import _planner

PACKAGE = Path(pe.__file__).parent
SOURCES = sorted(PACKAGE.glob("_*/**/*.py"))
FOLDERS = sorted({path.parent for path in SOURCES})


def nodes(path):
    return list(ast.walk(ast.parse(path.read_text("utf-8"))))


def imports(path):
    """The absolute name of each module that a file imports, also inside its functions."""
    for node in nodes(path):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            parents = path.relative_to(PACKAGE.parent).parts[: -node.level] if node.level else ()
            yield ".".join([*parents, *filter(None, [node.module])])


def room_of(path):
    return path.relative_to(PACKAGE).parts[0]


@pytest.mark.parametrize(
    ("room", "allowed"),
    [
        ("_rules", r"autoray|numpy|scipy|pennylane_epsr|matplotlib"),
        ("_planner", r"numpy|scipy|pennylane_epsr|cachetools|pennylane\.pauli"),
    ],
)
def test_the_inner_rooms_import_no_framework_and_no_gates(room, allowed):
    names = {name for path in SOURCES if room_of(path) == room for name in imports(path)}
    foreign = {name for name in names if name.split(".")[0] not in sys.stdlib_module_names}
    assert foreign and not {name for name in foreign if not re.match(rf"({allowed})\b", name)}


ASKS_A_GATE = re.compile(
    r"\.hyperparameters|bind_new_parameters|qml\.adjoint|\b(op|obs)\.name\b|pennylane\.ops"
    r"|isinstance\((op|obs|core\(op\))[,)]|type\((op|obs)\)|qml\.(ops|operation)\."
)


def test_one_folder_asks_gates_what_they_are():
    asking = {path for path in SOURCES if ASKS_A_GATE.search(path.read_text("utf-8"))}
    outside = {path.name for path in asking if PACKAGE / "_gates" not in path.parents}
    assert len(asking) > 20 and outside == {"versions.py", "internals.py", "hooks.py"}


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
def test_a_folders_docstring_names_its_files(folder):
    text = ast.get_docstring(ast.parse((folder / "__init__.py").read_text("utf-8")))
    entries = {path.stem for path in folder.iterdir() if not path.name.startswith("__")}
    assert entries <= set(re.findall(r"`(\w+)`", text))
    everything = "".join(path.read_text("utf-8") for path in SOURCES if path.name != "__init__.py")
    for name in set(re.findall(r"`([a-z_]+)`", text)) - entries:
        assert re.search(rf"\b{name}\b", everything), name


def test_the_planner_is_reached_by_its_door_and_its_records():
    used = set()
    for path in SOURCES:
        if room_of(path) not in ("_planner", "_rules"):
            inside = {name for name in imports(path) if name.startswith("pennylane_epsr._planner.")}
            assert inside <= {"pennylane_epsr._planner.records"}
            statements = (node for node in nodes(path) if isinstance(node, ast.ImportFrom))
            at_door = (node for node in statements if node.module == "pennylane_epsr._planner")
            used.update(alias.name for node in at_door for alias in node.names)
    assert used == set(_planner.__all__)
    assert len(used) <= 30


def test_no_two_classes_share_a_name():
    names = [
        node.name for path in SOURCES for node in nodes(path) if isinstance(node, ast.ClassDef)
    ]
    assert len(set(names)) == len(names)
