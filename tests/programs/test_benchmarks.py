"""Each benchmark runs, in its quick mode. Nothing is timed."""

import re
import runpy
import sys
from pathlib import Path

import pytest

FOLDER = Path(__file__).parents[2] / "benchmarks"
SHARED = ("common", "problems", "variances")

# The bills need the providers' plugins, so the hardware tests run that one.
SCRIPTS = sorted(path for path in FOLDER.glob("*.py") if path.stem not in (*SHARED, "bills"))


@pytest.mark.slow
@pytest.mark.parametrize("path", SCRIPTS, ids=lambda path: path.stem)
def test_benchmark(path, monkeypatch, capsys):
    monkeypatch.syspath_prepend(FOLDER)
    monkeypatch.setattr(sys, "argv", [str(path), "--quick"])
    runpy.run_path(str(path), run_name="__main__")
    printed = capsys.readouterr().out
    assert re.search(r"\| --- \|\n\|.*\d", printed)
    assert not re.search(r"\b(nan|inf)\b(?!`)", printed)


def test_benchmarks_use_only_public_names():
    for path in FOLDER.glob("*.py"):
        assert not re.search(r"\w\._[a-z]", path.read_text("utf-8")), path.name
